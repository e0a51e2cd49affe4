"""Finding the vectors of a table when no column is named, without settling for something less."""

from collections.abc import Mapping, Sequence

import numpy as np

from snstream.errors import DataError, warn
from snstream.io.sources.stored import listed
from snstream.io.sources.tables.kinds import LISTS, NUMBERS, Columns, Kind, Profile
from snstream.io.sources.tables.names import (
    MANY,
    is_id_name,
    is_lesser_name,
    is_vector_name,
    numbered_runs,
    stem_of,
)

_WIDE = 32
"""Metadata seldom runs to so many numbers. A safe guess."""


def guess_vectors(columns: Columns, id_column: str | None) -> tuple[list[str], str | None]:
    """The columns of the vectors, and the one that only counts the rows, if any."""
    if chosen := _list_column(columns, id_column):
        _refuse_lesser(columns, chosen, id_column)
        _warn(chosen, _doubt_of_list(columns, chosen[0]))
        return chosen, None
    numeric = [n for n in columns.of_kind(*NUMBERS) if n != id_column and not _is_id(columns, n)]
    chosen = _narrow_to_run(columns, numeric) if columns.named else numeric
    counter = _row_counter(columns, chosen)
    chosen = [name for name in chosen if name != counter]
    _refuse_lesser(columns, chosen, id_column)
    if len(chosen) < min(2, max(len(columns.kinds), 1)):
        raise DataError(
            f"{columns.table} has neither a column of lists of numbers nor several columns of "
            f"numbers. Its columns are {listed(list(columns.kinds))}"
        )
    _refuse_disguised_id(columns, chosen)
    _warn(chosen, _doubt_of_dimensions(columns, chosen, set(numeric) - {counter}))
    return chosen, counter


def worth_a_search(contents: Mapping[str, Profile]) -> bool:
    """Whether the vectors may lie in a column that is not yet known, whatever its name."""
    if sum(content.kind in NUMBERS for content in contents.values()) >= _WIDE:
        return False
    return not any(
        content.kind in LISTS and _is_evident(name, content) for name, content in contents.items()
    )


def unreadable(columns: Columns, name: str) -> str:
    content = columns.contents[name]
    return "it is empty" if content.kind is Kind.EMPTY else content.fault


def _list_column(columns: Columns, id_column: str | None) -> list[str]:
    lists = [name for name in _candidates(columns) if name != id_column]
    good = [name for name in lists if not _is_lesser(name, columns.contents[name])]
    runs = numbered_runs(columns.of_kind(*NUMBERS))
    if not good:
        pool = [] if runs else _plainest(columns, lists)
        _refuse_several(columns, pool)
        return pool
    merits = {name: _merit(name, columns.contents[name]) for name in good}
    pool = _plainest(columns, good)
    best = max(merits.values())
    if all(merits[name] < best for name in pool):
        pool = [name for name in good if merits[name] == best]
    if columns.kinds[pool[0]] is not Kind.ENCODED:
        pool += map(_span, runs)
    elif any(map(_is_evident_run, runs)):
        return []
    _refuse_several(columns, pool)
    return pool


def _candidates(columns: Columns) -> list[str]:
    lists = [name for name in columns.of_kind(*LISTS) if _stands_out(name, columns.contents[name])]
    if not lists and len(columns.of_kind(*NUMBERS)) < 2:
        lists = [name for name in columns.of_kind(Kind.ENCODED) if columns.contents[name].width > 3]
    # Bedrock gives each vector a second time.
    return [name for name in lists if "embeddingsByType." not in name] or lists


def _stands_out(name: str, content: Profile) -> bool:
    """Short lists turn up inside all kinds of metadata, and need a vector's name to count."""
    if content.kind is not Kind.ENCODED or _is_named(name):
        return True
    return content.width >= (4 if content.packing else MANY) and not _is_lesser(name, content)


def _plainest(columns: Columns, names: Sequence[str]) -> list[str]:
    kind = min((columns.kinds[name] for name in names), key=LISTS.index, default=None)
    return [name for name in names if columns.kinds[name] is kind]


def _is_named(name: str) -> bool:
    return is_vector_name(name) or name.lower() in ("features", "features.values")


def _is_lesser(name: str, content: Profile) -> bool:
    """Whether lists are tokens, positions or a projection."""
    if is_lesser_name(name):
        return True
    return not _is_named(name) and (0 < content.width <= 3 or (content.whole and content.ragged))


def _merit(name: str, content: Profile) -> tuple[bool, bool, bool]:
    return content.width >= MANY, _is_named(name), not content.whole


def _is_evident(name: str, content: Profile) -> bool:
    if _is_lesser(name, content):
        return False
    if is_vector_name(name):
        return content.width > 3
    return content.width >= _WIDE and not content.whole


def _is_evident_run(names: Sequence[str]) -> bool:
    stem = stem_of(names[0])
    named = is_vector_name(stem) or stem.lower().strip("_ .-") in ("", "dim", "dimension")
    return not is_lesser_name(stem) and (len(names) >= _WIDE or (named and len(names) >= MANY))


def _suspects(columns: Columns, chosen: Sequence[str]) -> list[str]:
    """The columns that look like vectors, by content or by name, and cannot be read."""
    found = [
        name
        for name in columns.of_kind(Kind.UNREADABLE, Kind.EMPTY, Kind.OTHER)
        if (columns.kinds[name] is Kind.UNREADABLE or is_vector_name(name))
        and not is_lesser_name(name)
        and not (chosen and chosen[0].startswith(f"{name}."))
    ]
    return sorted(found, key=lambda name: not is_vector_name(name))


def _refuse_lesser(columns: Columns, chosen: Sequence[str], id_column: str | None) -> None:
    """Refuse a choice that looks less like vectors than a column that cannot be read."""
    suspects = [name for name in _suspects(columns, chosen) if name != id_column]
    if len(chosen) == 1 and (content := columns.contents[chosen[0]]).kind in LISTS:
        if is_vector_name(chosen[0]) and _is_evident(chosen[0], content):
            return
        if _is_evident(chosen[0], content):
            suspects = [name for name in suspects if columns.kinds[name] is Kind.UNREADABLE]
        fair = not _is_lesser(chosen[0], content) and content.width > 3
    elif chosen and _is_evident_run(chosen):
        return
    else:
        fair = bool(numbered_runs(chosen))
    for name in filter(is_vector_name, suspects) if fair else suspects:
        raise DataError(
            f"{columns.table}: column {name!r} seems meant for the vectors, but "
            f"{unreadable(columns, name) or 'it holds no lists of numbers'}. "
            "If they lie elsewhere, name them with --column (column=)"
        )


def _doubt_of_list(columns: Columns, name: str) -> str:
    content = columns.contents[name]
    if is_lesser_name(name):
        return "though the name is that of tokens, positions or a projection"
    rivals = [n for n in _candidates(columns) if not _is_lesser(n, columns.contents[n])]
    rivals = [n for n in rivals + _suspects(columns, [name]) if n != name]
    if _is_named(name) and content.width > 3:
        rivals = [n for n in rivals if _is_named(n) and columns.kinds[n] in LISTS]
    numeric = columns.of_kind(Kind.REAL)
    if _is_lesser(name, content) and len(numeric) > content.width:
        rivals += numeric
    rivals += map(_span, numbered_runs(columns.of_kind(*NUMBERS)))
    return f"and not from {listed(rivals, 6)}" if rivals else ""


def _doubt_of_dimensions(columns: Columns, chosen: list[str], numeric: set[str]) -> str:
    left_out = numeric.difference(chosen)
    rivals = [name for name in columns.kinds if name in left_out]
    rivals += [n for n in _candidates(columns) if not _is_lesser(n, columns.contents[n])]
    rivals += [n for n in _suspects(columns, chosen) if columns.kinds[n] is Kind.UNREADABLE]
    if rivals:
        return f"leaving out {listed(rivals, 6)}"
    # As in scikit-learn, a frame of nothing but numbers is the caller's own choice of features.
    bare_frame = columns.is_frame and len(chosen) + len(columns.index) == len(columns.kinds)
    one_family = numbered_runs(chosen, 1) == [chosen] and not is_lesser_name(stem_of(chosen[0]))
    evident = not columns.named or bare_frame or one_family
    return "" if evident else "only because they hold numbers"


def _warn(chosen: list[str], doubt: str) -> None:
    # Without the file's name, the warnings of many shards fold into one.
    if doubt:
        warn(
            f"The vectors are taken from {listed(chosen, 6)}, {doubt}. "
            "Settle it with --column (column=)"
        )


def _span(run: Sequence[str]) -> str:
    return f"{run[0]}:{run[-1]}"


def _is_id(columns: Columns, name: str) -> bool:
    if name in columns.index:
        return True
    if not is_id_name(name):
        return False
    if columns.kinds[name] is Kind.WHOLE:
        return True
    # Ids turn into floats beside a missing one; but "key" may also be a term with its weights.
    values = columns.sample(name)
    values = values[~np.isnan(values)]
    return bool(np.all(values == np.round(values)) and np.count_nonzero(values) * 2 >= len(values))


def _narrow_to_run(columns: Columns, names: list[str]) -> list[str]:
    runs = numbered_runs(names)
    if not runs or sum(map(len, runs)) * 2 < len(names):
        return names
    _refuse_several(columns, list(map(_span, runs)))
    stem = stem_of(runs[0][0])
    for name in columns.of_kind(Kind.OTHER, Kind.EMPTY, Kind.UNREADABLE):
        if stem and name != stem and stem_of(name) == stem:
            raise DataError(f"{columns.table}: column {name!r} does not hold numbers")
    return runs[0]


def _row_counter(columns: Columns, names: list[str]) -> str | None:
    if len(names) < 3:
        return None
    whole = [name for name in names if columns.kinds[name] is Kind.WHOLE]
    for name in dict.fromkeys([names[0], names[-1], *whole[:3]]):
        values = columns.sample(name)
        enough = 2 if len(names) - len(whole) >= MANY else 5
        if len(values) >= enough and values[0] % 1 == 0 and np.all(np.diff(values) == 1):
            return name
    return None


def _refuse_disguised_id(columns: Columns, names: list[str]) -> None:
    whole = {name for name in names if columns.kinds[name] is Kind.WHOLE}
    n_real = len(names) - len(whole)
    for name in (end for end in (names[0], names[-1]) if end in whole and len(names) > 2):
        values = columns.sample(name)
        odd_one_out = len(whole) <= 3 and n_real >= MANY and values.any()
        distinct = len(whole) == 1 and len(np.unique(values)) == len(values) >= 5
        rising = len(values) >= 20 and np.all(np.diff(values) > 0)
        if odd_one_out or distinct or rising:
            raise DataError(
                f"{columns.table}: column {name!r} holds whole numbers that look like ids or "
                f"labels, not like a dimension. Set it aside with --id-column {name!r} "
                f"(id_column=), or name the dimensions, as in --column '{names[0]}:{names[-1]}'"
            )


def _refuse_several(columns: Columns, choices: list[str]) -> None:
    if len(choices) > 1:
        raise DataError(
            f"{columns.table} has several columns that could hold the vectors: "
            f"{listed(choices)}. Choose one with --column (column=)"
        )
