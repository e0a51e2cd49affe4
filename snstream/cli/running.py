"""What commands do around their work: open inputs, guard outputs, join a cluster."""

from __future__ import annotations

import inspect
import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

from snstream.cli import options as o

if TYPE_CHECKING:
    from snstream.io.outputs.labels.columns import Extras
    from snstream.io.sources.base import Source
    from snstream.io.storage.places import Place
    from snstream.workflows.model import Model
    from snstream.workflows.two_outputs import Targets

GO_ON = "run the same command again, and it will go on from any parts that it has finished"
_CONNECT_SECONDS = 20
"""Time for a scheduler that is just starting, yet a wrong address soon shows."""

READING = "column", "bits", "id_column", "storage"
WORKING = "skip_invalid", "memory", "threads", "scheduler", "quiet"
LABELLING = "top", "outliers", "titles", "copied"
TREE_COLUMNS = "levels", "on_map"
CUTTING = "topics", "level"


@dataclass(frozen=True)
class Run:
    """The flags that several commands share. Each command says which it `takes`."""

    topics: o.Topics = None
    level: o.Level = None
    labels: o.Labels = None
    levels: o.Levels = False
    on_map: o.Map = False
    titles: o.Titles = False
    copied: o.With = None
    top: o.Top = 1
    outliers: o.Outliers = None
    column: o.Column = None
    bits: o.Bits = None
    id_column: o.IdColumn = None
    weight_column: o.WeightColumn = None
    skip_invalid: o.SkipInvalid = False
    allow_foreign: o.AllowForeign = False
    seed: o.Seed = 0
    recall: o.Recall = None
    memory: o.Memory = None
    threads: o.Threads = None
    scheduler: o.Scheduler = None
    checkpoint: o.Checkpoint = None
    storage: o.Storage = field(default=None, repr=False)
    force: o.Force = False
    as_json: o.Json = False
    quiet: o.Quiet = False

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

    @property
    def extras(self) -> Extras:
        from snstream.io.outputs.labels.columns import Extras

        return Extras(self.levels, self.on_map, self.titles, tuple(self.copied or ()))

    @property
    def reading(self) -> dict[str, Any]:
        """The ledger watches the columns that labels copy, so that those cannot go stale."""
        options = {"column": self.column, "id_column": self.id_column, "bits": self.bits}
        return options | {"copied": list(self.copied or ()) or None}

    def open(self, data: list[str]) -> Source:
        from snstream.io.sources.opening import open_with

        return open_with(data[0] if len(data) == 1 else data, self.reading, self.storage_options)

    def open_beside(self, path: str) -> Source:
        """A second set. The first one's `column` serves here too, unless this is a plain matrix."""
        from snstream.errors import NoColumnError

        try:
            return replace(self, id_column=None).open([path])
        except NoColumnError:
            return replace(self, id_column=None, column=None).open([path])

    def load(self, path: str) -> Model:
        from snstream.workflows.model import load

        model = load(self.place(path), **self.settings).allowing(self.allow_foreign)
        is_cut = self.topics is not None or self.level is not None
        return model.cut(self.topics, self.level) if is_cut else model

    @contextmanager
    def changing(self, path: str) -> Iterator[Model]:
        """The model, while no other command may change its file."""
        from snstream.errors import MissingFileError
        from snstream.io.storage import files
        from snstream.io.storage.retry import retrying
        from snstream.io.storage.trial import check_writable

        if not retrying((place := self.place(path)).exists, place):  # The lock leaves a file there.
            raise MissingFileError(f"cannot read {place}: no such file")
        check_writable(place)
        with files.sole_writer(place):
            yield self.load(path)

    def check_label_flags(self) -> None:
        from snstream.workflows.limits import check_options

        names = {name: name for name in ("labels", "top", "outliers", "levels")}
        names |= {"map": "on_map", "with": "copied"}
        check_options({f"--{flag}": getattr(self, name) for flag, name in names.items()})

    def check_new_labels(self, place: Place, source: Source, force: bool = False) -> None:
        from snstream.io.outputs.labels.columns import Wanted
        from snstream.io.outputs.labels.spool import Output
        from snstream.workflows.validation import number

        if self.outliers is not None:
            number("--outliers", self.outliers, 0, 1)
        # Before a fit the levels and titles are unknown, but any show what the format must hold.
        more = (1,) * self.levels, self.on_map, ("",) * self.titles, self.extras.columns
        output = Output(place, Wanted(self.top, self.outliers is not None, *more))
        check_free(place, output.check(source), force or self.force)

    def targets(
        self, output: str | None, kind: str, kept: str | None, append: bool = False
    ) -> Targets:
        """The places of a table of this kind and of the kept rows, once they are seen free."""
        from snstream.curation.kept import check_kept_place
        from snstream.io.outputs.row_tables import check_parquet
        from snstream.workflows.two_outputs import Targets

        table, rows = (None if name is None else self.place(name) for name in (output, kept))
        if table is not None:
            check_free(table, check_parquet(table, kind), self.force or append)
        if rows is not None:
            check_free(rows, check_kept_place(rows), self.force or append)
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


_SHARED = inspect.signature(Run, eval_str=True).parameters


def takes(*flags: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags of `Run`, which it gets as its first argument."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**given: Any) -> None:
            command(Run(**{name: given.pop(name) for name in flags}), **given)

        _, *own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [*own, *(each for name, each in _SHARED.items() if name in flags)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def check_new(place: Place, force: bool, source: Source | None = None) -> None:
    """Refuse, before any work, a file that would be replaced unasked or cannot be written."""
    from snstream.io.outputs.guarding import check_not_input
    from snstream.io.storage.retry import retrying
    from snstream.io.storage.trial import check_writable

    if source is not None:
        check_not_input(place, source)
    exists = retrying(place.exists, place)
    if exists and place.fs.isdir(place.path):
        raise ValueError(f"{place} is a folder, so it is left as it is")
    check_free(place, exists, force)
    check_writable(place)


def check_free(place: Place, taken: bool, force: bool) -> None:
    if taken and not force:
        raise ValueError(f"{place} exists already; use --force to replace it")


@contextmanager
def on_interrupt(advice: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(f"\ninterrupted: {advice}", file=sys.stderr)
        raise SystemExit(130) from None
