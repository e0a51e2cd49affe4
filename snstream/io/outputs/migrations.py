"""What earlier releases stored, brought to its present form. docs/formats.md lists the versions.

A field that a version lacks, and that has a default on its class, needs nothing here.
"""

import math
import re
import zlib
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.io.outputs.labels.columns import Earlier, level_name
from snstream.io.outputs.row_tables import part_name, suffix_of, write_parquet
from snstream.io.sources.base import Source
from snstream.io.sources.identity import read_digest, row_buffers
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import DRAFT, Put, staging
from snstream.model.fitted import Fitted, Record
from snstream.model.ledger import Entry, code_of
from snstream.model.links import LINKED, Links
from snstream.model.tree import MOST_LEVELS, Tree

Renamed = dict[str, str]

_LATER_OPTIONS = {"recall": 1.0, "balanced": False, "min_topic_size": None, "effort": "auto"}
_MEANS_AT_ONCE = 512


def tree_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Up to version 4, the cut in use was always a level, if need be in the nearest's place."""
    if "good_cuts" not in stored:
        return stored
    in_use = stored["n_topics"]
    others = {*stored["good_cuts"], stored["n_fitted"]} - {in_use}
    by_distance = sorted(others, key=lambda n: -abs(np.log(n / in_use)))
    return stored | {"levels": tuple(sorted([in_use, *by_distance[: MOST_LEVELS - 1]])), "ids": {}}


def record_from(stored: dict[str, Any]) -> Record:
    """Up to version 5 it listed what was `consumed`, and the rows that each output left out."""
    known: dict[str, Any] = {"row_weight": None, **stored}
    if "consumed" in known:
        known["ledger"] = ledger_from(known.pop("consumed"))
        n_rows = known["n_rows"] + known["n_skipped"]
        left_out = known.pop("unlabelled", {}).items()
        known["labelled"] = {code_of(place): [n_rows - count, 0, 0] for place, count in left_out}
    return Record(**known)


def ledger_from(consumed: list[dict[str, Any]]) -> list[Entry]:
    """Such entries gain a digest when an update meets their files, and reads them once."""
    ledger = []
    for old in consumed:
        folder, _, name = old["location"].rpartition("/")
        entry = Entry(root=code_of(folder), name=name, rows=old["rows"], head=old["marks"][0])
        entry["marks"] = old["marks"]
        if "sample" in old:
            entry["sample"], entry["sample_bound"] = old["sample"], old["sample_bound"]
        if "skipped" in old:
            entry["skipped"] = sum(count for _, _, count in old["skipped"])
        ledger.append(entry)
    return ledger


def data_digest(source: Source, weights: object) -> tuple[object, ...]:
    """What a checkpoint up to version 5 knew its data by: stamps, or a few rows of a store."""
    if source.resident:
        checksum = 0
        for buffer in row_buffers(source):
            checksum = zlib.crc32(buffer.data, checksum)
        return source.shape, checksum, weights
    parts = [(part.shape, part.stamp or _five_rows(part)) for part in source.parts]
    stamped = any(part.stamp for part in source.parts)
    return parts, _five_rows(source) if stamped else None, weights


def _five_rows(source: Source) -> list[str]:
    rows = np.unique(np.linspace(0, source.n_rows - 1, min(5, source.n_rows)).astype(int))
    return [read_digest(source, row) for row in rows.tolist()]


def completed(fitted: Fitted, half_life: float | None) -> Fitted:
    """Up to version 5 a fit has no name, and version 1 does not say what an average row weighs."""
    fitted = fitted if fitted.record.fit else fitted.named_anew()
    if fitted.record.row_weight is not None:
        return fitted
    total, n_rows = float(fitted.estimate.counts.sum()), fitted.record.n_rows
    unweighted = half_life or math.isclose(total, n_rows, rel_tol=1e-4)
    return fitted.noting(row_weight=1.0 if unweighted else total / n_rows)


def with_links(fitted: Fitted) -> Fitted:
    """Topics of version 3 have no links, so each component's rows are taken to lie at its mean."""
    if fitted.links is not None:
        return fitted
    means = fitted.parameters.means
    blocks = np.split(means, range(_MEANS_AT_ONCE, len(means), _MEANS_AT_ONCE))
    nearest = [np.argsort(-block @ means.T, kind="stable")[:, :LINKED].copy() for block in blocks]
    links = Links.of_rows(np.vstack(nearest).astype(np.int32))
    strength = links.strength * fitted.estimate.counts[links.source].astype(np.float32)
    return replace(fitted, links=Links.summed([links._replace(strength=strength)], len(means)))


def unpickled(state: dict[str, Any], options: list[str]) -> tuple[dict[str, Any], Fitted | None]:
    """Up to version 5, a pickled estimator held its model's objects, and not its file.

    Returns the estimator's state with all its `options`, and any such model apart.
    """
    state = {name: _LATER_OPTIONS[name] for name in options if name in _LATER_OPTIONS} | state
    state.pop("_scorer", None)
    if (fitted := state.pop("_fitted", None)) is None:
        return state, None
    if fitted.tree is not None:
        stored = tree_fields(vars(fitted.tree))
        known = {field.name: stored[field.name] for field in fields(Tree) if field.name in stored}
        fitted = replace(fitted, tree=Tree(**known))
    fitted = replace(fitted, record=record_from(vars(fitted.record)))
    return state, completed(fitted, state.get("half_life"))


def level_names(columns: list[str], levels: tuple[int, ...]) -> Renamed:
    """Up to version 4, the column of a level was named after its number of topics.

    No names are given if the columns cannot be of these levels, whose numbers only ever rise.
    """
    old = [name for name in columns if re.fullmatch(r"topic_\d+", name)]
    counts = [int(name.removeprefix("topic_")) for name in old]
    if len(old) != len(levels) or any(map(int.__gt__, counts, levels)):
        return {}
    return {name: level_name(level) for level, name in enumerate(old, 1)}


def rename_levels(place: Place, earlier: Earlier, levels: tuple[int, ...]) -> None:
    """Write a folder of labels again, in one step. A single file is written again in any case."""
    if (renamed := level_names(earlier.columns, levels)) and suffix_of(place) in ("", ".zarr"):
        (_rename_arrays if suffix_of(place) else _rename_in_parts)(place, renamed, earlier.n_rows)


def _rename_in_parts(place: Place, renamed: Renamed, n_rows: int) -> None:
    def put_parts(put: Put) -> None:
        for name in files.names_in(place):
            if name.startswith("part-") and name < part_name(n_rows):
                table = pq.read_table(pa.BufferReader(files.get(place.extended(f"/{name}"))))
                schema = table.rename_columns(renamed).schema.with_metadata(table.schema.metadata)
                write_parquet(
                    sink := pa.BufferOutputStream(), schema, [table.rename_columns(renamed)]
                )
                put(f"{DRAFT}/{name}", [sink.getvalue()])

    _publish(place, put_parts, marks.parquet_marks("labels"))


def _rename_arrays(place: Place, renamed: Renamed, n_rows: int) -> None:
    def put_arrays(put: Put) -> None:
        for path in files.listing(place).keys() - {marks.METADATA}:
            array, slash, rest = path.partition("/")
            content = files.get(place.extended(f"/{path}"))
            put(f"{DRAFT}/{renamed.get(array, array)}{slash}{rest}", [content])

    columns = [renamed.get(name, name) for name in marks.read_mark(place)["columns"]]
    metadata = marks.group_metadata("labels", columns, place, rows=n_rows)
    _publish(place, put_arrays, {marks.METADATA: metadata})


def _publish(place: Place, fill: Callable[[Put], None], finishing: dict[str, bytes]) -> None:
    with staging(place) as stage:
        publish_folder(stage, [stage.write("renamed", fill)], finishing, place)
