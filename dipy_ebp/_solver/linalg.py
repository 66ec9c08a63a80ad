"""Small dense linear algebra, without BLAS and so without its threads."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.simd import WIDTH, dot, gram_block, load, store


@compiled
def gram(rows: Floats, size: int, out: Floats) -> None:
    """Fill the upper triangle of `out` with the inner products of `size` rows.

    `size` is a multiple of four: blocks of two rows by four share their loads.
    """
    for p in range(0, size, 2):
        for q in range(p - p % 4, size, 4):
            gram_block(rows, p, q, out)


@compiled
def _eliminate(a: Floats, size: int) -> bool:
    """Reduce a symmetric system to triangular form, four pivots at a time.

    Column `size` is the right-hand side. Returns False on a pivot that is not positive.
    """
    for p in range(0, size, 4):
        i0 = 1.0 / a[p, p]
        l10, l20, l30 = a[p, p + 1] * i0, a[p, p + 2] * i0, a[p, p + 3] * i0
        i1 = 1.0 / (a[p + 1, p + 1] - l10 * a[p, p + 1])
        u12 = a[p + 1, p + 2] - l10 * a[p, p + 2]
        u13 = a[p + 1, p + 3] - l10 * a[p, p + 3]
        l21, l31 = u12 * i1, u13 * i1
        i2 = 1.0 / (a[p + 2, p + 2] - l20 * a[p, p + 2] - l21 * u12)
        u23 = a[p + 2, p + 3] - l20 * a[p, p + 3] - l21 * u13
        l32 = u23 * i2
        i3 = 1.0 / (a[p + 3, p + 3] - l30 * a[p, p + 3] - l31 * u13 - l32 * u23)
        if not (min(i0, i1, i2, i3) > 0.0 and i0 + i1 + i2 + i3 < math.inf):
            return False
        for q in range(p - p % WIDTH, size + 1, WIDTH):
            r0 = load(a, p, q)
            r1 = load(a, p + 1, q) - l10 * r0
            r2 = load(a, p + 2, q) - l20 * r0 - l21 * r1
            r3 = load(a, p + 3, q) - l30 * r0 - l31 * r1 - l32 * r2
            store(a, p + 1, q, r1)
            store(a, p + 2, q, r2)
            store(a, p + 3, q, r3)
            r0, r1, r2, r3 = r0 * i0, r1 * i1, r2 * i2, r3 * i3
            for r in range(p + 4, min(q + WIDTH, size)):
                row = load(a, r, q) - a[p, r] * r0 - a[p + 1, r] * r1
                store(a, r, q, row - a[p + 2, r] * r2 - a[p + 3, r] * r3)
    return True


@compiled
def _back_substitute(a: Floats, size: int, x: Floats) -> None:
    for p in range(size - 4, -1, -4):
        for k in range(p + 3, p - 1, -1):
            remainder = a[k, size]
            for j in range(k + 1, p + 4):
                remainder -= a[k, j] * x[j]
            x[k] = remainder * (1.0 / a[k, k])
        x0, x1, x2, x3 = x[p], x[p + 1], x[p + 2], x[p + 3]
        for r in range(p):
            known = a[r, p] * x0 + a[r, p + 1] * x1
            a[r, size] -= known + (a[r, p + 2] * x2 + a[r, p + 3] * x3)


@compiled
def solve(work: Workspace, size: int) -> bool:
    """Solve damped normal equations for the unknowns that are not pinned.

    ``work.normal`` holds the matrix's upper triangle and, in row `size`, the right-hand
    side. ``work.pinned`` is NaN for a free unknown, else its value. The solution goes
    to ``work.step``. Returns False if the matrix is not positive definite.
    """
    normal, pinned, factor = work.normal, work.pinned, work.factor
    whole = size + -size % 4
    for p in range(size):
        for q in range(p - p % WIDTH, size, WIDTH):
            store(factor, p, q, load(normal, p, q))
        factor[p, p] = normal[p, p] + work.ridge[p]
        factor[p, whole] = normal[size, p]
    for p in range(size, whole):
        for q in range(p):
            factor[q, p] = 0.0
        factor[p, p], factor[p, whole] = 1.0, 0.0
    for p in range(size):
        if not math.isnan(pinned[p]):
            for q in range(p):
                factor[q, whole] -= factor[q, p] * pinned[p]
                factor[q, p] = 0.0
            for q in range(p + 1, size):
                factor[q, whole] -= factor[p, q] * pinned[p]
                factor[p, q] = 0.0
            factor[p, p], factor[p, whole] = 1.0, pinned[p]
    if not _eliminate(factor, whole):
        return False
    _back_substitute(factor, whole, work.step)
    return True


@compiled
def screen(atoms: Floats, signals: Floats, row: int) -> tuple[int, float]:
    """Return the atom most correlated with a residual, and that correlation."""
    best, highest = 0, -math.inf
    for j in range(atoms.shape[0]):
        correlation = dot(atoms, j, signals, row)
        if correlation > highest:
            best, highest = j, correlation
    return best, highest


@compiled
def inverse_block(work: Workspace, size: int, first: int) -> tuple[float, float, float]:
    """Return entries (0, 0), (0, 1) and (1, 1), from `first`, of a matrix's inverse.

    The matrix is the one that `solve` last factorised.
    """
    factor, left, right = work.factor, work.step, work.ridge
    for p in range(first, size):
        left[p], right[p] = p == first, p == first + 1
    aa = ab = bb = 0.0
    for p in range(first, size):
        a, b = left[p] / factor[p, p], right[p] / factor[p, p]
        aa, ab, bb = aa + a * left[p], ab + a * right[p], bb + b * right[p]
        for q in range(p + 1, size):
            left[q] -= a * factor[p, q]
            right[q] -= b * factor[p, q]
    return aa, ab, bb
