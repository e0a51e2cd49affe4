"""Formats: one matrix and its ids, from every kind of file and object."""

import json
import pickle
from decimal import Decimal
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import zarr
from safetensors.numpy import save_file
from scipy import sparse

from tests.io.promises.rows import LETTERS, RUN, N, Reads, Refused, file, settled, with_nulls
from tests.io.samples import IDS, MATRIX, TEXTS, list_table

FRAME = pd.DataFrame({"id": IDS, "text": TEXTS, "embedding": MATRIX.tolist()})
WIDE = pd.DataFrame(RUN).assign(id=IDS, text=TEXTS)
RECORDS, NUMBERS = FRAME.to_dict("records"), list(range(N))
WORDS = "".join(f"{i} {' '.join(map(str, row))}\n" for i, row in zip(IDS, MATRIX, strict=True))
HALVES, BYTES = MATRIX.astype(ml_dtypes.bfloat16), np.abs(20 * MATRIX).astype("u1") + 1
WHOLE = np.round(30 * MATRIX).astype(int)


def in_stream(path, table=None):
    table = list_table() if table is None else table
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


def in_stream_with_dictionaries(path):
    parts = [list_table().slice(low, 10) for low in (0, 10, 20)]
    in_stream(
        path, pa.concat_tables(x.set_column(0, "id", x[0].dictionary_encode()) for x in parts)
    )


def in_hdf5(path):
    with h5py.File(path, "w") as archive:
        archive.create_dataset(
            "set/v", data=MATRIX.astype(">f4"), chunks=(7, 5), compression="gzip"
        )
        archive["set/id"] = IDS


def in_fbin(rows):
    return np.array(rows.shape, "<u4").tobytes() + rows.tobytes()


def in_fvecs(rows, lengths=12):
    lengths = np.broadcast_to(np.array(lengths, "<i4"), N)[:, None].copy()
    return np.hstack([lengths.view("u1"), rows.view("u1")]).tobytes()


def in_parquet(table, **options):
    return partial(pq.write_table, table, row_group_size=7, **options)


def in_json(value):
    return json.dumps(value, indent=1)


def oriented(frame, orient, **options):
    return frame.to_json(orient=orient, double_precision=15, **options)


def in_npy(array):
    return file("a.npy", lambda path: np.save(path, array))


def bfloat16_zarr(name, **changes):
    def write(path):
        version = 3 if name == "zarr.json" else 2
        zarr.create_array(path, data=HALVES.view("u2"), chunks=(8, 12), zarr_format=version)
        (path / name).write_text(json.dumps(json.loads((path / name).read_text()) | changes))

    return file("a.zarr", write)


def dask_frame():
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(FRAME, npartitions=4)


class Convertible:
    def __array__(self, dtype=None, copy=None):
        return MATRIX


WITH_IDS = {
    "lists.parquet": in_parquet(list_table()),
    "large.pq": in_parquet(list_table(pa.large_list(pa.float32()))),
    "fixed.parquet": in_parquet(list_table(pa.list_(pa.float32(), 12))),
    "wide.parquet": WIDE.to_parquet,
    "indexed.parquet": WIDE.set_index("id").rename_axis("name").to_parquet,
    "parquet without a suffix": in_parquet(list_table()),
    "lz4.feather": partial(pa.feather.write_feather, list_table(), chunksize=7),
    "plain.arrow": partial(pa.feather.write_feather, list_table(), compression="uncompressed"),
    "stream.arrow": in_stream,
    "dictionaries.arrow": in_stream_with_dictionaries,
    "stored.npz": partial(np.savez, ids=IDS, vectors=np.asfortranarray(MATRIX)),
    "deflated.npz": partial(np.savez_compressed, vectors=MATRIX, id=IDS),
    "chunked.h5": in_hdf5,
    "wide.csv": WIDE.to_csv(index=False),
    "indexed.csv": pd.DataFrame(MATRIX, IDS).to_csv(),
    "headerless.csv": pd.DataFrame(MATRIX, IDS).to_csv(header=False),
    "lists.tsv.gz": partial(FRAME.to_csv, sep="\t"),
    "as NumPy prints.csv": FRAME.assign(embedding=list(MATRIX)).to_csv(index=False),
    "scalars.csv": FRAME.assign(embedding=[list(row) for row in MATRIX]).to_csv(),
    "tensors.csv": FRAME.assign(
        embedding=[f"tensor({row}, device='cuda:0')" for row in MATRIX.tolist()]
    ).to_csv(),
    "glove.txt": WORDS,
    "word2vec.vec": "30 12\n" + WORDS.replace("\n", " \n"),
    "lines.jsonl": oriented(FRAME, "records", lines=True),
    "lines.json": oriented(WIDE, "records", lines=True),
    "json without a suffix": oriented(FRAME, "records"),
    "one list.jsonl": oriented(FRAME, "records"),
    "as jq prints.json": "\n".join(map(in_json, RECORDS)),
    "keys.json": in_json(dict(zip(IDS, MATRIX.tolist(), strict=True))),
    "pairs.json": in_json(list(zip(IDS, MATRIX.tolist(), strict=True))),
    "with NaN.json": in_json([row | {"score": float("nan")} for row in RECORDS]),
    "with hashes.json": in_json([row | {"hash": 2**64 - 1} for row in RECORDS]),
    "openai.json": in_json({"object": "list", "data": RECORDS, "usage": {"tokens": 9}}),
    "qdrant.json": in_json({"result": {"points": RECORDS, "next_page_offset": None}, "time": 1}),
    "elasticsearch.json": in_json(
        {"hits": {"total": {"value": N}, "hits": [{"_id": x["id"], "_source": x} for x in RECORDS]}}
    ),
    "parallel.json": in_json({"ids": IDS, "embeddings": MATRIX.tolist(), "tags": ["a"]}),
    "dimensions.json": in_json({**{f"x{k}": v for k, v in RUN.items()}, "id": IDS}),
    **{
        f"{shape} by {orient}.json": oriented(frame, orient)
        for shape, frame in (("lists", FRAME), ("wide", WIDE))
        for orient in ("records", "columns", "index", "split", "table")
    },
    "named by index.json": oriented(pd.DataFrame(RUN, IDS), "index"),
    "named by columns.json": oriented(pd.DataFrame(RUN, IDS), "columns"),
}
WITHOUT_IDS = {
    "a.fvecs": in_fvecs(MATRIX),
    "a.fbin": in_fbin(MATRIX),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csc_array(MATRIX)),
    "bare.csv": lambda path: np.savetxt(path, MATRIX, delimiter=","),
    "bare.txt": lambda path: np.savetxt(path, MATRIX, header="my vectors"),
    "positions.csv": pd.DataFrame(MATRIX).to_csv(index=False),
    "bare lists.txt": "\n".join(map(str, MATRIX.tolist())),
    "bare.jsonl": "\n".join(map(str, MATRIX.tolist())),
    "values.json": oriented(pd.DataFrame(MATRIX), "values"),
    "tensor.parquet": in_parquet(
        pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(MATRIX)})
    ),
}
FRAMES = {
    "pandas of arrays": lambda: FRAME.assign(embedding=list(MATRIX)),
    "pandas of matrices": lambda: FRAME.assign(embedding=list(MATRIX[:, None])),
    "pandas series": lambda: FRAME.set_index("id")["embedding"],
    "pandas on Arrow": lambda: list_table().to_pandas(types_mapper=pd.ArrowDtype),
    "pandas with an index": lambda: pd.DataFrame(LETTERS, IDS),
    "pandas with nullable types": lambda: pd.DataFrame(LETTERS).convert_dtypes().assign(uuid=IDS),
    "polars": lambda: pl.DataFrame({"id": IDS, "v": MATRIX}),
    "polars wide": lambda: pl.DataFrame(MATRIX).with_columns(id=pl.Series(IDS)),
    "Arrow": list_table,
    "Dask frame": dask_frame,
    "Dask wide": lambda: dd.from_pandas(WIDE, npartitions=3),
}
ARRAYS = {
    "lists": MATRIX.tolist,
    "list of arrays": lambda: list(MATRIX),
    "objects": lambda: MATRIX.astype(object),
    "array-like": Convertible,
    "sparse": lambda: sparse.coo_array(MATRIX),
    "Dask array": lambda: da.from_array(MATRIX, chunks=(7, 5)),
    "Zarr array": lambda: zarr.create_array({}, data=MATRIX, chunks=(7, 5)),
    "memmap": lambda: np.load(in_npy(np.asfortranarray(MATRIX))(), mmap_mode="r"),
}
BFLOAT16 = {
    "array": lambda: np.asfortranarray(HALVES),
    "Dask": lambda: da.from_array(HALVES, chunks=7),
    "npy": in_npy(HALVES),
    "npz": file("a.npz", partial(np.savez_compressed, v=HALVES)),
    "safetensors": file("a.safetensors", partial(save_file, {"v": HALVES})),
    "Zarr 3": bfloat16_zarr("zarr.json", data_type="bfloat16", fill_value="NaN"),
    "Zarr 2": bfloat16_zarr(".zarray", dtype="bfloat16", fill_value=0.0),
    "Zarr 2 of bytes": bfloat16_zarr(".zarray", dtype="|V2", fill_value="AAA="),
}


def with_gaps(element):
    number = Decimal if pa.types.is_decimal(element) else int
    rows = [None if at == 3 else list(map(number, row)) for at, row in enumerate(BYTES.tolist())]
    return pa.table({"v": pa.array(rows).cast(pa.list_(element))})


def cut_short(name):
    def write(path):
        file(name, (WITH_IDS | WITHOUT_IDS)[name])()
        path.write_bytes(path.read_bytes()[:-70])

    return file(name, write)


GRID = file("a.json", oriented(pd.DataFrame(MATRIX), "columns"))
ROWS = {
    **{name: Reads(file(name, content)) for name, content in WITH_IDS.items()},
    **{name: Reads(file(name, content), None) for name, content in WITHOUT_IDS.items()},
    **{name: Reads(make) for name, make in FRAMES.items()},
    **{name: Reads(make, None) for name, make in ARRAYS.items()},
    **{f"bfloat16 {name}": Reads(x, None, HALVES.astype("f4")) for name, x in BFLOAT16.items()},
    **{
        f"npy of {dtype} in order {order}": Reads(in_npy(BYTES.astype(dtype, order)), None, BYTES)
        for dtype in ("<f2", ">f4", "<f8", "i1", ">u2")
        for order in "CF"
    },
    **{
        f"a.{suffix}": Reads(file(f"a.{suffix}", spell(BYTES.astype(dtype))), None, BYTES)
        for suffix, dtype, spell in [
            *(("f16bin", "f2", in_fbin), ("u8bin", "u1", in_fbin), ("i8bin", "i1", in_fbin)),
            *(("ibin", "i4", in_fbin), ("ivecs", "i4", in_fvecs), ("bvecs", "u1", in_fvecs)),
        ]
    },
    **{
        f"lists of {element} with a gap": Reads(
            file("a.parquet", in_parquet(with_gaps(element))), None, BYTES + 0 * with_nulls(3)
        )
        for element in (pa.float16(), pa.int8(), pa.uint64(), pa.decimal128(5, 2))
    },
    "safetensors without a suffix": Reads(
        file("tensors", partial(save_file, {"v": MATRIX, "id": np.arange(N)})), NUMBERS
    ),
    "masked values": Reads(lambda: np.ma.masked_invalid(with_nulls(4)), None, with_nulls(4)),
    "pandas with mixed objects": Reads(
        lambda: pd.DataFrame({"id": [1, *IDS[1:]], "v": [*WHOLE[:29].tolist(), MATRIX[29]]}),
        ["1", *IDS[1:]],
        np.vstack([WHOLE[:29], MATRIX[29]]),
    ),
    "JSON by columns, all numbered": Refused(
        GRID, "does not tell rows from columns", settled(list(map(str, NUMBERS)), column="0:11")
    ),
    "JSON by index, with numbered dimensions": Refused(
        file("a.json", oriented(pd.DataFrame(MATRIX, IDS), "index")),
        "--column '0:11'",
        settled(column="0:11"),
    ),
    "JSON by index, with a row that is named like a column of ids": Refused(
        file("a.json", oriented(pd.DataFrame(MATRIX, ["docid", *IDS[1:]]), "index")),
        "--column '0:11'",
        settled(["docid", *IDS[1:]], column="0:11"),
    ),
    "JSON with two lists of rows": Refused(
        file("a.json", in_json({"train": MATRIX.tolist(), "test": MATRIX[:9].tolist()})),
        "'train', 'test'",
        settled(None, column="train"),
    ),
    **{
        f"{name} cut short": Refused(cut_short(name), name)
        for name in (
            *("lists.parquet", "lz4.feather", "stream.arrow", "stored.npz", "deflated.npz"),
            *("chunked.h5", "a.fvecs", "a.fbin", "lists.tsv.gz", "keys.json", "lines.jsonl"),
        )
    },
    "fvecs with a row of another length": Refused(
        file("a.fvecs", in_fvecs(MATRIX, [12, 12, 5, *[12] * 27])), "row 2: the vector claims 5"
    ),
    "a vector of another length": Refused(
        file("a.parquet", in_parquet(list_table(matrix=[MATRIX[0, :5], *MATRIX[1:]]))),
        "a.parquet, row 0: .* 5 values, .* 12",
    ),
    "npy of one dimension": Refused(in_npy(MATRIX[0]), "a.npy is 1-D"),
    "npy of complex numbers": Refused(in_npy(MATRIX * 1j), "a.npy holds complex"),
    "npy of objects": Refused(in_npy(MATRIX.astype(object)), "pickled.*np.save"),
    "npy that is empty": Refused(file("a.npy", ""), "is empty"),
    "npy that is a pickle": Refused(file("a.npy", pickle.dumps(MATRIX)), "pickled"),
    "a pickle": Refused(file("a.pkl", pickle.dumps(MATRIX)), "is a pickle"),
    "a spreadsheet": Refused(file("a.xlsx", "PK"), "Export it as CSV"),
    "binary word2vec": Refused(file("a.bin", b"30 12\nthe " + MATRIX.tobytes()), "binary=False"),
    "compressed npy": Refused(file("a.npy.gz", "x"), "decompress it first"),
    "a model": Refused(file("a.npz", partial(np.savez, format_version=1)), "is a snstream model"),
    "a file that is not there": Refused(lambda: "absent.csv", "no such file or folder"),
    "one vector": Refused(lambda: MATRIX[0], "Reshape your data"),
    "uneven lists": Refused(lambda: [[1, 2], [3]], "row 1: 1 values"),
    "a frame of complex numbers": Refused(lambda: pd.DataFrame(MATRIX * 1j), "Complex data"),
    "a lazy frame": Refused(lambda: pl.LazyFrame({"a": [1]}), "collect"),
    "too many columns": Refused(lambda: np.zeros((1, 65_537)), "limit of 65,536"),
    "too many values": Refused(file("a.jsonl", str([1] * 65_537)), "limit of 65,536"),
    "a column of a plain matrix": Refused(
        lambda: MATRIX, "no column 'id'", None, {"id_column": "id"}
    ),
}
