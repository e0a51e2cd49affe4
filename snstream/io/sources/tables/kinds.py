"""What a reader knows of a table's columns before the vectors are chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

SAMPLE_ROWS = 200
"""How many leading rows are looked at to tell what a column holds. A safe guess."""


class Kind(Enum):
    LIST = auto()
    PRINTED_LIST = auto()
    ENCODED = auto()
    """Vectors in any other form that can be read: base64, bytes, sparse, or within a structure."""
    UNREADABLE = auto()
    """Cells that look like vectors, in no form that can be read."""
    REAL = auto()
    WHOLE = auto()
    EMPTY = auto()
    OTHER = auto()


LISTS = (Kind.LIST, Kind.PRINTED_LIST, Kind.ENCODED)
"""The kinds with a vector in each cell, the plainest first."""
NUMBERS = (Kind.REAL, Kind.WHOLE)


class Profile(NamedTuple):
    """What a sample of a column's cells shows."""

    kind: Kind
    width: int = 0
    """The usual length of its lists, or 0 where it is not known."""
    whole: bool = False
    ragged: bool = False
    packing: str | None = None
    """The type of the numbers in its bytes or base64."""
    fault: str = ""
    """Why it cannot be read as vectors."""


@dataclass(frozen=True)
class Columns:
    table: str
    contents: Mapping[str, Profile]
    sample: Callable[[str], np.ndarray] = lambda _: np.empty(0)
    """The first values of a numeric column, as float64."""
    index: tuple[str, ...] = ()
    """Columns that the format itself marks as naming the rows."""
    named: bool = True
    """False where the names are only positions."""
    is_frame: bool = False
    kinds: dict[str, Kind] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", {n: found.kind for n, found in self.contents.items()})

    def of_kind(self, *kinds: Kind) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]


def with_late(early: Mapping[str, Profile], late: Mapping[str, Profile]) -> dict[str, Profile]:
    """Add what was learnt further down about the columns that begin empty."""
    wanted = {*LISTS, Kind.UNREADABLE}
    # A few late numbers are notes on the rows. As dimensions they would void all rows above.
    n_early, n_late = (sum(c.kind in NUMBERS for c in part.values()) for part in (early, late))
    if n_late > n_early:
        wanted.update(NUMBERS)
    other = Profile(Kind.OTHER)
    found = {n: c if c.kind in wanted or c.fault else other for n, c in late.items()}
    return {**early, **{n: c for n, c in found.items() if n in early or c.kind in wanted}}
