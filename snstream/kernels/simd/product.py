"""Matrix products by register tiles, in float32 and in 8-bit integers.

The right operand is packed as (group, depth, 16): 16 of its columns side by side for each step
of the inner dimension. For integers one int32 element holds four bytes of that dimension, and
each run of steps follows an entry from which its sums start. That takes back the rows' shift.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from snstream.kernels.compiling.accelerate import HAS_AVX512, intrinsic, step
from snstream.kernels.simd.instructions import IN_SHORTS, INSTRUCTIONS, RUN, add_shorts
from snstream.kernels.simd.vectors import (
    CACHE_LINE,
    GROUP,
    INT32,
    broadcast,
    element_pointer,
    lanes_of,
    multiply_add,
    prefetch_line,
)

TILE_HEIGHT = 6
TILE_GROUPS = 4 if HAS_AVX512 else 1
"""The accumulators fill 24 of the 32 registers of AVX-512 and ARM, or 12 of AVX2's 16."""
_HALF_GROUPS = max(TILE_GROUPS // 2, 1)


@contextmanager
def _rolled_loop(builder: ir.IRBuilder, count: ir.Value) -> Iterator[ir.Value]:
    """A loop that LLVM must not unroll: that spills the accumulators, and halves the speed."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index
        body = builder.block
    module = builder.module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    identity = ir.MDValue(module, [], name=str(len(module.metadata)))
    identity.operands = (identity, hint)
    body.terminator.set_metadata("llvm.loop", identity)


@contextmanager
def _runs(builder: ir.IRBuilder, n_entries: ir.Value, whole: bool) -> Iterator[list[ir.Value]]:
    """For each run: its first step in a row, its first entry in `right`, and its steps."""
    index = n_entries.type
    if not (whole and IN_SHORTS):
        yield [index(0), index(0), builder.sub(n_entries, index(int(whole)))]
        return
    with _rolled_loop(
        builder, builder.udiv(builder.add(n_entries, index(RUN)), index(RUN + 1))
    ) as run:
        entry = builder.mul(run, index(RUN + 1))
        left = builder.sub(builder.sub(n_entries, entry), index(1))
        yield [builder.mul(run, index(RUN)), entry, _least(builder, left, index(RUN))]


def _least(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


def _emit_tile(n_groups: int, context: Any, builder: Any, signature: Any, values: Any) -> None:
    left, right, out = (
        partial(element_pointer, context, builder, kind, value)
        for kind, value in zip(signature.args[:3], values, strict=False)
    )
    whole = isinstance(signature.args[0].dtype, types.Integer)
    floats = lanes_of(ir.FloatType(), GROUP)
    vector = lanes_of(INT32, GROUP) if whole else floats
    index = context.get_value_type(types.intp)
    rows = [builder.add(values[3], index(i)) for i in range(TILE_HEIGHT)]
    groups = [builder.add(values[4], index(j)) for j in range(n_groups)]
    totals = [[cgutils.alloca_once(builder, vector) for _ in groups] for _ in rows]
    shapes = [
        context.make_array(signature.args[i])(context, builder, values[i]).shape for i in (0, 1)
    ]
    last = builder.sub(builder.extract_value(shapes[0], 0), index(1))
    present = [_least(builder, row, last) for row in rows]

    def columns_at(entry: ir.Value) -> list[ir.Value]:
        return [builder.load(right(vector, [g, entry, index(0)]), align=4) for g in groups]

    with _runs(builder, builder.extract_value(shapes[1], 1), whole) as (first, entry, n_steps):
        starts = columns_at(entry) if whole else [vector(None)] * n_groups
        for row_totals in totals:
            for start, total in zip(starts, row_totals, strict=True):
                builder.store(start, total)
        with _rolled_loop(builder, n_steps) as within:
            depth = builder.add(first, within)
            prefetch_line(builder, builder.add(values[5], builder.mul(depth, values[6])))
            columns = columns_at(builder.add(builder.add(entry, index(int(whole))), within))
            for row, row_totals in zip(present, totals, strict=True):
                factor = broadcast(builder, builder.load(left(vector.element, [row, depth])), GROUP)
                for column, total in zip(columns, row_totals, strict=True):
                    builder.store(_add_product(builder, builder.load(total), factor, column), total)
        for row, row_totals in zip(rows, totals, strict=True):
            for group, total in zip(groups, map(builder.load, row_totals), strict=True):
                _write(builder, total, out(floats, [row, builder.mul(group, index(GROUP))]), first)


def _add_product(builder: ir.IRBuilder, total: Any, factor: Any, column: Any) -> ir.Value:
    if total.type.element == INT32:
        return INSTRUCTIONS.dot(builder, total, factor, column)
    return multiply_add(builder, factor, column, total)


def _write(builder: ir.IRBuilder, total: Any, target: Any, first_step: ir.Value) -> None:
    """Store a run's sums as floats, on top of those of earlier runs."""
    floats = lanes_of(ir.FloatType(), GROUP)
    if total.type != floats and IN_SHORTS:
        later = builder.icmp_signed(">", first_step, first_step.type(0))
        earlier = builder.select(later, builder.load(target, align=4), floats(None))
        total = builder.fadd(earlier, builder.sitofp(add_shorts(builder, total), floats))
    builder.store(total if total.type == floats else builder.sitofp(total, floats), target, align=4)


def _register_tile(n_groups: int) -> Any:
    """An intrinsic for 6 rows of `left` times `n_groups` groups of `right`, kept in registers.

    At each step of the inner dimension it prefetches `pace` more bytes from the address `ahead`.
    """

    @intrinsic
    def tile(
        typing: Any, left: Any, right: Any, out: Any, row: Any, group: Any, ahead: Any, pace: Any
    ) -> Any:
        return types.void(left, right, out, *[types.intp] * 4), partial(_emit_tile, n_groups)

    return tile


_wide_tile = _register_tile(TILE_GROUPS)
_half_tile = _register_tile(_HALF_GROUPS)
_narrow_tile = _register_tile(1)


@step
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, upcoming: np.ndarray) -> None:
    """out = left @ right, in float32. `out` has spare rows up to a multiple of 6.

    The bytes `upcoming` are fetched into the cache meanwhile, at an even pace: a burst would
    stall the arithmetic until memory had answered.
    """
    n_groups, depth = right.shape[:2]
    n_tiles = -(-n_groups // TILE_GROUPS) * -(-len(left) // TILE_HEIGHT)
    pace = min(upcoming.size // (n_tiles * depth), CACHE_LINE)
    ahead = np.intp(upcoming.ctypes.data)
    group = 0
    while group < n_groups:
        rest = n_groups - group
        width = TILE_GROUPS if rest >= TILE_GROUPS else min(rest, _HALF_GROUPS)
        for row in range(0, len(left), TILE_HEIGHT):
            if TILE_GROUPS == 1 or width == TILE_GROUPS:
                _wide_tile(left, right, out, row, group, ahead, pace)
            elif width == _HALF_GROUPS:
                _half_tile(left, right, out, row, group, ahead, pace)
            else:
                _narrow_tile(left, right, out, row, group, ahead, pace)
            ahead += pace * depth
        group += width
