"""What the refined pursuit works out once for a gradient table and a prior."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dipy_ebp._core import constants
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._core.grids import hemisphere
from dipy_ebp._core.prior import Prior
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.exponential import SINGLE_CUTOFF
from dipy_ebp._solver.refined.prior_table import (
    count_costs,
    denoising_costs,
    diffusivity_unit,
    prior_tables,
)
from dipy_ebp._solver.simd import aligned

_N_ATOMS = 64  # about 18 degrees apart; refinement does the rest
_OBLIQUE = np.sqrt([2, 3, 5])  # no symmetry of a table maps this onto itself


class Setup(NamedTuple):
    """What all voxels and threads share. It is only read."""

    table: at.Measurements
    axes: Floats  # of the solver's frame, as rows in that of the b-vectors
    atoms: Table  # the kernels that the oracle screens
    atom_axes: Floats
    novelty: float  # how much of an atom lies beyond what a tensor can show
    triads: Table  # sums of three orthogonal kernels, likewise
    triad_axes: Floats  # three rows a triad
    priors: Floats  # a table for each number of kernels
    count_costs: Floats  # of each number of kernels
    care: float  # how thorough the search is
    pair_dof: float  # of the prior on a fan or a tilt
    background_snr: float  # below which kernels grow improbable
    least_share: float  # of the largest fascicle
    outlier_rate: float
    sigma_dof: float  # how many measurements the prior's noise level is worth
    noise_inflation: float
    constants: Any  # a record of `_core.constants`
    rician: bool
    outer_b: float  # at which densities are taken
    max_kernels: int
    diffusivity_unit: float  # mm^2/s


def make_setup(
    acquisition: Acquisition, prior: Prior, rician: bool, max_kernels: int
) -> Setup:
    """Lay the table and the prior out, and compute what the oracle screens."""
    # A tensor's six directions show one kernel, and each further one takes seven.
    max_kernels = min((acquisition.count_directions() + 1) // 7, max_kernels)
    # The search starts from fixed directions. In the table's own axes they turn with
    # it, so the result does not depend on the frame of the b-vectors.
    own_axes = np.ascontiguousarray(acquisition.own_axes())
    acquisition = acquisition._replace(bvecs=acquisition.bvecs @ own_axes.T)
    order = _own_order(acquisition)
    scheme = at.make_scheme(
        acquisition,
        diffusivity_unit(prior),
        order,
        np.float32,
        prior.tissue_water_ratio,
    )
    priors = prior_tables(prior, max_kernels)
    typical = priors[0, at.MEAN, at.N_SHARED :]
    axes, triad_axes = _screened_axes()
    isotropic_basis = acquisition.isotropic_basis()[order].T

    def angular_signals(axes: Floats) -> Floats:
        kernels = _typical_kernels(
            scheme[:, : len(order)],
            acquisition.shapes[order].astype(np.float32),
            typical.astype(np.float32),
            axes.reshape(-1, 3),
        )
        kernels = kernels.reshape(len(axes), -1, len(order)).sum(axis=1)
        return kernels - kernels @ isotropic_basis.T @ isotropic_basis

    atoms = _unit_rows(angular_signals(axes))
    shares = np.linalg.eigvalsh(atoms @ atoms.T) / len(atoms)
    return Setup(
        table=at.Measurements(scheme, order, int(acquisition.is_b0.sum()), scheme),
        axes=own_axes,
        atoms=atoms,
        atom_axes=axes,
        novelty=float(np.sqrt(max(1 - shares[-5:].sum(), 0))),
        triads=_unit_rows(angular_signals(triad_axes)),
        triad_axes=triad_axes.reshape(-1, 3),
        priors=priors,
        count_costs=count_costs(prior, max_kernels)
        + denoising_costs(prior, max_kernels),
        care=1.0,
        pair_dof=constants.TAIL_DOF,
        background_snr=constants.BACKGROUND_SNR,
        least_share=constants.LEAST_SHARE,
        outlier_rate=prior.outlier_rate,
        sigma_dof=0.5 * (prior.sigma[0] / prior.sigma[1]) ** 2 if prior.sigma else 0.0,
        noise_inflation=prior.noise_inflation,
        constants=constants.as_record(),
        rician=rician,
        outer_b=acquisition.outer_b * diffusivity_unit(prior),
        max_kernels=max_kernels,
        diffusivity_unit=diffusivity_unit(prior),
    )


def _own_order(acquisition: Acquisition) -> Integers:
    """Return an order of the measurements, b0s first, that is not the stored one.

    Rounding in single precision is then the same however the scan was stored, but for
    the order among repeats of one measurement.
    """
    heights = np.abs(acquisition.bvecs @ _OBLIQUE)
    keys = acquisition.shapes, acquisition.bvals, heights.round(9), ~acquisition.is_b0
    return np.lexsort(keys)


def _typical_kernels(
    scheme: Table, shapes: Floats, typical: Floats, axes: Floats
) -> Floats:
    """Return, roughly, the signal of the prior's central kernel along each axis."""
    b, cosines = (
        scheme[at.B_VALUE],
        axes.astype(scheme.dtype) @ scheme[at.G_X : at.G_Z + 1],
    )
    damping = 1 / (1 + 2 * b * shapes**2 * typical[at.EXCESS] * typical[at.SPREAD] ** 2)
    along = shapes * damping * cosines**2 + (1 - shapes) / 3
    exponent = b * (typical[at.RADIAL] + typical[at.EXCESS] * along)
    return np.sqrt(damping) * np.exp(-np.minimum(exponent, SINGLE_CUTOFF))


def _unit_rows(signals: Floats) -> Table:
    lengths = np.linalg.norm(signals, axis=1, keepdims=True)
    return aligned(signals / np.maximum(lengths, 1e-100), np.float32)


def _spokes(normals: Floats, angles: Floats) -> Floats:
    """Return, for each angle, an axis at right angles to each normal."""
    first = np.cross(normals, [0, 0, 1])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    cosines, sines = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
    return cosines * first + sines * np.cross(normals, first)


@cache
def _screened_axes() -> tuple[Floats, Floats]:
    axes = hemisphere(_N_ATOMS)
    return axes, _triads(axes)


def _triads(axes: Floats) -> Floats:
    """Return sets of three orthogonal axes that cover every orientation."""
    # Each set has an axis within 55 degrees of z, and repeats every quarter turn.
    normals, angles = axes[axes[:, 2] > 0.6], np.arange(4) * np.pi / 8
    sets = normals, _spokes(normals, angles), _spokes(normals, angles + np.pi / 2)
    return np.stack(np.broadcast_arrays(*sets), axis=-2).reshape(-1, 3, 3)
