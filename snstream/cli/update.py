"""snstream update"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json, printable
from snstream.cli.report import Report
from snstream.cli.running import (
    LABELLING,
    READING,
    TREE_COLUMNS,
    WORKING,
    Run,
    on_interrupt,
    takes,
)
from snstream.errors import warn

if TYPE_CHECKING:
    from snstream.model.fitted import Fitted

_HIGH_FAR_SHARE = 0.1
"""Of the old rows 2% are far. Fine components fit those more closely than others of the same
topics, of which 4 to 10% are far on real embeddings."""
_MOST_LISTED = 8
_HEADINGS = {
    "new": "new",
    "split": "split",
    "merged": "merged",
    "grew": "growing",
    "faded": "fading",
}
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
    missing: o.Missing = None,
    half_life: Annotated[
        float | None,
        o.flag(
            "--half-life",
            "Forget: after this many rows, old ones count half. The model keeps it.",
            "ROWS",
        ),
    ] = None,
    text_column: o.TextColumn = None,
) -> None:
    """Follow new, changed and erased rows. Cluster ids keep their meaning, and --labels follow."""
    from snstream.io.storage import files
    from snstream.io.storage.staging import clear_stages
    from snstream.workflows.limits import check_options
    from snstream.workflows.model import save
    from snstream.workflows.update import LabelRequest, Request, Update

    job.check_label_flags()
    check_options({"--text-column": text_column}, *["reads texts"] * job.titles)
    place = job.place(model_file)
    out = None if job.labels is None else job.place(job.labels)
    advice = "run the same command again; each row will count once"
    with on_interrupt(advice), job.cluster(), job.changing(model_file) as loaded:
        model = loaded
        if half_life is not None:
            model = replace(model, settings=replace(model.settings, half_life=half_life))
        checkpoint = files.beside(place, ".refit")
        how = job.weight_column, job.reading, job.storage_options, checkpoint, job.titles
        request = Request(
            grow, full, missing, *how, lambda: Report.of(job, None, text_column, None).titler
        )
        update = Update(model, data[0] if len(data) == 1 else data, request)
        if update.lacks_weights:
            warn(
                f"{model_file} was fitted with weights. Without --weight-column, each new row "
                f"weighs as the average old one, {model.row_weight:.3g}"
            )
        if out is None:
            model, changes = update.run()
        else:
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
            f"{changes['far_share']:.0%} of the new rows lie far from all {model.fitted.noun}s, "
            "and may hold new topics. For now they have joined the old ones: this or any later "
            "update with --grow gives such topics ids of their own"
        )
    if job.as_json:
        print_json(changes)
    else:
        _print_changes(changes, model.fitted, loaded.fitted.record.n_updates, job.labels)


def _suggests_new_topics(changes: dict[str, Any]) -> bool:
    share = changes["far_share"] or 0
    return share >= _HIGH_FAR_SHARE and share * changes["rows"] >= _LEAST_FAR_ROWS


def _print_changes(
    changes: dict[str, Any], fitted: Fitted, n_earlier: int, labels: str | None
) -> None:
    taken = "rows fitted again" if changes["refitted"] else "rows taken"
    facts: dict[str, Any] = {taken: changes["rows"] or "0: there is nothing new"}
    facts |= {f"rows {name}": changes[name] for name in ("skipped", "waiting") if changes[name]}
    facts[f"{fitted.noun}s"] = int(fitted.present.sum())
    if changes["mean_angle_new"] is not None:
        facts["mean angle"] = "{mean_angle_new:.3f} rad new, {mean_angle_old:.3f} old".format(
            **changes
        )
        facts["rows that fit badly"] = f"{changes['far_share']:.1%} of the new, 2.0% of the old"
    if labels is not None:
        facts["labels"] = labels
    print_facts(facts)
    if fitted.record.n_updates > n_earlier:
        events = _print_events(fitted)
        if labels is not None and not changes["refitted"] and events & {"split", "merged"}:
            print("\nEarlier rows keep their labels. `snstream predict` labels all rows afresh.")


def _print_events(fitted: Fitted) -> set[str]:
    """Those of the latest update in the cut in use, the largest first. Returns their kinds."""
    import pyarrow.compute as pc

    from snstream.model.titles import levels_of, titles_at
    from snstream.workflows.catalogue import changes_of

    level = levels_of(fitted)[fitted.n_clusters]
    titles = titles_at(fitted, level)

    def called(label: int) -> str:
        own = f"{fitted.noun} {label}"
        title = titles.get(label, own).removesuffix(f" ({label})")
        return own if title.lower() == own else printable(f"{title} ({own})")

    is_latest = (pc.field("update") == fitted.record.n_updates) & (pc.field("level") == level)
    events = changes_of(fitted).filter(is_latest).sort_by([("rows", "descending")]).to_pylist()
    for name, heading in _HEADINGS.items():
        if own := [event for event in events if event["event"] == name]:
            print(f"\n{heading}: {len(own):,}")
        for event in own[:_MOST_LISTED]:
            link = {"split": "from", "merged": "into"}.get(name)
            other = f", {link} {called(event['other'])}" if link else ""
            rows = "new rows" if name in ("grew", "faded") else "rows"
            rows = rows.removesuffix("s") if event["rows"] == 1 else rows
            print(f"  {called(event['label'])}{other}: {event['rows']:,} {rows}")
        if len(own) > _MOST_LISTED:
            print("  ...; `snstream list --changes` gives all")
    return {event["event"] for event in events}
