"""Data frames, and the choice of vector and id columns that all tables share."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from tests.io.samples import IDS, MATRIX, column_of, list_table, rows_of

LISTS = pd.DataFrame({"id": IDS, "embedding": list(MATRIX)})
NAMED = pd.DataFrame(MATRIX, columns=list("abcdefghijkl"))
NUMBERED = pd.DataFrame(MATRIX).add_prefix("d")
SHUFFLED = np.random.default_rng(0).permutation(1000)[:30]


def dask_frame():
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(LISTS, npartitions=4)


FRAMES = {
    "arrays": lambda: LISTS,
    "lists": lambda: LISTS.assign(embedding=MATRIX.tolist()),
    "printed": lambda: LISTS.assign(embedding=list(map(str, MATRIX.tolist()))),
    "series": lambda: LISTS.set_index("id")["embedding"],
    "arrow-backed": lambda: list_table().to_pandas(types_mapper=pd.ArrowDtype),
    "indexed": lambda: NAMED.set_axis(IDS),
    "nullable": lambda: NAMED.convert_dtypes().assign(uuid=IDS),
    "polars": lambda: pl.DataFrame({"id": IDS, "v": MATRIX}),
    "polars-wide": lambda: pl.DataFrame(MATRIX).with_columns(id=pl.Series(IDS)),
    "arrow": list_table,
    "dask": dask_frame,
    "dask-wide": lambda: dd.from_pandas(NUMBERED.assign(id=IDS), npartitions=3),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(kind):
    source = open_source(FRAMES[kind]())
    assert_array_equal(rows_of(source), MATRIX)
    assert_array_equal(rows_of(source, 9, 23), MATRIX[9:23])
    assert column_of(source, start=9, stop=23) == IDS[9:23]


def test_feature_names_come_only_from_text_labels():
    assert open_source(NAMED).feature_names == tuple(NAMED.columns)
    assert open_source(pl.from_pandas(NAMED)).feature_names == tuple(NAMED.columns)
    assert open_source(pd.DataFrame(MATRIX)).feature_names == ()
    assert open_source(LISTS).feature_names == ()


def test_mixed_objects_in_a_frame():
    frame = pd.DataFrame({"id": [1, "b", None], "v": [[1, 2], np.nan, np.array([0.5, 4], "f4")]})
    source = open_source(frame)
    assert_array_equal(rows_of(source), [[1, 2], [np.nan, np.nan], [0.5, 4]])
    assert column_of(source) == ["1", "b", None]


@pytest.mark.parametrize(
    ("frame", "id_column"),
    [
        (NAMED.assign(docId=SHUFFLED), "docId"),
        (NAMED.assign(id=SHUFFLED.astype(float)), "id"),
        (NAMED.reset_index(), "index"),
        (NAMED.reset_index(names="n"), "n"),
        (pd.DataFrame(np.c_[np.arange(30), MATRIX]), "0"),
        (NAMED.assign(user_id=SHUFFLED), None),
        (NUMBERED.assign(year=2020, score=0.5), None),
        (NAMED.rename(columns={"c": "key"}), None),
        (LISTS.rename(columns={"id": "title"}).assign(slug=IDS), "slug"),
    ],
)
def test_ids_are_never_dimensions(frame, id_column):
    source = open_source(frame)
    assert source.id_column == id_column
    assert_array_equal(rows_of(source), MATRIX)


def test_whole_numbers_among_fractions_need_a_decision():
    frame = NAMED.assign(code=SHUFFLED)
    with pytest.raises(DataError, match="'code' holds whole numbers"):
        open_source(frame)
    assert open_source(frame, id_column="code").n_columns == 12
    assert open_source(frame, column="a:code").n_columns == 13


@pytest.mark.parametrize(
    ("column", "positions"), [("d3, d1", [3, 1]), ("d1*", [1, 10, 11]), ("d2:d4", [2, 3, 4])]
)
def test_naming_the_dimensions(column, positions):
    assert_array_equal(rows_of(open_source(NUMBERED, column=column)), MATRIX[:, positions])


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (LISTS.assign(other=list(MATRIX)), {}, "'embedding', 'other'. Choose one"),
        (NUMBERED.join(NUMBERED.add_prefix("x")), {}, "'d0:d11', 'xd0:xd11'"),
        (NUMBERED.assign(d4="oops"), {}, "'d4' does not hold numbers"),
        (LISTS, {"column": "vector"}, "no column 'vector'. Its columns are 'id', 'embedding'"),
        (LISTS, {"id_column": "name"}, "no column 'name'"),
        (LISTS, {"column": "id"}, "does not hold lists"),
        (LISTS[["id"]], {}, "neither a column of lists"),
        (NAMED["a"], {}, "2-dimensional"),
        (NAMED[:0], {}, r"0 sample\(s\)"),
        (NAMED * 1j, {}, "Complex data not supported"),
        (pl.LazyFrame({"a": [1]}), {}, "collect"),
    ],
)
def test_refusals(X, options, message):
    with pytest.raises(DataError, match=message):
        open_source(X, **options)
