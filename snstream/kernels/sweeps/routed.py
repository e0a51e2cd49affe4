"""The sweep's steps for rows that meet only the means of the groups that they probe."""

from typing import NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, step
from snstream.kernels.simd.vectors import (
    GROUP,
    LANES,
    keep_rolled,
    lanes_at_least,
    load,
    lowest_bit,
    prefetch,
    splat,
)
from snstream.kernels.sweeps.dense import add_pairs, measure_pairs
from snstream.kernels.sweeps.sweep import Task, sweep
from snstream.kernels.tiles.layout import (
    Components,
    DenseRows,
    Groups,
    Pairs,
    Rules,
    Tile,
    TileRows,
)
from snstream.kernels.tiles.probes import Probes, Quantized, score_probes
from snstream.kernels.tiles.rows import load_rows
from snstream.kernels.tiles.screen import floor_of, highest_of, leaders_gap, list_pair, take_peak


class _RoutedRows(NamedTuple):
    rows: DenseRows
    groups: Groups
    probes: Probes


class _TileProbes(NamedTuple):
    start: np.ndarray  # from the tile's first row on. An invalid row has no probes
    members: np.ndarray
    probes: Probes
    taken: np.ndarray  # (top, 2) int64: the probes and lanes of one row's leaders
    slack: float  # negative if the scores are bounds, and not the estimates of previews
    last_leader: np.ndarray  # (T,) float32: each row's lowest estimate for a leader


@kernel
def sweep_routed(
    rows: DenseRows, quantized: Quantized, groups: Groups, probes: Probes, task: Task
) -> None:
    series, tile = task.components.series, task.scratch[0]
    score_probes(quantized, groups, series, tile, probes, _keep_peak, probes.peaks)
    block = _RoutedRows(rows, groups, probes)
    sweep(
        block, len(rows.raw), task, _load, _pick_leaders, _pick_candidates, measure_pairs, add_pairs
    )


@inlined
def _keep_peak(
    peaks: np.ndarray,
    probes: Probes,
    slot: int,
    peak: float,
    bounds: np.ndarray,
    members: np.ndarray,
) -> None:
    peaks[probes.probe_in[slot]] = peak


@step
def _load(
    block: _RoutedRows, first: int, count: int, components: Components, tile: Tile
) -> tuple[TileRows, _TileProbes]:
    probes = block.probes
    start = probes.start[first:]
    for row in range(count):
        if start[row] < start[row + 1]:
            slot = probes.slot[highest_of(probes.peaks, start[row], start[row + 1])]
            for lane in range(0, probes.bounds.shape[1], GROUP):
                keep_rolled()
                prefetch(probes.bounds, (slot, lane))
    rows = load_rows(block.rows, first, count, tile)
    groups = block.groups
    return rows, _TileProbes(start, groups.members, probes, tile.hits, groups.slack, tile.floor)


@step
def _pick_leaders(
    count: int, rules: Rules, components: Components, tile: _TileProbes, leaders: Pairs
) -> int:
    start, members, probes, taken, _, last_leader = tile
    filled = 0
    for row in range(count):
        n_leaders = rules.top if start[row] < start[row + 1] else 0
        for rank in range(n_leaders):
            probe = highest_of(probes.peaks, start[row], start[row + 1])
            bounds = probes.bounds[probes.slot[probe]]
            last_leader[row] = probes.peaks[probe]
            lane = take_peak(bounds, probes.peaks, probe, rank + 1 < n_leaders)
            filled = list_pair(
                leaders, filled, filled, row, members[probes.group[probe], lane], -1.0
            )
            taken[rank, 0], taken[rank, 1] = probe, lane
        for rank in range(n_leaders):  # so that they are candidates in any case
            keep_rolled()
            probe, lane = taken[rank, 0], taken[rank, 1]
            probes.bounds[probes.slot[probe], lane] = probes.peaks[probe] = np.inf
        leaders.start[row + 1] = filled
    return filled


@step
def _pick_candidates(
    count: int, rules: Rules, top_offset: float, tile: _TileProbes, leaders: Pairs, pairs: Pairs
) -> int:
    start, members, probes, _, slack, last_leader = tile
    filled = n_unmeasured = 0
    for row in range(count):
        if slack < 0:
            floor = np.float32(floor_of(leaders, row, rules.reach, top_offset))
        else:
            floor = np.float32(max(last_leader[row] - max(slack, rules.reach), -1e30))
        for probe in range(start[row], start[row + 1]):
            if probes.peaks[probe] < floor:
                continue
            bounds, own = probes.bounds[probes.slot[probe]], members[probes.group[probe]]
            for first in range(0, bounds.size, LANES):
                found = lanes_at_least(load(bounds, first), splat(floor, bounds))
                while found:
                    component = own[first + lowest_bit(found)]
                    found &= found - 1
                    gap = leaders_gap(leaders, row, component, -1.0)
                    n_unmeasured = list_pair(pairs, filled, n_unmeasured, row, component, gap)
                    filled += 1
        pairs.start[row + 1] = filled
    return n_unmeasured
