"""Giving a source's side column one type that an output can store."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.io.sources.tables.casting import text_array

TEXT = np.dtypes.StringDType()


def plain(kind: pa.DataType) -> pa.DataType:
    """A type without its encoding. A column of nulls alone counts as text."""
    if pa.types.is_dictionary(kind):
        return plain(kind.value_type)
    return pa.string() if kind in (pa.large_string(), pa.string_view(), pa.null()) else kind


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def first_piece(source: Source, name: str) -> pa.Array:
    """Of the first part that has the column."""
    for part in source.parts:
        if part.n_rows and part.own_names.get(name, name) is not None:
            return next(iter(part.read_column(name, 0, min(part.n_rows, 1024))))
    return pa.nulls(0)


def check_ids(source: Source) -> None:
    """For work that writes the ids: refuse those that are in doubt or cannot be read."""
    if source.id_doubt is not None:
        raise DataError(f"{source.id_doubt}. Name the ids with --id-column (id_column=)")
    if source.id_column is not None:
        first_piece(source, source.id_column)


def common_type(source: Source, name: str, *, nullable: bool = True) -> pa.DataType:
    """A type for the whole column, whose parts may differ. Where no other fits, it is text."""
    kinds = types_of(source, name)
    if not nullable and kinds != {pa.string()} and _has_gaps(source, name):
        return pa.string()
    if kinds and all(map(pa.types.is_integer, kinds)):
        return _integer_type(source, name, kinds)
    if len(kinds) > 1 and all(map(is_number, kinds)) and name != source.id_column:
        return pa.float64()
    return kinds.pop() if len(kinds) == 1 else pa.string()


def types_of(source: Source, name: str) -> set[pa.DataType]:
    """A part has one type for a column, which its first values tell."""
    pieces = (part.read_column(name, 0, part.n_rows) for part in source.parts if part.n_rows)
    filled = (next((x for x in own if x.null_count < len(x)), None) for own in pieces)
    return {plain(piece.type) for piece in filled if piece is not None}


def _has_gaps(source: Source, name: str) -> bool:
    return any(piece.null_count for piece in source.read_column(name, 0, source.n_rows))


def _integer_type(source: Source, name: str, kinds: set[pa.DataType]) -> pa.DataType:
    """At full width, so that ids appended later fit as well."""
    if pa.uint64() not in kinds:
        return pa.int64()
    if not any(map(pa.types.is_signed_integer, kinds)):
        return pa.uint64()
    fitting = (kind for kind in (pa.uint64(), pa.int64()) if holds_all(source, name, kind))
    return next(fitting, pa.string())


def holds_all(source: Source, name: str, kind: pa.DataType) -> bool:
    with suppress(DataError):
        deque(read_as(source, name, kind), 0)
        return True
    return False


def zarr_dtype(source: Source, name: str) -> np.dtype:
    """Zarr has no nulls, so numbers with gaps are stored as text, with blanks."""
    kind = common_type(source, name, nullable=False)
    return numpy_dtype(kind) if is_number(kind) else TEXT


def numpy_dtype(kind: pa.DataType) -> np.dtype:
    """Before pyarrow 26, `to_pandas_dtype` fails where pandas is not installed."""
    return pa.array([], kind).to_numpy(zero_copy_only=False).dtype


def arrow_type(dtype: np.dtype) -> pa.DataType:
    return pa.string() if dtype.kind == "T" else pa.from_numpy_dtype(dtype)


def check_fits(source: Source, name: str, kind: pa.DataType, output: object) -> None:
    """Refuse early a column whose first values cannot join those of type `kind`."""
    piece = first_piece(source, name)
    found = plain(piece.type)
    alike = found == kind or (is_number(found) and is_number(kind))
    if not (alike or kind == pa.string() or piece.null_count == len(piece)):
        raise DataError(
            f"column {name!r} of {source.name} has type {found}, but in {output} it has type {kind}"
        )


def read_as(
    source: Source, name: str, kind: pa.DataType, rows: range | None = None
) -> Iterator[pa.Array]:
    rows = range(source.n_rows) if rows is None else rows
    for piece in source.read_column(name, rows.start, rows.stop):
        try:
            yield as_text(piece) if kind == pa.string() else piece.cast(kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise DataError(
                f"column {name!r} of {source.name} is not all {kind}: {error}"
            ) from None


def read_for_zarr(source: Source, name: str, dtype: np.dtype) -> Iterator[np.ndarray]:
    for piece in read_as(source, name, arrow_type(dtype)):
        if dtype.kind == "T":
            yield np.array(piece.fill_null("").to_pylist(), TEXT)
        elif piece.null_count and dtype.kind != "f":
            raise DataError(f"column {name!r} of {source.name} has gaps, which {dtype} cannot hold")
        else:
            yield piece.to_numpy(zero_copy_only=False)


def as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_fixed_size_binary(values.type):  # Hashes and UUIDs.
        return pa.array([v if v is None else v.hex() for v in values.to_pylist()], pa.string())
    if values.type.num_fields:
        return text_array(values.to_pylist())
    if not isinstance(values.type, pa.BaseExtensionType):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return values.cast(pa.string())
    return pa.array(map(_spelled, values.to_pylist()), pa.string())


def _spelled(value: Any) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return None if value is None else str(value)
