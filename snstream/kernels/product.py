"""Matrix products by register tiles, in float32 and in 8-bit integers.

The right operand is packed as (group, depth, 16): 16 of its columns side by side for each step
of the inner dimension. For integers one int32 element holds four bytes of that dimension.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from snstream.kernels.accelerate import HAS_AVX2, HAS_AVX512, HAS_VNNI, step
from snstream.kernels.vectors import (
    INT32,
    LANES,
    broadcast,
    call,
    lanes_of,
    multiply_add,
    prefetch,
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
    shorts, halves = lanes_of(_SHORT), []
    for half in (range(8), range(8, 16)):
        factors = [
            builder.bitcast(shuffle(builder, factor, factor, half), lanes_of(_BYTE, 32))
            for factor in (unsigned, signed)
        ]
        pairs = call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *factors)
        ones = shorts([1] * LANES)
        halves.append(call(builder, "llvm.x86.avx2.pmadd.wd", lanes_of(INT32, 8), pairs, ones))
    return builder.add(total, shuffle(builder, halves[0], halves[1], range(LANES)))


def _dot_bytes_nowhere(builder: Any, signed: Any, unsigned: Any, total: Any) -> ir.Value:
    """Processors without the instructions take the float path, so this is never reached."""
    return total


_dot_bytes: Callable[..., ir.Value] = (
    _dot_bytes_vnni if HAS_VNNI else _dot_bytes_avx2 if HAS_AVX2 else _dot_bytes_nowhere
)


def _register_tile(n_groups: int) -> Any:
    """An intrinsic for 6 rows of `left` times `n_groups` groups of `right`, kept in registers."""
    cells = [(i, j) for i in range(TILE_HEIGHT) for j in range(n_groups)]

    @intrinsic
    def tile(typing: Any, left: Any, right: Any, out: Any, row: Any, group: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            kinds = (left, right, out)
            arrays = [
                context.make_array(k)(context, builder, v)
                for k, v in zip(kinds, values, strict=False)
            ]
            whole = isinstance(left.dtype, types.Integer)
            vector = lanes_of(context.get_value_type(left.dtype))
            index = context.get_value_type(types.intp)
            rows = [builder.add(values[3], index(i)) for i in range(TILE_HEIGHT)]
            groups = [builder.add(values[4], index(j)) for j in range(n_groups)]

            def at(operand: int, pointee: ir.Type, *indices: ir.Value) -> ir.Value:
                pointer = cgutils.get_item_pointer(
                    context, builder, kinds[operand], arrays[operand], indices
                )
                return builder.bitcast(pointer, pointee.as_pointer())

            totals = {cell: cgutils.alloca_once_value(builder, vector(None)) for cell in cells}
            with cgutils.for_range(builder, builder.extract_value(arrays[1].shape, 1)) as depth:
                columns = [
                    builder.load(at(1, vector, g, depth.index, index(0)), align=4) for g in groups
                ]
                for i, r in enumerate(rows):
                    factor = broadcast(builder, builder.load(at(0, vector.element, r, depth.index)))
                    for j, column in enumerate(columns):
                        operands = (builder, factor, column, builder.load(totals[i, j]))
                        total = _dot_bytes(*operands) if whole else multiply_add(*operands)
                        builder.store(total, totals[i, j])
            floats = lanes_of(ir.FloatType())
            for i, j in cells:
                total = builder.load(totals[i, j])
                target = at(2, floats, rows[i], builder.mul(groups[j], index(LANES)))
                builder.store(builder.sitofp(total, floats) if whole else total, target, align=4)

        return types.void(left, right, out, types.intp, types.intp), emit

    return tile


_wide_tile = _register_tile(TILE_GROUPS)
_narrow_tile = _register_tile(1)


@step
def multiply(
    left: np.ndarray, n_rows: int, right: np.ndarray, out: np.ndarray, upcoming: np.ndarray
) -> None:
    """out[:n_rows] = left[:n_rows] @ right, in float32. Both have spare rows up to a multiple of 6.

    The raw rows `upcoming` are fetched into the cache meanwhile, a few lines after each tile.
    """
    n_groups = right.shape[0]
    n_wide = n_groups - n_groups % TILE_GROUPS
    n_tiles = (n_wide // TILE_GROUPS + n_groups - n_wide) * (n_rows // TILE_HEIGHT) + 1
    share = upcoming.size // (n_tiles * _CACHE_LINE) + 1
    fetched = group = 0
    while group < n_groups:
        for row in range(0, n_rows, TILE_HEIGHT):
            if group < n_wide:
                _wide_tile(left, right, out, row, group)
            else:
                _narrow_tile(left, right, out, row, group)
            if fetched < upcoming.size:
                for _ in range(share):
                    prefetch(upcoming, (0, fetched))
                    fetched += _CACHE_LINE
        group += TILE_GROUPS if group < n_wide else 1
