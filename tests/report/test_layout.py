"""The map's tiles."""

import numpy as np
import pytest

from snstream.report.layout import lay_out


def assert_tiles_its_box(boxes):
    probes = np.random.default_rng(0).random((500, 1, 2))
    inside = ((probes >= boxes[:, :2]) & (probes < boxes[:, :2] + boxes[:, 2:])).all(axis=2)
    assert (inside.sum(axis=1) == 1).all()
    assert (boxes[:, 2:] > 0).all()


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(("count", "width"), [(1, 5), (2, 2), (3, 100), (300, 3)])
def test_tiles_fill_the_map_without_overlap(count, width, noise):
    means = 1 + noise * np.random.default_rng(0).normal(size=(count, width))
    layout = lay_out(means, np.arange(count)[::-1] ** 3 + (count == 1))
    assert_tiles_its_box(layout.regions)
    for region in range(len(layout.regions)):
        assert_tiles_its_box(layout.tiles[layout.region_of == region])


def test_a_region_holds_only_like_means():
    random, families = np.random.default_rng(0), np.arange(100) % 5
    means = random.normal(size=(5, 80))[families] + 0.2 * random.normal(size=(100, 80))
    region_of = lay_out(means, np.ones(100)).region_of
    assert all(len(set(families[region_of == region])) == 1 for region in region_of)


def test_small_tiles_beside_a_large_one_are_no_slivers():
    means = np.array([[1, place] for place in np.linspace(-1, 1, 7)])
    layout = lay_out(means, np.array([1, 1, 1, 1000, 1, 1, 1]))
    assert (layout.tiles[:, 2:] * layout.regions[layout.region_of, 2:]).min() > 0.1
