"""Where to put the next kernel."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel, fan, set_axis, tilt
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Floats, Mixture, Problem
from dipy_ebp._solver.simd import dot

_LEAST_OFFSET = 0.2  # radians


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
def append_kernel(problem: Problem, mixture: Mixture, count: int, axis: Floats) -> None:
    """Append a typical kernel, of no weight yet, along an axis."""
    for p in range(first_parameter(count), first_parameter(count + 1)):
        mixture.values[p] = problem.prior[at.MEAN, p]
    set_axis(mixture.frames, count, axis[0], axis[1], axis[2])


@compiled
def _widest_fan(mixture: Mixture, count: int) -> int:
    """Return the kernel that looks most like two."""
    widest, largest = 0, 0.0
    for k in range(count):
        fanned = fan(mixture.values, k)[0] * mixture.values[first_parameter(k)]
        if fanned > largest:
            widest, largest = k, fanned
    return widest


@compiled
def split(problem: Problem, mixture: Mixture, count: int) -> None:
    """Replace the most fanned kernel by two round ones, one on either side of it.

    A kernel that covers a narrow crossing leaves a residual that matches neither
    fascicle, so the screen alone would miss them.
    """
    k = _widest_fan(mixture, count)
    values, row = mixture.values, first_parameter(k)
    size, along_u, along_v = fan(values, k)
    offset = max(2.0 * math.sqrt(size * values[row + at.SPREAD]), _LEAST_OFFSET)
    values[row + at.WEIGHT] *= 0.5
    narrow = abs(values[row + at.SPREAD] - size)
    values[row + at.SPREAD] = max(narrow, 0.5 * problem.prior[at.MEAN, row + at.SPREAD])
    for p in range(row + at.FAN_PLUS, row + at.PER_KERNEL):
        values[p] = 0.0
    copy_kernel(mixture, k, mixture, count)
    tilt(mixture.frames, k, offset * along_u, offset * along_v)
    tilt(mixture.frames, count, -offset * along_u, -offset * along_v)
