"""Grafting the clusters that refit/growth.py finds onto a tree.

Each new topic gets components of its own, and a place beside its nearest old topic.
"""

from dataclasses import replace

import numpy as np

from snstream.execution.sample import Sample, as_rows
from snstream.model.fitted import Fitted
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.model.tree import Tree
from snstream.refit.growth import extended, find_new_means, usual_spacing
from snstream.search.partition import Partition
from snstream.topics.components import ROWS_PER_COMPONENT, components_of
from snstream.topics.mapping import with_islands

_JOINED_WITHIN = 1.3
"""Of the old topics' spacing. The few rows behind a new mean put it farther out than a topic's
centre: at 0.8 a new subject got two topics, and from 1.4 some had to share one."""
_MOST_PARTS = 2
"""A new topic gets up to this many times the components of an average old one."""


def with_new_topics(
    sample: Sample, fitted: Fitted, rng: np.random.Generator
) -> tuple[Parameters, Tree | None]:
    old, tree = fitted.parameters, fitted.tree
    if tree is None or not len(born := find_new_means(sample, fitted, rng)):
        return old, tree
    owners, losses = sample.closest(born)
    won = np.flatnonzero(losses < sample.closest(old.means)[1])
    if not len(won):
        return old, tree
    topics = np.unique(_joined(born, fitted.centres, sample)[owners[won]], return_inverse=True)[1]
    count = topics.max() + 1
    most = _MOST_PARTS * count * old.n_components / tree.n_topics
    rows = Sample(sample.rows[won], np.ones(len(won)), sample.resources)
    found = components_of(rows, topics, max(ROWS_PER_COMPONENT, len(won) / most), rng)
    centres = Partition(rows, topics, count).centres(born[:count])
    parents = as_rows(centres, sample.resources).closest(fitted.centres)[0]
    grown = tree.with_topics(parents, found.topic_of)
    if tree.places is not None:
        beside = tree.places[as_rows(centres, sample.resources).closest(old.means)[0]]
        grown = replace(grown, places=with_islands(tree.places, beside, found.topic_of, rng))
    return extended(old, normalize(found.means)), grown


def _joined(born: np.ndarray, centres: np.ndarray, sample: Sample) -> np.ndarray:
    """The topic of each new mean. Those about as close as neighbouring old topics share one."""
    from scipy.cluster.hierarchy import fcluster, linkage

    if len(born) == 1 or len(centres) == 1:
        return np.arange(len(born))
    usual = usual_spacing(centres, sample.resources)
    return fcluster(linkage(born, "average", "sqeuclidean"), _JOINED_WITHIN * usual, "distance")
