import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_clusterer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

from snstream import SphericalKMeans, SphericalNormalMixture
from tests.paper import reference

ROWS, TRUTH = reference.blobs(150, 6, 3, 0.08)

SPARSE_FORMATS = ["check_estimator_sparse_array", "check_estimator_sparse_matrix"]
ZERO_ROWS = dict.fromkeys(
    ["check_estimators_dtypes", "check_estimator_sparse_tag", *SPARSE_FORMATS],
    "its data has rows of zeros, which have no direction; it is run with on_invalid='skip'",
)


@pytest.mark.slow_but_first
def test_scikit_learns_checks_pass(estimator_class):
    model = estimator_class(2, init="k-means++")  # some 150 searches would take much longer
    results = check_estimator(model, expected_failed_checks=ZERO_ROWS, on_skip=None)
    excused = {each["check_name"]: each for each in results if each["status"] == "xfail"}
    assert excused.keys() == ZERO_ROWS.keys()
    for each in excused.values():
        assert "all zeros" in str(each["exception"].__cause__ or each["exception"])


def test_the_checks_with_zero_rows_pass_when_those_are_skipped(estimator_class):
    wanted = set(ZERO_ROWS)
    if hasattr(estimator_class, "predict_proba"):
        # These two take whatever has predict_proba for a classifier, and read its classifier tags.
        wanted -= set(SPARSE_FORMATS)
    run_checks(estimator_class(2, init="k-means++", on_invalid="skip"), wanted)


def test_the_search_treats_repeated_rows_like_weighted_ones(estimator_class):
    wanted = {f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")}
    run_checks(estimator_class(2), wanted)


def run_checks(model, wanted):
    checks = [pair for pair in estimator_checks_generator(model) if name_of(pair[1]) in wanted]
    assert len(checks) == len(wanted)
    for estimator, check in checks:
        check(estimator)


def name_of(check):
    return getattr(check, "func", check).__name__


def test_as_the_last_step_of_a_pipeline(estimator_class):
    texts = 5 * ["red apple fruit", "ripe apple fruit", "fast red car", "fast car engine"]
    pipeline = make_pipeline(TfidfVectorizer(), estimator_class(2, random_state=0))
    labels = pipeline.fit_predict(texts)
    assert adjusted_rand_score(5 * [0, 0, 1, 1], labels) == 1
    assert_array_equal(pipeline.predict(["apple", "engine"]), labels[[0, 3]])


def test_as_a_middle_step_with_frames(estimator_class):
    steps = PCA(4), estimator_class(3, random_state=0), LogisticRegression()
    pipeline = make_pipeline(*steps).set_output(transform="pandas").fit(ROWS, TRUTH)
    assert pipeline.score(ROWS, TRUTH) == 1
    prefix = estimator_class.__name__.lower()
    assert list(pipeline[:2].transform(ROWS).columns) == [f"{prefix}{k}" for k in range(3)]


def test_grid_search_prefers_enough_clusters(estimator_class):
    model = estimator_class(init="kmeans", random_state=0)
    name = "n_clusters" if is_clusterer(model) else "n_components"
    search = GridSearchCV(model, {name: [1, 2, 3]}, cv=2, error_score="raise").fit(ROWS)
    assert search.best_params_ == {name: 3}


def test_a_clone_is_unfitted_and_fits_the_same(estimator_class):
    model = estimator_class(3, random_state=4).fit(ROWS)
    twin = clone(model)
    assert not hasattr(twin, "means_")
    assert_array_equal(twin.fit(ROWS).means_, model.means_)


def test_a_pickle_holds_neither_rows_nor_packed_means(estimator_class):
    rows = reference.blobs(600, 256, 64, 0.01)[0].astype(np.float32)
    model = estimator_class(64, init="k-means++", random_state=0).fit(rows)
    labels, data = model.predict(rows), pickle.dumps(model)
    ledger = json.dumps(model._fitted.record.ledger)
    assert len(data) - len(ledger) < model.means_.nbytes + 20_000
    assert len(ledger) < 15_000
    restored = pickle.loads(data)
    assert_array_equal(restored.predict(rows), labels)
    assert restored.partial_fit(rows[:50]).n_samples_seen_ == 650


def test_a_pickle_holds_no_credentials(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    model = SphericalKMeans(3, random_state=0)
    model.fit(f"file://{tmp_path}/rows.npy", storage_options={"token": "hunter2"})
    model.set_params(checkpoint="memory://me:hunter2@bucket/state.npz?signature=hunter2")
    data = pickle.dumps(model)
    assert b"hunter2" not in data
    assert pickle.loads(data).checkpoint == "memory://bucket/state.npz"
    assert "hunter2" in model.checkpoint


def test_k_means_labels_a_store_and_writes_them_out(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    model = SphericalKMeans(3, random_state=0)
    labels = model.fit_predict(tmp_path / "rows.npy")
    model.fit_predict(tmp_path / "rows.npy", out=tmp_path / "labels.npy")
    assert adjusted_rand_score(TRUTH, labels) == 1
    assert_array_equal(np.load(tmp_path / "labels.npy"), labels)


def test_column_names_are_kept_and_checked():
    frame = pd.DataFrame(ROWS, columns=list("abcdef"))
    model = SphericalNormalMixture(3, random_state=0).fit(frame)
    assert list(model.feature_names_in_) == list("abcdef")
    assert_allclose(model.score_samples(frame), model.score_samples(ROWS))
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame[list("bacdef")])


def test_the_notebook_summary(estimator_class):
    model = estimator_class(3, random_state=0)
    assert "random_state" in model._repr_html_()
    html = model.fit(ROWS)._repr_html_()
    assert estimator_class.__name__ in html
    assert ">150</td>" in html
    assert model._repr_mimebundle_(include=None) == {"text/plain": repr(model), "text/html": html}
    assert estimator_class.__name__ in sklearn.utils.estimator_html_repr(make_pipeline(model))
    with sklearn.config_context(display="text"):
        assert not hasattr(model, "_repr_html_")
        assert model._repr_mimebundle_() == {"text/plain": repr(model)}
