"""Each processor's way to multiply bytes: four of a row's by four of each of 16 means'."""

import os
import platform
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir

from snstream.kernels.compiling.accelerate import FEATURES, HAS_AVX512
from snstream.kernels.simd.vectors import GROUP, call, lanes_of, shuffle

_BYTE, _SHORT = ir.IntType(8), ir.IntType(16)


class Instructions(NamedTuple):
    name: str | None
    """None where bytes are no quicker than floats."""
    dot: Callable[..., ir.Value]
    """(builder, sums, row, means) gives the new sums. All are vectors of 16 int32."""
    row_shift: int = 128
    """x86 multiplies unsigned bytes by signed ones, so this is added to a row's codes."""
    in_shorts: bool = False
    """Each int32 holds two sums of 16 bits, which are added up when a run ends."""


def _in_registers(
    lanes: int, operation: Callable[..., ir.Value], builder: Any, *vectors: ir.Value
) -> ir.Value:
    """Apply an operation to each `lanes` of the vectors' 16 lanes."""
    parts = [
        operation(builder, *(shuffle(builder, v, v, range(low, low + lanes)) for v in vectors))
        for low in range(0, GROUP, lanes)
    ]
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[i], parts[i + 1], both) for i in range(0, len(parts), 2)]
    return parts[0]


def _as(builder: Any, element: ir.IntType, *vectors: ir.Value) -> list[ir.Value]:
    count = vectors[0].type.count * vectors[0].type.element.width // element.width
    return [builder.bitcast(vector, lanes_of(element, count)) for vector in vectors]


def _vnni(builder: Any, sums: Any, row: Any, means: Any) -> ir.Value:
    # LLVM 22 takes byte vectors here, and upgrades this older signature as it parses.
    name = f"llvm.x86.avx512.vpdpbusd.{32 * sums.type.count}"
    return call(builder, name, sums.type, sums, row, means)


def _avx2(builder: Any, sums: Any, row: Any, means: Any) -> ir.Value:
    """Widening each product would take a third instruction, and halve the speed."""
    (shorts,) = _as(builder, _SHORT, sums)
    pairs = call(
        builder, "llvm.x86.avx2.pmadd.ub.sw", shorts.type, *_as(builder, _BYTE, row, means)
    )
    return builder.bitcast(builder.add(shorts, pairs), sums.type)


def _add_shorts(builder: Any, sums: Any) -> ir.Value:
    (shorts,) = _as(builder, _SHORT, sums)
    return call(builder, "llvm.x86.avx2.pmadd.wd", sums.type, shorts, shorts.type([1] * GROUP))


def _arm(builder: Any, sums: Any, row: Any, means: Any) -> ir.Value:
    name = "llvm.aarch64.neon.sdot.v4i32.v16i8"
    return call(builder, name, sums.type, sums, *_as(builder, _BYTE, means, row))


def _portable(builder: Any, sums: Any, row: Any, means: Any) -> ir.Value:
    for byte in range(4):
        up, down = (sums.type([bits] * GROUP) for bits in (24 - 8 * byte, 24))
        factors = (builder.ashr(builder.shl(factor, up), down) for factor in (row, means))
        sums = builder.add(sums, builder.mul(*factors))
    return sums


def _best_instructions() -> Instructions:
    if HAS_AVX512 and "avx512vnni" in FEATURES:
        return Instructions("AVX-512 VNNI", _vnni)
    if "avxvnni" in FEATURES or {"avx512vl", "avx512vnni"} <= FEATURES:
        return Instructions("AVX-VNNI", partial(_in_registers, 8, _vnni))
    if "avx2" in FEATURES:
        return Instructions("AVX2", partial(_in_registers, 8, _avx2), in_shorts=True)
    # LLVM may list no features for Apple's processors, though its name for each implies this one.
    on_apple = (sys.platform, platform.machine()) == ("darwin", "arm64") and not os.environ.get(
        "NUMBA_CPU_NAME"
    )
    if "dotprod" in FEATURES or on_apple:
        return Instructions("ARM dot product", partial(_in_registers, 4, _arm), row_shift=0)
    return Instructions(None, _portable, row_shift=0)


INSTRUCTIONS = _best_instructions()
ROW_SHIFT, IN_SHORTS = INSTRUCTIONS.row_shift, INSTRUCTIONS.in_shorts
add_shorts = partial(_in_registers, 8, _add_shorts)

ROW_LEVELS = 127
MEAN_LEVELS = 63 if IN_SHORTS else 127
"""AVX2 saturates the sum of two byte products at 16 bits, so one factor keeps to 7 bits."""
RUN = 32 if IN_SHORTS else 1 << 20
"""The steps, of four columns each, after which the sums leave their registers."""
RUN_LENGTH = 176.9
"""The longest that the 64 values behind one sum of 16 bits may be, in steps. Rounding adds up to 4,
and 181² < 2¹⁵. So by Cauchy-Schwarz the sum ends in range, however often it wraps on the way."""
