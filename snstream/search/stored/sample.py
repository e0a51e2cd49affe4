"""A sample in the files of a stage, and its rows as tables."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.execution.array_tables import as_arrays, as_table
from snstream.execution.draw import Draw, Drawn
from snstream.execution.executor import Executor
from snstream.execution.resources import Resources
from snstream.execution.sample import Sample
from snstream.execution.shuffle import ONE_THREAD
from snstream.io.sources.whole_rows import serialized
from snstream.io.storage import files
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Put, Stage
from snstream.search.sampling import merged, rows_to_draw

# A file is some tens of MB, and the pilot is as large as a small search's core.
_FILE_ROWS, _PILOT_ROWS = 32_768, 32_768
_PILOT = "pilot"
Weighted = tuple[np.ndarray, np.ndarray]
"""Rows, and their weights."""


class StoredSample(NamedTuple):
    stage: Stage
    files: list[Place]
    n_rows: int
    n_bytes: int

    def pilot(self, resources: Resources = ONE_THREAD) -> Sample:
        """A few of its rows, in memory."""
        return Sample(*read_file(self.stage.place(_PILOT)), resources)


def stored_sample(
    executor: Executor, stage: Stage, size: int, compact: bool, rng: np.random.Generator
) -> StoredSample:
    """Draw it, unless it is there. The rows pass through this process a file at a time."""

    def fill(put: Put) -> int:
        n_rows = 0
        for name, (rows, weights) in _files(executor, size, compact, rng):
            put(name, [serialized(as_table(rows, weights))])
            n_rows += 0 if name == _PILOT else len(rows)
        return n_rows

    written, n_rows = stage.once("sample", fill)
    sizes = {name: n_bytes for name, (n_bytes, _) in written.items() if name != _PILOT}
    return StoredSample(stage, list(map(stage.place, sizes)), n_rows, sum(sizes.values()))


def read_file(place: Place) -> Weighted:
    rows, weights = as_arrays(pa.ipc.open_stream(files.get(place)).read_all())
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
    yield _PILOT, merged(*joined(pilots), rng)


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
