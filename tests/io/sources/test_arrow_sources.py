"""Parquet and Arrow IPC."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from tests.io.samples import IDS, MATRIX, column_of, list_table, rows_of

LIST_TYPES = [pa.list_(pa.float32()), pa.large_list(pa.float32()), pa.list_(pa.float32(), 12)]


def written(folder, table, name="a.parquet", **options):
    pq.write_table(table, folder / name, **options)
    return folder / name


def test_shards_of_different_list_types_are_unified(tmp_path):
    for part, type_ in enumerate(LIST_TYPES):
        table = list_table(type_).slice(10 * part, 10)
        written(tmp_path, table, f"train-{part}.parquet", row_group_size=6)
    written(tmp_path, list_table().slice(0, 0), "train-3.parquet")
    source = open_source(tmp_path)
    assert_array_equal(rows_of(source), MATRIX)
    assert column_of(source) == IDS
    assert source.cuts.tolist() == [0, 6, 10, 16, 20, 26, 30]


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize("type_", LIST_TYPES)
def test_null_rows_of_a_slice_shift_nothing(tmp_path, type_, in_memory):
    rows = [None if index in (3, 11) else row for index, row in enumerate(MATRIX)]
    table = list_table(type_, rows).slice(3)
    source = open_source(table if in_memory else written(tmp_path, table))
    expected = MATRIX.copy()
    expected[[3, 11]] = np.nan
    assert_array_equal(rows_of(source), expected[3:])
    assert column_of(source) == IDS[3:]


@pytest.mark.parametrize("short", [0, 17])
def test_a_short_row_is_named(tmp_path, short):
    rows = [row[:5] if index == short else row for index, row in enumerate(MATRIX)]
    source = open_source(written(tmp_path, list_table(matrix=rows), row_group_size=7))
    with pytest.raises(DataError, match=f"a.parquet, row {short}: .* 5 values, .* 12"):
        rows_of(source)


@pytest.mark.parametrize("element", [pa.float16(), pa.int8(), pa.uint64(), pa.decimal128(5, 2)])
def test_element_types_with_nulls(tmp_path, element):
    number = Decimal if pa.types.is_decimal(element) else int
    lists = pa.array([[number(1), number(2)], None, [number(3), None]]).cast(pa.list_(element))
    source = open_source(written(tmp_path, pa.table({"v": lists})))
    assert_array_equal(rows_of(source), [[1, 2], [np.nan, np.nan], [3, np.nan]])


def test_a_tensor_column(tmp_path):
    table = pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(MATRIX)})
    assert_array_equal(rows_of(open_source(written(tmp_path, table))), MATRIX)


def test_no_rows(tmp_path):
    assert open_source(written(tmp_path, list_table(LIST_TYPES[2]).slice(0, 0))).shape == (0, 12)
    with pytest.raises(DataError, match="holds no vectors"):
        open_source(written(tmp_path, list_table().slice(0, 0)))


def test_threads_read_at_once(tmp_path):
    source = open_source(written(tmp_path, list_table(), row_group_size=4))
    with ThreadPoolExecutor(4) as pool:
        pieces = list(pool.map(lambda low: rows_of(source, low, low + 3), range(0, 30, 3)))
    assert_array_equal(np.concatenate(pieces), MATRIX)


def test_memory_follows_the_batch_not_the_row_group(tmp_path):
    matrix = np.random.default_rng(0).random((64_000, 256), np.float32)
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(matrix.ravel(), 256)})
    path = written(tmp_path, table, compression="none", use_dictionary=False)
    script = (
        "import sys, pyarrow; from snstream.io.sources.opening import open_source;"
        "s = open_source(sys.argv[1]); n = sum(map(len, s.read(0, s.n_rows)));"
        "print(n, len(s.cuts), pyarrow.default_memory_pool().max_memory(), s.read_bytes)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path])
    n_rows, n_cuts, peak, promised = map(int, output.split())
    assert (n_rows, n_cuts) == (len(matrix), 2)
    assert peak <= promised < matrix.nbytes / 2


def test_a_stream_whose_dictionaries_change(tmp_path):
    tables = [list_table().slice(low, 10) for low in (0, 10, 20)]
    tables = [table.set_column(0, "id", table["id"].dictionary_encode()) for table in tables]
    with pa.ipc.new_stream(tmp_path / "a.arrow", tables[0].schema) as writer:
        for table in tables:
            writer.write_table(table)
    source = open_source(tmp_path / "a.arrow")
    assert column_of(source, start=15, stop=25) == IDS[15:25]
    assert_array_equal(rows_of(source, 15, 25), MATRIX[15:25])


@pytest.mark.parametrize(("compression", "cuts"), [(None, None), ("zstd", [0, 20, 30])])
def test_only_compressed_batches_are_decoded_together(tmp_path, compression, cuts):
    table, options = list_table(), pa.ipc.IpcWriteOptions(compression=compression)
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema, options=options) as writer:
        writer.write_table(table, max_chunksize=20)
    assert_array_equal(open_source(tmp_path / "a.arrow").cuts, cuts)
