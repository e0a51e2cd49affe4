"""Collecting the labels of a run, from any thread or process, and finishing the output."""

from __future__ import annotations

import hashlib
import json
import secrets
from dataclasses import dataclass

from snstream.errors import DataError
from snstream.io.outputs.labels.chunks import LabelChunks, Labels
from snstream.io.outputs.labels.content import Content
from snstream.io.outputs.labels.formats import check_extendable, check_output, count_rows, format_of
from snstream.io.sources.base import Source
from snstream.io.storage import folders
from snstream.io.storage.places import Place

CHUNK_ROWS = 32_768


@dataclass(frozen=True)
class LabelSpool:
    """The labels for the output at `place`. It is untouched until `finish`."""

    place: Place
    chunks: LabelChunks

    @classmethod
    def open(cls, place: Place, n_rows: int, top: int, token: str, resume: bool) -> LabelSpool:
        """With `resume`, keep the chunks of an earlier run that had the same `token` and shape."""
        check_output(place, top)
        n_rows, top, staging = int(n_rows), int(top), folders.staging_of(place)
        job = hashlib.sha256(repr((token, n_rows, top, CHUNK_ROWS)).encode()).hexdigest()
        record = staging.extended("/run.json")
        run = folders.read_json(record).get(job) if resume else None
        if not (isinstance(run, str) and run.isalnum()):
            # A folder of its own keeps out what the workers of an abandoned run still write.
            run = secrets.token_hex(8)
            folders.clear_staging(place)
            folders.make_folder(staging)
            folders.put(record, json.dumps({job: run}).encode())
        chunks = LabelChunks(staging.extended(f"/{run}"), n_rows, top, CHUNK_ROWS)
        chunks.make_folders()
        return cls(place, chunks)

    @property
    def chunk_rows(self) -> int:
        return self.chunks.chunk_rows

    def write_chunk(self, index: int, labels: Labels) -> None:
        """Store the rows from `index * chunk_rows` on. Doing so twice does no harm."""
        self.chunks.write(index, labels)

    def first_missing_row(self) -> int:
        """The start of the first chunk that is not stored, or the row count if all are."""
        return next((i * self.chunk_rows for i in self.chunks.missing()), self.chunks.n_rows)

    def discard(self) -> None:
        folders.clear_staging(self.place)

    def finish(
        self, source: Source, *, outlier_angle: float | None = None, keep_rows: int = 0
    ) -> None:
        """Write the output: `keep_rows` rows of the earlier one, then the labels of `source`."""
        n_rows, top, outliers = self.chunks.n_rows, self.chunks.top, outlier_angle is not None
        if source.n_rows != n_rows:
            raise ValueError(f"{source.name} has {source.n_rows:,} rows for {n_rows:,} labels")
        if (row := self.first_missing_row()) < n_rows:
            raise DataError(
                f"{self.place} cannot be finished: the labels from row {row} are missing"
            )
        check_output(self.place, top, outliers)
        if keep_rows:
            if (found := count_rows(self.place) or 0) < keep_rows:
                raise DataError(
                    f"{self.place} cannot be extended: it has {found:,} rows, "
                    f"but the new ones follow {keep_rows:,}"
                )
            check_extendable(self.place, source, top, outliers)
        content = Content(self.chunks, source, outlier_angle, int(keep_rows))
        format_of(self.place).write(self.place, content)
        self.discard()
