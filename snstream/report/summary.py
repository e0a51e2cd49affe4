"""Cluster summaries from one pass, in which the threads or workers also read ids and texts."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.plan import fold_tree
from snstream.io.sources.base import Source
from snstream.model.geometry import angle_between
from snstream.report.budget import check_fits, summary_bytes, tally_bytes
from snstream.report.scatter import SampledRows
from snstream.report.tally import EDGES, Segment, Summarize, Tally, most_central
from snstream.report.texts import ids_of, texts_of
from snstream.workflows import validation
from snstream.workflows.label import scorer_for
from snstream.workflows.model import Model

_N_NEAREST, _N_TERMS = 5, 10  # as the manual says
_MOST_BINS = 40  # a safe guess at what the panel's chart can show
_COSINES_AT_ONCE, _CLUSTERS_AT_ONCE = 1 << 20, 256  # each takes a few MB


def summarize_clusters(
    model: Model,
    source: Source,
    text_column: str | None,
    texts: Any,
    n_examples: int,
    own_process: bool = False,
    sampled: SampledRows | None = None,
) -> pa.Table:
    """The table that `snstream.summarize` describes. The same pass fills `sampled`."""
    n_examples = validation.whole_number("n_examples", n_examples)
    validation.has_rows(model.checked(source))
    executor = model.settings.executor(source)
    texts = texts_of(source, text_column, texts)
    footprint = tally_bytes(model, source.n_rows, n_examples, texts.pieces_from is not None)
    needed = summary_bytes(model, footprint)
    check_fits(model, needed, own_process)
    weights = model.fitted.by_cluster(model.fitted.estimate.counts)
    with executor.reserving(needed):
        job = Summarize(
            scorer=scorer_for(model, executor)[0],
            ids=ids_of(source),
            texts=texts,
            n_examples=n_examples,
            n_rows=source.n_rows,
            shares=weights / weights.sum(),
            draw=None if sampled is None else sampled.draw,
            footprint=footprint,
        )
        reached = texts.copy is None or executor.sees(texts.copy)
        tally = executor.reduce(job, "summarizing") if reached else _tallied_here(executor, job)
    if not len(tally.central):
        raise DataError(f"{source.name} has no valid row to summarize")
    if sampled is not None:
        sampled.shown, sampled.drawn = tally.sampled, tally.drawn
    return _table(model.fitted.centres, tally, n_examples, source.n_rows)


def metadata_of(summary: pa.Table) -> dict[str, Any]:
    return {name.decode(): json.loads(value) for name, value in summary.schema.metadata.items()}


def clusters_of(summary: pa.Table) -> Iterator[dict[str, Any]]:
    """The table's rows. In Python's objects they are several times as large, so few are held."""
    for batch in summary.to_batches(_CLUSTERS_AT_ONCE):
        yield from batch.to_pylist()


def json_pieces(facts: dict[str, Any], clusters: Iterable[Any], **style: Any) -> Iterator[str]:
    """The JSON of `facts`, with `clusters` as its last member."""
    yield json.dumps({**facts, "clusters": []}, **style).removesuffix("]}")
    for index, cluster in enumerate(clusters):
        yield ("," if index else "") + json.dumps(cluster, **style)
    yield "]}"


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


def _table(means: np.ndarray, tally: Tally, n_examples: int, n_rows: int) -> pa.Table:
    sizes = tally.angle_counts.sum(axis=1)
    counts, edges = _histograms(tally.angle_counts.toarray())
    central = most_central(tally.central, n_examples)
    # A cluster that is far smaller than it was thought to be may have had no text read.
    unread = central.filter(tally.terms.rows[central["cluster"].to_numpy()] == 0)
    unread = unread.filter(pc.not_equal(unread["text"], ""))
    clusters, angles = unread["cluster"].to_numpy(), unread["angle"].to_numpy()
    tally.terms.add(clusters, unread["text"], np.ones(len(unread)), angles)
    neighbour = pa.struct({"cluster": pa.int32(), "angle": pa.float64()})
    columns = {
        "cluster": np.arange(len(means), dtype=np.int32),
        "size": sizes,
        "spread": pa.array(tally.angle_sums / np.maximum(sizes, 1), mask=sizes == 0),
        "terms": pa.array(tally.terms.distinctive(_N_TERMS), pa.list_(pa.string())),
        "examples": pa.chunked_array(_examples(central, len(means))),
        "nearest": pa.array(_nearest(means), pa.list_(neighbour)),
        "angle_counts": pa.array(list(counts), pa.list_(pa.int64())),
    }
    facts = {"rows": n_rows, "skipped": n_rows - int(sizes.sum()), "angle_edges": edges.tolist()}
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


def _nearest(means: np.ndarray) -> Iterator[list[tuple[int, float]]]:
    """For each mean, the closest others with their angles. No K x K matrix is held."""
    count = min(_N_NEAREST, len(means) - 1)
    step = max(_COSINES_AT_ONCE // len(means), 1)
    for low in range(0, len(means), step):
        distances = -means[low : low + step] @ means.T
        np.fill_diagonal(distances[:, low:], np.inf)
        for own, others in enumerate(np.argpartition(distances, count)[:, :count], low):
            angles = angle_between(means[own], means[others])
            yield [(int(others[i]), float(angles[i])) for i in np.lexsort([others, angles])]
