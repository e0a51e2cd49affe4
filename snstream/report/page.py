"""The report: one HTML file that holds its data, style and script, and can fetch nothing."""

import base64
import hashlib
import html
from collections.abc import Iterable, Iterator
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from snstream import __version__
from snstream.report.layout import Tiling, lay_out
from snstream.report.levels import Level, finest_of
from snstream.report.summary import Summary, clusters_of, json_pieces, metadata_of
from snstream.workflows.model import Model

_SCRIPTS = "elements charts topics tiles atlas tree table detail main"
_EXAMPLE_BYTES = 5_000_000
"""Of all examples together. With thousands of clusters each is cut shorter, to keep within it."""
_LEAST_EXAMPLE_BYTES = 80  # a line
_OTHER_TERMS = 5  # for a topic of another level, of which there may be tens of thousands


def page_pieces(model: Model, summary: Summary, title: str) -> Iterator[str]:
    style = _asset("report.css")
    script = "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS.split())])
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
    yield from (piece.replace("<", r"\u003c") for piece in _page_data(model, summary))
    yield tail


def _asset(name: str) -> str:
    return (files("snstream.report") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _page_data(model: Model, summary: Summary) -> Iterator[str]:
    record, parameters, tree = model.fitted.record, model.fitted.parameters, model.fitted.tree
    table, levels, sampled, shading = summary
    counts = [len(level.sizes) for level in levels]
    in_use = levels[counts.index(len(table))]
    facts = {
        **metadata_of(table),
        "model": model.kind,
        "columns": parameters.p + 1,
        "mixture": parameters.family.mixture,
        "history": record.history,
        "converged": record.converged,
        "counts": counts,
        "tree": tree is not None,
        "shading": shading and shading.for_page(),
    }
    tiling = None
    if sampled is not None and sampled.grid is not None:
        finest = finest_of(model).fitted.tree
        assert finest is not None
        assert finest.places is not None
        places = sampled.on_the_map()
        marks = sampled.grid.shares(finest.places), finest.topic_of
    else:
        tiling = lay_out(model.fitted.centres, in_use.sizes, tree)
        facts["regions"] = _regions(tiling, in_use)
        places, labels = np.empty((0, 2)), np.empty(0, np.int32)
        if sampled is not None:
            places = sampled.by_neighbours(tiling.homes[in_use.owner], model.settings.resources)
            labels = sampled.shown["cluster"].to_numpy()[: len(places)]
        marks = places, labels
    n_shown = len(in_use.central) + sum(counts) - len(table)
    length = max(_EXAMPLE_BYTES // n_shown, _LEAST_EXAMPLE_BYTES)
    lists: dict[str, Iterable[Any]] = {
        "points": sampled.points(places) if sampled else (),
        "topics": (
            topic
            for level in levels
            for topic in _topics(level, _middles(*marks, level), level is in_use, length)
        ),
        "clusters": (_details(own, facts, tiling, length) for own in clusters_of(table)),
    }
    return json_pieces(facts, lists, ensure_ascii=False, separators=(",", ":"))


def _regions(tiling: Tiling, level: Level) -> list[dict[str, Any]]:
    """Each is named after its three largest clusters."""
    regions: list[dict[str, Any]] = [
        {"box": box, "terms": []} for box in tiling.regions.round(4).tolist()
    ]
    for cluster in np.argsort(-level.sizes, kind="stable").tolist():
        names = regions[tiling.region_of[cluster]]["terms"]
        if level.terms[cluster] and len(names) < 3:
            names.append(level.titles[cluster])
    return regions


def _middles(places: np.ndarray, finest: np.ndarray, level: Level) -> np.ndarray:
    """(topics, 3): each one's place that is nearest to their median, and how far most lie from it.
    A topic without places has NaN."""
    middles = np.full((len(level.sizes), 3), np.nan)
    topics = level.owner[finest]
    order = np.argsort(topics, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(topics[order])) + 1) if len(order) else ():
        apart = np.abs(places[own] - np.sort(places[own], axis=0)[len(own) // 2]).max(axis=1)
        middles[topics[own[0]]] = *places[own[apart.argmin()]], np.sort(apart)[len(own) * 4 // 5]
    return middles.round(4)


def _topics(level: Level, middles: np.ndarray, in_use: bool, length: int) -> Iterator[list[Any]]:
    """The parent, size, title, terms, an example and the place of each.

    A topic that has merged into another has no size.
    """
    clusters, firsts = np.unique(level.central["cluster"], return_index=True)
    texts = dict(
        zip(clusters.tolist(), level.central["text"].take(firsts).to_pylist(), strict=True)
    )
    sizes = np.ma.masked_array(level.sizes, ~level.present)
    columns = level.parents.tolist(), sizes.tolist(), level.titles, level.terms
    for topic, (parent, size, title, terms) in enumerate(zip(*columns, strict=True)):
        example = None if in_use else _clipped(texts.get(topic), length)
        shown = terms if in_use else terms[:_OTHER_TERMS]
        yield [parent, size, title, shown, example, *middles[topic].tolist()]


def _details(
    cluster: dict[str, Any], facts: dict[str, Any], tiling: Tiling | None, length: int
) -> dict[str, Any]:
    # Ids go as text, since JavaScript rounds whole numbers above 2^53.
    examples = [
        [
            e["row"],
            None if e["id"] is None else str(e["id"]),
            _short(e["angle"]),
            _clipped(e["text"], length),
        ]
        for e in cluster["examples"]
    ]
    details = {
        "spread": cluster["spread"] and _short(cluster["spread"]),
        "examples": examples,
        "nearest": [[other["cluster"], _short(other["angle"])] for other in cluster["nearest"]],
        "angles": cluster["angle_counts"],
        "by": [_by(cluster, key, shared) for key, shared in facts.get("by", {}).items()],
    }
    if tiling is not None:
        details["region"] = int(tiling.region_of[cluster["cluster"]])
        details["box"] = tiling.tiles[cluster["cluster"]].round(4).tolist()
    return details


def _by(cluster: dict[str, Any], key: str, shared: dict[str, Any]) -> list[Any]:
    """A mean and its rows; or the places among the shared values and their rows, by turns."""
    own = cluster[key]
    if shared["kind"] == "mean":
        return [own, shared["rows"][cluster["cluster"]]]
    places = {value: place for place, value in enumerate(shared["values"])}
    return [number for each in own for number in (places[each["value"]], each["rows"])]


def _clipped(text: str | None, n_bytes: int) -> str | None:
    if text is None or len(encoded := text.encode()) <= n_bytes:
        return text
    return encoded[:n_bytes].decode(errors="ignore") + "…"


def _short(angle: float) -> float:
    return float(f"{angle:.4g}")
