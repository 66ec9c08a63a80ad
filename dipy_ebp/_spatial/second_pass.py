"""Fitting voxels again, with the mean of their neighbours as a prior."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core import constants
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.deviations import in_frame
from dipy_ebp._core.inputs import rows_of
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.bundles import bundles_of, shared_parameters
from dipy_ebp._solver.nonlinearity import writable_table
from dipy_ebp._solver.output import new_output
from dipy_ebp._solver.refined.guided import Guide, guide_batch
from dipy_ebp._solver.refined.pooling import Patch, Pool
from dipy_ebp._solver.refined.prior_table import (
    count_costs,
    denoising_costs,
    prior_tables,
)
from dipy_ebp._solver.refined.search import new_search
from dipy_ebp._solver.refined.solver import RefinedSolver, thread_scratch
from dipy_ebp._solver.simd import aligned_zeros
from dipy_ebp._spatial.lattice import OFFSETS


class Neighbourhood(NamedTuple):
    """Some voxels, and all that is needed to fit them again. It is one task."""

    data: Floats  # of the centres and their neighbours
    sigmas: Floats | None
    first: Tables
    centres: Integers
    neighbours: Integers  # (centres, offsets), or -1


def first_pass(
    solver: RefinedSolver,
    data: Floats,
    sigmas: Floats | None,
    deviations: Floats | None,
) -> Tables:
    """Fit voxels on their own, and keep what the second pass must know of that."""
    batch = solver.new_batch(data, sigmas, deviations)
    tables = solver.run(batch)
    tables.voxels.update(costs=batch.costs, usual_sigmas=batch.usual_sigmas)
    return tables


def second_pass(solver: RefinedSolver, spacing: Floats, *task: object) -> Tables:
    """Fit the centres of a neighbourhood, which is given field by field."""
    around = Neighbourhood._make(task)
    patch, centres = _patch(solver, around, spacing), around.centres
    first = around.first.voxels
    batch = solver.new_batch(
        around.data[centres],
        rows_of(around.sigmas, centres),
        rows_of(first.get("grad_dev"), centres),
    )._replace(
        outliers=patch.outliers[centres], usual_sigmas=first["usual_sigmas"][centres]
    )

    table = writable_table(solver.setup.table)
    alone = solver.setup._replace(table=table, care=constants.CARE)
    size, n_measurements = alone.max_kernels, around.data.shape[1]
    pool = Pool(
        mended=aligned_zeros(len(around.data), n_measurements, np.float32),
        reach=np.zeros((len(around.data), len(OFFSETS))),
        weights=np.zeros(len(OFFSETS)),
        total=aligned_zeros(1, n_measurements),
        mean=np.zeros(n_measurements),
    )
    of_mean = alone._replace(
        priors=prior_tables(solver.prior, size, pooled=True),
        count_costs=count_costs(solver.prior, size),
        pair_dof=constants.POOLED_FAN_DOF,
        rician=False,  # the floor is taken out of each neighbour
    )
    setup = alone._replace(
        priors=alone.priors.copy(),
        count_costs=denoising_costs(solver.prior, size),
        background_snr=constants.BACKGROUND_SNR / constants.CARE,
        least_share=constants.LEAST_SHARE_WITH_NEIGHBOURS,
    )
    guide = Guide(
        of_mean,
        new_search(n_measurements, size),
        patch,
        pool,
        centres,
        around.neighbours,
    )
    output = new_output(len(centres), size)
    guide_batch(setup, *thread_scratch(setup), guide, batch, output)
    tables = solver.tabulate(batch, output)
    tables.voxels["costs"] = batch.costs
    return tables


def _patch(solver: RefinedSolver, around: Neighbourhood, spacing: Floats) -> Patch:
    first, axes = around.first, solver.axes.T
    kernels = bundles_of(first, "kernels", slice(None))
    return Patch(
        solver.levelled(around.data),
        in_frame(first.voxels.get("grad_dev"), solver.axes),
        first.outliers(around.data.shape[1]),
        first.voxels["S0"],
        first.voxels["sigma"],
        shared_parameters(first),
        kernels._replace(
            dirs=_turned(kernels.dirs, axes), fan_dirs=_turned(kernels.fan_dirs, axes)
        ),
        _turned(OFFSETS * spacing / spacing.min(), axes),
    )


def _turned(vectors: Floats, axes: Floats) -> Floats:
    """Return the vectors whose components along the rows of `axes` are given."""
    # Not by BLAS, whose rounding depends on the size of the batch.
    return np.einsum("...i,ij->...j", vectors, np.ascontiguousarray(axes))
