"""The neighbours, the walks and the tree, each against a slow way to the same result."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.cluster.hierarchy import cut_tree, linkage
from sklearn.metrics import adjusted_rand_score

from snstream.execution.neighbours import find_neighbours
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.kernels.standalone.communities import Price
from snstream.model.events import MERGED, NEW, SPLIT
from snstream.model.links import MOST_LINKS, Links
from snstream.model.tree import Tree
from snstream.topics.component_graph import ComponentGraph
from snstream.topics.graph import graph_of, spread
from snstream.topics.identity import OldCut, identify
from snstream.topics.levels import best_cut
from snstream.topics.linkage import merges_within
from snstream.topics.merging import ward_merges
from snstream.topics.moves import numbered, settled, ties_to
from snstream.topics.versions import count_originals
from tests import reference
from tests.planted import planted, shuffled


def test_routed_neighbours_are_nearly_all_the_true_ones():
    rows, _ = shuffled(*planted([100] * 62, 48, 0.8))
    found = find_neighbours(as_rows(rows, Resources.of()), 15).rows[-300:]
    true = np.argsort(-rows[-300:].astype(float) @ rows.T)[:, 1:16]
    assert np.mean([np.isin(*pair) for pair in zip(true, found, strict=True)]) > 0.95


def test_walks_add_up_the_powers_of_the_graph():
    rows, _ = planted([40] * 3, 45, 0.8)
    graph = graph_of(find_neighbours(as_rows(rows, Resources.of()), 15))
    walk = graph.toarray().astype(float)
    assert_allclose(walk, walk.T)
    walk /= walk.sum(axis=1, keepdims=True)
    expected = sum(np.linalg.matrix_power(walk, power) for power in range(4)) @ rows
    assert_allclose(spread(graph, rows, 3, 2), expected, atol=1e-5)


def test_the_tree_is_that_of_wards_method_with_a_weight_for_repeats():
    rng = np.random.default_rng(0)
    points, weights = rng.standard_normal((40, 5)), rng.integers(1, 4, 40)
    tree = Tree.from_merges(ward_merges(points, weights), 1)
    expected = linkage(points.repeat(weights, axis=0), "ward")
    for count in (2, 7, 25, 40):
        theirs = cut_tree(expected, count)[:, 0]
        assert adjusted_rand_score(theirs, tree.topics_at(count).repeat(weights)) == 1


def linked_points(count, seed):
    rng = np.random.default_rng(seed)
    links = sparse.random_array((count, count), density=3 / count, rng=rng).toarray()
    np.fill_diagonal(links, 0)
    return rng.standard_normal((count, 4)), rng.integers(1, 20, count), links + links.T


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_merges_gives_the_best_cut_at_each_resolution(seed):
    points, sizes, links = linked_points(40, seed)
    merges = merges_within([np.zeros(40, int)], points, sizes, sparse.csr_array(links), 0)
    tree = Tree.from_merges(merges.pairs, 1)
    for resolution in (0.3, 1, 3, 10):
        scores = [reference.modularity(links, tree.topics_at(n), resolution) for n in range(1, 41)]
        best = reference.best_modularity(links, merges.pairs, resolution)
        assert max(scores) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_given_topics_are_a_cut_of_the_tree_and_small_parts_are_merged_first(seed):
    points, sizes, links = linked_points(60, seed)
    topics = np.arange(60) % 4
    within = merges_within([topics], points, sizes, sparse.csr_array(links), 25)
    tree = Tree.above(topics, np.array([[0, 1], [2, 3], [0, 2]]), 4, within.pairs)
    assert adjusted_rand_score(topics, tree.topic_of) == 1
    assert adjusted_rand_score(topics // 2, tree.topics_at(2)) == 1
    finest = 60 - within.forced.sum()
    assert np.bincount(tree.topics_at(finest), sizes).min() >= 25
    assert np.bincount(tree.topics_at(finest + 1), sizes).min() < 25


@pytest.mark.parametrize("seed", range(3))
def test_the_default_cut_is_the_best_of_all_that_the_tree_holds(seed):
    points, sizes, links = linked_points(14, seed)
    links += 1e-3 * (1 - np.eye(14))
    merges = merges_within([np.zeros(14, int)], points, sizes, sparse.csr_array(links), 0)
    for detail in (0.1, 0.3, 0.45):
        found = best_cut(merges, links.sum(axis=1), Price(entropy=detail))
        best = max(reference.merit(links, cut, detail) for cut in reference.cuts_of(merges.pairs))
        assert reference.merit(links, found, detail) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_moves_raise_the_merit_and_keep_to_borders_and_firm_ties(seed):
    points, sizes, links = linked_points(60, seed)
    links += 1e-3 * (1 - np.eye(60))
    graph = ComponentGraph(points, sizes, sparse.csr_array(links))
    start, halves = np.arange(60) % 6, np.arange(60) % 2
    merits = {
        Price(entropy=0.3): partial(reference.merit, links, detail=0.3),
        Price(modularity=2 / links.sum()): partial(reference.modularity, links, resolution=2),
    }
    for price, merit in merits.items():
        loose, firm = (ties_to(start, share * graph.volumes) for share in (1e-9, 10))
        topics = settled(graph, loose, price, 0 * halves, 0)
        assert merit(topics) > merit(start) + 0.1
        for one, other in combinations(set(topics), 2):
            assert merit(np.where(topics == one, other, topics)) < merit(topics) + 1e-6
        assert adjusted_rand_score(start, settled(graph, firm, price, 0 * halves, 0)) == 1
        parted = settled(graph, loose, price, halves, 40)
        assert len(set(zip(parted, halves, strict=True))) == len(set(parted))
        assert np.bincount(parted, sizes).min() >= 40


def test_an_id_goes_with_most_of_its_rows_and_is_never_given_twice():
    old_ids, groups = np.array([0, 0, 0, 1, 3, 3, 0]), np.array([4, 4, 3, 2, 2, 2, 0])
    old_rows = ties_to(old_ids, np.array([10.0, 10, 10, 5, 10, 10, 0]))
    found = identify(numbered(groups), np.full(7, 10.0), OldCut(4, 2, old_rows), 0)
    assert (found.topic_of.tolist(), found.n_ids) == ([0, 0, 5, 3, 3, 3, 4], 6)
    expected = [[2, 4, NEW, -1, 10], [2, 5, SPLIT, 0, 10], [2, 1, MERGED, 3, 5]]
    assert np.vstack(found.events)[:, 1:].tolist() == expected


def test_a_component_keeps_its_rows_and_its_strongest_links():
    rng = np.random.default_rng(0)
    nearest = np.array([rng.permutation(80)[:6] for _ in range(3000)], np.int32)
    found = Links.summed([Links.of_rows(part) for part in np.split(nearest, 3)], 80)
    kept, expected = found.matrix(80).toarray(), reference.links(nearest, 80)
    assert_allclose(kept[kept > 0], expected[kept > 0], rtol=1e-5)
    assert_allclose(kept.diagonal(), np.bincount(nearest[:, 0]))
    assert_allclose(np.sort(kept)[:, -MOST_LINKS:], np.sort(expected)[:, -MOST_LINKS:], rtol=1e-5)
    assert (kept > 0).sum(axis=1).max() == MOST_LINKS


@pytest.mark.parametrize("n_versions", [1, 8, 100])
def test_a_sample_tells_how_many_originals_there_are(n_versions):
    drawn = np.random.default_rng(0).choice(200_000, 20_000, replace=False) // n_versions
    found = count_originals(np.unique(drawn, return_counts=True)[1], 0.1)
    assert found == pytest.approx(200_000 / n_versions, rel=0.05)
