"""The greedy rule on listed matches: a row goes if a match that ranks before it stays."""

import math
from typing import NamedTuple, Self

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel

WAITS = -2
"""In place of a keeper: no match is known to stay, but one is still undecided."""
EARLIER = -3
"""Row i of those that were kept earlier is the partner `EARLIER` - i. It stays."""
_HEIRS = 1 << 16
"""Few rows need one, and a clash of two only keeps a further row."""


class Fates(NamedTuple):
    """A row that has neither bit stays, as does one without matches."""

    gone: np.ndarray
    waiting: np.ndarray
    heirs: np.ndarray
    """A hash table of (a row that went; the key and number of a close match of it that stayed)."""
    heirs_gaps: np.ndarray

    @classmethod
    def of(cls, n_rows: int) -> Self:
        gone, waiting = np.zeros((2, n_rows // 8 + 1), np.uint8)
        return cls(gone, waiting, np.full((_HEIRS, 3), -1, np.int64), np.zeros(_HEIRS))


@kernel
def decide(
    starts: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    partners: np.ndarray,
    gaps: np.ndarray,
    most: float,
    unseen: int,
    last_chance: bool,
    fates: Fates,
    keepers: np.ndarray,
    keepers_gaps: np.ndarray,
) -> None:
    """Give each row the closest match that stays as its keeper, or else itself, or `WAITS`.

    The rows come by rank, each with its matches from `starts[i]` on and the closest first. Those
    from `unseen` on have not had their turn. On its `last_chance`, a row that would wait stays.
    """
    for index in range(len(starts) - 1):
        first = starts[index]
        row = keeper = rows[first]
        for match in range(first, starts[index + 1]):
            partner = partners[match]
            if gaps[match] > most:
                break
            if partner >= 0 and (partner >= unseen or _bit(fates.waiting, partner)):
                keeper = WAITS
            elif partner < 0 or not _bit(fates.gone, partner):
                keeper, keepers_gaps[index] = partner, gaps[match]
                break
        if keeper == row and 4 * gaps[first] <= most:
            keeper, keepers_gaps[index] = _inherit(
                fates, partners[first], keys[first], row, gaps[first]
            )
        _set(fates.waiting, row, keeper == WAITS and not last_chance)
        _set(fates.gone, row, keeper != WAITS and keeper != row)
        keepers[index] = keeper


@inlined
def _inherit(fates: Fates, partner: int, key: int, row: int, gap: float) -> tuple[int, float]:
    """Copies list their original but not each other. If it went for a row that they missed, the
    first of them takes its place. Two rows within a quarter of the gap from a third are a pair.

    Also returns the most that the gap to that heir can be. For a copy it is exact.
    """
    slot = partner % len(fates.heirs)
    heir = fates.heirs[slot]
    if heir[0] != partner or key < heir[1] or (key == heir[1] and row < heir[2]):
        heir[0], heir[1], heir[2], fates.heirs_gaps[slot] = partner, key, row, gap
    return heir[2], (math.sqrt(gap) + math.sqrt(fates.heirs_gaps[slot])) ** 2


@inlined
def _bit(bits: np.ndarray, row: int) -> bool:
    return bits[row >> 3] >> (row & 7) & 1 != 0


@inlined
def _set(bits: np.ndarray, row: int, value: bool) -> None:
    bits[row >> 3] = bits[row >> 3] & ~(1 << (row & 7)) | value << (row & 7)
