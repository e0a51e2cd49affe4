"""Stopped runs go on where they were, and failed writes leave the earlier file whole."""

import errno
import itertools
import os
import resource
import signal
from contextlib import contextmanager

import numpy as np
import pytest

from snstream import load, open_source
from snstream.fitting.checkpoint import Checkpoint
from snstream.io.outputs.labels.spool import LabelSpool
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import replacing
from snstream.workflows.label import label_to
from tests.resilience import (
    QUICK,
    assert_same_model,
    labels_at,
    mixture,
    signalled,
    snstream,
    topics,
    write_store,
)

ROWS = topics(100_000)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("checkpoints") / "rows.zarr", ROWS, 7000)


@contextmanager
def interrupted(owner, name, when):
    """Ctrl-C comes in place of the first call of a method whose arguments satisfy `when`."""
    method = getattr(owner, name)

    def guarded(self, *arguments):
        if when(*arguments):
            raise KeyboardInterrupt
        return method(self, *arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(owner, name, guarded)
        yield


def at_save(number):
    calls = itertools.count(1)
    return interrupted(Checkpoint, "save", lambda _: next(calls) == number)


@pytest.mark.parametrize(
    ("options", "n_saves"),
    [
        ({"init": "auto"}, 6),
        ({"n_init": 2, "assignment": "stochastic"}, 11),
        ({"stop_on": "memberships", "concentration": "separate"}, 6),
    ],
    ids=str,
)
def test_a_fit_that_stops_after_every_step_ends_as_an_unbroken_one(options, n_saves, tmp_path):
    options = {**options, "random_state": None, "checkpoint": tmp_path / "at.npz"}
    rows = ROWS[:3000]
    with at_save(2):  # the first save holds only the seed
        mixture(**options).fit(rows)
    with at_save(3):
        mixture(**options).fit(rows)
    for _ in range(n_saves - 3):
        with at_save(2):
            mixture(**options).fit(rows)
    resumed = mixture(**options).fit(rows)
    unbroken = {**options, "random_state": resumed._fitted.record.seed, "checkpoint": None}
    assert_same_model(resumed, mixture(**unbroken).fit(rows))


def test_other_data_or_options_are_refused(tmp_path):
    path, at = tmp_path / "rows.npz", tmp_path / "at.npz"
    np.savez(path, title=ROWS[:500], body=ROWS[500:1000])
    title = open_source(path, column="title")
    mixture(checkpoint=at).fit(title)
    saved = at.read_bytes()
    for other in ({"random_state": 1}, {"assignment": "hard"}, {"max_iter": 4}):
        with pytest.raises(ValueError, match="with other options"):
            mixture(checkpoint=at, **other).fit(title)
    for X, weights in ((open_source(path, column="body"), None), (title, np.arange(500))):
        with pytest.raises(ValueError, match="with other data"):
            mixture(checkpoint=at).fit(X, sample_weight=weights)
    assert at.read_bytes() == saved
    at.write_bytes(saved[:-30])
    with pytest.raises(ValueError, match="not a whole snstream checkpoint"):
        mixture(checkpoint=at).fit(title)


def test_one_changed_value_in_memory_is_other_data(tmp_path):
    rows, model = ROWS[:500].copy(), mixture(checkpoint=tmp_path / "at.npz")
    model.fit(rows)
    rows[77, 3] += 1
    with pytest.raises(ValueError, match="with other data"):
        model.fit(rows)


def test_labelling_goes_on_with_only_the_missing_chunks(store, tmp_path):
    model, out = mixture(checkpoint=tmp_path / "at.npz", n_jobs=1), tmp_path / "labels.zarr"
    with interrupted(LabelSpool, "write_chunk", lambda index, _: index == 2):
        model.fit_predict(store, out=out)
    assert not out.exists()
    # Chunks 0 and 3 are written: those between straddle spans that were never joined.
    executor = model._settings.executor(open_source(store))
    assert label_to(model._model, executor, Place.of(out), resume=True).rows_read == 2 * 32_768
    np.testing.assert_array_equal(labels_at(out), model.predict(ROWS))


@pytest.mark.slow
def test_a_command_that_is_stopped_again_and_again_ends_as_an_unbroken_one(store, tmp_path):
    saved, out, at = (tmp_path / name for name in ("model.npz", "labels.csv", "at.npz"))
    command = "fit", store, *QUICK, "-o", saved, "--labels", out, "--checkpoint", at
    stopped = signalled(signal.SIGINT, "at.npz", 3, *command)
    assert stopped.returncode == 130
    assert "go on from the checkpoint" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    for target, count in (("at.npz", 2), ("receipts/chunk-1", 1)):
        assert signalled(signal.SIGKILL, target, count, *command).returncode == -signal.SIGKILL
        assert not out.exists()
    snstream(*command)
    unbroken = mixture().fit(store)
    assert_same_model(load(saved), unbroken)
    np.testing.assert_array_equal(labels_at(out), unbroken.predict(ROWS))
    assert sorted(os.listdir(tmp_path)) == ["at.npz", "labels.csv", "model.npz"]


def test_an_abandoned_draft_is_removed_and_a_running_writers_is_not(tmp_path):
    place = Place.of(tmp_path / "model.npz")
    (tmp_path / ".model.npz.partial/0123abcd").mkdir(parents=True)
    with replacing(place) as slow:
        slow.write(b"slow")
        with replacing(place) as fast:
            fast.write(b"fast")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"slow"]


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (path := tmp_path / "model.npz").touch(0o600)
    with replacing(Place.of(path)) as file:
        file.write(b"new")
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_full_disk_leaves_the_earlier_model_whole(tmp_path):
    model, path = mixture().fit(ROWS[:500]), tmp_path / "model.npz"
    model.save(path)
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    model.update(ROWS[500:1000])
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"model\.npz.*unchanged") as caught:
            model.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == earlier
    assert not list(tmp_path.glob("*.partial"))
    model.save(path)
    assert load(path).n_samples_seen_ == 1000
