"""Near-duplicates: regroup the rows by cell, compare them, and check a sample by brute force."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from snstream.curation.cells import Cells
from snstream.curation.pairs import BLOCK_BYTES, ENTRY, MATCH, Role, matches_in, unit_vectors
from snstream.execution.executor import Executor
from snstream.execution.job import Collect, Job, Piece
from snstream.execution.shuffle import Bucket, Shuffle
from snstream.execution.spot import numbered_spot
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.kernels.standalone.closest import closest
from snstream.kernels.standalone.unit import unit_rows
from snstream.kernels.tiles.layout import round_up

_CHECKED_ROWS = 2048
_BLOCKS_HELD = 5
_WINDOW_ROW_BYTES = 64


class Search(NamedTuple):
    """`among` is the executor `own` again, unless the partners come from another set."""

    own: Executor
    among: Executor
    cells: Cells
    threshold: float
    keep: str

    @property
    def roles(self) -> tuple[Role, Role]:
        alone = self.among is self.own
        return Role(self.cells, self.keep, offered=alone), Role(self.cells, self.keep, seeks=alone)


def compare_all(search: Search, folder: Place) -> list[Place]:
    """Write each bucket's matches into the folder, unless they are there."""
    own, among, cells = search[:3]
    entry_bytes = 4 * round_up(own.source.n_columns) + ENTRY.itemsize
    n_entries = cells.mean_visits * own.source.n_rows + (among is not own) * among.source.n_rows
    shuffle = Shuffle.of(folder, cells.count, n_entries * entry_bytes, n_entries * MATCH.itemsize)
    names = shuffle.spill(own, search.roles[0], "own", cells.mean_visits * entry_bytes)
    if among is not own:
        names += shuffle.spill(among, search.roles[1], "other", entry_bytes)
    buckets, sizes = shuffle.buckets(names), folders.files_in(folder)
    # A file of matches ends in a further byte, which tells it from one that a power cut left short.
    waiting = [b for b in buckets if sizes.get(_name(b), 0) % MATCH.itemsize != 1]
    work = partial(_compare, most=1 - search.threshold)
    with own.showing("comparing", sum(b.n_bytes // entry_bytes for b in waiting)) as advance:
        for n_bytes in own.map(work, waiting, _BLOCKS_HELD * BLOCK_BYTES):
            advance(n_bytes // entry_bytes)
    return [folder.extended(f"/{_name(bucket)}") for bucket in buckets]


def _name(bucket: Bucket) -> str:
    return f"matches-{bucket.number}"


def _compare(bucket: Bucket, most: float) -> int:
    found = matches_in(bucket, most)
    folders.put(bucket.folder.extended(f"/{_name(bucket)}"), [found.tobytes(), b"\n"])
    return bucket.n_bytes


def best_matches(
    files: list[Place], n_rows: int, memory: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's partner or -1, and their cosine; for as many rows at a time as memory holds."""
    step = max(memory // _WINDOW_ROW_BYTES, 1 << 16)
    for low in range(0, n_rows, step):
        gaps = np.full(min(step, n_rows - low), np.inf)
        partners = np.full(len(gaps), -1)
        for place in files:
            data = folders.get(place)
            found = np.frombuffer(data, MATCH, len(data) // MATCH.itemsize)
            found = found[(low <= found["row"]) & (found["row"] < low + step)]
            rows = found["row"] - low
            partners[rows[found["gap"] < gaps[rows]]] = np.iinfo(np.int64).max
            np.minimum.at(gaps, rows, found["gap"])
            best = found["gap"] == gaps[rows]
            np.minimum.at(partners, rows[best], found["partner"][best])
        yield partners, np.where(partners < 0, np.nan, 1 - gaps)


def sampled_duplicates(search: Search) -> np.ndarray:
    """Those of a sample of rows that have a partner, by comparing them with all rows."""
    spot, numbers = numbered_spot(search.own, _CHECKED_ROWS)
    if not len(spot):
        return numbers
    angles = search.cells.scorer.assign(spot.rows).angle[:, 0]
    # These rows were normalised, which must not round one of them to a rank after itself.
    ranks = search.roles[0].ranks(numbers, angles) - 1e-5 * (search.keep != "first")
    order = np.argsort(ranks)
    job = _BruteForce(
        unit_vectors(spot.rows[order])[0], ranks[order], search.roles[1], 1 - search.threshold
    )
    return numbers[order][search.among.reduce(job, "checking")]


class _BruteForce(Job[np.ndarray]):
    def __init__(self, vectors: np.ndarray, ranks: np.ndarray, role: Role, most: float) -> None:
        self.vectors, self.ranks, self.role, self.most = vectors, ranks, role, most

    def begin(self) -> np.ndarray:
        return np.zeros(len(self.ranks), bool)

    def add(self, state: np.ndarray, piece: Piece) -> None:
        vectors, valid = unit_vectors(piece.rows)
        by_angle = self.role.seeks and self.role.keep != "first"
        angles = self.role.cells.visits(piece, False).angles if by_angle else np.zeros(len(valid))
        ranks = self.role.ranks(np.arange(piece.first, piece.stop), angles)
        order = np.flatnonzero(valid)[np.argsort(ranks[valid], kind="stable")]
        limits = np.searchsorted(ranks[order], self.ranks)
        if (first := np.searchsorted(limits, 1)) < len(limits):
            found = closest(self.vectors[first:], vectors[order], limits[first:], self.most)
            state[first:] |= found[0] >= 0

    def combine(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return earlier | later


def count_skipped(executor: Executor) -> int:
    return sum(executor.reduce(_CountInvalid(), "counting")) if executor.data.skip_invalid else 0


class _CountInvalid(Collect[int]):
    def of(self, piece: Piece) -> int:
        return int(np.count_nonzero(~unit_rows(piece.rows)[1]))
