"""Cluster summaries from one pass, in which the threads or workers also read ids and texts."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, warn
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.plan import fold_tree
from snstream.io.sources.base import Source
from snstream.model.geometry import angle_between
from snstream.model.titles import Names
from snstream.report import unspaced
from snstream.report.breakdowns import Asked, Counted, breakdown_by, columns_asked
from snstream.report.budget import check_fits, summary_bytes, tally_bytes
from snstream.report.density import Grid, Shading
from snstream.report.levels import Level, finest_of, levels_from
from snstream.report.plain import finite
from snstream.report.scatter import SampledRows
from snstream.report.tally import EDGES, Segment, Summarize, Tally, is_filled, most_central
from snstream.report.texts import Column, ids_of, texts_of
from snstream.workflows import validation
from snstream.workflows.label import scorer_for
from snstream.workflows.model import Model

_N_NEAREST = 5  # as the manual says
_NAMING_KEYS = "topic", "name", "level", "parent"
"""With a column of such a name, the JSON could not be read back as a file of names."""
_MOST_BINS = 40  # about what the panel's chart can show
_COSINES_AT_ONCE, _CLUSTERS_AT_ONCE = 1 << 20, 256  # each takes a few MB


class Summary(NamedTuple):
    table: pa.Table
    """What `snstream.summarize` describes."""
    levels: list[Level]
    """From the broadest, with that of the table among them."""
    sampled: SampledRows | None
    shading: Shading | None
    by: list[Counted]
    """For the finest level."""


class Tallied(NamedTuple):
    tally: Tally
    by: list[Counted]
    sampled: SampledRows | None


def summarize_clusters(
    model: Model,
    source: Source,
    text_column: str | None = None,
    texts: Any = None,
    n_examples: int = 5,
    by: Any = None,
    names: Names | None = None,
    own_process: bool = False,
    for_page: bool = False,
) -> Summary:
    """The pass tallies the finest level, and the others are its sums."""
    n_examples = validation.whole_number("n_examples", n_examples)
    validation.has_rows(model.accepted(source))
    columns = columns_asked(source, by)
    how = ids_of(source), texts_of(source, text_column, texts), n_examples, columns
    tally, breakdowns, sampled = tally_clusters(model, source, *how, own_process, for_page)
    if not len(tally.central):
        raise DataError(f"{source.name} has no valid row to summarize")
    levels = levels_from(model, tally, n_examples, names or {})
    in_use = next(level for level in levels if len(level.sizes) == model.fitted.n_clusters)
    table = _table(model.fitted.centres, tally, in_use, breakdowns, source.n_rows)
    return Summary(table, levels, sampled, tally.shading, breakdowns)


def tally_clusters(
    model: Model,
    source: Source,
    ids: Column,
    texts: Column,
    n_examples: int,
    columns: Sequence[Asked] = (),
    own_process: bool = False,
    for_page: bool = False,
) -> Tallied:
    executor = model.settings.executor(source)
    finest = finest_of(model)
    footprint = tally_bytes(
        finest, source.n_rows, n_examples, texts.pieces_of is not None, len(columns)
    )
    needed = summary_bytes(finest, footprint)
    check_fits(model, needed, own_process)
    weights = finest.fitted.by_cluster(model.fitted.estimate.counts)
    tree = model.fitted.tree
    places = tree.places if tree and for_page else None
    grid = None if places is None else Grid.over(places, source.n_rows)
    sampled = SampledRows(source, grid) if for_page else None
    with executor.reserving(needed):
        job = Summarize(
            scorer=scorer_for(finest, executor)[0],
            ids=ids,
            texts=texts,
            n_examples=n_examples,
            n_rows=source.n_rows,
            shares=weights / weights.sum(),
            draw=None if sampled is None else sampled.draw,
            footprint=footprint,
            by=[breakdown_by(executor, name) for name in columns],
            grid=grid,
        )
        reached = texts.copy is None or executor.everywhere(texts.copy.exists)
        tally = executor.reduce(job, "summarizing") if reached else _tallied_here(executor, job)
    if sampled is not None:
        sampled.shown, sampled.drawn = tally.sampled, tally.drawn
    _read_the_unread(tally, n_examples)
    if tally.terms.shredded:
        warn(unspaced.ADVICE)
    by = [each.finished(own) for each, own in zip(job.by, tally.by, strict=True)]
    return Tallied(tally, by, sampled)


def summary_json(summary: Summary) -> Iterator[str]:
    facts = metadata_of(summary.table)
    clusters = clusters_of(summary.table)
    if len(summary.levels) == 1:
        return json_pieces(facts, {"clusters": clusters})
    counts = [len(level.sizes) for level in summary.levels]
    in_use = counts.index(len(summary.table))
    own = summary.levels[in_use]
    placed = (
        {**cluster, "level": own.name, "parent": _parent(own, topic, in_use > 0)}
        for topic, cluster in enumerate(clusters)
    )
    others = (
        topic
        for index, level in enumerate(summary.levels)
        if index != in_use
        for topic in _topics_of(level, has_parents=index > 0)
    )
    named = [len(level.sizes) for level in summary.levels if level.name]
    return json_pieces({**facts, "levels": named}, {"clusters": placed, "other_levels": others})


def _parent(level: Level, topic: int, has_parents: bool) -> int | None:
    return int(level.parents[topic]) if has_parents and level.present[topic] else None


def _topics_of(level: Level, has_parents: bool) -> Iterator[dict[str, Any]]:
    count = len(level.sizes)
    examples = chain.from_iterable(part.to_pylist() for part in _examples(level.central, count))
    for topic, own in enumerate(examples):
        yield {
            "level": level.name,
            "topic": topic,
            "parent": _parent(level, topic, has_parents),
            "size": int(level.sizes[topic]),
            "title": level.titles[topic],
            "terms": level.terms[topic],
            "examples": own,
        }


def metadata_of(summary: pa.Table) -> dict[str, Any]:
    return {name.decode(): json.loads(value) for name, value in summary.schema.metadata.items()}


def clusters_of(summary: pa.Table) -> Iterator[dict[str, Any]]:
    """The table's rows. In Python's objects they are several times as large, so few are held."""
    for batch in summary.to_batches(_CLUSTERS_AT_ONCE):
        yield from batch.to_pylist()


def json_pieces(
    facts: dict[str, Any], lists: dict[str, Iterable[Any]], **style: Any
) -> Iterator[str]:
    """The JSON of `facts`, with the `lists` as its last members."""
    yield json.dumps(finite(facts), **style).removesuffix("}")
    for name, items in lists.items():
        yield f',"{name}":['
        for index, item in enumerate(items):
            yield ("," if index else "") + _dumped(item, style)
        yield "]"
    yield "}"


def _dumped(item: Any, style: dict[str, Any]) -> str:
    try:
        return json.dumps(item, allow_nan=False, **style)
    except ValueError:  # too rare to search every item beforehand
        return json.dumps(finite(item), **style)


@dataclass
class _Untallied(Job[list[Segment]]):
    """A summary's job, up to where it needs the texts."""

    job: Summarize

    def begin(self) -> list[Segment]:
        return [self.job.begin()]

    def add(self, state: list[Segment], piece: Piece) -> None:
        self.job.add(state[0], piece)

    def combine(self, earlier: list[Segment], later: list[Segment]) -> list[Segment]:
        return earlier + later


def _tallied_here(executor: Executor, job: Summarize) -> Tally:
    """For texts that the workers cannot reach. They only assign, and the sums keep their order."""
    tallies = map(job.end, chain.from_iterable(executor.stream(_Untallied(job), "summarizing")))
    spans = (reduce(job.combine, islice(tallies, span.n_segments)) for span in executor.spans)
    total = fold_tree(spans, job.combine)
    next(tallies, None)  # lets the pass end
    return total


def _read_the_unread(tally: Tally, n_examples: int) -> None:
    """A cluster that is far smaller than it was thought to be may have had no text read."""
    central = most_central(tally.central, n_examples)
    unread = tally.terms.rows[central["cluster"].to_numpy()] == 0
    rows = central.filter(unread & is_filled(central["text"]))
    clusters, angles = rows["cluster"].to_numpy(), rows["angle"].to_numpy()
    tally.terms.add(clusters, rows["text"], np.ones(len(rows)), angles)


def _table(
    means: np.ndarray, tally: Tally, level: Level, by: list[Counted], n_rows: int
) -> pa.Table:
    sizes, adding = level.sizes, level.adding
    counts, edges = _histograms((adding @ tally.angle_counts).toarray())
    neighbour = pa.struct({"cluster": pa.int32(), "angle": pa.float64()})
    columns = {
        "cluster": np.arange(len(means), dtype=np.int32),
        "size": sizes,
        "spread": pa.array(adding @ tally.angle_sums / np.maximum(sizes, 1), mask=sizes == 0),
        "terms": pa.array(level.terms, pa.list_(pa.string())),
        "examples": pa.chunked_array(_examples(level.central, len(means))),
        "nearest": pa.array(_nearest(means, level.present), pa.list_(neighbour)),
        "angle_counts": pa.array(list(counts), pa.list_(pa.int64())),
        "title": pa.array(level.titles, pa.string()),
    }
    facts: dict[str, Any] = {"rows": n_rows, "skipped": n_rows - int(sizes.sum())}
    facts["angle_edges"] = edges.tolist()
    names = [each.facts["column"] for each in by]
    for name, (shared, finest) in zip(names, by, strict=True):
        key = name if names.count(name) == 1 else f"{name}:{shared['kind']}"
        while key in columns or key in _NAMING_KEYS:
            key = f"by_{key}"
        columns[key], facts.setdefault("by", {})[key] = Counted(shared, adding @ finest).for_table()
    return pa.table(columns, metadata={name: json.dumps(value) for name, value in facts.items()})


def _histograms(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coarser counts for each cluster, and their common edges, over the range that holds rows."""
    filled = np.flatnonzero(counts.any(axis=0))
    low, high = filled[0], filled[-1] + 1
    starts = np.arange(low, high, -(-(high - low) // _MOST_BINS))
    return np.add.reduceat(counts, starts, axis=1), EDGES[[*starts, high]]


def _examples(central: pa.Table, n_clusters: int) -> Iterator[pa.ListArray]:
    """A list for each cluster, from rows in the order of their clusters."""
    starts = np.searchsorted(central["cluster"].to_numpy(), np.arange(n_clusters + 1))
    for low in range(0, n_clusters, _CLUSTERS_AT_ONCE):
        own = starts[low : low + _CLUSTERS_AT_ONCE + 1]
        rows = central[own[0] : own[-1]]
        fields = {name: rows[name].combine_chunks() for name in ("row", "id", "angle", "text")}
        fields["text"] = pa.concat_arrays([fields["text"]]).cast(pa.string())
        yield pa.ListArray.from_arrays(
            own - own[0], pa.StructArray.from_arrays(list(fields.values()), list(fields))
        )


def _nearest(means: np.ndarray, present: np.ndarray) -> Iterator[list[tuple[int, float]]]:
    """For each mean, the closest others with their angles. No K x K matrix is held."""
    count = min(_N_NEAREST, int(present.sum()) - 1)
    step = max(_COSINES_AT_ONCE // len(means), 1)
    for low in range(0, len(means), step):
        distances = -means[low : low + step] @ means.T
        np.fill_diagonal(distances[:, low:], np.inf)
        distances[:, ~present] = np.inf
        for own, others in enumerate(np.argpartition(distances, count)[:, :count], low):
            others = others if present[own] else others[:0]
            angles = angle_between(means[own], means[others])
            yield [(int(others[i]), float(angles[i])) for i in np.lexsort([others, angles])]
