"""Summaries against plain NumPy, on every estimator and executor."""

import json
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import snstream
from snstream import TopicMixture, open_source, summarize
from snstream.report.summary import summarize_clusters
from tests.report.samples import TOPICS, table_of, topical

X, TEXTS, TRUTH = topical(9000)
ESTIMATORS = [
    "SphericalNormalMixture",
    "VonMisesFisherMixture",
    "GeodesicKMeans",
    "SphericalKMeans",
]


def fitted(name="SphericalNormalMixture", k=4, **options):
    return getattr(snstream, name)(k, random_state=0, **options).fit(X[:400])


def texts_shown(summary):
    return {e["row"]: e["text"] for kept in summary["examples"].to_pylist() for e in kept}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_agrees_with_numpy(name, form):
    model, rows = fitted(name, on_invalid="skip"), X.astype(float)
    rows[[0, 5000]], rows[8999] = 0, np.nan
    summary, labels = summarize(model, form(rows), texts=TEXTS), model.predict(rows)
    means = model.cluster_centers_ if name.endswith("KMeans") else model.means_
    edges = json.loads(summary.schema.metadata[b"angle_edges"])
    assert summary.schema.metadata[b"skipped"] == b"3"
    for k, cluster in enumerate(summary.to_pylist()):
        own = np.flatnonzero(labels == k)
        angles = np.arccos(rows[own] @ means[k] / np.linalg.norm(rows[own], axis=1))
        assert (cluster["cluster"], cluster["size"]) == (k, len(own))
        assert_allclose(cluster["spread"], angles.mean())
        assert_array_equal(cluster["angle_counts"], np.histogram(angles, edges)[0])
        central = [(row, TEXTS[row]) for row in own[angles.argsort()[:5]]]
        assert [(e["row"], e["text"]) for e in cluster["examples"]] == central
        assert_allclose([e["angle"] for e in cluster["examples"]], np.sort(angles)[:5])
        others = np.argsort(-means @ means[k])[1:]
        assert [other["cluster"] for other in cluster["nearest"]] == others.tolist()
        assert_allclose(
            [o["angle"] for o in cluster["nearest"]], np.arccos(means[others] @ means[k])
        )
        assert cluster["terms"][0] == TOPICS[TRUTH[own[0]]]


def test_one_cluster_and_empty_clusters():
    (only,) = summarize(fitted(k=1), X[:50], texts=TEXTS[:50]).to_pylist()
    assert (only["size"], only["nearest"], only["terms"][0]) == (50, [], "everywhere")
    empty = summarize(fitted(), X[:1], texts=TEXTS[:1]).sort_by("size").to_pylist()[0]
    assert (empty["size"], empty["spread"], empty["terms"], empty["examples"]) == (0, None, [], [])


def test_copies_of_a_text_are_shown_once_and_long_ones_are_cut():
    summary = summarize(fitted(), X[:200], texts=["long " * 500] * 200)
    assert [len(text) for text in texts_shown(summary).values()] == [400] * 4


@pytest.mark.parametrize("name", ["Page Content", "remark"])
def test_an_evident_text_column_is_found(name):
    table = table_of(X[:50], url=["a/b"] * 50, **{name: TEXTS[:50]})
    assert all(text == TEXTS[row] for row, text in texts_shown(summarize(fitted(), table)).items())


def test_a_text_column_that_is_mostly_blank_gives_way():
    table = table_of(X[:50], text=["some words", None, *[" "] * 48], title=TEXTS[:50])
    assert all(text == TEXTS[row] for row, text in texts_shown(summarize(fitted(), table)).items())


def test_a_choice_of_text_columns_is_left_to_the_user():
    table = table_of(X[:50], first=TEXTS[:50], second=["some words"] * 50)
    with pytest.raises(ValueError, match=r"'first', 'second'.*--text-column"):
        summarize(fitted(), table)
    chosen = summarize(fitted(), table, text_column="second")
    assert set(texts_shown(chosen).values()) == {"some words"}


def test_gaps_in_a_series_of_texts():
    summary = summarize(fitted(), X[:3], texts=pd.Series(["one", None, "three"], [9, 8, 7]))
    assert texts_shown(summary) == {0: "one", 1: None, 2: "three"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_texts(tmp_path, encoding):
    path = tmp_path / "texts.txt"
    path.write_bytes("café\u2028noir\r\n\r\nthé\r\n\r\n".encode(encoding))
    summary = summarize(fitted(), X[:3], texts=path)
    assert texts_shown(summary) == {0: "café\u2028noir", 1: "", 2: "thé"}
    for n_rows in (2, 5):
        with pytest.raises(ValueError, match=f"texts.txt has 4 lines, but X has {n_rows} rows"):
            summarize(fitted(), X[:n_rows], texts=path)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (X[:3], {"texts": ["a", "b"]}, r"shape \(2,\), but X has 3 rows"),
        (X[:3], {"texts": ["a", 2, "c"]}, "row 1 is not text"),
        (X[:3], {"texts": iter("abc")}, "must be a sequence"),
        (X[:3], {"texts": "absent.txt"}, "no file of texts at absent.txt"),
        (X[:3], {"texts": [], "text_column": "text"}, "not both"),
        (X[:3], {"text_column": "text"}, "no column 'text'.*--texts"),
        (table_of(X[:1], body=["a"]), {"text_column": "text"}, "no column 'text'.*'body'"),
        (X[:3], {"n_examples": 0}, "n_examples"),
        (X[:3, :5], {}, "5 features"),
        (X[:3] * [[1], [0], [1]], {}, "row 1 is all zeros"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(ValueError, match=message):
        summarize(fitted(), rows, **options)


def test_no_valid_row():
    with pytest.raises(ValueError, match="no valid row"):
        summarize(fitted(on_invalid="skip"), 0 * X[:3])


@pytest.mark.slow
def test_titles_differ_among_siblings_and_along_paths_and_broad_ones_span(shared_data):
    folder = shared_data / "minilm" / "clinc150"
    rows, texts = np.load(folder / "embeddings.npy"), (folder / "texts.txt").read_text("utf-8")
    model = TopicMixture(350, random_state=0).fit(rows)
    levels = summarize_clusters(model._model, open_source(rows), texts=texts.splitlines()).levels
    for level in levels:
        assert len(set(zip(level.parents, level.titles, strict=True))) == len(level.titles)
    for broad, fine in combinations(levels, 2):
        for above, own in set(zip(broad.owner, fine.owner, strict=True)):
            is_whole = np.sum(broad.owner == above) == np.sum(fine.owner == own)
            assert is_whole or broad.titles[above] != fine.titles[own]
    themes = model.cut(level=1).predict(rows)
    beginnings = [{w[:4] for w in re.findall(r"\w{3,}", title)} for title in levels[0].titles]
    spoken = [
        not beginnings[theme].isdisjoint(word[:4] for word in text.split())
        for theme, text in zip(themes, texts.splitlines(), strict=True)
    ]
    assert np.mean(spoken) > 0.55
