"""The steps of that search. Each regroups the sample by its nearest means, and works on buckets."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample, nearest_scorer
from snstream.execution.shuffle import (
    BUCKET_BYTES,
    Bucket,
    Placed,
    Shuffle,
    as_arrays,
    as_table,
    bucket_count,
)
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS, Family
from snstream.model.routes import Routes
from snstream.search.growing import grow_means
from snstream.search.partition import Partition
from snstream.search.removal import Links, removal_costs
from snstream.search.seeding import lloyd
from snstream.search.split_merge import Moved, Proposals, best_moves, price_of_entropy, proposals
from snstream.search.stored.reached import Reached, SavedScorer
from snstream.search.stored.sample import ONE_THREAD, StoredSample, joined, read_whole, thinned

T = TypeVar("T")

_MEANS_PER_REGION, _ROWS_PER_MEAN = 1024, 32
_COPIES_HELD = 4


class Clusters(NamedTuple):
    """Some clusters after a step of k-means. One without rows has a mean of zeros."""

    means: np.ndarray
    sizes: np.ndarray
    losses: np.ndarray
    """In the family's own measure."""


class _Survey(NamedTuple):
    clusters: Clusters
    links: Links
    offers: list[Proposals]


class Steps(NamedTuple):
    executor: Executor
    sample: StoredSample
    family: Family
    key: int

    def grow(self, count: int) -> np.ndarray:
        """Cut the sample into regions, and grow in each as many means as suit its size."""
        pilot, rng = self.sample.pilot(self.executor.resources), np.random.default_rng(self.key)
        centres = lloyd(pilot, grow_means(pilot, -(-count // _MEANS_PER_REGION), rng), 8)
        shuffle = Shuffle(self.sample.folder.extended("/regions"), len(centres), len(centres))
        with self._regrouped(partial(nearest_scorer, centres), shuffle) as (regions, _):
            sizes = np.cumsum([0, *(region.n_bytes for region in regions)])
            shares = np.diff(np.round(count * sizes / sizes[-1])).astype(int).tolist()
            items = [item for item in zip(regions, shares, strict=True) if item[1]]
            footprint = _COPIES_HELD * _ROWS_PER_MEAN * max(shares) * pilot.rows[0].nbytes
            grown = self.executor.map(partial(_grow, self.key), items, footprint)
            return np.vstack(list(self._showing("growing", grown, len(items))))

    def routes(self, reached: Reached) -> Routes | None:
        saved = reached.place(self.sample.folder)
        (routes,) = self.executor.map(partial(_routes, self.sample), [saved], 0)
        return routes

    def move(self, reached: Reached, routes: Routes | None) -> Moved:
        """A step of k-means, and moves across all clusters."""
        surveys, price, chords = self._survey(reached, routes, [self.key, reached.n_rounds])
        links = Links(*map(np.concatenate, zip(*(each.links for each in surveys), strict=True)))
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
        (count, width), folder = reached.means.shape, self.sample.folder
        n_buckets = bucket_count(count, self.sample.n_bytes)
        shuffle = Shuffle(folder.extended(f"/round-{reached.n_rounds}"), count, n_buckets)
        with self._regrouped(SavedScorer(reached.place(folder), routes), shuffle) as regrouped:
            buckets, (weight, chords) = regrouped
            price = price_of_entropy(self.family, width - 1, max(chords, 1e-300) / weight)
            work = partial(_survey, self.family, (count, width), price, seed)
            footprint = _COPIES_HELD * max(bucket.n_bytes for bucket in buckets)
            surveys = self.executor.map(work, buckets, footprint)
            return list(self._showing("moves", surveys, n_buckets)), price, max(chords, 1e-300)

    @contextmanager
    def _regrouped(
        self, scorer: Callable[[], Scorer], shuffle: Shuffle
    ) -> Iterator[tuple[list[Bucket], np.ndarray]]:
        """The buckets; and the rows' summed weights and squared chords."""
        folders.make_folder(shuffle.folder)
        files = self.sample.files
        footprint = _COPIES_HELD * max(file.n_bytes for file in files)
        placed = self.executor.map(partial(_place, scorer, shuffle), files, footprint)
        totals = np.sum(list(self._showing("regrouping", placed, len(files))), axis=0)
        yield shuffle.buckets([file.names[0] for file in files]), totals
        folders.remove(shuffle.folder)

    def _showing(self, stage: str, results: Iterator[T], count: int) -> Iterator[T]:
        with self.executor.showing(stage, self.sample.n_rows) as advance:
            for result in results:
                yield result
                advance(self.sample.n_rows // count)


def _routes(sample: StoredSample, saved: Place) -> Routes | None:
    reached = Reached.load(saved)
    return steering_routes(sample.pilot(), reached.means, Routes(reached.group_of, 0.0))


def _place(scorer: Callable[[], Scorer], shuffle: Shuffle, file: Bucket) -> tuple[float, float]:
    rows, weights = read_whole(file)
    labels, chords = Sample(rows, weights, ONE_THREAD).nearest_by(
        scorer(), min(shuffle.n_groups, 2)
    )
    order = np.argsort(labels[:, 0], kind="stable")
    table = as_table(*(column[order] for column in (rows, weights, labels, chords)))
    shuffle.write(file.names[0], Placed(table, labels[order, 0]))
    return weights.sum(), np.sum(weights * chords[:, 0])


def _grow(key: int, item: tuple[Bucket, int]) -> np.ndarray:
    (region, count), parts = item, []
    rng = np.random.default_rng([key, region.number, 0])
    for block in region.blocks(BUCKET_BYTES):
        rows, weights = as_arrays(block)[:2]
        share = _ROWS_PER_MEAN * count * block.nbytes / len(block) / region.n_bytes
        parts.append(thinned(rows, weights, share, rng))
    sample = Sample(*joined(parts), ONE_THREAD)
    sample = sample[rng.permutation(len(sample))]
    return grow_means(sample, count, rng)


def _survey(
    family: Family, shape: tuple[int, int], price: float, seed: list[int] | None, bucket: Bucket
) -> _Survey:
    """Without a seed, it proposes no moves."""
    first, means = bucket.groups.start, np.zeros((len(bucket.groups), shape[1]), np.float32)
    no_links = Links(*np.empty((2, 0), np.int64), *np.empty((2, 0)))
    if not bucket.n_bytes:
        return _Survey(Clusters(means, *np.zeros((2, len(means)))), no_links, [])
    rows, weights, labels, chords = as_arrays(next(bucket.blocks(bucket.n_bytes)))
    partition = Partition(Sample(rows, weights, ONE_THREAD), labels[:, 0] - first, len(means))
    losses = partition.total(family.loss(SPHERICAL_KMEANS.angle(chords[:, 0])))
    clusters = Clusters(partition.centres(means), partition.sizes, losses)
    if seed is None:
        return _Survey(clusters, no_links, [])
    rng = np.random.default_rng([*seed, bucket.number, 1])
    offers = proposals(partition, clusters.means, chords[:, 0], price, rng)
    offers = [offer._replace(parents=offer.parents + first) for offer in offers]
    return _Survey(clusters, Links.of(weights, shape[0], labels, chords), offers)


def _all_clusters(surveys: list[_Survey], earlier: np.ndarray) -> Clusters:
    """A mean without rows stays where it was."""
    every = Clusters(*map(np.concatenate, zip(*(each.clusters for each in surveys), strict=True)))
    stays = ~every.means.any(axis=1)
    every.means[stays] = earlier[stays]
    return every
