"""A file that is not a whole model of a known version is refused, by name."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from snstream import SphericalNormalMixture, load
from tests.cases import planted


@pytest.fixture
def path(tmp_path):
    rows, _, means = planted(60, 5, 3)
    SphericalNormalMixture(3, means_init=means).fit(rows).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


class Trap:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def _rewrite(path, **members):
    with np.load(path) as archive:
        members = {**archive, **members}
    np.savez(path, **{name: value for name, value in members.items() if value is not None})


def _assert_refused(path, cause="is not a whole snstream model"):
    with pytest.raises(ValueError, match=rf"model\.npz {cause}"):
        load(path)


def test_a_file_cut_short(path):
    whole = path.read_bytes()
    for length in (0, 1, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        _assert_refused(path)


def test_a_damaged_byte_is_refused_or_harmless(path):
    whole, means = path.read_bytes(), load(path).means_
    messages = []
    for position in [*range(0, len(whole), 97), *range(len(whole) - 150, len(whole))]:
        damaged = bytearray(whole)
        damaged[position] ^= 0xA1
        path.write_bytes(damaged)
        try:
            assert_array_equal(load(path).means_, means)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 100
    assert {m for m in messages if "model.npz is not a whole snstream model" not in m} == set()


def test_someone_elses_archive(path):
    np.savez(path, means=np.eye(3))
    _assert_refused(path, "is not a whole snstream model: format_version is missing")


def test_nothing_is_unpickled(path, tmp_path):
    trap = Trap(tmp_path / "sprung")
    _rewrite(path, means=np.array([trap]))
    _assert_refused(path)
    path.write_bytes(pickle.dumps(trap))
    _assert_refused(path)
    assert not trap.path.exists()


def test_a_newer_format(path):
    _rewrite(path, format_version=np.int64(99))
    _assert_refused(path, "has format version 99.*upgrade")


@pytest.mark.parametrize(
    "members",
    [
        {"means": None},
        {"means": np.ones(3)},
        {"means": np.full((3, 5), np.nan)},
        {"means": np.zeros((3, 5))},
        {"weights": np.ones(2)},
        {"weights": -np.ones(3)},
        {"concentrations": np.zeros(3)},
        {"concentrations": np.full(3, 1e300)},
        {"header": np.frombuffer(b"[]", np.uint8)},
        {"header": np.frombuffer(json.dumps({"kind": "model"}).encode(), np.uint8)},
    ],
    ids=lambda members: next(iter(members)),
)
def test_members_that_make_no_model(path, members):
    _rewrite(path, **members)
    _assert_refused(path)
