"""Dask frames, on a cluster of two processes and on threads, beside the path that they read."""

import os
import signal
from contextlib import nullcontext
from copy import deepcopy

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import snstream
from snstream import SphericalKMeans, balanced_sample, find_duplicates, open_source, split

distributed = pytest.importorskip("distributed")

N, WIDTH, N_FILES = 2400, 48, 4
TRUTH = np.arange(N) % 6
ROWS = np.eye(WIDTH)[TRUTH] + np.random.default_rng(0).normal(0.1, 0.1, (N, WIDTH))
ROWS = ROWS.astype(np.float32)
ROWS[1200:1260] = ROWS[:60]
WORDS = np.array(["apples", "boats", "cards", "doors", "eagles", "forks"])
TABLE = pd.DataFrame(
    {
        "id": np.arange(N) + 1000,
        "embedding": list(ROWS),
        "text": WORDS[TRUTH],
        "merit": -np.arange(N),
        "weight": 1.0 + np.arange(N) % 3,
        "source": np.where(np.arange(N) % 4, "mail", "chat"),
    }
)
FACTS = pd.DataFrame({"id": TABLE["id"], "more": 1})
FORMS = {
    "merge": lambda frame: frame.merge(dd.from_pandas(FACTS, 3), on="id", broadcast=False),
    "read": lambda frame: frame,
    "columns": lambda frame: frame[["id", "embedding", "text", "merit", "weight"]],
    "filter": lambda frame: frame[(frame["id"] < 1600) | (frame["id"] >= 2200)],
    "shuffle": lambda frame: frame.shuffle("id"),
    "persist": lambda frame: frame.shuffle("id").persist(),
}


def write(folder, rows, first=0):
    folder.mkdir(exist_ok=True)
    for at, low in enumerate(range(0, len(rows), N // N_FILES), first):
        rows[low : low + N // N_FILES].to_parquet(folder / f"part-{at}.parquet", index=False)
    return folder


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write(tmp_path_factory.mktemp("frames") / "corpus", TABLE)


@pytest.fixture(scope="module")
def model(path):
    return SphericalKMeans(6, random_state=0).fit(path, titles=True)


@pytest.fixture(scope="module")
def cluster():
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **places) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(params=["threads", "workers"])
def anywhere(request, cluster):
    with distributed.Client(cluster) if request.param == "workers" else nullcontext():
        yield


def by_id(table):
    frame = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    return frame.set_index("id").sort_index()


def sorted_means(fitted):
    return fitted.cluster_centers_[fitted.cluster_centers_.argmax(axis=1).argsort()]


def results(model, X, out):
    """Of every function, in forms that do not depend on the order of the rows."""
    fitted = SphericalKMeans(6, random_state=0).fit(X, sample_weight="weight", titles=True)
    earlier = SphericalKMeans(6, random_state=0).fit(ROWS[:300] + np.float32(0.01))
    model.predict(X, out / "labels", columns=["text"])
    split(model, X, out / "split")
    find_duplicates(X, 0.999, keep_by="merit", kept=out / "kept", out=out / "marks")
    marks = pd.read_parquet(out / "marks")
    marks["duplicate_of"] = marks["id"].to_numpy()[marks["kept_as"]]
    summary = snstream.summarize(model, X, by="text")
    sample = balanced_sample(model, X, 60, pick="far", kept=out / "sample", out=out / "s.parquet")
    assert sample is None
    whole = (pd.read_parquet(out / name) for name in ("split", "kept", "sample"))
    return {
        "means": sorted_means(fitted),
        "titles": sorted(fitted.clusters_["title"].to_pylist()),
        "updated": sorted_means(earlier.update(X)),
        "labels": by_id(pd.read_parquet(out / "labels"))[["label", "text"]].to_dict(),
        "marks": by_id(marks)[["duplicate_of", "keep"]].to_dict(),
        "summary": summary.select(["size", "terms", "text"]).to_pylist(),
        "sample": sorted(pd.read_parquet(out / "s.parquet")["id"]),
        "whole": [
            by_id(each).filter(["label", "text", "embedding"]).astype(str).to_dict()
            for each in whole
        ],
    }


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", FORMS)
def test_a_frame_gives_what_its_files_give(model, path, anywhere, form, tmp_path):
    frame = FORMS[form](dd.read_parquet(path))
    files = write(tmp_path / "same", FORMS[form](TABLE)) if form == "filter" else path
    found, expected = results(model, frame, tmp_path / "a"), results(model, files, tmp_path / "b")
    for name in ("means", "updated"):
        np.testing.assert_allclose(found.pop(name), expected.pop(name), atol=1e-6)
    for name in expected:
        assert found[name] == expected[name], name


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", FORMS)
def test_lazy_labels_line_up_with_their_frame(model, path, anywhere, form, tmp_path):
    frame = FORMS[form](dd.read_parquet(path))
    options = {"top": 2, "outliers": 0.1, "titles": True, "columns": ["text"]}
    labels, expected = model.label(frame, **options), by_id(model.label(path, **options))
    assert (labels.npartitions, labels.divisions) == (frame.npartitions, frame.divisions)
    found = by_id(labels.compute())
    pd.testing.assert_frame_equal(found, expected.loc[found.index], check_dtype=False)
    assert dict(labels.dtypes) == dict(labels.compute().dtypes)
    for given in (frame, frame["embedding"]):
        labelled = frame.assign(topic=model.label(given)["label"])
        labelled.to_parquet(tmp_path / "out", overwrite=True, schema=None)
        narrow = labelled[["id", "topic"]]
        for each in (pd.read_parquet(tmp_path / "out"), narrow.compute()):
            assert (by_id(each)["topic"] == found["label"]).all()
        assert n_shuffles(narrow) == n_shuffles(frame)


def n_shuffles(frame):
    return sum("barrier" in str(key) for key in frame.optimize().__dask_graph__())


def noting(partition, log):
    with open(log, "a") as file:
        file.write(f"{os.getpid()}\n")
    return partition


def test_label_computes_nothing_at_once_and_then_each_partition_once(model, path, client, tmp_path):
    (log := tmp_path / "log").touch()
    frame = dd.read_parquet(path, dtype_backend="pyarrow")
    frame = frame.map_partitions(noting, str(log), meta=frame._meta)
    labelled = frame.assign(topic=model.label(frame)["label"])
    assert not log.read_text()
    labelled.to_parquet(tmp_path / "out")
    assert len(log.read_text().split()) == N_FILES


def test_the_driver_computes_no_partition_and_sees_few_vectors(model, path, client, tmp_path):
    frame, fetched, get = dd.read_parquet(path), [], client.get
    frame = frame.map_partitions(noting, str(log := tmp_path / "log"), meta=frame._meta)

    def counting(*arguments, **options):
        if isinstance(found := get(*arguments, **options), pa.Table):
            fetched.append(len(found) * ("embedding" in found.column_names))
        return found

    client.get = counting
    split(model, frame, tmp_path / "split")
    model.predict(frame, tmp_path / "labels")
    assert str(os.getpid()) not in log.read_text().split()
    assert 0 < max(fetched) <= 64


def reordered(partition):
    return partition.sample(frac=1, random_state=np.random.default_rng())


def test_a_partition_that_comes_back_in_another_order_is_refused(model, path, anywhere, tmp_path):
    frame = dd.read_parquet(path)
    frame = frame.map_partitions(reordered, meta=frame._meta)
    with pytest.raises(ValueError, match=r"in another order.*persist"):
        model.predict(frame, tmp_path / "labels")
    assert not list(tmp_path.iterdir())
    model.predict(frame.persist(), tmp_path / "labels")
    assert (by_id(pd.read_parquet(tmp_path / "labels"))["label"] == model.predict(ROWS)).all()


@pytest.mark.slow_but_first
def test_nothing_goes_by_position_with_a_shuffled_frame(model, path, anywhere, tmp_path):
    frame = dd.read_parquet(path).shuffle("id")
    source, bare = open_source(frame), open_source(frame["embedding"])
    for attempt in (
        lambda: model.predict(source),
        lambda: model.predict(source, tmp_path / "labels.npy"),
        lambda: model.predict(bare, tmp_path / "labels"),
        lambda: find_duplicates(bare),
        lambda: SphericalKMeans(6).fit_predict(source),
        lambda: SphericalKMeans(6).fit(source, sample_weight=np.ones(N)),
        lambda: SphericalKMeans(6).fit(path, sample_weight=frame["weight"]),
        lambda: snstream.summarize(model, source, texts=TABLE["text"]),
    ):
        with pytest.raises(ValueError, match="cannot line up"):
            attempt()
    still = frame.persist()
    assert (model.predict(still) == model.predict(np.stack(still["embedding"].compute()))).all()


def test_a_series_has_its_index_for_ids_and_another_series_for_weights(model, path, client):
    frame = dd.read_parquet(path, index="id", calculate_divisions=True)
    found = SphericalKMeans(6, random_state=0).fit(frame["embedding"], None, frame["weight"])
    expected = SphericalKMeans(6, random_state=0).fit(path, None, "weight")
    np.testing.assert_allclose(found.cluster_centers_, expected.cluster_centers_, atol=1e-6)
    assert find_duplicates(frame["embedding"])["id"].to_pylist() == TABLE["id"].tolist()
    labels = model.label(frame["embedding"])
    assert labels.known_divisions
    assert labels.loc[1007].compute()["label"].tolist() == model.predict(ROWS[7:8]).tolist()


def test_a_frame_of_arrow_columns_is_copied_so_that_pandas_reads_it(model, path, tmp_path):
    split(model, dd.read_parquet(path, dtype_backend="pyarrow"), tmp_path / "split")
    assert (np.stack(by_id(pd.read_parquet(tmp_path / "split"))["embedding"]) == ROWS).all()


def test_an_array_from_a_persisted_frame_updates(model, path, client):
    wide = dd.from_pandas(pd.DataFrame(ROWS + np.float32(0.01)).add_prefix("x"), 4).persist()
    assert deepcopy(model).update(wide.to_dask_array(lengths=True)).last_update_["rows"] == N


@pytest.mark.slow
def test_a_worker_may_die_while_a_frame_is_open(model, path, client):
    source = open_source(dd.read_parquet(path).persist())
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
    np.testing.assert_array_equal(model.predict(source), model.predict(ROWS))


def test_partitions_may_be_empty_null_or_of_other_types(model, tmp_path):
    vectors = pa.array(list(ROWS[:4]))
    for at, own in enumerate([vectors[:0], pa.nulls(4, vectors.type), vectors]):
        table = pa.table({"id": 10 * at + np.arange(len(own)), "embedding": own})
        pq.write_table(table, tmp_path / f"{at}.parquet")
    frame, expected = dd.read_parquet(tmp_path), [-1] * 4 + model.predict(ROWS[:4]).tolist()
    with pytest.raises(ValueError, match="is null"):
        model.label(frame).compute()
    skipping = deepcopy(model).set_params(on_invalid="skip")
    assert skipping.label(frame)["label"].compute().tolist() == expected
    assert skipping.predict(frame).tolist() == expected
    cells = [[1] * WIDTH, [0.5] * WIDTH]
    mixed = dd.from_map(
        lambda cell: pd.DataFrame({"vector": [cell]}), cells, enforce_metadata=False
    )
    assert open_source(mixed).shape == (2, WIDTH)


def test_a_frame_of_a_growing_folder_counts_each_row_once(tmp_path):
    rows = TABLE.assign(
        embedding=list(ROWS + np.float32(1e-3) * np.arange(N, dtype="f4")[:, None] / N)
    )
    folder = write(tmp_path / "weeks", rows[:1200])
    model = SphericalKMeans(6, random_state=0).fit(folder)
    assert model.update(dd.read_parquet(folder)).last_update_["rows"] == 0
    write(folder, rows[1200:1800], 2)
    assert [model.update(dd.read_parquet(folder)).last_update_["rows"] for _ in "ab"] == [600, 0]
    assert model.update(folder).last_update_["rows"] == 0
    write(folder, rows[1800:], 3)
    frame = dd.read_parquet(folder)
    with pytest.raises(ValueError, match="count twice"):
        model.update(frame[frame["id"] % 3 == 0])
    with pytest.warns(UserWarning, match="fitted again"):
        assert model.update(frame.shuffle("id")).n_samples_seen_ == N
    assert model.update(frame.shuffle("text")).last_update_["rows"] == 0


def test_a_reordered_frame_is_fitted_again_only_once_though_its_first_row_stays(tmp_path):
    rows = TABLE[:1200]
    model = SphericalKMeans(6, random_state=0).fit(write(tmp_path / "files", rows))
    first, second = (
        dd.read_parquet(write(tmp_path / str(seed), pd.concat([rows[:1], others])))
        for seed in range(2)
        for others in [rows[1:].sample(frac=1, random_state=seed)]
    )
    with pytest.warns(UserWarning, match="fitted again"):
        assert model.update(first).last_update_["rows"] == 1200
    assert model.update(second).last_update_["rows"] == 0


@pytest.mark.parametrize("read", [dd.read_parquet, pd.read_parquet])
def test_what_is_erased_from_a_frame_leaves_its_cleaned_folder(read, tmp_path):
    def append(rows, **options):
        rows.to_parquet(tmp_path / "raw.parquet", index=False)
        frame = read(tmp_path / "raw.parquet")
        judged = find_duplicates(frame, 0.999, kept=tmp_path / "clean", append=True, **options)
        return len(judged), by_id(pd.read_parquet(tmp_path / "clean"))

    rows = TABLE[:1000].copy()
    assert append(rows)[0] == 1000
    assert append(rows[::-1])[0] == 0
    for copies in (rows, rows[:100]):
        assert append(copies.assign(id=copies["id"] + N))[1].index.tolist() == rows["id"].tolist()
    find_duplicates(rows, 0.999, kept=tmp_path / "clean")
    rows.loc[7, "text"] = "redacted"
    for changed in (rows, rows[:700]):
        with pytest.raises(ValueError, match="not as they were"):
            append(changed)
    for changed in (rows, rows[:700]):
        with pytest.warns(UserWarning, match="cleaned again"):
            kept = append(changed, missing="forget")[1]
        assert kept["text"].tolist() == changed["text"].tolist()


def test_outputs_are_checked_before_a_frame_is_computed(model, path, tmp_path):
    frame = dd.read_parquet(path)
    with pytest.raises(ValueError, match="within the input"):
        model.predict(frame, path / "labels")
    (tmp_path / "file").touch()
    failing = frame.map_partitions(pytest.fail, meta=frame._meta)
    with pytest.raises(ValueError, match="not a writable folder"):
        split(model, failing, tmp_path / "file" / "out")


def test_maps_stay_maps_and_rounded_integers_are_named(model, tmp_path):
    tags = pa.array([[("k", 1)], None], pa.map_(pa.string(), pa.int64()))
    for at, parents in enumerate([[2**60, 1], [2**60, None]]):
        table = pa.table({"tags": tags, "parent": parents, "embedding": list(ROWS[:2])})
        pq.write_table(table, tmp_path / f"{at}.parquet")
    frame, out = dd.read_parquet(tmp_path), tmp_path / "_labels.parquet"
    model.predict(frame, out, columns=["tags"])
    assert pq.read_table(out)["tags"].to_pylist() == tags.to_pylist() * 2
    with pytest.raises(ValueError, match=r"'parent'.*dtype_backend"):
        model.predict(frame, out, columns=["parent"])
