"""snstream update"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Annotated, Any

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json
from snstream.cli.running import Run, check_new_labels, on_interrupt
from snstream.errors import MissingFileError

if TYPE_CHECKING:
    from snstream.io.sources.base import Source
    from snstream.io.storage.places import Place
    from snstream.refit.new_rows import NewRows


def run(
    model_file: o.ModelFile,
    data: o.Data,
    grow: Annotated[bool, o.flag("--grow", "Give new topics fresh cluster ids.")] = False,
    half_life: Annotated[
        float | None,
        o.flag(
            "--half-life",
            "Forget: after this many rows, old ones count half. The model keeps it.",
            "ROWS",
        ),
    ] = None,
    labels: Annotated[str | None, o.flag("--labels", "The labels to extend.", "OUT")] = None,
    top: o.Top = 1,
    outliers: o.Outliers = None,
    column: o.Column = None,
    id_column: o.IdColumn = None,
    skip_invalid: o.SkipInvalid = False,
    memory: o.Memory = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    storage: o.Storage = None,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Take new rows into a model. Cluster ids keep their meaning."""
    from snstream.io.outputs.labels import check_extendable
    from snstream.io.storage.folders import sole_writer
    from snstream.io.storage.retry import retrying

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet)
    place, out = job.place(model_file), None if labels is None else job.place(labels)
    if not retrying(place.exists, place):  # before the lock leaves a file there
        raise MissingFileError(f"cannot read {place}: no such file")
    advice = "run the same command again; each row will count once"
    with on_interrupt(advice), job.cluster(), sole_writer(place):
        model = job.load(model_file)
        loaded = model._fitted, model.half_life
        if half_life is not None:
            model.half_life = half_life
        news = model._news(model._source(job.open(data, column, id_column)))
        if out is not None:
            check_new_labels(out, True, news.whole, top, outliers)
            check_extendable(out, news.whole, model._checked_top(top), outliers is not None)
            _begin_labels(model, place, out, news)
            keep_rows, unlabelled = _rows_to_label(out, news, model._fitted.record)
        executor = model._update(news, grow)
        # Labels go first. If the model is then not saved, a rerun writes the same rows again.
        if out is not None and unlabelled.n_rows:
            executor = executor if unlabelled is news.source else model._executor(unlabelled)
            model._write_labels(executor, out, top, outliers, keep_rows=keep_rows)
            model._note_labelled(out, keep_rows + unlabelled.n_rows)
        if model._fitted is not loaded[0] or model.half_life != loaded[1]:
            model.save(place)
    (print_json if as_json else _print_account)(model.last_update_)


def _begin_labels(model: Any, model_place: Place, place: Place, news: NewRows) -> None:
    """Save where a new output starts before it is written, so that a rerun knows it again."""
    from snstream.io.outputs.labels import count_rows

    record, n_old = model._fitted.record, news.whole.n_rows - news.source.n_rows
    expected = record.n_offered - record.unlabelled.get(place.location, 0)
    if n_old != expected and news.whole.n_rows and count_rows(place) is None:
        model._note_labelled(place, n_old)
        model.save(model_place)


def _rows_to_label(place: Place, news: NewRows, record: Any) -> tuple[int, Source]:
    """How many rows of the earlier labels stay, and the rows whose labels follow them."""
    from snstream.io.outputs.labels import count_rows
    from snstream.io.sources.base import RowRange

    present, whole = count_rows(place), news.whole
    expected = record.n_offered - record.unlabelled.get(place.location, 0)
    if present is None:
        return 0, whole
    if whole.n_rows - news.source.n_rows == expected and present <= whole.n_rows:
        # The data holds every labelled row, so the labels follow it row for row.
        # Rows that an update without labels took from several files may lie anywhere.
        if not news.at_end or (present < expected and len(whole.parts) > 1):
            warnings.warn(
                f"the rows without labels may not be the last, so all of {place} is rewritten",
                stacklevel=2,
            )
            return 0, whole
        if present < expected:
            return present, RowRange(whole, present, whole.n_rows)
    elif not expected <= present <= expected + news.source.n_rows:
        raise ValueError(
            f"{place} has {present:,} rows where {expected:,} are expected, so it does not hold "
            "this model's earlier labels. Name a new output"
        )
    return expected, news.source


def _print_account(account: dict[str, Any]) -> None:
    facts: dict[str, Any] = {"rows taken": account["rows"] or "0: there is nothing new"}
    facts |= {f"rows {name}": account[name] for name in ("skipped", "waiting") if account[name]}
    facts["clusters"] = account["clusters"]
    if account["rows"]:
        moved, grew = account["moved_most"], account["grew_most"]
        facts["clusters added"] = account["added"] or "none"
        facts["moved most"] = [f"{c['cluster']} ({c['angle']:.3f} rad)" for c in moved] or "none"
        facts["grew most"] = [f"{c['cluster']} (+{c['rows']:,.0f})" for c in grew]
        facts["mean angle"] = "{mean_angle_new:.3f} rad new, {mean_angle_old:.3f} old".format(
            **account
        )
        facts["far rows"] = f"{account['far_share']:.1%} of the new, 2.0% of the old"
    print_facts(facts)
