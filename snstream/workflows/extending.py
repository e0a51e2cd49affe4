"""Deciding whether an update can add to the labels at its output, or must write them all again.

New labels may only follow old ones that this model wrote, for the same rows in the same order.
A `Run` tells that without reading them: it is a number of rows, with checksums of their vectors.
The model remembers the run that it last wrote to each output, and most outputs name theirs too.

An update writes its labels before it saves the model. So after a kill, an output may hold more
rows than the model knows of. The rerun then keeps those that it knows, and writes the rest again.
"""

import numpy as np

from snstream.errors import DataError
from snstream.io.columns.types import holds_all
from snstream.io.outputs.labels.columns import TITLE, Earlier, Wanted
from snstream.io.outputs.labels.formats import check_extendable, format_of, inputs_of
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.ledger.comparison import Comparison
from snstream.model.ledger import Run, code_of
from snstream.workflows.model import Model

_COMPARED_ROWS, _AGREEING = 1024, 0.8
"""Labels that do not name their fit are this model's, if it gives so many of the first again."""


def check_own(place: Place, earlier: Earlier, model: Model) -> None:
    theirs, own = earlier.origin, model.origin
    # The number of a cut that is no level rises as its topics grow.
    has_grown = theirs.cut[:1] == own.cut[:1] == "n" and (model.fitted.has_grown or theirs.follows)
    if theirs.fit and (theirs.fit != own.fit or (theirs.cut != own.cut and not has_grown)):
        what = "fit" if theirs.fit != own.fit else "cut of these topics"
        raise DataError(
            f"{place} holds the labels of another {what}, whose ids mean something else. Remove "
            "it, or name a new output"
        )


def lacks_columns(
    place: Place, earlier: Earlier, source: Source, wanted: Wanted, has_all_rows: bool
) -> bool:
    """Titles and columns of the input can be added or widened, by writing all again."""
    kept = tuple(name for name in wanted.columns if {name, f"input_{name}"} & set(earlier.columns))
    fewer = wanted._replace(titles=wanted.titles * (TITLE in earlier.columns), columns=kept)
    try:
        check_extendable(place, earlier, source, wanted)
    except DataError:
        if not has_all_rows:
            raise
        check_extendable(place, earlier, source, fewer)
        return True
    inputs = inputs_of(place, source, wanted).items()
    copied = ((own, earlier.types.get(name)) for name, own in inputs if own != source.id_column)
    return has_all_rows and not all(holds_all(source, own, kind) for own, kind in copied if kind)


def run_that_stays(place: Place, earlier: Earlier, model: Model, found: Comparison) -> Run:
    """The rows whose labels the new ones follow. If there are none, all the input's are written.

    Where the input holds every labelled row, the labels follow it row for row. Else they are
    extended, or refused if they are not in step with the model.
    """
    record, old, new = model.fitted.record, found.old_run, found.new_run
    if record.labelled.get(code_of(place.location)) == list(Run()):  # A stopped run began them.
        return Run()
    held = _run_held(earlier, model, found)
    has_extra_rows = held is not None and earlier.n_rows > held.rows and not new.rows
    if held is not None and held[:2] == old[:2]:
        in_order = Run.joined([held, new]) == found.whole_run
        return held if in_order and not has_extra_rows else Run()
    could_be_own = earlier.origin.order or record.refitted_at or earlier.n_rows <= found.n_written
    if old.rows == record.n_offered and could_be_own:
        return Run()
    if held is None or has_extra_rows:
        raise DataError(
            f"{place}, with {earlier.n_rows:,} rows, does not hold this model's earlier labels. If "
            "an update was run without it, give all the data that the model has taken. Else name "
            "a new output"
        )
    return held


def seem_own(place: Place, model: Model, source: Source, n_rows: int) -> bool:
    """Of labels of the source's first `n_rows`."""
    stored = format_of(place).first_labels(place, min(n_rows, _COMPARED_ROWS))
    given = [model.scorer.assign(rows, 1).label[:, 0] for rows in source.read(0, len(stored))]
    return bool(np.mean(np.concatenate(given) == stored) >= _AGREEING)


def _run_held(earlier: Earlier, model: Model, found: Comparison) -> Run | None:
    """It may be followed by the labels of an update that was stopped before it saved the model."""
    record, origin = model.fitted.record, earlier.origin
    if origin.fit and origin.refitted_at != model.origin.refitted_at:
        return None
    runs = [Run(*run) for run in record.labelled.values()]
    if origin.fit or not record.refitted_at:
        runs.append(found.ledger_run._replace(rows=record.n_offered))
    runs = [run for run in runs if 0 < run.rows <= earlier.n_rows]
    if origin.order:
        named = origin.order, origin.follows
        return next((run for run in [*runs, found.old_run] if f"{run.order:x}" in named), None)
    fitting = (run for run in runs if earlier.n_rows <= run.rows + found.new_run.rows)
    return max(fitting, key=lambda run: run.rows, default=None)
