"""Which side column names the rows."""

import re
from collections.abc import Sequence

from snstream.errors import DataError, NoColumnError, listed
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.names import KEYS, bare, is_id_name, is_index_name

_CALLERS_KEYS = "customid", "recordid"
"""Batch services give back the caller's own id under these names, beside their answer."""
_ANSWER = re.compile(r"(response|result|modelOutput)(\..*)?")
_SAMPLE_ROWS = 4096
"""An id that repeats only after so many rows is not seen to."""


def choose_id(parts: Sequence[Source], asked: str | None) -> None:
    """Set the ids of a set's parts, which have the same side columns.

    A doubt is only noted, so that work which writes no ids can go ahead.
    """
    chosen, doubt = asked, None
    if asked is not None:
        check_column(parts[0], asked)
    elif candidates := list(dict.fromkeys(x for part in parts for x in _candidates(part))):
        try:
            chosen = _best(parts, candidates)
        except DataError as error:
            doubt = str(error)
    for part in parts:
        part.id_column, part.id_doubt = chosen, doubt


def check_column(source: Source, name: str, purpose: str = "", if_none: str = "") -> None:
    if name not in source.side_columns:
        others = f"Beside the vectors it has {listed(source.side_columns)}"
        if not source.side_columns:
            others = f"It holds only vectors{if_none}"
        raise NoColumnError(f"{source.name} has no column {name!r}{purpose}. {others}")


def first_values(source: Source, name: str, count: int) -> list[str]:
    pieces = source.read_column(name, 0, min(source.n_rows, count))
    return [str(value) for piece in pieces for value in piece.to_pylist()]


def _candidates(part: Source) -> list[str]:
    """By the rules of the manual, the likeliest first."""
    own = [name for name in part.side_columns if part.own_names.get(name, name) is not None]
    names = {name: name for name in own} if part.id_names is None else part.id_names
    by_key = {bare(short): name for name, short in reversed(list(names.items())) if name in own}
    callers = [by_key[key] for key in _CALLERS_KEYS if key in by_key]
    if callers and any(map(_ANSWER.fullmatch, [*own, part.facts.get("column", "")])):
        return callers[:1]
    if keys := [by_key[key] for key in KEYS if key in by_key]:
        return keys
    indexes = [name for key, name in by_key.items() if is_index_name(key)]
    return [name for name in (part.index_column, *indexes, part.counter_column) if name in own][:1]


def _best(parts: Sequence[Source], candidates: list[str]) -> str:
    def has(part: Source, name: str) -> bool:
        return part.own_names.get(name, name) is not None

    def is_distinct(name: str) -> bool:
        values = first_values(next(p for p in parts if has(p, name)), name, _SAMPLE_ROWS)
        return len(set(values)) == len(values)

    first = parts[0]
    keys = (name for name in first.side_columns if is_id_name(name) and "id" in bare(name)[-2:])
    rivals = [name for name in keys if name not in candidates and first.id_names is None]
    if len(candidates) + len(rivals) > 1:
        distinct = list(filter(is_distinct, candidates))
        of_chunks = bare(distinct[0]).startswith("doc") if distinct else False
        if of_chunks and "chunkid" in map(bare, distinct):
            raise DataError(f"in {first.name}, either of {listed(distinct)} may name the rows")
        if not distinct and (len(candidates) > 1 or any(map(is_distinct, rivals))):
            others = listed([*candidates[1:], *rivals])
            raise DataError(f"{candidates[0]!r} repeats in {first.name}, which also has {others}")
        candidates = distinct or candidates
    for part in parts:
        if not has(part, candidates[0]) and (own := _candidates(part)):
            raise DataError(f"{part.name} calls its ids {own[0]!r}, and others {candidates[0]!r}")
    return candidates[0]
