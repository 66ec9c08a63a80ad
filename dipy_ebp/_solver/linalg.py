"""Small symmetric systems of equations, without BLAS and so without its threads."""

import math
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.simd import SHORT, aligned_zeros, load_short, store

# Rows of System.vectors. RIDGE is added to the diagonal. PINNED is NaN for a free
# unknown, else its value. STEP is the solution, and INVERSE holds the inverse pivots.
RIDGE, PINNED, STEP, INVERSE = range(4)

_RIGID = 1e100  # a pivot that takes its unknown out of the equations


class System(NamedTuple):
    """Normal equations, and room to solve them."""

    normal: Floats  # the upper triangle, with the right-hand side in the row after it
    factor: Floats
    vectors: Floats


def new_system(size: int) -> System:
    """Allocate room for up to `size` unknowns, a multiple of four."""
    matrices = (aligned_zeros(size + 1, size) for _ in range(2))
    return System(*matrices, np.zeros((INVERSE + 1, size)))  # type: ignore[call-arg]


@compiled
def _eliminate(a: Floats, size: int, inverses: Floats, x: Floats) -> bool:
    """Reduce a system to triangular form, four pivots at a time.

    Row `size` is the right-hand side, and `x` receives its reduced form. `inverses`
    comes in as what to add to each pivot. Returns False if a pivot is not positive.
    """
    for p in range(0, size, 4):
        # Each second pivot is a ratio of determinants, so that it need not wait.
        d0, e1 = a[p, p] + inverses[p], a[p + 1, p + 1] + inverses[p + 1]
        i0, i1 = 1.0 / d0, d0 / (d0 * e1 - a[p, p + 1] ** 2)
        l10, l20, l30 = a[p, p + 1] * i0, a[p, p + 2] * i0, a[p, p + 3] * i0
        u12 = a[p + 1, p + 2] - l10 * a[p, p + 2]
        u13 = a[p + 1, p + 3] - l10 * a[p, p + 3]
        l21, l31 = u12 * i1, u13 * i1
        d2 = a[p + 2, p + 2] + inverses[p + 2] - l20 * a[p, p + 2] - l21 * u12
        e3 = a[p + 3, p + 3] + inverses[p + 3] - l30 * a[p, p + 3] - l31 * u13
        u23 = a[p + 2, p + 3] - l20 * a[p, p + 3] - l21 * u13
        i2, i3 = 1.0 / d2, d2 / (d2 * e3 - u23 * u23)
        l32 = u23 * i2
        if not (min(i0, i1, i2, i3) > 0.0 and i0 + i1 + i2 + i3 < math.inf):
            return False
        inverses[p], inverses[p + 1], inverses[p + 2], inverses[p + 3] = i0, i1, i2, i3
        y0 = a[size, p]
        y1 = a[size, p + 1] - l10 * y0
        y2 = a[size, p + 2] - l20 * y0 - l21 * y1
        y3 = a[size, p + 3] - l30 * y0 - l31 * y1 - l32 * y2
        x[p], x[p + 1], x[p + 2], x[p + 3] = y0, y1, y2, y3
        for q in range(p - p % SHORT, size, SHORT):
            r0 = load_short(a, p, q)
            r1 = load_short(a, p + 1, q) - l10 * r0
            r2 = load_short(a, p + 2, q) - l20 * r0 - l21 * r1
            r3 = load_short(a, p + 3, q) - l30 * r0 - l31 * r1 - l32 * r2
            store(a, p + 1, q, r1)
            store(a, p + 2, q, r2)
            store(a, p + 3, q, r3)
            r0, r1, r2, r3 = r0 * i0, r1 * i1, r2 * i2, r3 * i3
            for r in range(p + 4, min(q + SHORT, size)):
                row = load_short(a, r, q) - a[p, r] * r0 - a[p + 1, r] * r1
                store(a, r, q, row - a[p + 2, r] * r2 - a[p + 3, r] * r3)
            store(
                a,
                size,
                q,
                load_short(a, size, q) - y0 * r0 - y1 * r1 - y2 * r2 - y3 * r3,
            )
    return True


@compiled
def _back_substitute(a: Floats, size: int, inverses: Floats, x: Floats) -> None:
    for p in range(size - 4, -1, -4):
        x0, x1, x2, x3 = x[p], x[p + 1], x[p + 2], x[p + 3]
        for q in range(size - 1, p + 3, -1):
            x0, x1 = x0 - a[p, q] * x[q], x1 - a[p + 1, q] * x[q]
            x2, x3 = x2 - a[p + 2, q] * x[q], x3 - a[p + 3, q] * x[q]
        x3 *= inverses[p + 3]
        x2 = (x2 - a[p + 2, p + 3] * x3) * inverses[p + 2]
        x1 = (x1 - a[p + 1, p + 3] * x3 - a[p + 1, p + 2] * x2) * inverses[p + 1]
        x0 = (x0 - a[p, p + 3] * x3 - a[p, p + 2] * x2 - a[p, p + 1] * x1) * inverses[p]
        x[p], x[p + 1], x[p + 2], x[p + 3] = x0, x1, x2, x3


@compiled
def factorise(system: System, size: int) -> bool:
    """Do the first half of `solve`, which leaves the inverse pivots."""
    (normal, factor, vectors), whole = system, size + -size % 4
    for q in range(0, size, SHORT):
        for p in range(min(q + SHORT, size)):
            store(factor, p, q, load_short(normal, p, q))
        store(factor, whole, q, load_short(normal, size, q))
    for p in range(size):
        value = vectors[PINNED, p]
        vectors[INVERSE, p] = vectors[RIDGE, p] if math.isnan(value) else _RIGID
        if abs(value) > 0.0:
            for q in range(size):
                factor[whole, q] -= normal[min(p, q), max(p, q)] * value
    for p in range(size, whole):
        for q in range(p + 1):
            factor[q, p] = 0.0
        vectors[INVERSE, p], factor[whole, p] = 1.0, 0.0
    return _eliminate(factor, whole, vectors[INVERSE], vectors[STEP])


@compiled
def solve(system: System, size: int) -> bool:
    """Solve damped normal equations for the unknowns that are not pinned.

    Returns False if their matrix is not positive definite.
    """
    if not factorise(system, size):
        return False
    step, pinned = system.vectors[STEP], system.vectors[PINNED]
    _back_substitute(system.factor, size + -size % 4, system.vectors[INVERSE], step)
    for p in range(size):
        step[p] = step[p] if math.isnan(pinned[p]) else pinned[p]
    return True


@compiled
def inverse_block(system: System, size: int, first: int) -> tuple[float, float, float]:
    """Return entries (0, 0), (0, 1) and (1, 1), from `first`, of a matrix's inverse.

    The matrix is the one that was last factorised.
    """
    factor, left, right = system.factor, system.vectors[STEP], system.vectors[RIDGE]
    for p in range(first, size):
        left[p], right[p] = p == first, p == first + 1
    aa = ab = bb = 0.0
    for p in range(first, size):
        a, b = (
            left[p] * system.vectors[INVERSE, p],
            right[p] * system.vectors[INVERSE, p],
        )
        aa, ab, bb = aa + a * left[p], ab + a * right[p], bb + b * right[p]
        for q in range(p + 1, size):
            left[q] -= a * factor[p, q]
            right[q] -= b * factor[p, q]
    return aa, ab, bb
