"""An update takes each row once: across appends, new files, moves, kills and rivals."""

import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from snstream import load
from snstream.io.storage.raw import RawFile
from snstream.workflows.label import label_to
from tests.resilience import (
    FORMATS,
    append,
    assert_same_model,
    labels_at,
    mixture,
    signalled,
    snstream,
    topics,
    update,
    write_store,
)

ROWS = topics(24_000)
OLD = 20_500


@pytest.fixture
def store(tmp_path):
    return write_store(tmp_path / "rows.zarr", ROWS[:OLD])


@pytest.fixture
def saved(store, tmp_path):
    mixture().fit(store).save(path := tmp_path / "model.npz")
    return path


def write_shard(path, start, stop):
    path.parent.mkdir(exist_ok=True)
    vectors = pa.FixedSizeListArray.from_arrays(ROWS[start:stop].ravel(), ROWS.shape[1])
    pq.write_table(pa.table({"id": np.arange(start, stop), "vector": vectors}), path)
    return path


def test_only_appended_chunks_are_read(store, saved, monkeypatch):
    append(store, ROWS[OLD:])
    keys, get = [], zarr.storage.LocalStore.get

    async def counted(self, key, *arguments, **options):
        keys.append(key)
        return await get(self, key, *arguments, **options)

    monkeypatch.setitem(sys.modules, "zarrs", None)  # it reads past the store
    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    assert load(saved).update(store).n_samples_seen_ == len(ROWS)
    chunks = {int(key.split("/")[1]) for key in keys if key.startswith("c/")}
    assert chunks == {20, 21, 22, 23}


def test_only_the_rows_of_new_files_are_read(tmp_path, monkeypatch):
    for number in (1, 3):
        np.save(tmp_path / f"part-{number}.npy", topics(500, seed=number))
    model = mixture().fit(tmp_path)
    np.save(tmp_path / "part-2.npy", topics(300, seed=2))
    names, fill = set(), RawFile.fill_each

    def counted(self, arrays, offsets):
        names.update(self.place.path[-10:] for array in arrays if array.dtype == np.float32)
        fill(self, arrays, offsets)

    monkeypatch.setattr(RawFile, "fill_each", counted)
    assert model.update(tmp_path).n_samples_seen_ == 1300
    assert names == {"part-2.npy"}


def test_a_repeated_update_leaves_the_files_alone(store, saved, tmp_path):
    append(store, ROWS[OLD:])
    out = tmp_path / "labels.npy"
    assert update(saved, store, "--labels", out)["rows"] == len(ROWS) - OLD
    before = [(path.read_bytes(), path.stat().st_ino) for path in (saved, out)]
    assert update(saved, store, "--labels", out)["rows"] == 0
    assert [(path.read_bytes(), path.stat().st_ino) for path in (saved, out)] == before
    load(saved).update(store).save(saved)
    assert saved.read_bytes() == before[0][0]


def test_a_half_life_is_kept_even_without_new_rows(store, saved):
    update(saved, store, "--half-life", 5000)
    assert load(saved).half_life == 5000


@pytest.mark.parametrize("rows", [ROWS[:9000], ROWS[::-1]], ids=["shrunk", "rewritten"])
def test_a_changed_store_is_fitted_again(store, saved, rows):
    write_store(store, rows)
    with pytest.warns(UserWarning, match=r"'rows\.zarr' has changed"):
        update(saved, store)
    assert load(saved).n_samples_seen_ == len(rows)


def test_a_store_is_known_wherever_it_moves(store, saved, tmp_path):
    backup = shutil.copytree(store, tmp_path / "backup.zarr")
    moved = shutil.move(store, tmp_path / "moved.zarr")
    assert update(saved, moved)["rows"] == 0
    append(moved, ROWS[OLD:22_000])
    assert update(saved, moved)["rows"] == 22_000 - OLD
    shutil.move(moved, store)
    append(store, ROWS[22_000:])
    assert update(saved, store)["rows"] == 2000
    with pytest.raises(ValueError, match=r"backup\.zarr holds rows .* already taken"):
        update(saved, backup)
    assert load(saved).n_samples_seen_ == len(ROWS)


def test_a_store_is_refused_once_its_copy_has_grown_apart(store, saved, tmp_path):
    append(copy := shutil.copytree(store, tmp_path / "copy.zarr"), ROWS[OLD:])
    append(store, topics(40, seed=1))
    assert update(saved, copy)["rows"] == len(ROWS) - OLD
    with pytest.raises(ValueError, match=r"already taken from 'copy\.zarr'"):
        update(saved, store)


def test_rows_that_are_not_yet_written_wait(store, saved, tmp_path):
    array, out = zarr.open_array(store, mode="r+"), tmp_path / "labels.zarr"
    array.resize(ROWS.shape)
    taken = OLD
    for written in (OLD, 22_000, len(ROWS)):
        array[taken:written] = ROWS[taken:written]
        account = update(saved, store, "--labels", out)
        assert (account["rows"], account["waiting"]) == (written - taken, len(ROWS) - written)
        assert len(labels_at(out)) == written
        taken = written


def test_two_commands_at_once_take_both_files(saved, tmp_path):
    ranges = {"a.parquet": (OLD, OLD + 700), "b.parquet": (OLD + 700, OLD + 790)}
    files = [write_shard(tmp_path / name, *rows) for name, rows in ranges.items()]
    command = [sys.executable, "-m", "snstream", "update", "--quiet", saved]
    runs = [subprocess.Popen([*command, file], stdout=subprocess.DEVNULL) for file in files]
    assert [run.wait(300) for run in runs] == [0, 0]
    assert load(saved).n_samples_seen_ == OLD + 790


def test_of_several_saves_at_once_one_wins_and_the_others_are_told(saved):
    models = [load(saved).update(ROWS[: 100 * number]) for number in range(1, 5)]
    with ThreadPoolExecutor(4) as pool:
        errors = [save.exception() for save in [pool.submit(m.save, saved) for m in models]]
    assert sum("changed by another update" in str(error) for error in errors) == 3
    assert_same_model(load(saved), models[errors.index(None)])


def test_a_stale_model_is_refused_after_a_backup_or_an_empty_update(store, saved, tmp_path):
    idle, backed_up = load(saved).update(store), load(saved).update(ROWS[:50])
    backed_up.save(tmp_path / "backup.npz")
    load(saved).update(ROWS[:70]).save(saved)
    for stale in (idle, backed_up):
        with pytest.raises(ValueError, match="changed by another update"):
            stale.save(saved)
    assert load(saved).n_samples_seen_ == OLD + 70


def test_an_update_killed_between_labels_and_model_counts_each_row_once(store, saved, tmp_path):
    out = tmp_path / "labels.zarr"
    load(saved).predict(store, out)
    earlier = labels_at(out)
    append(store, ROWS[OLD:])
    expected = load(saved).update(store)
    killed = signalled(signal.SIGKILL, "model.npz", 1, "update", saved, store, "--labels", out)
    assert killed.returncode == -signal.SIGKILL
    assert update(saved, store, "--labels", out)["rows"] == len(ROWS) - OLD
    assert_same_model(load(saved), expected)
    np.testing.assert_array_equal(labels_at(out), [*earlier, *expected.predict(ROWS[OLD:])])
    assert not list(tmp_path.glob("*.partial"))


def test_a_stopped_update_knows_the_new_labels_that_it_began(saved, tmp_path, monkeypatch):
    shard = write_shard(tmp_path / "a.parquet", OLD, OLD + 700)
    command = saved, shard, "--labels", tmp_path / "new.csv"

    def write_and_stop(*arguments, **options):
        label_to(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("snstream.workflows.update.label_to", write_and_stop)
        assert snstream("update", *command).exit_code == 130
    assert update(*command)["rows"] == 700
    update(saved, write_shard(tmp_path / "b.parquet", OLD + 700, OLD + 900), *command[2:])
    assert len(labels_at(command[-1])) == 900


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("news", ["same store", "same folder", "another file"])
@pytest.mark.slow_but_first
def test_labels_are_extended(news, suffix, tmp_path):
    saved, out = tmp_path / "model.npz", tmp_path / f"labels.{suffix}"
    if news == "same store":
        data = write_store(tmp_path / "rows.zarr", ROWS[:1500])
    else:
        data = write_shard(tmp_path / "shards" / "0.parquet", 0, 1500).parent
    model = mixture()
    model.fit_predict(data, out=out)
    model.save(saved)
    expected = list(labels_at(out))
    for start, stop in ((1500, 2200), (2200, 2300)):
        if news == "same store":
            append(data, ROWS[start:stop])
        elif news == "same folder":
            write_shard(data / f"{start}.parquet", start, stop)
        else:
            data = write_shard(tmp_path / f"{start}.parquet", start, stop)
        update(saved, data, "--labels", out)
        expected.extend(load(saved).predict(ROWS[start:stop]))
    np.testing.assert_array_equal(labels_at(out), expected)
    if suffix == "parquet" and news != "same store":
        assert pq.read_table(out)["id"].to_pylist() == list(range(2300))


@pytest.mark.parametrize("labelled_at_once", [True, False])
def test_labels_follow_the_folder_when_a_file_sorts_before_others(labelled_at_once, tmp_path):
    saved, out = tmp_path / "model.npz", tmp_path / "labels.parquet"
    folder, model = write_shard(tmp_path / "shards" / "b.parquet", 300, 1000).parent, mixture()
    model.fit_predict(folder, out=out)
    model.save(saved)
    write_shard(folder / "a.parquet", 0, 300)
    if not labelled_at_once:
        update(saved, folder)
    with pytest.warns(UserWarning, match="is rewritten"):
        update(saved, folder, "--labels", out)
    assert pq.read_table(out)["id"].to_pylist() == list(range(1000))


def test_the_command_warns_of_new_topics_that_it_was_not_asked_to_add(saved, tmp_path):
    known = write_store(tmp_path / "known.zarr", ROWS[OLD:])
    strange = np.vstack([topics(900, seed=1), -topics(200, seed=2)])
    new = write_store(tmp_path / "new.zarr", strange)
    with warnings.catch_warnings(action="error"):
        update(saved, known)
        update(shutil.copy(saved, tmp_path / "growing.npz"), new, "--grow")
    with pytest.warns(UserWarning, match="may hold new topics"):
        update(saved, new)


def test_labels_of_other_rows_are_not_extended(saved, tmp_path):
    load(saved).predict(ROWS[:10], out := tmp_path / "labels.npy")
    with pytest.raises(ValueError, match="does not hold this model's earlier labels"):
        update(saved, write_store(tmp_path / "more.zarr", ROWS[OLD:]), "--labels", out)
    assert load(saved).n_samples_seen_ == OLD
