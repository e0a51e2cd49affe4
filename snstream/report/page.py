"""The report: one HTML file that holds its data, style and script, and can fetch nothing."""

import base64
import hashlib
import html
from collections import Counter
from collections.abc import Iterator
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pyarrow as pa

from snstream import __version__
from snstream.report.layout import Layout, lay_out
from snstream.report.summary import clusters_of, json_pieces, metadata_of
from snstream.workflows.model import Model

_SCRIPTS = ("elements.js", "charts.js", "map.js", "table.js", "detail.js", "main.js")


def page_pieces(model: Model, summary: pa.Table, title: str) -> Iterator[str]:
    style = _asset("report.css")
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    values = {
        "title": html.escape(title),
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
    yield from (piece.replace("<", r"\u003c") for piece in _page_data(model, summary))
    yield tail


def render_page(model: Model, summary: pa.Table, title: str) -> str:
    return "".join(page_pieces(model, summary, title))


def _asset(name: str) -> str:
    return (files("snstream.report") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _page_data(model: Model, summary: pa.Table) -> Iterator[str]:
    record, parameters = model.fitted.record, model.fitted.parameters
    layout = lay_out(parameters.means, summary["size"].to_numpy())
    places = zip(layout.region_of.tolist(), layout.tiles.round(4).tolist(), strict=True)
    facts = {
        **metadata_of(summary),
        "model": model.kind,
        "columns": parameters.p + 1,
        "mixture": parameters.family.mixture,
        "history": record.history,
        "converged": record.converged,
        "regions": _regions(summary.select(["terms", "size"]), layout),
    }
    clusters = (_compact(c, *at) for c, at in zip(clusters_of(summary), places, strict=True))
    return json_pieces(facts, clusters, ensure_ascii=False, separators=(",", ":"))


def _compact(cluster: dict[str, Any], region: int, box: list[float]) -> dict[str, Any]:
    # Ids go as text, since JavaScript rounds whole numbers above 2^53.
    examples = [
        [e["row"], None if e["id"] is None else str(e["id"]), _short(e["angle"]), e["text"]]
        for e in cluster["examples"]
    ]
    return {
        "id": cluster["cluster"],
        "size": cluster["size"],
        "spread": cluster["spread"] and _short(cluster["spread"]),
        "terms": cluster["terms"],
        "examples": examples,
        "nearest": [[other["cluster"], _short(other["angle"])] for other in cluster["nearest"]],
        "angles": cluster["angle_counts"],
        "region": region,
        "box": box,
    }


def _short(angle: float) -> float:
    return float(f"{angle:.4g}")


def _regions(summary: pa.Table, layout: Layout) -> list[dict[str, Any]]:
    """Each region's box, and the terms that lead most of its clusters."""
    votes: list[Counter[str]] = [Counter() for _ in layout.regions]
    for cluster, region in zip(clusters_of(summary), layout.region_of, strict=True):
        votes[region].update(dict.fromkeys(cluster["terms"][:3], cluster["size"]))
    return [
        {"box": box, "terms": [term for term, _ in own.most_common(3)]}
        for box, own in zip(np.round(layout.regions, 4).tolist(), votes, strict=True)
    ]
