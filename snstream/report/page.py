"""The report: one HTML file that holds its data, style and script, and can fetch nothing."""

import base64
import hashlib
import html
from collections.abc import Iterator
from importlib.resources import files
from string import Template
from typing import Any

import pyarrow as pa

from snstream import __version__
from snstream.report.layout import lay_out
from snstream.report.scatter import SampledRows
from snstream.report.summary import clusters_of, json_pieces, metadata_of
from snstream.report.titles import region_terms, titled
from snstream.workflows.model import Model

_SCRIPTS = ("elements.js", "charts.js", "map.js", "scatter.js", "table.js", "detail.js", "main.js")


def page_pieces(
    model: Model, summary: pa.Table, title: str, sampled: SampledRows | None = None
) -> Iterator[str]:
    style = _asset("report.css")
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    values = {
        "title": html.escape(title),
        "noun": "Topic" if model.fitted.tree else "Cluster",
        "version": __version__,
        "style": style,
        "style_hash": _digest(style),
        "script": script,
        "script_hash": _digest(script),
    }
    head, tail = (
        Template(half).substitute(values) for half in _asset("report.html").split("$data")
    )
    yield head
    # Only "<" can end a script element or change how the rest of it is parsed.
    yield from (piece.replace("<", r"\u003c") for piece in _page_data(model, summary, sampled))
    yield tail


def _asset(name: str) -> str:
    return (files("snstream.report") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _page_data(model: Model, summary: pa.Table, sampled: SampledRows | None) -> Iterator[str]:
    record, parameters, tree = model.fitted.record, model.fitted.parameters, model.fitted.tree
    sizes = summary["size"].to_numpy()
    terms = summary["terms"].to_pylist()
    layout = lay_out(model.fitted.centres, sizes, tree)
    tiles = layout.tiles.round(4).tolist()
    titles = titled(terms, layout.region_of)
    places = zip(layout.region_of.tolist(), tiles, titles, strict=True)
    regions = zip(
        layout.regions.round(4).tolist(), region_terms(terms, sizes, layout.region_of), strict=True
    )
    facts = {
        **metadata_of(summary),
        "model": model.kind,
        "columns": parameters.p + 1,
        "mixture": parameters.family.mixture,
        "history": record.history,
        "converged": record.converged,
        "regions": [{"box": box, "terms": own} for box, own in regions],
        "levels": tree and tree.levels,
        "points": sampled.points(layout.homes, model.settings.resources) if sampled else [],
    }
    clusters = (_compact(c, *at) for c, at in zip(clusters_of(summary), places, strict=True))
    return json_pieces(facts, clusters, ensure_ascii=False, separators=(",", ":"))


def _compact(
    cluster: dict[str, Any], region: int, box: list[float], terms: list[str]
) -> dict[str, Any]:
    # Ids go as text, since JavaScript rounds whole numbers above 2^53.
    examples = [
        [e["row"], None if e["id"] is None else str(e["id"]), _short(e["angle"]), e["text"]]
        for e in cluster["examples"]
    ]
    return {
        "id": cluster["cluster"],
        "size": cluster["size"],
        "spread": cluster["spread"] and _short(cluster["spread"]),
        "terms": terms,
        "examples": examples,
        "nearest": [[other["cluster"], _short(other["angle"])] for other in cluster["nearest"]],
        "angles": cluster["angle_counts"],
        "region": region,
        "box": box,
    }


def _short(angle: float) -> float:
    return float(f"{angle:.4g}")
