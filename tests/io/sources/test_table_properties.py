"""Any table gives back its vectors and ids or is refused. No damage to text crashes a reader."""

import hashlib
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from tests.io.samples import IDS, MATRIX, TEXTS, column_of, rows_of, saved
from tests.io.tables import ENCODINGS, FORMS, opened

PROSE = st.text("ab1.5 ,;|\t\n\"'[]{}#é", max_size=12)
DISTRACTIONS = {
    "year": lambda rng: int(rng.integers(1990, 2020)),
    "score": lambda rng: float(rng.random()),
    "input_ids": lambda rng: rng.integers(30_000, size=16).tolist(),
    "pages": lambda rng: rng.integers(90, size=rng.integers(4)).tolist(),
    "umap": lambda rng: rng.normal(size=2).tolist(),
    "place": lambda rng: f"{rng.random():.4f}, {rng.random():.4f}",
    "sha": lambda rng: hashlib.sha256(rng.bytes(4)).hexdigest(),
    "usage": lambda rng: {"tokens": int(rng.integers(99)), "cost": float(rng.random())},
    "embedding_model": lambda _: "small-v1.5",
    "error": lambda _: None,
}


@st.composite
def tables(draw):
    """A dict of columns, with the vectors and ids that it holds."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    n_rows, n_null = draw(st.integers(2, 9)), draw(st.sampled_from([0, 0, 0, 1, 230]))
    matrix = rng.normal(size=(n_null + n_rows, draw(st.sampled_from([8, 13, 40])))).astype("f4")
    matrix[:n_null] = np.nan
    encode = ENCODINGS.get(draw(st.sampled_from([*ENCODINGS, "wide", "wide"])))
    if encode:
        name = draw(st.sampled_from(["embedding", "features", "v"]))
        table = {name: [None] * n_null + list(map(encode, matrix[n_null:]))}
    else:
        columns = enumerate(matrix[n_null:].T.tolist())
        table = {f"dim_{at}": [None] * n_null + column for at, column in columns}
    rows = {"min_size": n_rows, "max_size": n_rows}
    ids = ["x"] * n_null + [f"{a}x{b}" for a, b in draw(st.lists(st.tuples(PROSE, PROSE), **rows))]
    beside = {"id": ids, "text": ["x"] * n_null + draw(st.lists(PROSE, **rows))}
    for name in draw(st.lists(st.sampled_from(list(DISTRACTIONS)), unique=True)):
        beside[name] = [DISTRACTIONS[name](rng) for _ in matrix]
    order, cut = draw(st.permutations(list(beside))), draw(st.integers(0, len(beside)))
    names = [*order[:cut], *table, *order[cut:]]
    return {name: (table | beside)[name] for name in names}, matrix, ids


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15)
@given(tables())
def test_exactly_the_vectors_and_ids_or_a_refusal(form, drawn):
    table, matrix, ids = drawn
    with tempfile.TemporaryDirectory() as folder, suppress(DataError):
        source = opened(FORMS[form](Path(folder), table))[0]
        assert_array_equal(rows_of(source), matrix)
        assert column_of(source) == ids


SPLINTERS = [*(bytes([byte]) for byte in b"\"',;|\t\n\r []{}():=.-e0\\\0\x1f\xff"), b"", b"null"]
SPLINTERS += [b"9" * 400, b"1e999", b"[" * 1200, b"...", b"\\ud800", b"[]", b"{}", b"true"]


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(content) + 1, size=2)
        splinter = SPLINTERS[rng.integers(len(SPLINTERS))]
        content = [
            content[:at],
            content[:at] + content[other:],
            content[:at] + splinter + content[at:],
            content[:at] + splinter + content[at + rng.integers(1, 8) :],
            content.replace(content[at : at + rng.integers(1, 4)] or b"\n", splinter[:8]),
        ][rng.integers(5)]
    return content


def text_samples(folder):
    matrix = MATRIX[:4, :8].astype(float).round(2)
    words = "".join(f"{IDS[at]} {' '.join(map(str, row))}\n" for at, row in enumerate(matrix))
    yield from [("a.txt", words.encode()), ("a.vec", b"4 8\n" + words.encode())]
    wide = {f"d{at}": column for at, column in enumerate(matrix.T.tolist())}
    for vectors in wide, *({"v": list(map(encode, matrix))} for encode in ENCODINGS.values()):
        for form in "csv", "tsv", "jsonl", "parallel", "envelope":
            path = FORMS[form](folder, {"id": IDS[:4], "text": TEXTS[:4], **vectors})
            yield path.name, path.read_bytes()


def test_damaged_text_gives_a_result_or_a_clear_error(tmp_path):
    rng = np.random.default_rng(0)
    for name, content in list(text_samples(tmp_path)) * 5:
        with suppress(DataError):
            source = opened(saved(tmp_path, name, damaged(content, rng)))[0]
            assert len(rows_of(source)) == source.n_rows
            for side in source.side_columns:
                assert len(column_of(source, side)) == source.n_rows
