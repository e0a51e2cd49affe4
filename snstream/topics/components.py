"""Components for topics whose rows are known, and the concentration of their votes."""

from typing import NamedTuple

import numpy as np

from snstream.execution.assign import Assign, assign_all, labels_and_angles
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample, nearest_scorer
from snstream.model.tree import Tree
from snstream.search.partition import Partition

ROWS_PER_COMPONENT = 16  # about a neighbourhood; fewer follow borders better, but slow each pass
# Halving leaves rows near their best component, so a few choices and steps suffice.
_CHOICES, _STEPS = 4, 2
# One number needs few rows. A membership is to be the share of this many neighbours in its topic.
_CALIBRATING_ROWS, _JUDGES = 2048, 10


class TopicParts(NamedTuple):
    means: np.ndarray
    topic_of: np.ndarray
    of_row: np.ndarray


def components_of(
    sample: Sample, topics: np.ndarray, rows_each: float, rng: np.random.Generator
) -> TopicParts:
    """Halve the topics until their parts have about `rows_each` rows. Then k-means within each."""
    topic_of = np.arange(topics.max() + 1)
    labels = topics
    while True:
        partition = Partition(sample, labels, len(topic_of))
        means = partition.centres(sample.directions(partition.highest(labels), np.float32))
        large = partition.sizes > 1.5 * rows_each
        if not large.any():
            break
        beyond = partition.main_axes(means, rng.random(len(sample)), 3).along > 0
        moving = partition.total(beyond)
        if not (large := large & (moving > 0) & (moving < partition.sizes)).any():
            break
        born = len(topic_of) + np.cumsum(large) - 1
        labels = np.where(large[labels] & beyond, born[labels], labels)
        topic_of = np.append(topic_of, topic_of[large])
    routes = steering_routes(sample, means)
    for _ in range(_STEPS):
        choices = sample.nearest(means, min(_CHOICES, len(means)), routes)[0]
        allowed = topic_of[choices] == topics[:, None]
        first = np.take_along_axis(choices, allowed.argmax(axis=1)[:, None], 1)[:, 0]
        labels = np.where(allowed.any(axis=1), first, labels)
        means = Partition(sample, labels, len(means)).centres(means)
    used, labels = np.unique(labels, return_inverse=True)
    return TopicParts(means[used], topic_of[used], labels)


def vote_concentration(sample: Sample, found: TopicParts, neighbours: np.ndarray) -> float:
    """The one at which a row's memberships best predict the topics of its neighbours."""
    few = sample[:_CALIBRATING_ROWS]
    job = Assign(
        nearest_scorer(found.means), min(Tree.n_voters, len(found.means)), labels_and_angles
    )
    voters, angles = assign_all(few.executor, job)
    topics = found.topic_of[voters]
    judges = found.topic_of[found.of_row[neighbours[: len(few), :_JUDGES]]]
    alike = topics[:, :, None] == topics[:, None, :]
    agreeing = (topics[:, :, None] == judges[:, None, :]).mean(axis=2)
    farther = angles**2 - angles[:, :1] ** 2

    def error(concentration: float) -> float:
        """Brier's score, less a constant."""
        votes = np.exp(-concentration / 2 * farther)
        votes /= votes.sum(axis=1, keepdims=True)
        return float(np.sum(votes * (np.einsum("ijk,ik->ij", alike, votes) - 2 * agreeing)))

    usual = max(float(np.median(angles[:, : min(2, angles.shape[1])] ** 2)), 1e-12)
    return float(min(np.geomspace(1, 256, 33) / usual, key=error))
