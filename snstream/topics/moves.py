"""Moving the nodes of a graph from topic to topic, wherever that raises the merit of the cut.

A topic's merit is the strength of the links within it, less a `Price` for its volume, which is the
strength of all links that touch it. Nodes move one by one. Then the closely knit parts of each
topic move as the nodes of a coarser graph, and so on, by which topics split and merge. This is the
scheme of smart local moving.

A node can be tied to the topic that it came from, so that it leaves only for a clear gain. Each
such topic is then a further node, an anchor, which has no volume and never moves.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from snstream.kernels.standalone.communities import Graph, Membership, Price, move_nodes
from snstream.model.geometry import dots
from snstream.model.tree import summed
from snstream.topics.component_graph import ComponentGraph
from snstream.topics.graph import links_between


def settled(
    graph: ComponentGraph,
    ties: sparse.csr_array,
    price: Price,
    within: np.ndarray,
    least: float,
    birth: float = 1.0,
) -> np.ndarray:
    """Each node's topic, numbered from 0. No topic crosses a border of `within`, and none has fewer
    than `least` rows where it can be helped; or `birth` times as many, if it is new.

    `ties` is (nodes, old topics). A node starts where it is tied most, or else by itself.
    """
    count = len(within)
    ties = ties[:, np.unique(ties.indices)]
    # An old topic's anchor lies on that side of the borders where most of the topic is.
    sides = summed(within, within.max() + 1, ties).tocsc()
    within_all = np.append(within, largest_of(sides.T.tocsr()))
    tied = np.diff(ties.indptr) > 0
    start = np.where(tied, count + largest_of(ties), np.arange(count))
    start = np.append(start, count + np.arange(ties.shape[1]))
    topics = numbered(within_all * np.int64(len(start)) + start)
    inside = _without_crossings(graph.links, within)
    links = sparse.block_array([[inside, ties / 2], [ties.T / 2, None]], format="csr")
    volumes = np.append(graph.volumes, np.zeros(ties.shape[1]))
    topics = _moved_at_all_scales(links, volumes, topics, within_all, ties.shape[1], price)
    is_new = ~np.isin(topics[:count], topics[count:])
    graph = graph._replace(sizes=np.where(is_new, graph.sizes / birth, graph.sizes))
    return _none_small(graph, inside, numbered(topics[:count]), within, least)


def ties_to(topic_of: np.ndarray, strengths: np.ndarray) -> sparse.csr_array:
    """From each node to one topic."""
    ties = sparse.csr_array((strengths, topic_of, np.arange(len(topic_of) + 1)), copy=True)
    ties.eliminate_zeros()
    return ties


def numbered(labels: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 without gaps."""
    return np.unique(labels, return_inverse=True)[1].astype(np.int64)


def largest_of(matrix: sparse.csr_array) -> np.ndarray:
    """The column of each row's largest entry; 0 for an empty row."""
    entries = matrix.tocoo()
    order = np.argsort(entries.data, kind="stable")
    columns = np.zeros(matrix.shape[0], np.int64)
    columns[entries.row[order]] = entries.col[order]  # the last one stays
    return columns


def _without_crossings(links: sparse.csr_array, within: np.ndarray) -> sparse.csr_array:
    inside = links.copy()
    inside.data *= within.repeat(np.diff(links.indptr)) == within[links.indices]
    inside.eliminate_zeros()
    return inside


def _moved_at_all_scales(
    links: sparse.csr_array,
    volumes: np.ndarray,
    topics: np.ndarray,
    within: np.ndarray,
    n_anchors: int,
    price: Price,
) -> np.ndarray:
    """The anchors are the last nodes, at every scale."""
    node_of = np.arange(len(topics))
    while True:
        count = len(volumes)
        edges = links.indptr.astype(np.int64), links.indices.astype(np.int64)
        graph = Graph(*edges, links.data.astype(np.float64), volumes)
        order = np.random.default_rng(0).permutation(count - n_anchors)
        topics = _moved(graph, topics, within, order, price, may_found=True)
        own_topic = np.where(np.arange(count) < len(order), topics, -1)
        parts = _moved(graph, np.arange(count), own_topic, order, price, may_found=False)
        if parts.max() + 1 == count:
            return topics[node_of]
        firsts = np.unique(parts, return_index=True)[1]
        links, volumes = links_between(links, parts), np.bincount(parts, volumes)
        topics, within, node_of = topics[firsts], within[firsts], parts[node_of]


def _moved(
    graph: Graph,
    topics: np.ndarray,
    within: np.ndarray,
    order: np.ndarray,
    price: Price,
    may_found: bool,
) -> np.ndarray:
    count = len(topics)
    topics = numbered(topics)
    spare = count + np.arange(count) if may_found else np.full(count, -1)
    volumes = np.bincount(topics, graph.volume, 2 * count)
    groups = Membership(topics, volumes, spare, np.zeros(2 * count), np.ones(count, bool))
    move_nodes(graph, groups, within, order, price)
    return numbered(topics)


def _none_small(
    graph: ComponentGraph,
    inside: sparse.csr_array,
    topics: np.ndarray,
    within: np.ndarray,
    least: float,
) -> np.ndarray:
    """A small topic joins the sibling that it is linked to most; or its nearest, if it has none."""
    while True:
        count = topics.max() + 1
        parents = np.zeros(count, np.int64)
        parents[topics] = within
        sizes = np.bincount(topics, graph.sizes)
        small = np.flatnonzero((sizes < least) & (np.bincount(parents)[parents] > 1))
        if not len(small):
            return topics
        member = ties_to(topics, np.ones(len(topics)))
        pulls = (member.T.tocsr()[small] @ inside @ member).tocoo()
        pulls.data *= small[pulls.row] != pulls.col
        pulls.data /= np.sqrt(np.bincount(topics, graph.volumes))[pulls.col]
        joined = largest_of(pulls.tocsr())
        if len(lone := np.flatnonzero(pulls.sum(axis=1) == 0)):
            centres = summed(topics, count, graph.points) / np.bincount(topics)[:, None]
            joined[lone] = [_nearest_sibling(centres, parents, topic) for topic in small[lone]]
        pairs = sparse.coo_array((np.ones(len(small)), (small, joined)), (count, count))
        topics = connected_components(pairs, directed=False)[1].astype(np.int64)[topics]


def _nearest_sibling(centres: np.ndarray, parents: np.ndarray, topic: int) -> int:
    siblings = np.flatnonzero(parents == parents[topic])
    siblings = siblings[siblings != topic]
    apart = centres[siblings] - centres[topic]
    return int(siblings[dots(apart, apart).argmin()])
