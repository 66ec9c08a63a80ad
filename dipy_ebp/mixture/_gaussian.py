"""Gaussian bumps of known width and unknown centre."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ._checks import check_bounds, check_finite, check_non_negative
from ._family import KernelFamily


class GaussianFamily(KernelFamily):
    """Kernels ``exp(-|x - theta|**2 / (2 * width**2))`` in any dimension.

    Parameters
    ----------
    points : array_like, shape (N,) or (N, D)
        Where the signal is measured.
    bounds : array_like, shape (D, 2)
        (low, high) for each coordinate of the centre ``theta``.
    width : float
        The standard deviation of every bump.
    """

    def __init__(self, points: ArrayLike, bounds: ArrayLike, *, width: float) -> None:
        n_dims = len(check_bounds(bounds))
        self._points = check_finite(points, "points")
        if self._points.ndim == 1:
            self._points = self._points[:, None]
        if self._points.shape[1:] != (n_dims,) or not self._points.size:
            raise ValueError(
                f"points must have shape (N, {n_dims}) to match bounds, "
                f"got {np.shape(points)}"
            )
        self._variance = check_non_negative(width, "width") ** 2
        if not self._variance:
            raise ValueError("width must be positive")
        super().__init__(self._bumps, bounds, jacobian=self._slopes, vectorized=True)

    def _bumps(self, centres: np.ndarray) -> np.ndarray:
        squared_distance = cdist(centres, self._points, "sqeuclidean")
        return np.exp(squared_distance / (-2 * self._variance))

    def _slopes(self, centres: np.ndarray) -> np.ndarray:
        offsets = self._points - centres[:, None]
        return offsets * (self._bumps(centres) / self._variance)[..., None]
