"""Choosing a mixture, and choosing which of its fascicles to show."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver import output as out
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.output import Output
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.posterior import Posterior, assess, mean_density, presence
from dipy_ebp._solver.refined.refine import NO_RIVAL, refine
from dipy_ebp._solver.refined.search import first_direction
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.voxel import report

# The search stops early, so the mixture that is chosen is then taken nearer its peak.
_FINAL_DAMPING = 3e-4


@compiled
def choose(setup: Setup, posterior: Posterior, hypothesis: int) -> tuple[int, float]:
    """Return the size that is likeliest to be true and to have every direction right.

    That likelihood comes second. At low b, a voxel can show that it holds more than one
    direction without showing where the others lie.
    """
    chosen, highest = 0, 0.0
    if presence(posterior) < setup.constants.LEAST_PRESENCE:
        return chosen, highest
    useful, rows = math.radians(setup.constants.USEFUL_ANGLE), posterior.directions
    for count in range(1, posterior.chances.shape[1]):
        chance, first = posterior.chances[hypothesis, count], first_direction(count)
        for k in range(first, first + count if chance else 0):
            error = rows[hypothesis, k, row.MAJOR] + rows[hypothesis, k, row.MINOR]
            chance *= -math.expm1(-(useful**2) / error)
        if chance > highest:
            chosen, highest = count, chance
    return chosen, highest


@compiled
def _show(
    setup: Setup, posterior: Posterior, output: Output, v: int, scale: float
) -> None:
    """Assess the fascicles of voxel `v`, and keep those that are probable enough.

    The largest is judged by the chance that there is any. The largest of those that
    fail is kept apart, for the ODF.
    """
    rows = output.fascicles[v, : output.ledger[out.N_FASCICLES, v]]
    voxel, shown = output.voxels[v], 0
    for j in range(len(rows)):
        rows[j, out.DENSITY] = scale * mean_density(posterior, rows, j)
    for j in range(len(rows)):
        fraction = rows[j, out.FRACTION]
        probability, cone = assess(posterior, rows[j, out.AXIS :])
        rows[j, out.PROBABILITY], rows[j, out.CONE] = probability, cone
        chance = probability if j else presence(posterior)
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
        voxel[out.STOPPING] = presence(posterior) * fibres / tissue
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
    posterior: Posterior,
    count: int,
    scale: float,
    output: Output,
    v: int,
) -> float:
    """Polish ``work.best``, write it to voxel `v`, and return its sum of squares."""
    best, constants, tolerance = work.best, setup.constants, setup.final_tolerance
    squares, _ = refine(setup, work, best, count, _FINAL_DAMPING, tolerance, NO_RIVAL)
    s0 = total_weight(best.values, count)
    for j in range(at.N_ISOTROPIC):
        s0 += best.values[j]
    levels = s0, work.noise[at.SIGMA], math.sqrt(squares / work.noise[at.N_USED])
    limits = constants.MERGE_ANGLE, constants.LEAST_FRACTION, constants.LEAST_SHARE
    units = scale, setup.diffusivity_unit
    report(setup.table, work, count, levels, units, limits, output, v)
    _show(setup, posterior, output, v, scale)
    _turn(setup.axes, output.voxels[v, out.DOUBTFUL_AXIS :])
    for column in out.AXIS, out.FAN_AXIS:
        for k in range(count):
            _turn(setup.axes, output.kernels[v, k, column:])
        for k in range(output.ledger[out.N_FASCICLES, v]):
            _turn(setup.axes, output.fascicles[v, k, column:])
    return squares
