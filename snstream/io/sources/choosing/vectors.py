"""Which column or array holds the vectors. A choice that is in doubt is an error."""

import fnmatch
from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError, NoColumnError, listed
from snstream.io.sources.choosing import names as n
from snstream.io.sources.choosing.names import MANY

WIDE = 32
"""Metadata seldom runs to so many numbers."""
_MOST_PLOTTED = 3
_MOST_UNLIKE = 10
"""The dimensions of a vector differ in size by less than this factor. Prices and ratings do not."""
_FLAG = "--column (column=)"


class Kind(Enum):
    VECTORS = auto()
    REAL = auto()
    WHOLE = auto()
    PROSE = auto()
    OPAQUE = auto()
    """Large or nested cells, which may be vectors in a form that is not read."""
    OTHER = auto()


NUMBERS = Kind.REAL, Kind.WHOLE


class Profile(NamedTuple):
    """What a column's type and its first cells show."""

    kind: Kind
    width: int = 0
    """The usual length of its vectors."""
    tokens: bool = False
    """They are whole numbers, and too large or too uneven to be quantised vectors."""
    packing: str | None = None
    """The type of the numbers in its bytes or base64."""
    fault: str = ""
    """Why it cannot be read as vectors, worded to follow its name."""


class Columns(NamedTuple):
    """The columns of a table with their nested fields, or the arrays of an archive."""

    owner: str
    profiles: Mapping[str, Profile]
    sample: Callable[[str], np.ndarray] = lambda _: np.empty(0)
    """The first values of a column of numbers."""
    indexes: Sequence[str] = ()
    """The columns that the format itself marks as naming the rows."""
    named: bool = True
    """False where the names are only positions."""
    is_frame: bool = False
    is_archive: bool = False

    def of_kind(self, *kinds: Kind) -> list[str]:
        return [name for name, profile in self.profiles.items() if profile.kind in kinds]

    def refusal(self, cause: str) -> DataError:
        return DataError(f"{self.owner}: {cause}")


def choose_vectors(
    columns: Columns, column: str | None, id_column: str | None
) -> tuple[list[str], str | None]:
    """One column of vectors or one for each dimension; and any that only counts the rows."""
    if column is not None:
        return _asked_for(columns, column, id_column), None
    lists = [name for name in columns.of_kind(Kind.VECTORS) if name != id_column]
    numeric = [x for x in columns.of_kind(*NUMBERS) if x != id_column and not _is_id(columns, x)]
    choices = _fair_choices(columns, lists, numeric)
    if len(choices) > 1:
        spans = [each[0] if len(each) == 1 else f"{each[0]}:{each[-1]}" for each in choices]
        raise columns.refusal(f"the vectors could be {listed(spans)}. Choose one with {_FLAG}")
    chosen = choices[0] if choices else _last_resort(columns, lists, numeric)
    counter = _row_counter(columns, chosen)
    chosen = [name for name in chosen if name != counter]
    _refuse_disguised_id(columns, chosen)
    if doubt := _doubt(columns, chosen, id_column):
        faults = (f"{name!r} {own.fault}" for name, own in columns.profiles.items() if own.fault)
        cause = "; ".join([doubt, *(fault for fault in list(faults)[:2] if fault not in doubt)])
        raise columns.refusal(f"{cause}. Name the vectors with {_FLAG}")
    return chosen, counter


def is_evident(name: str, profile: Profile) -> bool:
    """Whether these vectors make it needless to look into the other columns."""
    fair = profile.kind is Kind.VECTORS and not _is_lesser(name, profile)
    return fair and (n.is_vector_name(name) or profile.width >= WIDE)


def _asked_for(columns: Columns, column: str, id_column: str | None) -> list[str]:
    lists = columns.of_kind(Kind.VECTORS)
    within = [name for name in lists if name.startswith(f"{column}.")]
    if len(within) == 1 and column not in lists:
        return within
    items = [column] if column in columns.profiles else map(str.strip, column.split(","))
    chosen = list(dict.fromkeys(x for item in items for x in _expand(columns, item, id_column)))
    allowed, wanted = (NUMBERS, "numbers") if len(chosen) > 1 else ((Kind.VECTORS,), "vectors")
    for name in chosen:
        if (own := columns.profiles[name]).kind not in allowed:
            raise columns.refusal(f"{name!r} {own.fault or f'does not hold {wanted}'}")
    if id_column in chosen:
        raise columns.refusal(f"{id_column!r} cannot be both the id and the vector")
    return chosen


def _expand(columns: Columns, item: str, id_column: str | None) -> list[str]:
    if item in columns.profiles:
        return [item]
    names = list(columns.profiles)
    first, _, last = item.partition(":")
    matched = [name for name in names if fnmatch.fnmatchcase(name, item)]
    if first in names and last in names:
        matched = names[names.index(first) : names.index(last) + 1]
    if not (matched := [name for name in matched if name != id_column]):
        raise NoColumnError(f"{columns.owner} has no column {item!r}. It holds {listed(names)}")
    return matched


def _fair_choices(columns: Columns, lists: list[str], numeric: list[str]) -> list[list[str]]:
    """The columns of vectors and the numbered runs that no other is plainly better than."""
    if columns.is_archive:  # Arrays have names such as X or data, which rank nothing.
        return [[name] for name in lists if columns.profiles[name].width > _MOST_PLOTTED]
    fair = [name for name in lists if not _is_lesser(name, columns.profiles[name])]
    fair = [name for name in fair if "embeddingsByType." not in name] or fair  # Bedrock's copies
    runs = n.numbered_runs(numeric) if columns.named else []
    if named := list(filter(_is_named, fair)):
        least = min(WIDE, *(columns.profiles[name].width for name in named))
        fair = [name for name in fair if name in named or columns.profiles[name].width >= least]
        runs = list(filter(_is_evident_run, runs))
    elif not fair and 2 * sum(map(len, runs)) < len(numeric):
        runs = []
    return [[name] for name in fair] + runs


def _last_resort(columns: Columns, lists: list[str], numeric: list[str]) -> list[str]:
    """A lone column of short or oddly named lists, or else all numbers."""
    if not lists or len(numeric) >= WIDE:
        return numeric
    lists = [x for x in lists if not (n.is_token_name(x) or _is_plot(columns, [x]))] or lists
    reals = set(numeric).intersection(columns.of_kind(Kind.REAL))
    if len(lists) > 1 or len(reals) > columns.profiles[lists[0]].width:
        choices = listed([*lists, *numeric])
        raise columns.refusal(f"the vectors could be among {choices}. Choose with {_FLAG}")
    return lists


def _doubt(columns: Columns, chosen: list[str], id_column: str | None) -> str:
    """Why the best choice may not be the vectors. It is empty if nothing speaks against it."""
    is_list = len(chosen) == 1 and columns.profiles[chosen[0]].kind is Kind.VECTORS
    others = [x for x in columns.of_kind(Kind.PROSE, Kind.OPAQUE, Kind.OTHER) if x != id_column]
    is_run = not is_list and n.numbered_runs(chosen, 1) == [chosen]
    for name in others:
        if is_run and n.stem_of(chosen[0]) == n.stem_of(name) not in ("", name):
            return f"{name!r} does not hold numbers"
    evident = n.is_vector_name(chosen[0]) if is_list else is_run and _is_evident_run(chosen)
    for name in () if evident else others:
        own = columns.profiles[name]
        # In an archive, a 1-D array of such a name is an axis.
        by_name = n.is_vector_name(name) and not columns.is_archive
        suspect = by_name or (own.kind is Kind.OPAQUE and _is_named(name))
        if suspect and not (is_list and chosen[0].startswith(f"{name}.")):
            return f"by its name it should have the vectors, but {name!r} {own.fault or 'has none'}"
    if not is_list and len(chosen) < min(2, max(len(columns.profiles), 1)):
        return f"there are no vectors among {listed(list(columns.profiles)) or 'its columns'}"
    if (is_list and n.is_token_name(chosen[0])) or _is_plot(columns, chosen):
        return f"{listed(chosen)} seems to hold tokens, positions or a projection"
    width = columns.profiles[chosen[0]].width if is_list else len(chosen)
    if evident or width >= (MANY if is_list or is_run else WIDE) or not columns.named:
        return ""
    bulky = (Kind.OPAQUE,) if is_list or is_run else (Kind.OPAQUE, Kind.PROSE)
    beside = [x for x in columns.of_kind(*bulky) if x in others and not n.is_id_name(x)]
    if beside or not (is_list or is_run or _are_alike(columns, chosen)):
        return f"{listed(chosen, 6)} may be facts about the rows, and not their vectors"
    return ""


def _are_alike(columns: Columns, names: list[str]) -> bool:
    """Whether a few columns of numbers can be the dimensions of one vector."""
    # As in scikit-learn, a frame of nothing but numbers is the caller's own choice of features.
    if columns.is_frame and len(columns.of_kind(*NUMBERS)) + len(columns.indexes) >= len(
        columns.profiles
    ):
        return True
    if all(len(n.stem_of(name)) <= 1 for name in names):
        return True
    sizes = [np.abs(np.nan_to_num(columns.sample(name))).max(initial=0) for name in names]
    one_kind = len({columns.profiles[name].kind for name in names}) == 1
    return one_kind and max(sizes) <= _MOST_UNLIKE * min(sizes)


def _is_named(name: str) -> bool:
    return n.is_vector_name(name) or n.is_feature_name(name)


def _is_lesser(name: str, profile: Profile) -> bool:
    """Whether lists are tokens, positions or a projection, and so give way to others."""
    if n.is_token_name(name) or n.is_projection_name(name):
        return True
    return not _is_named(name) and (0 < profile.width <= _MOST_PLOTTED or profile.tokens)


def _is_plot(columns: Columns, names: list[str]) -> bool:
    width = max(len(names), columns.profiles[names[0]].width)
    return width <= _MOST_PLOTTED and all(map(n.is_projection_name, names))


def _is_evident_run(names: Sequence[str]) -> bool:
    stem = n.stem_of(names[0])
    named = n.is_vector_name(stem) or n.is_dimension_name(stem) or not n.bare(stem)
    lesser = n.is_token_name(stem) or n.is_projection_name(stem)
    return not lesser and len(names) >= (MANY if named else WIDE)


def _is_id(columns: Columns, name: str) -> bool:
    if name in columns.indexes or not n.is_id_name(name):
        return name in columns.indexes
    # Ids turn into floats beside a missing one; but "key" may also be a term with its weights.
    values = columns.sample(name)
    values = values[~np.isnan(values)]
    whole = np.all(values == np.round(values)) and 2 * np.count_nonzero(values) >= len(values)
    return bool(whole) or columns.profiles[name].kind is Kind.WHOLE


def _row_counter(columns: Columns, names: list[str]) -> str | None:
    whole = [name for name in names if columns.profiles[name].kind is Kind.WHOLE]
    enough = 2 if len(names) - len(whole) >= MANY else 5
    for name in dict.fromkeys([names[0], names[-1], *whole[:3]]) if len(names) > 2 else ():
        values = columns.sample(name)
        if len(values) >= enough and values[0] % 1 == 0 and np.all(np.diff(values) == 1):
            return name
    return None


def _refuse_disguised_id(columns: Columns, names: list[str]) -> None:
    whole = {name for name in names if columns.profiles[name].kind is Kind.WHOLE}
    for name in (end for end in names[:1] + names[-1:] if end in whole and len(names) > 2):
        values = columns.sample(name)
        odd_one_out = len(whole) <= 3 and len(names) - len(whole) >= MANY and values.any()
        distinct = len(whole) == 1 and len(np.unique(values)) == len(values) >= 5
        rising = len(values) >= 20 and np.all(np.diff(values) > 0)
        if odd_one_out or distinct or rising:
            raise columns.refusal(
                f"column {name!r} holds whole numbers that look like ids or labels, not like a "
                f"dimension. Set it aside with --id-column {name!r} (id_column=), or name the "
                f"dimensions, as in --column '{names[0]}:{names[-1]}'"
            )
