"""Choosing a mixture, and choosing which of its fascicles to show."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver import output as out
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.output import Output
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.posterior import assess, mean_density
from dipy_ebp._solver.refined.search import Search, recorded
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.voxel import report


@compiled
def _choose(setup: Setup, work: Workspace, search: Search) -> int:
    """Put the best mixture in ``work.best``, and return its size.

    That is the likeliest to be true and to have every direction right. At low b, a
    voxel can show that it holds more than one direction, but not where the others lie.
    """
    chosen, highest, useful = 0, 0.0, math.radians(setup.constants.USEFUL_ANGLE)
    is_empty = 1.0 - search.chances[0] < setup.constants.LEAST_PRESENCE
    for count in range(1, 0 if is_empty else len(search.chances)):
        chance, rows = search.chances[count], search.directions[count]
        for k in range(count if chance else 0):
            chance *= -math.expm1(
                -(useful**2) / (rows[k, row.MAJOR] + rows[k, row.MINOR])
            )
        if chance > highest:
            chosen, highest = count, chance
    copy_mixture(recorded(search, chosen), work.best, chosen)
    work.noise[at.SIGMA] = search.scores[chosen, row.SIGMA]
    return chosen


@compiled
def _show(setup: Setup, search: Search, output: Output, v: int, scale: float) -> None:
    """Assess the fascicles of voxel `v`, and keep those that are probable enough.

    The largest is judged by the chance that there is any. The largest of those that
    fail is kept apart, for the ODF.
    """
    rows = output.fascicles[v, : output.ledger[out.N_FASCICLES, v]]
    voxel, shown, presence = output.voxels[v], 0, 1.0 - search.chances[0]
    for j in range(len(rows)):
        rows[j, out.DENSITY] = scale * mean_density(search, rows, j)
    for j in range(len(rows)):
        fraction = rows[j, out.FRACTION]
        probability, cone = assess(search, rows[j, out.AXIS :])
        rows[j, out.PROBABILITY], rows[j, out.CONE] = probability, cone
        chance = probability if j else presence
        if chance > setup.constants.LEAST_PROBABILITY:
            for column in range(rows.shape[1]):
                rows[shown, column] = rows[j, column]
            shown += 1
        elif voxel[out.DOUBTFUL_WEIGHT] == 0.0:
            voxel[out.DOUBTFUL_WEIGHT] = fraction * probability
            for d in range(3):
                voxel[out.DOUBTFUL_AXIS + d] = rows[j, out.AXIS + d]

    if output.ledger[out.N_FASCICLES, v]:
        tissue = 1.0 - voxel[at.FREE_WATER]
        fibres = tissue - voxel[at.STATIONARY] - voxel[at.TISSUE_WATER]
        voxel[out.STOPPING] = presence * fibres / tissue
    output.ledger[out.N_FASCICLES, v] = shown


@compiled
def _turn(axes: Floats, vector: Floats) -> None:
    """Take the first three entries from the solver's frame to the b-vectors'."""
    x, y, z = vector[0], vector[1], vector[2]
    for d in range(3):
        vector[d] = x * axes[0, d] + y * axes[1, d] + z * axes[2, d]


@compiled
def conclude(
    setup: Setup,
    work: Workspace,
    search: Search,
    scale: float,
    output: Output,
    v: int,
) -> int:
    """Write the best mixture to voxel `v`, and return its size."""
    count, constants = _choose(setup, work, search), setup.constants
    s0 = total_weight(work.best.values, count)
    for j in range(at.N_ISOTROPIC):
        s0 += work.best.values[j]
    squares = search.scores[count, row.SQUARES]
    levels = s0, work.noise[at.SIGMA], math.sqrt(squares / work.noise[at.N_USED])
    limits = constants.SAME_ANGLE, constants.LEAST_FRACTION, setup.least_share
    units = scale, setup.diffusivity_unit
    report(setup.table, work, count, levels, units, limits, output, v)
    _show(setup, search, output, v, scale)
    _turn(setup.axes, output.voxels[v, out.DOUBTFUL_AXIS :])
    for column in out.AXIS, out.FAN_AXIS:
        for k in range(count):
            _turn(setup.axes, output.kernels[v, k, column:])
        for k in range(output.ledger[out.N_FASCICLES, v]):
            _turn(setup.axes, output.fascicles[v, k, column:])
    return count
