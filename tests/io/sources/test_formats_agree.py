"""One matrix gives the same values and ids from every format."""

import json
import pickle

import fsspec
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from tests.io.samples import IDS, MATRIX, TEXTS, column_of, list_table, rows_of

LISTS = pd.DataFrame({"id": IDS, "text": TEXTS, "embedding": MATRIX.tolist()})
WIDE = pd.DataFrame(MATRIX).add_prefix("dim_").assign(id=IDS, text=TEXTS)
WORDS = "".join(f"{i} {' '.join(map(str, row))}\n" for i, row in zip(IDS, MATRIX, strict=True))


def write_stream(path):
    table = list_table()
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("set/vectors", data=MATRIX, chunks=(7, 5), compression="gzip")
        file["set/id"] = IDS


def write_fvecs(path):
    lengths = np.full((len(MATRIX), 1), MATRIX.shape[1], "<i4")
    np.hstack([lengths.view("<f4"), MATRIX]).tofile(path)


def write_printed(path):
    with np.printoptions(floatmode="unique"):
        LISTS.assign(embedding=list(MATRIX)).to_csv(path, index=False)


def as_json(value):
    return lambda path: path.write_text(json.dumps(value, indent=1))


def oriented(frame, orient, **options):
    return lambda path: frame.to_json(path, orient=orient, double_precision=15, **options)


RECORDS = LISTS.to_dict("records")
WRITERS = {
    "lists.parquet": lambda path: pq.write_table(list_table(), path, row_group_size=7),
    "wide.parquet": WIDE.to_parquet,
    "indexed.parquet": WIDE.set_index("id").rename_axis("name").to_parquet,
    "parquet-without-suffix": lambda path: pq.write_table(list_table(), path),
    "lz4.feather": lambda path: pa.feather.write_feather(list_table(), path, chunksize=7),
    "plain.arrow": lambda path: pa.feather.write_feather(list_table(), path, "uncompressed"),
    "stream.arrow": write_stream,
    "stored.npz": lambda path: np.savez(path, ids=IDS, vectors=np.asfortranarray(MATRIX)),
    "deflated.npz": lambda path: np.savez_compressed(path, vectors=MATRIX, id=IDS),
    "chunked.h5": write_hdf5,
    "bare.fvecs": write_fvecs,
    "wide.csv": lambda path: WIDE.to_csv(path, index=False),
    "indexed.csv": pd.DataFrame(MATRIX, IDS).to_csv,
    "headerless.csv": lambda path: pd.DataFrame(MATRIX, IDS).to_csv(path, header=False),
    "lists.tsv.gz": lambda path: LISTS.to_csv(path, sep="\t"),
    "printed.csv": write_printed,
    "scalars.csv": LISTS.assign(embedding=[list(row) for row in MATRIX]).to_csv,
    "reprs.csv": LISTS.assign(
        embedding=[f"tensor({r}, device='cuda:0')" for r in MATRIX.tolist()]
    ).to_csv,
    "bare.csv": lambda path: np.savetxt(path, MATRIX, delimiter=","),
    "bare.txt": lambda path: np.savetxt(path, MATRIX, header="my vectors"),
    "bare-lists.txt": lambda path: path.write_text("\n".join(map(str, MATRIX.tolist()))),
    "glove.txt": lambda path: path.write_text(WORDS),
    "word2vec.vec": lambda path: path.write_text("30 12\n" + WORDS.replace("\n", " \n")),
    "lines.jsonl": oriented(LISTS, "records", lines=True),
    "lines.json": oriented(WIDE, "records", lines=True),
    "bare.jsonl": lambda path: path.write_text("\n".join(map(str, MATRIX.tolist()))),
    "bare.json": as_json(MATRIX.tolist()),
    "titles.json": as_json(dict(zip(IDS, MATRIX.tolist(), strict=True))),
    "pairs.json": as_json(list(zip(IDS, MATRIX.tolist(), strict=True))),
    "wrapped.json": as_json({"object": "list", "data": RECORDS, "usage": {"tokens": 9}}),
    "parallel.json": as_json({"ids": IDS, "embeddings": MATRIX.tolist(), "tags": ["a"]}),
    "nested.jsonl": lambda path: path.write_text(
        "\n".join(json.dumps({"id": r["id"], "body": {"data": [r]}}) for r in RECORDS)
    ),
    **{
        f"{shape}-{orient}.json": oriented(frame, orient)
        for shape, frame in (("lists", LISTS), ("wide", WIDE))
        for orient in ("records", "columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_values_and_ids(tmp_path, name):
    WRITERS[name](tmp_path / name)
    source = open_source(tmp_path / name)
    assert (source.shape, source.dtype) == (MATRIX.shape, np.float32)
    assert_array_equal(rows_of(source), MATRIX)
    assert_array_equal(rows_of(source, 9, 23), MATRIX[9:23])
    if name.startswith("bare"):
        assert source.id_column is None
    else:
        assert column_of(source, start=9, stop=23) == IDS[9:23]
    if "text" in source.side_columns:
        assert column_of(source, "text") == TEXTS
    assert source.location == str(tmp_path / name)
    assert source.stamp
    assert source.locate(3).startswith(f"{tmp_path / name}, row 3")
    assert json.loads(json.dumps(source.describe()))["format"]


BINARY = ["lists.parquet", "lz4.feather", "stream.arrow", "stored.npz", "chunked.h5", "bare.fvecs"]


@pytest.mark.parametrize("name", BINARY)
def test_a_pickled_copy_reads_the_file(tmp_path, name):
    WRITERS[name](tmp_path / name)
    source = open_source(tmp_path / name)
    assert source.portable
    assert MATRIX[0].tobytes() not in pickle.dumps(source)
    assert_array_equal(rows_of(pickle.loads(pickle.dumps(source))), MATRIX)


@pytest.mark.parametrize("name", [*BINARY, "deflated.npz", "lists.tsv.gz", "titles.json"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-70])
    with pytest.raises(DataError, match=name):
        rows_of(open_source(path))


@pytest.mark.parametrize("name", [*BINARY, "deflated.npz", "lists.tsv.gz", "titles.json"])
def test_urls(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    store = fsspec.filesystem("memory")
    store.pipe(f"/{tmp_path.name}/{name}", (tmp_path / name).read_bytes())
    fetch, failures = type(store).cat_ranges, [ConnectionError("reset")]

    def failing_once(*args):
        if failures:
            raise failures.pop()
        return fetch(*args)

    monkeypatch.setattr(type(store), "cat_ranges", failing_once)
    monkeypatch.setattr("snstream.io.storage.retry.PAUSES", (0,))
    source = open_source(f"memory://{tmp_path.name}")
    assert_array_equal(rows_of(source, 9, 23), MATRIX[9:23])
    assert not failures
    assert not source.portable
    store.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.parametrize(
    ("name", "shape", "first_id"),
    [
        ("as-found/abstracts-fortran-order.npy", (129, 256), None),
        ("as-found/articles-bge-small.parquet", (829, 384), "should-you-adopt-ai-in-regulated"),
        ("as-found/glove.txt", (76, 50), "the"),
        ("as-found/movies-ada-002.json", (62, 1536), "101 Dálmatas"),
        ("as-found/sift.fvecs", (100, 128), None),
        ("household.csv", (40, 4), None),
    ],
)
def test_real_files_need_no_options(shared_data, name, shape, first_id):
    source = open_source(shared_data / name)
    rows = rows_of(source)
    assert rows.shape == shape
    assert np.isfinite(rows).all()
    assert column_of(source)[0].startswith(first_id) if first_id else source.id_column is None
