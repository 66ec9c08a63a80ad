"""Axially symmetric diffusion tensors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.grids import box_grid, cartesian_product, hemisphere

from ._cells import Cell, axis_cells, interval_cells, product_cells
from ._checks import check_bounds, check_finite
from ._family import KernelFamily, check_grid_shape

# Scanners give volumes up to this b-value a zero vector.
_B0_THRESHOLD = 50.0
# No scan measures an attenuation of exp(-500): the units must disagree.
_MAX_EXPONENT = 500.0


class TensorFamily(KernelFamily):
    """Stejskal-Tanner kernels ``exp(-b g' D g)`` of axially symmetric tensors.

    A kernel's parameters are ``(x, y, z, axial, radial)``: a unit vector and
    two diffusivities. Searches move over the sphere, so they meet no pole or seam.

    Parameters
    ----------
    bvals : array_like, shape (N,)
        In s/mm².
    bvecs : array_like, shape (N, 3)
        Unit vectors; any vector, usually zero, where b <= 50.
    axial_bounds, radial_bounds : (float, float), optional
        In mm²/s. The defaults are those of the paper's simulation. Ranges that
        overlap admit oblate tensors.
    """

    def __init__(
        self,
        bvals: ArrayLike,
        bvecs: ArrayLike,
        *,
        axial_bounds: tuple[float, float] = (0.5e-3, 2e-3),
        radial_bounds: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._bvals = check_finite(bvals, "bvals")
        self._bvecs = check_finite(bvecs, "bvecs")
        if self._bvals.ndim != 1 or self._bvecs.shape != (self._bvals.size, 3):
            raise ValueError(
                "bvals and bvecs must have shapes (N,) and (N, 3), got "
                f"{self._bvals.shape} and {self._bvecs.shape}"
            )
        if not self._bvals.size or self._bvals.min() < 0:
            raise ValueError("bvals must hold at least one value, and none below 0")
        lengths = np.linalg.norm(self._bvecs, axis=1)
        if (np.abs(lengths - 1)[self._bvals > _B0_THRESHOLD] > 1e-2).any():
            raise ValueError(f"bvecs must be unit vectors where b > {_B0_THRESHOLD:g}")
        self._squared_lengths = lengths**2

        bounds = [np.array([(-1.0, 1.0)] * 3)]
        ranges = {"axial_bounds": axial_bounds, "radial_bounds": radial_bounds}
        for name, pair in ranges.items():
            bounds.append(check_bounds(pair, name))
            if len(bounds[-1]) != 1 or bounds[-1].min() < 0:
                raise ValueError(f"{name} must be one pair of diffusivities >= 0")
            if bounds[-1].max() * self._bvals.max() > _MAX_EXPONENT:
                raise ValueError(
                    f"{name} of {pair} leave no signal at b = {self._bvals.max():g}; "
                    "diffusivities are in mm²/s, so of order 1e-3"
                )
        super().__init__(
            self._signals,
            np.vstack(bounds),
            vectorized=True,
            project=self._nearest,
            sample=self._random,
            cells=self._voronoi,
        )

    def grid(self, shape: int | Sequence[int]) -> np.ndarray:
        """Return evenly spread directions, each with a grid of diffusivities.

        Parameters
        ----------
        shape : int or (int, int, int)
            The numbers of directions, axial and radial diffusivities. A single
            integer gives that many directions with mid-range diffusivities.

        Returns
        -------
        ndarray, shape (P, 5)
        """
        n_directions, *counts = check_grid_shape(
            shape if np.ndim(shape) else np.r_[shape, 1, 1], 3
        )
        directions = hemisphere(n_directions, phase=0)
        return cartesian_product(directions, box_grid(self.bounds[3:], counts))

    def _signals(self, params: np.ndarray) -> np.ndarray:
        along = (_unit(params[:, :3]) @ self._bvecs.T) ** 2
        across = self._squared_lengths - along
        return np.exp(-self._bvals * (params[:, 3:4] * along + params[:, 4:] * across))

    def _nearest(self, params: np.ndarray) -> np.ndarray:
        return np.hstack([_unit(params[:, :3]), params[:, 3:]])

    def _random(self, count: int, rng: np.random.Generator) -> np.ndarray:
        axes = _unit(rng.normal(size=(count, 3)))
        return np.c_[axes, rng.uniform(self._low[3:], self._high[3:], (count, 2))]

    def _voronoi(self, grid: np.ndarray) -> list[Cell]:
        factors = [axis_cells(grid[:, :3])]
        factors += [interval_cells(grid[:, i], *self.bounds[i]) for i in (3, 4)]
        return product_cells(grid, factors)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError("a tensor kernel's direction must not be the zero vector")
    return vectors / lengths
