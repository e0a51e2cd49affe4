import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from snstream import open_source
from snstream.errors import DataError
from snstream.io.outputs import convert as converting
from snstream.io.outputs.convert import convert
from snstream.io.sources.arrays.memory import ArraySource, SparseSource
from snstream.io.sources.wrappers import Chain
from snstream.io.storage.places import Place
from tests.io.samples import column_of, rows_of
from tests.io.stores import TableSource, matrix

X = matrix()


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(converting, "CHUNK_BYTES", (16 * 48, 16 * 48))


@pytest.fixture
def place(tmp_path):
    return Place.of(tmp_path / "new" / "out.zarr")


def documents(start, stop):
    rows = range(start, stop)
    text = [None if row == 3 else f"text {row}" for row in rows]
    return TableSource(X[start:stop], "key", key=list(rows), text=text, score=[0.5] * len(rows))


def test_the_store_takes_the_fast_path_and_keeps_ids_and_text(place):
    counts = []
    assert convert(documents(0, 100), place, on_rows=counts.append) == sum(counts) == 100
    source = open_source(place)
    assert (source.cuts, source.id_column, source.side_columns) == (
        None,
        "id",
        ("id", "score", "text"),
    )
    np.testing.assert_array_equal(rows_of(source), X, strict=True)
    np.testing.assert_array_equal(zarr.open_group(place.path)["embeddings"][:], X)
    assert column_of(source, "id") == list(range(100))
    assert column_of(source, "text")[2:5] == ["text 2", "", "text 4"]


def test_further_columns_keep_their_values_and_may_be_lacking_later(place):
    day = datetime.date(9999, 12, 31)
    further = {"count": [3, None], "hash": [2**60 + 1, 1], "day": [day, None], "tags": [[1], []]}
    convert(TableSource(X[:2], "key", key=[0, 1], blob=[b"\xff", None], **further), place)
    with pytest.warns(
        UserWarning, match="has no 'blob', 'hash', 'day', 'tags', so its rows get gaps"
    ):
        convert(TableSource(X[:1], "key", key=[2], count=[0.5], late=[7]), place, append=True)
    source = open_source(place)
    np.testing.assert_array_equal(column_of(source, "count"), [3, np.nan, 0.5])
    assert column_of(source, "hash") == [str(2**60 + 1), "1", ""]
    assert column_of(source, "day") == ["9999-12-31", "", ""]
    assert column_of(source, "tags") == ["[1]", "[]", ""]
    assert column_of(source, "blob") == ["/w==", "", ""]
    np.testing.assert_array_equal(column_of(source, "late"), [np.nan, np.nan, 7])


def test_nested_fields_get_arrays_and_named_dimensions_keep_their_order(place):
    frame = pd.DataFrame(X[:2]).add_prefix("d").assign(meta=[{"licence": "cc", "pages": 3}] * 2)
    convert(open_source(frame), place)
    with pytest.raises(DataError, match="another order"):
        convert(open_source(frame.sort_index(axis=1)), place, append=True)
    group = zarr.open_group(place.path)
    assert (group["meta_licence"][:].tolist(), group["meta_pages"][1]) == (["cc", "cc"], 3)


def test_awkward_column_names_and_mixed_id_types_are_kept(place):
    texts = {name: [name] for name in ("id", "embeddings", "../a/b")}
    parts = [TableSource(X[:1], "key", key=[key], **texts) for key in (1, "two")]
    convert(Chain(parts, "shards"), place)
    source = open_source(place)
    assert source.side_columns == ("a_b", "embeddings_", "id", "id_")
    assert column_of(source, "id") == ["1", "two"]


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("float64", 1e-15), ("float32", 1e-7), ("float16", 5e-4), ("int8", 4e-3)],
)
def test_narrowing_keeps_directions_at_any_scale(place, dtype, tolerance):
    scales = 10.0 ** np.array([-300, -42, -30, -7, -4, 0, 4.5, 5, 30, 38, 300])[:, None]
    rows = np.random.default_rng(0).standard_normal((len(scales), 64))
    convert(ArraySource(rows * scales), place, dtype)
    stored = rows_of(open_source(place))
    assert stored.dtype == dtype
    found, expected = (a / np.abs(a).max(1, keepdims=True) for a in (stored.astype(float), rows))
    np.testing.assert_allclose(found, expected, atol=2 * tolerance, rtol=0)


@pytest.mark.parametrize("dtype", ["float16", "int8"])
def test_rows_that_fit_are_stored_as_they_are(place, dtype):
    convert(ArraySource(X.astype("int64")), place, dtype)
    np.testing.assert_array_equal(rows_of(open_source(place)), X)


@pytest.mark.parametrize("dtype", [None, "float16", "int8"])
@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_invalid_rows_stay_invalid_and_count_as_written(place, dtype, value):
    rows = X.copy()
    rows[10:] = value
    convert(ArraySource(rows), place, dtype)
    source = open_source(place)
    stored = rows_of(source)
    valid = np.isfinite(stored).all(axis=1) & stored.any(axis=1)
    assert (valid.tolist(), source.written_rows(0)) == ([True] * 10 + [False] * 90, 100)


def test_a_reader_sees_appended_rows_only_when_all_are_there(place):
    convert(documents(0, 40), place, append=True)
    before, seen = open_source(place), []
    total = convert(
        documents(40, 100),
        place,
        append=True,
        on_rows=lambda _: seen.append(open_source(place).n_rows),
    )
    assert (total, seen) == (100, [40])
    np.testing.assert_array_equal(rows_of(before), X[:40])
    np.testing.assert_array_equal(rows_of(open_source(place)), X)
    assert column_of(open_source(place), "id") == list(range(100))


def test_appends_at_once_lose_no_rows(place):
    def append(start):
        convert(documents(start, start + 25), place, append=True)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(append, range(0, 100, 25)))
    source = open_source(place)
    assert source.n_rows == 100
    np.testing.assert_array_equal(rows_of(source), X[column_of(source, "id")])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (ArraySource(matrix(5, 7)), {}, "7 columns.*12"),
        (ArraySource(X), {}, "holds id, text, score, embeddings.*would add embeddings"),
        (TableSource(X[:1], "key", key=["a"], text=["b"]), {}, "type string.*int64"),
        (documents(0, 5), {"dtype": "int8"}, "holds float32"),
        (documents(0, 5), {"dtype": "half-ish"}, "one of float16"),
        (SparseSource(sparse.eye_array(12)), {}, "sparse"),
    ],
)
def test_rows_that_do_not_fit_are_refused(place, source, options, message):
    convert(documents(0, 20), place)
    with pytest.raises(DataError, match=message):
        convert(source, place, append=True, **options)
    np.testing.assert_array_equal(rows_of(open_source(place)), X[:20])


@pytest.mark.parametrize("append", [False, True])
def test_another_programs_store_is_left_alone(place, append):
    zarr.create_array(place.path, data=X)
    with pytest.raises(DataError, match="left as it is"):
        convert(open_source(place), place, append=append)


def test_a_store_can_replace_itself(place):
    convert(documents(0, 100), place)
    convert(open_source(place), place, "float16")
    np.testing.assert_array_equal(rows_of(open_source(place)), X.astype("float16"), strict=True)


@pytest.mark.slow
def test_a_store_at_a_url_is_written_replaced_and_appended_to(s3):
    place = Place.of(f"{s3[0]}/converted.zarr", s3[1])
    convert(ArraySource(X[50:]), place)
    convert(documents(0, 10), place)
    convert(documents(10, 20), place, append=True)
    np.testing.assert_array_equal(rows_of(open_source(place)), X[:20])
    assert column_of(open_source(place), "id") == list(range(20))
