"""The greedy rule on listed matches: a row goes if a match that ranks before it stays."""

from typing import NamedTuple, Self

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel

WAITS = -2
"""In place of a keeper: no match is known to stay, but one is still undecided."""
_HEIRS = 1 << 16
"""Few rows need one, and a clash of two only keeps a further row."""


class Fates(NamedTuple):
    """A row that has neither bit stays, as does one without matches."""

    gone: np.ndarray
    waiting: np.ndarray
    heirs: np.ndarray
    """A hash table of (a row that went; the key and number of a close match of it that stayed)."""

    @classmethod
    def of(cls, n_rows: int) -> Self:
        gone, waiting = np.zeros((2, n_rows // 8 + 1), np.uint8)
        return cls(gone, waiting, np.full((_HEIRS, 3), -1, np.int64))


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
            if partner >= unseen or _bit(fates.waiting, partner):
                keeper = WAITS
            elif not _bit(fates.gone, partner):
                keeper = partner
                break
        if keeper == row and 4 * gaps[first] <= most:
            keeper = _inherit(fates.heirs, partners[first], keys[first], row)
        _set(fates.waiting, row, keeper == WAITS and not last_chance)
        _set(fates.gone, row, keeper != WAITS and keeper != row)
        keepers[index] = keeper


@inlined
def _inherit(heirs: np.ndarray, partner: int, key: int, row: int) -> int:
    """Copies list their original but not each other. If it went for a row that they missed, the
    first of them takes its place. Two rows within a quarter of the gap from a third are a pair."""
    heir = heirs[partner % len(heirs)]
    if heir[0] != partner or key < heir[1] or (key == heir[1] and row < heir[2]):
        heir[0], heir[1], heir[2] = partner, key, row
    return heir[2]


@inlined
def _bit(bits: np.ndarray, row: int) -> bool:
    return bits[row >> 3] >> (row & 7) & 1 != 0


@inlined
def _set(bits: np.ndarray, row: int, value: bool) -> None:
    bits[row >> 3] = bits[row >> 3] & ~(1 << (row & 7)) | value << (row & 7)
