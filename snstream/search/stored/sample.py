"""A sample in the files of a workspace, and its rows as tables."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.draw import Draw, Drawn
from snstream.execution.executor import Executor
from snstream.execution.resources import Resources
from snstream.execution.sample import Sample
from snstream.execution.shuffle import BUCKET_BYTES, Bucket, Placed, Shuffle, as_arrays, as_table
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.search.sampling import merged, rows_to_draw

# Safe guesses: a file is some tens of MB, and the pilot is as large as a small search's core.
_FILE_ROWS, _PILOT_ROWS = 32_768, 32_768
ONE_THREAD = Resources(4 * BUCKET_BYTES, 1)
"""What a task has."""
Weighted = tuple[np.ndarray, np.ndarray]
"""Rows, and their weights."""


class StoredSample(NamedTuple):
    folder: Place
    files: list[Bucket]
    n_rows: int
    pilot_file: Bucket

    def pilot(self, resources: Resources = ONE_THREAD) -> Sample:
        """A few of its rows, in memory."""
        return Sample(*read_whole(self.pilot_file), resources)

    @property
    def n_bytes(self) -> int:
        return sum(file.n_bytes for file in self.files)


def stored_sample(
    executor: Executor, folder: Place, size: int, compact: bool, rng: np.random.Generator
) -> StoredSample:
    """Draw it, unless it is there. The rows pass through this process a file at a time."""
    shelf = Shuffle(folder, 1, 1)
    note = folder.extended("/sample")
    if not (sizes := folders.read_json(note)) or not shelf.whole_files("rows") >= sizes.keys():
        sizes = {}
        for name, (rows, weights) in _files(executor, size, compact, rng):
            shelf.write(name, Placed(as_table(rows, weights), np.zeros(len(rows))))
            sizes[name] = len(rows)
        folders.put_json(note, sizes)
    *files, pilot = (shelf.buckets([name])[0] for name in sizes)
    n_rows = sum(list(sizes.values())[:-1])
    return StoredSample(folder, files, n_rows, pilot)


def read_whole(bucket: Bucket) -> Weighted:
    rows, weights = as_arrays(next(bucket.blocks(bucket.n_bytes)))
    return rows, weights


def thinned(
    rows: np.ndarray, weights: np.ndarray, share: float, rng: np.random.Generator
) -> Weighted:
    """About that share of the rows, and at least one. Heavy rows are likelier."""
    chances = np.minimum(share * np.maximum(weights, 1), 1)
    kept = (draws := rng.random(len(rows)) / chances) <= max(draws.min(), 1)
    return rows[kept], min(share, 1) * (weights / chances)[kept]


def _files(
    executor: Executor, size: int, compact: bool, rng: np.random.Generator
) -> Iterator[tuple[str, Weighted]]:
    """Each file's rows in random order, with copies merged. The last is the pilot."""
    numbers, weights, _ = rows_to_draw(executor, size, rng)
    drawn = Draw(numbers, compact).pieces(executor)
    pilots = []
    for number, batch in enumerate(_batches(drawn, weights / weights.mean())):
        rows, own = merged(*batch, rng)
        pilots.append(thinned(rows, own, _PILOT_ROWS / len(numbers), rng))
        yield f"rows-{number}", (rows, own)
    if not pilots:
        name = executor.source.name
        raise DataError(f"{name}: all sampled rows are invalid or have a weight of zero")
    yield "rows-pilot", merged(*joined(pilots), rng)


def _batches(drawn: Iterable[Drawn], weights: np.ndarray) -> Iterator[Weighted]:
    """The valid rows with their weights, about `_FILE_ROWS` at a time."""
    held, count, first = [], 0, 0
    for rows, valid, _ in drawn:
        own = weights[first : first + len(valid)]
        first += len(valid)
        held.append((rows, own) if valid.all() else (rows[valid], own[valid]))
        if (count := count + len(held[-1][1])) >= _FILE_ROWS:
            yield joined(held)
            held, count = [], 0
    if count:
        yield joined(held)


def joined(parts: list[Weighted]) -> Weighted:
    rows, weights = map(np.concatenate, zip(*parts, strict=True))
    return rows, weights
