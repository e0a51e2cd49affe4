"""With its defaults, dedup removes only duplicates, and the obvious filters and joins are right."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from snstream import SphericalKMeans, find_duplicates, open_source
from tests import reference
from tests.cli.shell import attempt, succeed
from tests.resilience import topics

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["minilm", "mpnet", "e5"])
def test_banking77_loses_few_rows_and_all_exact_copies(shared_data, name):
    rows = np.load(shared_data / name / "banking77/embeddings.npy")
    keep = find_duplicates(np.vstack([rows, rows[::50]]))["keep"].to_numpy()
    assert keep[: len(rows)].mean() > 0.94
    assert not keep[len(rows) :].any()


@pytest.mark.parametrize("n_rows", [2, 3, 20, 2000])
def test_unrelated_rows_stay_however_narrow_they_are(n_rows):
    rows = np.clip(128 + 8 * RNG.normal(size=(n_rows, 384)), 0, 255).astype("u1")
    keep = find_duplicates(np.vstack([rows, rows[:1]]))["keep"].to_pylist()
    assert keep == [True] * n_rows + [False]


def test_the_marks_name_the_row_that_stays_and_the_summary_its_id():
    angles = 0.25 * np.arange(5)  # Neighbours have a cosine of 0.969.
    rows = np.column_stack([np.cos(angles), np.sin(angles)])
    pd.DataFrame({"id": list("abcde"), "embedding": list(rows)}).to_parquet("rows.parquet")
    printed = succeed("dedup rows.parquet --threshold 0.95 -o marks.parquet").stdout
    marks = pd.read_parquet("marks.parquet")
    assert marks["duplicate_of"].tolist() == [-1, 0, -1, 2, -1]
    assert marks["keep"].tolist() == marks["cosine"].isna().tolist() == [True, False] * 2 + [True]
    assert marks["cosine"][1] == pytest.approx(reference.unit(rows)[0] @ rows[1])
    assert "row 1 (id b), and row 0 (id a)" in printed


def test_each_step_takes_the_empty_result_of_the_one_before():
    pd.DataFrame({"id": range(99), "embedding": list(topics(99))}).to_parquet("a.parquet")
    pd.read_parquet("a.parquet")[10:50].to_parquet("b.parquet")
    succeed("fit a.parquet -k 3 -o model.npz")
    succeed("dedup b.parquet --against a.parquet --kept unseen")
    succeed("dedup unseen --kept clean -o marks.parquet")
    for folder in "unseen", "clean":
        assert "nothing new" in succeed(f"update model.npz {folder}").stdout
        succeed(f"predict model.npz {folder} -o labels.parquet --force")
        assert len(pd.read_parquet("labels.parquet")) == len(pd.read_parquet("marks.parquet")) == 0


def test_an_array_without_rows_gives_tables_without_rows():
    none = np.empty((0, 16))
    assert len(find_duplicates(none)) == len(SphericalKMeans(2).fit(topics(20)).label(none)) == 0


def test_labels_line_up_with_the_kept_rows_of_a_filtered_frame():
    frame = pd.DataFrame({"id": range(300), "embedding": list(topics(300))})
    frame[RNG.random(300) < 0.9].to_parquet("rows.parquet")
    succeed("dedup rows.parquet --kept clean")
    succeed("fit clean -k 4 -o model.npz --labels labels.parquet")
    assert (pd.read_parquet("clean")["id"] - pd.read_parquet("labels.parquet")["id"]).eq(0).all()


@pytest.mark.parametrize("odd", ["-Ab_3", "=1+1", "@name"])
def test_csv_is_refused_for_ids_that_it_would_have_to_change(odd):
    frame = pd.DataFrame({"id": [*map(str, range(98)), odd], "embedding": list(topics(99))})
    frame.to_parquet("rows.parquet")
    outcome = attempt("fit rows.parquet -k 3 -o model.npz --labels labels.csv")
    assert f"cannot hold the id {odd!r}" in outcome.stderr


def test_no_two_columns_differ_only_in_case():
    frame = pd.DataFrame({"Label": range(99), "ANGLE": 7, "embedding": list(topics(99))})
    source = open_source(frame, id_column="Label")
    SphericalKMeans(3).fit(source).predict(source, "labels.parquet", columns="ANGLE")
    found = duckdb.sql("select max(label), max(id), max(input_angle) from 'labels.parquet'")
    assert found.fetchall() == [(2, 98, 7)]
