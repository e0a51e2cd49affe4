"""Cluster summaries from one pass.

The executor's threads or workers assign the rows, and hand back 12 bytes for each. That is far
less than a segment's counts of terms would be, and it lets this process read the ids and texts
once, in order, from places that no worker could reach.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.execution.assign import Assign, label_and_angle
from snstream.execution.executor import Executor
from snstream.execution.job import Together
from snstream.io.sources.base import Source
from snstream.model.geometry import angle_between
from snstream.report.budget import check_fits, summary_bytes
from snstream.report.scatter import SampledRows
from snstream.report.tally import AngleTally, Batch, CentralRows
from snstream.report.terms import TermCounts
from snstream.report.texts import NO_TEXTS, Texts, ids_of, texts_of
from snstream.workflows import validation
from snstream.workflows.label import scorer_for
from snstream.workflows.model import Model

BATCH_ROWS = 2048
"""Fixed, so that neither the format nor the threads can change what is sampled or pruned."""

_N_NEAREST, _N_TERMS = 5, 10
_COSINES_AT_ONCE, _CLUSTERS_AT_ONCE = 1 << 20, 256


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
    means, executor = model.fitted.centres, model.settings.executor(source)
    all_texts, (id_type, ids) = texts_of(source, text_column, texts), ids_of(source)
    needed = summary_bytes(model, source.n_rows, n_examples, all_texts is not NO_TEXTS)
    check_fits(model, needed, own_process)
    angles, terms = AngleTally(len(means)), TermCounts(len(means))
    central = CentralRows(len(means), n_examples)
    with executor.reserving(needed):
        job = Assign(scorer_for(model, executor)[0], 1, label_and_angle)
        for batch in _batches(executor, _results(executor, job, sampled), ids, all_texts):
            angles.add(batch)
            central.add(batch)
            terms.add(batch.labels, batch.texts)
            if sampled is not None:
                sampled.add(batch)
    if not angles.sizes.any():
        raise DataError(f"{source.name} has no valid row to summarize")
    return _table(means, angles, _examples(central, id_type), terms, source.n_rows)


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
        yield "," * bool(index) + json.dumps(cluster, **style)
    yield "]}"


def _results(executor: Executor, job: Assign, sampled: SampledRows | None) -> Iterator[Any]:
    jobs = Together([job] if sampled is None else [job, sampled.job])
    for assigned, *drawn in executor.stream(jobs, "summarizing"):
        if sampled is not None:
            sampled.drawn += [each for each in drawn[0] if len(each.valid)]
        yield assigned


def _batches(
    executor: Executor, results: Iterator[Any], ids: Iterator[Any], texts: Texts
) -> Iterator[Batch]:
    first, labels, angles = 0, np.empty(0, np.int32), np.empty(0)
    for result in results:
        parts = [(labels, angles), *(arrays for of_piece in result for arrays in of_piece)]
        labels, angles = map(np.concatenate, zip(*parts, strict=True))
        while 0 < (size := min(BATCH_ROWS, executor.source.n_rows - first)) <= len(labels):
            beside = list(islice(ids, size)), list(islice(texts, size))
            yield Batch(first, labels[:size], angles[:size], *beside)
            first, labels, angles = first + size, labels[size:], angles[size:]


def _table(
    means: np.ndarray, angles: AngleTally, examples: pa.ChunkedArray, terms: TermCounts, n_rows: int
) -> pa.Table:
    sizes, (counts, edges) = angles.sizes, angles.histograms()
    neighbour = pa.struct({"cluster": pa.int32(), "angle": pa.float64()})
    columns = {
        "cluster": np.arange(len(means), dtype=np.int32),
        "size": sizes,
        "spread": pa.array(angles.sums / np.maximum(sizes, 1), mask=sizes == 0),
        "terms": pa.array(terms.distinctive(_N_TERMS), pa.list_(pa.string())),
        "examples": examples,
        "nearest": pa.array(_nearest(means), pa.list_(neighbour)),
        "angle_counts": pa.array(list(counts), pa.list_(pa.int64())),
    }
    facts = {"rows": n_rows, "skipped": n_rows - int(sizes.sum()), "angle_edges": edges.tolist()}
    return pa.table(columns, metadata={name: json.dumps(value) for name, value in facts.items()})


def _examples(central: CentralRows, id_type: pa.DataType) -> pa.ChunkedArray:
    fields = {"row": pa.int64(), "id": id_type, "angle": pa.float64(), "text": pa.string()}
    kind, step = pa.list_(pa.struct(fields)), _CLUSTERS_AT_ONCE
    groups = (central.examples[low : low + step] for low in range(0, len(central.examples), step))
    return pa.chunked_array(
        pa.array([[example._asdict() for example in kept] for kept in group], kind)
        for group in groups
    )


def _nearest(means: np.ndarray) -> Iterator[list[tuple[int, float]]]:
    """For each mean, the closest others with their angles. No K x K matrix is held."""
    count, step = min(_N_NEAREST, len(means) - 1), max(_COSINES_AT_ONCE // len(means), 1)
    for low in range(0, len(means), step):
        distances = -means[low : low + step] @ means.T
        np.fill_diagonal(distances[:, low:], np.inf)
        for own, others in enumerate(np.argpartition(distances, count)[:, :count], low):
            angles = angle_between(means[own], means[others])
            yield [(int(others[i]), float(angles[i])) for i in np.lexsort([others, angles])]
