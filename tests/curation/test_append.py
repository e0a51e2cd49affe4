"""`dedup --append`, week by week, against a comparison of all pairs in float64."""

import json
import os
import signal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from distributed import Client

from snstream import find_duplicates, open_source
from tests import reference
from tests.cli.shell import attempt, succeed
from tests.resilience import append, signalled, topics, write_store

APPEND = "dedup raw --kept clean --append --threshold 0.98"
RNG = np.random.default_rng(0)
ROWS = topics(3000, 48)
ROWS[RNG.choice(3000, 600)] = ROWS[RNG.choice(3000, 600)] + RNG.normal(0, 0.17, (600, 48))


def table_of(ids, rows=None, **more):
    rows = ROWS[list(ids)] if rows is None else rows
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    texts = pa.array([f"text {each}" for each in ids], pa.string())
    return pa.table({"id": pa.array(ids, pa.int64()), "vector": vectors, "text": texts, **more})


def write(name, ids, rows=None, **more):
    os.makedirs("raw", exist_ok=True)
    pq.write_table(table_of(ids, rows, **more), f"raw/{name}.parquet")


def kept_ids(folder="clean"):
    return pq.read_table(folder)["id"].to_pylist()


def greedy(ids, rows=ROWS, threshold=0.98):
    unit, kept = reference.unit(rows), []
    for row in ids:
        if not kept or (unit[kept] @ unit[row]).max() < threshold:
            kept.append(row)
    return kept


def files_of(folder="clean"):
    return {each.name: (each.inode(), each.stat().st_mtime_ns) for each in os.scandir(folder)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_week_adds_what_one_run_would_keep_and_rewrites_nothing():
    for week in range(5):
        write(f"week-{week}", range(600 * week, 600 * week + 600))
        parts = {name: x for name, x in files_of().items() if "part" in name} if week else {}
        assert json.loads(succeed(f"{APPEND} --json").stdout)["rows"] == 600
        after = files_of()
        assert after.items() > parts.items()
        assert "nothing new" in succeed(APPEND).stdout
        assert files_of() == after
    expected = greedy(range(3000))
    assert len(expected) < 2700
    assert kept_ids() == pl.read_parquet("clean")["id"].to_list() == expected
    assert duckdb.sql("select id from 'clean/*.parquet'").df()["id"].tolist() == expected


def test_its_log_holds_no_texts_that_an_erasure_would_leave_behind():
    write("a", range(1000))
    assert "  text " in succeed("dedup raw --threshold 0.98").stdout
    assert "text " not in succeed(APPEND).stdout


def test_weeks_without_rows_and_with_only_copies_succeed():
    os.mkdir("raw")
    succeed(APPEND)
    write("a", range(500))
    succeed(APPEND)
    succeed("fit clean -k 3 -o model.npz --labels labels/")
    for name, ids in ("b", []), ("c", range(100, 400)), ("d", range(500, 600)):
        write(name, ids)
        succeed(APPEND)
        succeed("update model.npz clean --labels labels/")
    assert kept_ids() == kept_ids("labels") == greedy(range(600))
    for name in os.listdir("raw"):
        os.remove(f"raw/{name}")
    assert "nothing new" in succeed(APPEND).stdout
    assert "nothing new" in succeed("update model.npz raw --labels labels/").stdout
    assert "holds no data files" in attempt("dedup raw --kept clean --force").stderr


def test_a_folder_that_is_emptied_each_week_loses_nothing_though_many_rows_come_again():
    write("a", range(500))
    succeed(APPEND)
    os.remove("raw/a.parquet")
    write("b", range(150, 800))
    succeed(APPEND)
    assert kept_ids() == greedy(range(800))


def test_an_erased_row_and_an_erased_word_leave_the_copy_and_the_labels():
    update = "update model.npz clean --labels labels/ --with text"
    write("a", range(500))
    succeed(APPEND)
    succeed("fit clean -k 3 -o model.npz --labels labels/ --with text")
    write("b", range(500, 900))
    succeed(APPEND)
    succeed(update)
    write("a", range(10, 500))
    assert "cleaned again" in succeed(APPEND).stderr
    succeed(update)
    assert kept_ids() == kept_ids("labels") == greedy(range(10, 900))
    table = table_of(range(10, 500))
    pq.write_table(table.set_column(2, "text", [["-"] * 490]), "raw/a.parquet")
    succeed(APPEND)
    succeed(update)
    assert pq.read_table("clean")["text"][0] == pq.read_table("labels")["text"][0] == pa.scalar("-")


def test_the_model_follows_a_week_that_dedup_was_told_to_forget():
    write("a", range(500))
    succeed(APPEND)
    write("b", range(500, 900))
    succeed(APPEND)
    succeed("fit clean -k 3 -o model.npz --labels labels/")
    os.rename("clean/part-000000000000.parquet", "archived.parquet")
    assert "--missing" in attempt("update model.npz clean --labels labels/").stderr
    os.rename("archived.parquet", "clean/part-000000000000.parquet")
    os.remove("raw/b.parquet")
    succeed(f"{APPEND} --missing forget")
    succeed("update model.npz clean --labels labels/")
    assert kept_ids("labels") == greedy(range(500))


def test_most_of_the_only_file_is_erased_whatever_was_said_of_missing_files():
    write("a", range(1000))
    succeed(f"{APPEND} --missing keep")
    succeed("fit clean -k 3 -o model.npz --labels labels/")
    write("a", range(900, 1000))
    succeed(APPEND)
    succeed("update model.npz clean --labels labels/ --missing keep")
    assert kept_ids() == kept_ids("labels") == greedy(range(900, 1000))


@pytest.mark.parametrize(
    ("first", "second"), [(None, "text"), (1, 1.5), (1.5, 1), (..., 2), (2, ...)], ids=str
)
def test_all_parts_have_one_schema_whatever_a_week_brings(first, second):
    for week, value in enumerate([first, second, second]):
        ids = range(300 * week, 300 * week + 300)
        write(week, ids, **({} if value is ... else {"more": [value] * 300}))
        before = files_of().get("part-000000000000.parquet") if week else None
        succeed(APPEND)
        is_rewritten = before not in (None, files_of()["part-000000000000.parquet"])
        assert is_rewritten == (week == 1 and first in (None, 1, ...))
        os.remove(f"raw/{week}.parquet")
    expected = [None if x is ... else x for x in (first, second)]
    for frame in pl.read_parquet("clean"), duckdb.sql("from 'clean/*.parquet'").pl():
        assert frame["id"].to_list() == greedy(range(900))
        assert [frame["more"][0], frame["more"][-1]] == expected


def test_a_column_that_no_type_fits_is_refused_in_its_week():
    write("a", range(300), day=[np.datetime64("2024-01-01", "us").item()] * 300)
    succeed(APPEND)
    write("b", range(300, 600), day=["Monday"] * 300)
    assert "b.parquet" in attempt(APPEND).stderr
    pq.read_table("raw/b.parquet").to_pandas().query("id < 0").to_parquet("raw/b.parquet")
    assert "nothing new" in succeed(APPEND).stdout


def test_a_renamed_partition_changes_its_rows():
    os.makedirs("raw/language=ed")
    write("language=ed/a", range(300))
    succeed(APPEND)
    os.rename("raw/language=ed", "raw/language=de")
    succeed(APPEND)
    assert set(pq.read_table("clean")["language"].to_pylist()) == {"de"}


def test_files_that_have_gone_need_a_word_which_is_remembered():
    for name, ids in ("a", range(300)), ("b", range(300, 600)), ("c", range(600, 900)):
        write(name, ids)
    succeed(APPEND)
    os.remove("raw/a.parquet")
    before = files_of()
    assert "--missing forget" in attempt(APPEND).stderr
    assert files_of() == before
    succeed(f"{APPEND} --missing keep")
    write("d", range(900, 1000))
    succeed(APPEND)
    assert kept_ids() == greedy(range(1000))
    write("b", range(301, 600))
    assert "also holds 300 rows" in attempt(APPEND).stderr
    succeed(f"{APPEND} --missing forget")
    assert kept_ids() == greedy(range(301, 1000))


def test_the_folder_keeps_to_its_threshold_and_may_come_from_a_plain_run():
    write("a", range(500))
    find_duplicates("raw", 0.9, kept="clean")
    write("b", range(500, 900))
    assert "threshold of 0.9, and keeps to it" in attempt(APPEND).stderr
    table = find_duplicates("raw", kept="clean", append=True).to_pandas()
    expected = greedy(range(900), threshold=0.9)
    assert kept_ids() == expected
    assert table["id"][table["keep"]].tolist() == [row for row in expected if row >= 500]
    gone = table[~table["keep"]]
    partners = np.where(
        gone["kept_as"] < 0, np.take(expected, gone["duplicate_of"]), 500 + gone["duplicate_of"]
    )
    cosines = np.sum(reference.unit(ROWS[gone["id"]]) * reference.unit(ROWS[partners]), axis=1)
    np.testing.assert_allclose(gone["cosine"], cosines, atol=1e-6)


def test_a_first_week_of_few_rows_does_not_settle_the_default_threshold():
    narrow = topics(600, 48) + 12
    for rows in narrow[:1], narrow[1:300], narrow[300:] + 0.001, narrow[300:]:
        table = find_duplicates(rows, kept="clean", append=True)
    assert 0.9995 < json.loads(table.schema.metadata[b"snstream"])["threshold"] < 1
    assert pq.read_table("clean").num_rows == 600


def test_an_old_row_outranks_a_better_new_one_whose_loser_then_stays():
    angles = np.array([0, 0.15, 0.3, 1, 1.15])
    rows = np.column_stack([np.cos(angles), np.sin(angles)]).astype("f4")
    write("a", [0], rows[:1], quality=[0])
    succeed(f"{APPEND} --keep-by quality")
    write("b", [1, 2, 3, 4], rows[1:], quality=[9, 1, 2, 3])
    succeed(f"{APPEND} --keep-by quality")
    assert kept_ids() == [0, 2, 4]


def test_a_store_that_grows_and_rows_in_memory_are_appended():
    store = write_store("raw.zarr", ROWS[:1500], 400)
    find_duplicates(store, 0.98, kept="clean", append=True)
    append(store, ROWS[1500:2000])
    zarr.open_array(store).resize((2400, 48))  # A writer has yet to fill these.
    for rows in store, ROWS[2000:], ROWS[2000:]:
        find_duplicates(rows, kept="clean", append=True)
    kept = np.stack(pd.read_parquet("clean")["embedding"])
    np.testing.assert_array_equal(kept, ROWS[greedy(range(3000))])


def test_across_cells_and_blocks_nearly_all_matches_are_found(monkeypatch):
    monkeypatch.setattr("snstream.curation.earlier.ONE_CELL_UP_TO", 10)
    old = topics(6000, 48, seed=1)
    new = np.vstack([old[:2000] + RNG.normal(0, 0.15, (2000, 48)), old[[7] * 200], -old[:900]])
    found = []
    for name, share in ("clean", 0.5), ("small", 1e-4):
        find_duplicates(old, 0.98, kept=name, append=True)
        monkeypatch.setattr("snstream.curation.earlier._HELD_SHARE", share)
        found.append(find_duplicates(new, kept=name, append=True))
    assert found[0].equals(found[1])
    best = (reference.unit(new) @ reference.unit(old).T).max(axis=1)
    has_gone = ~found[0]["keep"].to_numpy()
    assert not has_gone[best < 0.98].any()
    assert has_gone[2000:2200].all()
    assert has_gone[best >= 0.98].mean() > 0.99


@pytest.mark.parametrize(("step", "first"), [(3, 1500), (3, 500), (2, 500), (1, 500)])
@pytest.mark.slow_but_first
def test_a_killed_run_is_made_good(step, first):
    write("a", range(500))
    succeed(APPEND)
    write("b", range(500, 1500))
    killed = signalled(signal.SIGKILL, "/clean/", step, *APPEND.split())
    assert killed.returncode == -signal.SIGKILL
    if first != 500:  # The week's file has been replaced meanwhile.
        write("b", range(first, first + 1000))
    succeed(APPEND)
    assert kept_ids() == greedy([*range(500), *range(first, first + 1000)])
    assert sorted(name for name in files_of() if "part" not in name) == [
        "_SUCCESS",
        "_snstream-rows-v1",
    ]


def test_a_folder_that_a_store_has_half_replaced_is_not_read_but_cleaned_again():
    write("a", range(500))
    succeed(APPEND)
    os.rename("clean/_SUCCESS", "clean/.snstream-unfinished")
    assert "half written" in attempt("fit clean -k 2 -o model.npz").stderr
    succeed(APPEND)
    succeed("fit clean -k 2 -o model.npz")
    assert kept_ids() == greedy(range(500))


@pytest.mark.slow
def test_workers_and_s3_give_what_threads_and_a_disk_give(s3):
    bucket, options = s3
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **local):
        for week in range(3):
            write(f"week-{week}", range(700 * week, 700 * week + 700))
            find_duplicates(
                "raw", 0.98, kept=f"{bucket}/weekly", append=True, storage_options=options
            )
    kept = open_source(f"{bucket}/weekly", storage_options=options)
    ids = pa.chunked_array(kept.read_column("id", 0, kept.n_rows))
    assert ids.to_pylist() == greedy(range(2100))
    with pytest.raises(ValueError, match="whose older rows this input lacks"):
        find_duplicates(
            table_of([2100], more=[1]),
            kept=f"{bucket}/weekly",
            append=True,
            storage_options=options,
        )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dedup raw --append", "needs kept"),
        ("dedup raw --kept new --missing keep", "needs append"),
        ("dedup raw --kept subset --append", "does not say which rows were judged"),
        ("dedup raw/a.parquet --against raw --kept new", "is in both sets"),
        ("dedup narrow.npy --kept clean --append", "columns"),
    ],
)
def test_what_cannot_be_appended_is_refused(line, cause):
    write("a", range(300))
    np.save("narrow.npy", ROWS[:50, :9])
    succeed(APPEND)
    succeed("fit raw -k 2 -o model.npz")
    succeed("sample model.npz raw -n 20 --kept subset")
    assert cause in attempt(line).stderr
    assert kept_ids() == greedy(range(300))
