"""Files as people have them, through the command; and outliers among real embeddings."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import roc_auc_score

from snstream import SphericalNormalMixture, load
from tests.report.driving import snstream


def read_articles(path):
    table = pq.read_table(path)
    return table["embedding"].to_pylist(), table["slug"].to_pylist()


def read_movies(path):
    movies = json.loads(path.read_text(encoding="utf-8"))
    return list(movies.values()), list(movies)


def read_glove(path):
    lines = [line.split(" ") for line in path.read_text(encoding="utf-8").splitlines()]
    return np.array([line[1:] for line in lines], float), [line[0] for line in lines]


AS_FOUND = {
    "articles-bge-small.parquet": read_articles,
    "movies-ada-002.json": read_movies,
    "abstracts-fortran-order.npy": lambda path: (np.load(path), None),
    "glove.txt": read_glove,
    "sift.fvecs": lambda path: (np.fromfile(path, "<f4").reshape(-1, 129)[:, 1:], None),
}


def fit_by_command(path, folder):
    """The labels, and the ids beside them."""
    snstream("fit", path, "-k", 4, "-o", folder / "model.npz", "--labels", folder / "out.parquet")
    columns = pq.read_table(folder / "out.parquet").to_pydict()
    del columns["probability"], columns["angle"]
    return columns.pop("label"), next(iter(columns.values()), None)


@pytest.mark.parametrize("name", AS_FOUND)
def test_a_file_as_found_is_labelled_row_for_row(shared_data, tmp_path, name):
    path = shared_data / "as-found" / name
    (rows, ids), (labels, written_ids) = AS_FOUND[name](path), fit_by_command(path, tmp_path)
    assert written_ids == ids
    assert set(labels) == {0, 1, 2, 3}
    assert_array_equal(labels, load(tmp_path / "model.npz").predict(np.array(rows)))


def test_outlier_scores_find_queries_out_of_scope(shared_data, tmp_path):
    known = np.load(shared_data / "minilm" / "clinc150" / "embeddings.npy")
    strange = np.load(shared_data / "minilm" / "clinc150_oos" / "embeddings.npy")
    held_out, fitted = np.split(np.random.default_rng(0).permutation(known), [4500])
    model = SphericalNormalMixture(150, random_state=0).fit(fitted)
    scores = model.outlier_scores(np.vstack([held_out, strange]))
    assert roc_auc_score(np.arange(len(scores)) >= len(held_out), scores) >= 0.96
    flags = model.flag_outliers(held_out, 0.02)
    assert 0.01 <= flags.mean() <= 0.03
    model.predict(held_out, out=tmp_path / "labels.parquet", outliers=0.02)
    assert_array_equal(pq.read_table(tmp_path / "labels.parquet")["outlier"], flags)
