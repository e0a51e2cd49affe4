"""From a row's nearest components to its topics."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel
from snstream.kernels.scorer import Scorer
from snstream.kernels.simd.vectors import keep_rolled
from snstream.kernels.tiles.layout import Assignments
from snstream.kernels.tiles.screen import highest_of
from snstream.model.family import GEODESIC_KMEANS
from snstream.model.parameters import Parameters
from snstream.model.places import places_of_rows
from snstream.model.routes import Routes
from snstream.model.tree import Tree

_LEAD = 1e-6
"""By this share a row's label leads any other topic, so that float32 keeps the order."""


class Votes(NamedTuple):
    topics: Assignments
    deciding: np.ndarray
    """(n,) int32: the component that gives a row its label in every cut; -1 for an invalid row."""
    voters: Assignments


class TopicScorer:
    """Like `Scorer.assign`, in topics. Every angle is the one to the row's nearest component."""

    def __init__(self, parameters: Parameters, tree: Tree, routes: Routes | None = None) -> None:
        self.parameters, self.tree, self.routes = parameters, tree, routes
        self.n_labels = tree.n_topics
        self.mixture = Scorer(parameters)
        # Weights play no part, or many copies of one row would draw in its neighbours.
        self.nearest = Scorer(Parameters.even(GEODESIC_KMEANS, parameters.means), routes=routes)
        self._close: dict[int, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return TopicScorer, (self.parameters, self.tree, self.routes)

    def routed(self, routes: Routes) -> "TopicScorer":
        return TopicScorer(self.parameters, self.tree, routes)

    @property
    def finest(self) -> "TopicScorer":
        """Its labels decide those of every cut."""
        return TopicScorer(self.parameters, replace(self.tree, n_topics=self.tree.most_topics))

    def assign(self, rows: Any, top: int | None = 1) -> Assignments:
        return self.vote(rows, top).topics

    def vote(self, rows: Any, top: int | None) -> Votes:
        """Topics without a vote follow the others, nearest to the row's own topic first."""
        voters = self.nearest.assign(rows, min(self.tree.n_voters, self.parameters.n_components))
        close = self._close_topics(top or min(self.tree.n_voters, self.n_labels))
        deciding = np.full(rows.shape[0], -1, np.int32)
        labels = np.full((rows.shape[0], close.shape[1]), -1, np.int32)
        shares = np.full(labels.shape, np.nan)
        room = [np.empty(voters.label.shape[1], kind) for kind in (float, np.int32, float)]
        _vote(
            voters.label, voters.angle, self._ballot, close, tuple(room), labels, shares, deciding
        )
        if top is None:
            dense = np.repeat(0 * shares[:, :1], self.n_labels, axis=1)  # NaN for invalid rows
            np.put_along_axis(dense, labels, shares, axis=1)
            own = np.arange(self.n_labels, dtype=np.int32)
            labels = np.where(labels[:, :1] < 0, np.int32(-1), own)
            shares = dense
        angles = np.broadcast_to(voters.angle[:, :1], labels.shape)
        return Votes(
            Assignments(labels, shares, angles, np.full(len(labels), np.nan)), deciding, voters
        )

    def places(self, votes: Votes) -> np.ndarray:
        assert self.tree.places is not None
        voters = votes.voters
        return places_of_rows(self.tree.places, votes.deciding, voters.label, voters.angle)

    @cached_property
    def _ballot(self) -> "Ballot":
        tree = self.tree
        return Ballot(tree.topics_at(tree.n_fitted), tree.topic_of, tree.concentration)

    def _close_topics(self, width: int) -> np.ndarray:
        if width == 1:
            return np.arange(self.n_labels, dtype=np.int32)[:, None].copy()
        if width not in self._close:
            centres = self.tree.centres(self.parameters.means, self.parameters.weights)
            present = np.flatnonzero(self.tree.present).astype(np.int32)
            among = Scorer(Parameters.even(GEODESIC_KMEANS, centres[present]))
            close = present[among.assign(centres, min(width, len(present))).label]
            # Ids without a topic come last, if at all.
            others = np.flatnonzero(~self.tree.present)[: width - close.shape[1]].astype(np.int32)
            self._close[width] = np.hstack([close, np.tile(others, (len(close), 1))])
        return self._close[width]


Labeller = Scorer | TopicScorer


class Ballot(NamedTuple):
    fitted: np.ndarray  # (M,) int32: each component's topic in the cut that was fitted
    topic: np.ndarray  # (M,) int32: and in the cut in use
    concentration: float


@kernel
def _vote(
    components: np.ndarray,
    angles: np.ndarray,
    ballot: Ballot,
    close: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    labels: np.ndarray,
    shares: np.ndarray,
    deciding: np.ndarray,
) -> None:
    """Each row's topics and memberships, best first; as many as `close` has columns."""
    votes, topics, sums = room
    for row in range(len(components)):
        voters, total = components[row], 0.0
        if voters[0] < 0:
            continue
        for index in range(votes.size):
            keep_rolled()
            farther = angles[row, index] ** 2 - angles[row, 0] ** 2
            votes[index] = math.exp(-ballot.concentration / 2 * max(farther, 0))
            total += votes[index]
        winner = topics[highest_of(sums, 0, _tally(voters, votes, ballot.fitted, topics, sums))]
        # The winner's nearest component decides in every cut, so that the rows' labels nest too.
        nearest = 0
        while ballot.fitted[voters[nearest]] != winner:
            nearest += 1
        deciding[row] = voters[nearest]
        count = _tally(voters, votes, ballot.topic, topics, sums)
        _put_in_lead(sums, count, _place_of(ballot.topic[voters[nearest]], topics, count))
        for rank in range(min(count, labels.shape[1])):
            best = highest_of(sums, 0, count)
            labels[row, rank], shares[row, rank], sums[best] = topics[best], sums[best] / total, -1
        filled = count
        for other in close[labels[row, 0]]:
            if filled < labels.shape[1] and _place_of(other, topics, count) == count:
                labels[row, filled], shares[row, filled] = other, 0
                filled += 1


@inlined
def _tally(
    voters: np.ndarray,
    votes: np.ndarray,
    topic_of: np.ndarray,
    topics: np.ndarray,
    sums: np.ndarray,
) -> int:
    count = 0
    for index in range(voters.size):
        place = _place_of(topic_of[voters[index]], topics, count)
        if place == count:
            topics[place], sums[place] = topic_of[voters[index]], 0
            count += 1
        sums[place] += votes[index]
    return count


@inlined
def _place_of(topic: int, topics: np.ndarray, count: int) -> int:
    place = 0
    while place < count and topics[place] != topic:
        place += 1
    return place


@inlined
def _put_in_lead(sums: np.ndarray, count: int, own: int) -> None:
    """Take from each topic that has more than the row's own, until the own one leads."""
    for other in range(count):
        keep_rolled()
        if other != own and sums[other] * (1 + _LEAD) > sums[own]:
            both = sums[own] + sums[other]
            sums[own], sums[other] = both / 2 * (1 + _LEAD), both / 2 * (1 - _LEAD)
