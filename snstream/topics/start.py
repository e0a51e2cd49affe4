"""From a store to a tree of topics and their components. It reads the store once."""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.progress import Advance
from snstream.execution.routing import ROUTED_FROM
from snstream.execution.sample import Sample, as_rows
from snstream.fitting.em import EMState, better_of
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import Start
from snstream.model.fitted import stage
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.model.tree import Tree
from snstream.search.budget import Budget
from snstream.search.core import search, spread_around
from snstream.search.partition import Partition
from snstream.search.sampling import distinct_rows, draw_within_budget
from snstream.topics.components import (
    ROWS_PER_COMPONENT,
    TopicParts,
    components_of,
    vote_concentration,
)
from snstream.topics.graph import Neighbours, find_neighbours, graph_of, without_near_copies
from snstream.topics.levels import Cuts, choose_number
from snstream.topics.merging import ward_tree
from snstream.topics.smoothing import MOST_TOPICS_IN_CELLS, principal, smoothed, unit

# The neighbours cost more than in step with the rows, but a topic needs some dozens of them.
_SAMPLE_ROWS, _ROWS_PER_TOPIC, _LEAST_ROWS = 1 << 15, 100, 2048
_WORKING_BYTES = 8000
"""For each sampled row, beside three copies of it."""
_MOST_ENTRIES = 1 << 24
"""Very wide means are dense however sparse their rows are, so there are fewer."""
_SPARSE_WIDTH = 128  # main axes on which sparse rows find their neighbours; a safe guess
_HARMLESS_COPIES = 0.02  # a safe guess at the share that is not worth finding all neighbours again
_SEARCH_PASSES = 20  # too few for checked moves, as the smoothed topics are round


def find_topics(executor: Executor, options: FitOptions, rng: np.random.Generator) -> Start:
    """`options.n_components` is the number of topics, or 0 to choose one."""
    source, wanted = executor.source, options.n_components
    row_bytes = 3 * (source.row_bytes if source.sparse else 4 * source.n_columns) + _WORKING_BYTES
    affordable = max(int(executor.resources.memory / row_bytes), _LEAST_ROWS)
    size = min(max(_SAMPLE_ROWS, _ROWS_PER_TOPIC * wanted), affordable, source.n_rows)
    # For the later passes too, since the allocator does not hand all of it back.
    executor.reserved += int(size * row_bytes)
    drawn = draw_within_budget(executor, size, max(wanted, 1), rng)
    history = [stage("sampling", len(drawn), source.n_rows)]
    sample = Sample(drawn.rows, np.ones(len(drawn)), drawn.resources)
    del drawn
    sample = sample[distinct_rows(sample.rows)]
    if len(sample) < max(wanted, 1):
        raise DataError(
            f"{source.name} has {len(sample):,} distinct valid rows in its sample, too few for "
            f"{max(wanted, 1):,} topics. Ask for fewer, or remove the copies first"
        )
    with executor.showing("finding topics", 4 * len(sample)) as advance:
        if len(sample) < 3:  # too few for a graph
            means = sample.directions(slice(None))
            tree = ward_tree(means, sample.weights, np.arange(len(means)) % (wanted or len(means)))
        else:
            means, tree = _in_sample(sample, options, rng, advance)
    start = spread_around(sample, options.variant, Parameters.even(options.variant.family, means))
    return Start(
        EMState.starting_at(start.parameters), [*history, stage("topics", len(sample))], tree
    )


def _in_sample(
    sample: Sample, options: FitOptions, rng: np.random.Generator, advance: Advance
) -> tuple[np.ndarray, Tree]:
    step = len(sample)
    neighbours = _neighbours(sample)
    kept = without_near_copies(neighbours)
    if max(options.n_components, 3) <= len(kept) < (1 - _HARMLESS_COPIES) * len(sample):
        sample = sample[kept]
        neighbours = _neighbours(sample)
    advance(step)
    rows = smoothed(sample, graph := graph_of(neighbours), rng)
    advance(step)
    count = options.n_components or choose_number(rows, graph, rng)
    points = rows.points if count <= MOST_TOPICS_IN_CELLS else rows.positions
    topics = _clustered(points, options, count, rng)
    advance(step)
    found = components_of(sample, topics, _rows_per_component(sample, count), rng)
    parts = Partition(points, found.of_row, len(found.means))
    cuts = Cuts(parts, graph, found.topic_of, _directions(found, parts.sizes))
    concentration = vote_concentration(sample, found, neighbours.rows)
    tree = replace(cuts.tree, good_cuts=cuts.levels(), concentration=concentration)
    advance(step)
    return normalize(found.means), tree


def _directions(found: TopicParts, sizes: np.ndarray) -> np.ndarray:
    """Where each topic lies among the others. Smoothed points would put all about equally far."""
    centred = unit(found.means - found.means.mean(axis=0))
    each = sizes / np.bincount(found.topic_of, sizes)[found.topic_of]
    return sparse.csc_array((each, found.topic_of, np.arange(len(each) + 1))) @ centred


def _neighbours(sample: Sample) -> Neighbours:
    if isinstance(sample.rows, np.ndarray):
        return find_neighbours(sample)
    return find_neighbours(as_rows(principal(sample.rows, _SPARSE_WIDTH), sample.resources))


def _clustered(
    points: Sample, options: FitOptions, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Each point's topic. A topic that the search leaves empty gets a point from the largest."""
    budget = Budget(len(points), len(points), _SEARCH_PASSES, anneals=count < ROUTED_FROM)
    n_tries = max(min(20 // count, 4), 1)  # few means make few moves, so they mend less
    tries = (search(points, options.variant, count, budget, rng) for _ in range(n_tries))
    topics = points.labels(reduce(better_of, tries).parameters, None)
    for empty in np.setdiff1d(np.arange(count), topics):
        topics[np.argmax(topics == np.bincount(topics).argmax())] = empty
    return topics


def _rows_per_component(sample: Sample, n_topics: int) -> float:
    """Fewer in a small sample, so that there are finer cuts to make."""
    most = min(_MOST_ENTRIES, sample.resources.memory // 128) / sample.n_columns
    wanted = np.clip(len(sample) / max(4 * n_topics, 128), 8, ROWS_PER_COMPONENT)
    return max(float(wanted), len(sample) / most)
