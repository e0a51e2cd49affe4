"""A guess that a user could dispute comes with a warning, and an evident choice with none."""

import pandas as pd
import pytest

from tests.io.samples import IDS, MATRIX, saved
from tests.io.tables import FORMS, in_base64, opened

LISTS = {"embedding": MATRIX.tolist()}
RUN = {f"dim_{at}": column for at, column in enumerate(MATRIX.T.tolist())}
NAMED = dict(zip("abcdefghijkl", MATRIX.T.tolist(), strict=True))
SCORE = {"score": MATRIX[:, 0].tolist()}


@pytest.mark.parametrize("form", ["parquet", "csv", "jsonl"])
@pytest.mark.parametrize(
    ("table", "doubt", "options"),
    [
        (NAMED, "only because they hold numbers", {"column": "a:l"}),
        ({**RUN, **SCORE}, "leaving out 'score'", {"column": "dim_*"}),
        ({"umap": MATRIX[:, :2].tolist()}, "a projection", {"column": "umap"}),
        ({**LISTS, "vec": list(map(in_base64, MATRIX))}, "not from 'vec'", {"column": "vec"}),
        ({"doc_id": IDS, "chunk_id": IDS, **LISTS}, "not from 'chunk_id'", {"id_column": "doc_id"}),
        ({"paper_id": IDS, **LISTS}, "'paper_id' may hold them", {"id_column": "paper_id"}),
    ],
)
def test_the_warning_names_the_flag_that_ends_it(tmp_path, form, table, doubt, options):
    X = FORMS[form](tmp_path, table)
    warned = opened(X)[1]
    assert doubt in warned
    assert f"--{next(iter(options)).replace('_', '-')} " in warned
    assert not opened(X, **options)[1]


@pytest.mark.parametrize("form", ["parquet", "csv", "jsonl"])
@pytest.mark.parametrize(
    "table",
    [
        {"id": IDS, "slug": IDS, **SCORE, **LISTS},
        {"id": list(range(30)), "embedding_model": IDS, **RUN},
        {name: RUN[name] for name in ("dim_0", "dim_1", "dim_2")},
        {**LISTS, "title_embedding": [None] * 30},
    ],
)
def test_evident_choices(tmp_path, form, table):
    assert not opened(FORMS[form](tmp_path, table))[1]


def test_a_frame_of_numbers_alone_is_the_callers_choice():
    assert not opened(pd.DataFrame(NAMED))[1]


def test_dimension_names_come_only_from_a_header(tmp_path):
    for form in "parquet", "csv", "jsonl", "pandas":
        assert opened(FORMS[form](tmp_path, RUN))[0].dimension_names == tuple(RUN)
        assert opened(FORMS[form](tmp_path, LISTS))[0].dimension_names == ()
    for name, content in ("a.csv", "a,0.5,1.5\nb,2.5,3.5"), ("a.json", '[["a", 0.5, 1.5]]'):
        source, warned = opened(saved(tmp_path, name, content))
        assert (source.dimension_names, warned) == ((), "")
