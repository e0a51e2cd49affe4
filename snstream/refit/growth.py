"""Which groups in a plain model's memory deserve a cluster of their own.

Rings that fit badly are grouped. A group becomes a cluster if it is large enough, stands apart from
all other clusters, and was absent from the rows that gave those. The last matters most: every
cluster has far corners, and these must not turn into clusters with each update.

Groups are judged against the clusters' origins, since a mean drifts toward any subject it takes in.
"""

import numpy as np
from scipy import sparse

from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.model.angles import angle_quantile
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.fitted import Fitted
from snstream.model.geometry import dots, normalize
from snstream.model.mstep import step_means
from snstream.model.parameters import Parameters
from snstream.model.rings import Rings
from snstream.model.tree import summed
from snstream.refit.memory import nearest_of
from snstream.refit.rings import as_sample, held_by
from snstream.search.strays import compete, competing_means

MIN_TOPIC_ROWS = 10  # a mean of fewer rows is mostly noise
_MIN_STRAY_SHARE = 0.25
"""The share of the old rows that count as strays: a new topic fits no better than they did."""
_APART_FROM_OLD, _APART_FROM_NEW = 0.25, 0.5
"""Shares of the usual distance between neighbouring clusters."""
_SLIGHT_GIFT = 0.02  # of a cluster's rows; to make it anew would move it more than they do
_PARENTS, _BLUR = 6, 0.08
"""A ring's rows are taken to lie in its nearest clusters, in shares that fall e-fold as the cosine
falls by this much of the ring's radius. That is about how far real rows scatter along one line."""
_MIN_NOVELTY = 0.7  # between an old corner's 0 and a new topic's 1
_STANDARD_ERRORS = 4.0  # strict, since each update tests dozens of groups


def most_new_clusters(n_components: int) -> int:
    """The cap for one update."""
    return max(n_components // 2, 16)


def find_new_means(
    fitted: Fitted, origin: Rings, rings: Rings, resources: Resources, rng: np.random.Generator
) -> np.ndarray:
    """Group the strays, and drop groups until all that are left pass the tests."""
    judge = _Judge(fitted, origin, rings, resources)
    strays = judge.centres[judge.strays]
    most = most_new_clusters(origin.size)
    # Several candidates for each place, since most of them turn out to be corners of old clusters.
    count = min(3 * most, int(rings.counts[judge.strays].sum()) // MIN_TOPIC_ROWS, len(strays))
    if not count:
        return origin.centres[:0]
    born = competing_means(strays, count, np.inf, 5, rng)  # at first against each other alone
    while len(born):
        born = compete(judge.centres, born, judge.old_chords, 2)
        merits = judge.merits(born)
        weak = np.argsort(merits, kind="stable")[: max((merits < 1).sum(), len(born) - most)]
        if not len(weak):
            return normalize(born)
        born = np.delete(born, _weakest_apart(weak, born, resources), axis=0)
    return origin.centres[:0]


def grown(
    fitted: Fitted,
    origin: Rings,
    born: np.ndarray,
    past: Rings,
    earlier: Rings,
    rings: Rings,
    resources: Resources,
) -> tuple[Rings, Rings, Parameters]:
    """For the old clusters and the `born` ones: their origins, their shares of the `past`, and
    parameters to start from. The fine rings are `earlier` without the batch, and `rings` with it.

    The clusters that give up rings are made anew from those that they keep. The others stay.
    """
    old, means = fitted.parameters, np.vstack([origin.centres, born])
    nearest = nearest_of(old.family, means)

    def by_cluster(rings: Rings) -> Rings:
        statistics = held_by(rings, as_rows(rings.centres, resources).closest(means)[0], nearest)
        centres, losses = step_means(nearest, statistics)
        return Rings.around(centres, statistics.counts, losses)

    now, before = by_cluster(rings), by_cluster(earlier)
    centres = as_rows(rings.centres, resources)
    won = centres.closest(means)[0] >= origin.size
    given = np.bincount(centres.closest(origin.centres)[0], rings.counts * won, origin.size)
    gives = (given > _SLIGHT_GIFT * fitted.estimate.counts) & (before.counts[: origin.size] > 0)
    stays = np.flatnonzero(~gives)

    def mixed(anew: Rings, as_it_was: Rings) -> Rings:
        both = Rings(*(array.copy() for array in anew))
        for array, kept in zip(both, as_it_was.take(stays), strict=True):
            array[stays] = kept
        return both

    start, shares = mixed(now, fitted.coarse), mixed(before, past)
    shares = shares._replace(counts=shares.counts * (past.counts.sum() / shares.counts.sum()))
    usual = np.full(len(born), np.median(old.concentrations))
    concentrations = np.append(old.concentrations, usual)
    weights = start.counts / start.counts.sum()
    parameters = Parameters(old.family, start.centres, weights, concentrations)
    return mixed(now, origin), shares, parameters


class _Judge:
    """Tests candidate means against the origins. A ring's loss is its rows' mean squared chord."""

    def __init__(self, fitted: Fitted, origin: Rings, rings: Rings, resources: Resources) -> None:
        family = fitted.variant.family
        self.means, self.counts = origin.centres, rings.counts
        self.centres = as_sample(family, rings, resources)
        self.tightness = np.cos(family.angle(rings.mean_losses))
        self.old_chords = self.centres.closest(self.means)[1]
        self.shares = self._shares()
        self.old_losses = self._losses(self.old_chords)
        typical, far, farthest = (
            float(SPHERICAL_KMEANS.loss(np.asarray(angle_quantile(fitted.angles, share))))
            for share in (0.5, 0.75, 0.999)
        )
        self.strays, self.unheard_of = self.old_losses > far, self.old_losses > farthest
        self.rows_per_old_row = max(rings.counts.sum() / origin.counts.sum(), 1)
        self.usual_distance = self._usual_distance(typical, resources)
        # In low dimension even the halves of a round cluster lie 2.5 / p of its loss apart.
        self.least_distance = max(6 * typical / fitted.parameters.p, 1e-9)
        # The means have been given the rows one by one, which the rings cannot tell.
        now = fitted.coarse
        sums = held_by(now, np.arange(now.size), nearest_of(SPHERICAL_KMEANS, self.means)).sums
        self.drifts = sums - dots(sums, self.means)[:, None] * self.means
        scatter = _BLUR * np.sin(family.angle(now.mean_losses))
        self.drift_variances = now.counts * (self.rows_per_old_row - 1) * scatter**2

    def _losses(self, chords: np.ndarray) -> np.ndarray:
        """From the squared chords between the rings' centres and some means."""
        return 2 - self.tightness * (2 - chords)

    def _shares(self) -> sparse.csr_array:
        """(rings, clusters): about how many of each ring's rows each cluster has taken."""
        nearest, chords = self.centres.nearest(self.means, min(_PARENTS, len(self.means)))
        sharpness = self.tightness / (_BLUR * np.sqrt(1 - self.tightness**2) + 1e-9)
        shares = np.exp((chords[:, :1] - chords) / 2 * np.maximum(sharpness, 0)[:, None])
        shares *= (self.counts / shares.sum(axis=1))[:, None]
        starts = nearest.shape[1] * np.arange(len(shares) + 1)
        shape = len(shares), len(self.means)
        return sparse.csr_array((shares.ravel(), nearest.ravel(), starts), shape)

    def _usual_distance(self, typical_loss: float, resources: Resources) -> float:
        """By how much a row prefers its own cluster to the nearest other one; but no more than
        is plainly distinct, however far apart the old clusters lie."""
        plainly_distinct = typical_loss * max(1, 20 / self.means.shape[1])
        if len(self.means) == 1:
            return plainly_distinct
        spacing = np.median(as_rows(self.means, resources).nearest(self.means, 2)[1][:, 1])
        return min(spacing * max(1 - typical_loss / 2, 0.05), plainly_distinct)

    def merits(self, born: np.ndarray) -> np.ndarray:
        """Each candidate's worst result in the tests, scaled so that 1 passes."""
        labels, chords = self.centres.nearest(born, min(2, len(born)))
        owners, won = labels[:, 0], chords[:, 0] < self.old_chords
        sizes = np.maximum(np.bincount(owners, self.counts * won, len(born)), 1e-300)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(owners, self.counts * won * values, len(born)) / sizes

        cosines = np.maximum(1 - mean(self._losses(chords[:, 0])) / 2, 0.05)
        # A mean lies nearer to the rows that it was fitted to than it will to later ones.
        unseen = 2 - 2 * cosines + 2 * (1 - cosines**2) / cosines / np.maximum(sizes, 1)
        novelty, noise = self._novelty(born, owners[won], won) / cosines
        # By chance, the first rows may have lacked the group, or the later ones lean toward it.
        errors = np.minimum(novelty, 1.5) / np.sqrt(self.rows_per_old_row / sizes + noise**2)
        absent = np.minimum(novelty / _MIN_NOVELTY, errors / _STANDARD_ERRORS)
        tests = [
            sizes / MIN_TOPIC_ROWS,
            mean(self.strays) / _MIN_STRAY_SHARE,
            np.maximum(absent, 2 * mean(self.unheard_of)),  # or half lie beyond nearly all old rows
            (mean(self.old_losses) - unseen) / self._distance(_APART_FROM_OLD),
        ]
        if len(born) > 1:
            lead = mean(self._losses(chords[:, 1])) - unseen
            tests.append(lead / self._distance(_APART_FROM_NEW))
        return np.min(tests, axis=0)

    def _distance(self, share: float) -> float:
        return max(share * self.usual_distance, self.least_distance)

    def _novelty(self, born: np.ndarray, owners: np.ndarray, won: np.ndarray) -> np.ndarray:
        """How much of a group's pull on the origins is left once all rows have pulled.

        The first rows balance at the origins. A group like those among them is balanced by the
        other new rows, which gives 0. Nothing balances a new topic, which gives 1.

        The result is (2, groups), with the standard error that the other rows' scatter adds.
        """
        rows = summed(owners, len(born), self.shares[won]).tocoo()
        group, cluster, mass = rows.row, rows.col, rows.data
        left = mass * dots(self.drifts[cluster], born[group])
        pull = mass**2 * (1 - dots(self.means[cluster], born[group]) ** 2)
        variance = mass**2 * self.drift_variances[cluster]
        left, pull, variance = (np.bincount(group, x, len(born)) for x in (left, pull, variance))
        return np.array([left, np.sqrt(variance)]) / np.maximum(pull, 1e-12)


def _weakest_apart(weak: np.ndarray, born: np.ndarray, resources: Resources) -> list[int]:
    """The weakest third, but no two neighbours: the halves of one topic are both weak."""
    neighbours = as_rows(born, resources).nearest(born, min(2, len(born)))[0][:, -1]
    dropped: list[int] = []
    for index in weak[: max(len(weak) // 3, 1)].tolist():
        if neighbours[index] not in dropped and index not in neighbours[dropped]:
            dropped.append(index)
    return dropped
