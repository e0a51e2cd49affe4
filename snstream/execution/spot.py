"""A few thousand rows from all over a source, without a whole reading of it.

They come from some runs or spans only, and take no heed of weights. That is enough to measure a
model, but not to fit one.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from snstream.execution.draw import Draw
from snstream.execution.executor import Executor
from snstream.execution.plan import Span
from snstream.execution.sample import Sample

# Places enough to cover a sorted store, and few enough to cost far less than a pass.
_RUNS, _MOST_SPANS = 512, 32


def spot_sample(executor: Executor, size: int) -> Sample:
    """Up to `size` valid rows, each with its own weight, which may be zero."""
    return numbered_spot(executor, size)[0]


def numbered_spot(executor: Executor, size: int) -> tuple[Sample, np.ndarray]:
    """The same, with each row's number in the source."""
    rng = np.random.default_rng(0)
    few = copy.copy(executor)
    few.spans = _spans(executor, size)
    if executor.source.resident:  # such short runs cost less than handing them to threads
        few.resources = replace(executor.resources, n_threads=1)
    chosen = _rows_within(few.spans, size, rng)
    rows, valid, weights = Draw(chosen, False).placed(few, np.arange(len(chosen)), stage="")
    kept = rng.permutation(np.flatnonzero(valid))
    return Sample(rows[kept], weights[kept], executor.resources), chosen[kept]


def _spans(executor: Executor, size: int) -> list[Span]:
    """Short runs where any rows are cheap to reach, and otherwise some whole spans."""
    source, spans = executor.source, executor.spans
    length = math.ceil(size / _RUNS)
    if source.cuts is None and source.n_rows >= 2 * _RUNS * length:
        starts = np.linspace(0, source.n_rows - length, _RUNS).astype(int).tolist()
        return [Span(start, start + length) for start in starts]
    count = min(max(_MOST_SPANS, size // 1024), len(spans))  # about 1,024 rows of each at most
    return [spans[index] for index in np.linspace(0, len(spans) - 1, count).astype(int)]


def _rows_within(spans: list[Span], size: int, rng: np.random.Generator) -> np.ndarray:
    """The rising numbers of up to `size` random rows of the spans."""
    ends = np.cumsum([span.n_rows for span in spans])
    places = np.sort(rng.choice(ends[-1], min(size, ends[-1]), replace=False))
    skipped = np.array([span.stop for span in spans]) - ends
    return places + skipped[np.searchsorted(ends, places, side="right")]
