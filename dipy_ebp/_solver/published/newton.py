"""The paper's oracle: Newton's method on a kernel's correlation with the residual."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel, tilt
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import add_kernel, differentiate_kernel
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.linalg import PINNED, RIDGE, STEP, solve
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.published.setup import Setup

# A point of the search: two tilts from the start, then the two diffusivities.
N_COORDINATES = 4
_TILT_U, _TILT_V, _AXIAL, _RADIAL = range(N_COORDINATES)

_MAX_STEPS = 40
_DIFFERENCE = 1e-5
_RELATIVE_GAIN = 1e-5
_LONGEST_STEP = 0.5

# Rows of the oracle's scratch table.
_SLOPE, _NEARBY_SLOPE, _MOVE, N_SCRATCH_ROWS = range(4)


@compiled
def _probe(setup: Setup, work: Workspace, move: Floats, slope: Floats) -> float:
    """Move kernel 0 of ``work.candidate`` into ``work.trial``; return its correlation.

    `slope` receives the correlation's gradient.
    """
    trial, rows, signals = work.trial, work.jacobian, work.signals
    first = at.N_SHARED
    copy_kernel(work.candidate, 0, trial, 0)
    tilt(trial.frames, 0, move[_TILT_U], move[_TILT_V])
    trial.values[first + at.EXCESS] += move[_AXIAL] - move[_RADIAL]
    trial.values[first + at.RADIAL] += move[_RADIAL]
    add_kernel(setup.table.scheme, trial, 0, signals, rows)
    differentiate_kernel(setup.table.scheme, trial.values, 0, signals, at.USED, rows)

    power = dot(rows, first, rows, first)
    overlap, length = dot(rows, first, signals, at.RESIDUAL), math.sqrt(power)
    for j, offset in enumerate((at.TILT_U, at.TILT_V, at.EXCESS, at.RADIAL)):
        along_residual = dot(rows, first + offset, signals, at.RESIDUAL)
        along_self = dot(rows, first + offset, rows, first)
        slope[j] = (along_residual - overlap * along_self / power) / length
    slope[_RADIAL] -= slope[_AXIAL]
    return overlap / length


@compiled
def correlation(setup: Setup, work: Workspace, scratch: Floats) -> float:
    """Return the correlation of kernel 0 of ``work.candidate`` with the residual."""
    for j in range(N_COORDINATES):
        scratch[_MOVE, j] = 0.0
    return _probe(setup, work, scratch[_MOVE], scratch[_SLOPE])


@compiled
def _room(work: Workspace, bounds: Floats, j: int) -> tuple[float, float]:
    """Return how far coordinate `j` may move down and up."""
    if j < _AXIAL:
        return -_LONGEST_STEP, _LONGEST_STEP
    value = work.candidate.values[at.N_SHARED + at.RADIAL]
    if j == _AXIAL:
        value += work.candidate.values[at.N_SHARED + at.EXCESS]
    return bounds[j - _AXIAL, 0] - value, bounds[j - _AXIAL, 1] - value


@compiled
def _curvature(setup: Setup, work: Workspace, bounds: Floats, scratch: Floats) -> None:
    """Fill the Newton equations, by differences of the exact gradient."""
    slope, nearby, move = scratch[_SLOPE], scratch[_NEARBY_SLOPE], scratch[_MOVE]
    normal, _, vectors = work.system
    for j in range(N_COORDINATES):
        down, up = _room(work, bounds, j)
        blocked = (down > -1e-12 and slope[j] <= 0.0) or (
            up < 1e-12 and slope[j] >= 0.0
        )
        vectors[PINNED, j] = 0.0 if blocked else math.nan
        normal[N_COORDINATES, j], vectors[RIDGE, j] = slope[j], 0.0
        for k in range(N_COORDINATES):
            move[k] = _DIFFERENCE if k == j else 0.0
            normal[j, k] = 0.0
        if not blocked:
            _probe(setup, work, move, nearby)
            for k in range(j, N_COORDINATES):
                normal[j, k] = (slope[k] - nearby[k]) / _DIFFERENCE


@compiled
def climb(setup: Setup, work: Workspace, bounds: Floats, scratch: Floats) -> float:
    """Move kernel 0 of ``work.candidate`` to a peak of correlation; return its height.

    `bounds` holds the lowest and highest axial, then radial, diffusivity.
    """
    slope, move = scratch[_SLOPE], scratch[_MOVE]
    normal, _, vectors = work.system
    height = correlation(setup, work, scratch)
    for _ in range(_MAX_STEPS):
        _curvature(setup, work, bounds, scratch)
        shift = 1e-12
        for j in range(N_COORDINATES):
            shift += 1e-3 * abs(normal[j, j])

        # A larger diagonal turns Newton's step towards the gradient, until it climbs.
        gain = 0.0
        for _ in range(12):
            if solve(work.system, N_COORDINATES):
                for j in range(N_COORDINATES):
                    down, up = _room(work, bounds, j)
                    move[j] = min(max(vectors[STEP, j], down), up)
                gain = _probe(setup, work, move, slope) - height
                if gain > 0.0:
                    break
            for j in range(N_COORDINATES):
                vectors[RIDGE, j] += shift
            shift *= 5.0
        if gain > 0.0:
            copy_kernel(work.trial, 0, work.candidate, 0)
            height += gain
        if not gain > _RELATIVE_GAIN * abs(height):
            break
    return height
