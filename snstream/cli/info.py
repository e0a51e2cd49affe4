"""snstream info"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from snstream.cli.output import print_facts, print_json, print_table
from snstream.cli.running import READING, Run, takes

if TYPE_CHECKING:
    from snstream.io.sources.base import Source
    from snstream.model.fitted import Fitted


@takes(*READING, "as_json")
def run(
    job: Run,
    target: Annotated[
        list[str] | None, Argument(metavar="[MODEL|DATA]", help="A model file, or vectors.")
    ] = None,
) -> None:
    """Describe a model or a data set; or, given neither, this machine."""
    from snstream.io.outputs.archive import stored_version
    from snstream.workflows.limits import check_options

    show = print_json if job.as_json else print_facts
    if target and (len(target) > 1 or not _is_model(job, target[0])):
        show(_describe_source(job.open(target)))
        return
    check_options(
        {"--column": job.column, "--bits": job.bits, "--id-column": job.id_column},
        "info without data",
    )
    if not target:
        show(_describe_machine())
    elif job.as_json:
        described = describe_model(job.load(target[0]).fitted)
        print_json(described | {"format_version": stored_version(job.place(target[0]), "model")})
    else:
        fitted = job.load(target[0]).fitted
        # The stages are those of a fit, and would mislead once updates have brought more rows.
        print_model(fitted, () if fitted.record.n_updates else fitted.record.history, {})


def describe_model(fitted: Fitted) -> dict[str, Any]:
    from snstream.io.outputs.archive import FORMAT_VERSION

    parameters, record, tree = fitted.parameters, fitted.record, fitted.tree
    return {
        "model": _kind_of(fitted),
        **{name: getattr(tree, name) for name in ("n_topics", "levels", "min_topic_size") if tree},
        "format_version": FORMAT_VERSION,
        "n_components": parameters.n_components,
        "n_features": parameters.p + 1,
        "n_samples_seen": record.n_rows,
        "n_skipped": record.n_skipped,
        "n_iter": record.n_iter,
        "converged": record.converged,
        "recall": record.recall,
        "sizes": fitted.by_cluster(fitted.estimate.counts).tolist(),
        "concentrations": parameters.concentrations.tolist() if parameters.family.mixture else None,
        "history": record.history,
        "consumed": {entry["name"]: entry["rows"] for entry in record.ledger if entry["name"]},
    }


def print_model(
    fitted: Fitted, stages: Sequence[Mapping[str, Any]], more: Mapping[str, Any]
) -> None:
    from snstream.report.facts import facts_of

    family = fitted.variant.family
    if stages:
        objective = "log-likelihood" if family.mixture else "minus mean loss"
        names = {"log_likelihood": objective}
        print_table([{names.get(k, k): v for k, v in stage.items()} for stage in stages])
        print()
    print_facts({"model": _kind_of(fitted), **facts_of(fitted), **more})


def _kind_of(fitted: Fitted) -> str:
    return "topics" if fitted.tree else fitted.variant.family.name


def _is_model(job: Run, target: str) -> bool:
    import zipfile

    place = job.place(target)
    if not place.fs.isfile(place.path):
        return False
    with place.fs.open(place.path, "rb") as file:
        return zipfile.is_zipfile(file) and "format_version.npy" in zipfile.ZipFile(file).namelist()


def choices_of(source: Source) -> dict[str, Any]:
    """What the reader chose, which a user might dispute."""
    facts = {**source.facts, "id_column": source.id_column}
    names = "column", "transposed", "id_column", "passed_over"
    return {name: facts[name] for name in names if facts.get(name)}


def _describe_source(source: Source) -> dict[str, Any]:
    return {
        "data": source.name,
        "rows": source.n_rows,
        "columns": source.n_columns,
        "dtype": str(source.dtype),
        "bytes": round(source.n_rows * source.row_bytes),
        **({"id_column": source.id_column} if source.id_column else {}),
        **({"id_doubt": source.id_doubt} if source.id_doubt else {}),
        **({"other_columns": list(source.side_columns)} if source.side_columns else {}),
        **source.facts,
    }


def _describe_machine() -> dict[str, Any]:
    import numba

    from snstream import __version__
    from snstream.execution.resources import available_cores, default_memory_limit
    from snstream.kernels.sweeps.packing import (
        MIN_SCREEN_COLUMNS,
        MIN_SCREEN_COMPONENTS,
        screen_instructions,
    )

    instructions = screen_instructions()
    return {
        "snstream": __version__,
        "numba": numba.__version__,
        "kernel_path": f"int8 screen ({instructions})" if instructions else "float",
        "float_path_for": (
            f"under {MIN_SCREEN_COMPONENTS} clusters, under {MIN_SCREEN_COLUMNS} columns, "
            "dense memberships"
            if instructions
            else "everything"
        ),
        "threads": available_cores(),
        "default_memory": f"{default_memory_limit() / 1e9:.1f} GB",
    }
