"""The two kinds of row in the table, and the ways to save an input."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.io.samples import IDS, MATRIX, saved
from tests.io.tables import FORMS

N = len(MATRIX)
LISTS = {"embedding": MATRIX.tolist()}
RUN = {f"dim_{at}": column for at, column in enumerate(MATRIX.T.tolist())}
LETTERS = dict(zip("abcdefghijkl", MATRIX.T.tolist(), strict=True))
FACTS = {"id": IDS, "year": [1990 + row % 7 for row in range(N)], "score": [0.5, 0.25] * (N // 2)}
MAIN_FORMS = ["parquet", "csv", "jsonl", "pandas"]


class Reads(NamedTuple):
    """`make` takes no argument, saves into the working folder, and returns the input."""

    make: object
    ids: list | None = IDS
    rows: np.ndarray = MATRIX
    options: dict | None = None


class Refused(NamedTuple):
    """With the options of `then`, which the message must name, the same input is read."""

    make: object
    message: str
    then: Reads | None = None
    options: dict | None = None


def settled(ids=IDS, rows=MATRIX, **options):
    return Reads(None, ids, rows, options)


def file(name, content):
    """`content` is text or bytes, or a function that writes to a path."""

    def make():
        path = saved(Path(), name, b"" if callable(content) else content)
        if callable(content):
            path.unlink()
            content(path)
        return path

    return make


def files(contents, target=""):
    """A folder of files, or a list or a glob within it."""

    def make():
        for name, content in contents.items():
            file(f"data/{name}", content)()
        return [f"data/{x}" for x in target] if isinstance(target, list) else f"data/{target}"

    return make


def table(form, columns):
    return lambda: FORMS[form](Path(), columns)


def with_nulls(*rows):
    matrix = MATRIX.copy()
    matrix[list(rows)] = np.nan
    return matrix
