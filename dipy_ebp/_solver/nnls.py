"""Lawson and Hanson's non-negative least squares, on the normal equations."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.linalg import PINNED, RIDGE, STEP, System, solve

_DAMPING = 1e-13  # lets a repeated column through the factorisation
_TOLERANCE = 1e-11


@compiled
def _steepest_unused(normal: Floats, size: int, weights: Floats, pinned: Floats) -> int:
    best, steepest = -1, _TOLERANCE
    for p in range(size):
        if pinned[p] == 0.0:
            slope = normal[size, p]
            for q in range(size):
                slope -= normal[min(p, q), max(p, q)] * weights[q]
            if slope > steepest:
                best, steepest = p, slope
    return best


@compiled
def nnls(system: System, size: int, weights: Floats) -> None:
    """Improve the non-negative `weights` in place until they are optimal."""
    normal, pinned, x = system.normal, system.vectors[PINNED], system.vectors[STEP]
    for p in range(size):
        pinned[p] = math.nan if weights[p] > 0.0 else 0.0
        system.vectors[RIDGE, p] = _DAMPING * normal[p, p]
    for _ in range(4 * size):
        if not solve(system, size):
            return
        reach, blocking = 1.0, -1
        for p in range(size):
            if x[p] < 0.0 and weights[p] < reach * (weights[p] - x[p]):
                reach, blocking = weights[p] / (weights[p] - x[p]), p
        for p in range(size):
            weights[p] = max(weights[p] + reach * (x[p] - weights[p]), 0.0)
        if blocking >= 0:
            weights[blocking] = pinned[blocking] = 0.0
            continue
        entering = _steepest_unused(normal, size, weights, pinned)
        if entering < 0:
            return
        pinned[entering] = math.nan
