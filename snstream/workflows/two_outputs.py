"""The stages of work that writes a table of rows, the kept rows themselves, or both."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from snstream.curation.kept import KeptRows
from snstream.io.columns.types import check_ids
from snstream.io.outputs.row_tables import check_joinable, is_folder
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Stage, staging
from snstream.io.storage.trial import check_writable


class Targets(NamedTuple):
    out: Place | None
    kept: Place | None
    returned: bool
    """Whether the caller wants the table back, where there is no `out`."""

    @property
    def has_table(self) -> bool:
        return self.returned or self.out is not None

    def check_ids(self, source: Source) -> None:
        if self.has_table:
            check_ids(source)
            check_joinable(source, source.id_column)

    def check_writable(self) -> None:
        if self.out is not None:
            check_writable(self.out, is_folder(self.out))
        if self.kept is not None:
            check_writable(self.kept, is_folder=True)

    @property
    def names(self) -> dict[str, str]:
        """For a summary."""
        places = {"output": self.out, "kept": self.kept}
        return {name: str(place) for name, place in places.items() if place is not None}


@contextmanager
def stages_for(
    out: Place | None, kept: KeptRows | None, identity: object
) -> Iterator[tuple[Stage, Stage]]:
    """That of the table and the work, and that of the rows. With one output they are the same."""
    first = kept.place if out is None and kept is not None else out
    with staging(first, identity) as stage:
        if out is None or kept is None:
            yield stage, stage
        else:
            with staging(kept.place, identity) as other:
                yield stage, other
