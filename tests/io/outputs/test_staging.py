"""What a rerun trusts, what a new output keeps of the old, and where an output may lie."""

import errno
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr

from snstream import SphericalKMeans, find_duplicates, open_source, split
from snstream.errors import DataError
from snstream.io.storage import files
from snstream.io.storage.places import Place
from tests.cli.shell import attempt, succeed
from tests.io.outputs.writers import WRITERS, write_input
from tests.resilience import labels_at, topics, watching_renames, write_store

MODEL = SphericalKMeans(2, means_init=np.eye(8)[:2]).fit(np.eye(8)[:2])


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snstream.io.storage.retry.PAUSES", ())
    write_input("rows.parquet", 1)


def fail_to_publish(work):
    full = OSError(errno.ENOSPC, "No space left on device")
    with mock.patch("os.fsync", side_effect=full), pytest.raises(OSError, match="No space"):
        work()


def texts_in(folder):
    return sorted(pq.read_table(folder)["text"].to_pylist())


def test_finished_parts_outlive_an_error():
    fail_to_publish(lambda: split(MODEL, "rows.parquet", "out"))
    with watching_renames() as written:
        split(MODEL, "rows.parquet", "out")
    assert [path for path in written if "shuffle" in path or "label=" in path] == []
    assert texts_in("out") == texts_in("rows.parquet")
    assert sorted(os.listdir()) == ["out", "rows.parquet"]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: bytes(len(content))])
def test_a_part_that_a_power_cut_has_spoilt_is_written_again(damage):
    fail_to_publish(lambda: split(MODEL, "rows.parquet", "out"))
    spoilt = [*Path().glob(".out.partial/*/output/*/*"), *Path().glob(".out.partial/*/shuffle/*")]
    assert len(spoilt) == 3
    for part in spoilt:
        part.write_bytes(damage(part.read_bytes()))
    split(MODEL, "rows.parquet", "out")
    assert texts_in("out") == texts_in("rows.parquet")


def test_other_texts_in_a_file_of_the_same_size_and_time_are_not_resumed():
    fail_to_publish(lambda: split(MODEL, "rows.parquet", "out"))
    before = os.stat("rows.parquet")
    write_input("rows.parquet", 2)
    os.utime("rows.parquet", ns=(before.st_atime_ns, before.st_mtime_ns))
    split(MODEL, "rows.parquet", "out")
    assert texts_in("out") == texts_in("rows.parquet")


def test_a_store_with_one_changed_row_or_another_threshold_is_not_resumed():
    store = write_store("rows.zarr", topics(2000))
    fail_to_publish(lambda: find_duplicates(store, 0.999, out="marks.parquet"))
    array = zarr.open_array(store, mode="r+")
    array[1234] = array[77]
    fail_to_publish(lambda: find_duplicates(store, 0.5, out="marks.parquet"))
    find_duplicates(store, 0.999, out="marks.parquet")
    partners = pq.read_table("marks.parquet")["duplicate_of"].to_numpy()
    assert (np.flatnonzero(partners >= 0).tolist(), partners[1234]) == ([1234], 77)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "search"])
def test_a_private_output_stays_private(name):
    writer = WRITERS[name]
    place = Place.of(writer.name)
    writer.earlier("rows.parquet", place)
    mode = 0o700 if os.path.isdir(writer.name) else 0o600
    os.chmod(writer.name, mode)
    writer.write("rows.parquet", place)
    assert os.stat(writer.name).st_mode & 0o777 == mode


def test_a_store_that_passes_over_deletes_keeps_the_old_rows_alone(s3, monkeypatch):
    out = f"{s3[0]}/undeletable"
    split(MODEL, "rows.parquet", out)
    place = Place.of(out)
    before = files.sizes_in(place)
    request = type(place.fs)._call_s3

    async def refusing(self, method, *args, **kwargs):
        if method.startswith("delete"):
            return {"Errors": [{"Key": "any", "Code": "AccessDenied"}]}
        return await request(self, method, *args, **kwargs)

    monkeypatch.setattr(type(place.fs), "_call_s3", refusing)
    with pytest.raises(DataError, match="cannot remove"):
        split(SphericalKMeans(1).fit(np.eye(8)[:2]), "rows.parquet", out)
    assert {k: v for k, v in files.sizes_in(place).items() if k[0] != "."} == before


def test_a_dotted_name_or_a_link_does_not_hide_an_output_in_the_input():
    os.renames("rows.parquet", "data/rows.parquet")
    source = open_source("data/rows*")
    with pytest.raises(ValueError, match="lies within the input"):
        split(MODEL, source, "data/rows.v2")
    source = open_source("data")
    os.symlink("../elsewhere.parquet", "data/link.parquet")
    for out in ("data/labels.v2/", "data/link.parquet"):
        with pytest.raises(ValueError, match="lies within the input"):
            MODEL.predict(source, out)


def test_a_model_and_a_checkpoint_may_lie_in_the_input():
    os.renames("rows.parquet", "data/rows.parquet")
    assert "within" not in succeed("fit data -k 2 -o model.npz --checkpoint data/ck").stderr
    assert "lies within the input" in succeed("fit data -k 2 -o data/model.npz").stderr
    assert "none within another" in attempt("fit data -k 2 -o out/m.npz --labels out/").stderr


@pytest.mark.parametrize("added", ["_notes.txt", "label=0/mine.parquet", "part-1.parquet"])
def test_a_split_with_a_file_of_the_user_is_not_replaced(added):
    split(MODEL, "rows.parquet", "out")
    Path("out", added).write_text("mine")
    with pytest.raises(DataError, match=f"also holds {added}"):
        split(MODEL, "rows.parquet", "out")


@pytest.mark.parametrize("named", ["data", "data/*.parquet", "data/**/*.parquet"])
def test_an_output_that_the_next_command_would_read_is_refused(named):
    os.renames("rows.parquet", "data/rows.parquet")
    with pytest.raises(ValueError, match="lies within the input"):
        MODEL.predict(named, "data/labels.parquet")
    MODEL.predict(named, "data/_labels.parquet")
    assert MODEL.predict(named).tolist() == labels_at("data/_labels.parquet").tolist()


def test_a_folder_without_our_mark_is_not_replaced():
    split(MODEL, "rows.parquet", "out")
    Path("out/_snstream-split-v1").unlink()  # as Spark would have left it
    with pytest.raises(DataError, match="holds no split that snstream wrote"):
        split(MODEL, "rows.parquet", "out")
