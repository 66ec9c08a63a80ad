"""What every solver returns."""

from dataclasses import dataclass, field

import numpy as np

from ._family import KernelFamily


@dataclass(frozen=True, eq=False)
class Iterate:
    """One mixture on a solver's path.

    Attributes
    ----------
    params : ndarray, shape (K, D)
        The active kernels.
    weights : ndarray, shape (K,)
        Their weights, all positive.
    objective : float
        Sum of squared training residuals, plus the penalty term.
    train_error, validation_error : float
        Mean squared errors, without the penalty. The second is NaN if no
        validation rows were given.
    correlation : float
        ``<r, f> / |f|`` for this mixture's residual ``r`` and the kernel ``f``
        that the oracle chose for it, both with their penalty row. NaN for a
        method that has no oracle.
    gap_bound : float
        An upper bound on `objective` minus the least objective of any mixture,
        provided the oracle found the most correlated kernel. If it reached
        only a fraction alpha of that correlation, divide the bound by alpha.
        Without an oracle it is `objective` itself.
    """

    params: np.ndarray
    weights: np.ndarray
    objective: float
    train_error: float
    validation_error: float
    correlation: float
    gap_bound: float


@dataclass(frozen=True, eq=False)
class MixtureResult:
    """A solver's whole path, and the mixture selected from it.

    Attributes
    ----------
    family : KernelFamily
    path : tuple of Iterate
        The start, then one entry an iteration.
    selected : int
        Index into `path`: the least validation error, or the last entry if no
        validation rows were given.
    stop_reason : {"converged", "validation", "max_iter"}
        "converged" means that the method could lower its objective no further,
        which only for elastic basis pursuit implies the global optimum.
    n_evaluations : int
        Kernel vectors computed. An analytic Jacobian counts as one for each
        free parameter, and central differences as two.
    """

    family: KernelFamily = field(repr=False)
    path: tuple[Iterate, ...] = field(repr=False)
    selected: int
    stop_reason: str
    n_evaluations: int

    @property
    def params(self) -> np.ndarray:
        """The selected mixture's kernels, shape (K, D)."""
        return self.path[self.selected].params

    @property
    def weights(self) -> np.ndarray:
        """The selected mixture's weights, shape (K,)."""
        return self.path[self.selected].weights

    @property
    def objective(self) -> float:
        """The selected mixture's penalised objective."""
        return self.path[self.selected].objective

    @property
    def gap_bound(self) -> float:
        """The selected mixture's bound on its objective gap; see `Iterate`."""
        return self.path[self.selected].gap_bound

    def predict(self, *, family: KernelFamily | None = None) -> np.ndarray:
        """Return the selected mixture's signal.

        Parameters
        ----------
        family : KernelFamily, optional
            The same kernels at other measurement points. By default the fitted
            family, at all of its rows.

        Returns
        -------
        ndarray, shape (N,)
        """
        family = self.family if family is None else family
        return self.weights @ family.evaluate(self.params)
