"""Choosing rows by bounded reductions, against sorting all of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from snstream import open_source
from snstream.curation.quotas import CANDIDATE
from snstream.execution.lowest import Lowest
from snstream.search.sampling import draw_within_budget, rows_to_draw
from snstream.workflows.settings import Settings
from snstream.workflows.validation import row_weights

N_ROWS = 150_000
ROWS = np.random.default_rng(0).standard_normal((N_ROWS, 3), np.float32)


def executor(weights=None, n_jobs=1):
    return Settings(n_jobs=n_jobs).executor(
        source := open_source(ROWS), row_weights(weights, source)
    )


class Given(Lowest):
    def __init__(self, records, n):
        super().__init__(n, np.ones(40))
        self.records, self.most_held = records, 0

    def candidates(self, piece):
        return self.records[piece.first : piece.stop]

    def combine(self, earlier, later):
        both = super().combine(earlier, later)
        self.most_held = max(self.most_held, sum(map(len, both.parts)))
        return both


@pytest.mark.parametrize("n", [1, 39, 4001, 60_000, N_ROWS + 5])
def test_the_lowest_keys_are_those_of_taking_turns_and_ties_go_by_row(n):
    rng = np.random.default_rng(n)
    records = np.empty(N_ROWS, CANDIDATE)
    records["row"] = np.arange(N_ROWS)
    records["label"] = np.sort(rng.geometric(0.25, N_ROWS) % 40)  # stored in runs, very uneven
    records["key"] = rng.integers(50, size=N_ROWS)
    sizes = np.bincount(records["label"], minlength=40)
    ranked = np.sort(records, order=["label", "key", "row"])
    turns = np.concatenate([np.arange(size) for size in sizes])
    expected = ranked["row"][np.lexsort([-sizes[ranked["label"]], turns])[:n]]

    found = executor().reduce(job := Given(records, n))
    assert_array_equal(found.parts[0]["row"], np.sort(expected))
    assert_array_equal(found.sizes, sizes)
    assert job.most_held <= 1.5 * (n + 40)


def test_heavy_rows_are_certain_and_the_others_stand_for_the_rest():
    weights = np.random.default_rng(1).uniform(0.5, 2, N_ROWS)
    weights[::3] = 0
    weights[[7, 70_000]] = 1e12
    one, two = (rows_to_draw(executor(weights, n), 5000, np.random.default_rng(0)) for n in (1, 2))
    assert_array_equal(one, two)
    heavy = np.isin(one.numbers, [7, 70_000])
    assert len(one.numbers) == 5000
    assert weights[one.numbers].min() > 0
    assert one.weights[heavy].tolist() == [1e12, 1e12]
    assert_allclose(one.weights[~heavy].sum(), weights[weights < 3].sum(), rtol=0.05)


def test_equal_weights_give_the_sample_that_none_give_and_slight_rows_stay_out():
    def sample(weights):
        return draw_within_budget(executor(weights), 5000, 1, np.random.default_rng(0))

    assert_array_equal(sample(np.full(N_ROWS, 0.1)).rows, sample(None).rows)
    for slight in (0, 1e-12):
        assert sample(np.where(ROWS[:, 0] > 0, 1.0, slight)).rows[:, 0].min() > 0
