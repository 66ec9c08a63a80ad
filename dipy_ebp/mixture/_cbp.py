"""First-order continuous basis pursuit, in both of the supplement's forms."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._cells import Cell
from ._family import KernelFamily
from ._problem import Problem, solve_nnls
from ._result import MixtureResult

# An interior-point solver leaves no weight exactly zero. Kernels that add less
# than this fraction of the signal's norm are taken to be absent.
_NEGLIGIBLE = 1e-6


def continuous_basis_pursuit(
    family: KernelFamily,
    signal: ArrayLike,
    grid: ArrayLike,
    *,
    form: Literal["nnls", "constrained"] = "nnls",
    penalty: float = 0.0,
    total: float = 0.0,
    train: ArrayLike | None = None,
    validation: ArrayLike | None = None,
) -> MixtureResult:
    """Fit linearised kernels that may each move within their Voronoi cell.

    Parameters
    ----------
    family : KernelFamily
    signal : array_like, shape (N,)
    grid : array_like, shape (P, D)
        Every combination of some values of each parameter, as ``family.grid``
        returns; the spacing may be uneven. A `TensorFamily`'s direction counts
        as one parameter, whose values may be any set of distinct axes. A family
        with its own ``cells`` takes whatever grid those do.
    form : {"nnls", "constrained"}, optional
        NNLS over the cells' vertices, or the equivalent problem with linear
        constraints, solved by cvxpy.
    penalty, total : float, optional
        As in `elastic_basis_pursuit`.
    train, validation : array_like, optional
        Rows to fit, and rows on which to report an error.

    Returns
    -------
    MixtureResult
        With a path of one entry. Its objective, errors and prediction are those
        of the true kernels at the estimated parameters, so they include the
        error of the linearisation.
    """
    solvers = {"nnls": _solve_over_vertices, "constrained": _solve_constrained}
    if form not in solvers:
        raise ValueError(f"form must be 'nnls' or 'constrained', got {form!r}")
    problem = Problem(family, signal, penalty, total, train, validation)
    centres = problem.check_grid(grid)
    cells = family._cells(centres)
    weights, moments = solvers[form](
        problem.kernels(centres), problem.derivatives(centres), cells, problem.target
    )
    active = weights > 0
    params = family._project(centres[active] + moments[active] / weights[active, None])
    return problem.result(problem.mixture(params, weights[active]))


def _solve_over_vertices(
    kernels: np.ndarray, derivatives: np.ndarray, cells: list[Cell], target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's weight, and its weight times its offset."""
    # The Taylor approximation at each vertex; the supplement omits the kernel.
    columns = [
        kernel + cell.vertices @ jacobian.T
        for kernel, jacobian, cell in zip(kernels, derivatives, cells, strict=True)
    ]
    shares = solve_nnls(np.vstack(columns), target)
    firsts = np.cumsum([0] + [len(block) for block in columns[:-1]])
    vertices = np.vstack([cell.vertices for cell in cells])
    return (
        np.add.reduceat(shares, firsts),
        np.add.reduceat(shares[:, None] * vertices, firsts),
    )


def _solve_constrained(
    kernels: np.ndarray, derivatives: np.ndarray, cells: list[Cell], target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's weight, and its weight times its offset."""
    import cvxpy as cp  # Slow to import, and needed nowhere else.

    # The solver's tolerances are absolute, so every quantity is made of order 1.
    signal_scale = np.linalg.norm(target) or 1.0
    norms = np.linalg.norm(kernels, axis=1)
    kernel_scale = norms.max() or 1.0
    reach = np.abs(np.vstack([cell.vertices for cell in cells])).max(axis=0)
    rows = []
    for cell in cells:
        # normals @ (moment / weight) <= limits, multiplied out.
        block = np.c_[-cell.limits, cell.normals * reach]
        lengths = np.linalg.norm(block, axis=1)
        rows.append(block[lengths > 0] / lengths[lengths > 0, None])
    design = np.concatenate([kernels[..., None], derivatives * reach], axis=2)

    beta = cp.Variable(design.shape[0] * design.shape[2])
    residual = np.hstack(list(design)) / kernel_scale @ beta - target / signal_scale
    program = cp.Problem(
        cp.Minimize(cp.sum_squares(residual)),
        [beta[:: design.shape[2]] >= 0, sparse.block_diag(rows, "csr") @ beta <= 0],
    )
    # A light kernel's offset is a ratio of small numbers, and needs the extra digits.
    program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-11)
    if beta.value is None or program.status != cp.OPTIMAL:
        raise RuntimeError(f"cvxpy ended with status {program.status!r}; try 'nnls'")

    solution = beta.value.reshape(len(cells), -1) * signal_scale / kernel_scale
    solution[solution[:, 0] * norms <= _NEGLIGIBLE * signal_scale] = 0
    return solution[:, 0], solution[:, 1:] * reach
