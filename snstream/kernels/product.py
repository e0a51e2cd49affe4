"""Matrix products by register tiles, in float32 and in 8-bit integers.

The right operand is packed as (group, depth, 16): 16 of its columns side by side for each step
of the inner dimension. For integers one int32 element holds four bytes of that dimension.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from snstream.kernels.accelerate import HAS_AVX2, HAS_AVX512, HAS_VNNI, intrinsic, step
from snstream.kernels.vectors import (
    GROUP,
    INT32,
    broadcast,
    call,
    element_pointer,
    lanes_of,
    multiply_add,
    prefetch_line,
    shuffle,
)

TILE_HEIGHT = 6
TILE_GROUPS = 4 if HAS_AVX512 else 1
"""The accumulators fill 24 of AVX-512's 32 registers, or 12 of AVX2's 16."""

MEAN_LEVELS = 127 if HAS_VNNI else 63
"""AVX2 adds two byte products in 16 bits, which holds only if one factor keeps to 7 bits."""

_BYTE, _SHORT = ir.IntType(8), ir.IntType(16)
_CACHE_LINE = 64


def _dot_bytes_vnni(builder: Any, signed: Any, unsigned: Any, total: Any) -> ir.Value:
    # LLVM 22 takes byte vectors here, and upgrades this older signature as it parses.
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", total.type, total, unsigned, signed)


def _dot_bytes_avx2(builder: Any, signed: Any, unsigned: Any, total: Any) -> ir.Value:
    shorts, halves = lanes_of(_SHORT, GROUP), []
    for half in (range(8), range(8, 16)):
        factors = [
            builder.bitcast(shuffle(builder, factor, factor, half), lanes_of(_BYTE, 32))
            for factor in (unsigned, signed)
        ]
        pairs = call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *factors)
        ones = shorts([1] * GROUP)
        halves.append(call(builder, "llvm.x86.avx2.pmadd.wd", lanes_of(INT32, 8), pairs, ones))
    return builder.add(total, shuffle(builder, halves[0], halves[1], range(GROUP)))


def _dot_bytes_nowhere(builder: Any, signed: Any, unsigned: Any, total: Any) -> ir.Value:
    """Processors without the instructions take the float path, so this is never reached."""
    return total


_dot_bytes: Callable[..., ir.Value] = (
    _dot_bytes_vnni if HAS_VNNI else _dot_bytes_avx2 if HAS_AVX2 else _dot_bytes_nowhere
)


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
    totals = [[cgutils.alloca_once_value(builder, vector(None)) for _ in groups] for _ in rows]
    shapes = [
        context.make_array(signature.args[i])(context, builder, values[i]).shape for i in (0, 1)
    ]
    last = builder.sub(builder.extract_value(shapes[0], 0), index(1))
    present = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    with _rolled_loop(builder, builder.extract_value(shapes[1], 1)) as depth:
        prefetch_line(builder, builder.add(values[5], builder.mul(depth, values[6])))
        columns = [builder.load(right(vector, [g, depth, index(0)]), align=4) for g in groups]
        for row, row_totals in zip(present, totals, strict=True):
            factor = broadcast(builder, builder.load(left(vector.element, [row, depth])), GROUP)
            for column, total in zip(columns, row_totals, strict=True):
                operands = (builder, factor, column, builder.load(total))
                builder.store(_dot_bytes(*operands) if whole else multiply_add(*operands), total)
    for row, row_totals in zip(rows, totals, strict=True):
        for group, total in zip(groups, map(builder.load, row_totals), strict=True):
            target = out(floats, [row, builder.mul(group, index(GROUP))])
            builder.store(builder.sitofp(total, floats) if whole else total, target, align=4)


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
_narrow_tile = _register_tile(1)


@step
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, upcoming: np.ndarray) -> None:
    """out = left @ right, in float32. `out` has spare rows up to a multiple of 6.

    The bytes `upcoming` are fetched into the cache meanwhile, at an even pace: a burst would
    stall the arithmetic until memory had answered.
    """
    n_groups, depth = right.shape[:2]
    n_wide = n_groups - n_groups % TILE_GROUPS
    n_tiles = (n_wide // TILE_GROUPS + n_groups - n_wide) * -(-len(left) // TILE_HEIGHT)
    pace = min(upcoming.size // (n_tiles * depth), _CACHE_LINE)
    ahead, group = np.intp(upcoming.ctypes.data), 0
    while group < n_groups:
        for row in range(0, len(left), TILE_HEIGHT):
            if group < n_wide:
                _wide_tile(left, right, out, row, group, ahead, pace)
            else:
                _narrow_tile(left, right, out, row, group, ahead, pace)
            ahead += pace * depth
        group += TILE_GROUPS if group < n_wide else 1
