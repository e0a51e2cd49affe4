"""The report: one HTML file that holds its data, style and script, and can fetch nothing."""

import base64
import hashlib
import html
from collections.abc import Iterable, Iterator
from importlib.resources import files
from itertools import chain
from string import Template
from typing import Any

import numpy as np
from scipy import sparse

from snstream import __version__
from snstream.model.titles import levels_of
from snstream.report.examples import examples_within
from snstream.report.layout import Tiling, lay_out
from snstream.report.levels import Level, finest_of
from snstream.report.summary import Summary, clusters_of, json_pieces, metadata_of
from snstream.workflows.catalogue import changes_of
from snstream.workflows.model import Model

_SCRIPTS = """elements topics search lens colours painting atlas tiles table changes charts lists
panel controls main"""
_PAGE_BYTES = 14_000_000
"""What can still be mailed. The texts get what the figures leave of it."""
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
    yield from _page_data(model, summary)
    yield tail


def _asset(name: str) -> str:
    return (files("snstream.report") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _page_data(model: Model, summary: Summary) -> Iterator[str]:
    record, parameters, tree = model.fitted.record, model.fitted.parameters, model.fitted.tree
    table, levels, sampled, shading, by = summary
    counts = [len(level.sizes) for level in levels]
    in_use = levels[counts.index(len(table))]
    changes = changes_of(model.fitted)
    facts = {
        **metadata_of(table),
        "model": model.kind,
        "columns": parameters.p + 1,
        "mixture": parameters.family.mixture,
        "history": record.history,
        "converged": record.converged,
        "counts": counts,
        "numbers": list(levels_of(model.fitted).values()),
        "tree": tree is not None,
        "shading": shading and shading.for_page(),
        "by": [each.facts for each in by],
        "updates": record.n_updates,
        "changes": [list(event.values()) for event in changes.to_pylist()],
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

    def figures(examples: Iterable[Any]) -> Iterator[str]:
        lists: dict[str, Iterable[Any]] = {
            "points": sampled.points(places) if sampled else (),
            "topics": chain(*(_topics(x, _middles(*marks, x), x is in_use) for x in levels)),
            "clusters": (_details(own, tiling) for own in clusters_of(table)),
            "breakdowns": (
                _entries(each.counts, leaf) for leaf in range(counts[-1]) for each in by
            ),
            "examples": examples,
        }
        pieces = json_pieces(facts, lists, ensure_ascii=False, separators=(",", ":"))
        # Only "<" can end a script element or change how the rest of it is parsed.
        return (piece.replace("<", r"\u003c") for piece in pieces)

    room = _PAGE_BYTES - sum(len(piece.encode(errors="replace")) for piece in figures(()))
    return figures(examples_within(levels[-1].central, counts[-1], room))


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


def _topics(level: Level, middles: np.ndarray, in_use: bool) -> Iterator[list[Any]]:
    """The parent, size, title, terms and place of each. One that has merged away has no size."""
    sizes = np.ma.masked_array(level.sizes, ~level.present)
    columns = level.parents.tolist(), sizes.tolist(), level.titles, level.terms, middles.tolist()
    for parent, size, title, terms, middle in zip(*columns, strict=True):
        yield [parent, size, title, terms if in_use else terms[:_OTHER_TERMS], *middle]


def _details(cluster: dict[str, Any], tiling: Tiling | None) -> dict[str, Any]:
    details = {
        "spread": cluster["spread"] and round(cluster["spread"], 4),
        "nearest": [other["cluster"] for other in cluster["nearest"]],
        "angles": cluster["angle_counts"],
    }
    if tiling is not None:
        details["region"] = int(tiling.region_of[cluster["cluster"]])
        details["box"] = tiling.tiles[cluster["cluster"]].round(4).tolist()
    return details


def _entries(counts: sparse.csr_array, leaf: int) -> list[float]:
    """By turns, the step to the next column that is not zero, and what that holds."""
    own = slice(*counts.indptr[leaf : leaf + 2])
    order = np.argsort(counts.indices[own])
    steps, values = np.diff(counts.indices[own][order], prepend=0), counts.data[own][order]
    return [number for pair in zip(steps.tolist(), values.tolist(), strict=True) for number in pair]
