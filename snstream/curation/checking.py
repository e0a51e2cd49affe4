"""Measuring the recall: a few rows are compared with all others, as those are first read."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import pyarrow as pa

from snstream.curation.entries import ORDERS, Entries, Role
from snstream.execution.executor import Executor
from snstream.execution.spot import numbered_spot
from snstream.io.columns.keys import Merit
from snstream.kernels.standalone.closest_earlier import Held, closest_to_held
from snstream.kernels.sweeps.packing import padded

_CHECKED_ROWS = 2048
_ROUNDING = 1e-5
"""Checked rows were normalised, which must not round one of them to a rank after itself."""


@dataclass(frozen=True, eq=False)
class Checked:
    """Those rows, in the order of their ranks."""

    vectors: np.ndarray
    keys: np.ndarray
    rows: np.ndarray
    most: float
    """The gap up to which two rows are duplicates."""

    @classmethod
    def of(cls, executor: Executor, role: Role, merit: Merit | None, most: float) -> Self:
        spot, numbers = numbered_spot(executor, _CHECKED_ROWS)
        rising = np.argsort(numbers)
        vectors, numbers = spot.rows[rising], numbers[rising]
        if merit is None:
            angles = role.cells.scorer.assign(vectors).angle[:, 0]
            keys = role.keys(angles - _ROUNDING * ORDERS[role.keep])
        else:
            stops = numbers.searchsorted([span.stop for span in executor.spans])
            runs = [run for run in np.split(numbers, np.unique(stops)) if len(run)]
            found = executor.map(
                partial(_merits_of, merit), runs, executor.source.read_bytes, _reach
            )
            keys = np.concatenate([np.empty(0, np.int64), *found])
        order = np.lexsort([numbers, keys])
        return cls(vectors[order], keys[order], numbers[order], most)

    def have_partners(self, entries: Entries, offers: np.ndarray) -> np.ndarray:
        """Whether each has a duplicate that ranks before it, among the `offers` of one piece."""
        found = np.zeros(len(self.rows), bool)
        if len(found) and len(offers):
            n_passed = np.full(len(entries.vectors), len(found))
            keys = np.append(self.keys, entries.keys[offers])
            order = np.lexsort([np.append(self.rows, entries.rows[offers]), keys])
            is_offer = order >= len(found)  # The sort is stable, so a row comes before its offer.
            places = entries.places[offers[order[is_offer] - len(found)]]
            n_passed[places] = np.cumsum(~is_offer)[is_offer]
            ends = np.array([0, len(n_passed)])
            found[closest_to_held(self._held, entries.vectors, ends, self.most, n_passed)[0]] = True
        return found

    @cached_property
    def _held(self) -> Held:
        """Each process makes its own."""
        return Held.of(padded(self.vectors, np.float32), [np.arange(len(self.rows))], self.most)


def _reach(numbers: np.ndarray) -> range:
    return range(numbers[0], numbers[-1] + 1)


def _merits_of(merit: Merit, numbers: np.ndarray) -> np.ndarray:
    keys = pa.chunked_array(list(merit.keys(_reach(numbers))))
    return keys.take(numbers - numbers[0]).to_numpy()
