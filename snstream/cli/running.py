"""What commands do around their work: open inputs, guard outputs, join a cluster."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from snstream.io.outputs.labels.columns import Extras
    from snstream.io.sources.base import Source
    from snstream.io.storage.places import Place
    from snstream.workflows.model import Model
    from snstream.workflows.two_outputs import Targets

GO_ON = "run the same command again to go on from the hidden folder beside the output"
_CONNECT_SECONDS = 20
"""A safe guess: time for a scheduler that is just starting, yet a wrong address soon shows."""


@dataclass(frozen=True)
class Run:
    """The flags that say how a command runs, rather than what it computes."""

    storage: str | None = field(default=None, repr=False)
    memory: str | None = None
    threads: int | None = None
    scheduler: str | None = None
    skip_invalid: bool = False
    quiet: bool = False
    recall: float | None = None

    @cached_property
    def storage_options(self) -> dict[str, Any] | None:
        try:
            options = json.loads(self.storage or "null")
        except json.JSONDecodeError:
            options = ...  # the text may hold secrets, so it is not repeated
        if options is not None and not isinstance(options, dict):
            raise ValueError("""--storage-options takes a JSON object, such as '{"anon": true}'""")
        return options

    @property
    def settings(self) -> dict[str, Any]:
        skipping = {"on_invalid": "skip"} if self.skip_invalid else {}
        return {
            "memory_limit": self.memory,
            "n_jobs": self.threads,
            "verbose": not self.quiet,
            **skipping,
            **({} if self.recall is None else {"recall": self.recall}),
        }

    def place(self, target: str) -> Place:
        from snstream.io.storage.places import Place

        return Place.of(target, self.storage_options)

    def open(
        self, data: list[str], column: str | None, bits: bool, id_column: str | None = None
    ) -> Source:
        from snstream import open_source

        target = data[0] if len(data) == 1 else data
        return open_source(
            target,
            column=column,
            id_column=id_column,
            storage_options=self.storage_options,
            bits=bits,
        )

    def open_beside(self, path: str, column: str | None, bits: bool) -> Source:
        """A second set. The first one's `column` serves here too, unless this is a plain matrix."""
        from snstream.errors import NoColumnError

        try:
            return self.open([path], column, bits)
        except NoColumnError:
            return self.open([path], None, bits)

    def load(self, path: str, n_topics: int | None = None, level: int | None = None) -> Model:
        from snstream.workflows.model import load

        model = load(self.place(path), **self.settings)
        return model if n_topics is None and level is None else model.cut(n_topics, level)

    def targets(self, output: str | None, kind: str, kept: str | None, force: bool) -> Targets:
        """The places of a table of this kind and of the kept rows, once they are seen free."""
        from snstream.curation.kept import check_kept_place
        from snstream.io.outputs.row_tables import check_parquet
        from snstream.workflows.two_outputs import Targets

        table, rows = (None if name is None else self.place(name) for name in (output, kept))
        if table is not None:
            check_free(table, check_parquet(table, kind), force)
        if rows is not None:
            check_free(rows, check_kept_place(rows), force)
        return Targets(table, rows, returned=False)

    @contextmanager
    def cluster(self) -> Iterator[None]:
        if self.scheduler is None:
            yield
            return
        try:
            import distributed
        except ImportError:
            raise ValueError("--scheduler needs snstream's `distributed` extra") from None
        try:
            client = distributed.Client(self.scheduler, timeout=_CONNECT_SECONDS)
        except OSError:
            raise OSError(f"no Dask scheduler answers at {self.scheduler}") from None
        with client:
            if not client.nthreads():
                print("waiting for a worker to join the cluster", file=sys.stderr)
            try:
                yield
            except distributed.KilledWorker as error:
                raise OSError(f"workers keep dying, perhaps for lack of memory: {error}") from None
            except Exception as error:
                if client.status == "running" and not isinstance(error, CancelledError):
                    raise
                raise OSError(f"lost the Dask scheduler at {self.scheduler}") from None


def check_new(place: Place, force: bool, source: Source | None = None) -> None:
    """Refuse, before any work, a file that would be replaced unasked or cannot be written."""
    from snstream.io.outputs.guarding import check_not_input
    from snstream.io.storage.retry import retrying

    if source is not None:
        check_not_input(place, source)
    exists = retrying(place.exists, place)
    if exists and place.fs.isdir(place.path):
        raise ValueError(f"{place} is a folder, so it is left as it is")
    check_free(place, exists, force)


def check_free(place: Place, taken: bool, force: bool) -> None:
    if taken and not force:
        raise ValueError(f"{place} exists already; use --force to replace it")
    folder = os.path.dirname(place.location)
    while place.local and not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if place.local and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise ValueError(f"cannot write {place}: {folder} is not a writable folder")


def check_new_labels(
    place: Place, force: bool, source: Source, top: int, outliers: float | None, extras: Extras
) -> None:
    from snstream.io.outputs.labels.spool import Output
    from snstream.workflows.validation import number

    if outliers is not None:
        number("--outliers", outliers, 0, 1)
    # Before a fit the levels are unknown, but any one shows whether the format can hold them.
    output = Output(place, top, outliers, levels=(1,) if extras.levels else (), map=extras.map)
    check_free(place, output.check(source), force)


@contextmanager
def on_interrupt(advice: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(f"\ninterrupted: {advice}", file=sys.stderr)
        raise SystemExit(130) from None
