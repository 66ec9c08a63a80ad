"""Where to put the next kernel, and which moves to try."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel, fan, set_axis, tilt
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.products import screen
from dipy_ebp._solver.refined.search import Search, recorded
from dipy_ebp._solver.refined.setup import Setup

# The moves. ATOM adds the kernel that best matches the residual. TRIAD starts with
# three at right angles, of which no single one explains much. SPLIT divides the most
# fanned kernel, and DROP removes the weakest.
NONE, ATOM, TRIAD, SPLIT, DROP = range(5)
Move = tuple[int, int]  # one of those, and which atom, triad or kernel

_LEAST_OFFSET = 0.3  # radians


@compiled
def append_kernel(setup: Setup, mixture: Solution, count: int, axis: Floats) -> int:
    """Append a typical kernel along an axis, and count the kernels."""
    for p in range(first_parameter(count), first_parameter(count + 1)):
        mixture.values[p] = setup.priors[count + 1, at.MEAN, p]
    set_axis(mixture.frames, count, axis[0], axis[1], axis[2])
    return count + 1


@compiled
def _most_fanned(mixture: Solution, count: int) -> int:
    """Return the kernel that looks most like two."""
    widest, largest = 0, -1.0
    for k in range(count):
        fanned = fan(mixture.values, k)[0] * mixture.values[first_parameter(k)]
        if fanned > largest:
            widest, largest = k, fanned
    return widest


@compiled
def split(setup: Setup, mixture: Solution, count: int, k: int) -> None:
    """Replace kernel `k` by two round ones, one on either side of it.

    A kernel that covers a narrow crossing leaves a residual that matches neither
    fascicle, so the screen alone would miss them.
    """
    values, row = mixture.values, first_parameter(k)
    size, along_u, along_v = fan(values, k)
    offset = max(2.0 * math.sqrt(size * values[row + at.SPREAD]), _LEAST_OFFSET)
    values[row + at.WEIGHT] *= 0.5
    narrow = abs(values[row + at.SPREAD] - size)
    values[row + at.SPREAD] = max(
        narrow, 0.5 * setup.priors[count + 1, at.MEAN, row + at.SPREAD]
    )
    for p in range(row + at.FAN_PLUS, row + at.PER_KERNEL):
        values[p] = 0.0
    copy_kernel(mixture, k, mixture, count)
    tilt(mixture.frames, k, offset * along_u, offset * along_v)
    tilt(mixture.frames, count, -offset * along_u, -offset * along_v)


@compiled
def plan(setup: Setup, search: Search, count: int, sigma: float) -> tuple[Move, Move]:
    """Return the moves that are worth trying, the likelier first."""
    clear = setup.constants.CLEAR_MATCH * sigma / setup.care
    atom, match = screen(setup.atoms, search.residuals, count)
    # Kernels absorb all of an atom that a tensor can show, so only the rest need match.
    least_match = setup.constants.LEAST_MATCH * setup.novelty * sigma / setup.care
    by_atom = ATOM if match > least_match else NONE, atom
    if count == 0:
        triad, rival = screen(setup.triads, search.residuals, count)
        other = TRIAD if setup.max_kernels >= 3 and rival > clear else NONE, triad
    else:
        k, rival = _most_fanned(recorded(search, count), count), clear
        least_fan = math.radians(setup.constants.SPLIT_FAN) * (count - 1) / setup.care
        other = SPLIT if fan(search.values[count], k)[0] >= least_fan else NONE, k
    return (by_atom, other) if match > rival else (other, by_atom)
