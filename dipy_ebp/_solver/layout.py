"""The arrays that the compiled functions share, and what each row or column means.

The solver works in units in which the unweighted signal is about 1 and free water
has a diffusivity of 3.
"""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._solver.simd import aligned, aligned_zeros

ISOTROPIC_DIFFUSIVITIES = (0.0, 0.8, 3.0)
N_ISOTROPIC = len(ISOTROPIC_DIFFUSIVITIES)

# The parameter vector: the isotropic weights, the restriction, then each kernel's own.
STATIONARY, TISSUE_WATER, FREE_WATER, RESTRICTION = range(4)
N_SHARED = 4
WEIGHT, EXCESS, RADIAL, SPREAD, FAN_PLUS, FAN_CROSS, TILT_U, TILT_V = range(8)
PER_KERNEL = 8

# Rows of Measurements.scheme. The isotropic kernels follow the b-value.
G_X, G_Y, G_Z, B_VALUE, FIRST_ISOTROPIC = range(5)

# Rows of the table of priors, which has one column a parameter. Weights and tilts have
# a flat prior, and so no PRECISION. WHOLE_PRECISION gives them that of the Gaussian
# with the same height, for the evidence.
MEAN, PRECISION, LOWER, UPPER, WHOLE_PRECISION = range(5)

# After a kernel's axis and its two tangents come what neighbours say of it. ANCHOR is
# the axis that they propose, over the standard deviation of each tilt from it, or zero.
# HINT is the prior's centre for its relative weight, usually 1, and for its FAN_PLUS.
ANCHOR, HINT, N_FRAME_ROWS = range(3, 6)
HINTED_WEIGHT, HINTED_FAN = range(2)

# Rows of Workspace.signals. USED is 1 for a measurement that takes part, else 0.
# RESIDUAL is zero where USED is; ERROR is not, so that it can score held-out samples.
# KEPT is the residual of the last step that refinement accepted.
MEASURED, USED, CLEAN, RESIDUAL, ERROR, KEPT, SLOPE, TARGET = range(8)

# Entries of Workspace.noise. SIGMA is the present estimate. The belief held before the
# fit is BELIEVED_SIGMA, worth BELIEF_DOF measurements. The mean variance of a sample
# is VARIANCE_SHARE * SIGMA**2; that of the samples that matter is INFLATION times it.
# Evidence is never judged by less than LEAST_SIGMA.
SIGMA, MOST_SIGMA, BELIEVED_SIGMA, BELIEF_DOF = range(4)
N_USED, VARIANCE_SHARE, LEAST_SIGMA, INFLATION = range(4, 8)


class Measurements(NamedTuple):
    """A gradient table, laid out for the compiled code."""

    scheme: Floats
    order: Integers  # the measurement in each column of scheme; b0s come first
    n_b0: int


class Solution(NamedTuple):
    """A mixture that is being fitted."""

    values: Floats  # the parameter vector
    frames: Floats  # (kernels, 5, 3): the axis, tangents u and v, anchor and hint


class Workspace(NamedTuple):
    """One thread's scratch arrays."""

    signals: Floats
    jacobian: Floats
    normal: Floats  # the normal matrix, with the right-hand side in the row after it
    ridge: Floats  # added to the diagonal, to damp a step
    factor: Floats
    step: Floats
    pinned: Floats  # the step of each parameter that is held, else NaN
    weights: Floats  # the unknowns of NNLS
    noise: Floats
    best: Solution
    candidate: Solution
    trial: Solution


def n_parameters(n_kernels: int) -> int:
    """Return the length of the parameter vector."""
    return N_SHARED + PER_KERNEL * n_kernels


def new_workspace(n_measurements: int, max_kernels: int) -> Workspace:
    """Allocate scratch arrays."""
    size = n_parameters(max_kernels)

    def solution() -> Solution:
        return Solution(np.zeros(size), np.zeros((max_kernels, N_FRAME_ROWS, 3)))

    return Workspace(
        signals=aligned_zeros(TARGET + 1, n_measurements),
        jacobian=aligned_zeros(size, n_measurements),
        normal=aligned_zeros(size + 1, size),
        ridge=np.zeros(size),
        factor=aligned_zeros(size, size + 1),
        step=np.zeros(size),
        pinned=np.zeros(size),
        weights=np.zeros(N_ISOTROPIC + max_kernels),
        noise=np.zeros(INFLATION + 1),
        best=solution(),
        candidate=solution(),
        trial=solution(),
    )


def make_scheme(
    acquisition: Acquisition, unit: float, order: Integers | slice = slice(None)
) -> Floats:
    """Return the table of measurements in an order, for a unit of diffusivity."""
    b = acquisition.bvals[order] * unit
    decay = np.exp(-np.minimum(np.outer(ISOTROPIC_DIFFUSIVITIES, b), 100))
    return aligned(np.vstack([acquisition.bvecs[order].T, b, decay]))
