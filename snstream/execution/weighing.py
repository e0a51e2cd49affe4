"""A pass over the weights alone, which checks them all before any work, and sums them up."""

import copy
from dataclasses import replace
from functools import reduce

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, Job, Piece, WeightTotals
from snstream.execution.local import LocalExecutor
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.weights import ArrayWeights


class _SumWeights(Job[WeightTotals]):
    def begin(self) -> list[WeightTotals]:
        return []

    def add(self, state: list[WeightTotals], piece: Piece) -> None:
        assert piece.weights is not None
        weights = piece.weights
        positive = weights[weights > 0]
        with np.errstate(over="ignore"):  # such weights are refused afterwards
            sums = float(positive.sum()), float(np.sum(weights * piece.draws(0)))
        least = float(positive.min(initial=np.inf))
        state.append(WeightTotals(len(positive), least, float(weights.max()), *sums))

    def end(self, state: list[WeightTotals]) -> WeightTotals:
        return reduce(self.combine, state)

    def combine(self, earlier: WeightTotals, later: WeightTotals) -> WeightTotals:
        return WeightTotals(
            earlier.n_positive + later.n_positive,
            min(earlier.least, later.least),
            max(earlier.largest, later.largest),
            earlier.total + later.total,
            earlier.checksum + later.checksum,
        )


def weighed(executor: Executor) -> Dataset:
    """Its data, with the totals of the weights, and in a unit in which no sum overflows."""
    data = executor.data
    if isinstance(data.weights, ArrayWeights):  # Workers would first have to be sent them.
        executor = LocalExecutor(data, executor.resources)
    totals = weights_alone(executor).reduce(_SumWeights(), "weighing")
    if not totals.n_positive:
        raise ValueError("sample_weight must hold at least one weight that is not zero")
    if not 1e-290 <= (largest := totals.largest) <= 1e305 / data.source.n_rows:
        raise ValueError(
            f"sample_weight reaches {largest:g}, which float64 cannot sum: divide it by that"
        )
    unit = 1.0 if 1e-20 < largest < 1e20 else 2.0 ** round(np.log2(largest))
    return replace(data, weight_unit=unit, totals=totals)


def weights_alone(executor: Executor) -> Executor:
    """One whose rows have no columns, so that a pass reads nothing but their weights."""
    blank = copy.copy(executor)
    blank.source = ArraySource(np.empty((executor.source.n_rows, 0)), executor.source.name)
    blank.data = replace(executor.data, source=blank.source)
    blank.keep = False
    return blank
