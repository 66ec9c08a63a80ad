"""Fitting a volume in two passes: each voxel alone, and then among its neighbours."""

from functools import partial

import numpy as np
from scipy.special import expit

from dipy_ebp._core import constants
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import read_voxels, rows_of, shuffled
from dipy_ebp._core.tables import Tables, concatenate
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
    steps = independent_steps(upsampling_factors(data, positions[sample]))
    lattice = Lattice(mask, steps)

    def neighbourhood(centres: Integers) -> Neighbourhood:
        around = np.column_stack([centres, lattice.neighbours(centres)])
        needed, rows = np.unique(np.append(-1, around), return_inverse=True)
        needed, rows = needed[1:], rows[1:].reshape(around.shape) - 1
        voxels, known = read_voxels(data, positions[needed]), rows_of(sigmas, needed)
        return Neighbourhood(
            voxels, known, first.select(needed), rows[:, 0].copy(), rows[:, 1:].copy()
        )

    again = partial(second_pass, solver, steps * voxel_size)
    second = runner.gather(again, map(neighbourhood, lattice.blocks))
    rows = np.argsort(np.concatenate(lattice.blocks))

    del first.voxels["usual_sigmas"]
    costs, gains = second.voxels.pop("costs")[rows], np.full(len(rows), -np.inf)
    np.subtract(first.voxels.pop("costs"), costs, gains, where=costs < np.inf)
    like = np.zeros(len(rows))
    if np.count_nonzero(gains[bundles] > 0) >= _LEAST_GAINED * len(bundles):
        like = _like_neighbours(lattice, gains)
    rows = np.where(like > 0.5, len(rows) + rows, np.arange(len(rows)))
    chosen = concatenate([first, second]).select(rows, consume=True)
    chosen.voxels["like_neighbours"] = like
    return chosen


def _like_neighbours(lattice: Lattice, gains: Floats) -> Floats:
    """Return the chance that each voxel is like its neighbours.

    `gains` are how far they lowered its cost. Before that is seen, its odds depend on
    how many of them are like their own.
    """
    has_gained, shares = gains > 0, np.zeros(len(gains))
    for centres in lattice.blocks:
        around = lattice.neighbours(centres)
        heard = (around >= 0) & np.isfinite(gains[around])
        shares[centres] = (heard & has_gained[around]).sum(1) / heard.sum(1).clip(1)
    return expit(np.log(constants.LIKE_ODDS) * shares + 0.5 * gains)
