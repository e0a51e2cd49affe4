"""A bounded sample that stands for a whole source: how large it may be, and which rows it has.

Rows of equal weight are chosen evenly, by their numbers alone. Others are chosen by importance,
in a pass of its own. Either way `sample_of` then draws them.
"""

from typing import NamedTuple

import numpy as np

from snstream.execution.draw import Draw, weights_of
from snstream.execution.executor import Executor
from snstream.execution.job import Piece
from snstream.execution.lowest import Lowest, Shortlist
from snstream.execution.sample import Sample, by_priority
from snstream.execution.weighing import weights_alone
from snstream.io.sources.base import Rows, Source

_FLOAT_BYTES = 128 << 20
"""A larger sample is held as int8. That moves a row by under 1%, which the search checks."""
_MIN_COMPACT_COLUMNS = 64  # narrower rows would save little beside their bookkeeping
_BOOKKEEPING_BYTES = 64
"""What drawing and searching hold for each row, beside the row."""
_MERGED_UP_TO = 2048  # few enough rows that a second copy costs nothing
MIN_ROWS_PER_COMPONENT = 8  # whatever the memory limit; fewer could not be split
_MODEL_BYTES = 28
"""What the search holds for each entry of the means: mostly float32 means, axes and sums."""
_CANDIDATE = np.dtype(
    [("row", "i8"), ("label", "u1"), ("key", "f8"), ("weight", "f8"), ("importance", "f8")]
)


class ChosenRows(NamedTuple):
    numbers: np.ndarray
    """Of the rows, rising."""
    weights: np.ndarray
    """What each row stands for."""
    importance: np.ndarray


class ByImportance(Lowest):
    """Keys are negated priorities, whose draws depend on a seed and the row's number alone."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        super().__init__(size + 1)  # the first that is left out tells the chances of the others
        self.seed = int(rng.integers(2**63))

    def importance(self, piece: Piece) -> np.ndarray:
        """Zero or NaN for a row that must not be chosen."""
        return weights_of(piece)

    def candidates(self, piece: Piece) -> np.ndarray:
        rows = np.zeros(piece.rows.shape[0], _CANDIDATE)
        rows["row"] = np.arange(piece.first, piece.stop)
        rows["weight"] = weights_of(piece)
        rows["importance"] = self.importance(piece)
        rows["key"] = -rows["importance"] / (1 - piece.draws(self.seed))
        return rows.compress(rows["importance"] > 0)


def highest_of(found: Shortlist, size: int) -> ChosenRows:
    """Up to `size` of the rows that `ByImportance` has found."""
    (rows,) = found.parts
    kept, factors = by_priority(rows["importance"], -rows["key"], size)
    rows = rows[kept]
    return ChosenRows(rows["row"], rows["weight"] * factors, rows["importance"] * factors)


def draw_within_budget(
    executor: Executor,
    wanted: int,
    n_components: int,
    rng: np.random.Generator,
    may_round: bool = False,
) -> Sample:
    source = executor.source
    size, compact = affordable(executor, wanted, n_components, may_round)
    row_bytes = source.row_bytes if source.sparse else source.n_columns * (1 if compact else 4)
    held = int(size * (row_bytes + _BOOKKEEPING_BYTES)) + _model_bytes(source, n_components)
    # Generators of their own, so that what follows does not depend on the number of rows.
    choosing, merging = map(np.random.default_rng, rng.integers(2**63, size=2))
    with executor.reserving(held):
        sample = sample_of(executor, rows_to_draw(executor, size, choosing), compact, choosing)
    rows, weights = sample.rows, sample.weights
    if not len(sample):
        return sample
    if len(sample) <= _MERGED_UP_TO:
        rows, weights = merged(rows, weights, merging)
    weights = weights / weights.mean()
    return Sample(rows, weights, executor.resources, weights if np.ptp(weights) else None)


def affordable(
    executor: Executor, wanted: int, n_components: int, may_round: bool
) -> tuple[int, bool]:
    """How many rows to draw, and whether to hold them as int8.

    They get half the memory, and less beside large chunks or a large model.
    """
    source, memory = executor.source, executor.resources.memory
    others = _model_bytes(source, n_components) + (0 if source.resident else source.read_bytes)
    room = max(min(memory // 2, memory - others), memory // 8)
    wanted = min(wanted, source.n_rows)
    compact = may_round and not source.sparse and worth_rounding(wanted, source.n_columns, room)
    # Sparse rows are held twice while they are shuffled.
    row_bytes = 2 * source.row_bytes if source.sparse else source.n_columns * (1 if compact else 4)
    size = min(wanted, int(room / (row_bytes + _BOOKKEEPING_BYTES)))
    return min(max(size, MIN_ROWS_PER_COMPONENT * n_components), source.n_rows), compact


def _model_bytes(source: Source, n_components: int) -> int:
    return _MODEL_BYTES * n_components * source.n_columns


def worth_rounding(n_rows: int, n_columns: int, memory: int = _FLOAT_BYTES) -> bool:
    float_bytes = n_rows * (4 * n_columns + _BOOKKEEPING_BYTES)
    return n_columns >= _MIN_COMPACT_COLUMNS and float_bytes > min(memory, _FLOAT_BYTES)


def rows_to_draw(executor: Executor, size: int, rng: np.random.Generator) -> ChosenRows:
    """Up to `size` rows. Heavy ones are likelier, and weightless ones are left out."""
    totals, n_rows = executor.data.totals, executor.source.n_rows
    even = totals.n_positive == n_rows and totals.largest <= (1 + 1e-12) * totals.least
    if executor.data.weights is not None and not even:
        job = ByImportance(size, rng.spawn(1)[0])
        return highest_of(weights_alone(executor).reduce(job, "weighing"), size)
    ones = np.ones(min(size, n_rows))
    return ChosenRows(stratified(n_rows, size, rng), ones, ones)


def stratified(n_rows: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """One row from each of up to `size` even stretches, whatever the source's chunks are."""
    edges = np.linspace(0, n_rows, min(size, n_rows) + 1).round().astype(np.int64)
    return rng.integers(edges[:-1], edges[1:])


def sample_of(
    executor: Executor, chosen: ChosenRows, compact: bool, rng: np.random.Generator
) -> Sample:
    """The valid ones of the chosen rows, in random order."""
    places = rng.permutation(len(chosen.numbers))
    rows, valid, _ = Draw(chosen.numbers, compact).placed(executor, places)
    origins = np.empty_like(places)
    origins[places] = np.arange(len(places))
    if not valid.all():
        rows, origins = _drop_invalid(rows, origins, valid)
    return Sample(rows, chosen.weights[origins], executor.resources, chosen.importance[origins])


def _drop_invalid(rows: Rows, origins: np.ndarray, valid: np.ndarray) -> tuple[Rows, np.ndarray]:
    if not isinstance(rows, np.ndarray):
        return rows[valid], origins[valid]
    # Valid rows from the end fill the holes, which spares a second copy of the sample.
    count = int(valid.sum())
    holes = np.flatnonzero(~valid[:count])
    spare = count + np.flatnonzero(valid[count:])
    rows[holes], origins[holes] = rows[spare], origins[spare]
    return rows[:count], origins[:count]


def merged(rows: Rows, weights: np.ndarray, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
    """Merge equal rows, in an order that their content decides.

    A small fit then depends neither on the order of its rows, nor on whether a row is repeated
    or weighted.
    """
    _, first, merged_into = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    order = rng.permutation(len(first))
    return rows[first[order]], np.bincount(merged_into, weights)[order]


def distinct_rows(rows: Rows) -> np.ndarray:
    """The places of the first of each set of equal unit rows, rising."""
    return sets_of_copies(rows)[0]


def sets_of_copies(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Those places, and the sets' sizes."""
    _, firsts, sizes = np.unique(row_keys(rows), return_index=True, return_counts=True)
    return np.sort(firsts), sizes[np.argsort(firsts)]


def row_keys(rows: Rows) -> np.ndarray:
    """A number for each unit row, which only its copies share."""
    probe = np.random.default_rng(0).standard_normal(rows.shape[1])
    return np.einsum("ij,j->i", rows, probe) if isinstance(rows, np.ndarray) else rows @ probe
