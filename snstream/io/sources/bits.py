"""Binary embeddings, eight dimensions to a byte: unpacking them, and telling them from numbers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from snstream.errors import DataError, warn
from snstream.io.sources.base import Chain, Rows, Source
from snstream.io.sources.views import View

if TYPE_CHECKING:
    import pyarrow as pa

_SAMPLE_ROWS = 128
"""A safe guess. Every pair of these rows is compared, so the cost grows as their square."""
_SIGNS = 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int8) - 1


class Unpacked(View):
    def __init__(self, whole: Source, signed: bool) -> None:
        super().__init__(whole)
        self.signed = signed if whole.dtype.itemsize > 1 else whole.dtype.kind == "i"
        self.n_columns = 8 * whole.n_columns
        self.dtype = np.dtype(np.int8)
        self.dimension_names = tuple(
            f"bit {b} of {n}" for n in whole.dimension_names for b in range(8)
        )

    def convert(self, rows: Rows, first: int) -> Rows:
        null = np.isnan(rows).any(axis=1, keepdims=True) if rows.dtype.kind == "f" else False
        values = np.where(null, 0, rows) if np.any(null) else rows
        if values.dtype.itemsize > 1:
            for row in np.flatnonzero(~_are_bytes(values, self.signed).all(axis=1))[:1]:
                span = "-128 to 127" if self.signed else "0 to 255"
                raise DataError(
                    f"{self.locate(first + int(row))}: --bits (bits=) needs whole numbers "
                    f"from {span}"
                )
        signs = unpack(values, self.signed)
        return np.where(null, np.float16(np.nan), signs) if np.any(null) else signs

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        return self.whole.read_table(start, stop, size)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "stored_as": "packed bits"}


def unpack(values: np.ndarray, signed: bool) -> np.ndarray:
    """+1 and -1, highest bit first. sentence-transformers' signed bytes are offset by 128."""
    codes = values.astype(np.int16) + (128 if signed else 0)
    return _SIGNS.take(codes, axis=0).reshape(len(values), 8 * values.shape[1])


def unpacked(source: Source) -> Source:
    if source.sparse or source.dtype.kind == "b":
        raise DataError(f"{source.name} holds no bytes, so --bits (bits=) does not apply")
    if isinstance(source.parts[0], Unpacked):
        return source
    # Text and wide integers do not say which kind of byte they hold.
    signed = source.dtype.itemsize > 1 and bool((_head(source) < 0).any())
    if not isinstance(source, Chain):
        return Unpacked(source, signed)
    chain = Chain([Unpacked(p, signed) for p in source.parts], source.name, source.passed_over)
    chain.location, chain.searched = source.location, source.searched
    return chain


def warn_if_packed(source: Source) -> None:
    if source.dtype.kind not in "iu" or source.sparse or source.n_rows < 8 or source.n_columns < 4:
        return
    with suppress(DataError):  # The pass that needs a damaged row reports it.
        if _look_packed(_head(source)[:, :512]):
            warn(
                f"the bytes of {source.name} look like packed bits, but are read as numbers. "
                "If they are binary embeddings, pass --bits (bits=True)"
            )


def _head(source: Source) -> np.ndarray:
    pieces = source.read(0, min(source.n_rows, _SAMPLE_ROWS))
    return np.concatenate([np.empty((0, source.n_columns), source.dtype), *pieces])


def _are_bytes(values: np.ndarray, signed: bool) -> np.ndarray:
    low = -128 if signed else 0
    return (values >= low) & (values <= low + 255) & (values == np.round(values))


def _look_packed(values: np.ndarray) -> bool:
    """Packed, the low bits tell which rows are alike as well as the high ones do.

    In a number they are noise, unless it is rounded or mostly zero, which shows in the high bits.
    The thresholds are safe guesses; a wrong verdict costs only a warning.
    """
    values = values[~np.isnan(values).any(axis=1)]
    signed = bool((values < 0).any())
    if len(values) < 2 or not _are_bytes(values, signed).all():
        return False
    planes = unpack(values, signed).reshape(*values.shape, 8).transpose(2, 0, 1).astype(np.float32)
    # Small numbers leave the highest bit unset, and those about the middle oppose the next to it.
    if max(abs(planes[0].mean()), abs((planes[0] * planes[1]).mean())) > 0.6:
        return False
    if np.mean(abs(planes[:7].sum(axis=0)) == 7) > 0.2:  # Clipped to the range.
        return False
    first, second = np.triu_indices(len(values), 1)
    alike = (planes @ planes.transpose(0, 2, 1))[:, first, second]
    high, low = alike[0] * alike[1], alike[-2] * alike[-1]
    shared = alike[:4].sum(axis=0) * alike[4:].sum(axis=0)
    beyond_chance = shared.sum() > 3 * np.sqrt(np.square(shared).sum())
    return bool(beyond_chance and low.mean() > 0.2 * abs(high.mean()))
