"""A vector of 32 numbers as a Numba type, so that kernels can spell out their SIMD.

In float32, LLVM maps it to two AVX-512 registers, four of AVX2 or eight of NEON, so every loop
has independent sums to overlap. The lanes are 32 on every processor, which keeps their order.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from snstream.kernels.compiling.accelerate import HAS_HALF, intrinsic

CACHE_LINE = 64
LANES = 32
GROUP = 16
"""Components lie side by side in groups of this many: one cache line of float32."""
INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, lanes_of(element, vector.count))


def lanes_of(element: ir.Type, count: int = LANES) -> ir.VectorType:
    return ir.VectorType(element, count)


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call one of LLVM's own intrinsics."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def shuffle(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, order: Any) -> ir.Value:
    return builder.shuffle_vector(left, right, lanes_of(INT32, len(order))(list(order)))


def broadcast(builder: ir.IRBuilder, scalar: ir.Value, count: int = LANES) -> ir.Value:
    single = builder.insert_element(lanes_of(scalar.type)(ir.Undefined), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * count)


def _lanewise(name: str, builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    return call(builder, f"llvm.{name}.{_suffix(operands[0].type)}", operands[0].type, *operands)


multiply_add = partial(_lanewise, "fmuladd")


def _suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def prefetch_line(builder: ir.IRBuilder, address: ir.Value) -> None:
    if isinstance(address.type, ir.IntType):
        address = builder.inttoptr(address, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))


def _first_if(order: str, builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(order, left, right), left, right)


_larger = partial(_first_if, ">")


def _emitting(operation: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    """An intrinsic's code, where `operation(builder, *arguments)` needs no types."""
    return lambda context, builder, signature, values: operation(builder, *values)


def element_pointer(
    context: Any, builder: Any, array_type: Any, array: Any, pointee: ir.Type, index: Any
) -> ir.Value:
    fields = context.make_array(array_type)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, array_type, fields, index)
    return builder.bitcast(pointer, pointee.as_pointer())


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> ir.Value:
    """A pointer to `array[index]`, for a call whose first two arguments are those."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        kinds: Any = index_type
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), kinds, strict=True))
    else:
        parts = [(values[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    return element_pointer(context, builder, array_type, values[0], pointee, index)


def _loader(count: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        """The elements from `array[index]` on."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
            vector = context.get_value_type(signature.return_type)
            return builder.load(_address(context, builder, signature, values, vector), align=1)

        return Vector(array.dtype, count)(array, index), emit

    return load


load = _loader(LANES)
load_group = _loader(GROUP)
load_codes = _loader(LANES // 4)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the vector from `array[index]` on, converted to the array's float type."""
    stored = Vector(array.dtype, vector.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _convert(builder, values[2], context.get_value_type(stored))
        builder.store(value, _address(context, builder, signature, values, value.type), align=1)

    return types.void(array, index, vector), emit


@intrinsic
def store_low_bytes(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the lowest byte of each float32 lane, from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = builder.trunc(builder.bitcast(values[2], lanes_of(INT32)), lanes_of(ir.IntType(8)))
        builder.store(value, _address(context, builder, signature, values, value.type), align=1)

    return types.void(array, index, vector), emit


def _convert(builder: ir.IRBuilder, value: ir.Value, target: ir.VectorType) -> ir.Value:
    if value.type == target:
        return value
    if isinstance(value.type.element, ir.IntType):
        return builder.sitofp(value, target)
    narrows = value.type.element == ir.DoubleType()
    return builder.fptrunc(value, target) if narrows else builder.fpext(value, target)


def _decoder(stored: ir.Type, size: int, dtype: Any) -> Any:
    """An intrinsic that reads a row of bytes as `stored` numbers from a column on, as `dtype`.

    Lanes beyond the end of the row are zero, and their memory is not touched.
    """

    vector = lanes_of(stored)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        raw, row, column = values
        index = column.type
        row_bytes = context.make_array(signature.args[0])(context, builder, raw).shape
        left = builder.sub(builder.udiv(builder.extract_value(row_bytes, 1), index(size)), column)
        at = [row, builder.mul(column, index(size))]
        address = element_pointer(context, builder, signature.args[0], raw, vector, at)
        lanes = cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed(">=", left, index(LANES)), likely=True) as cases:
            with cases[0]:
                builder.store(builder.load(address, align=1), lanes)
            with cases[1]:
                counting = lanes_of(INT32)(list(range(LANES)))
                limit = broadcast(builder, builder.trunc(left, INT32))
                mask = builder.icmp_signed("<", counting, limit)
                name = f"llvm.masked.load.{_suffix(vector)}.p0"
                part = call(builder, name, vector, address, INT32(1), mask, vector(None))
                builder.store(part, lanes)
        return _convert(builder, builder.load(lanes), context.get_value_type(Vector(dtype)))

    @intrinsic
    def decode(typing: Any, raw: Any, row: Any, column: Any) -> Any:
        return Vector(dtype)(raw, types.intp, types.intp), emit

    return decode


decode_int8 = _decoder(ir.IntType(8), 1, types.float32)
# Without hardware support NumPy widens float16 first, and this decoder is never reached.
decode_float16 = _decoder(ir.HalfType() if HAS_HALF else ir.IntType(16), 2, types.float32)
decode_float32 = _decoder(ir.FloatType(), 4, types.float32)
decode_float64 = _decoder(ir.DoubleType(), 8, types.float64)


@intrinsic
def converted(typing: Any, vector: Any, like: Any) -> Any:
    """The vector in the element type of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        return _convert(builder, values[0], context.get_value_type(signature.return_type))

    return Vector(like.dtype)(vector, like), emit


def _splatter(count: int) -> Any:
    @intrinsic
    def splat(typing: Any, scalar: Any, like: Any) -> Any:
        """`scalar` in every lane, in the element type of the array `like`."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
            return broadcast(builder, context.cast(builder, values[0], scalar, like.dtype), count)

        return Vector(like.dtype, count)(scalar, like), emit

    return splat


splat = _splatter(LANES)
splat_group = _splatter(GROUP)


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    return left(left, right, addend), _emitting(multiply_add)


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), _emitting(_larger)


@intrinsic
def smaller(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), _emitting(partial(_first_if, "<"))


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    return vector(vector), _emitting(partial(_lanewise, "fabs"))


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    return vector(vector), _emitting(partial(_lanewise, "sqrt"))


def _halved(builder: Any, combine: Callable[..., ir.Value], value: Any, count: int) -> ir.Value:
    """Combine the vector's two halves until `count` lanes are left."""
    while (half := value.type.count // 2) >= count:
        low = shuffle(builder, value, value, range(half))
        value = combine(builder, low, shuffle(builder, value, value, range(half, 2 * half)))
    return value


def _reduced(combine: Callable[..., ir.Value], builder: Any, value: Any) -> ir.Value:
    return builder.extract_element(_halved(builder, combine, value, 1), INT32(0))


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    return vector.dtype(vector), _emitting(partial(_reduced, ir.IRBuilder.fadd))


@intrinsic
def lane_max(typing: Any, vector: Any) -> Any:
    return vector.dtype(vector), _emitting(partial(_reduced, _larger))


@intrinsic
def larger_half(typing: Any, vector: Any) -> Any:
    """The larger of two sums: of the first two lanes in every four, and of the other two."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        four = _halved(builder, ir.IRBuilder.fadd, values[0], 4)
        lanes = [builder.extract_element(four, INT32(lane)) for lane in range(4)]
        return _larger(builder, builder.fadd(*lanes[:2]), builder.fadd(*lanes[2:]))

    return vector.dtype(vector), emit


@intrinsic
def lanes_at_least(typing: Any, vector: Any, floor: Any) -> Any:
    """An integer with bit i set where vector[i] >= floor[i]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *values), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector, floor), emit


@intrinsic
def choose(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen if condition else other` without a branch, for conditions that follow no pattern."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
        bits = ir.IntType(64)
        mask = builder.sext(values[0], bits)
        # The empty assembly hides the mask's origin, or LLVM would make a branch of it again.
        mask = builder.asm(ir.FunctionType(bits, [bits]), "", "=r,0", [mask], side_effect=False)
        first, second = (builder.bitcast(value, bits) for value in values[1:])
        return builder.bitcast(
            builder.xor(second, builder.and_(builder.xor(first, second), mask)), values[1].type
        )

    kind = types.float64 if isinstance(chosen, types.Float) else types.int64
    return kind(types.boolean, kind, kind), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), _emitting(partial(ir.IRBuilder.cttz, flag=cgutils.false_bit))


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), _emitting(ir.IRBuilder.ctpop)


@intrinsic
def prefetch_vector(typing: Any, array: Any, index: Any) -> Any:
    """Like `prefetch`, for all the cache lines that `load` would read there."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = _address(context, builder, signature, values, ir.IntType(8))
        for offset in range(0, LANES * array.dtype.bitwidth // 8, CACHE_LINE):
            prefetch_line(builder, builder.gep(start, [INT32(offset)]))

    return types.void(array, index), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`. An address outside the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        prefetch_line(builder, _address(context, builder, signature, values, ir.IntType(8)))

    return types.void(array, index), emit


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """Keep LLVM from unrolling or vectorising the enclosing loop. It emits no instruction.

    A row has one or two pairs and a few dozen vectors, so unrolled loops would spend their time
    on remainders, and take far longer to compile.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        marker = builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        for attribute in ("convergent", "nounwind", "readnone"):
            marker.attributes.add(attribute)

    return types.void(), emit


def _define_operator(function: Any, instruction: Callable[..., ir.Value]) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    lower_builtin(function, Vector, Vector)(_emitting(instruction))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)
