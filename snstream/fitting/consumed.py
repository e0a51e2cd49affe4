"""Which rows of which files a model has taken in: their number, and digests of a few."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from snstream.execution.job import Collect, Piece
from snstream.io.sources.base import Rows, Source
from snstream.model.fitted import Consumed


def row_digest(row: Rows) -> str:
    arrays = [row] if isinstance(row, np.ndarray) else [row.indices, row.data]
    values = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return hashlib.sha256(values).hexdigest()[:16]


def read_digest(source: Source, row: int) -> str:
    return row_digest(next(iter(source.read(row, row + 1))))


def marked_rows(n_rows: int) -> tuple[int, int, int]:
    return 0, n_rows // 2, n_rows - 1


def entry_for(part: Source, n_rows: int, digest: Callable[[int], str]) -> Consumed:
    marks = [digest(row) for row in marked_rows(n_rows)]
    stamp = part.stamp if n_rows == part.n_rows else None
    return Consumed(location=part.location or "", rows=n_rows, stamp=stamp, marks=marks)


class Marks(Collect[dict[int, str]]):
    """Digests of the rows that identify each part. It rides on a pass, and so reads nothing."""

    def __init__(self, source: Source) -> None:
        rows = [at + row for at, part in _remembered(source) for row in marked_rows(part.n_rows)]
        self.rows = np.unique(np.array(rows, np.int64))

    def of(self, piece: Piece) -> dict[int, str]:
        low, high = np.searchsorted(self.rows, [piece.first, piece.stop])
        rows = self.rows[low:high].tolist()
        return {row: row_digest(piece.rows[row - piece.first :][:1]) for row in rows}


def all_consumed(source: Source, found: Iterable[dict[int, str]]) -> list[Consumed]:
    """The entries for a whole source, from the results of `Marks`."""
    digests = {row: digest for some in found for row, digest in some.items()}
    return [
        entry_for(part, part.n_rows, lambda row, at=at: digests[at + row])  # type: ignore[misc]
        for at, part in _remembered(source)
    ]


def _remembered(source: Source) -> Iterable[tuple[int, Source]]:
    offset = 0
    for part in source.parts:
        if part.location and part.n_rows:
            yield offset, part
        offset += part.n_rows
