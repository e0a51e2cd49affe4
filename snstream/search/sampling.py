"""Drawing a bounded sample from all over a store."""

import numpy as np
from scipy import sparse

from snstream.execution.draw import Draw
from snstream.execution.executor import Executor
from snstream.execution.sample import Sample, by_priority
from snstream.io.sources.base import Rows, Source

_FLOAT_BYTES = 128 << 20
"""A larger sample is held as int8. That moves a row by under 1%, which the search checks."""
_MIN_COMPACT_COLUMNS = 64
_BOOKKEEPING_BYTES = 64
"""What drawing and searching hold for each row, beside the row."""
_MERGED_UP_TO = 2048
_MIN_ROWS_PER_COMPONENT = 8
_MODEL_BYTES = 28
"""What the search holds for each entry of the means: mostly float32 means, axes and sums."""


def draw_within_budget(
    executor: Executor,
    wanted: int,
    n_components: int,
    rng: np.random.Generator,
    may_round: bool = False,
) -> Sample:
    source, (size, compact) = executor.source, affordable(executor, wanted, n_components, may_round)
    row_bytes = source.row_bytes if source.sparse else source.n_columns * (1 if compact else 4)
    held = int(size * (row_bytes + _BOOKKEEPING_BYTES)) + _model_bytes(source, n_components)
    with executor.reserving(held):
        return _draw(executor, size, compact, rng)


def affordable(
    executor: Executor, wanted: int, n_components: int, may_round: bool
) -> tuple[int, bool]:
    """`_sample_size` for half the memory, and for less beside large chunks or a large model."""
    source, memory = executor.source, executor.resources.memory
    others = _model_bytes(source, n_components)
    others += 0 if source.resident else source.read_bytes
    room = max(min(memory // 2, memory - others), memory // 8)
    size, compact = _sample_size(source, wanted, room, may_round)
    return min(max(size, _MIN_ROWS_PER_COMPONENT * n_components), source.n_rows), compact


def _model_bytes(source: Source, n_components: int) -> int:
    return _MODEL_BYTES * n_components * source.n_columns


def _sample_size(source: Source, wanted: int, memory: int, may_round: bool) -> tuple[int, bool]:
    """How many rows to draw within `memory` bytes, and whether to hold them as int8."""
    wanted = min(wanted, source.n_rows)
    if source.sparse:  # it is held twice while it is shuffled
        return min(wanted, int(memory / (2 * source.row_bytes + _BOOKKEEPING_BYTES))), False
    compact = may_round and worth_rounding(wanted, source.n_columns, memory)
    row_bytes = source.n_columns * (1 if compact else 4) + _BOOKKEEPING_BYTES
    return min(wanted, memory // row_bytes), compact


def worth_rounding(n_rows: int, n_columns: int, memory: int = _FLOAT_BYTES) -> bool:
    float_bytes = n_rows * (4 * n_columns + _BOOKKEEPING_BYTES)
    return n_columns >= _MIN_COMPACT_COLUMNS and float_bytes > min(memory, _FLOAT_BYTES)


def _draw(executor: Executor, size: int, compact: bool, rng: np.random.Generator) -> Sample:
    """One row from each of `size` even stretches of the store, whatever its chunks are.

    Under uneven weights, heavy rows are likelier. Invalid and weightless rows are left out.
    """
    data, source = executor.data, executor.source
    # Generators of their own, so that what follows does not depend on the number of rows.
    choosing, shuffling = (np.random.default_rng(seed) for seed in rng.integers(2**63, size=2))
    chosen, in_order = rows_to_draw(source.n_rows, data.weights, size, choosing)
    order, weights = choosing.permutation(len(chosen)), np.empty(len(chosen))
    (rows, valid), weights[order] = _fetch(executor, Draw(chosen, compact), order), in_order
    if not valid.all():
        rows, weights = _drop_invalid(rows, weights, valid)
    if 0 < len(weights) <= _MERGED_UP_TO:
        rows, weights = merged(rows, weights, shuffling)
    weights = weights / weights.mean() if len(weights) else weights
    uneven = len(weights) and weights.max() > weights.min()
    return Sample(rows, weights, executor.resources, weights if uneven else None)


def rows_to_draw(
    n_rows: int, weights: np.ndarray | None, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rising row numbers, and the weight that each row stands for."""
    if weights is None:
        return (chosen := stratified(n_rows, size, rng)), np.ones(len(chosen))
    eligible = np.flatnonzero(weights)
    own = weights[eligible]
    if own.max() == own.min():
        return (chosen := eligible[stratified(len(own), size, rng)]), np.ones(len(chosen))
    chosen, factors = by_priority(own, rng.random(len(own)), size)
    return eligible[chosen], own[chosen] * factors


def stratified(n_rows: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """One row from each of up to `size` even stretches."""
    edges = np.linspace(0, n_rows, min(size, n_rows) + 1).round().astype(np.int64)
    return rng.integers(edges[:-1], edges[1:])


def _fetch(executor: Executor, job: Draw, order: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The drawn rows and their validity, with the i-th of them at place order[i]."""
    source, valid, filled = executor.source, np.empty(len(order), bool), 0
    shape = (0 if source.sparse else len(order), source.n_columns)
    rows, blocks = np.empty(shape, np.int8 if job.compact else np.float32), []
    for drawn in (drawn for result in executor.stream(job, "sampling") for drawn in result):
        places = order[filled : filled + len(drawn.valid)]
        valid[places], filled = drawn.valid, filled + len(places)
        if source.sparse:
            blocks.append(drawn.rows)
        else:
            rows[places] = drawn.rows
    if source.sparse:
        stacked = sparse.vstack(blocks, format="csr")
        blocks.clear()
        return stacked[np.argsort(order)], valid
    return rows, valid


def _drop_invalid(rows: Rows, weights: np.ndarray, valid: np.ndarray) -> tuple[Rows, np.ndarray]:
    if not isinstance(rows, np.ndarray):
        return rows[valid], weights[valid]
    # Valid rows from the end fill the holes, which spares a second copy of the sample.
    count = int(valid.sum())
    holes, spare = np.flatnonzero(~valid[:count]), count + np.flatnonzero(valid[count:])
    rows[holes], weights[holes] = rows[spare], weights[spare]
    return rows[:count], weights[:count]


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
    return np.sort(np.unique(row_keys(rows), return_index=True)[1])


def row_keys(rows: Rows) -> np.ndarray:
    """A number for each unit row, which only its copies share."""
    probe = np.random.default_rng(0).standard_normal(rows.shape[1])
    return np.einsum("ij,j->i", rows, probe) if isinstance(rows, np.ndarray) else rows @ probe
