"""Binary embeddings, eight dimensions to a byte: unpacking them, and telling them from numbers."""

from contextlib import suppress
from functools import partial

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.wrappers import Chain, Converted

_SAMPLE_ROWS = 128
"""Every pair of these rows is compared, so the cost grows as their square."""
_SIGNS = 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int8) - 1
_PACKED = {"stored_as": "packed bits"}


def unpack(values: np.ndarray, signed: bool) -> np.ndarray:
    """+1 and -1, highest bit first. sentence-transformers' signed bytes are offset by 128."""
    codes = values.astype(np.int16) + (128 if signed else 0)
    return _SIGNS.take(codes, axis=0).reshape(len(values), 8 * values.shape[1])


def unpacked(source: Source) -> Source:
    if source.sparse or source.dtype.kind == "b":
        raise DataError(f"{source.name} holds no bytes, so --bits (bits=) does not apply")
    if _PACKED.items() <= source.facts.items():
        return source
    # Text and wide integers do not say which kind of byte they hold.
    signed = source.dtype.itemsize > 1 and bool((_head(source) < 0).any())
    parts = [_unpacked_part(part, signed) for part in source.parts]
    whole = Chain(parts, source.name) if isinstance(source, Chain) else parts[0]
    whole.location, whole.searched = source.location, source.searched
    whole.options = source.options
    whole.facts = {**source.facts, **_PACKED}
    return whole


def refuse_packed(source: Source) -> None:
    may_be_bytes = source.dtype.kind in "iu" or source.is_text
    if not may_be_bytes or source.sparse or source.n_rows < 8 or source.n_columns < 4:
        return
    packed = False
    with suppress(DataError):  # The pass that needs a damaged row reports it.
        packed = _look_packed(_head(source)[:, :512])
    if packed:
        raise DataError(
            f"the bytes of {source.name} look like packed bits. If they are binary embeddings, "
            "pass --bits (bits=True); if they are numbers, --no-bits (bits=False)"
        )


def _unpacked_part(part: Source, signed: bool) -> Source:
    signed = signed if part.dtype.itemsize > 1 else part.dtype.kind == "i"
    signs = Converted(part, partial(_unpack_piece, part, signed))
    signs.n_columns, signs.dtype = 8 * part.n_columns, np.dtype(np.int8)
    signs.dimension_names = tuple(f"bit {b} of {n}" for n in part.dimension_names for b in range(8))
    return signs


def _unpack_piece(part: Source, signed: bool, rows: Rows, first: int) -> Rows:
    null = np.isnan(rows).any(axis=1, keepdims=True) if rows.dtype.kind == "f" else False
    values = np.where(null, 0, rows) if np.any(null) else rows
    if values.dtype.itemsize > 1 and not (fit := _are_bytes(values, signed).all(axis=1)).all():
        raise DataError(
            f"{part.locate(first + int(fit.argmin()))}: --bits (bits=) needs whole numbers from "
            + ("-128 to 127" if signed else "0 to 255")
        )
    signs = unpack(values, signed)
    return np.where(null, np.float16(np.nan), signs) if np.any(null) else signs


def _head(source: Source) -> np.ndarray:
    pieces = source.read(0, min(source.n_rows, _SAMPLE_ROWS))
    return np.concatenate([np.empty((0, source.n_columns), source.dtype), *pieces])


def _are_bytes(values: np.ndarray, signed: bool) -> np.ndarray:
    low = -128 if signed else 0
    return (values >= low) & (values <= low + 255) & (values == np.round(values))


def _look_packed(values: np.ndarray) -> bool:
    """Packed, the low bits tell which rows are alike as well as the high ones do.

    In a number they are noise, unless it is rounded or mostly zero, which shows in the high bits.
    Copies of a row agree in all bits either way, so each counts once.
    """
    values = values[~np.isnan(values).any(axis=1)]
    signed = bool((values < 0).any())
    if len(values) < 2 or not _are_bytes(values, signed).all():
        return False
    values = np.unique(values, axis=0)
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
