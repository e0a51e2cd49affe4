"""Delimited text gives all of its rows and their exact ids, or a refusal with the line."""

import csv

import pytest
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from tests.io.samples import column_of, rows_of, saved

ROWS = [[0.5, -1.5, 2.5, 4], [1.5, 0.25, -3, 1], [2.5, 1.5, 0.75, 2]]


def lines(header, pattern, ids, mark=", "):
    rows = (pattern % (id_, mark.join(map(str, row))) for id_, row in zip(ids, ROWS, strict=True))
    return header + "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    ("header", "pattern", "mark", "ids"),
    [
        ("id,v\n", '"%s","[%s]"', ", ", [" x", "x ", "x"]),
        ("id,v\n", '%s,"[%s]"', ", ", [" x", "x ", "x"]),
        ("id,d0,d1,d2,d3\n", "%s,%s", ",", [" x", "x ", "x"]),
        ("id, v\n", '%s, "[%s]"', ", ", ["a", "b", "c"]),
        ("id\tv\n", "%s\t[%s]", ", ", ['"Heroes" live', '7" single', "c"]),
        ("id,v\n", "%s,%s", "|", ["a", "b", "c"]),
        ("id,v\n", "%s,%s", ";", ["a", "b", "c"]),
        ("id,v\n", "%s,%s", " ", ["a", "b", "c"]),
        ("", "%s;%s", "|", ["a", "b", "c"]),
        ("", "%s\t%s", ",", ["a", "b", "c"]),
        ("id,t,v\n", '%s,"1, or\n2, or","[%s]"', ",", ["a", "b", "c"]),
        ("", "%s %s", " ", [",", '"', ";"]),
        ("", "%s %s", " ", ["|", "a|b", "x"]),
    ],
)
def test_all_rows_and_exact_ids(tmp_path, header, pattern, mark, ids):
    source = open_source(saved(tmp_path, "a.txt", lines(header, pattern, ids, mark)))
    assert_array_equal(rows_of(source), ROWS)
    assert column_of(source) == ids


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("id\tv\n", "%s\t[%s]", ['"a', "b", 'c"']), "line 2: .* closes on line 4"),
        (lines("id,d0,d1,d2,d3\n", "%s,%s", ["a", '"b', 'c"'], ","), "line 3: .* on line 4"),
        ('d0,d1,t\n0.5,1.5,"a\n2.5,3.5,b"\n', "line 2: .* closes on line 3"),
        ('id,d0,d1\n"a,0.5,1.5\nb,2.5,3.5\n', "line 2: a quoted value is not closed"),
        ("id;v\na;[0,5 1,5 2,5]\nb;[1,5 0,5 3,5]\n", r"line 2\).* decimal commas"),
        ("id,d0,d1\n", "no rows below its header on line 1"),
        ("id,embedding\n", "no rows below its header on line 1"),
    ],
)
def test_the_cause_and_the_line(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        open_source(saved(tmp_path, "a.csv", content))


def test_a_long_stretch_of_null_rows_is_no_empty_file(tmp_path):
    source = open_source(saved(tmp_path, "a.csv", "d0,d1\n" + ",\n" * 9000 + "0.5,1.5\n"))
    assert source.shape == (9001, 2)


AWKWARD = ["C:\\dir\\", 'the "red, round" one', '5"', '"', 'two\nlines, "one" value', 'a\\"b', "z"]


@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("style", [{}, {"doublequote": False, "escapechar": "\\"}])
def test_doubled_and_escaped_quotes(tmp_path, mark, quoting, style):
    for ids in (AWKWARD, *([awkward, "a", "b"] for awkward in AWKWARD[1:])):
        with (tmp_path / "a.csv").open("w", newline="") as file:
            writer = csv.writer(file, delimiter=mark, quoting=quoting, **style)
            writer.writerow(["id", "d0", "d1", "d2", "d3", "text"])
            writer.writerows([id_, *ROWS[0], id_] for id_ in ids)
        source = open_source(tmp_path / "a.csv")
        assert column_of(source) == column_of(source, "text") == ids
        assert_array_equal(rows_of(source), [ROWS[0]] * len(ids))


def test_an_escape_far_down_holds_for_the_whole_file(tmp_path):
    content = "id,d0,d1\n" + '"a\\\\b",0.5,1.5\n' * 9000 + '"\\"c\\", d",0.5,1.5\n'
    assert column_of(open_source(saved(tmp_path, "a.csv", content)))[-2:] == ["a\\b", '"c", d']


@pytest.mark.parametrize(
    ("header", "pattern", "message"),
    [
        ("id,t,d0,d1,d2,d3\n", "%s,red\\, round,%s", "line 2: .* a backslash before it"),
        ("", "%s\\, Jr,%s", "line 1: .* a backslash before it"),
        ("name,t,d0,d1,d2,d3\n", "%s,'red, round',%s", "line 2: .* single quotes"),
        ("id,t,d0,d1,d2,d3\n", "%s,“red, round”,%s", "line 1: .* 'id' may be 'a' or '“red'"),
    ],
)
def test_other_ways_to_quote_are_refused(tmp_path, header, pattern, message):
    with pytest.raises(DataError, match=message):
        open_source(saved(tmp_path, "a.csv", lines(header, pattern, "abc", ",")))
