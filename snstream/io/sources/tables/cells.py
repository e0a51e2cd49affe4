"""Vectors within single cells: printed, as base64 or bytes, sparse, or within JSON."""

import ast
import json
import re
import reprlib
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import MAX_COLUMNS
from snstream.io.sources.choosing.names import is_vector_name
from snstream.io.sources.choosing.vectors import Kind, Profile
from snstream.io.sources.tables import numbers
from snstream.io.sources.tables.casting import text_array
from snstream.io.sources.tables.packed import as_bytes, float_type

_NUMBER = re.compile(r"(?<![\w.])[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_JOINED = re.compile(rf"{_NUMBER.pattern}(?: *+[|;, ]?+ *+{_NUMBER.pattern})++[|;]?")
_PRINTED_SPARSE = re.compile(r"\(\d+, ?\[")
_STRUCTURE = re.compile(rf"""[\[\s]*+\{{\s*["']|\[+\s*["'][-+.\d]|{_PRINTED_SPARSE.pattern}""")
_LONGEST_LABEL = 64
"""Hashes and names have up to so many characters or bytes."""
_LARGEST_QUANTISED = 255


class _Fault(Exception):
    """Why a cell is no vector. Whoever catches it knows the place."""


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return len(cell) < 20 and cell.strip(" []{}").lower() in numbers.MISSING
    return cell is None or (isinstance(cell, list | dict | bytes) and not cell)


def is_vector(value: Any) -> bool:
    """Whether a value is a list of numbers, perhaps in quotes, as far as its two ends tell."""
    if not isinstance(value, list) or not value or isinstance(value[0], list | dict):
        return False
    ends = [item for item in value[:4] + value[-4:] if str(item).lower() not in numbers.MISSING]
    if all(isinstance(item, str) and numbers.looks_numeric(item) for item in ends):
        return any("." in item for item in ends) if ends else "" not in value
    return all(type(item) in (int, float) for item in ends)


def is_sparse(value: Any) -> bool:
    """Whether a value lists positions and their numbers, as Spark's sparse vectors do."""
    parts = "indices", "values"
    return isinstance(value, dict) and all(isinstance(value.get(x), list) for x in parts)


def spells_vector(text: str) -> bool:
    """Whether text is meant as a vector, in a form that may yet be refused."""
    return numbers.is_printed_list(text) or profile_of_cells([text], False).kind is Kind.VECTORS


def several(count: int) -> str:
    return f"one row holds {count} vectors. Give each its own row, or pool them into one"


def profile_of_lists(lists: pa.Array) -> Profile:
    lengths = Counter(length for length in numbers.lengths_of(lists).tolist() if length)
    values = numbers.as_numpy(lists.flatten())
    large = np.abs(values).max(initial=0) > _LARGEST_QUANTISED
    tokens = np.array_equal(values, np.round(values)) and (large or len(lengths) > 1)
    return Profile(Kind.VECTORS, max(lengths, key=lengths.__getitem__, default=0), bool(tokens))


def profile_of_cells(cells: Sequence[Any], is_text: bool) -> Profile:
    """What most of the filled cells hold, so that one bad cell is an error and drops no column."""
    if not (filled := [cell for cell in cells if not is_missing(cell)]):
        return Profile(Kind.OTHER, fault="is empty" if cells else "")
    texts = [cell.strip() for cell in filled if isinstance(cell, str)]
    if is_text and 2 * len(numeric := list(filter(numbers.looks_numeric, texts))) >= len(filled):
        return Profile(
            Kind.WHOLE if all(x.lstrip("+-").isdecimal() for x in numeric) else Kind.REAL
        )
    filled = filled[:: len(filled) // 16 + 1]
    packing = float_type([data for cell in filled if (data := _bytes_in(cell))])
    vectors, fault = [], ""
    for cell in filled:
        try:
            vectors.append(_vector_in(cell, Profile(Kind.VECTORS, packing=packing)))
        except _Fault as error:
            fault = fault or f"cannot be read: {error}"
    found = profile_of_lists(pa.array(vectors, pa.list_(pa.float64())))
    # Now and then a short word is base64 for a few sensible numbers.
    if 2 * len(vectors) >= len(filled) and not (packing and found.width < 4):
        return found._replace(packing=packing)
    if _are_most(map(_is_printed, filled)) or _are_most(map(is_sparse, filled)):
        return Profile(Kind.OPAQUE, fault=fault)
    if _are_most(len(re.findall(r"[^\W\d] +[^\W\d]", text[:200])) > 1 for text in texts):
        return Profile(Kind.PROSE)
    if _are_most(isinstance(x, str | bytes) and len(x) > _LONGEST_LABEL for x in filled):
        return Profile(Kind.OPAQUE, fault=fault)
    return Profile(Kind.OTHER)


def decode(cells: pa.Array, profile: Profile, locate: numbers.Locate) -> pa.Array:
    """The vectors of some cells, as an Arrow array of lists."""
    values = cells.to_pylist()
    if all(is_missing(cell) or _is_printed(cell) for cell in values):
        return numbers.parse_lists(text_array([cell or None for cell in values]), locate)
    rows = []
    for row, cell in enumerate(values):
        try:
            rows.append(None if is_missing(cell) else _vector_in(cell, profile))
        except _Fault as fault:
            raise DataError(f"{locate(row)}: {fault}") from None
    return pa.array(rows, pa.large_list(pa.float32() if profile.packing == "<f4" else pa.float64()))


def _are_most(verdicts: Any) -> bool:
    counts = Counter(verdicts)
    return counts[True] > counts[False]


def _is_printed(cell: Any) -> bool:
    return isinstance(cell, str) and numbers.is_printed_list(cell) and not _STRUCTURE.match(cell)


def _bytes_in(cell: Any) -> bytes | None:
    with suppress(_Fault):
        return as_bytes(_unwrapped(cell))
    return None


def _vector_in(cell: Any, profile: Profile) -> np.ndarray:
    core = _unwrapped(cell)
    if is_sparse(core):
        return _dense(core, profile.width)
    if profile.packing and (data := as_bytes(core)):
        if len(data) % np.dtype(profile.packing).itemsize:
            raise _Fault(f"{len(data)} bytes make no whole number of values")
        return np.frombuffer(data, profile.packing)
    if isinstance(core, str) and _is_joined(core):
        return np.array(_NUMBER.findall(core), float)
    # Once a column is known to hold vectors, a damaged one is parsed, which names the fault.
    is_list = isinstance(core, list) or (isinstance(core, str) and core.startswith("["))
    if is_vector(core) or _is_printed(core) or (is_list and profile.width):
        return _floats(core)
    if len(as_bytes(core) or b"") >= 16 or isinstance(core, bytes):
        raise _Fault("its bytes are not plainly float32 or float64. Decode them to lists")
    raise _Fault(f"{reprlib.repr(core)} is not a list of numbers")


def _is_joined(text: str) -> bool:
    """Whether text is numbers with marks between them, unlike a date or a decimal comma."""
    marks = set(_NUMBER.sub("", text)) if _JOINED.fullmatch(text) else set()
    if not marks or len(marks - {" "}) > 1:
        return False
    return text.count(".") >= 2 or text.count("|") + text.count(";") >= 2


def _unwrapped(cell: Any) -> Any:
    """The one vector in a cell, without what is wrapped around it."""
    try:
        cell = _parsed(cell.strip()) if isinstance(cell, str) else cell
        found = list(_search(cell)) if isinstance(cell, dict | list) else []
    except RecursionError:
        raise _Fault("a value is nested too deeply") from None
    vectors = [vector for named, vector in found if named] or [vector for _, vector in found]
    if len(vectors) > 1:
        raise _Fault(several(len(vectors)))
    return vectors[0] if vectors else cell


def _parsed(text: str) -> Any:
    """JSON, or what Python or Spark print."""
    if not _STRUCTURE.match(text):
        return text
    with suppress(ValueError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python remarks on odd escapes as it would in source code.
        value = ast.literal_eval(text)
        is_spark = _PRINTED_SPARSE.match(text)
        return dict(zip(("size", "indices", "values"), value, strict=True)) if is_spark else value
    return text


def _search(value: Any, named: bool = False) -> Iterator[tuple[bool, Any]]:
    """Each vector within a value, and whether it lies under a vector's name."""
    if is_vector(value) or is_sparse(value) or (named and as_bytes(value)):
        yield named, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _search(item, is_vector_name(str(key)) or (named and key != "shape"))
    elif isinstance(value, list):
        for item in value:
            yield from _search(item, named)


def _floats(items: list[Any] | str) -> np.ndarray:
    """Of a list, or of a printed one."""
    try:
        if isinstance(items, str):
            return numbers.parse_lists(text_array([items]), lambda _: "").values.to_numpy(False)
        with suppress(pa.ArrowException, OverflowError, ValueError):
            return numbers.as_numpy(pa.array(items, pa.float64()))
        return numbers.parse_numbers(text_array(items), lambda _: "")
    except (DataError, TypeError) as error:
        raise _Fault(str(error).removeprefix(": ")) from None


def _dense(sparse: Any, width: int) -> np.ndarray:
    size, indices, values = map(sparse.get, ("size", "indices", "values"))
    if type(size) is not int or not 0 < size <= MAX_COLUMNS:
        raise _Fault(
            f"a sparse vector must state a size of at most {MAX_COLUMNS:,}. "
            "Save such rows with scipy.sparse.save_npz"
        )
    if width and size != width:
        raise _Fault(f"the vector has {size} values, but the others have {width}")
    fit = all(type(index) is int and 0 <= index < size for index in indices)
    if not (fit and len(set(indices)) == len(indices) == len(values)):
        raise _Fault("the indices of a sparse vector do not match its size and values")
    dense = np.zeros(size)
    dense[indices] = _floats(values)
    return dense
