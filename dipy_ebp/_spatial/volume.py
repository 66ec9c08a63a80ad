"""Fitting a volume in two passes: each voxel alone, and then among its neighbours."""

from functools import partial

import numpy as np

from dipy_ebp._core import constants
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import read_voxels, shuffled
from dipy_ebp._core.tables import Tables
from dipy_ebp._core.upsampling import independent_steps, step_length, upsampling_factors
from dipy_ebp._parallel.volume import Runner, fit_volume
from dipy_ebp._spatial.agreement import learn_agreement
from dipy_ebp._spatial.lattice import Lattice
from dipy_ebp._spatial.second_pass import Neighbourhood, SecondPass, first_pass, unaided

N_PASSES = 2

_SAMPLE = 300  # voxels with fascicles; they fix a share to a few percent


def fit_with_neighbours(
    second_pass: SecondPass,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    deviations: Floats | None,
    runner: Runner,
) -> Tables:
    """Return the results of the mask's voxels, in C order."""
    solver = second_pass.solver
    alone = partial(first_pass, solver)
    first = fit_volume(
        alone, solver.samples_per_task, data, mask, sigmas, deviations, runner
    )
    # All agree about isotropic tissue, which would hide that bundles do not.
    positions, bundles = np.flatnonzero(mask), np.flatnonzero(first.counts("fascicles"))
    sample = bundles[shuffled(data, positions[bundles])[:_SAMPLE]]

    # The voxels beside an interpolated one are made from the same measurements.
    factors = upsampling_factors(data, positions[sample])
    steps = independent_steps(factors)
    lattice, second_pass = Lattice(mask, steps), second_pass.spaced(steps)

    def neighbourhood(centres: Integers) -> Neighbourhood:
        needed, rows, neighbours = lattice.around(centres)
        known = None if sigmas is None else sigmas[needed]
        voxels = read_voxels(data, positions[needed])
        return Neighbourhood(voxels, known, first.select(needed), rows, neighbours)

    agreement = learn_agreement(
        second_pass, neighbourhood(sample), step_length(factors)
    )
    if agreement.share < constants.LEAST_AGREEMENT:
        runner.count(len(first))
        return unaided(first)

    blocks = list(lattice.blocks())
    again = partial(second_pass, agreement)
    second = runner.gather(again, map(neighbourhood, blocks))
    return second.select(np.argsort(np.concatenate(blocks)))
