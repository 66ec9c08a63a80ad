"""Several numbers as one value in compiled code.

A scan has a few dozen to a few hundred measurements. LLVM leaves much of a loop that
short to its scalar remainder, and does not vectorise ``exp`` at all. With an explicit
vector type the hot loops are vectorised by construction, on any CPU, and sums are
taken in one fixed order.

Lanes have the precision of the table that they were loaded from. A plain number takes
that of the lanes it meets, and single lanes that meet double ones become double.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model
from numba.extending import type_callable as declare_type
from numpy.typing import DTypeLike

SHORT = 8  # lanes for the short rows of a system of equations
WIDTH = 16 if "+avx512f" in binding.get_host_cpu_features().flatten() else SHORT
Lanes = Any  # how the vector type is written in annotations

# Callers omit the first argument of an intrinsic, which type checkers cannot know.
intrinsic: Any = extending.intrinsic

_CACHE_LINE = 64  # bytes
_INDEX = ir.IntType(32)
_FOUR = ir.VectorType(ir.DoubleType(), 4)


class LanesType(types.Type):
    """Numba's type of `width` numbers of one `dtype`."""

    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def padded(length: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-length // WIDTH) * WIDTH


def aligned_zeros(rows: int, length: int, dtype: DTypeLike = float) -> np.ndarray:
    """Return padded rows in which no vector straddles a cache line."""
    size, itemsize = rows * padded(length), np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE // itemsize, dtype)
    start = -buffer.ctypes.data % _CACHE_LINE // itemsize
    return buffer[start : start + size].reshape(rows, padded(length))


def aligned(table: np.ndarray, dtype: DTypeLike = float) -> np.ndarray:
    """Return a copy of a table, with its rows padded and aligned."""
    copy = aligned_zeros(len(table), table.shape[1], dtype)
    copy[:, : table.shape[1]] = table
    return copy


def _shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, second or vector, mask)


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Return a number or lanes as lanes of the `wanted` type."""
    vector = context.get_value_type(wanted)
    if not isinstance(kind, LanesType):
        scalar = context.cast(builder, value, kind, wanted.dtype)
        first = builder.insert_element(vector(None), scalar, _INDEX(0))
        return _shuffle(builder, first, [0] * wanted.width)
    widens = kind.dtype < wanted.dtype
    return (builder.fpext if widens else builder.fptrunc)(value, vector)


def _common_type(*kinds: Any) -> Any:
    lanes = [kind for kind in kinds if isinstance(kind, LanesType)]
    return max(lanes, key=lambda kind: kind.dtype, default=None)


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [
        _convert(context, builder, value, kind, signature.return_type)
        for kind, value in zip(signature.args, args, strict=True)
    ]


def _define_operator(instruction: str, *functions: Callable[..., Any]) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _operands(context, builder, signature, args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for function in functions:
        declare_type(function)(lambda _: lambda left, right: _common_type(left, right))
        lower_builtin(function, LanesType, LanesType)(emit)
        lower_builtin(function, LanesType, types.Number)(emit)
        lower_builtin(function, types.Number, LanesType)(emit)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    kind, (row, column) = signature.args[0], args[1:3]
    array = context.make_array(kind)(context, builder, args[0])
    if context.enable_boundscheck:
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        last = builder.add(column, column.type(width - 1))
        for index, length in (row, rows), (column, columns), (last, columns):
            cgutils.do_boundscheck(context, builder, index, length)
    pointer = cgutils.get_item_pointer(context, builder, kind, array, [row, column])
    vector = context.get_value_type(LanesType(kind.dtype, width))
    return builder.bitcast(pointer, vector.as_pointer())


def _is_table(kind: Any) -> bool:
    return isinstance(kind.dtype, types.Float) and (kind.ndim, kind.layout) == (2, "C")


def _loading(table: Any, width: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, width), align=4)

    signature = LanesType(table.dtype, width)(table, types.intp, types.intp)
    return (signature, emit) if _is_table(table) else None


@intrinsic
def load(_: Any, table: Any, row: Any, column: Any) -> Any:
    """Return ``table[row, column:column + WIDTH]``."""
    return _loading(table, WIDTH)


@intrinsic
def load_short(_: Any, table: Any, row: Any, column: Any) -> Any:
    """Return ``table[row, column:column + SHORT]``."""
    return _loading(table, SHORT)


@intrinsic
def store(_: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    """Set ``table[row, column:]`` to lanes, or `WIDTH` of them to one number."""
    kind = LanesType(table.dtype, getattr(value, "width", WIDTH))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _convert(context, builder, args[3], value, kind)
        address = _address(context, builder, signature, args, kind.width)
        builder.store(vector, address, align=4)

    signature = types.void(table, types.intp, types.intp, value)
    return (signature, emit) if _is_table(table) else None


@intrinsic
def store_four(_: Any, table: Any, row: Any, column: Any, values: Any) -> Any:
    """Set ``table[row, column:column + 4]``, in a table of doubles, at one stroke."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _FOUR(None)
        for j, value in enumerate(cgutils.unpack_tuple(builder, args[3])):
            vector = builder.insert_element(vector, value, _INDEX(j))
        builder.store(vector, _address(context, builder, signature, args, 4), align=8)

    signature = types.void(table, types.intp, types.intp, values)
    return (
        (signature, emit) if _is_table(table) and table.dtype == values.dtype else None
    )


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """Return one number in every lane, in the precision of a table or other lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[0], value, signature.return_type)

    return LanesType(like.dtype)(value, like), emit


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _halved(builder: Any, vector: Any, combine: Callable[..., Any], width: int) -> Any:
    """Combine the halves of a vector until it has `width` lanes."""
    while (half := vector.type.count // 2) >= width:
        low = _shuffle(builder, vector, list(range(half)))
        high = _shuffle(builder, vector, list(range(half, 2 * half)))
        vector = combine(builder, low, high)
    return vector


def _reduction(value: Any, combine: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _halved(builder, args[0], combine, 1)
        result = builder.extract_element(vector, _INDEX(0))
        return context.cast(builder, result, value.dtype, types.float64)

    return types.float64(value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes."""
    return _reduction(value, ir.IRBuilder.fadd)


@intrinsic
def highest(_: Any, value: Any) -> Any:
    """Return the largest of the lanes."""
    return _reduction(value, _larger)


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the `total` of each of four, in half the instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(left: Any, right: Any, pattern: tuple[int, ...]) -> Any:
            low = [start + lane for start in range(0, WIDTH, 4) for lane in pattern]
            return builder.fadd(
                _shuffle(builder, left, low, right),
                _shuffle(builder, left, [lane + 2 for lane in low], right),
            )

        by_one, by_two = (0, WIDTH, 1, WIDTH + 1), (0, 1, WIDTH, WIDTH + 1)
        first, second = fold(args[0], args[1], by_one), fold(args[2], args[3], by_one)
        sums = fold(first, second, by_two)
        sums = _halved(builder, sums, ir.IRBuilder.fadd, 4)
        sums = builder.fpext(sums, _FOUR)
        each = [builder.extract_element(sums, _INDEX(j)) for j in range(4)]
        return context.make_tuple(builder, signature.return_type, each)

    return types.UniTuple(types.float64, 4)(a, a, a, a), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{WIDTH}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, args)

    return value(value), emit


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Return the larger of two values in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _larger(builder, *_operands(context, builder, signature, args))

    return _common_type(left, right)(left, right), emit


@intrinsic
def mantissa_as_exponent(_: Any, value: Any) -> Any:
    """Shift the bits of each lane, so that the lowest of them become its exponent."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(value.dtype.bitwidth), WIDTH)
        shift = integers([np.finfo(str(value.dtype)).nmant] * WIDTH)
        bits = builder.shl(builder.bitcast(args[0], integers), shift)
        return builder.bitcast(bits, args[0].type)

    return value(value), emit


@intrinsic
def is_single(_: Any, value: Any) -> Any:
    """Return whether lanes or a table have single precision; it costs nothing."""
    answer = value.dtype == types.float32
    return types.boolean(value), lambda *_: ir.IntType(1)(answer)
