"""The steps of that search. Each regroups the sample by its nearest means, and works on buckets."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from snstream.execution.array_tables import as_arrays, as_table
from snstream.execution.executor import Executor
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample
from snstream.execution.shuffle import FILE_BYTES, ONE_THREAD, Bucket, Placed, Shuffle, Spilled
from snstream.io.storage.places import Place
from snstream.io.storage.staging import tidy_away
from snstream.model.family import SPHERICAL_KMEANS, Family
from snstream.model.routes import Routes
from snstream.search.growing import grow_means
from snstream.search.partition import Partition
from snstream.search.removal import SecondChoices, removal_costs
from snstream.search.seeding import lloyd
from snstream.search.split_merge import Moved, Proposals, best_moves, price_of_entropy, proposals
from snstream.search.stored.reached import Reached, SavedScorer
from snstream.search.stored.sample import (
    StoredSample,
    Weighted,
    joined,
    read_file,
    thinned,
)

T = TypeVar("T")

_MEANS_PER_REGION, _ROWS_PER_MEAN = 1024, 32
"""A region's rows then take some tens of MB, and its means a second or so to grow."""
_REGION_STEPS = 8
"""Of k-means. Few suffice, since later rounds move means across the regions' borders."""
_COPIES_HELD = 4
"""Of a bucket: as read, as arrays, and two within the search."""


class Clusters(NamedTuple):
    """Some clusters after a step of k-means. One without rows has a mean of zeros."""

    means: np.ndarray
    sizes: np.ndarray
    losses: np.ndarray
    """In the family's own measure."""


class _Survey(NamedTuple):
    clusters: Clusters
    links: SecondChoices
    offers: list[Proposals]


class Steps(NamedTuple):
    executor: Executor
    sample: StoredSample
    family: Family
    key: int

    def grow(self, count: int) -> np.ndarray:
        """Cut the sample into regions, and grow in each as many means as suit its size."""
        pilot = self.sample.pilot(self.executor.resources)
        rng = np.random.default_rng(self.key)
        centres = lloyd(
            pilot, grow_means(pilot, -(-count // _MEANS_PER_REGION), rng), _REGION_STEPS
        )
        shuffle = self._shuffle("regions", len(centres))
        spilled = self._spill(shuffle, partial(_by_region, centres))
        ends = np.cumsum([0, *spilled.tally])
        shares = np.diff(np.round(count * ends / ends[-1])).astype(int)
        work = partial(_grow, self.key, shares, spilled.tally)
        held = _ROWS_PER_MEAN * max(shares) * pilot.rows[0].nbytes
        grown = self._work_on(shuffle, spilled, "growing", work, held)
        return np.vstack([means for of_bucket in grown for means in of_bucket])

    def routes(self, reached: Reached) -> Routes | None:
        saved = reached.place(self.sample.stage)
        (routes,) = self.executor.map(partial(_routes, self.sample), [saved], 0)
        return routes

    def move(self, reached: Reached, routes: Routes | None) -> Moved:
        """A step of k-means, and moves across all clusters."""
        surveys, price, chords = self._survey(reached, routes, [self.key, reached.n_rounds])
        links = SecondChoices(
            *map(np.concatenate, zip(*(each.links for each in surveys), strict=True))
        )
        offers = [offer for each in surveys for offer in each.offers]
        means = _all_clusters(surveys, reached.means).means
        removals = removal_costs(links, len(means), price)
        return best_moves(means, offers, removals, chords, 1.0, max(len(means) // 4, 1))

    def settle(self, reached: Reached, routes: Routes | None) -> Clusters:
        """A step of k-means alone."""
        return _all_clusters(self._survey(reached, routes, None)[0], reached.means)

    def _survey(
        self, reached: Reached, routes: Routes | None, seed: list[int] | None
    ) -> tuple[list[_Survey], float, float]:
        """Also the price of entropy, and the summed squared chords."""
        count, width = reached.means.shape
        shuffle = self._shuffle(f"round-{reached.n_rounds}", count)
        scorer = SavedScorer(reached.place(self.sample.stage), routes)
        spilled = self._spill(shuffle, partial(_by_mean, scorer))
        weight, chords = spilled.tally
        chords = max(chords, np.finfo(float).tiny)
        price = price_of_entropy(self.family, width - 1, chords / weight)
        work = partial(_survey, self.family, (count, width), price, seed)
        return self._work_on(shuffle, spilled, "moves", work), price, chords

    def _shuffle(self, name: str, n_groups: int) -> Shuffle:
        return Shuffle(self.sample.stage, name, n_groups, self.sample.n_bytes)

    def _spill(self, shuffle: Shuffle, placing: Callable[[Place], Iterator[Placed]]) -> Spilled:
        files = {f"rows-{index}": file for index, file in enumerate(self.sample.files)}
        spilled = Spilled()
        with self.executor.showing("regrouping", self.sample.n_rows) as advance:
            for part in shuffle.spill(
                self.executor, placing, files, self.sample.n_bytes // len(files)
            ):
                spilled.add(part)
                advance(self.sample.n_rows // len(files))
        return spilled

    def _work_on(
        self,
        shuffle: Shuffle,
        spilled: Spilled,
        title: str,
        work: Callable[[Bucket], T],
        held: int = 0,
    ) -> list[T]:
        """Each bucket's result, in the order of the groups. The shuffle is then removed."""
        results = {}
        with self.executor.showing(title, self.sample.n_rows) as advance:
            for buckets in shuffle.buckets(self.executor, spilled):
                footprint = _COPIES_HELD * max(held, *(bucket.n_bytes for bucket in buckets))
                found = self.executor.map(work, buckets, footprint)
                for bucket, result in zip(buckets, found, strict=True):
                    results[bucket.groups.start] = result
                    advance(self.sample.n_rows * len(bucket.groups) // shuffle.n_groups)
        tidy_away(shuffle.stage.place(shuffle.name))
        return [results[first] for first in sorted(results)]


def _routes(sample: StoredSample, saved: Place) -> Routes | None:
    reached = Reached.load(saved)
    return steering_routes(sample.pilot(), reached.means, Routes(reached.group_of, 0.0))


def _by_region(centres: np.ndarray, file: Place) -> Iterator[Placed]:
    """The tally is each region's number of rows."""
    rows, weights = read_file(file)
    regions = Sample(rows, weights, ONE_THREAD).nearest(centres)[0][:, 0]
    yield Placed(as_table(rows, weights, regions), np.bincount(regions, minlength=len(centres)))


def _by_mean(saved: SavedScorer, file: Place) -> Iterator[Placed]:
    """The tally is the rows' summed weight, and their summed squared chords."""
    rows, weights = read_file(file)
    scorer = saved()
    labels, chords = Sample(rows, weights, ONE_THREAD).nearest_by(scorer, min(scorer.n_labels, 2))
    tally = np.array([weights.sum(), np.sum(weights * chords[:, 0])])
    yield Placed(as_table(rows, weights, labels, chords, labels[:, 0]), tally)


def _grow(key: int, shares: np.ndarray, sizes: np.ndarray, bucket: Bucket) -> list[np.ndarray]:
    """The means of each region in the bucket. `shares` are their numbers, and `sizes` its rows."""
    rng = np.random.default_rng([key, bucket.groups.start, 0])
    parts: dict[int, list[Weighted]] = {region: [] for region in bucket.groups if shares[region]}
    for block in bucket.blocks(FILE_BYTES):
        rows, weights, regions = as_arrays(block.read())
        for region, own in parts.items():
            if (within := regions == region).any():
                share = _ROWS_PER_MEAN * shares[region] / sizes[region]
                own.append(thinned(rows[within], weights[within], share, rng))
    grown = []
    for region, own in parts.items():
        sample = Sample(*joined(own), ONE_THREAD)
        grown.append(grow_means(sample[rng.permutation(len(sample))], shares[region], rng))
    return grown


def _survey(
    family: Family, shape: tuple[int, int], price: float, seed: list[int] | None, bucket: Bucket
) -> _Survey:
    """Without a seed, it proposes no moves."""
    first = bucket.groups.start
    means = np.zeros((len(bucket.groups), shape[1]), np.float32)
    no_links = SecondChoices(*np.empty((2, 0), np.int64), *np.empty((2, 0)))
    if not bucket.n_bytes:
        return _Survey(Clusters(means, *np.zeros((2, len(means)))), no_links, [])
    rows, weights, labels, chords = as_arrays(bucket.read())[:-1]
    partition = Partition(Sample(rows, weights, ONE_THREAD), labels[:, 0] - first, len(means))
    losses = partition.total(family.loss(SPHERICAL_KMEANS.angle(chords[:, 0])))
    clusters = Clusters(partition.centres(means), partition.sizes, losses)
    if seed is None:
        return _Survey(clusters, no_links, [])
    rng = np.random.default_rng([*seed, first, 1])
    offers = proposals(partition, clusters.means, chords[:, 0], price, rng)
    offers = [offer._replace(parents=offer.parents + first) for offer in offers]
    return _Survey(clusters, SecondChoices.of(weights, shape[0], labels, chords), offers)


def _all_clusters(surveys: list[_Survey], earlier: np.ndarray) -> Clusters:
    """A mean without rows stays where it was."""
    every = Clusters(*map(np.concatenate, zip(*(each.clusters for each in surveys), strict=True)))
    stays = ~every.means.any(axis=1)
    every.means[stays] = earlier[stays]
    return every
