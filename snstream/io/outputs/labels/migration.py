"""Labels of earlier releases, which named a level's column after its number of topics.

Before such an output is extended, it is written again with the present names. Like any output, it
changes in one step.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from snstream.io.outputs.labels.columns import level_name
from snstream.io.outputs.row_tables import part_name, suffix_of, write_parquet
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder, replacing
from snstream.io.storage.staging import DRAFT, Put, staging

Renamed = dict[str, str]


def new_names(columns: list[str], levels: tuple[int, ...]) -> Renamed:
    """None are given if the columns cannot be of these levels, whose numbers only ever rise."""
    old = [name for name in columns if re.fullmatch(r"topic_\d+", name)]
    counts = [int(name.removeprefix("topic_")) for name in old]
    if len(old) != len(levels) or any(map(int.__gt__, counts, levels)):
        return {}
    return {name: level_name(level) for level, name in enumerate(old, 1)}


def rename_columns(place: Place, renamed: Renamed, n_rows: int) -> None:
    """`n_rows` are finished."""
    suffix = suffix_of(place)
    if suffix == ".zarr":
        _rename_arrays(place, renamed, n_rows)
    elif not suffix:
        _rename_in_parts(place, renamed, n_rows)
    else:
        copy = _copy_csv if suffix == ".csv" else _copy_parquet
        with replacing(place) as file, place.fs.open(place.path, "rb") as earlier:
            copy(earlier, renamed, file)


def _copy_csv(earlier: IO[bytes], renamed: Renamed, file: IO[bytes]) -> None:
    old, new = (",".join(names).encode() for names in (renamed, renamed.values()))
    file.write(earlier.read(files.BLOCK_BYTES).replace(old, new, 1))
    file.writelines(iter(partial(earlier.read, files.BLOCK_BYTES), b""))


def _copy_parquet(earlier: IO[bytes], renamed: Renamed, file: IO[bytes]) -> None:
    parquet = pq.ParquetFile(earlier)
    fields = (
        field.with_name(renamed.get(field.name, field.name)) for field in parquet.schema_arrow
    )
    schema = pa.schema(fields, parquet.schema_arrow.metadata)
    tables = (pa.table(batch.columns, schema=schema) for batch in parquet.iter_batches())
    write_parquet(file, schema, tables)


def _rename_in_parts(place: Place, renamed: Renamed, n_rows: int) -> None:
    def put_parts(put: Put) -> None:
        for name in files.names_in(place):
            if name.startswith("part-") and name < part_name(n_rows):
                earlier = pa.BufferReader(files.get(place.extended(f"/{name}")))
                _copy_parquet(earlier, renamed, sink := pa.BufferOutputStream())
                put(f"{DRAFT}/{name}", [sink.getvalue()])

    _publish(place, put_parts, marks.parquet_marks("labels"))


def _rename_arrays(place: Place, renamed: Renamed, n_rows: int) -> None:
    def put_arrays(put: Put) -> None:
        for path in files.listing(place).keys() - {marks.METADATA}:
            array, slash, rest = path.partition("/")
            content = files.get(place.extended(f"/{path}"))
            put(f"{DRAFT}/{renamed.get(array, array)}{slash}{rest}", [content])

    columns = [renamed.get(name, name) for name in marks.read_mark(place)["columns"]]
    metadata = marks.group_metadata("labels", columns, place, rows=n_rows)
    _publish(place, put_arrays, {marks.METADATA: metadata})


def _publish(place: Place, fill: Callable[[Put], None], finishing: dict[str, bytes]) -> None:
    with staging(place) as stage:
        publish_folder(stage, [stage.write("renamed", fill)], finishing, place)
