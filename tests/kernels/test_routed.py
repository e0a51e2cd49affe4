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


def previewed(model, slack, width=32):
    centred = model.means - model.means.mean(axis=0)
    directions = np.linalg.svd(centred)[2][:width].astype(np.float32)
    routes = routed(model, 5.0).routes._replace(directions=directions, slack=slack)
    return Scorer(parameters_of(model), routes=routes), directions


def test_previews_lose_nothing_under_an_endless_slack():
    model, rows = contested(300, 100, 150)
    check_against_reference(model, rows.astype(np.float32), scorer=previewed(model, np.inf)[0])


def test_a_row_gets_the_best_of_the_means_whose_previews_come_within_the_slack():
    model, rows = contested(600, 128, 200, geodesic=False, mixture=False)
    rows = rows.astype(np.float32)
    rows[[3, 599]] = [[0], [np.nan]]
    scorer, directions = previewed(model, 0.1, 64)
    labels = scorer.assign(rows).label[:, 0]
    assert_array_equal(np.flatnonzero(labels < 0), [3, 599])

    def previews(vectors):
        centred = vectors - model.means.mean(axis=0)
        return reference.unit(centred @ directions.T) * np.linalg.norm(centred, axis=1)[:, None]

    units, labels = reference.unit(rows[labels >= 0]), labels[labels >= 0]
    chords = np.square(previews(units)[:, None] - previews(model.means)).sum(axis=2)
    behind = chords - chords.min(axis=1, keepdims=True)
    cosines, each = units @ model.means.T, np.arange(len(units))
    assert (behind[each, labels] < 0.1 + 0.03).all()  # rounding to 8 bits blurs the border
    surely_measured = np.where(behind < 0.1 - 0.03, cosines, -1)
    assert (cosines[each, labels] >= surely_measured.max(axis=1) - 1e-6).all()
    assert np.mean(behind < 0.1) < 0.2


def test_a_row_widens_its_margin_until_it_meets_as_many_means_as_are_wanted():
    model, rows = contested(200, 64, 300)
    labels = routed(model, 0.0, 100).assign(rows, 12).label
    assert all(len(set(own)) == 12 for own in labels.tolist())
    assert labels.min() >= 0
