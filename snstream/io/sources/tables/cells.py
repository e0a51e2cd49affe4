"""Vectors within single cells: lists, text, base64, bytes, sparse records and nested answers."""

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
from snstream.io.sources.limits import MAX_COLUMNS
from snstream.io.sources.tables import numbers
from snstream.io.sources.tables.kinds import Kind, Profile
from snstream.io.sources.tables.names import MANY, is_vector_name
from snstream.io.sources.tables.packed import as_bytes, float_type

_NUMBER = re.compile(r"(?<![\w.])[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_FRACTION = re.compile(r"(?<!\d)\d+[.,]\d+")
_JOINED = re.compile(rf"{_NUMBER.pattern}(?: *+[|;, ]?+ *+{_NUMBER.pattern})++[|;]?")
_PRINTED_SPARSE = re.compile(r"\(\d+, ?\[")
_STRUCTURE = re.compile(r"""[\[\s]*+\{\s*["']|\[+\s*["'][-+.\d]""")
_ENCODER = json.JSONEncoder(ensure_ascii=False, default=str, skipkeys=True)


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
    return isinstance(value, dict) and all(
        isinstance(value.get(part), list) for part in ("indices", "values")
    )


def is_joined(text: str) -> bool:
    """Whether text is numbers with marks between them, unlike a date or a decimal comma."""
    if not _JOINED.fullmatch(text):
        return False
    items = _NUMBER.findall(text)
    marks = set(_NUMBER.sub("", text))
    if not marks or len(marks - {" "}) > 1:
        return False
    return text.count(".") >= 2 or (len(items) > 2 and not marks.isdisjoint("|;"))


def is_encoded(text: str) -> bool:
    """Whether text is a vector in another form than a printed list."""
    content = _judge_readable([text])
    # Now and then a short word is base64 for a few sensible numbers.
    return content.kind is Kind.ENCODED and not (content.packing and content.width < 4)


def judge(cells: Sequence[Any]) -> Profile:
    """What most of the filled cells hold, so that one bad cell is an error and drops no column."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if not filled:
        return Profile(Kind.EMPTY)
    content = _judge_readable(filled[:: len(filled) // 16 + 1])
    if content.kind is Kind.PRINTED_LIST and list(cells).count("[]") > len(filled):
        # These may as well be tags, so they get no more credit than any list in metadata.
        return content._replace(kind=Kind.ENCODED)
    if content.kind is Kind.OTHER and _resemble_vectors(filled):
        return content._replace(kind=Kind.UNREADABLE)
    return content


def decode(cells: Sequence[Any], content: Profile, locate: numbers.Locate) -> pa.Array:
    """The vectors of some cells, as an Arrow array of lists."""
    texts = [cell if _is_printed(cell, content) else None for cell in cells]
    printed = numbers.parse_lists(text_array(texts), locate) if any(texts) else None
    if printed is not None and all(t or c is None for t, c in zip(texts, cells, strict=True)):
        return printed
    rows = []
    for row, cell in enumerate(cells):
        try:
            own = printed[row].as_py() if printed is not None and texts[row] else cell
            rows.append(None if is_missing(own) else _numbers(_core(own), content))
        except _Fault as fault:
            raise DataError(f"{locate(row)}: {fault}") from None
    return pa.array(rows, pa.large_list(pa.float32() if content.packing == "<f4" else pa.float64()))


def text_array(values: Sequence[Any]) -> pa.Array:
    """Values as text, those that are not in their JSON spelling."""

    def as_text(value: Any) -> str:
        text = value if isinstance(value, str) else _ENCODER.encode(value)
        # JSON can escape half of a surrogate pair, which UTF-8 cannot hold.
        return text if text.isascii() else text.encode(errors="replace").decode()

    return pa.array([None if value is None else as_text(value) for value in values], pa.string())


def _judge_readable(cells: Sequence[Any]) -> Profile:
    cores = []
    for cell in cells:
        with suppress(_Fault):
            cores.append(_core(cell))
    packing = float_type([data for core in cores if (data := as_bytes(core))])
    kinds: Counter[Kind] = Counter()
    vectors, fault = [], ""
    for cell in cells:
        try:
            vectors.append(_roughly(cell, packing))
        except _Fault as error:
            fault = fault or str(error)
            continue
        printed = Kind.PRINTED_LIST if _is_printed_list(cell) else Kind.ENCODED
        kinds[Kind.LIST if is_vector(cell) else printed] += 1
    if len(vectors) * 2 < len(cells):
        return Profile(Kind.OTHER, fault=fault)
    widths = Counter(map(len, vectors))
    whole = all(np.array_equal(vector, np.round(vector)) for vector in vectors)
    kind = kinds.most_common(1)[0][0]
    return Profile(kind, widths.most_common(1)[0][0], whole, len(widths) > 1, packing)


def _roughly(cell: Any, packing: str | None) -> np.ndarray:
    """A cell's numbers. Faults within a list are left for the reading, which knows the row."""
    if is_vector(cell):
        # It only matters whether they are whole, which numbers in quotes are not.
        return np.array(
            [x if isinstance(x, float) else 0.5 if type(x) is str else 0.0 for x in cell]
        )
    if not _is_printed_list(cell):
        return _numbers(_core(cell), Profile(Kind.ENCODED, packing=packing))
    found = np.array(_NUMBER.findall(cell), float)
    return np.resize(found, MANY) if "..." in cell else found


def _resemble_vectors(cells: Sequence[Any]) -> bool:
    sizes = {len(data) for cell in cells[:32] if (data := as_bytes(cell))}
    # Hashes run to 64 bytes, and files differ in length.
    if len(cells) > 1 and len(sizes) == 1 and sizes.pop() > 64:
        return True
    return any(map(_is_full_of_numbers, cells))


def _is_full_of_numbers(cell: Any) -> bool:
    if isinstance(cell, dict | list):
        with suppress(RecursionError):
            if any(len(found) >= MANY for _, found in _search(cell) if not _is_whole(found)):
                return True
        return isinstance(cell, dict) and sum(type(x) is float for x in cell.values()) >= MANY
    fractions = _FRACTION.findall(start := cell[:1000]) if isinstance(cell, str) else []
    return len(fractions) >= MANY and sum(map(len, fractions)) * 3 > len(start)


def _is_whole(found: Any) -> bool:
    return isinstance(found, list) and all(type(item) is int for item in found)


def _is_printed_list(cell: Any) -> bool:
    if not isinstance(cell, str) or _PRINTED_SPARSE.match(cell):
        return False
    return numbers.is_printed_list(cell)


def _is_printed(cell: Any, content: Profile) -> bool:
    if content.kind is Kind.PRINTED_LIST and isinstance(cell, str):
        # Among printed lists a cell is one, however damaged, and their parser names the fault.
        return not (_PRINTED_SPARSE.match(cell) or _STRUCTURE.match(cell))
    return _is_printed_list(cell)


def _core(cell: Any) -> Any:
    """The one vector in a cell, without what is wrapped around it."""
    try:
        if isinstance(cell, str):
            cell = _parsed(cell.strip())
        if not isinstance(cell, dict | list) or not (found := list(_search(cell))):
            return cell
    except RecursionError:
        raise _Fault("a value is nested too deeply") from None
    vectors = [vector for named, vector in found if named] or [vector for _, vector in found]
    if len(vectors) > 1:
        raise _Fault(several(len(vectors)))
    return vectors[0]


def several(count: int) -> str:
    return f"one row holds {count} vectors. Give each its own row, or pool them into one"


def _parsed(text: str) -> Any:
    sparse = _PRINTED_SPARSE.match(text)
    if not (sparse or _STRUCTURE.match(text)):
        return text
    with suppress(ValueError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python remarks on odd escapes as it would in source code.
        value = ast.literal_eval(text)
        return dict(zip(("size", "indices", "values"), value, strict=True)) if sparse else value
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


def _numbers(core: Any, content: Profile) -> np.ndarray:
    if is_sparse(core):
        return _dense(core, content.width)
    if content.packing and (data := as_bytes(core)):
        if len(data) % np.dtype(content.packing).itemsize:
            raise _Fault(f"{len(data)} bytes make no whole number of values")
        return np.frombuffer(data, content.packing)
    if isinstance(core, str) and is_joined(core):
        return np.array(_NUMBER.findall(core), float)
    if is_vector(core) or (isinstance(core, list) and content.width):
        return _floats(core)
    if len(as_bytes(core) or b"") >= 16 or isinstance(core, bytes):
        raise _Fault("its bytes are not plainly float32 or float64. Decode them to lists")
    raise _Fault(f"{reprlib.repr(core)} is not a list of numbers")


def _floats(items: list[Any]) -> np.ndarray:
    with suppress(pa.ArrowException, OverflowError, ValueError):
        return numbers.as_numpy(pa.array(items, pa.float64()))
    try:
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
