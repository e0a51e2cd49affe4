"""Broad topics among points that a graph joins: the rows of a sample, or a corpus's components."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.routing import ROUTED_FROM
from snstream.execution.sample import Sample
from snstream.fitting.em import better_of
from snstream.model.geometry import dots
from snstream.model.parameters import Variant
from snstream.search.budget import Budget
from snstream.search.core import search
from snstream.search.partition import Partition
from snstream.topics.choosing import Cuts
from snstream.topics.merging import ward_merges
from snstream.topics.smoothing import unit

_SEARCH_PASSES = 20  # too few for checked moves, as the smoothed topics are round


class Crown(NamedTuple):
    """The tree above some topics."""

    merges: np.ndarray
    """(topics - 1, 2): the first topic stands for both from then on."""
    good_cuts: tuple[int, ...]
    """The best first."""


def clustered(points: Sample, variant: Variant, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each smoothed point's topic."""
    budget = Budget(len(points), len(points), _SEARCH_PASSES, anneals=count < ROUTED_FROM)
    n_tries = max(min(20 // count, 4), 1)  # few means make few moves, so they mend less
    tries = (search(points, variant, count, budget, rng) for _ in range(n_tries))
    return _none_empty(points.labels(reduce(better_of, tries).parameters, None), count)


def _none_empty(topics: np.ndarray, count: int) -> np.ndarray:
    """In place. An empty topic gets a point from the largest."""
    for empty in np.setdiff1d(np.arange(count), topics):
        topics[np.argmax(topics == np.bincount(topics).argmax())] = empty
    return topics


def none_small(topics: np.ndarray, points: Sample, sizes: np.ndarray, least: float) -> np.ndarray:
    """The smallest topic joins its nearest, until all have `least` rows. Points have `sizes`."""
    averages = Partition(points, topics, topics.max() + 1).averages()
    totals = np.bincount(topics, sizes)
    owner = np.arange(len(totals))
    for _ in range(len(totals) - 1):
        if totals[small := totals.argmin()] >= least:
            break
        moving, totals[small] = totals[small], np.inf
        apart = averages - averages[small]
        nearest = np.where(totals < np.inf, dots(apart, apart), np.inf).argmin()
        totals[nearest] += moving
        owner[owner == small] = nearest
    return np.unique(owner, return_inverse=True)[1][topics]


def crown_of(
    topics: Partition,
    graph: sparse.csr_array,
    means: np.ndarray,
    topic_of: np.ndarray,
    sizes: np.ndarray,
) -> Crown:
    """Ward's rule joins the topics where their components lie, which have these means and sizes.
    The smoothed points of `topics` would put all about equally far, but they judge the cuts."""
    centred = unit(means - means.mean(axis=0))
    totals = np.bincount(topic_of, sizes)
    each = sizes / totals[topic_of]
    directions = sparse.csc_array((each, topic_of, np.arange(len(each) + 1))) @ centred
    merges = ward_merges(directions, totals)
    return Crown(merges, Cuts(topics, graph, merges).broader())
