"""Lance tables, read through `pylance` a fragment at a time."""

import os
from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, listed
from snstream.io.sources.base import PIECE_BYTES, Seal, overlaps
from snstream.io.sources.stored import NoRowsError, damage_named, require, situate, situate_within
from snstream.io.sources.tables.base import Batches, TableSource, numbered
from snstream.io.sources.wrappers import from_bfloat16
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

_CACHE_BYTES = 16 << 20
"""For each of Lance's caches. Reading in order has little use for them."""
_NAN_WORD = 0x7FC0
"""NaN in bfloat16."""
_S3_OPTIONS = {
    **dict.fromkeys(("key", "aws_access_key_id"), "aws_access_key_id"),
    **dict.fromkeys(("secret", "aws_secret_access_key"), "aws_secret_access_key"),
    **dict.fromkeys(("token", "aws_session_token"), "aws_session_token"),
    **{"endpoint_url": "aws_endpoint", "region_name": "aws_region", "anon": "aws_skip_signature"},
}
"""Lance has its own client, with other names for the options of s3fs."""
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
"""The most specific first. The last is Lance's own."""


class LanceSource(TableSource):
    """One version of a table, without its deleted rows."""

    read_bytes = 12 * PIECE_BYTES

    def __init__(
        self, place: Place, column: str | None, id_column: str | None, only: Collection[str] = ()
    ) -> None:
        self.place = place
        situate(self, place)
        self._version: int | None = None
        with damage_named(place, "a Lance table", ValueError):
            table = self._table
            live = table.get_fragments()
            fragments = [
                f
                for f in live
                if not only or any(f"data/{file.path}" in only for file in f.data_files())
            ]
            self.set_groups(fragment.count_rows() for fragment in fragments)
        self.cuts = None  # Any range costs only its own rows.
        self._version = table.version
        self._ids = [fragment.fragment_id for fragment in fragments]
        self._files = [[file.path for file in each.data_files()] for each in fragments]
        if len(fragments) < len(live):
            situate_within(self, place, only)
        if not self.n_rows:
            raise NoRowsError(place)
        self.facts = {"format": "Lance", "version": self._version}
        fields = [f.with_type(_widened_type(f.type)) for f in table.schema]
        self.find_vectors(pa.schema(fields, table.schema.metadata), column, id_column)

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        for index, low, high in overlaps(self._starts, start, self.n_rows):
            # One scan of many rows would read far ahead of its consumer.
            for offset in range(low, high, size):
                first = int(self._starts[index] + offset)
                fetch = partial(self._fetch, index, names, offset, int(min(size, high - offset)))
                yield from numbered(retrying(fetch, self.locate(first)).to_batches(), first)

    def seal(self, n_rows: int, columns: Sequence[str]) -> Seal:
        """A table's files never change, and a fragment's deletions only grow."""
        count = int(self._starts.searchsorted(n_rows, "right")) - 1
        starts = self._starts[: count + 1].tolist()
        return Seal.of((self._files[:count], starts), starts[-1])

    def _fetch(self, index: int, names: Sequence[str], offset: int, count: int) -> pa.Table:
        fragment = self._table.get_fragment(self._ids[index])
        if fragment is None or _first_file(fragment) != self._files[index][0]:
            raise DataError(f"{self.name} was replaced after it was opened")
        quoted = [f"`{name}`" for name in names]
        # A blob would else come as its place in a file. Only a copy needs its bytes.
        blobs = "all_binary" if len(names) > 1 else None
        table = fragment.scanner(
            columns=quoted, offset=offset, limit=count, batch_size=count, blob_handling=blobs
        ).to_table()
        columns = list(map(_widened, table.columns))
        fields = [
            pa.field(name, column.type, metadata=field.metadata)
            for name, column, field in zip(names, columns, table.schema, strict=True)
        ]
        return pa.table(columns, schema=pa.schema(fields, self._table.schema.metadata))

    @cached_property
    def _table(self) -> Any:
        place = self.place
        return require("lance", "lance", place).dataset(
            place.path if place.local else place.location,
            self._version,
            storage_options=None if place.local else _storage_options(place),
            metadata_cache_size_bytes=_CACHE_BYTES,
            index_cache_size_bytes=_CACHE_BYTES,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}


def _first_file(fragment: Any) -> str:
    return str(fragment.data_files()[0].path)


def _storage_options(place: Place) -> dict[str, str]:
    if "s3" not in np.atleast_1d(type(place.fs).protocol):
        raise DataError(f"{place}: a Lance table is read from a local folder or from s3:// only")
    given = dict(place.fs.storage_options)
    given.update(given.pop("client_kwargs", None) or {})
    if unknown := sorted(given.keys() - _S3_OPTIONS.keys()):
        raise DataError(f"{place}: Lance cannot use the storage options {listed(unknown)}")
    options = {_S3_OPTIONS[name]: str(value) for name, value in given.items() if value}
    # Lance must read from the server on which s3fs has found the table.
    named = [
        options.get("aws_endpoint"),
        place.fs.endpoint_url,
        *map(os.getenv, _ENDPOINT_VARIABLES),
    ]
    if endpoint := next(filter(None, named), ""):
        options["aws_endpoint"] = endpoint
    if endpoint.lower().startswith("http:"):
        options["aws_allow_http"] = "true"
    return options


def _widened_type(kind: pa.DataType) -> pa.DataType:
    # The extension is in the items' type once `lance.arrow` is imported, else in their field.
    items = getattr(kind, "value_field", None)
    halves = items is not None and "lance.bfloat16" in f"{items.type} {items.metadata}"
    return pa.list_(pa.float32(), getattr(kind, "list_size", -1)) if halves else kind


def _widened(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Lists of bfloat16 as lists of float32."""
    if (kind := _widened_type(column.type)) == column.type:
        return column
    chunks = []
    for lists in column.chunks:
        words = getattr(lists.values, "storage", lists.values).view(pa.uint16())
        values = from_bfloat16(words.fill_null(_NAN_WORD).to_numpy())
        own = lists.buffers()[: kind.num_buffers]
        chunks.append(
            pa.Array.from_buffers(kind, len(lists), own, -1, lists.offset, [pa.array(values)])
        )
    return pa.chunked_array(chunks, kind)
