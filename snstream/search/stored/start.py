"""That search from its sample to its result, or the reason to search in memory."""

import numpy as np

from snstream.errors import warn
from snstream.execution.choice import on_threads, shares
from snstream.execution.executor import Executor
from snstream.execution.resources import hand_back_memory
from snstream.fitting.checkpoint import Checkpoint
from snstream.fitting.em import EMState
from snstream.fitting.options import FitOptions
from snstream.io.sources.identity import Watch
from snstream.io.storage import staging
from snstream.model.fitted import HistoryEntry, stage
from snstream.model.geometry import normalize
from snstream.model.mstep import estimate_at
from snstream.model.routes import Routes
from snstream.search.budget import MOST_ROUNDS
from snstream.search.core import searching_variant
from snstream.search.flaws import find_flaw
from snstream.search.growing import worth_another_round
from snstream.search.sampling import worth_rounding
from snstream.search.stored.reached import Reached
from snstream.search.stored.sample import stored_sample
from snstream.search.stored.steps import Clusters, Steps

STORED_FROM = 32_768
"""From here on the search outweighs the passes of a cluster, and its sample a driver's memory."""
_ROWS_PER_MEAN = 32
"""Twice as many took twice as long on 10M rows, for a mean cosine 0.0003 higher."""
_ROW_EXTRA = 36
"""Bytes beside a regrouped row: its weight, its two nearest means and their chords, its group."""


def stored_search(
    executor: Executor,
    options: FitOptions,
    rng: np.random.Generator,
    checkpoint: Checkpoint | None,
    history: list[HistoryEntry],
) -> EMState | None:
    """None where the search in memory must serve."""
    source, count = executor.source, options.n_components
    if count < STORED_FROM or source.sparse or options.n_init > 1 or options.former is not None:
        return None
    executor.keep = False  # the means and the buckets need the room, and reading is the least cost
    key = int(rng.integers(2**63))
    size = min(_ROWS_PER_MEAN * count, source.n_rows)
    home = None
    known: object = None
    if checkpoint is not None:
        home = checkpoint.search
        known = Watch(source).identity()
        known = known and (known, checkpoint.identity, key)
    for compact in (True, False) if worth_rounding(size, source.n_columns) else (False,):
        with staging.staging(home, known and (known, compact)) as work:
            row_bytes = source.n_columns * (1 if compact else 4) + _ROW_EXTRA
            if lack := work.lack_of_room(2 * size * row_bytes):
                _warn(f"regrouping its sample {lack}")
                return None
            sample = stored_sample(executor, work, size, compact, np.random.default_rng(key))
            history.append(stage("sampling", sample.n_rows, rows_read=source.n_rows))
            steps = Steps(_reaching(executor, work), sample, options.variant.family, key)
            clusters, routes = _search(steps, options, history)
            pilot = sample.pilot(executor.resources)
        hand_back_memory()
        flaw = find_flaw(pilot, clusters.means, routes)
        if flaw is None or (flaw.cause == "copies" and size == source.n_rows):
            return _as_start(clusters, options, routes)
        if flaw.cause == "copies":
            break
    return None


def _reaching(executor: Executor, work: staging.Stage) -> Executor:
    if shares(executor, work):
        return executor
    _warn(f"the workers cannot see {work.home}")
    return on_threads(executor)


def _warn(cause: str) -> None:
    warn(
        f"the search runs in this process, since {cause}. It works beside the checkpoint, or else "
        "in the temporary folder: name a checkpoint (--checkpoint) in a place that has room, and "
        "that all workers reach"
    )


def _search(
    steps: Steps, options: FitOptions, history: list[HistoryEntry]
) -> tuple[Clusters, Routes | None]:
    work = steps.sample.stage
    if (reached := Reached.latest(work)) is None:
        (reached := Reached(steps.grow(options.n_components), np.empty(0, np.int32))).save(work)
    routes = steps.routes(reached)
    while reached.goes_on and reached.n_rounds < MOST_ROUNDS:
        moved = steps.move(reached, routes)
        group_of = reached.group_of if routes is None else routes.group_of
        goes_on = worth_another_round(moved, options.quick)
        reached = Reached(moved.means, group_of, reached.n_rounds + 1, goes_on)
        reached.save(work)
        routes = steps.routes(reached)
    history.append(stage("search", steps.sample.n_rows))
    history.append(stage("moves", reached.n_rounds * steps.sample.n_rows))
    return steps.settle(reached, routes), routes


def _as_start(clusters: Clusters, options: FitOptions, routes: Routes | None) -> EMState:
    """Separate concentrations come from the pass. Every mean gets a weight, to win rows in it."""
    variant, (means, sizes, losses) = options.variant, clusters
    if variant.concentration == "separate":
        variant = searching_variant(variant)
    sizes = np.maximum(sizes, sizes[sizes > 0].min())
    return EMState(estimate_at(variant, normalize(means), sizes, losses), routes=routes)
