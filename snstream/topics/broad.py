"""Broad topics among points that a graph joins: the rows of a sample, or a corpus's components."""

from functools import reduce

import numpy as np

from snstream.execution.routing import ROUTED_FROM
from snstream.execution.sample import Sample
from snstream.fitting.em import better_of
from snstream.model.parameters import Variant
from snstream.model.tree import summed
from snstream.search.budget import Budget
from snstream.search.core import search
from snstream.topics.merging import ward_merges
from snstream.topics.smoothing import unit

_SEARCH_PASSES = 20  # too few for checked moves, as the smoothed topics are round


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


def merges_of_topics(means: np.ndarray, topic_of: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Ward's rule joins the topics where their components lie, which have these means and sizes.
    Among the smoothed points, all topics would be about equally far apart."""
    centred = means.astype(np.float32)
    centred -= centred.mean(axis=0)
    totals = np.bincount(topic_of, sizes + 1e-6)
    shares = ((sizes + 1e-6) / totals[topic_of]).astype(np.float32)
    return ward_merges(summed(topic_of, len(totals), unit(centred), shares), totals)
