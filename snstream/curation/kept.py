"""Chosen rows, written whole and in order, as a folder of Parquet parts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, listed
from snstream.execution.executor import Executor
from snstream.io.columns.copying import Copy
from snstream.io.outputs.guarding import check_not_input, lies_within
from snstream.io.outputs.part_folders import extend
from snstream.io.outputs.row_tables import part_name, suffix_of
from snstream.io.sources.base import Source
from snstream.io.sources.wrappers import Chain
from snstream.io.storage.marks import check_replaceable, parquet_marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import DRAFT, Put, Receipt, Stage

KEPT = "rows"
_FILE_BYTES = 64 << 20
"""Each file is one row group, which a later reader decodes on one thread."""
_COPIES_HELD = 3
"""Of a file: as chosen, and twice that while it is encoded."""


class Choice(NamedTuple):
    rows: range
    chosen: Callable[[], np.ndarray]
    """Gives the rising numbers of those among them that are written. A worker calls it."""
    is_last: bool = False
    """Its last file gets the folder's `metadata`, and is then written even without rows."""


def check_kept_place(place: Place) -> bool:
    """Refuse what the rows must not replace. Is a finished folder of them there?"""
    if suffix_of(place) in (".zarr", ".csv", ".npy"):
        raise DataError(f"the kept rows are written as a folder of Parquet, so not to {place}")
    return check_replaceable(place, KEPT)


def joined(earlier: Source, new: Source) -> Source:
    names = listed([part.name for part in new.parts], 3)
    both = Chain([earlier, new], f"{names} and the rows that were kept before")
    both.is_text = new.is_text
    return both


def _rows_of(run: list[Choice]) -> range:
    return range(run[0].rows.start, run[-1].rows.stop)


def _decoded_together(choices: Sequence[Choice], cuts: np.ndarray | None) -> list[list[Choice]]:
    """Those that begin in one row group go to one task, which decodes it once."""
    if cuts is None:
        return [[choice] for choice in choices]
    groups = groupby(choices, lambda choice: cuts.searchsorted(choice.rows.start, "right"))
    return [list(run) for _, run in groups]


@dataclass(frozen=True)
class KeptRows:
    place: Place
    copy: Copy
    first_part: int = 0
    """Above 0, the rows are added to the folder, and their parts' names count from this."""
    metadata: Mapping[str, str] | None = None

    @classmethod
    def of(cls, place: Place, sources: Sequence[Source], out: Place | None) -> Self:
        """For rows of the first source, once nothing stands in the way. `out` is written too."""
        cls.check(place, sources, out)
        return cls(place, Copy.of(sources[0]))

    @classmethod
    def after(cls, place: Place, earlier: Source, new: Source, first_part: int) -> Self:
        """For rows that join the `earlier` ones of the folder, in the columns and types of those.

        Where these cannot hold them, it is for both, end to end, and replaces the folder.
        """
        one = next(part for part in earlier.parts if part.n_rows)
        had, needed = Copy.of(one), Copy.of(joined(one, new))
        if needed.schema != had.schema:
            return cls(place, Copy.of(joined(earlier, new)))
        return cls(place, replace(had, readers=needed.readers[1:]), first_part)

    @staticmethod
    def check(place: Place, sources: Sequence[Source], out: Place | None) -> None:
        for source in sources:
            check_not_input(place, source, of_parts=True)
        if out is not None and (
            lies_within(out.location, place) or lies_within(place.location, out)
        ):
            raise ValueError(f"{out} and {place} are separate outputs: neither may hold the other")
        check_kept_place(place)

    def write(
        self, executor: Executor, stage: Stage, choices: Sequence[Choice], first: int = 0
    ) -> list[Receipt]:
        """The executor's rows are those of the copy from row `first` on."""
        footprint = executor.source.read_bytes + _COPIES_HELD * _FILE_BYTES
        runs = _decoded_together(choices, executor.source.cuts)
        written = chain.from_iterable(
            executor.map(partial(self._write_run, stage, first), runs, footprint, _rows_of)
        )
        parts = []
        with executor.showing("copying", sum(len(each.rows) for each in choices)) as advance:
            for part, choice in zip(written, choices, strict=True):
                parts.append(part)
                advance(len(choice.rows))
        return parts

    def publish(self, stage: Stage, parts: list[Receipt]) -> None:
        if self.first_part:
            extend(self.place, stage, parts, self.first_part)
            return
        if not any(part.files for part in parts):  # Readers still need the columns.
            parts = [stage.write("none", partial(self._put, 0, [], None))]
        publish_folder(stage, parts, parquet_marks(KEPT), self.place)

    def _write_run(self, stage: Stage, first: int, run: list[Choice]) -> list[Receipt]:
        return [self._write(stage, first, choice) for choice in run]

    def _write(self, stage: Stage, shift: int, choice: Choice) -> Receipt:
        def fill(put: Put) -> None:
            held: list[pa.Table] = []
            first, n_bytes = shift + choice.rows.start, 0
            for row, table in self._tables(shift + choice.chosen()):
                if n_bytes > _FILE_BYTES:
                    self._put(first, held, None, put)
                    held, n_bytes = [], 0
                first = first if held else row
                held.append(table)
                n_bytes += table.nbytes
            if held or choice.is_last:
                self._put(first, held, self.metadata if choice.is_last else None, put)

        return stage.once(f"kept-{shift + choice.rows.start}", fill)

    def _tables(self, chosen: np.ndarray) -> Iterator[tuple[int, pa.Table]]:
        """The chosen rows in pieces, each with the number of its first."""
        if not len(chosen):
            return
        first = int(chosen[0])
        for table in self.copy.tables(first, int(chosen[-1]) + 1):
            own = chosen[slice(*chosen.searchsorted([first, first + len(table)]))]
            if len(own):
                yield int(own[0]), table if len(own) == len(table) else table.take(own - first)
            first += len(table)

    def _put(
        self, first_row: int, tables: list[pa.Table], metadata: Mapping[str, str] | None, put: Put
    ) -> None:
        table = pa.concat_tables(tables or [self.copy.schema.empty_table()])
        name = part_name(self.first_part + first_row)
        put(f"{DRAFT}/{name}", [self.copy.as_parquet(table, metadata)])
