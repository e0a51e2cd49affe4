"""The components of topics: from a sample if that holds the data, or else from all rows."""

from dataclasses import replace

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.sample import Sample, as_rows
from snstream.fitting.checkpoint import Checkpoint
from snstream.fitting.em import EMState
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import Start
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.fitted import HistoryEntry, stage
from snstream.model.parameters import Parameters, Variant
from snstream.model.tree import Tree
from snstream.search.core import spread_around
from snstream.search.sampling import draw_within_budget, sets_of_copies
from snstream.search.start import find_start
from snstream.topics.components import ROWS_PER_COMPONENT
from snstream.topics.merging import ward_merges
from snstream.topics.sampled import topics_in_sample
from snstream.topics.smoothing import principal
from snstream.topics.versions import count_originals, originals_of

_SAMPLE_ROWS, _LEAST_ROWS = 1 << 15, 2048  # its neighbours cost more than in step with it
_WORKING_BYTES = 8000
"""For each sampled row, beside three copies of it."""
_SPARSE_WIDTH = 128  # main axes on which sparse rows find neighbours; fewer blur small topics
_HELD = 0.8
"""A sample with this share of the distinct rows is a better guide to topics than the links are."""

_THINNING = 0.2
"""A component's rows grow by this power of all: 23 of 200,000, and 32 of a million. Half as many
found no more classes."""
_PARTS_OF_A_TOPIC = 4  # components for one of the least size; fewer follow its borders badly
_FEWEST, _MOST = 1024, 1 << 18
"""With fewer components, the sample shows more. More would slow every later use of the model."""
_COPIES = 14
"""Of the means in float64. The pass takes most: it held 11 over 10 million rows, and its tree of
sums needs one more for each eightfold."""
_MOST_SPARSE_ENTRIES = 1 << 26  # sparse rows are not routed, so each meets all the means


def find_components(
    executor: Executor, options: FitOptions, rng: np.random.Generator, checkpoint: Checkpoint | None
) -> Start:
    """`options.n_components` is the number of topics, or 0 to choose one."""
    source, wanted = executor.source, options.n_components
    row_bytes = 3 * (source.row_bytes if source.sparse else 4 * source.n_columns) + _WORKING_BYTES
    affordable = max(int(executor.resources.memory / row_bytes), _LEAST_ROWS)
    size = min(max(min(_SAMPLE_ROWS, affordable), wanted), source.n_rows)
    # For the later passes too, since the allocator does not hand all of it back.
    executor.reserved += int(size * row_bytes)
    drawn = draw_within_budget(executor, size, max(wanted, 1), rng)
    history = [stage("sampling", len(drawn), source.n_rows)]
    kept, n_copies = sets_of_copies(drawn.rows)
    sample = Sample(drawn.rows[kept], np.ones(len(kept)), drawn.resources)
    del drawn
    n_rows = source.n_rows if executor.data.weights is None else executor.data.totals.n_positive
    if len(sample) < 3:  # too few for a graph
        _check_enough(executor, len(sample), wanted)
        return _start_at(sample, options, *_each_alone(sample, wanted), history)
    with executor.showing("finding topics", len(sample)) as advance:
        step = -(-len(sample) // 4)
        originals = originals_of(_dense(sample), n_copies, max(wanted, 3))
        sample = sample[originals.kept]
        advance(step)
        n_originals = count_originals(originals.n_versions, size / n_rows)
        count = _count_components(executor, options, n_originals)
        if len(sample) >= _HELD * n_originals or count < _FEWEST:
            _check_enough(executor, len(sample), wanted)
            found = topics_in_sample(
                sample, originals, n_rows, options, rng, lambda n: advance(n * step)
            )
            return _start_at(sample, options, *found, history)
    nearest = Variant(SPHERICAL_KMEANS, "shared", "hard")
    plain = FitOptions(nearest, count, options.seed, quick=options.quick, for_topics=True)
    few = sample[np.arange(min(len(sample), _LEAST_ROWS))]
    del sample, originals
    searched = find_start(executor, plain, rng, checkpoint)
    even = Parameters.even(options.variant.family, searched.state.parameters.means)
    start = spread_around(few, options.variant, even)
    return Start(EMState.starting_at(start.parameters), history + searched.history)


def components_for(n_originals: float, n_rows: float, least: int | None) -> float:
    """How many components those rows deserve, if a topic is to have at least `least` of them."""
    rows_each = ROWS_PER_COMPONENT * max(n_originals / _SAMPLE_ROWS, 1) ** _THINNING
    count = n_originals / rows_each
    if not least:
        return count
    enough = max(_PARTS_OF_A_TOPIC * n_rows / least, 2 * _FEWEST)
    return min(max(count, n_originals / max(least, 4)), enough)


def most_components(executor: Executor) -> float:
    source = executor.source
    most = min(executor.resources.memory / (_COPIES * 8 * source.n_columns), _MOST)
    return min(most, _MOST_SPARSE_ENTRIES / source.n_columns) if source.sparse else most


def share_of_originals(sample: Sample, n_rows: int) -> float:
    """Among the rows that the sample stands for, where copies and versions of a row count once."""
    # The pairs of versions that a sample holds follow its square, over the number of rows.
    sample = sample[: min(round(40 * n_rows**0.5), _SAMPLE_ROWS)]
    kept, n_copies = sets_of_copies(sample.rows)
    if len(kept) >= 3:
        n_copies = originals_of(_dense(sample[kept]), n_copies, 3).n_versions
    return min(count_originals(n_copies, len(sample) / n_rows) / n_rows, 1)


def _count_components(executor: Executor, options: FitOptions, n_originals: float) -> int:
    count = components_for(n_originals, executor.source.n_rows, options.min_topic_size)
    # With two components for each, topics can still differ in size.
    count = max(count, min(2 * options.n_components, n_originals))
    return int(max(min(count, most_components(executor)), options.n_components))


def _dense(sample: Sample) -> Sample:
    """As float32."""
    if not isinstance(sample.rows, np.ndarray):
        return as_rows(principal(sample.rows, _SPARSE_WIDTH), sample.resources)
    if sample.rows.dtype == np.int8:
        return as_rows(sample.directions(slice(None), np.float32), sample.resources)
    return sample


def _check_enough(executor: Executor, n_distinct: int, wanted: int) -> None:
    if n_distinct < max(wanted, 1):
        raise DataError(
            f"{executor.source.name} has {n_distinct:,} distinct valid rows in its sample, too few "
            f"for {max(wanted, 1):,} topics. Ask for fewer, or remove the copies first"
        )


def _each_alone(sample: Sample, wanted: int) -> tuple[np.ndarray, Tree]:
    means = sample.directions(slice(None))
    tree = Tree.from_merges(ward_merges(means, sample.weights), wanted or len(means))
    return means, replace(
        tree, places=np.eye(2, dtype=np.float32)[: len(means)], by_rule=not wanted
    )


def _start_at(
    sample: Sample, options: FitOptions, means: np.ndarray, tree: Tree, history: list[HistoryEntry]
) -> Start:
    start = spread_around(sample, options.variant, Parameters.even(options.variant.family, means))
    history = [*history, stage("topics", len(sample))]
    return Start(EMState.starting_at(start.parameters), history, tree)
