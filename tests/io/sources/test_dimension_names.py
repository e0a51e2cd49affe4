"""A model knows the names of its dimensions, wherever they came from."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from snstream import SphericalKMeans, load, open_source
from snstream.errors import DataError
from tests.io.samples import MATRIX
from tests.io.tables import FORMS

pytestmark = pytest.mark.filterwarnings("error")


def table(pattern="dim%d", order=range(12), first=0):
    return {pattern % (first + at): MATRIX[:, at].tolist() for at in order}


AS_TEXT = sorted(range(12), key=str)


def fit(X):
    return SphericalKMeans(3, random_state=0, n_jobs=1).fit(X)


@pytest.mark.parametrize("later", ["csv", "parquet", "jsonl", "pandas"])
@pytest.mark.parametrize("first", ["csv", "arrow", "records", "polars"])
@pytest.mark.slow_but_first
def test_another_order_is_refused(tmp_path, first, later):
    fit(FORMS[first](tmp_path, table())).save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    assert_array_equal(model.predict(FORMS[later](tmp_path, table())), model.predict(MATRIX))
    moved = FORMS[later](tmp_path, table(order=AS_TEXT))
    for method in (model.predict, model.update, model.partial_fit):
        with pytest.raises(DataError, match=r"order.*'dim10'"):
            method(moved)
    listed = open_source(moved, column=",".join(model.feature_names_in_))
    assert_array_equal(model.predict(listed), model.predict(MATRIX))


@pytest.mark.parametrize("form", ["csv", "pandas"])
def test_other_names_are_matched_by_position_unless_their_numbers_disagree(tmp_path, form):
    model = pickle.loads(pickle.dumps(fit(FORMS["parquet"](tmp_path, table()))))
    labels = model.predict(MATRIX)
    for pattern in ("DIM_%d", "%d"):
        assert_array_equal(model.predict(FORMS[form](tmp_path, table(pattern))), labels)
    with pytest.warns(UserWarning, match="'V1' where .* 'dim0'. They are matched by position"):
        assert_array_equal(model.predict(FORMS[form](tmp_path, table("V%d", first=1))), labels)
    with pytest.raises(DataError, match="'e10' in place of 'dim2'"):
        model.predict(FORMS[form](tmp_path, table("e%d", AS_TEXT)))


def test_a_column_that_is_no_dimension_cannot_take_the_place_of_one(tmp_path):
    numbered = table()
    other = dict(zip([*list(numbered)[:-1], "price"], numbered.values(), strict=True))
    paths = [tmp_path / "numbered.parquet", tmp_path / "other.parquet"]
    for columns, path in zip((numbered, other), paths, strict=True):
        pd.DataFrame(columns).to_parquet(path)
    for first, later in paths, paths[::-1]:
        with pytest.raises(DataError, match=r"'price'.*give the columns the same names"):
            fit(open_source(first, column="*")).predict(open_source(later, column="*"))


def test_names_without_numbers(tmp_path):
    frame = pd.DataFrame(MATRIX[:, :3], columns=["food", "rent", "fun"])
    frame.rename(columns={"food": "Rent", "rent": "meals"}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(DataError, match="'Rent' in place of 'food'"):
        fit(frame).predict(open_source(tmp_path / "a.parquet", column="*"))


def test_shards_and_bits_keep_their_names(tmp_path):
    frame = pd.DataFrame(np.packbits(np.tile(MATRIX > 0, 8), axis=1), columns=list(table()))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.sort_index(axis=1).to_parquet(tmp_path / "b.parquet")
    model = fit(open_source(tmp_path, bits=True))
    assert len(model.feature_names_in_) == model.n_features_in_ == 96
    with pytest.raises(DataError, match="another order"):
        model.predict(open_source([tmp_path / "b.parquet", tmp_path / "a.parquet"], bits=True))


def test_a_model_without_names_reads_by_position(tmp_path):
    model = fit(MATRIX)
    labels = model.predict(FORMS["csv"](tmp_path, table(order=AS_TEXT)))
    assert_array_equal(labels, model.predict(MATRIX[:, AS_TEXT]))
