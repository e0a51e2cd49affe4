"""Which groups among new rows deserve a cluster that the model does not have yet.

Rows that fit badly are grouped, and a group becomes a cluster if it is large enough, stands apart
from all other clusters, and was absent from the old rows. The last matters most: every cluster
has far corners, and these must not turn into clusters with each update.
"""

import numpy as np

from snstream.execution.resources import Resources
from snstream.execution.sample import Sample, as_rows, nearest_scorer
from snstream.model.angles import angle_quantile
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.fitted import Fitted
from snstream.model.geometry import dots, normalize
from snstream.model.parameters import Parameters
from snstream.search.strays import compete, competing_means

MIN_TOPIC_ROWS = 10  # a safe guess at the fewest rows from which a mean can be judged
_MIN_STRAY_SHARE = 0.25
"""The share of the old rows that count as strays: a new topic fits no better than they did."""
_APART_FROM_OLD, _APART_FROM_NEW = 0.25, 0.5
"""Shares of the usual distance between neighbouring clusters."""
_MIN_NOVELTY = 0.7  # a safe guess between an old corner's 0 and a new topic's 1
_STANDARD_ERRORS = 3.5  # strict, since each update tests dozens of groups


def most_new_clusters(n_components: int) -> int:
    """The cap for one update."""
    return max(n_components // 2, 16)


def with_new_clusters(
    sample: Sample, fitted: Fitted, rng: np.random.Generator
) -> tuple[Parameters, None]:
    return extended(fitted.parameters, find_new_means(sample, fitted, rng)), None


def extended(old: Parameters, born: np.ndarray) -> Parameters:
    if not len(born):
        return old
    weights = np.append(old.weights, np.full(len(born), 1 / old.n_components))
    concentrations = np.append(
        old.concentrations, np.full(len(born), np.median(old.concentrations))
    )
    return Parameters(
        old.family, np.vstack([old.means, born]), weights / weights.sum(), concentrations
    )


def find_new_means(sample: Sample, fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
    """Group the strays, and drop groups until all that are left pass the tests."""
    judge = _Judge(sample, fitted)
    strays = sample[judge.strays]
    most = most_new_clusters(fitted.n_clusters)
    # Several candidates for each place, since most of them turn out to be corners of old clusters.
    count = min(3 * most, int(strays.weights.sum() / judge.one_row) // MIN_TOPIC_ROWS, len(strays))
    if not count:
        return fitted.parameters.means[:0]
    born = competing_means(strays, count, np.inf, 5, rng)  # at first against each other alone
    while len(born):
        born = compete(sample, born, judge.old_losses, 2)
        merits = judge.merits(born)
        weak = np.argsort(merits, kind="stable")[: max((merits < 1).sum(), len(born) - most)]
        if not len(weak):
            break
        born = np.delete(born, _weakest_apart(weak, born, sample), axis=0)
    return normalize(born) if len(born) else fitted.parameters.means[:0]


class _Judge:
    """Tests candidate means against the old model. All losses are squared chords."""

    def __init__(self, sample: Sample, fitted: Fitted) -> None:
        self.sample, self.means = sample, fitted.parameters.means
        self.old_labels, self.old_losses = sample.closest(self.means)
        typical, far, farthest = (
            float(SPHERICAL_KMEANS.loss(np.asarray(angle_quantile(fitted.angles, share))))
            for share in (0.5, 0.75, 0.999)
        )
        self.strays, self.unheard_of = self.old_losses > far, self.old_losses > farthest
        self.one_row = sample.weights.min()  # equal rows of a small sample are merged into one
        self.new_per_old = sample.weights.sum() / self.one_row / fitted.record.n_rows
        self.usual_distance = self._usual_distance(fitted.centres, typical)
        # In low dimension even the halves of a round cluster lie 2.5 / p of its loss apart.
        self.least_distance = max(6 * typical / fitted.parameters.p, 1e-9)
        sums = sample.gather(nearest_scorer(self.means), "hard").sums
        self.drifts = sums - dots(sums, self.means)[:, None] * self.means

    def _usual_distance(self, centres: np.ndarray, typical_loss: float) -> float:
        """By how much a row prefers its own cluster to the nearest other one; but no more than
        is plainly distinct, however far apart the old clusters lie."""
        plainly_distinct = typical_loss * max(1, 20 / self.means.shape[1])
        if len(centres) == 1:
            return plainly_distinct
        spacing = usual_spacing(centres, self.sample.resources)
        return min(spacing * max(1 - typical_loss / 2, 0.05), plainly_distinct)

    def merits(self, born: np.ndarray) -> np.ndarray:
        """Each candidate's worst result in the tests, scaled so that 1 passes."""
        labels, losses = self.sample.nearest(born, min(2, len(born)))
        owners, weights = labels[:, 0], self.sample.weights
        won = losses[:, 0] < self.old_losses
        mass = np.maximum(np.bincount(owners, weights * won, len(born)), 1e-300)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(owners, weights * won * values, len(born)) / mass

        sizes = mass / self.one_row
        cosines = np.maximum(1 - mean(losses[:, 0]) / 2, 0.05)
        # A mean lies nearer to the rows that it was fitted to than it will to later ones.
        unseen = 2 - 2 * cosines + 2 * (1 - cosines**2) / cosines / np.maximum(sizes, 1)
        novelty = self._novelty(born, owners[won], self.old_labels[won], weights[won]) / cosines
        errors = np.minimum(novelty, 1.5) * np.sqrt(sizes / (1 + self.new_per_old))
        absent = np.minimum(novelty / _MIN_NOVELTY, errors / _STANDARD_ERRORS)
        tests = [
            sizes / MIN_TOPIC_ROWS,
            mean(self.strays) / _MIN_STRAY_SHARE,
            np.maximum(absent, 2 * mean(self.unheard_of)),  # or half lie beyond nearly all old rows
            (mean(self.old_losses) - unseen) / self._distance(_APART_FROM_OLD),
        ]
        if len(born) > 1:
            tests.append((mean(losses[:, 1]) - unseen) / self._distance(_APART_FROM_NEW))
        return np.min(tests, axis=0)

    def _distance(self, share: float) -> float:
        return max(share * self.usual_distance, self.least_distance)

    def _novelty(
        self, born: np.ndarray, owners: np.ndarray, parents: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """How much of a group's pull on the old means is left once all new rows have pulled.

        The old rows balance at their means. A group like those among them is balanced by the
        other new rows, which gives 0. Nothing balances a new topic, which gives 1.
        """
        count = len(self.means)
        links, link_of_row = np.unique(owners * np.int64(count) + parents, return_inverse=True)
        owner, parent = np.divmod(links, count)
        mass = np.bincount(link_of_row, weights)
        left, pull = np.zeros((2, len(born)))
        for index in np.unique(owner):
            own = owner == index
            left[index] = dots(mass[own], dots(self.drifts[parent[own]], born[index]))
            pull[index] = dots(mass[own] ** 2, 1 - dots(self.means[parent[own]], born[index]) ** 2)
        return left / np.maximum(pull, 1e-12)


def usual_spacing(centres: np.ndarray, resources: Resources) -> float:
    """The median squared chord from a centre to its nearest neighbour."""
    return float(np.median(as_rows(centres, resources).nearest(centres, 2)[1][:, 1]))


def _weakest_apart(weak: np.ndarray, born: np.ndarray, sample: Sample) -> list[int]:
    """The weakest third, but no two neighbours: the halves of one topic are both weak."""
    neighbours = as_rows(born, sample.resources).nearest(born, min(2, len(born)))[0][:, -1]
    dropped: list[int] = []
    for index in weak[: max(len(weak) // 3, 1)].tolist():
        if neighbours[index] not in dropped and index not in neighbours[dropped]:
            dropped.append(index)
    return dropped
