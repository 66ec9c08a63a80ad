"""Inner products of the padded rows of tables, in either precision."""

import math

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.simd import WIDTH, Lanes, load, splat, store_four, total, totals


@compiled
def dot(left: Table, i: int, right: Table, j: int) -> float:
    """Return the inner product of ``left[i]`` and ``right[j]``."""
    partial = splat(0.0, left)
    for column in range(0, left.shape[1], WIDTH):
        partial += load(left, i, column) * load(right, j, column)
    return total(partial)


@compiled
def four_dots(
    left: Table, first: int, right: Table, j: int
) -> tuple[float, float, float, float]:
    """Return the inner products of ``left[first:first + 4]`` with ``right[j]``."""
    a = b = c = d = splat(0.0, left)
    for i in range(0, left.shape[1], WIDTH):
        other = load(right, j, i)
        a += load(left, first, i) * other
        b += load(left, first + 1, i) * other
        c += load(left, first + 2, i) * other
        d += load(left, first + 3, i) * other
    return totals(a, b, c, d)


@compiled
def gram(rows: Table, size: int, one: Lanes, out: Floats) -> None:
    """Fill the upper triangle of `out` with the inner products of `size` rows.

    They are summed in the precision of `one`. `size` is a multiple of four: blocks of
    two rows by four share their loads, and just fit in the registers of AVX2.
    """
    for p in range(0, size, 2):
        for q in range(p - p % 4, size, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0, one)
            for i in range(0, rows.shape[1], WIDTH):
                a, b = one * load(rows, p, i), one * load(rows, p + 1, i)
                c0, c1 = load(rows, q, i), load(rows, q + 1, i)
                c2, c3 = load(rows, q + 2, i), load(rows, q + 3, i)
                a0, a1, a2, a3 = a0 + a * c0, a1 + a * c1, a2 + a * c2, a3 + a * c3
                b0, b1, b2, b3 = b0 + b * c0, b1 + b * c1, b2 + b * c2, b3 + b * c3
            store_four(out, p, q, totals(a0, a1, a2, a3))
            store_four(out, p + 1, q, totals(b0, b1, b2, b3))


@compiled
def screen(atoms: Table, signals: Table, row: int) -> tuple[int, float]:
    """Return the atom most correlated with a residual, and that correlation.

    The number of atoms is a multiple of four.
    """
    best, highest = 0, -math.inf
    for first in range(0, len(atoms), 4):
        correlations = four_dots(atoms, first, signals, row)
        if max(correlations) > highest:
            for j in range(4):
                if correlations[j] > highest:
                    best, highest = first + j, correlations[j]
    return best, highest
