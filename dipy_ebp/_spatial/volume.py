"""Fitting a volume in two passes: each voxel alone, and then among its neighbours."""

from functools import partial

import numpy as np

from dipy_ebp._core import constants
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import read_voxels, shuffled
from dipy_ebp._core.tables import Tables
from dipy_ebp._core.upsampling import independent_steps, upsampling_factors
from dipy_ebp._parallel.volume import Runner, fit_volume
from dipy_ebp._solver.refined.solver import RefinedSolver
from dipy_ebp._spatial.lattice import Lattice
from dipy_ebp._spatial.second_pass import Neighbourhood, first_pass, second_pass

N_PASSES = 2

_SAMPLE = 100  # voxels with fascicles, which show any upsampling
# Neighbours are unrelated if they foretell under this share of the white matter.
_LEAST_GAINED = 0.2


def fit_with_neighbours(
    solver: RefinedSolver,
    voxel_size: Floats,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    deviations: Floats | None,
    runner: Runner,
) -> Tables:
    """Return the results of the mask's voxels, in C order."""
    alone = partial(first_pass, solver)
    first = fit_volume(
        alone, solver.samples_per_task, data, mask, sigmas, deviations, runner
    )
    positions, bundles = np.flatnonzero(mask), np.flatnonzero(first.counts("fascicles"))
    sample = bundles[shuffled(data, positions[bundles])[:_SAMPLE]]

    # The voxels beside an interpolated one are made from the same measurements.
    factors = upsampling_factors(data, positions[sample])
    steps = independent_steps(factors)
    lattice = Lattice(mask, steps)

    def neighbourhood(centres: Integers) -> Neighbourhood:
        needed, rows, neighbours = lattice.around(centres)
        known = None if sigmas is None else sigmas[needed]
        voxels = read_voxels(data, positions[needed])
        return Neighbourhood(voxels, known, first.select(needed), rows, neighbours)

    blocks = list(lattice.blocks())
    again = partial(second_pass, solver, steps * voxel_size)
    second = runner.gather(again, map(neighbourhood, blocks))
    second = second.select(np.argsort(np.concatenate(blocks)))

    like = second.voxels["like_neighbours"][bundles]
    gained = np.count_nonzero(like / constants.LIKE_ODDS > 1 - like)
    if gained >= _LEAST_GAINED * len(bundles):
        return second
    del first.voxels["costs"], first.voxels["usual_sigmas"]
    first.voxels["like_neighbours"] = np.zeros(len(first))
    return first
