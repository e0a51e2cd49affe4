"""The table of docs/refits.md, row by row; and the labels that an update may extend."""

import os
import shutil

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import zarr

from snstream import find_duplicates, load, open_source, split
from snstream.io.sources.tables.parquet import ParquetSource
from tests.ledger.folders import ROWS, Folder, table_of
from tests.resilience import FORMATS, QUICK, append, mixture, snstream, update, write_store


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path, a=range(300), b=range(300, 600), c=range(600, 900)).fit()


def refused(folder, message, *flags):
    before = folder.outputs
    with pytest.raises(ValueError, match=message):
        folder.update(*flags)
    assert folder.outputs == before


def refitted(folder, cause, *flags):
    with pytest.warns(UserWarning, match=f"{cause}.*, so all rows are fitted again"):
        assert folder.update(*flags)["rows"] == len(folder.ids)
    folder.assert_holds(folder.ids)


def test_only_the_new_file_is_opened_even_if_others_were_saved_again(folder, monkeypatch):
    folder.write("a", range(300))
    assert folder.update()["rows"] == 0
    opened, start = [], ParquetSource.__init__
    monkeypatch.setattr(
        ParquetSource,
        "__init__",
        lambda self, at, *more: opened.append(at) or start(self, at, *more),
    )
    folder.write("d", range(900, 950))
    assert folder.update()["rows"] == 50
    assert [os.path.basename(place.path) for place in opened] == ["d.parquet"]
    folder.assert_holds(range(950))


@pytest.mark.parametrize("column", ["id", "vector"])
def test_one_changed_value_is_noticed_though_size_and_time_are_the_same(tmp_path, column):
    folder, path = Folder(tmp_path, a=range(300)), tmp_path / "data/b.parquet"
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(table := table_of(range(300, 600)), path, **plain)
    folder.fit()
    before, other = path.stat(), table_of([*range(300, 400), 999, *range(401, 600)])
    pq.write_table(
        table.set_column(table.column_names.index(column), column, other[column]), path, **plain
    )
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.warns(UserWarning, match="'b.parquet' has changed"):
        assert folder.update()["rows"] == 600


def test_files_that_have_gone_need_a_word_which_is_remembered(folder):
    folder.remove("a")
    folder.write("d", range(900, 1000))
    refused(folder, r"'a\.parquet'.*--missing forget.*--missing keep")
    assert folder.update("--missing", "keep")["rows"] == 100
    folder.remove("b")
    folder.write("e", range(1000, 1100))
    folder.update()
    folder.assert_holds(range(1100))
    folder.write("c", range(601, 900))
    refused(folder, r"'c\.parquet' has changed.* 600 rows .*'a\.parquet', 'b\.parquet'.*--full")
    refitted(folder, "'a.parquet', 'b.parquet' have gone", "--missing", "forget")
    folder.remove("c")
    refitted(folder, "'c.parquet' has gone")


def test_a_file_is_missed_in_a_moved_folder_and_in_a_shells_list(folder):
    folder.remove("a")
    with pytest.raises(ValueError, match=r"'a\.parquet'.*--missing"):
        update(folder.model, *sorted(folder.data.iterdir()))
    assert update(folder.model, folder.data / "b.parquet")["rows"] == 0
    folder.data = shutil.move(folder.data, folder.home / "elsewhere")
    refused(folder, r"'a\.parquet'.*--missing")


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_folder_that_is_emptied_each_week_adds_up(tmp_path, suffix):
    folder = Folder(tmp_path, f"labels.{suffix}", week0=range(300)).fit()
    for week in range(1, 4):
        folder.remove(f"week{week - 1}")
        folder.write(f"week{week}", range(300 * week, 300 * week + 300))
        assert [folder.update()["rows"] for _ in range(2)] == [300, 0]
    folder.assert_holds(range(1200))


def test_new_rows_under_all_the_old_names_are_neither_added_nor_put_in_their_place_unasked(
    tmp_path,
):
    folder = Folder(tmp_path, a=range(300)).fit()
    folder.write("a", range(300, 600))
    refused(folder, "--missing")
    folder.update("--missing", "keep")
    folder.write("a", range(600, 900))
    assert [folder.update()["rows"] for _ in range(2)] == [300, 0]
    folder.assert_holds(range(900))


def test_a_compaction_is_refused_until_the_old_files_have_gone(folder):
    folder.write("d", range(600))
    refused(folder, r"d\.parquet.* already taken from .*--full")
    folder.remove("a")
    refused(folder, r"already taken from 'b\.parquet'")
    folder.remove("b")
    refitted(folder, "'b.parquet' has been rewritten as other files")


def test_full_lets_the_model_hold_just_the_input_once(folder):
    update(folder.model, write_store(folder.home / "more.zarr", ROWS[900:1000]))
    assert folder.update("--full")["refitted"] == "--full"
    folder.assert_holds(range(900))
    before = folder.outputs
    assert folder.update("--full")["rows"] == 0
    assert folder.outputs == before


@pytest.mark.parametrize("row", [5, 1500, 2400])
def test_a_row_that_is_changed_in_a_store_is_noticed_beside_appended_ones(tmp_path, row):
    model = mixture().fit(store := write_store(tmp_path / "rows.zarr", ROWS[:2500]))
    append(store, ROWS[2500:2600])
    zarr.open_array(store)[row] = ROWS[-1]
    with pytest.warns(UserWarning, match="has changed"):
        assert model.update(store).n_samples_seen_ == 2600


@pytest.mark.parametrize("form", ["NumPy", "Dask array", "Dask frame"])
def test_rows_without_a_place_count_once(form):
    def given(rows):
        if form == "Dask frame":  # It need not keep its order.
            shuffled = np.random.default_rng(next(seeds)).permutation(rows)
            return dd.from_pandas(pd.DataFrame({"vector": list(shuffled)}).astype(object), 3)
        return da.from_array(rows, (100, -1)) if form == "Dask array" else rows

    seeds = iter(range(9))
    with dask.config.set({"dataframe.convert-string": False}):
        model = mixture().fit(given(ROWS[:500]))
        batches = ROWS[500:800], ROWS[500:800], ROWS[:500]
        assert [model.update(given(x)).last_update_["rows"] for x in batches] == [300, 0, 0]


def test_the_columns_and_weights_of_the_fit_are_remembered(tmp_path):
    def write(name, ids, weight):
        table = table_of(ids, other=table_of(ids[::-1])[1], w=[weight] * len(ids), key=list(ids))
        pq.write_table(table, tmp_path / "data" / name)

    folder = Folder(tmp_path)
    write("a.parquet", range(300), 1)
    flags = "--column", "vector", "--id-column", "key", "--weight-column", "w"
    snstream("fit", folder.data, "-o", folder.model, "--labels", folder.labels, *flags, *QUICK)
    write("b.parquet", range(300, 400), 5)
    folder.update()
    assert pq.read_table(folder.labels)["key"].to_pylist() == list(range(400))
    assert np.load(folder.model)["counts"].sum() == pytest.approx(800)
    write("b.parquet", range(300, 400), 2)
    with pytest.warns(UserWarning, match="has changed"):
        folder.update()
    assert np.load(folder.model)["counts"].sum() == pytest.approx(500)
    assert load(folder.model).update(ROWS[400:410]).last_update_["rows"] == 10


def test_no_output_spells_out_a_folder(folder):
    folder.write("d", range(900, 950))
    folder.update()
    assert not any(folder.home.name.encode() in content for content in folder.outputs.values())


@pytest.mark.parametrize("suffix", [".parquet", ".zarr", "", ".csv", ".npy"])
def test_labels_of_another_fit_are_never_extended(tmp_path, suffix):
    folder = Folder(tmp_path, f"labels{suffix}", a=range(600)).fit()
    snstream("fit", folder.data, "-o", folder.model, *QUICK, "--seed", 1, "--force")
    folder.write("b", range(600, 700))
    if suffix not in (".csv", ".npy"):
        refused(folder, "labels of another fit")
        return
    with pytest.warns(UserWarning, match="is rewritten"):
        folder.update()
    folder.assert_holds(range(700))


def test_labels_of_another_cut_are_not_extended(tmp_path):
    folder = Folder(tmp_path, a=range(900)).fit("topics")
    snstream("predict", folder.model, folder.data, "-o", folder.labels, "--topics", 2, "--force")
    refused(folder, "another cut")


@pytest.mark.parametrize("suffix", FORMATS)
def test_labels_are_put_back_in_the_order_of_the_folder(tmp_path, suffix):
    folder = Folder(tmp_path, f"labels.{suffix}", jan=range(300)).fit()
    folder.write("feb", range(300, 600))
    update(folder.model, folder.data / "feb.parquet", "--labels", folder.labels)
    folder.write("mar", range(600, 900))
    with pytest.warns(UserWarning, match="is rewritten"):
        folder.update()
    folder.assert_holds(folder.ids)


WORK = {
    "fit": lambda model, X, out: mixture().fit(X),
    "update": lambda model, X, out: mixture().fit(-ROWS[:50]).update(X),
    "predict": lambda model, X, out: model.predict(X, out),
    "dedup": lambda model, X, out: find_duplicates(X, kept=out),
    "split": lambda model, X, out: split(model, X, out),
}


@pytest.mark.parametrize("work", WORK)
def test_an_input_that_is_replaced_meanwhile_gives_no_result(folder, work):
    source = open_source(folder.data)
    path = folder.data / "b.parquet"
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 1000))
    with pytest.raises(ValueError, match=r"b\.parquet has changed since it was opened"):
        WORK[work](load(folder.model), source, folder.home / "out")
    assert not (folder.home / "out").exists()


def test_a_checkpoint_serves_a_copy_of_its_store_but_no_changed_one(tmp_path):
    model = mixture(checkpoint=tmp_path / "progress.npz")
    means = model.fit(write_store(tmp_path / "rows.zarr", ROWS[:4000])).means_
    copy = shutil.copytree(tmp_path / "rows.zarr", tmp_path / "copy.zarr")
    assert model.fit(copy).means_.tolist() == means.tolist()
    zarr.open_array(copy)[1234] = ROWS[-1]
    with pytest.raises(ValueError, match="other data"):
        model.fit(copy)
