"""The arrays that the compiled functions share, and what each row or column means.

The solver works in units in which the unweighted signal is about 1 and free water
has a diffusivity of 3.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import logsumexp

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._core.btensors import unit_tensors
from dipy_ebp._core.prior import Prior
from dipy_ebp._solver.exponential import DOUBLE_CUTOFF, SINGLE_CUTOFF
from dipy_ebp._solver.linalg import System, new_system
from dipy_ebp._solver.simd import aligned, aligned_zeros

FREE_DIFFUSIVITY = 3.0
N_ISOTROPIC = 3
_STICK_DIFFUSIVITY = 2.0  # along a neurite

# The parameter vector: the isotropic weights, the restriction, then each kernel's own.
STATIONARY, TISSUE_WATER, FREE_WATER, RESTRICTION = range(4)
N_SHARED = 4
WEIGHT, EXCESS, RADIAL, SPREAD, FAN_PLUS, FAN_CROSS, TILT_U, TILT_V = range(8)
PER_KERNEL = 8

# Rows of Measurements.scheme. WEIGHTED is 0 for a b0, else 1, and TISSUE_RATE is the
# diffusivity of tissue water. After the isotropic kernels come the b-tensors and what
# `neurites` needs, but only in a table where some b-tensors are not linear.
G_X, G_Y, G_Z, B_VALUE, WEIGHTED, TISSUE_RATE, FIRST_ISOTROPIC = range(7)
B_XX = FIRST_ISOTROPIC + N_ISOTROPIC
B_XY, B_XZ, B_YY, B_YZ, B_ZZ, STICK_LOSS = range(B_XX + 1, B_XX + 7)

# Rows of a table of priors, which has one column a parameter.
MEAN, PRECISION, LOWER, UPPER = range(4)
# A Gaussian tilt of this precision is as high as a flat prior on the hemisphere.
ANY_DIRECTION = 1.0

# Rows of Workspace.signals. USED is 1 for a measurement that takes part, else 0.
# RESIDUAL is zero where USED is; ERROR is not, so that it can score held-out samples.
# KEPT is the residual of the last step that refinement accepted.
MEASURED, USED, CLEAN, RESIDUAL, ERROR, KEPT, SLOPE, TARGET = range(8)

# Entries of Workspace.noise. SIGMA is the present estimate, which sets the noise floor.
# Its prior is centred on PRIOR_SIGMA, and is worth PRIOR_DOF measurements. The mean
# variance of a sample is VARIANCE_SHARE * SIGMA**2. Evidence is never judged by less
# than LEAST_SIGMA, and the floor is never that of more than MOST_SIGMA.
SIGMA, LEAST_SIGMA, MOST_SIGMA, PRIOR_SIGMA, PRIOR_DOF = range(5)
N_USED, VARIANCE_SHARE = range(5, 7)


class Measurements(NamedTuple):
    """A gradient table, laid out for the compiled code."""

    scheme: Table
    order: Integers  # the measurement in each column of scheme; b0s come first
    n_b0: int
    nominal: Table  # the scheme itself, unless that is made one voxel's own


class Solution(NamedTuple):
    """A mixture that is being fitted."""

    values: Floats  # the parameter vector
    frames: Floats  # (kernels, 3, 3): the axis, and the tangents u and v


class Workspace(NamedTuple):
    """One thread's scratch arrays."""

    signals: Table
    jacobian: Table
    system: System
    weights: Floats  # the unknowns of NNLS
    noise: Floats
    best: Solution
    candidate: Solution
    trial: Solution


def n_parameters(n_kernels: int) -> int:
    """Return the length of the parameter vector."""
    return N_SHARED + PER_KERNEL * n_kernels


def new_workspace(
    n_measurements: int, max_kernels: int, dtype: DTypeLike = float
) -> Workspace:
    """Allocate scratch arrays, with signals of a given precision."""
    size = n_parameters(max_kernels)

    def solution() -> Solution:
        return Solution(np.zeros(size), np.zeros((max_kernels, 3, 3)))

    return Workspace(
        signals=aligned_zeros(TARGET + 1, n_measurements, dtype),
        jacobian=aligned_zeros(size, n_measurements, dtype),
        system=new_system(size),
        weights=np.zeros(N_ISOTROPIC + max_kernels),
        noise=np.zeros(VARIANCE_SHARE + 1),
        best=solution(),
        candidate=solution(),
        trial=solution(),
    )


def _stick_loss(b: Floats, shapes: Floats) -> Floats:
    """Return how far each shape lowers the log signal of a powder of sticks."""
    cosines, weights = np.polynomial.legendre.leggauss(32)

    def log_signal(shapes: Floats) -> Floats:
        along = (1 - shapes) / 3 + np.outer(cosines**2, shapes)
        return logsumexp(-_STICK_DIFFUSIVITY * b * along, 0, weights[:, None])

    return log_signal(np.ones_like(shapes)) - log_signal(shapes)


def make_scheme(
    acquisition: Acquisition,
    unit: float,
    order: Integers | slice = slice(None),
    dtype: DTypeLike = float,
    tissue_water_ratio: float = Prior.tissue_water_ratio,
) -> Table:
    """Return the table of measurements in an order, for a unit of diffusivity."""
    b, weighted = acquisition.bvals[order] * unit, ~acquisition.is_b0[order]
    cutoff = SINGLE_CUTOFF if dtype == np.float32 else DOUBLE_CUTOFF
    rates = FREE_DIFFUSIVITY * np.array([0, tissue_water_ratio, 1])
    decay = np.exp(-np.minimum(np.outer(rates, b), cutoff))
    tissue_rate = np.full_like(b, rates[TISSUE_WATER])
    rows = [acquisition.bvecs[order].T, b, weighted, tissue_rate, decay]
    if not acquisition.is_linear:
        tensors = unit_tensors(acquisition.bvecs[order], acquisition.shapes[order])
        loss = _stick_loss(b, acquisition.shapes[order])
        rows += [b * tensors.T[np.triu_indices(3)], loss]
    return aligned(np.vstack(rows), dtype)
