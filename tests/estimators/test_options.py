"""In every case, each option takes effect or is named as not applying. Defaults never warn."""

import copy
import inspect
import os
import pickle
import warnings
from collections import defaultdict
from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import snstream
from snstream import (
    GeodesicKMeans,
    SphericalKMeans,
    SphericalNormalMixture,
    TopicMixture,
    VonMisesFisherMixture,
    load,
    merge,
)
from snstream.execution.local import LocalExecutor
from snstream.execution.recall import routes_for
from snstream.fitting import restarts
from snstream.fitting.checkpoint import Checkpoint
from snstream.workflows import limits
from tests.fitting.test_checkpoints import interrupted
from tests.planted import planted, shuffled

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:the fit did not reach", "ignore:the clusters have fallen"
)

ROWS = shuffled(*planted([50, 30, 20], 8, 1.2))[0]  # blurred, so that every rule shows
LATER = ROWS + 0.001  # an update takes no row twice

# A value other than the default for every option. A new option needs one here.
VALUES = {
    "n_components": 2,
    "n_clusters": 2,
    "n_topics": 2,
    "min_topic_size": 3,
    "concentration": 9.0,
    "assignment": "hard",
    "init": "k-means++",
    "effort": "quick",
    "means_init": ROWS[3:6],
    "weights_init": [0.1, 0.2, 0.7],
    "concentrations_init": [3.0, 9.0, 27.0],
    "max_iter": 1,
    "tol": 0.5,
    "n_init": 4,
    "random_state": 1,
    "stop_on": "memberships",
    "on_invalid": "skip",
    "half_life": 50,
    "recall": 0.9,
    "balanced": True,
    "memory_limit": "700MB",
    "n_jobs": 7,
    "checkpoint": "progress.npz",
    "verbose": True,
}
PLAIN = {"init": "random", "random_state": 0}
VARIANTS = {
    "mixture": SphericalNormalMixture(3, **PLAIN),
    "von Mises-Fisher": VonMisesFisherMixture(3, **PLAIN),
    "geodesic": GeodesicKMeans(3, **PLAIN),
    "spherical": SphericalKMeans(3, **PLAIN),
    "stochastic": SphericalNormalMixture(3, assignment="stochastic", tol=0.02, max_iter=9, **PLAIN),
    "search": SphericalNormalMixture(3, random_state=0),
    "given means": SphericalNormalMixture(3, means_init=ROWS[:3], random_state=0),
    "balanced": SphericalNormalMixture(3, balanced=True, **PLAIN),
    "topics": TopicMixture(3, random_state=0),
}
STREAM = SphericalNormalMixture(3, random_state=0)

# What is named as not applying, or refused. All else must have its effect.
RUN = {"on_invalid", "half_life", "recall", "memory_limit", "n_jobs", "verbose"}
START = {"init", "effort", "n_init", "weights_init", "concentrations_init"}
NAMED_IN_FIT = {
    **{name: {"effort"} for name in ("mixture", "von Mises-Fisher", "geodesic", "spherical")},
    "stochastic": {"balanced", "effort"},
    "given means": {"init", "effort", "n_init"},
    "balanced": {"assignment", "tol", "stop_on", *START - {"init"}},
}
NAMED_IN_FIRST_BATCH = {"max_iter", "tol", "stop_on", "recall", "balanced", "checkpoint", *START}
IDLE = {("given means", "n_components")}  # the means decide it, and another number is refused


def cases(*variants):
    return [
        (variant, option)
        for variant in variants
        for option, value in VARIANTS[variant].get_params().items()
        if value is not VALUES.get(option) and (variant, option) not in IDLE
    ]


@pytest.fixture
def passes(monkeypatch, tmp_path):
    """For each option that the fitted model does not show, the values with which passes ran."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snstream.search.budget._ALWAYS_AFFORDABLE", 1e7)
    monkeypatch.setattr("snstream.refit.regroup._SEARCH_PASSES", 12)
    monkeypatch.setattr("snstream.refit.regroup._SETTLING_STEPS", 2)
    monkeypatch.setattr("snstream.search.balancing._QUICK_WORK", 1)
    seen = defaultdict(list)

    def stream(self, *arguments, real=LocalExecutor.stream):
        seen["n_jobs"].append(self.resources.n_threads)
        seen["memory_limit"].append(self.resources.memory)
        seen["verbose"].append(self.verbose)
        return real(self, *arguments)

    def routes(executor, parameters, recall):
        seen["recall"].append(recall)
        return routes_for(executor, parameters, recall)

    def one_pass(procedure, *arguments, real=restarts._pass):
        for name in ("init", "n_init", "tol", "stop_on", "max_iter"):
            seen[name].append(getattr(procedure.options, name))
        seen["effort"].append("quick" if procedure.options.quick else "auto")
        for name in ("weights", "concentrations"):
            seen[f"{name}_init"].append(getattr(procedure.options, name))
        real(procedure, *arguments)

    monkeypatch.setattr(restarts, "_pass", one_pass)
    monkeypatch.setattr(LocalExecutor, "stream", stream)
    monkeypatch.setattr("snstream.fitting.restarts.routes_for", routes)
    monkeypatch.setattr("snstream.refit.batch.routes_for", routes)
    return seen


def counts_of(model):
    return model._fitted.estimate.counts


SHOWN = {
    **dict.fromkeys(
        ["n_components", "n_clusters", "n_topics"], lambda x: len(set(x.predict(ROWS))) == 2
    ),
    "min_topic_size": lambda model: model.min_topic_size_ == 3,
    "concentration": lambda model: set(model.concentrations_) == {9},
    "assignment": lambda model: np.allclose(counts_of(model), counts_of(model).round()),
    "random_state": lambda model: model._fitted.record.seed == 1,
    "on_invalid": lambda model: model.n_skipped_ == 1,
    "balanced": lambda model: np.bincount(model.predict(ROWS)).max() <= 37,
    "checkpoint": lambda model: np.array_equal(np.load("progress.npz")["best_means"], model.means_),
    "half_life": lambda model: counts_of(model).sum() == pytest.approx(100 / 4 + 100),
}


def check(passes, model, method, option, named):
    value = VALUES[option]
    changed = copy.deepcopy(model).set_params(**{option: value})
    if named:
        with pytest.raises((UserWarning, ValueError), match=f"{option}|restarts"):
            getattr(changed, method)(ROWS)
        return
    if option == "half_life" and (method == "fit" or not hasattr(changed, "means_")):
        getattr(changed, method)(ROWS)  # a start keeps it for the rows that follow
        method = "update"
    passes.clear()
    rows = LATER if method == "update" else ROWS
    if method == "update" and option == "checkpoint":  # it serves a fit of all rows
        with interrupted(Checkpoint, "save", lambda _: os.path.exists("progress.npz.refit")):
            changed.update(rows, full=True)
        return
    getattr(changed, method)(np.vstack([rows, 0 * rows[:1]]) if option == "on_invalid" else rows)
    if option in SHOWN:
        assert SHOWN[option](changed)
    elif option == "means_init":  # the clusters come in the order of their starts
        mirrored = getattr(copy.deepcopy(model).set_params(means_init=value[::-1]), method)(ROWS)
        assert_allclose(mirrored.means_[::-1], changed.means_, atol=1e-3)
    elif option == "memory_limit":
        assert 0 < max(passes[option]) <= 700e6
    elif option == "verbose":  # passes over a small sample show no bar
        assert True in passes[option]
    else:
        assert_array_equal(passes[option][-1], value)


@cache
def fitted(variant):
    return copy.deepcopy(VARIANTS[variant]).fit(ROWS)


def test_every_option_is_decided():
    kinds = [getattr(snstream, name) for name in snstream.__all__]
    estimators = [kind for kind in kinds if hasattr(kind, "get_params")]
    assert set(estimators) == {type(model) for model in VARIANTS.values()}
    assert {name for kind in estimators for name in kind().get_params()} == set(VALUES)
    methods = [
        method
        for kind in estimators
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_" and method.__module__.startswith("snstream")
    ]
    arguments = {name for method in methods for name in inspect.signature(method).parameters}
    assert arguments - {"self", "X", "y", "path", "n", "n_samples", "kwargs"} == {
        *("sample_weight", "storage_options", "level", "share", "random_state"),  # always apply
        *("grow", "full", "missing", "allow_foreign", "names"),  # so do these
        *("titles", "text_column", "texts", "columns"),  # the last three need titles, or out
        *("out", "top", "outliers", "levels", "map"),  # the others are refused without the first
    }


def test_the_table_names_only_options_that_exist():
    named = {name for limit in limits._REFUSED + limits._WARNED for name in limit.options}
    assert {name for name in named if name[0] != "-"} - set(VALUES) == {
        "top",
        "outliers",
        "levels",
        "map",
        *("titles", "columns", "texts", "text_column"),
    }


@pytest.mark.parametrize(("variant", "option"), cases(*VARIANTS))
def test_in_a_fit(passes, variant, option):
    model = VARIANTS[variant]
    if option == "means_init" and model.init != "auto":
        with pytest.raises(UserWarning, match=r"^init does not apply"):
            copy.deepcopy(model).set_params(means_init=ROWS[:3]).fit(ROWS)
    else:
        check(passes, model, "fit", option, option in NAMED_IN_FIT.get(variant, ()))


@pytest.mark.parametrize("option", STREAM.get_params())
def test_in_the_first_batch(passes, option):
    check(passes, STREAM, "partial_fit", option, option in NAMED_IN_FIRST_BATCH)


@pytest.mark.parametrize(("variant", "option"), cases("mixture", "spherical"))
def test_set_before_a_later_batch(passes, variant, option):
    named = option not in RUN - {"recall"}
    check(passes, fitted(variant), "partial_fit", option, named)


@pytest.mark.parametrize(("variant", "option"), cases("mixture", "spherical", "balanced", "topics"))
def test_set_before_an_update(passes, variant, option):
    check(passes, fitted(variant), "update", option, option not in {*RUN, "checkpoint"})


def test_options_that_the_fit_used_are_not_warned_of_later(tmp_path):
    model = SphericalNormalMixture(3, means_init=ROWS[:3], max_iter=50, tol=0.1).fit(ROWS)
    model.save(tmp_path / "model.npz")
    for each in (load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)), model):
        assert each.update(LATER).partial_fit(ROWS).n_samples_seen_ == 300


def test_a_warning_points_at_the_caller_and_the_work_is_done():
    model = SphericalNormalMixture(3, means_init=ROWS[:3], assignment="stochastic")
    with pytest.warns(UserWarning, match="assignment does not apply to partial_fit") as caught:
        model.partial_fit(ROWS)
    assert [each.filename for each in caught] == [__file__]
    assert model.n_samples_seen_ == 100


@pytest.mark.parametrize(("order", "first"), [([1, 2, 0], 1), ([2, 0, 1], 60)])
def test_a_stream_and_a_fit_start_at_the_given_means(estimator_class, order, first):
    rows = np.eye(8)[np.arange(120) % 3] + np.random.default_rng(0).normal(0, 0.05, (120, 8))
    model = estimator_class(3, means_init=np.eye(8)[order])
    model.partial_fit(rows[:first]).partial_fit(rows[first:])
    assert_allclose(model.means_, np.eye(8)[order], atol=0.04)
    assert_allclose(model.weights_, 1 / 3)
    assert_allclose(model.fit(rows).means_, np.eye(8)[order], atol=0.04)


def test_a_batch_of_tiny_weights_counts_for_as_little():
    model = copy.deepcopy(fitted("spherical")).partial_fit(ROWS, None, np.full(100, 1e-30))
    assert model._fitted.estimate.counts.sum() == pytest.approx(100)


@pytest.mark.parametrize("method", ["fit", "update", "predict"])
@pytest.mark.parametrize("variant", ["spherical", "topics"])
def test_sparse_rows_name_recall(variant, method):
    model = copy.deepcopy(fitted(variant)).set_params(recall=0.9)
    with pytest.raises(UserWarning, match="recall does not apply to sparse rows"):
        getattr(model, method)(sparse.csr_array(ROWS))


@pytest.mark.parametrize("option", ["n_jobs", "memory_limit", "verbose", "recall"])
@pytest.mark.parametrize("method", ["predict", "predict_proba", "transform", "score_samples"])
def test_a_lazy_result_names_what_dask_decides(method, option):
    lazy = da.from_array(ROWS, chunks=(50, 8))
    lazy = lazy[lazy[:, 0] < 2]  # of unknown length
    model = copy.deepcopy(fitted("mixture"))
    expected = getattr(model, method)(ROWS)
    with pytest.warns(UserWarning, match=f"{option}.* does not apply to a lazy result"):
        found = getattr(model.set_params(**{option: VALUES[option]}), method)(lazy)
    assert_allclose(found.compute(scheduler="sync"), expected, atol=1e-6)


def test_a_cluster_names_what_its_workers_decide(tmp_path):
    np.save(path := tmp_path / "rows.npy", ROWS)
    model = copy.deepcopy(fitted("spherical"))
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **loopback):
        assert_array_equal(model.predict(path), model.labels_)
        for option in ("n_jobs", "memory_limit"):
            limited = copy.deepcopy(model).set_params(**{option: VALUES[option]})
            assert_array_equal(limited.predict(ROWS), model.labels_)  # these stay on threads
            for method in (limited.fit, limited.partial_fit, limited.update, limited.predict):
                with pytest.raises(UserWarning, match=f"{option}.* does not apply to the workers"):
                    method(path)
            with pytest.raises(UserWarning, match=option):
                snstream.select_n_components(path, [2], **{option: VALUES[option]})


@pytest.mark.parametrize("option", ["assignment", "on_invalid", "half_life", "recall"])
def test_a_merge_names_what_it_drops(option):
    other = copy.deepcopy(fitted("mixture")).set_params(**{option: VALUES[option]})
    with pytest.raises(UserWarning, match=f"{option} does not apply to the merged model"):
        merge([fitted("mixture"), other])


def test_a_merge_refuses_columns_in_another_order():
    frame = pd.DataFrame(ROWS, columns=list("abcdefgh"))
    models = [SphericalKMeans(3, **PLAIN).fit(each) for each in (frame, frame.iloc[:, ::-1])]
    with pytest.raises(ValueError, match="model 1 has its dimensions in another order"):
        merge(models)


def test_a_balanced_fit_is_even_whatever_concentrations_are_given():
    with warnings.catch_warnings(action="ignore"):
        model = copy.deepcopy(VARIANTS["balanced"]).set_params(concentrations_init=[1, 30, 900])
        assert np.bincount(model.fit_predict(ROWS)).max() <= 35
