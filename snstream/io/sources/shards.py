"""Opening paths, folders, globs and lists of them as one source, whose shards agree."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

import numpy as np

from snstream.errors import DataError, listed
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.choosing.ids import choose_id, first_values
from snstream.io.sources.choosing.names import bare
from snstream.io.sources.formats import format_by_content
from snstream.io.sources.listing import Found, list_files, with_tables
from snstream.io.sources.sifting import family_of, sift
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.whole_rows import WHOLE_NUMBER
from snstream.io.sources.wrappers import Chain, Converted, check_alike, widened
from snstream.io.storage.marks import is_mark
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

_MOST_LISTED = 20
_ROLES = re.compile(r"img|image|te?xt|caption|audio|video|title|body|quer(?:y|ie)|base|groundtruth")


def open_files(
    paths: Any,
    column: str | None,
    id_column: str | None,
    storage_options: dict[str, Any] | None,
    narrow: Callable[[list[Found]], list[Found]],
) -> Source:
    given = paths if isinstance(paths, list | tuple) else [paths]
    places = [Place.of(path, storage_options) for path in given]
    name = places[0].name if len(places) == 1 else f"{places[0]} and {len(places) - 1} more"
    shards, rest, searched = [], [], []
    for place in places:
        found = retrying(partial(list_files, place), place)
        if not found or found[0].place.path != place.path:
            searched.append(place.location)
            found, others = sift(place, found)
            rest += others
        shards += found
    if len(places) == 1 and not searched:
        source = _open_file(shards[0], column, id_column)
        choose_id([source], id_column)
        return source
    shards = retrying(partial(with_tables, shards), name)
    parts = []
    wanted = set(map(id, narrow(shards)))
    for item, partition in zip(shards, _partitions(shards, places), strict=True):
        if id(item) not in wanted:
            continue
        try:
            parts.append(_with_partition(_open_file(item, column, id_column), partition))
        except NoRowsError:
            rest.append(item)
    if not parts:
        raise NoRowsError(name)
    chain = Chain(_made_alike(parts, column, id_column), name)
    chain.searched = searched
    if len(places) == 1:
        chain.location = places[0].location
        _refuse_separate_sets(name, [part for part in parts if part.n_rows])
    rest.sort(key=lambda item: item.clutter)
    passed_over = [item.place.name for item in rest if not is_mark(item.place.path)]
    passed_over += chain.facts.get("passed_over", ())
    if (n_more := len(passed_over) - _MOST_LISTED) > 0:
        passed_over[_MOST_LISTED:] = [f"... {n_more:,} more"]
    if passed_over:
        chain.facts = {**chain.facts, "passed_over": passed_over}
    return chain


def _open_file(item: Found, column: str | None, id_column: str | None) -> Source:
    more = {} if item.only is None else {"only": item.only}
    try:
        known = item.format or format_by_content(item.place)
        return widened(known.open(item.place, column, id_column, **more))
    except PermissionError as error:
        raise DataError(f"cannot read {item.place}: permission denied") from error


def _partitions(shards: Sequence[Found], given: Sequence[Place]) -> list[dict[str, Any]]:
    """Each file's folders such as `language=en`, below all that the `given` places share."""
    fixed = (re.split(r"[*?[]", f"{place.path}/")[0].split("/")[:-1] for place in given)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*fixed, strict=False))))
    found: list[dict[str, Any]] = []
    for item in shards:
        folders = (name.partition("=") for name in item.place.path.split("/")[depth:-1])
        found.append({unquote(key): unquote(value) for key, sign, value in folders if key and sign})
    for key in {key for each in found for key in each}:
        values = {each[key] for each in found if key in each} - {"__HIVE_DEFAULT_PARTITION__"}
        kind = int if all(re.fullmatch(WHOLE_NUMBER, value) for value in values) else str
        for each in (each for each in found if key in each):
            each[key] = kind(each[key]) if each[key] in values else None
    return found


def _with_partition(part: Source, partition: dict[str, Any]) -> Source:
    """A column within the file goes before a folder of its name."""
    own = {*part.side_columns, *part.dimension_names, part.facts.get("column")}
    part.partition = {name: value for name, value in partition.items() if name not in own}
    part.side_columns += tuple(part.partition)
    return part


def _made_alike(parts: list[Source], column: str | None, id_column: str | None) -> list[Source]:
    filled = [part for part in parts if part.n_rows] or parts[:1]
    for part in filled:
        check_alike(filled[0], part)
        part.join_set(filled[0])
    if column is None:
        _refuse_other_vectors(filled)
    _share_columns(filled + [part for part in parts if not part.n_rows])
    choose_id(filled, id_column)
    named = next((part for part in filled if part.dimension_names), filled[0])
    return [_aligned(part, named) if part.n_rows else part for part in parts]


def _refuse_other_vectors(parts: list[Source]) -> None:
    """Columns of other names may hold the vectors of another model, or of another field."""
    named = (part for part in parts if part.facts.get("column"))
    kinds = {"" if part.dimension_names else bare(part.facts["column"]): part for part in named}
    if len(kinds) > 1:
        first, second = (f"{p.facts['column']!r} in {p.name}" for p in list(kinds.values())[:2])
        raise DataError(
            f"the vectors are {first}, but {second}. If they come from one model, give --column "
            "(column=) a name or a pattern, such as 'emb*', that fits all files"
        )


def _share_columns(parts: list[Source]) -> None:
    """Give each shard all the columns of the set. Those that it lacks are null."""
    names: dict[str, None] = {}
    by_spelling: dict[str, str] = {}
    stored = []
    for part in parts:
        own = {name: name for name in part.side_columns}
        for name in part.side_columns:
            if name not in names and (known := by_spelling.setdefault(bare(name), name)) not in own:
                own[known] = own.pop(name)
        names |= dict.fromkeys(own)
        stored.append(own)
    side_columns = tuple(names)
    for part, own in zip(parts, stored, strict=True):
        part.side_columns = side_columns
        part.own_names = {name: own.get(name) for name in names if own.get(name) != name}


def _aligned(part: Source, named: Source) -> Source:
    """The shard with its dimensions in the order of `named`."""
    wanted, own = named.dimension_names, part.dimension_names
    if not own or own == wanted:
        return part
    for spelling in (str, bare):
        places = {spelling(name): place for place, name in enumerate(own)}
        if len(places) == len(own) and places.keys() == set(map(spelling, wanted)):
            order = np.array([places[spelling(name)] for name in wanted])
            aligned = Converted(part, partial(_reordered, order))
            aligned.dimension_names = tuple(own[place] for place in order)
            return aligned
    raise DataError(
        f"{part.name} has the dimensions {listed([n for n in own if n not in wanted], 6)} in "
        f"place of {listed([n for n in wanted if n not in own], 6)}, which {named.name} has. "
        "Give the columns the same names"
    )


def _reordered(order: np.ndarray, rows: Rows, first: int) -> Rows:
    return rows.take(order, axis=1)


def _refuse_separate_sets(name: str, parts: list[Source]) -> None:
    """Sets that describe the same items, as their images and texts do, are not shards of one."""
    families: dict[str, list[Source]] = defaultdict(list)
    for part in parts:
        families[family_of(part.name)].append(part)
    by_sizes: dict[tuple[int, ...], Source] = {}
    for own in families.values():
        twin = by_sizes.setdefault(tuple(part.n_rows for part in own), own[0])
        if _roles_differ(parts[0], own[0]):
            twin = parts[0]
        elif twin is own[0] or not _run_in_parallel(twin, own[0]):
            continue
        raise DataError(
            f"{name} seems to hold separate sets, such as {twin.name} and {own[0].name}. To read "
            "one, give its folder or a glob. To read all as one set, list them"
        )


def _roles_differ(first: Source, second: Source) -> bool:
    one, other = (set(re.findall("[a-z]+", family_of(p.name).lower())) for p in (first, second))
    own = one - other, other - one
    return all(any(_ROLES.fullmatch(word.removesuffix("s")) for word in side) for side in own)


def _run_in_parallel(first: Source, second: Source) -> bool:
    """Of two sets with equal numbers of rows. Names such as a, b or xaa only count shards."""
    if name := first.id_column:
        return first_values(first, name, 8) == first_values(second, name, 8)
    one, other = (family_of(part.name).lower() for part in (first, second))
    same_words = set(re.findall("[a-z]{4,}", one)) == set(re.findall("[a-z]{4,}", other))
    return not same_words or one.rpartition("/")[0] != other.rpartition("/")[0]
