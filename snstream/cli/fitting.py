"""What `fit` and `topics` share: check the outputs, fit, write them, and say what was done."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import permutations
from typing import TYPE_CHECKING

from snstream.cli.info import choices_of, describe_model, print_model
from snstream.cli.output import print_json
from snstream.cli.report import Report, largest_of
from snstream.cli.running import Run, check_new, on_interrupt

if TYPE_CHECKING:
    from snstream.io.storage.places import Place
    from snstream.workflows.settings import Settings


def fit_and_write(
    job: Run, data: list[str], settings: Settings, model: str, report: Report
) -> None:
    """The `report` says where the texts are, even if it has no place."""
    from snstream.execution.choice import check_shared
    from snstream.execution.labelling import LabelWriter
    from snstream.io.outputs.guarding import check_not_input, lies_within
    from snstream.io.outputs.labels.columns import NO_EXTRAS, Wanted
    from snstream.io.outputs.labels.spool import Output
    from snstream.model.fitted import stage
    from snstream.workflows.fit import fit
    from snstream.workflows.label import label_after_fit
    from snstream.workflows.limits import check_options
    from snstream.workflows.model import save

    began = time.perf_counter()
    job.check_label_flags()
    texts = {"--texts": report.text_file, "--text-column": report.text_column}
    check_options(texts, *["reads texts"] * (job.titles or report.place is not None))
    checkpoint = settings.checkpoint
    places = [job.place(str(path)) for path in (model, job.labels, checkpoint) if path is not None]
    if any(lies_within(one.location, other) for one, other in permutations(places, 2)):
        raise ValueError(
            "the model, the labels and the checkpoint need a path each, none within another"
        )
    force = job.force or (checkpoint is not None and _is_rerun(places[0], places[-1]))
    check_new(places[0], force)
    advice = "no output is half written. With --checkpoint, a rerun would go on from here"
    if checkpoint is not None:
        advice = f"run the same command again to go on from the checkpoint {places[-1]}"
    with on_interrupt(advice), job.cluster(), ExitStack() as stack:
        source = job.open(data)
        check_not_input(places[0], source)
        writer = None
        if job.labels is not None:
            job.check_new_labels(places[1], source, force)
            output = Output(places[1], Wanted(job.top))
            check_shared(settings.surveyor(source), output.place, output.is_folder)
            writer = stack.enter_context(LabelWriter(output, bool(checkpoint)))
        titler = report.titler.for_source(source) if job.titles else None
        if report.place is not None:
            report.check(places, force, source, texts_too=True)
        # The outliers' angle, the levels and the titles are known only after the last pass.
        early = writer if job.outliers is None and job.extras == NO_EXTRAS else None
        result, executor = fit(source, settings, job.weight_column, job.storage_options, early)
        stages = list(save(result, places[0]).fitted.record.history)
        stack.enter_context(_after_saving(places[0]))
        if titler is not None:
            save(result := titler.titled(result, source), places[0])
        facts = {**choices_of(source), "model_file": str(places[0])}
        if writer is not None:
            done = label_after_fit(result, executor, writer, job.outliers, job.extras)
            facts["labels"] = str(places[1])
            facts |= {"recall_of_labels": done.recall} if result.recall < 1 else {}
            stages.append(stage("labelling", source.n_rows, done.rows_read))
        del executor  # and the rows that it keeps
        if report.place is not None:
            facts |= largest_of(report.make(result, source))
            facts["report"] = str(report.place)
    facts["time"] = f"{time.perf_counter() - began:,.1f} s"
    if job.as_json:
        print_json({**describe_model(result.fitted), "history": stages, **facts})
    else:
        print_model(result.fitted, stages, facts)


@contextmanager
def _after_saving(model: Place) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError):
        print(f"the model is saved as {model}, but what follows the fit failed", file=sys.stderr)
        raise


def _is_rerun(model: Place, checkpoint: Place) -> bool:
    """Whether the model file is the result that the checkpoint holds. If so, a killed run of
    this same command wrote it, and its outputs may be written again."""
    import numpy as np

    from snstream.io.outputs.archive import read_archive

    if not (model.exists() and checkpoint.exists()):
        return False
    reached = read_archive(checkpoint, "checkpoint")[1].get("best_means")
    with suppress(ValueError):
        return reached is not None and np.array_equal(
            reached, read_archive(model, "model")[1]["means"]
        )
    return False
