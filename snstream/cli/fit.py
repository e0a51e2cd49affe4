"""snstream fit"""

from __future__ import annotations

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from snstream.cli import options as o
from snstream.cli.info import choices_of, describe_model, print_model
from snstream.cli.output import print_json
from snstream.cli.running import Run, check_new, check_new_labels, on_interrupt

if TYPE_CHECKING:
    from snstream.io.storage.places import Place
    from snstream.workflows.settings import Settings


def run(
    data: o.Data,
    k: Annotated[int, Option("-k", "--clusters", min=1, metavar="K", help="How many clusters.")],
    output: o.ModelOutput,
    labels: o.Labels = None,
    top: o.Top = 1,
    outliers: o.Outliers = None,
    model: o.Model = o.ModelKind.SPHERICAL_NORMAL,
    concentration: o.Concentration = None,
    assignment: Annotated[
        str | None, o.flag("--assignment", "soft (the default), hard or stochastic.", "RULE")
    ] = None,
    init: Annotated[
        str, o.flag("--init", "auto (the full search), kmeans, k-means++ or random.", "START")
    ] = "auto",
    max_iter: Annotated[int | None, o.flag("--max-iter", "The most full passes.", "N")] = None,
    tol: Annotated[
        float | None, o.flag("--tol", "Go on until a pass gains less than this a row.", "NATS")
    ] = None,
    seed: o.Seed = 0,
    column: o.Column = None,
    bits: o.Bits = False,
    id_column: o.IdColumn = None,
    skip_invalid: o.SkipInvalid = False,
    recall: o.Recall = None,
    memory: o.Memory = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    checkpoint: Annotated[
        str | None, o.flag("--checkpoint", "Save progress here; a rerun goes on from it.", "PATH")
    ] = None,
    storage: o.Storage = None,
    force: o.Force = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Fit a model, and optionally label every row."""
    from snstream.workflows.fit import fit
    from snstream.workflows.label import label_to
    from snstream.workflows.model import save

    began = time.perf_counter()
    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    given = {"init": init, "max_iter": max_iter, "tol": tol, "checkpoint": checkpoint}
    given |= {"n_components": k, "random_state": seed, **job.settings}
    settings = _settings(model, given, concentration=concentration, assignment=assignment)
    if labels is None and (top > 1 or outliers is not None):
        raise ValueError("--top and --outliers need --labels")
    places = [job.place(path) for path in (output, labels, checkpoint) if path is not None]
    if len({place.location for place in places}) < len(places):
        raise ValueError("the model, the labels and the checkpoint need a path each")
    force = force or (checkpoint is not None and _is_rerun(places[0], places[-1]))
    check_new(places[0], force)
    advice = "no output is half written. With --checkpoint, a rerun would go on from here"
    if checkpoint is not None:
        advice = f"run the same command again to go on from the checkpoint {places[-1]}"
    with on_interrupt(advice), job.cluster():
        source = job.open(data, column, bits, id_column)
        check_new(places[0], force, source)
        if labels is not None:
            check_new_labels(places[1], force, source, top, outliers)
        result, executor = fit(source, settings, None, job.storage_options)
        stages: list[Any] = list(save(result, places[0]).fitted.record.history)
        facts = {**choices_of(source), "model_file": str(places[0])}
        if labels is not None:
            done = label_to(result, executor, places[1], top, outliers, bool(checkpoint))
            facts["labels"] = str(places[1])
            facts |= {"recall_of_labels": done.recall} if settings.recall < 1 else {}
            stages.append({**stages[-1], "stage": "labelling", "rows": source.n_rows})
            stages[-1].update(rows_read=done.rows_read, log_likelihood=None)
    facts["time"] = f"{time.perf_counter() - began:,.1f} s"
    if as_json:
        print_json({**describe_model(result.fitted), "history": stages, **facts})
    else:
        print_model(result.fitted, stages, facts)


def _settings(kind: str, given: dict[str, Any], **for_mixtures: str | None) -> Settings:
    from snstream.model.family import FAMILIES
    from snstream.workflows.settings import Settings

    rules = {name: number_or_word(text) for name, text in for_mixtures.items() if text is not None}
    if rules and not FAMILIES[kind].mixture:
        raise ValueError(f"--{next(iter(rules))} applies to the mixtures, not to {kind}")
    return Settings.of(FAMILIES[kind], given | rules)


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # the fit checks it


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
