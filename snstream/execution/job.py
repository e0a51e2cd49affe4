"""What a pass computes, apart from where it runs: source → piece → result → sum."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from snstream.errors import DataError, InvalidRowError
from snstream.execution.plan import Span
from snstream.io.sources.base import Rows, Source, overlaps
from snstream.io.sources.weights import Weights

if TYPE_CHECKING:
    from snstream.io.sources.dask.blocks import Blocks

T = TypeVar("T")


class WeightTotals(NamedTuple):
    """Of the weights as the user gave them. The defaults stand for rows without any."""

    n_positive: int = 1
    least: float = 1.0
    """Among those above zero."""
    largest: float = 1.0
    total: float = 1.0
    checksum: float = 0.0


class Held(NamedTuple):
    """All rows of a source, in this process."""

    rows: np.ndarray
    edges: np.ndarray | None = None
    """Of the pieces in which they were read. None if the rows are the source's own array."""


@dataclass(frozen=True, eq=False)
class Dataset:
    source: Source
    weights: Weights | None = None
    skip_invalid: bool = False
    weight_unit: float = 1.0
    """What a piece's weight of 1 stands for. Extreme ones are scaled, as their sums get squared."""
    totals: WeightTotals = field(default_factory=WeightTotals)
    held: Held | None = None

    def read(self, start: int, stop: int, reuse: bool = False) -> Iterator[Rows]:
        """Held rows come in the source's own pieces, so that holding them changes no result."""
        if self.held is None or self.held.edges is None:
            return self.source.read(start, stop, reuse=reuse)
        rows, edges = self.held.rows, self.held.edges
        return (rows[edges[at] :][low:high] for at, low, high in overlaps(edges, start, stop))

    @property
    def blocks(self) -> "list[Blocks]":
        """Of the Dask collections that the rows and their weights come from."""
        sources = self.source, self.weights and self.weights.source
        return list(dict.fromkeys(each.blocks for each in sources if each and each.blocks))

    def block_keys(self, start: int, stop: int) -> list[Any]:
        of_weights = [] if self.weights is None else self.weights.block_keys(start, stop)
        return list(dict.fromkeys([*self.source.block_keys(start, stop), *of_weights]))

    @property
    def row_weight(self) -> float:
        """The average weight of the rows that have any, as the user gave it."""
        return self.totals.total / self.totals.n_positive

    @property
    def total_weight(self) -> float:
        """In the unit of a piece's weights. Invalid rows count too."""
        return self.source.n_rows if self.weights is None else self.totals.total / self.weight_unit


class Piece(NamedTuple):
    """Consecutive rows of a dataset, from row `first` on."""

    data: Dataset
    first: int
    rows: Rows
    weights: np.ndarray | None = None

    @property
    def stop(self) -> int:
        return self.first + self.rows.shape[0]

    def part(self, low: int, high: int) -> "Piece":
        weights = None if self.weights is None else self.weights[low:high]
        return Piece(self.data, self.first + low, self.rows[low:high], weights)

    def draws(self, key: int) -> np.ndarray:
        """A uniform number for each row, which depends on the key and the row's number alone."""
        bits = np.random.PCG64(key).advance(int(self.first))
        return np.random.Generator(bits).random(self.rows.shape[0])

    def check(self, invalid: Sequence[int] | np.ndarray) -> None:
        """Refuse the first of these rows of the piece, unless invalid rows are skipped."""
        if len(invalid) and not self.data.skip_invalid:
            row = self.rows[invalid[0] : invalid[0] + 1]
            values = row if isinstance(row, np.ndarray) else row.data
            cause = "is all zeros, so it has no direction"
            if np.isnan(values).any():
                cause = "is null or holds NaN"
            elif np.isinf(values).any():
                cause = "holds infinity"
            raise InvalidRowError(
                f"{self.data.source.locate(self.first + int(invalid[0]))} {cause}. To label such "
                "rows -1 and go on, use on_invalid='skip' (--skip-invalid)"
            )


class Job(ABC, Generic[T]):
    """A reduction over rows. It is pickled to workers, and shared by their threads."""

    footprint: int = 0
    """The bytes of one segment's result."""

    @abstractmethod
    def begin(self) -> Any:
        """An empty state for one segment."""

    @abstractmethod
    def add(self, state: Any, piece: Piece) -> None:
        """Take a piece into the state. Its rows may be overwritten afterwards."""

    def end(self, state: Any) -> T:
        return state

    @abstractmethod
    def combine(self, earlier: T, later: T) -> T:
        """Join the results of neighbouring rows. It may change `earlier`, but not `later`."""

    def absorb(self, earlier: T, later: T) -> T:
        """`combine`, for a caller that is done with `later`, so that its memory can serve again."""
        return self.combine(earlier, later)

    def finish(self, total: T) -> T:
        """The result of `reduce`, from the sum of all segments' results."""
        return total


class Listing(Job[list[T]]):
    """A job whose result is a list, in the order of the rows."""

    def begin(self) -> list[T]:
        return []

    def combine(self, earlier: list[T], later: list[T]) -> list[T]:
        earlier.extend(later)
        return earlier


class Collect(Listing[T]):
    """A job that gives one item for each piece."""

    @abstractmethod
    def of(self, piece: Piece) -> T: ...

    def add(self, state: list[T], piece: Piece) -> None:
        state.append(self.of(piece))


class Together(Job[list[Any]]):
    """Several jobs on one reading of the rows."""

    def __init__(self, jobs: Sequence[Job[Any]]) -> None:
        self.jobs = jobs
        self.footprint = sum(job.footprint for job in jobs)

    def begin(self) -> list[Any]:
        return [job.begin() for job in self.jobs]

    def add(self, state: list[Any], piece: Piece) -> None:
        for job, own in zip(self.jobs, state, strict=True):
            job.add(own, piece)

    def end(self, state: list[Any]) -> list[Any]:
        return [job.end(own) for job, own in zip(self.jobs, state, strict=True)]

    def combine(self, earlier: list[Any], later: list[Any]) -> list[Any]:
        return [job.combine(*two) for job, *two in zip(self.jobs, earlier, later, strict=True)]

    def absorb(self, earlier: list[Any], later: list[Any]) -> list[Any]:
        return [job.absorb(*two) for job, *two in zip(self.jobs, earlier, later, strict=True)]

    def finish(self, total: list[Any]) -> list[Any]:
        return [job.finish(own) for job, own in zip(self.jobs, total, strict=True)]


def read_ahead(source: Source, spans: Sequence[Span], index: int, n_readers: int = 1) -> None:
    """As a reader starts on a span, ask the disk for the one that it will take next."""
    own = spans[index : index + 1] if index < n_readers else []  # nobody has asked for these
    for span in (*own, *spans[index + n_readers : index + n_readers + 1]):
        source.expect(span.start, span.stop)


def pieces_of(data: Dataset, spans: Sequence[Span]) -> Iterator[Piece]:
    """For a task that reads by itself. Each piece may be overwritten by the next."""
    for index, span in enumerate(spans):
        read_ahead(data.source, spans, index)
        blocks = data.read(span.start, span.stop, reuse=True)
        yield from (piece for _, piece in _numbered_pieces(data, span, blocks))


def run_span(job: Job[T], data: Dataset, span: Span, blocks: Iterable[Rows]) -> T:
    """A span's result from its blocks of rows. Threads and Dask workers alike call this."""
    results = (run_segment(job, pieces) for pieces in segments_of(data, span, blocks))
    return reduce(job.absorb, results)


def run_segment(job: Job[T], pieces: Iterable[Piece]) -> T:
    state = job.begin()
    for piece in pieces:
        job.add(state, piece)
    return job.end(state)


def segments_of(data: Dataset, span: Span, blocks: Iterable[Rows]) -> Iterator[Iterator[Piece]]:
    """Cut a span's blocks at its segments' ends, and group the pieces by segment."""
    for _, group in groupby(_numbered_pieces(data, span, blocks), key=lambda item: item[0]):
        yield (piece for _, piece in group)


def _numbered_pieces(
    data: Dataset, span: Span, blocks: Iterable[Rows]
) -> Iterator[tuple[int, Piece]]:
    stops, segment, row = span.segment_stops, 0, span.start
    weights = None
    if data.weights is not None:
        weights = data.weights.read(span.start, span.stop) / data.weight_unit
    for block in blocks:
        block_start, block_stop = row, row + block.shape[0]
        while row < min(block_stop, span.stop):
            stop = min(stops[segment], block_stop)
            whole = stop - row == block.shape[0]
            rows = block if whole else block[row - block_start : stop - block_start]
            own = None if weights is None else weights[row - span.start : stop - span.start]
            yield segment, Piece(data, row, rows, own)
            segment += stop == stops[segment]
            row = stop
    if row != span.stop:
        raise DataError(f"{data.source.locate(row)} is gone: the data changed while it was read")
