"""Eight doubles as one value in compiled code.

A scan has a few dozen to a few hundred measurements. LLVM leaves much of a loop that
short to its scalar remainder, and does not vectorise ``exp`` at all. With an explicit
vector type the hot loops are vectorised by construction, on any CPU, and sums are
taken in one fixed order.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model
from numba.extending import type_callable as declare_type
from numpy.typing import NDArray

from dipy_ebp._solver.jit import compiled

WIDTH = 8
Lanes = Any  # how the vector type is written in annotations

# Callers omit the first argument of an intrinsic, which type checkers cannot know.
intrinsic: Any = extending.intrinsic

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def padded(length: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-length // WIDTH) * WIDTH


def aligned_zeros(rows: int, length: int) -> NDArray[np.float64]:
    """Return padded rows that each start on a cache line."""
    size = rows * padded(length)
    buffer = np.zeros(size + WIDTH)
    start = -buffer.ctypes.data % (8 * WIDTH) // 8
    return buffer[start : start + size].reshape(rows, padded(length))


def aligned(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a copy of a table, with its rows padded and aligned."""
    copy = aligned_zeros(*table.shape)
    copy[:, : table.shape[1]] = table
    return copy


def _shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, second or vector, mask)


def _as_vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    vectors = []
    for kind, value in zip(signature.args, args, strict=True):
        if kind != _lanes:
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(None), scalar, _INDEX(0))
            value = _shuffle(builder, first, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _define_operator(instruction: str, *functions: Callable[..., Any]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _as_vectors(context, builder, signature, args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for function in functions:
        declare_type(function)(lambda context: result_type)
        for pair in (_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes):
            lower_builtin(function, *pair)(emit)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, args[1:3])
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _is_table(kind: Any) -> bool:
    return (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


@intrinsic
def load(_: Any, table: Any, row: Any, column: Any) -> Any:
    """Return ``table[row, column:column + WIDTH]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_lanes(table, types.intp, types.intp), emit) if _is_table(table) else None


@intrinsic
def store(_: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    """Set ``table[row, column:column + WIDTH]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

    signature = types.void(table, types.intp, types.intp, _lanes)
    return (signature, emit) if _is_table(table) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return one number in every lane."""
    return _lanes(types.float64), lambda *call: _as_vectors(*call)[0]


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, half = args[0], WIDTH // 2
        while half:
            low = _shuffle(builder, vector, list(range(half)))
            high = _shuffle(builder, vector, list(range(half, 2 * half)))
            vector, half = builder.fadd(low, high), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_lanes), emit


def _fold_four(builder: Any, vectors: list[Any]) -> Any:
    """Return the totals of four vectors, in half the instructions of four sums."""
    quarters = []
    for vector in vectors:
        if vector.type.count == WIDTH:
            low, high = ([*range(start, start + 4)] for start in (0, 4))
            vector = builder.fadd(
                _shuffle(builder, vector, low), _shuffle(builder, vector, high)
            )
        quarters.append(vector)

    def fold(left: Any, right: Any, low: list[int], step: int) -> Any:
        high = [lane + step for lane in low]
        return builder.fadd(
            _shuffle(builder, left, low, right), _shuffle(builder, left, high, right)
        )

    (a, b, c, d), pairs = quarters, [0, 4, 2, 6]
    return fold(fold(a, b, pairs, 1), fold(c, d, pairs, 1), [0, 1, 4, 5], 2)


@intrinsic
def gram_block(_: Any, rows: Any, p: Any, q: Any, out: Any) -> Any:
    """Set ``out[p:p + 2, q:q + 4]`` to the inner products of those rows.

    Its eight running sums must stay in registers, so without AVX-512 they are half as
    wide as other vectors.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        features = context.codegen().magic_tuple()[2]
        width = WIDTH if "+avx512f" in features else WIDTH // 2
        kind, index = ir.VectorType(ir.DoubleType(), width), args[1].type

        def address(table: Any, row: Any, offset: int, column: Any, of: Any) -> Any:
            place = table, builder.add(row, index(offset)), column
            start = _address(context, builder, signature, place)
            return builder.bitcast(start, of.as_pointer())

        table = context.make_array(signature.args[0])(context, builder, args[0])
        length = cgutils.unpack_tuple(builder, table.shape)[1]
        sums = [cgutils.alloca_once_value(builder, kind(None)) for _ in range(8)]
        with cgutils.for_range_slice(builder, index(0), length, index(width)) as (i, _):
            left, right = (
                [builder.load(address(args[0], row, j, i, kind), align=8) for j in js]
                for row, js in ((args[1], range(2)), (args[2], range(4)))
            )
            for running, pair in zip(sums, itertools.product(left, right), strict=True):
                product = builder.fmul(*pair, flags=("contract",))
                added = builder.fadd(
                    builder.load(running), product, flags=("contract",)
                )
                builder.store(added, running)
        for j in range(2):
            totals = _fold_four(builder, [*map(builder.load, sums[4 * j : 4 * j + 4])])
            target = address(args[3], args[1], j, args[2], totals.type)
            builder.store(totals, target, align=8)

    signature = types.void(rows, types.intp, types.intp, rows)
    return (signature, emit) if _is_table(rows) and out == rows else None


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        name = f"llvm.sqrt.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, args)

    return _lanes(_lanes), emit


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Return the larger of two values in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = _as_vectors(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _lanes(left, right), emit


@intrinsic
def _mantissa_as_exponent(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.shl(builder.bitcast(args[0], _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(bits, _DOUBLES)

    return _lanes(_lanes), emit


# Adding this rounds to an integer and leaves it, with the exponent's bias, in the
# lowest bits of the mantissa.
_ROUNDER = 1.5 * 2.0**52 + 1023
_LOG_2 = math.log(2)


@compiled
def exp_negative(x: Lanes) -> Lanes:
    """Return ``exp(-x)`` for ``x >= 0``, to a relative error of 1e-12."""
    # The cut-off keeps products of results clear of the slow subnormal numbers.
    x = maximum(0.0 - x, -100.0)
    rounded = x * (1 / _LOG_2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = 1.0 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800)
    return (low + r4 * (middle + r4 * high)) * _mantissa_as_exponent(rounded)


@compiled
def dot(left: NDArray[np.float64], i: int, right: NDArray[np.float64], j: int) -> float:
    """Return the inner product of ``left[i]`` and ``right[j]``."""
    partial = splat(0.0)
    for column in range(0, left.shape[1], WIDTH):
        partial += load(left, i, column) * load(right, j, column)
    return total(partial)
