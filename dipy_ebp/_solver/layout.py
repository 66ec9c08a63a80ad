"""The arrays that the compiled functions share, and what each row or column means.

The solver works in units in which the unweighted signal is about 1 and free water
has a diffusivity of 3.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_ebp._solver.simd import aligned_zeros

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

ISOTROPIC_DIFFUSIVITIES = (0.0, 0.8, 3.0)
N_ISOTROPIC = len(ISOTROPIC_DIFFUSIVITIES)
MAX_FASCICLES = 5
MAX_KERNELS = 64  # which only the published algorithm approaches
MIN_DIRECTIONS = 6

# The parameter vector: the isotropic weights, the restriction, then each kernel's own.
STATIONARY, TISSUE_WATER, FREE_WATER, RESTRICTION = range(4)
N_SHARED = 4
WEIGHT, EXCESS, RADIAL, SPREAD, FAN_PLUS, FAN_CROSS, TILT_U, TILT_V = range(8)
PER_KERNEL = 8

# Rows of Problem.scheme. The isotropic kernels follow the b-value.
G_X, G_Y, G_Z, B_VALUE, FIRST_ISOTROPIC = range(5)

# Rows of Problem.prior, which has one column a parameter.
MEAN, PRECISION, LOWER, UPPER = range(4)

# Rows of Workspace.signals. USED is 1 for a measurement that takes part, else 0.
# RESIDUAL is zero where USED is; ERROR is not, so that it can score held-out samples.
# KEPT is the residual of the last step that refinement accepted.
MEASURED, USED, CLEAN, RESIDUAL, ERROR, KEPT, SLOPE, TARGET = range(8)

# Entries of Workspace.noise. SIGMA is the present estimate. The belief held before the
# fit is BELIEVED_SIGMA, worth BELIEF_DOF measurements. The mean variance of a sample
# is VARIANCE_SHARE * SIGMA**2; that of the samples that matter is INFLATION times it.
SIGMA, MOST_SIGMA, BELIEVED_SIGMA, BELIEF_DOF = range(4)
N_USED, VARIANCE_SHARE, INFLATION = range(4, 7)

# Columns of Results.bundles. AXIS and FAN_AXIS take three each. WIDE and NARROW are
# the root mean square sines of the dispersion, along and across FAN_AXIS.
FRACTION, AXIAL_D, RADIAL_D, WIDE, NARROW, AXIS = range(6)
FAN_AXIS = AXIS + 3
N_BUNDLE_COLUMNS = FAN_AXIS + 3

# Columns of Results.voxels, after the isotropic fractions and the restriction.
S0, NOISE, RMSE = range(N_SHARED, N_SHARED + 3)
N_VOXEL_COLUMNS = RMSE + 1

# Columns of Results.ledger. Each start is a row of Results.bundles; its count follows.
STATUS, KERNELS, N_KERNELS, FASCICLES, N_FASCICLES = range(5)


class Problem(NamedTuple):
    """What all voxels and threads share. It is only read."""

    scheme: Floats
    order: Integers  # the measurement in each column of scheme; b0s come first
    n_b0: int
    atoms: Floats  # the kernels that the oracle screens
    atom_axes: Floats  # for the published algorithm, followed by two diffusivities
    triads: Floats  # sums of three orthogonal kernels, likewise
    triad_axes: Floats  # three rows a triad
    shell_basis: Floats  # orthonormal functions of b
    prior: Floats
    fascicle_contrast: float  # how well this table tells a fascicle from none
    crossing_contrast: float  # how well this table tells one crossing from another
    crossing_threshold: float
    rician: bool
    max_kernels: int
    diffusivity_unit: float  # mm^2/s


class Mixture(NamedTuple):
    """One candidate solution."""

    values: Floats  # the parameter vector
    frames: Floats  # (kernels, 3, 3): the axis, then two tangents u and v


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
    best: Mixture
    candidate: Mixture
    trial: Mixture
    isotropic: Mixture


class Results(NamedTuple):
    """The solutions of a list of voxels.

    Kernels and fascicles are rows of one ragged table. Where no kernels were merged,
    a voxel's fascicles are its first kernels, and are not stored twice.
    """

    voxels: Floats
    ledger: Integers
    bundles: Floats


def n_parameters(n_kernels: int) -> int:
    """Return the length of the parameter vector."""
    return N_SHARED + PER_KERNEL * n_kernels


def new_workspace(n_measurements: int, max_kernels: int) -> Workspace:
    """Allocate scratch arrays."""
    size = n_parameters(max_kernels)

    def mixture() -> Mixture:
        return Mixture(np.zeros(size), np.zeros((max_kernels, 3, 3)))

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
        best=mixture(),
        candidate=mixture(),
        trial=mixture(),
        isotropic=mixture(),
    )


def new_results(n_voxels: int, n_bundles: int) -> Results:
    """Allocate zeroed results."""
    return Results(
        voxels=np.zeros((n_voxels, N_VOXEL_COLUMNS)),
        ledger=np.zeros((n_voxels, N_FASCICLES + 1), dtype=np.int64),
        bundles=np.zeros((n_bundles, N_BUNDLE_COLUMNS)),
    )
