"""A few thousand rows from all over a source, without a whole reading of it."""

import copy
import math

import numpy as np
from scipy import sparse

from snstream.execution.draw import Draw
from snstream.execution.executor import Executor
from snstream.execution.plan import Span
from snstream.execution.sample import Sample

_RUNS, _MOST_SPANS = 512, 32


def spot_sample(executor: Executor, size: int) -> Sample:
    """Up to `size` valid rows, each with its own weight, which may be zero."""
    return numbered_spot(executor, size)[0]


def numbered_spot(executor: Executor, size: int) -> tuple[Sample, np.ndarray]:
    """The same, with each row's number in the source."""
    few, rng, weights = copy.copy(executor), np.random.default_rng(0), executor.data.weights
    few.spans = _spans(executor, size)
    offered = np.concatenate([np.arange(span.start, span.stop) for span in few.spans])
    chosen = np.sort(rng.choice(offered, min(size, len(offered)), replace=False))
    drawn = [each for result in few.stream(Draw(chosen, False)) for each in result]
    blocks = [each.rows for each in drawn]
    rows = sparse.vstack(blocks, "csr") if executor.source.sparse else np.vstack(blocks)
    kept = rng.permutation(np.flatnonzero(np.concatenate([each.valid for each in drawn])))
    own = np.ones(len(kept)) if weights is None else weights[chosen[kept]]
    return Sample(rows[kept], own, executor.resources), chosen[kept]


def _spans(executor: Executor, size: int) -> list[Span]:
    """Short runs where any rows are cheap to reach, and otherwise some whole spans."""
    source, count, length = executor.source, len(executor.spans), math.ceil(size / _RUNS)
    if source.cuts is None and source.n_rows >= 2 * _RUNS * length:
        starts = np.linspace(0, source.n_rows - length, _RUNS).astype(int).tolist()
        return [Span(start, start + length) for start in starts]
    taken = np.linspace(0, count - 1, min(max(_MOST_SPANS, size // 1024), count)).astype(int)
    return [executor.spans[index] for index in taken]
