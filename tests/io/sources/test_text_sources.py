"""Text files as people save them."""

import bz2
import gc
import gzip
import json
import lzma
import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from snstream.io.sources.text import decoding, json_scanner
from tests.io.samples import IDS, MATRIX, column_of, rows_of, saved

CLEAN = "id,x,y,z\ncafé,0.5,-1.25,2\nb,0.25,1.5,3.125\nc,1.5,2.5,0.001\n"
VALUES = np.float32([[0.5, -1.25, 2], [0.25, 1.5, 3.125], [1.5, 2.5, 0.001]])
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", ", "),
    "aligned": CLEAN.replace(",", "   "),
    "blank rows": CLEAN.replace("\nb", "\n\n \n,,,\nb") + ",,,\n\n",
    "title": "My vectors\n\n" + CLEAN,
    "padded title": "My vectors,,,\nRows,3,,\n,,,\n" + CLEAN,
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "typographic minus": CLEAN.replace("-", "−"),
    "R row names": CLEAN.removeprefix("id,"),
    "no header": CLEAN.partition("\n")[2],
    "bare lists": "id,v\ncafé,[0.5, -1.25, 2]\nb,[0.25, 1.5, 3.125]\nc,[1.5, 2.5, 1e-3]",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_clean_result(tmp_path, way):
    source = open_source(saved(tmp_path, "a.csv", SAVED_AS[way]))
    assert_array_equal(rows_of(source), VALUES)
    assert column_of(source) == ["café", "b", "c"]


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        source = open_source(saved(tmp_path, "a.csv", CLEAN.encode("cp1252")))
    assert column_of(source)[0] == "café"


CUT_SHORT = pd.DataFrame({"v": [np.linspace(0, 1, 2000)]}).to_csv()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CLEAN.replace("3.125", "#DIV/0!"), r"row 1 \(line 3\), column 'z': '#DIV/0!'"),
        ("a.csv", CLEAN.replace(",3.125", ""), "line 3: the table has 4 columns"),
        ("a.csv", "1.5,2.5\n" + "1.5,2.5,3.5\n" * 3, "line 1: the table has 3 columns"),
        ("a.csv", CLEAN + "Total,2.25,2.75,5.126\n", "line 5: .* totals"),
        ("a.csv", CLEAN.replace("\nb", '\n"b'), "line 3: a quoted value is not closed"),
        ("a.csv", "x;y\n1.234;56\n78;9\n", "'1.234' may set off decimals or thousands"),
        ("a.tsv", "x\ty\n1,234\t56\n78\t9\n", "'1,234' may set off decimals or thousands"),
        ("a.csv", "x;y\n1.234;5,6\n7,8;9\n", "line 2.*'1.234' is not a number"),
        ("a.csv", "0,1,2\n4,0,1\n", "column names or a row"),
        ("a.csv", CUT_SHORT, r'line 2.*cut short with "\.\.\."'),
        ("a.csv", 'id,v\na,"[1, 2]"\nb,"[3, 4"\n', "line 3.*no closing bracket"),
        ("a.csv", 'id,v\na,"[1, 2]"\nb,"[3]"\nc,"[5, 6]"', r"row 1 \(line 3\).* 1 values"),
        ("a.csv", 'id,v\n"a",[1, 2, 3]\n"b",[3, 4, 5]\n', "spread over several columns"),
        ("a.csv", "", "holds no vectors"),
        ("a.vec", "3 2\na 1 2\nb 3 4\n", "2 vectors, but its first line promises 3"),
        ("a.txt", "a 1 2\nb 3 4 5\nc 6 7\n", r"line 2\).* 3 values"),
        ("a.jsonl", '{"v": [1, 2]}\n{"v": [1, 2}\n', "line 2: not valid JSON"),
        ("a.jsonl", '{"v": [1, 2]}\n{"v": [1, "x"]}\n', r"line 2\): 'x' is not a number"),
        ("a.json", "[[1, 2],\n[1, ..., 2]]", "line 2.*cut short"),
        ("a.json", "[1.5, 2.5]", "single numbers"),
        ("a.json", '{"ids": ["a"], "v": [[1, 2], [3, 4]]}', "'ids' has 1 items"),
    ],
)
def test_faults_are_named(tmp_path, name, content, message):
    with pytest.raises(DataError, match=message):
        open_source(saved(tmp_path, name, content))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "x,y\n,\n1.5,2\n"),
        ("a.csv", "id,x,y\na,NA,NA\nb,1.5,2\n"),
        ("a.csv", 'id,v\na,\nb,"[1.5, 2]"\n'),
        ("a.jsonl", '{"id": "a"}\n{"id": "b", "v": [1.5, 2]}'),
        ("a.json", '{"a": null, "b": [1.5, 2]}'),
        ("a.json", "[[NaN, null], [1.5, 2]]"),
    ],
)
def test_null_rows_keep_their_place(tmp_path, name, content):
    rows = rows_of(open_source(saved(tmp_path, name, content)))
    assert_array_equal(rows, [[np.nan, np.nan], [1.5, 2]])


def test_words_with_spaces_quotes_and_digits(tmp_path):
    words = ["the", ". . .", '"', "1990", ",", "no\xa0break", "nan"]
    content = "".join(f"{word} 0.5 {row}.5 1\n" for row, word in enumerate(words))
    source = open_source(saved(tmp_path, "glove.txt", content))
    assert column_of(source) == words
    assert_array_equal(rows_of(source)[:, 1], np.arange(len(words)) + 0.5)


@pytest.mark.parametrize(("ids", "expected"), [("7 12", [7, 12]), ("007 12", ["007", "12"])])
def test_ids_are_integers_only_if_they_print_back(tmp_path, ids, expected):
    content = "id,x,y\n" + "".join(f"{id_},1,2\n" for id_ in ids.split())
    assert column_of(open_source(saved(tmp_path, "a.csv", content))) == expected


def test_a_grid_of_numbers_is_read_as_pandas_does(tmp_path):
    path = saved(tmp_path, "a.json", pd.DataFrame(MATRIX).to_json(double_precision=15))
    with pytest.warns(UserWarning, match="30 rows of 12 columns"):
        assert_array_equal(rows_of(open_source(path)), MATRIX)


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_many_blocks_and_a_late_need_for_float64(tmp_path, monkeypatch, name):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 700)
    monkeypatch.setattr(json_scanner, "BLOCK_CHARACTERS", 7)
    matrix = MATRIX.astype(float)
    matrix[25] *= 1e-60
    frame = pd.DataFrame({"id": IDS, "v": matrix.tolist()})
    content = frame.to_csv() if name == "a.csv" else json.dumps(frame.to_dict("records"), indent=0)
    source = open_source(saved(tmp_path, name, content))
    assert_array_equal(rows_of(source), matrix)
    assert column_of(source, start=5, stop=28) == IDS[5:28]
    line = 27 if name == "a.csv" else 2 + 25 * 17
    assert source.locate(25) == f"{tmp_path / name}, row 25 (line {line})"


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(DataError, match="limit of 65,536"):
        open_source(saved(tmp_path, "a.jsonl", str([1] * 65_537)))
    for module in (decoding, json_scanner):
        monkeypatch.setattr(module, "MAX_LINE", 50)
        monkeypatch.setattr(module, "BLOCK_CHARACTERS", 10)
    for name in ("a.csv", "a.jsonl"):
        with pytest.raises(DataError, match=r"line 2: .* longer than the limit"):
            open_source(saved(tmp_path, name, f"[1, 2]\n{[1] * 100}\n"))


def test_text_is_parsed_once_into_a_copy_that_goes_with_the_source(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    path = saved(tmp_path, "a.csv", CLEAN)
    source = open_source(path)
    path.unlink()
    assert_array_equal(rows_of(source), VALUES)
    assert not source.portable
    with pytest.raises(DataError):
        open_source(saved(tmp_path, "a.csv", CLEAN + "d,1\n"))
    assert len(list(scratch.iterdir())) == 1
    del source
    gc.collect()
    assert not list(scratch.iterdir())
