"""Setting the published algorithm up for one gradient table, and calling it."""

import itertools

import numpy as np

from dipy_ebp._acquisition import Acquisition
from dipy_ebp._fitter import hemisphere
from dipy_ebp._results import select, trimmed
from dipy_ebp._solver import layout as at
from dipy_ebp._solver import newton
from dipy_ebp._solver.layout import Floats, Results
from dipy_ebp._solver.published import (
    N_FOLDS,
    UNUSED,
    VALIDATION,
    Protocol,
    Scratch,
    fit_published_batch,
)
from dipy_ebp._solver.simd import aligned, aligned_zeros
from dipy_ebp.metrics import split_directions

_UNIT = 1e-3  # mm²/s
_AXIAL_BOUNDS = (0.5, 2.0)
_MAX_RADIAL = 0.5
_N_GRID_DIRECTIONS = 100
_N_DRAWS = 100
_MAX_ITERATIONS = 100
_SHELL_GAP = 1.1  # the least ratio of b-values that starts a new shell


class PublishedFitter:
    """Fits batches of voxels. It pickles, so that it can be sent to workers.

    With `max_iterations` at 0 it is the paper's baseline, NNLS on the grid.
    """

    samples_per_task = 2_000

    def __init__(
        self, acquisition: Acquisition, max_iterations: int = _MAX_ITERATIONS
    ) -> None:
        self.held_out = _validation_half(acquisition)
        is_b0 = acquisition.is_b0
        # On one shell a radial diffusivity only rescales a weight, which would void
        # the penalty. It is zero there, as in the paper's simulation.
        radial_bounds = (0.0, 0.0 if acquisition.is_single_shell else _MAX_RADIAL)
        bounds = np.array([_AXIAL_BOUNDS, radial_bounds])

        order = np.argsort(~is_b0, kind="stable")
        scheme = acquisition.scheme(_UNIT, np.r_[order, 0])
        scheme[at.B_VALUE, len(order)] = 0  # the penalty's column
        grid = _grid(bounds)
        cosines = grid[:, :3] @ scheme[at.G_X : at.G_Z + 1]
        axial, radial = grid[:, 3:4], grid[:, 4:]
        atoms = np.exp(-scheme[at.B_VALUE] * (radial + (axial - radial) * cosines**2))
        self.problem = at.Problem(
            scheme=scheme,
            order=order,
            n_b0=int(is_b0.sum()),
            atoms=aligned(atoms),
            atom_axes=grid,
            prior=np.zeros((0, 0)),
            triads=np.zeros((0, 0)),
            triad_axes=np.zeros((0, 0)),
            shell_basis=np.zeros((0, 0)),
            crossing_contrast=0.0,
            fascicle_contrast=0.0,
            crossing_threshold=0.0,
            rician=False,
            max_kernels=at.MAX_KERNELS,
            diffusivity_unit=_UNIT,
        )

        rng = np.random.default_rng(0)
        roles = np.where(self.held_out, VALIDATION, UNUSED)
        train = ~is_b0 & ~self.held_out
        roles[train] = rng.permutation(train.sum()) % N_FOLDS
        draws = _random_tensors(bounds, max_iterations, rng)
        self.protocol = Protocol(roles[order], bounds, draws)

    def __call__(self, data: Floats, sigmas: Floats | None = None) -> Results:
        """Fit the rows of `data`."""
        return self._fit(data, False)[0]

    def path(self, data: Floats, sigmas: Floats | None) -> tuple[Results, int]:
        """Return one voxel's solution at each iteration, and the one kept."""
        results, last, selected = self._fit(data, True)
        return select(results, np.arange(last + 1)), selected

    def _fit(self, data: Floats, whole_path: bool) -> tuple[Results, int, int]:
        n_columns = len(self.problem.order) + 1
        scratch = Scratch(
            columns=aligned_zeros(at.MAX_KERNELS, n_columns),
            finite=np.zeros(n_columns - 1),
            newton=np.zeros((newton.N_SCRATCH_ROWS, newton.N_COORDINATES)),
            scores=np.zeros(_N_DRAWS),
        )
        work = at.new_workspace(n_columns, at.MAX_KERNELS)
        slots = len(self.protocol.draws) + 1 if whole_path else len(data)
        results = at.new_results(slots, 2 * at.MAX_KERNELS * slots)
        rows, last, selected = fit_published_batch(
            self.problem, self.protocol, work, scratch, data, whole_path, results
        )
        return trimmed(results, rows), last, selected


def _validation_half(acquisition: Acquisition) -> np.ndarray:
    """Return which measurements are held out: an evenly spread half of each shell."""
    weighted = np.flatnonzero(~acquisition.is_b0)
    weighted = weighted[np.argsort(acquisition.bvals[weighted], kind="stable")]
    bvals = acquisition.bvals[weighted]
    shells = np.split(weighted, 1 + np.flatnonzero(bvals[1:] > _SHELL_GAP * bvals[:-1]))
    held_out = np.zeros(len(acquisition.bvals), dtype=bool)
    lone = [shell[0] for shell in shells if len(shell) == 1]
    held_out[lone[1::2]] = True
    for shell in (np.sort(shell) for shell in shells if len(shell) > 1):
        held_out[shell[split_directions(acquisition.bvecs[shell])[1]]] = True
    return held_out


def _grid(bounds: Floats) -> Floats:
    """Return the tensors that NNLS starts from: the centres of equal cells."""
    levels = [
        np.unique(low + (high - low) * (np.arange(count) + 0.5) / count)
        for (low, high), count in zip(bounds, (3, 2), strict=True)
    ]
    cells = itertools.product(hemisphere(_N_GRID_DIRECTIONS), *levels)
    return np.array([(*axis, axial, radial) for axis, axial, radial in cells])


def _random_tensors(
    bounds: Floats, n_iterations: int, rng: np.random.Generator
) -> Floats:
    axes = rng.normal(size=(n_iterations, _N_DRAWS, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    diffusivities = rng.uniform(
        bounds[:, 0], bounds[:, 1], size=(n_iterations, _N_DRAWS, 2)
    )
    return np.concatenate([axes, diffusivities], axis=-1)
