"""A run is stopped before each change that it makes to the store, and is then run again."""

import itertools

import numpy as np
import pytest

from snstream.io.outputs.labels import count_rows, spool
from snstream.io.storage.places import Place
from tests.io.stores import killed_at, labels_for, write_labels
from tests.labels import read_labels


@pytest.mark.parametrize("root", ["", "memory:/"], ids=["local", "object store"])
@pytest.mark.parametrize("suffix", ["zarr", "csv"])
@pytest.mark.parametrize("keep", [0, 4], ids=["replacing", "extending"])
def test_a_killed_run_leaves_a_whole_output_or_none(tmp_path, monkeypatch, root, suffix, keep):
    monkeypatch.setattr(spool, "CHUNK_ROWS", 6)
    earlier, later = labels_for(0, 5).label[:, 0], labels_for(10, 15).label[:, 0]
    final = [*earlier[:keep], *later]
    allowed = [list(earlier), final]
    if suffix == "zarr" and keep:
        allowed.append(list(earlier[:keep]))
    elif suffix == "zarr" and root:
        allowed.append(None)
    for step in itertools.count():
        place, finished = Place.of(f"{root}{tmp_path}/{step}/out.{suffix}"), False
        write_labels(place, 0, 5)
        with killed_at(step, monkeypatch):
            write_labels(place, 10, 15, keep_rows=keep)
            finished = True
        assert (count_rows(place) and list(read_labels(place))) in allowed
        write_labels(place, 10, 15, keep_rows=keep)
        np.testing.assert_array_equal(read_labels(place), final)
        assert all(path.startswith(place.path) for path in place.fs.find(f"{tmp_path}/{step}"))
        if finished:
            break
    assert step > 5
