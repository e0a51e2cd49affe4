"""Opening paths, folders, globs and lists of them as one source."""

from functools import partial
from typing import Any

from snstream.errors import DataError
from snstream.io.sources.base import Chain, Source
from snstream.io.sources.formats import format_by_content
from snstream.io.sources.listing import Found, list_files, with_tables
from snstream.io.sources.partitions import Partition, add_partition, partitions_of
from snstream.io.sources.shards import agreeing, warn_if_stacked
from snstream.io.sources.sifting import sift
from snstream.io.sources.stored import NoRowsError, abridged
from snstream.io.sources.views import widened
from snstream.io.storage.marks import is_mark
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying


def open_files(
    paths: Any, column: str | None, id_column: str | None, storage_options: dict[str, Any] | None
) -> Source:
    given = paths if isinstance(paths, list | tuple) else [paths]
    places = [Place.of(path, storage_options) for path in given]
    listings = [retrying(partial(list_files, place), place) for place in places]
    if len(places) == 1 and _is_single(places[0], listings[0]):
        return _open_file(listings[0][0], column, id_column, {})
    return _open_shards(places, listings, column, id_column)


def _open_shards(
    places: list[Place], listings: list[list[Found]], column: str | None, id_column: str | None
) -> Source:
    name = places[0].name if len(places) == 1 else f"{places[0]} and {len(places) - 1} more"
    data, rest, parts = [], [], []
    for place, found in zip(places, listings, strict=True):
        shards, others = (found, []) if _is_single(place, found) else sift(place, found)
        data += shards
        rest += others
    data = retrying(partial(with_tables, data), name)
    partitions = partitions_of([item.place for item in data], places)
    for item, partition in zip(data, partitions, strict=True):
        try:
            parts.append(_open_file(item, column, id_column, partition))
        except NoRowsError:
            rest.append(item)
    if not parts:
        raise NoRowsError(name)
    rest = [item for item in rest if not is_mark(item.place.path)]
    passed_over = [item.place.name for item in sorted(rest, key=lambda item: item.clutter)]
    chain = Chain(agreeing(parts), name, abridged(passed_over))
    chain.searched = [
        place.location
        for place, found in zip(places, listings, strict=True)
        if not _is_single(place, found)
    ]
    if len(places) == 1:
        chain.location = places[0].location
        warn_if_stacked(name, parts)
    return chain


def _is_single(place: Place, found: list[Found]) -> bool:
    return bool(found) and found[0].place.path == place.path


def _open_file(
    item: Found, column: str | None, id_column: str | None, partition: Partition
) -> Source:
    more = {} if item.only is None else {"only": item.only}
    try:
        known = item.format or format_by_content(item.place)
        source = known.open(item.place, column, id_column, **more)
        if partition:
            add_partition(source, partition)
        return widened(source)
    except PermissionError as error:
        raise DataError(f"cannot read {item.place}: permission denied") from error
