"""Where to put the next kernel, and which moves to try."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel, fan, set_axis, tilt
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.products import screen
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.search import Search, recorded
from dipy_ebp._solver.refined.setup import THOROUGH, Setup

# The moves. ATOM adds the kernel that best matches the residual. TRIAD starts with
# three at right angles, of which no single one explains much. SPLIT and SPLIT_NEXT
# divide the most and the second most fanned kernel. RELAX adds none.
NONE, ATOM, TRIAD, SPLIT, SPLIT_NEXT, RELAX = range(6)

_FAINT_ATOM, _CLEAR_ATOM, _CLEAR_TRIAD = 0.7, 2.0, 3.0  # correlations, in sigmas
_CLEAR_SHARE = 0.3  # of the residual, explained by one atom
_FLAT_FAN = 0.12  # radians; more than one bundle is likely to have
_LEAST_OFFSET = 0.2  # radians

# These only save time. Large mixtures cost most to try and seldom win, so for each
# kernel past the first a move needs this much more of a fan, or of a correlation.
_FURTHER_FAN, _FURTHER_ATOM = 0.02, 0.3


@compiled
def append_kernel(setup: Setup, mixture: Solution, count: int, axis: Floats) -> None:
    """Append a typical kernel, of no weight yet, along an axis."""
    for p in range(first_parameter(count), first_parameter(count + 1)):
        mixture.values[p] = setup.prior[at.MEAN, p]
    set_axis(mixture.frames, count, axis[0], axis[1], axis[2])
    for d in range(3):
        mixture.frames[count, at.ANCHOR, d] = 0.0
        mixture.frames[count, at.HINT, d] = 1.0 if d == at.HINTED_WEIGHT else 0.0


@compiled
def most_fanned(mixture: Solution, count: int, but: int) -> int:
    """Return the kernel, other than `but`, that looks most like two."""
    widest, largest = 0, -1.0
    for k in range(count):
        fanned = fan(mixture.values, k)[0] * mixture.values[first_parameter(k)]
        if k != but and fanned > largest:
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
    values[row + at.SPREAD] = max(narrow, 0.5 * setup.prior[at.MEAN, row + at.SPREAD])
    for p in range(row + at.FAN_PLUS, row + at.PER_KERNEL):
        values[p] = 0.0
    copy_kernel(mixture, k, mixture, count)
    tilt(mixture.frames, k, offset * along_u, offset * along_v)
    tilt(mixture.frames, count, -offset * along_u, -offset * along_v)


@compiled
def relax(setup: Setup, mixture: Solution, count: int) -> None:
    """Make every kernel typical again, and nudge the first along its fan.

    Two flat fans that lie between two fascicles mimic them, and are a local optimum.
    Two narrow kernels there are not, and slide off to the fascicles.
    """
    _, along_u, along_v = fan(mixture.values, 0)
    tilt(mixture.frames, 0, _LEAST_OFFSET * along_u, _LEAST_OFFSET * along_v)
    for k in range(count):
        for p in range(first_parameter(k) + at.EXCESS, first_parameter(k + 1)):
            mixture.values[p] = setup.prior[at.MEAN, p]


@compiled
def plan(
    setup: Setup, search: Search, count: int
) -> tuple[tuple[int, int, int, int], int, int]:
    """Return the moves worth trying, likeliest first, and the best atom and triad."""
    sigma, triad, match = search.scores[count, row.SIGMA], 0, 0.0
    squares = search.scores[count, row.ANGULAR]
    further = 0 if setup.effort == THOROUGH else count - 1
    atom, correlation = screen(setup.atoms, search.residuals, count)
    if count == 0:
        if setup.max_kernels >= 3 and correlation**2 < _CLEAR_SHARE * squares:
            triad, match = screen(setup.triads, search.residuals, count)
        other, atom_first = (
            TRIAD if match > _CLEAR_TRIAD * sigma else NONE,
            correlation > match,
        )
    else:
        widest = most_fanned(recorded(search, count), count, -1)
        fanned = fan(search.values[count], widest)[0] >= _FURTHER_FAN * further
        other, atom_first = SPLIT if fanned else NONE, correlation > _CLEAR_ATOM * sigma
    first, second = (ATOM, other) if atom_first else (other, ATOM)
    if count and correlation < (_FAINT_ATOM + _FURTHER_ATOM * further) * sigma:
        second = NONE

    flat = 0
    for k in range(count):
        flat += fan(search.values[count], k)[0] > _FLAT_FAN
    before, after = (RELAX, SPLIT_NEXT) if flat >= 2 else (NONE, NONE)
    return (before, first, second, after), atom, triad
