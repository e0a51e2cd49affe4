"""A summary's pass: the same on threads and on Dask, and bounded by the clusters."""

import pickle
import tempfile

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, summarize
from snstream.execution.cluster import ClusterExecutor
from snstream.io.sources.opening import open_source
from snstream.io.sources.tables.parquet import ParquetSource
from snstream.report import summary, terms, texts
from tests.report.samples import TOPICS, table_of, topical

X, TEXTS, TRUTH = topical(40_000)
TEXTS = [f"{text}, w{row % 997}" for row, text in enumerate(TEXTS)]
IDS = np.arange(len(X)) + 7


def fitted(**options):
    return SphericalKMeans(4, random_state=0, **options).fit(X[:400])


def titles(found):
    return [own[0] for own in found["terms"].to_pylist()]


@pytest.fixture
def small_bounds(monkeypatch):
    monkeypatch.setattr(terms, "KEPT_COUNTS", 400)
    monkeypatch.setattr(terms, "READ_TEXTS", 2000)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(**options, protocol="tcp://", n_workers=2) as running:
        yield running


@pytest.mark.parametrize("group_rows", [1100, 40_000])
@pytest.mark.slow_but_first
def test_workers_read_a_column_and_give_what_threads_give(
    tmp_path, small_bounds, cluster, monkeypatch, group_rows
):
    path = tmp_path / "rows.parquet"
    sides = {"id": IDS, "text": TEXTS, "day": (IDS % 400).astype("datetime64[D]")}
    pq.write_table(table_of(X, **sides), path, row_group_size=group_rows)
    by = list(sides)
    expected = summarize(fitted(n_jobs=1), path, by=by)
    assert sorted(titles(expected)) == TOPICS
    shown = [example for kept in expected["examples"].to_pylist() for example in kept]
    assert all((e["id"], e["text"]) == (IDS[e["row"]], TEXTS[e["row"]]) for e in shown)
    assert summarize(fitted(n_jobs=3), path, by=by).equals(expected)
    read, workers = texts.Column.read, []

    def noting(column, start, stop):
        workers.append(pytest.importorskip("distributed").get_worker())  # it raises on the client
        return read(column, start, stop)

    monkeypatch.setattr(texts.Column, "read", noting)
    with cluster.get_client():
        assert summarize(fitted(), path, by=by).equals(expected)
    assert workers


@pytest.mark.parametrize("reached", [True, False])
def test_texts_apart_from_a_dask_array(tmp_path, small_bounds, cluster, monkeypatch, reached):
    rows, path = da.from_array(X, (3000, -1)), tmp_path / "texts.txt"
    path.write_text("\n".join(TEXTS))
    expected = summarize(fitted(), rows, texts=TEXTS)
    assert sorted(titles(expected)) == TOPICS
    build, sizes = ClusterExecutor.build_graph, []
    monkeypatch.setattr(
        ClusterExecutor,
        "build_graph",
        lambda self, job: sizes.append(len(pickle.dumps(job))) or build(self, job),
    )
    if not reached:
        monkeypatch.setattr(ClusterExecutor, "everywhere", lambda self, check: False)
    with cluster.get_client():
        assert summarize(fitted(), rows, texts=TEXTS).equals(expected)
        assert summarize(fitted(), rows, texts=path).equals(expected)
    assert max(sizes) < 10_000  # the texts are 1.5 MB


def test_the_format_changes_no_term_while_all_texts_are_read(tmp_path):
    table, path = table_of(X[:9000], text=TEXTS[:9000]), tmp_path / "rows.parquet"
    pq.write_table(table, path, row_group_size=1100)
    first, second = (summarize(fitted(), rows).drop_columns("spread") for rows in (table, path))
    assert first.equals(second)


def test_what_comes_back_does_not_grow_with_the_rows(small_bounds, monkeypatch):
    sizes = []
    monkeypatch.setattr(summary, "_table", lambda _, tally, *__: sizes.append(tally))
    summarize(fitted(), np.tile(X, (3, 1)), texts=TEXTS * 3)
    assert len(pickle.dumps(sizes[0])) < 80_000
    np.testing.assert_allclose(np.sort(sizes[0].terms.rows), np.sort(3 * np.bincount(TRUTH)), 0.15)


def test_a_cluster_that_is_far_smaller_than_in_the_model_has_terms(monkeypatch):
    monkeypatch.setattr(terms, "READ_TEXTS", 100)
    monkeypatch.setattr(terms, "_LEAST_READ", 0)
    kept = np.sort(np.append(np.flatnonzero(TRUTH != 0), np.flatnonzero(TRUTH == 0)[:1]))
    found = summarize(fitted(), X[kept], texts=[TOPICS[topic] for topic in TRUTH[kept]])
    assert sorted(titles(found)) == TOPICS


def test_a_large_row_group_is_decoded_once_for_all_its_segments(tmp_path, monkeypatch):
    pq.write_table(table_of(X, text=TEXTS), path := tmp_path / "rows.parquet")
    column, opened = texts.texts_of(open_source(path), "text", None), []
    batches = ParquetSource.batches
    monkeypatch.setattr(ParquetSource, "batches", lambda *own: opened.append(1) or batches(*own))
    for start, stop in [(0, 2000), (2000, 9000), (30_000, 30_001), (39_000, 40_000)]:
        assert column.read(start, stop) == pa.array(TEXTS[start:stop])
    assert len(opened) == 1
    assert column.read(5, 8).to_pylist() == TEXTS[5:8]


def test_lines_across_blocks_and_the_copy_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("snstream.io.sources.text.decoding.BLOCK_CHARACTERS", 1500)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    lines = [*TEXTS[:200], "long" * 2000, "", "last"]
    (path := tmp_path / "texts.txt").write_text("\n".join(lines))
    column = texts.texts_of(open_source(X[:203]), None, path)
    assert column.read(37, 203).to_pylist() == [line[:1000] for line in lines[37:]]
    del column
    assert list(tmp_path.iterdir()) == [path]
