"""Within the groups that a row probes, the routed kernels give the reference's results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from snstream.kernels.scorer import Scorer
from snstream.model.routes import Routes
from tests import reference
from tests.cases import SHAPES, check_against_reference, contested, gather, parameters_of


def routed(model, margin, n_groups=5):
    group_of = np.random.default_rng(0).integers(n_groups, size=len(model.means), dtype=np.int32)
    return Scorer(parameters_of(model), routes=Routes(group_of, margin))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("geodesic", "mixture"), [(True, True), (False, False)])
def test_with_every_group_probed_nothing_is_lost(shape, geodesic, mixture):
    model, rows = contested(*shape, geodesic, mixture)
    check_against_reference(model, rows.astype(np.float32), scorer=routed(model, 5.0))


@pytest.mark.parametrize("margin", [0.0, 0.1])
def test_a_row_gets_the_best_component_of_the_groups_that_it_probes(margin):
    model, rows = contested(700, 64, 300)
    scorer = routed(model, margin, 20)
    probed = (scorer.shortfalls(rows) <= margin)[:, scorer.routes.group_of]
    assert 0 < probed.mean() < 0.5
    scores = np.where(probed, reference.scores(model, reference.unit(rows)), -np.inf)
    assert_array_equal(scorer.assign(rows).label[:, 0], scores.argmax(axis=1))
    shares = np.exp(scores - scores.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    expected, found = (
        reference.statistics(model, reference.unit(rows), shares),
        gather(scorer, rows),
    )
    for value, wanted in zip((found.counts, found.losses, found.sums), expected, strict=True):
        assert_allclose(value, wanted, atol=1e-4)


def test_a_row_s_result_does_not_depend_on_its_block():
    model, rows = contested(5000, 48, 200)
    rows[[0, 77, 4999]] = [[0], [np.nan], [np.inf]]
    scorer = routed(model, 0.05, 12)
    whole = scorer.assign(rows, 3)
    assert_array_equal(np.flatnonzero(whole.label[:, 0] < 0), [0, 77, 4999])
    assert (whole.label[1:77] >= 0).all()
    for part in (slice(0, 1), slice(70, 83), slice(2000, 4999)):
        assert_array_equal(scorer.assign(rows[part], 3).angle, whole.angle[part])
    assert scorer.assign(rows[:0]).label.shape == (0, 1)


def test_estimates_come_near_the_nearest_mean():
    model, rows = contested(500, 128, 200, geodesic=False, mixture=False)
    chords = 2 - 2 * reference.unit(rows) @ model.means.T
    labels, scores = routed(model, 5.0).estimate(rows.astype(np.float32), 2)
    found = np.take_along_axis(chords, labels, 1)
    assert_allclose(found, np.sort(chords)[:, :2], atol=0.02)
    assert_allclose(-scores, found, atol=0.02)
