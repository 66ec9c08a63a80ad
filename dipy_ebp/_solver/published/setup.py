"""What the published algorithm works out once for a gradient table."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.grids import box_grid, cartesian_product, hemisphere
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.simd import aligned
from dipy_ebp.metrics import split_directions
from dipy_ebp.mixture import TensorFamily

UNIT = 1e-3  # mm²/s
MAX_KERNELS = 64
N_DRAWS = 100
N_FOLDS = 5
VALIDATION, UNUSED = N_FOLDS, N_FOLDS + 1  # roles, after those of the training folds

_AXIAL_BOUNDS = (0.5, 2.0)
_MAX_RADIAL = 0.5
_N_GRID_DIRECTIONS, _N_GRID_DIFFUSIVITIES = 100, (3, 2)
_MAX_ITERATIONS = 100


class Setup(NamedTuple):
    """What all voxels and threads share. It is only read."""

    table: at.Measurements  # its scheme has one more column, for the penalty
    atoms: Floats  # the signals of the grid
    grid: Floats  # tensors, as an axis and two diffusivities
    roles: Integers  # of each column of the scheme: its training fold, or as above
    bounds: Floats  # of the axial and the radial diffusivity
    draws: Floats  # (iterations, draws, 5) random tensors for the oracle's restarts


def make_setup(acquisition: Acquisition, held_out: np.ndarray) -> Setup:
    """Lay the table out, and draw the folds and the oracle's starts."""
    is_b0 = acquisition.is_b0
    # On one shell a radial diffusivity only rescales a weight, which would void the
    # penalty. It is zero there, as in the paper's simulation.
    radial_bounds = (0.0, _MAX_RADIAL if acquisition.spans_b_values else 0.0)
    bounds = np.array([_AXIAL_BOUNDS, radial_bounds])

    order = np.argsort(~is_b0, kind="stable")
    scheme = at.make_scheme(acquisition, UNIT, np.r_[order, 0])
    scheme[at.B_VALUE, len(order)] = 0  # the penalty's column
    grid = cartesian_product(
        hemisphere(_N_GRID_DIRECTIONS), box_grid(bounds, _N_GRID_DIFFUSIVITIES)
    )
    bvals, bvecs = scheme[at.B_VALUE], scheme[at.G_X : at.G_Z + 1].T
    axial, radial = bounds
    family = TensorFamily(bvals, bvecs, axial_bounds=axial, radial_bounds=radial)

    rng = np.random.default_rng(0)
    roles = np.where(held_out, VALIDATION, UNUSED)
    train = ~is_b0 & ~held_out
    roles[train] = rng.permutation(train.sum()) % N_FOLDS
    return Setup(
        table=at.Measurements(scheme, order, int(is_b0.sum()), scheme),
        atoms=aligned(family.evaluate(grid)),
        grid=grid,
        roles=roles[order],
        bounds=bounds,
        draws=family._random(_MAX_ITERATIONS * N_DRAWS, rng).reshape(-1, N_DRAWS, 5),
    )


def validation_half(acquisition: Acquisition) -> np.ndarray:
    """Return which measurements are held out: an evenly spread half of each shell."""
    shells = acquisition.shells()
    held_out = np.zeros(len(acquisition.bvals), dtype=bool)
    lone = [shell[0] for shell in shells if len(shell) == 1]
    held_out[lone[1::2]] = True
    for shell in (shell for shell in shells if len(shell) > 1):
        held_out[shell[split_directions(acquisition.bvecs[shell])[1]]] = True
    return held_out
