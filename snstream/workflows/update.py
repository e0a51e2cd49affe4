"""Bringing a model, and its labels, up to date with whatever has happened to its data."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from snstream.curation.judged import is_whole_at
from snstream.errors import DataError, NoColumnError, warn
from snstream.execution.choice import check_shared
from snstream.execution.executor import Executor
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.labels.columns import Extras
from snstream.io.outputs.labels.formats import earlier_at
from snstream.io.outputs.labels.spool import Output
from snstream.io.outputs.row_tables import is_folder
from snstream.io.sources.base import Source
from snstream.io.sources.identity import Watch
from snstream.io.sources.opening import open_with
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.wrappers import rows_within
from snstream.io.storage.places import Place
from snstream.ledger.comparison import Comparison
from snstream.ledger.matching import cut_like
from snstream.ledger.unopened import is_whole, open_part_of, open_sparingly
from snstream.model.ledger import Run, code_of
from snstream.model.titles import has_untitled
from snstream.refit.changes import describe_changes
from snstream.workflows import validation as check
from snstream.workflows.extending import check_own, lacks_columns, run_that_stays, seem_own
from snstream.workflows.label import label_to
from snstream.workflows.model import Model
from snstream.workflows.refit import refit
from snstream.workflows.settings import TopicSettings
from snstream.workflows.taking import Changes, take
from snstream.workflows.verdict import MISSING, Verdict, judge


class Titling(Protocol):
    """`report/titling.py` has the one that there is."""

    def for_source(self, source: Source, remembered: str | None) -> "Titling": ...

    def titled(self, model: Model, source: Source, ranges: list[range], erased: bool) -> Model: ...


@dataclass(frozen=True)
class Request:
    """What the user says of an update, as yet unchecked."""

    grow: Any = None
    full: Any = False
    missing: Any = None
    sample_weight: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    """For `open_source`. Those that are None are as the model was last given them."""
    storage_options: dict[str, Any] | None = None
    checkpoint: Place | None = None
    """For a fit of all rows. The caller removes it once the result is safe."""
    titles: Any = False
    titling: Callable[[], Titling] | None = None


class LabelRequest(NamedTuple):
    place: Place
    top: int
    outliers: float | None
    extras: Extras


class Update:
    """Making one compares the input with the ledger, and refuses what cannot be done."""

    def __init__(self, model: Model, X: Any, request: Request) -> None:
        self.model, self._X, self._request = model, X, request
        settings, record = model.settings, model.fitted.record
        self._asked_to_grow = request.grow is not None and check.flag("grow", request.grow)
        chose_its_number = isinstance(settings, TopicSettings) and settings.n_topics is None
        self._grows = chose_its_number if request.grow is None else self._asked_to_grow
        if self._grows:
            model.check_unbalanced("growth")
        self._missing = record.missing
        if request.missing is not None:
            self._missing = check.one_of("missing", request.missing, MISSING)
        self._full = check.flag("full", request.full)
        settings.checked_half_life()
        try:
            self._uncut = model.checked(self._open())
        except NoRowsError:
            self._uncut = model.no_rows
        self.source = cut_like(self._uncut, record.ledger)
        self._found = found = Comparison(
            self.source, record.ledger, self._reading, settings.surveyor
        )
        model.accepted(found.new)
        is_same = found.whole_run == found.old_run and found.old_run.rows == record.n_offered
        is_done = is_same and record.full_at == record.n_updates > 0
        self._verdict = Verdict("--full", [], [])
        if not self._full or (is_done and isinstance(request.sample_weight, str | None)):
            how = self._missing or self._evident_choice(), "the model", "add --full (full=True)"
            self._verdict = judge(found, record.n_offered, *how)
            found.check_repeats(self._verdict.replaced)
        self._titling = None
        # Words that were erased must leave the titles, whether or not new ones are asked for.
        may_be_erased = self._verdict.cause and record.text_column in self.source.side_columns
        if (check.flag("titles", request.titles) or may_be_erased) and self.source.n_rows:
            assert request.titling is not None
            self._titling = request.titling().for_source(self.source, record.text_column)

    def run(self) -> tuple[Model, Changes]:
        model, changes, _ = self._run()
        return model, changes

    def run_and_label(
        self, labels: LabelRequest, save: Callable[[Model], Model]
    ) -> tuple[Model, Changes]:
        """If the model is not saved afterwards, a rerun writes the same rows again."""
        if not self.source.n_rows:
            return self.run()
        place, found, before = labels.place, self._found, self.model
        stays, code = self._labels_that_stay(labels), code_of(place.location)
        record = before.fitted.record
        if not (stays.rows or self._verdict.cause) and found.old_run.rows < record.n_offered:
            # Only this tells a rerun that they are its own, and not those of the earlier rows.
            self.model = save(_noting(before, labelled=record.labelled | {code: list(Run())}))
        model, changes, executor = self._run()
        after = Run.joined([stays, found.new_run]) if stays.rows else found.whole_run
        if after.rows > stays.rows:
            if not (stays.rows or self._verdict.cause):
                executor = model.settings.executor(self._whole)
            follows = f"{stays.order:x}" if stays.rows else ""
            label_to(
                *(model, executor, place, labels.top, labels.outliers),
                resume=bool(self._verdict.cause),
                keep_rows=stays.rows,
                extras=labels.extras,
                # The updated model has made room for the strangers, and could no longer tell them.
                judge=None if self._verdict.cause else before,
                origin=model.origin._replace(order=f"{after.order:x}", follows=follows),
            )
            model = _noting(model, labelled=model.fitted.record.labelled | {code: list(after)})
        return model, changes

    @property
    def lacks_weights(self) -> bool:
        """Whether the model has had weights, and the new rows have none."""
        return self.model.row_weight != 1 and self._weights_of(self.source) is None

    def _run(self) -> tuple[Model, Changes, Executor]:
        model, found, (cause, away, _) = self.model, self._found, self._verdict
        record = model.fitted.record
        unknown = self._executor(self.source, found.new_ranges)
        noted: dict[str, Any] = {"missing": self._missing, "reading": self._reading}
        if cause:
            if not self._full:
                warn(f"{cause}, so all rows are fitted again")
            if self.source is self._uncut:
                executor = self._executor(self._opened, found.written_ranges)
            else:  # The old entries' edges mean nothing now, so the new ledger is not to have them.
                executor = self._executor(self._uncut, [range(self._uncut.n_rows)])
            how = found.n_unseen, self._grows, self._full, self._request.checkpoint
            model, changes = refit(model, executor, unknown, *how)
        else:
            executor, noted["ledger"] = unknown, found.ledger_after(away)
            if found.new.n_rows or (self._asked_to_grow and record.awaits_growth):
                watch = Watch(found.grown)
                model, changes = take(model, executor, self._grows)
                watch.check()
                noted["labelled"] = {} if found.new.n_rows else record.labelled
            else:
                changes = describe_changes(model.fitted, model.fitted, np.zeros(0), np.zeros(0))
        changes |= {"waiting": self.source.n_rows - found.n_written, "refitted": cause}
        return self._titled(_noting(model, **noted)), changes, executor

    def _titled(self, model: Model) -> Model:
        """The new rows give titles to the new clusters. Only older ones call for all rows."""
        erased, found = bool(self._verdict.cause), self._found
        if self._titling is None or not (erased or has_untitled(model.fitted)):
            return model
        if erased or has_untitled(self.model.fitted) or not found.new.n_rows:
            return self._titling.titled(model, self._opened, found.written_ranges, erased)
        return self._titling.titled(model, self.source, found.new_ranges, False)

    def _evident_choice(self) -> str | None:
        """A part that `dedup` itself has dropped from its folder was erased."""
        found, is_path = self._found, isinstance(self._X, str | os.PathLike)
        if not (is_path and found.gone and found.has_old_rows):
            return None
        place = Place.of(self._X, self._request.storage_options)
        return "forget" if is_whole_at(place, self.source.n_rows) else None

    def _labels_that_stay(self, labels: LabelRequest) -> Run:
        model, place, found = self.model, labels.place, self._found
        if labels.outliers is not None:
            check.number("--outliers", labels.outliers, 0, 1)
        wanted = model.wanted(labels.top, labels.outliers, labels.extras)
        check_not_input(place, self.source, is_folder(place))
        (output := Output(place, wanted)).check(open_part_of(self.source))
        check_shared(model.settings.surveyor(found.new), place, output.is_folder)
        if (earlier := earlier_at(place)) is None:
            return Run()
        check_own(place, earlier, model)
        has_all_rows = found.old_run.rows == model.fitted.record.n_offered
        known = open_part_of(self.source)
        if not self._full and lacks_columns(place, earlier, known, wanted, has_all_rows):
            return Run()
        is_renamed = (
            wanted.titles and earlier.origin.fit and earlier.origin.named != model.origin.named
        )
        if self._verdict.cause or (is_renamed and has_all_rows):
            return Run()
        stays = run_that_stays(place, earlier, model, found)
        is_unnamed = stays == found.old_run and stays.rows and not earlier.origin.order
        if is_unnamed and not seem_own(place, model, self._opened, stays.rows):
            stays = Run()
        if not stays.rows and found.old_run.rows:
            warn(f"{place} does not begin with the old rows of this input, so it is rewritten")
        return stays

    def _open(self) -> Source:
        """The columns that the model remembers serve wherever the input has them."""
        request, record = self._request, self.model.fitted.record
        given = {name: value for name, value in request.options.items() if value is not None}
        weights = request.sample_weight
        if isinstance(weights, str):
            given["weights"] = weights
        kept = {k: v for k, v in record.reading.items() if k != "weights" or weights is None}
        self._reading = kept | given
        if isinstance(self._X, Source):
            self._reading = {k: v for k, v in self._reading.items() if k in ("weights", "copied")}
            self._reading |= self._X.options
            return self._X
        with suppress(NoColumnError):
            source = open_sparingly(self._X, record.ledger, self._reading, request.storage_options)
            # Shards are aligned with the first, so that must be opened if their order differs.
            is_aligned = source.dimension_names in ((), self.model.feature_names)
            return source if is_aligned or is_whole(source) else self._open_all()
        self._reading = {
            k: v for k, v in kept.items() if k in ("bits", "weights", "copied")
        } | given
        return self._open_all()

    def _open_all(self) -> Source:
        options = {name: value for name, value in self._reading.items() if name != "weights"}
        return open_with(self._X, options, self._request.storage_options)

    @cached_property
    def _opened(self) -> Source:
        """The input with all its files open."""
        if is_whole(self.source):
            return self.source
        opened = self._open_all()
        now, then = (
            [(part.location, part.stamp, part.n_rows) for part in source.parts if part.n_rows]
            for source in (opened, self.source)
        )
        if now != then or len(opened.parts) != len(self.source.parts):
            raise DataError(f"{opened.name} has changed since it was opened: run again")
        return opened

    @property
    def _whole(self) -> Source:
        return rows_within(self._opened, self._found.written_ranges)

    def _weights_of(self, source: Source) -> Any:
        given, kept = self._request.sample_weight, self._reading.get("weights")
        return kept if given is None and kept in source.side_columns else given

    def _executor(self, source: Source, ranges: list[range]) -> Executor:
        firsts = source.offsets.tolist()
        rows = [
            range(at + own.start, at + own.stop) for at, own in zip(firsts, ranges, strict=False)
        ]
        weights = check.row_weights(self._weights_of(source), source)
        some = rows_within(source, ranges)
        return self.model.settings.executor(some, weights and weights.within(rows), keep=True)


def _noting(model: Model, **facts: Any) -> Model:
    """The same fitted model, if its record says all that already."""
    record = vars(model.fitted.record)
    is_news = any(record[name] != value for name, value in facts.items())
    return model.refitted_to(model.fitted.noting(**facts) if is_news else model.fitted)
