"""Text as people save it."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa

from tests.io.promises.rows import Reads, Refused, file

CLEAN = "id,x,y,z\ncafé,0.5,-1.25,2\nb,0.25,1.5,3.125\nc,1.5,2.5,0.001\n"
VALUES = np.array([[0.5, -1.25, 2], [0.25, 1.5, 3.125], [1.5, 2.5, 0.001]])
SAVED_AS = {
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned columns": CLEAN.replace(",", "   "),
    "blank rows": CLEAN.replace("\nb", "\n\n \n,,,\nb") + ",,,\n\n",
    "a title": "My vectors\n\n" + CLEAN,
    "a padded title": "My vectors,,,\nRows,3,,\n,,,\n" + CLEAN,
    "a row of group names": ",first,,second\n" + CLEAN,
    "a sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "a typographic minus": CLEAN.replace("-", "−"),
    "R's row names": CLEAN.removeprefix("id,"),
    "no header": CLEAN.partition("\n")[2],
    "lists without quotes": "id,v\ncafé,[0.5, -1.25, 2]\nb,[0.25, 1.5, 3.125]\nc,[1.5, 2.5, 1e-3]",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


def lines(header, pattern, ids, mark=", "):
    rows = (pattern % (key, mark.join(map(str, row))) for key, row in zip(ids, VALUES, strict=True))
    return header + "\n".join(rows) + "\n"


EXACT = [
    ("id,v\n", '"%s","[%s]"', [" x", "x ", "x"], ", "),
    ("id,d0,d1,d2\n", "%s,%s", [" x", "x ", "x"], ","),
    ("id, v\n", '%s, "[%s]"', ["a", "b", "c"], ", "),
    ("id\tv\n", "%s\t[%s]", ['"Heroes" live', '7" single', "c"], ", "),
    *(("id,v\n", "%s,%s", ["a", "b", "c"], mark) for mark in "|; "),
    ("", "%s;%s", ["a", "b", "c"], "|"),
    ("", "%s\t%s", ["a", "b", "c"], ","),
    ("id,t,v\n", '%s,"1, or\n2, or","[%s]"', ["a", "b", "c"], ","),
    *(("", "%s %s", words, " ") for words in ([",", '"', ";"], ["the", ". . .", "no\xa0break"])),
]
AWKWARD = ["C:\\dir\\", 'the "red, round" one', '5"', '"', 'two\nlines, "one" value', 'a\\"b']


def as_written(ids, **dialect):
    writer = csv.writer(text := io.StringIO(), **dialect)
    writer.writerows(
        [["id", "x", "y", "z", "note"], *([key, *VALUES[0].tolist(), key] for key in ids)]
    )
    return Reads(file("a.csv", text.getvalue()), ids, VALUES[[0] * len(ids)])


FAULTS = [
    ("a.csv", CLEAN.replace("3.125", "#DIV/0!"), r"row 1 \(line 3\), column 'z': '#DIV/0!'"),
    ("a.csv", CLEAN.replace("\ncafé", "\n,cm,cm,kg\ncafé"), r"line 2\), column 'x': 'cm'"),
    ("a.csv", CLEAN.replace(",3.125", ""), "line 3: the table has 4 columns"),
    ("a.csv", "1.5,2.5\n" + "1.5,2.5,3.5\n" * 3, "line 1: the table has 3 columns"),
    ("a.csv", CLEAN + "Total,2.25,2.75,5.126\n", "line 5: .* totals"),
    ("a.csv", CLEAN.replace("\nb", '\n"b'), "line 3: a quoted value is not closed"),
    ("a.tsv", lines("id\tv\n", "%s\t[%s]", ['"a', "b", 'c"']), "line 2: .* closes on line 4"),
    ("a.csv", 'd0,d1,t\n0.5,1.5,"a\n2.5,3.5,b"\n', "line 2: .* closes on line 3"),
    ("a.csv", lines("id,t,x,y,z\n", "%s,red\\, round,%s", "abc", ","), "a backslash before it"),
    ("a.csv", lines("", "%s,'red, round',%s", "abc", ","), "other quotes around it"),
    ("a.csv", lines("id,t,x,y,z\n", "%s,red, round,%s", "abc", ","), "one name too few"),
    ("a.csv", "x;y\n1.234;56\n78;9\n", "'1.234' may set off decimals or thousands"),
    ("a.tsv", "x\ty\n1,234\t56\n78\t9\n", "'1,234' may set off decimals or thousands"),
    ("a.csv", "x;y\n1.234;5,6\n7,8;9\n", "line 2.*'1.234' is not a number"),
    ("a.csv", "id;v\na;[0,5 1,5 2,5]\nb;[1,5 0,5 3,5]\n", "decimal commas"),
    ("a.csv", "0,1,2\n4,0,1\n", "column names or a row"),
    ("a.csv", pd.DataFrame({"v": [np.linspace(0, 1, 2000)]}).to_csv(), r'cut short with "\.\.\."'),
    ("a.csv", 'id,v\na,"[1, 2]"\nb,"[3, 4"\n', "line 3.*no closing bracket"),
    ("a.csv", 'id,v\na,"[1, 2]"\nb,"[3]"\nc,"[5, 6]"', r"row 1 \(line 3\).* 1 values"),
    ("a.csv", 'id,v\n"a",[1, 2, 3]\n"b",[3, 4, 5]\n', "spread over several columns"),
    ("a.csv", "id,embedding\n", "no rows below its header on line 1"),
    ("a.csv", "", "holds no vectors"),
    ("a.csv", CLEAN.encode("cp1252"), "column 'id' of a.csv is not UTF-8"),
    ("a.csv", "1," * (1 << 23) + "1\n", "line 1 is longer than the limit"),
    ("a.vec", "3 2\na 1 2\nb 3 4\n", "2 vectors, but its first line promises 3"),
    ("a.txt", "a 1 2\nb 3 4 5\nc 6 7\n", r"line 2\).* 3 values"),
    ("a.jsonl", '{"v": [1, 2]}\n{"v": [1, 2}\n', "line 2: not valid JSON"),
    ("a.jsonl", '{"v": [1.5, 2]}\n{"v": [1.5, "x"]}\n', r"line 2\): 'x' is not a number"),
    ("a.json", "[[1, 2],\n[1, ..., 2]]", r"not valid JSON.*\.\.\."),
    ("a.json", '{"ids": ["a"], "v": [[1, 2], [3, 4]]}', "'ids' has 1 items"),
]
NULL_FIRST = [
    ("a.csv", "x,y\n,\n1.5,2\n", None),
    ("a.csv", "id,x,y\na,NA,NA\nb,1.5,2\n", ["a", "b"]),
    ("a.csv", 'id,v\na,\nb,"[1.5, 2]"\n', ["a", "b"]),
    ("a.jsonl", '{"id": "a"}\n{"id": "b", "v": [1.5, 2]}', ["a", "b"]),
    ("a.json", '{"a": null, "b": [1.5, 2]}', ["a", "b"]),
    ("a.json", "[[NaN, null], [1.5, 2]]", None),
]

ROWS = {name: Reads(file("a.csv", x), ["café", "b", "c"], VALUES) for name, x in SAVED_AS.items()}
ROWS |= {
    f"exact ids {n}": Reads(file("a.txt", lines(*x)), x[2], VALUES) for n, x in enumerate(EXACT)
}
ROWS |= {f"fault {n} in {x[0]}": Refused(file(*x[:2]), x[2]) for n, x in enumerate(FAULTS)}
for number, (name, content, ids) in enumerate(NULL_FIRST):
    ROWS[f"null row {number}"] = Reads(file(name, content), ids, np.array([[np.nan] * 2, [1.5, 2]]))
for mark in ",", "\t":
    for quoting in csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC:
        for style, more in {
            "doubled": {},
            "escaped": {"doublequote": False, "escapechar": "\\"},
        }.items():
            for number, ids in enumerate([AWKWARD, *([each, "a", "b"] for each in AWKWARD[1:])]):
                written = as_written(ids, delimiter=mark, quoting=quoting, **more)
                ROWS[f"{style} quotes {number} with {mark!r} and quoting {quoting}"] = written
ROWS |= {
    "a code page beside plain ids": Reads(
        file("a.csv", lines("id,text,d0,d1,d2\n", "%s,Привет мир,%s", "abc", ",").encode("cp1251")),
        ["a", "b", "c"],
        VALUES,
    ),
    "a long stretch of null rows": Reads(
        file("a.csv", "d0,d1\n" + ",\n" * 9000 + "0.5,1.5\n"),
        None,
        np.array([[np.nan] * 2] * 9000 + [[0.5, 1.5]]),
    ),
    "an escape far down": Reads(
        file("a.csv", "id,d0,d1\n" + '"a\\\\b",0.5,1.5\n' * 9000 + '"\\"c\\", d",0.5,1.5\n'),
        ["a\\b"] * 9000 + ['"c", d'],
        np.tile([0.5, 1.5], (9001, 1)),
    ),
    "a row beyond float32": Reads(
        file("a.csv", "x,y\n1.5,2\n3e-60,4e-60\n"), None, np.array([[1.5, 2], [3, 4]])
    ),
}
