"""Holding all rows of a source in one array, for work that picks them by their numbers."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.job import Collect, Held, Piece
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import default_memory_limit
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.base import Source

_MOST_HELD = 1 / 3
"""The share of the memory that the rows may take. The work on them needs the rest."""


class _Fill(Collect[int]):
    """Copies each piece to its place, and notes where it ends."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def of(self, piece: Piece) -> int:
        self.rows[piece.first : piece.stop] = piece.rows
        return piece.stop


def hold_rows(executors: Sequence[Executor]) -> None:
    """Let the data of all these executors be `held`, if they work on threads and there is room."""
    copied = [each.source for each in executors if not _is_an_array(each.source)]
    n_bytes = int(sum(source.n_rows * source.row_bytes for source in copied))
    if (
        n_bytes > _MOST_HELD * executors[0].resources.memory
        or not all(isinstance(each, LocalExecutor) for each in executors)
        or not all(source.dtype.kind == "f" for source in copied)  # A null row must become NaN.
    ):
        return
    for executor in executors:
        executor.reserved += n_bytes
        executor.data = replace(executor.data, held=_held(executor))


def _is_an_array(source: Source) -> bool:
    """One that comes near the size of the machine is a mapped file, whose rows are slow to pick."""
    if not isinstance(source, ArraySource):
        return False
    flags, fits = source.array.flags, source.array.nbytes <= 3 * default_memory_limit()
    return flags.c_contiguous and flags.aligned and fits


def _held(executor: Executor) -> Held:
    source = executor.source
    if isinstance(source, ArraySource) and _is_an_array(source):
        return Held(source.array)
    rows = np.empty(source.shape, source.dtype)
    stops = chain.from_iterable(executor.stream(_Fill(rows), "reading"))
    return Held(rows, np.array([0, *stops]))
