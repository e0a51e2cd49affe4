"""Turning Arrow arrays of numbers, of lists and of their printed forms into NumPy rows."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.tables.casting import text_array

Locate = Callable[[int], str]
"""Names the place of an array's item, for a message."""

MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"])
"""The spellings, in lower case, of a value that is absent."""

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_PRINTED_LIST = re.compile(r"\s*((np\.)?array\(|tensor\()?[\[({]+\s*(np\.\w+\()?[+-]?(\.?\d|nan)")
_BARE_LIST = re.compile(r"\s*([+-]?\d+(\.\d*)?([eE][+-]?\d+)?[,\s]+){7}[+-]?\d")
_LOOSE_NUMBER = re.compile(
    r"[(+−$€£-]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([,.'\s]\d{3})+([.,]\d+)?|inf|infinity)"
    r"(e[+−-]?\d{1,3})?[)%-]?",
    re.IGNORECASE,
)
_DECIMAL_COMMAS = r"^[\[({ ]*(-?\d+,\d+(e-?\d+)?,? +){2}-?\d+,\d"
# What NumPy and PyTorch print around the numbers.
_WRAPPING = r"np\.\w+\(|array\(|tensor\(|shape=\([^)]*\)|\w+=[^,)]*|[()]"


def counting_from(first: int, locate: Locate) -> Locate:
    return lambda index: locate(first + int(index))


def looks_numeric(text: str) -> bool:
    """Whether text is meant as a number, in a spelling that may yet be refused."""
    return _LOOSE_NUMBER.fullmatch(text) is not None


def is_printed_list(text: str) -> bool:
    """Whether text is a list of numbers, unlike "[1] Introduction" or "(2020)"."""
    if _BARE_LIST.match(text):
        return True
    if not _PRINTED_LIST.match(text):
        return False
    items = re.sub(rf"{_WRAPPING}|[][{{}},]", " ", text[:400]).split()
    return len(items) > 1 and all(_plain(item) is not None for item in items[:2])


def parse_numbers(texts: pa.Array, locate: Locate, *, decimal_comma: bool = False) -> np.ndarray:
    """Parse text as float64, with NaN for what is missing."""
    plain = texts
    if decimal_comma:
        # A point among decimal commas may set off thousands, so it must not parse.
        plain = pc.replace_substring(pc.replace_substring(texts, ".", "'"), ",", ".")
    for tidy in (lambda cells: cells, tidied):
        try:
            return pc.cast(tidy(plain), pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            continue
    values = np.empty(len(texts))
    for index, text in enumerate(plain.to_pylist()):
        if (value := _plain(text or "")) is None:
            raise DataError(f"{locate(index)}: {_not_a_number(texts[index].as_py())}")
        values[index] = value
    return values


def parse_lists(texts: pa.Array, locate: Locate) -> pa.Array:
    """Parse printed lists, "[1, 2]" or "[1 2]", as lists of float64."""
    texts = pc.fill_null(tidied(texts.cast(pa.large_string())), "")
    cut_short = np.flatnonzero(pc.and_not(pc.starts_with(texts, "["), pc.ends_with(texts, "]")))
    if cut_short.size and not texts[cut_short[0]].as_py().endswith("..."):
        raise DataError(
            f"{locate(cut_short[0])}: the list has no closing bracket. A spreadsheet cuts cells "
            "off at 32,767 characters; export the vectors again from their source"
        )
    if (index := pc.match_substring_regex(texts, _DECIMAL_COMMAS).index(True).as_py()) >= 0:
        raise DataError(f"{locate(index)}: the list seems to have decimal commas. Write points")
    if pc.any(pc.match_substring(texts, "(")).as_py():
        texts = pc.replace_substring_regex(texts, _WRAPPING, " ")
    texts = pc.ascii_trim(pc.replace_substring(texts, ",", " "), "[]{} \t\n")
    items = pc.ascii_split_whitespace(pc.if_else(pc.equal(texts, ""), None, texts))
    offsets = items.offsets.to_numpy()
    values = parse_numbers(items.values, lambda i: locate(offsets.searchsorted(i, "right") - 1))
    return pa.LargeListArray.from_arrays(offsets, values)


def rows_of_lists(lists: pa.Array, width: int, locate: Locate) -> np.ndarray:
    """A matrix with a row for each list: a view where possible. Null and empty lists give NaN."""
    lengths = lengths_of(lists)
    filled = lengths == width
    wrong = np.flatnonzero(~filled & (lengths > 0))
    if wrong.size:
        raise DataError(
            f"{locate(wrong[0])}: the vector has {lengths[wrong[0]]} values, "
            f"but the others have {width}"
        )
    # Unlike `values`, `flatten` minds a slice's offset and leaves out what lies under nulls.
    values = as_numpy(lists.flatten()).reshape(-1, width)
    if filled.all():
        return values
    rows = np.full((len(lists), width), np.nan, np.promote_types(values.dtype, np.float16))
    rows[filled] = values
    return rows


def as_numbers(values: pa.Array, locate: Locate) -> np.ndarray:
    """Numbers, or text that spells them."""
    try:
        return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException:
        return parse_numbers(text_array(values.to_pylist()), locate)


def leniently(values: pa.Array) -> np.ndarray:
    """As float64, with NaN for any text that is no plain number."""
    if values.type != pa.string():
        return as_numpy(values)
    return np.array([_plain((text or "").replace(",", ".")) for text in values.to_pylist()], float)


def dtype_of(type_: pa.DataType) -> np.dtype:
    return as_numpy(pa.array([], getattr(type_, "storage_type", type_))).dtype


def as_numpy(numbers: pa.Array) -> np.ndarray:
    """The values of a numeric array, with NaN for nulls."""
    if not (pa.types.is_floating(numbers.type) or pa.types.is_integer(numbers.type)):
        numbers = numbers.cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def lengths_of(lists: pa.Array) -> np.ndarray:
    lengths = pc.list_value_length(lists)
    return (pc.fill_null(lengths, 0) if lengths.null_count else lengths).to_numpy()


def tidied(texts: pa.Array) -> pa.Array:
    """Without spaces around them, and with nulls for all that spell a missing value."""
    texts = pc.utf8_trim_whitespace(texts)
    missing = pc.is_in(pc.ascii_lower(texts), pa.array(MISSING, texts.type))
    return pc.if_else(missing, None, texts)


def _plain(text: str) -> float | None:
    """The number that text spells, also with a typographic minus or full-width digits."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip().lower()
    if text in MISSING:
        return np.nan
    return float(text) if _NUMBER.fullmatch(text) else None


def _not_a_number(text: str) -> str:
    if text.strip() in ("...", "…") or text.endswith("..."):
        return (
            'the list is cut short with "...", as NumPy and PyTorch print long arrays, so the '
            "file lacks most of its values. Save the vectors again: as Parquet or .npy, or "
            "after turning each into a plain list with .tolist()"
        )
    hint = ""
    if re.search(r"\d[.,'\s]\d", text):
        hint = ". Write numbers with one kind of decimal mark, and no other marks or units"
    return f"{text[:40]!r} is not a number{hint}"
