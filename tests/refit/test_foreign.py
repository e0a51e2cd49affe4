"""Rows of another embedding model are refused wherever they meet a model or another set."""

import dask.array as da
import numpy as np
import pytest

from snstream import SphericalKMeans, TopicMixture, load
from tests.cli.shell import attempt, succeed
from tests.planted import planted, real_set

FOREIGN = "another embedding model"
ROWS = (planted([40] * 30, 96, 0.5)[0] + 0.06).astype(np.float32)  # all lean one way
COMMANDS = [
    "update model.npz other.npy --labels out.parquet",
    "update model.npz other.npy --full",
    "predict model.npz other.npy -o out.parquet",
    "report model.npz other.npy -o out.html",
    "sample model.npz other.npy -n 50 -o out.parquet",
    "split model.npz other.npy -o out",
    "merge model.npz other.npz -o out.npz",
    "dedup other.npy --against own.npy -o out.parquet",
]


def rotated(rows):
    return rows @ np.linalg.qr(np.random.default_rng(0).normal(size=[rows.shape[1]] * 2))[0]


@pytest.fixture(params=["planted", "real"])
def folder(request, tmp_path, monkeypatch):
    own, other = ROWS[:600], rotated(ROWS[:600])
    if request.param == "real":
        data = request.getfixturevalue("shared_data")
        own, other = (np.load(data / x / "banking77/embeddings.npy")[::8] for x in ("minilm", "e5"))
    monkeypatch.chdir(tmp_path)
    for rows, name, model in (own, "own", "model"), (other, "other", "other"):
        np.save(f"{name}.npy", rows)
        succeed(f"fit {name}.npy -k 15 -o {model}.npz --init k-means++")
    return tmp_path


@pytest.mark.parametrize("line", COMMANDS)
@pytest.mark.slow_but_first
def test_a_command_refuses_before_anything_changes(folder, line):
    before = {path: path.read_bytes() for path in folder.glob("[!.]*")}
    outcome = attempt(line)
    assert outcome.status == 1
    assert FOREIGN in outcome.stderr
    assert {path: path.read_bytes() for path in folder.glob("[!.]*")} == before
    assert attempt(f"{line} --allow-foreign").status == 0


def test_the_methods_refuse(folder):
    model, other = load("model.npz"), np.load("other.npy")
    for method in model.update, model.partial_fit, model.predict, model.predict_proba:
        with pytest.raises(ValueError, match=FOREIGN):
            method(other)
    with pytest.raises(ValueError, match=FOREIGN):
        model.predict(da.from_array(other, (200, -1))).compute()
    assert model.flag_outliers(other).all()


def test_new_subjects_are_taken():
    model = SphericalKMeans(15, random_state=0).fit(ROWS[:600])
    assert model.update(ROWS[600:]).n_samples_seen_ == len(ROWS)
    rows = planted([40] * 20, 96, 0.5)[0]
    model = SphericalKMeans(10, random_state=0).fit(rows[:400])
    assert model.update(rows[400:], grow=True).last_update_["added"]


@pytest.mark.parametrize(
    "model", [SphericalKMeans(2), SphericalKMeans(77), TopicMixture()], ids=str
)
@pytest.mark.slow_but_first
def test_real_embedding_models_are_told_apart_from_real_subjects(shared_data, model):
    minilm = real_set(shared_data, "banking77")[0][::4]
    e5 = np.load(shared_data / "e5/banking77/embeddings.npy")[::4]
    for own, other in (e5, minilm), (minilm, e5):
        model.set_params(random_state=0).fit(own)
        for rows in other, rotated(own):
            with pytest.raises(ValueError, match=FOREIGN):
                model.update(rows)
    for name in "stackoverflow", "agnews", "clinc150_oos":
        rows = real_set(shared_data, name)[0][:1000]
        assert [len(model.predict(some)) for some in (rows, rows[:1])] == [1000, 1]
