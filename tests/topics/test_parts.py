"""The neighbours, the walks and the tree, each against a slow way to the same result."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import cut_tree, linkage
from sklearn.metrics import adjusted_rand_score

from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.topics.graph import find_neighbours, graph_of, spread
from snstream.topics.merging import ward_tree
from tests.planted import planted, shuffled


def test_routed_neighbours_are_nearly_all_the_true_ones():
    rows, _ = shuffled(*planted([100] * 62, 48, 0.8))
    found = find_neighbours(as_rows(rows, Resources.of())).rows[-300:]
    true = np.argsort(-rows[-300:].astype(float) @ rows.T)[:, 1:16]
    assert np.mean([np.isin(*pair) for pair in zip(true, found, strict=True)]) > 0.95


def test_walks_add_up_the_powers_of_the_graph():
    rows, _ = planted([40] * 3, 45, 0.8)
    graph = graph_of(find_neighbours(as_rows(rows, Resources.of())))
    walk = graph.toarray().astype(float)
    assert_allclose(walk, walk.T)
    walk /= walk.sum(axis=1, keepdims=True)
    expected = sum(np.linalg.matrix_power(walk, power) for power in range(4)) @ rows
    assert_allclose(spread(graph, rows, 3, 2), expected, atol=1e-5)


def test_the_tree_is_that_of_wards_method_with_a_weight_for_repeats():
    rng = np.random.default_rng(0)
    points, weights = rng.standard_normal((40, 5)), rng.integers(1, 4, 40)
    tree = ward_tree(points, weights, np.zeros(40, int))
    expected = linkage(points.repeat(weights, axis=0), "ward")
    for count in (2, 7, 25, 40):
        theirs = cut_tree(expected, count)[:, 0]
        assert adjusted_rand_score(theirs, tree.topics_at(count).repeat(weights)) == 1


def test_given_topics_are_a_cut_of_the_tree():
    rng = np.random.default_rng(0)
    topics = np.arange(30) % 4
    tree = ward_tree(rng.standard_normal((30, 3)), np.ones(30), topics)
    assert adjusted_rand_score(topics, tree.topic_of) == 1
