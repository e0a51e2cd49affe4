import json
import os
import shutil
import signal
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from snstream import find_duplicates
from snstream.curation import cells, pairs
from snstream.execution import holding, shuffle
from snstream.io.storage import files
from tests import reference
from tests.cli.shell import attempt, succeed
from tests.planted import planted, shuffled
from tests.resilience import signalled, watching_renames, write_store


def with_near_copies(n_rows, n_columns, seed=0):
    rng, (rows, _) = np.random.default_rng(seed), planted([n_rows // 8] * 4, n_columns, 1.0)
    noise = rng.standard_normal(rows.shape) * rng.uniform(0, 0.5, (len(rows), 1)) / n_columns**0.5
    both = np.vstack([rows, 3 * (rows[rng.integers(len(rows), size=len(rows))] + noise)])
    return rng.permutation(both).astype(np.float32)


ROWS = with_near_copies(2400, 50)
EARLIER = np.tri(len(ROWS), k=-1, dtype=bool)


def columns(table):
    return table["duplicate_of"].to_numpy(), table["cosine"].to_numpy()


def best_keepers(rows, threshold):
    """Each row's closest among the earlier ones that stay, and their cosine."""
    stays = reference.greedy_survivors(rows, threshold)
    return reference.best_partners(rows, rows, EARLIER[: len(rows), : len(rows)] & stays)


def facts_of(table):
    return json.loads(table.schema.metadata[b"snstream"])


@pytest.mark.parametrize(("n_columns", "dtype"), [(3, "f8"), (50, "f2"), (128, "f4")])
def test_a_small_set_gives_just_what_brute_force_does(n_columns, dtype):
    rows = with_near_copies(1200, n_columns).astype(dtype)
    partners, cosines = columns(find_duplicates(rows, 0.95))
    best, highest = best_keepers(rows, 0.95)
    assert_array_equal(partners >= 0, highest >= 0.95)
    assert_allclose(cosines[partners >= 0], highest[partners >= 0], atol=2e-6)
    assert np.mean((partners == best)[partners >= 0]) > 0.99


@pytest.mark.usefixtures("many_cells")
@pytest.mark.parametrize("keep", ["first", "central", "far"])
def test_pairs_are_found_across_the_borders_of_cells(keep):
    partners, cosines = columns(table := find_duplicates(ROWS, 0.95, keep=keep))
    marked, unit = np.flatnonzero(partners >= 0), reference.unit(ROWS.astype(float))
    assert_allclose(cosines[marked], np.sum(unit[marked] * unit[partners[marked]], 1), atol=1e-6)
    assert cosines[marked].min() >= 0.95
    staying = unit[partners < 0]
    assert np.sum(np.triu(staying @ staying.T, 1) >= 0.95) <= 0.01 * len(marked)
    assert facts_of(table)["recall"] >= 0.99
    assert (keep == "first") == np.all(partners[marked] < marked)


@pytest.mark.parametrize(
    ("against", "file_bytes"), [(False, 1 << 20), (True, 1 << 20), (False, 50_000)]
)
def test_large_cells_are_cut_into_inner_ones(monkeypatch, against, file_bytes):
    monkeypatch.setattr(cells, "_cell_count", lambda *_: 2)
    monkeypatch.setattr(cells, "_INNER_ROWS", 40)
    monkeypatch.setattr(cells, "_INNER_PAIRED_ROWS", 128)
    monkeypatch.setattr(shuffle, "FILE_BYTES", file_bytes)
    monkeypatch.setattr("snstream.io.sources.base.PIECE_BYTES", 50_000)
    rows, others = (ROWS[:1200], ROWS[1200:]) if against else (ROWS, ROWS)
    with mock.patch.object(pairs, "closest", wraps=pairs.closest) as closest:
        partners, cosines = columns(
            find_duplicates(rows, 0.95, against=others if against else None)
        )
    assert closest.call_count > 20
    stay = against or EARLIER & (partners < 0)
    best, highest = reference.best_partners(rows, others, stay)
    assert not np.any(partners[highest < 0.95] >= 0)
    assert np.mean((partners == best)[highest >= 0.95]) > 0.98
    assert_allclose(cosines[partners == best], highest[partners == best], atol=2e-6)


def test_a_set_whose_recall_is_not_measured_has_all_its_pairs_compared(monkeypatch):
    monkeypatch.setattr(cells, "_INNER_ROWS", 40)
    monkeypatch.setattr(cells, "_FOUND_IN_HALF", 0.5)
    partners, _ = columns(table := find_duplicates(ROWS, 0.9))
    assert facts_of(table)["recall_from"] is None
    assert_array_equal(partners >= 0, best_keepers(ROWS, 0.9)[1] >= 0.9)


def test_keep_central_and_far_are_opposites():
    rows = np.array([[1, 0.3, 0], [1, 0.2, 0], [1, -0.5, 0]])
    assert find_duplicates(rows, 0.99, keep="central")["duplicate_of"].to_pylist() == [1, -1, -1]
    assert find_duplicates(rows, 0.99, keep="far")["duplicate_of"].to_pylist() == [-1, 0, -1]


@pytest.mark.usefixtures("many_cells")
def test_against_another_set():
    test, train = ROWS[:400], ROWS[400:]
    partners, _ = columns(find_duplicates(test, 0.95, against=train))
    best, highest = reference.best_partners(test, train, True)
    assert not np.any(partners[highest < 0.95] >= 0)
    assert np.mean((partners == best)[highest >= 0.95]) > 0.98


@pytest.mark.usefixtures("many_cells")
def test_buckets_beyond_memory_and_many_copies_change_nothing(monkeypatch):
    rows = shuffled(np.vstack([ROWS, ROWS[[7] * 3000]]), np.zeros(5400))[0]
    expected = find_duplicates(rows, 0.95)
    monkeypatch.setattr(shuffle, "FILE_BYTES", 20_000)
    assert_array_equal(columns(find_duplicates(rows, 0.95, n_jobs=1)), columns(expected))
    copies = np.flatnonzero((rows == ROWS[7]).all(axis=1))
    assert_array_equal(columns(find_duplicates(rows, 1))[0][copies[1:]], copies[0])


@pytest.mark.usefixtures("many_cells")
@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.float32, {}),
        (np.float64, {"keep": "central"}),
        (np.asfortranarray, {"against": ROWS[::3].astype(np.float16)}),
        ("zarr", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may still have a duplicate")
@pytest.mark.slow_but_first
def test_rows_in_memory_write_no_vectors_and_give_the_same(monkeypatch, tmp_path, form, options):
    """A tenth of the rows lie in one crowd, whose cell takes several blocks."""
    monkeypatch.setattr(shuffle, "FILE_BYTES", 20_000)
    rows = np.vstack([ROWS, ROWS[0] + 0.03 * ROWS[1:241]])
    given = write_store(tmp_path / "rows.zarr", rows, 500) if form == "zarr" else form(rows)

    def table_and_bytes():
        with mock.patch.object(files, "put", wraps=files.put) as put:
            table = find_duplicates(given, 0.95, **options)
        return table, sum(len(part) for call in put.call_args_list for part in call.args[1])

    held, few_bytes = table_and_bytes()
    monkeypatch.setattr(holding, "_MOST_HELD", -1)
    spilled, many_bytes = table_and_bytes()
    assert held.equals(spilled, check_metadata=True)
    assert many_bytes - few_bytes > 2 * rows.size


@pytest.mark.parametrize("decay", [1, 0.97, 1.03], ids=["even", "first columns", "last columns"])
def test_screening_on_leading_columns_misses_no_pair(decay):
    rows = with_near_copies(1200, 200) * decay ** np.arange(200)
    partners, cosines = columns(find_duplicates(rows.astype(np.float32), 0.95))
    assert_array_equal(going := partners >= 0, best_keepers(rows, 0.95)[1] >= 0.95)
    true = np.sum(reference.unit(rows) * reference.unit(rows)[partners], axis=1)
    assert_allclose(cosines[going], true[going], atol=2e-6)


@pytest.mark.usefixtures("many_cells")
def test_a_poor_recall_is_measured_and_warned_of(monkeypatch):
    monkeypatch.setattr(cells, "MOST_VISITS", 1)
    with pytest.warns(UserWarning, match="sampled rows that have a duplicate, only"):
        table = find_duplicates(ROWS, 0.9)
    true = reference.best_partners(ROWS, ROWS, EARLIER)[1] >= 0.9
    recall = np.mean(columns(table)[0][true] >= 0)
    assert facts_of(table)["recall"] == pytest.approx(recall, abs=0.02)


def test_bad_input_is_refused_and_leaves_nothing(tmp_path, monkeypatch):
    rows, out = np.vstack([ROWS[:9], np.zeros((2, 50)), ROWS[:1]]), tmp_path / "out.parquet"
    skipping = find_duplicates(rows, on_invalid="skip")
    assert (columns(skipping)[0][9:].tolist(), facts_of(skipping)["skipped"]) == ([-1, -1, 0], 2)
    for message, X, options in [
        ("row 9 is all zeros", rows, {}),
        ("threshold must be a number from 0.5 to 1", ROWS, {"threshold": 95}),
        ("has 50 columns, but X has 4", ROWS, {"against": ROWS[:, :4]}),
        ("keep does not go with against", ROWS, {"against": ROWS, "keep": "far"}),
        ("needs dense rows", sparse.csr_array(ROWS), {}),
        ("end its name in .parquet", ROWS, {"out": tmp_path / "out.csv"}),
    ]:
        with pytest.raises(ValueError, match=message):
            find_duplicates(X, **{"out": out, **options})
    full = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(ValueError, match="GB are free"):
        find_duplicates(ROWS, out=out)
    assert not os.listdir(tmp_path)


def test_the_command_shows_thresholds_and_example_pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"doc {row}" for row in range(len(ROWS))]
    pq.write_table(pa.table({"id": names, "text": names, "embedding": list(ROWS)}), "rows.parquet")
    shown = succeed("dedup rows.parquet -o marks.parquet --threshold 0.95").stdout
    table = pq.read_table("marks.parquet")
    assert table.column_names == ["id", "duplicate_of", "cosine", "kept_as", "keep"]
    assert table["id"].to_pylist() == names
    assert f"  doc {facts_of(table)['examples'][0]['duplicate_of']}\n" in shown
    assert f"{np.sum(~reference.greedy_survivors(ROWS, 0.98)):,}" in shown
    assert "0.95; a higher --threshold" in shown
    shutil.copy("rows.parquet", "copy.parquet")
    assert " of copy.parquet\n  doc " in succeed("dedup rows.parquet --against copy.parquet").stdout
    assert "exists already" in attempt("dedup rows.parquet -o marks.parquet").stderr
    assert sorted(os.listdir()) == ["copy.parquet", "marks.parquet", "rows.parquet"]


@pytest.mark.slow
def test_a_killed_run_goes_on_and_redoes_a_file_that_is_short(tmp_path):
    store = write_store(tmp_path / "rows.zarr", with_near_copies(14_000, 256))
    out = tmp_path / "d.parquet"
    command = "dedup", store, "-o", out, "--threads", 1
    killed = signalled(signal.SIGKILL, "receipts/cells/own-", 3, *command)
    assert (killed.returncode, out.exists()) == (-signal.SIGKILL, False)
    whole, short = sorted(tmp_path.glob(".d.parquet.partial/*/cells/own-*"))[:2]
    short.write_bytes(short.read_bytes()[:-9])
    with watching_renames() as written:
        find_duplicates(store, out=out)
    assert (str(whole) in written, str(short) in written) == (False, True)
    assert_array_equal(columns(pq.read_table(out)), columns(find_duplicates(store)))
    assert sorted(os.listdir(tmp_path)) == ["d.parquet", "rows.zarr"]
