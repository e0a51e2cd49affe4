"""How a pass is cut up, and the order in which its results are summed.

Both follow from the source alone, never from the threads, the workers or the memory at hand. So
every executor adds the same numbers in the same order.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from snstream.io.sources.base import Source

T = TypeVar("T")

FAN_IN = 8
"""Results that one task sums. With 8 the tree is shallow, and a task holds few K x d arrays."""
PART_ROWS = (1 << 15, 1 << 18)
"""The least and the most that a part of a table aims at: up to some MB, and seconds of work."""
_LEAST_PARTS = 16
"""So a table of modest size still has parts for several threads."""


class Span(NamedTuple):
    """Rows that are read together. They are summed in `n_segments` even parts."""

    start: int
    stop: int
    n_segments: int = 1

    @property
    def n_rows(self) -> int:
        return self.stop - self.start

    @property
    def segment_stops(self) -> list[int]:
        count = self.n_segments
        return [self.start + self.n_rows * (index + 1) // count for index in range(count)]


def plan_spans(source: Source) -> list[Span]:
    """Cut the source along its own grid, into spans of about `segment_rows` rows."""
    target = segment_rows(source)
    if source.cuts is None:
        count = math.ceil(source.n_rows / target)
        stops = Span(0, source.n_rows, count + count % 2 if count > 1 else count).segment_stops
    elif getattr(source, "persisted", False):  # joining blocks would move them between workers
        stops = np.unique(source.cuts)[1:].tolist()
    else:
        stops = _joined(source.cuts, target)
    bounds = zip([0, *stops], stops, strict=False)
    return [Span(start, stop, max((stop - start) // target, 1)) for start, stop in bounds]


def rows_of_spans(spans: Sequence[Span]) -> range:
    return range(spans[0].start, spans[-1].stop)


def segment_rows(source: Source) -> int:
    """Enough rows to dwarf the cost of one K x d sum, and few enough to keep all threads busy."""
    most = min(max((8 << 20) // source.n_columns, 8192), 16384)
    rows = min(max(math.ceil(source.n_rows / 8), 4096), most)
    if source.sparse:  # a row costs its non-zeros, but the sum is dense
        rows = max(rows, int(1500 * source.n_columns / source.row_bytes))
    return rows


def part_edges(spans: list[Span], joined: bool = True) -> np.ndarray:
    """Where the parts of a table of rows begin and end. Only a very long span is cut."""
    cuts = [0]
    for span in spans:
        cuts += span._replace(n_segments=math.ceil(span.n_rows / (2 * PART_ROWS[1]))).segment_stops
    target = int(np.clip(cuts[-1] / _LEAST_PARTS, *PART_ROWS)) if joined else 1
    return np.array([0, *_joined(np.array(cuts), target)])


def _joined(cuts: np.ndarray, target: int) -> list[int]:
    stops = [0]
    while stops[-1] < cuts[-1]:
        nearest = cuts[np.searchsorted(cuts, stops[-1] + target, side="right") - 1]
        following = cuts[np.searchsorted(cuts, stops[-1], side="right")]
        stops.append(int(max(nearest, following)))
    return stops[1:]


def fold_tree(results: Iterable[T], combine: Callable[[T, T], T]) -> T:
    """Sum groups of 8 from left to right, then groups of 8 such sums, and so on.

    Only one running sum for each level is held at a time.
    """
    levels: list[tuple[T, int] | None] = []
    for result in results:
        _add(levels, 0, result, combine)
        del result
    level = 0
    while level < len(levels) - 1:
        if running := levels[level]:
            _add(levels, level + 1, running[0], combine)
        level += 1
    root = levels[-1]
    assert root is not None
    return root[0]


def _add(
    levels: list[tuple[T, int] | None], level: int, value: T, combine: Callable[[T, T], T]
) -> None:
    # As a closure this would be a reference cycle, and keep the sums until garbage is collected.
    if level == len(levels):
        levels.append(None)
    running = levels[level]
    total, count = (combine(running[0], value), running[1] + 1) if running else (value, 1)
    levels[level] = (total, count) if count < FAN_IN else None
    if count == FAN_IN:
        _add(levels, level + 1, total, combine)
