"""Elastic basis pursuit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._family import KernelFamily
from ._oracle import UserOracle, refine_jointly
from ._path import follow_path
from ._problem import Mixture, Problem
from ._result import MixtureResult


def elastic_basis_pursuit(
    family: KernelFamily,
    signal: ArrayLike,
    grid: ArrayLike | None,
    *,
    penalty: float = 0.0,
    total: float = 0.0,
    train: ArrayLike | None = None,
    validation: ArrayLike | None = None,
    refine: bool = False,
    oracle: UserOracle | None = None,
    n_restarts: int = 10,
    max_iter: int = 100,
    patience: int | None = 5,
    tol: float = 1e-7,
    seed: int | np.random.Generator = 0,
) -> MixtureResult:
    """Fit a non-negative mixture with no grid constraint on its kernels.

    From an NNLS fit on `grid`, each iteration adds the kernel most correlated
    with the residual, refits all weights by NNLS, and prunes those left at zero.

    Parameters
    ----------
    family : KernelFamily
    signal : array_like, shape (N,)
    grid : array_like, shape (P, D), or None
        Kernels for the NNLS start, such as ``family.grid(10)``. None starts
        from the empty mixture.
    penalty, total : float, optional
        The paper's lambda and c in ``penalty * (total - sum(weights))**2``.
        With `total` at 0 this is the squared L1 penalty.
        `cross_validate_total` chooses `total` from the data.
    train : array_like, optional
        Indices or mask of the rows to fit; by default all but `validation`.
    validation : array_like, optional
        Indices or mask of the rows that stop the path and select from it.
    refine : bool, optional
        Whether to move all active kernels downhill together after each
        addition. It is not in the paper, and keeps the paper's guarantees.
    oracle : callable, optional
        Replaces the quasi-Newton search. It maps a residual to the parameters, shape
        (D,), that maximise ``<residual, f> / |f|``. The residual holds the
        training rows in order, then the penalty row; so must ``f``, whose
        penalty row is ``sqrt(penalty)``.
    n_restarts : int, optional
        Random starts of each search, besides one at each active kernel.
        A search that would end the path is repeated with ten times as many.
    max_iter : int, optional
        The most kernels to add. With 0 the result is grid NNLS with a gap bound.
    patience : int or None, optional
        Stop after this many iterations without a new least validation error.
        None never stops for that reason, but still selects by it.
    tol : float, optional
        Stop when the oracle's correlation falls to this fraction of the norm of
        the training signal with its penalty row.
    seed : int or numpy.random.Generator, optional
        Seeds the restarts.

    Returns
    -------
    MixtureResult

    References
    ----------
    Zheng, Pestilli and Rokem, "Deconvolution of High Dimensional Mixtures via
    Boosting, with Application to Diffusion-Weighted MRI of Human Brain".

    Examples
    --------
    >>> from dipy_ebp.mixture import GaussianFamily
    >>> family = GaussianFamily(np.linspace(0, 1, 60), [(0, 1)], width=0.05)
    >>> signal = 2 * family.evaluate([[0.37]])[0]
    >>> result = elastic_basis_pursuit(family, signal, family.grid(5), refine=True)
    >>> result.params[result.weights.argmax()].round(4)
    array([0.37])
    """
    problem = Problem(family, signal, penalty, total, train, validation)
    start = problem.empty_mixture() if grid is None else problem.fit_grid(grid)

    def add_kernel(mixture: Mixture, theta: np.ndarray) -> Mixture:
        mixture = problem.refit(np.vstack([mixture.params, theta]))
        return refine_jointly(problem, mixture) if refine else mixture

    options = oracle, n_restarts, max_iter, patience, tol, seed
    return follow_path(problem, start, add_kernel, *options)
