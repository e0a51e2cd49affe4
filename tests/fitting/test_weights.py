"""Weights by a column's name, as a Zarr array and as a Dask array, against the same in memory."""

from itertools import pairwise

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from benchmarks.common import counting_store
from snstream import SphericalKMeans, TopicMixture, load
from snstream.errors import DataError
from tests.cli.shell import attempt, succeed
from tests.report.samples import table_of
from tests.resilience import K, assert_same_model, mixture, topics

ROWS = topics(12_000)
WEIGHTS = np.random.default_rng(5).integers(0, 50, len(ROWS)) * (1 + 9 * (ROWS[:, 0] > 0))


def write_files(folder, weights=WEIGHTS, cuts=(0, 5000, 12_000)):
    folder.mkdir(exist_ok=True)
    for low, high in pairwise(cuts):
        table = table_of(ROWS[low:high], tokens=weights[low:high])
        pq.write_table(table, folder / f"part-{low:05}.parquet", row_group_size=1700)
    return folder


def given_as(form, folder):
    if form == "zarr":
        return zarr.create_array(folder / "weights.zarr", data=WEIGHTS, chunks=(7000,))
    lazy = da.from_array(WEIGHTS, 900)
    return {"column": "tokens", "dask": lazy, "unknown chunks": lazy[lazy >= 0]}[form]


FORMS = pytest.mark.parametrize("form", ["column", "zarr", "dask", "unknown chunks"])


@FORMS
@pytest.mark.parametrize("options", [{"init": "auto"}, {"balanced": True, "tol": None}], ids=str)
@pytest.mark.slow_but_first
def test_each_form_gives_the_model_of_the_array(form, options, tmp_path):
    data, given = write_files(tmp_path / "data"), given_as(form, tmp_path)
    expected = mixture(**options).fit(data, sample_weight=WEIGHTS)
    found = mixture(**options).fit(data, sample_weight=given)
    assert_same_model(found, expected)
    assert found.score(data, sample_weight=given) == expected.score(data, sample_weight=WEIGHTS)
    assert not np.allclose(found.means_, mixture(**options).fit(data).means_)


@FORMS
def test_an_update_takes_the_weights_of_its_new_rows_alone(form, tmp_path):
    data = write_files(tmp_path / "data", cuts=(3000, 7000))
    found, expected = (mixture().fit(data, sample_weight="tokens") for _ in range(2))
    write_files(data, cuts=(0, 3000))
    write_files(data, cuts=(7000, 12_000))
    found.update(data, sample_weight=given_as(form, tmp_path))
    new = np.r_[:3000, 7000:12_000]
    expected.update(ROWS[new], sample_weight=WEIGHTS[new])
    np.testing.assert_allclose(found.means_, expected.means_, atol=1e-6)
    np.testing.assert_allclose(found._fitted.estimate.counts.sum(), WEIGHTS.sum())
    assert found.update(data, sample_weight="tokens").last_update_["rows"] == 0


def test_a_weight_in_an_update_counts_like_repeats_of_its_row():
    weighted, repeated = (mixture(SphericalKMeans).fit(ROWS[:2000]) for _ in range(2))
    times = WEIGHTS[2000:3000] % 4
    weighted.update(ROWS[2000:3000], sample_weight=times)
    repeated.update(ROWS[2000:3000].repeat(times, axis=0))
    np.testing.assert_allclose(weighted.means_, repeated.means_, atol=1e-6)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "zarr", "npz", "frame"])
def test_the_column_may_lie_in_any_format(suffix, tmp_path):
    rows, weights, data = ROWS[:600], WEIGHTS[:600], tmp_path / f"rows.{suffix}"
    frame = pd.DataFrame({"tokens": weights, "embedding": rows.tolist()})
    if suffix == "csv":
        pd.DataFrame(rows).add_prefix("dim_").assign(tokens=weights).to_csv(data, index=False)
    elif suffix == "jsonl":
        frame.to_json(data, orient="records", lines=True)
    elif suffix == "zarr":
        zarr.save_group(data, embedding=rows, tokens=weights)
    elif suffix == "npz":
        np.savez(data, embedding=rows, tokens=weights)
    found = mixture().fit(frame if suffix == "frame" else data, sample_weight="tokens")
    expected = mixture().fit(rows, sample_weight=weights)
    np.testing.assert_allclose(found.means_, expected.means_, atol=1e-5)


def test_the_commands_take_a_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = write_files(tmp_path / "data", cuts=(0, 1500))
    succeed("topics data -o topics.npz --weight-column tokens")
    expected = TopicMixture(random_state=0).fit(data, sample_weight=WEIGHTS[:1500])
    np.testing.assert_array_equal(load("topics.npz").weights_, expected.weights_)
    succeed(f"fit data -k {K} -o model.npz --weight-column tokens")
    write_files(data, cuts=(1500, 4000))
    succeed("update model.npz data --weight-column tokens --labels labels")
    total = load("model.npz")._fitted.estimate.counts.sum()
    np.testing.assert_allclose(total, WEIGHTS[:4000].sum())
    np.save("bare.npy", -ROWS[:50])
    assert "was fitted with weights" in succeed("update model.npz bare.npy").stderr
    assert "cluster weights" in succeed("info model.npz").stdout
    refused = attempt("update model.npz data --weight-column size")
    assert "data has no column 'size'" in refused.stderr


@pytest.mark.parametrize(
    ("usual", "odd", "fault"),
    [
        (1, None, "is missing"),
        (1.0, np.nan, "is missing"),
        (1, -2, "is negative"),
        (1.0, np.inf, "is not finite"),
        ("1.5", "heavy", "'heavy' is not a number"),
        ("1.5", "", "is missing"),
    ],
)
def test_a_bad_weight_is_refused_with_its_file_and_row(usual, odd, fault, tmp_path):
    weights = pa.array([odd if row == 8400 else usual for row in range(len(ROWS))])
    data = write_files(tmp_path, weights)
    with pytest.raises(DataError, match=rf"part-05000\.parquet, row 3400: .* 'tokens':? {fault}"):
        mixture().fit(data, sample_weight="tokens")


def test_arrays_and_columns_that_cannot_serve_are_refused():
    for weights, cause in [
        (da.from_array(np.where(np.arange(len(ROWS)) == 77, -1, 1), 50), "row 77 is negative"),
        (np.ma.masked_equal(np.arange(len(ROWS)), 9), "row 9 is not finite"),
        (zarr.ones(5), r"must have shape \(12000,\)"),
        (da.zeros(len(ROWS)), "at least one weight that is not zero"),
        ("tokens", "has no column 'tokens'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mixture().fit(ROWS, sample_weight=weights)
    with pytest.raises(DataError, match="'d3' of X is read as a dimension"):
        mixture().fit(pd.DataFrame(ROWS).add_prefix("d"), sample_weight="d3")


def test_a_large_chunk_of_weights_is_decoded_once_for_all_spans():
    zarr.create_array(inner := zarr.storage.MemoryStore(), data=WEIGHTS, chunks=(len(ROWS),))
    mixture(n_jobs=1).fit(ROWS, sample_weight=zarr.open_array(store := counting_store(inner)))
    assert store.reads == {"c/0": 1}


def test_a_checkpoint_knows_other_weights_by_their_order(tmp_path):
    rows, at = ROWS[:900], tmp_path / "at.npz"
    for _ in range(2):
        mixture(checkpoint=at).fit(rows, sample_weight=da.from_array(WEIGHTS[:900]))
    with pytest.raises(DataError, match="with other data"):
        mixture(checkpoint=at).fit(rows, sample_weight=da.from_array(WEIGHTS[:900][::-1]))
