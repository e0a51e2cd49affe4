"""The search in files. Lowered thresholds send small sets the way of large ones."""

import os
import shutil
import tempfile

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from snstream import SphericalKMeans, SphericalNormalMixture
from snstream.io.storage.staging import staging
from snstream.search.stored import reached, steps
from tests.planted import planted
from tests.resilience import assert_same_model, write_store

K = 400
ROWS, CLASSES = planted(np.geomspace(8, 60, K).astype(int), 64, 0.3)

pytestmark = pytest.mark.usefixtures("searching_in_files")


def mixture(**options):
    return SphericalNormalMixture(K, random_state=0, **options)


def stages(model):
    return [stage["stage"] for stage in model.history_]


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_clusters_across_the_borders_of_regions_get_one_mean_each(temporary):
    model = mixture().fit(ROWS)
    assert stages(model) == ["sampling", "search", "moves", "pass 1"]
    assert adjusted_rand_score(CLASSES, model.predict(ROWS)) > 0.995
    assert not os.listdir(temporary)


def test_copies_weights_and_invalid_rows_take_no_means():
    rows = np.vstack([ROWS, ROWS[[5] * 6000], np.zeros((9, 64)), -ROWS[:3000]])
    weights = np.repeat([1.0, 0.0], [len(rows) - 3000, 3000])
    model = SphericalKMeans(K, random_state=0, on_invalid="skip").fit(rows, sample_weight=weights)
    assert adjusted_rand_score(CLASSES, model.predict(ROWS)) > 0.99


def test_rows_that_int8_cannot_tell_apart_are_drawn_again(monkeypatch):
    monkeypatch.setattr("snstream.search.stored.start.worth_rounding", lambda *_: True)
    model = mixture().fit(rows := ROWS + 60 * np.eye(64, dtype=np.float32)[0])
    assert stages(model).count("sampling") == 2
    assert adjusted_rand_score(CLASSES, model.predict(rows)) > 0.99


def test_an_interrupted_search_goes_on_to_the_same_model(tmp_path, monkeypatch):
    store, save = write_store(tmp_path / "rows.zarr", ROWS), reached.Reached.save
    expected, model = mixture(n_jobs=1).fit(store), mixture(checkpoint=tmp_path / "at.npz")

    def interrupted(self, folder):
        if self.n_rounds == 2:
            raise KeyboardInterrupt
        save(self, folder)

    with monkeypatch.context() as patch:
        patch.setattr(reached.Reached, "save", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.fit(store)
    monkeypatch.delattr(steps.Steps, "grow")
    monkeypatch.delattr("snstream.search.stored.sample._files")
    assert_same_model(model.fit(store), expected)
    assert sorted(os.listdir(tmp_path)) == ["at.npz", "rows.zarr", "temporary"]


def test_without_room_on_disk_it_searches_in_memory_and_says_so(monkeypatch, temporary):
    full = shutil.disk_usage(temporary)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.warns(UserWarning, match="the search runs in this process, since .* GB are free"):
        assert adjusted_rand_score(CLASSES, mixture().fit_predict(ROWS)) > 0.99


def test_scratch_folders_that_nobody_holds_are_cleared(temporary):
    (temporary / "snstream-scratch-of-a-killed-run").mkdir()
    with staging(None) as first, staging(None) as second:
        held = sorted([first.folder.path, second.folder.path])
        assert sorted(map(str, temporary.glob("*/"))) == held
    assert not os.listdir(temporary)
