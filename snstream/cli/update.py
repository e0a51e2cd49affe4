"""snstream update"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json
from snstream.cli.running import (
    LABELLING,
    READING,
    TREE_COLUMNS,
    WORKING,
    Run,
    check_free,
    on_interrupt,
    takes,
)
from snstream.errors import MissingFileError, warn

_HIGH_FAR_SHARE = 0.1
"""Of the old rows 2% are far. Fine components fit those more closely than others of the same
topics, of which 4 to 10% are far on real embeddings."""
_MOST_LISTED = 16
_LEAST_FAR_ROWS = 20  # so that a few rows alone raise no warning


@takes(
    *READING,
    *WORKING,
    *LABELLING,
    *TREE_COLUMNS,
    "labels",
    "weight_column",
    "recall",
    "as_json",
    "allow_foreign",
)
def run(
    job: Run,
    model_file: o.ModelFile,
    data: o.Data,
    grow: Annotated[
        bool | None,
        o.flag(
            "--grow/--no-grow",
            "Give new subjects fresh ids, and let topics split and merge. "
            "Default: only for topics whose number was not given.",
        ),
    ] = None,
    full: Annotated[
        bool,
        o.flag("--full", "Fit all rows again, keeping the ids. The model then has just these."),
    ] = False,
    missing: Annotated[
        str | None,
        o.flag(
            "--missing",
            "If files have gone: forget their rows and labels, or keep them. The model remembers.",
            "forget|keep",
        ),
    ] = None,
    half_life: Annotated[
        float | None,
        o.flag(
            "--half-life",
            "Forget: after this many rows, old ones count half. The model keeps it.",
            "ROWS",
        ),
    ] = None,
) -> None:
    """Follow new, changed and erased rows. Cluster ids keep their meaning, and --labels follow."""
    from snstream.io.storage import files
    from snstream.io.storage.retry import retrying
    from snstream.io.storage.staging import clear_stages
    from snstream.workflows.model import save
    from snstream.workflows.update import LabelRequest, Request, Update

    job.check_label_flags()
    place = job.place(model_file)
    out = None if job.labels is None else job.place(job.labels)
    if not retrying(place.exists, place):  # before the lock leaves a file there
        raise MissingFileError(f"cannot read {place}: no such file")
    advice = "run the same command again; each row will count once"
    with on_interrupt(advice), job.cluster(), files.sole_writer(place):
        model = loaded = job.load(model_file)
        if half_life is not None:
            model = replace(model, settings=replace(model.settings, half_life=half_life))
        options = {"column": job.column, "id_column": job.id_column, "bits": job.bits}
        checkpoint = files.beside(place, ".refit")
        how = job.weight_column, options, job.storage_options, checkpoint
        update = Update(
            model, data[0] if len(data) == 1 else data, Request(grow, full, missing, *how)
        )
        if update.lacks_weights:
            warn(
                f"{model_file} was fitted with weights. Without --weight-column, each new row "
                f"weighs as the average old one, {model.row_weight:.3g}"
            )
        if out is None:
            model, changes = update.run()
        else:
            check_free(out, False, True)
            labels = LabelRequest(out, job.top, job.outliers, job.extras)
            model, changes = update.run_and_label(labels, partial(save, place=place))
        if model.fitted is not loaded.fitted or half_life not in (None, loaded.settings.half_life):
            save(model, place)
        else:
            clear_stages(place)
        files.remove(checkpoint)
        clear_stages(checkpoint)
    if model.fitted.record.awaits_growth and _suggests_new_topics(changes):
        warn(
            f"{changes['far_share']:.0%} of the new rows lie far from all clusters, and may hold "
            "new topics. For now they have joined the old ones: this or any later update with "
            "--grow gives such topics ids of their own"
        )
    if job.as_json:
        print_json(changes)
    else:
        _print_changes(changes, job.labels)


def _suggests_new_topics(changes: dict[str, Any]) -> bool:
    share = changes["far_share"] or 0
    return share >= _HIGH_FAR_SHARE and share * changes["rows"] >= _LEAST_FAR_ROWS


def _listed(ids: list[int]) -> list[int] | str:
    if len(ids) > _MOST_LISTED:
        return f"{len(ids):,}: {', '.join(map(str, ids[:_MOST_LISTED]))}, ..."
    return ids or "none"


def _print_changes(changes: dict[str, Any], labels: str | None) -> None:
    taken = "rows fitted again" if changes["refitted"] else "rows taken"
    facts: dict[str, Any] = {taken: changes["rows"] or "0: there is nothing new"}
    facts |= {f"rows {name}": changes[name] for name in ("skipped", "waiting") if changes[name]}
    facts["clusters"] = changes["clusters"]
    if changes["rows"] or changes["added"] or changes["merged"]:
        facts["clusters added"] = _listed(changes["added"])
    if changes["merged"]:
        facts["clusters merged"] = _listed(changes["merged"])
    if changes["mean_angle_new"] is not None:
        moved, grew = changes["moved_most"], changes["grew_most"]
        facts["moved most"] = [f"{c['cluster']} ({c['angle']:.3f} rad)" for c in moved] or "none"
        facts["grew most"] = [f"{c['cluster']} (about +{c['rows']:,.0f})" for c in grew]
        facts["mean angle"] = "{mean_angle_new:.3f} rad new, {mean_angle_old:.3f} old".format(
            **changes
        )
        facts["far rows"] = f"{changes['far_share']:.1%} of the new, 2.0% of the old"
    if labels is not None:
        facts["labels"] = labels
    print_facts(facts)
