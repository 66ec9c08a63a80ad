"""A family of kernels over a bounded parameter space."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.grids import box_grid

from ._cells import Cell, check_cells, interval_cells, product_cells
from ._checks import check_bounds, check_count, check_finite

# As a fraction of each parameter's range.
_DIFFERENCE_STEP = 1e-6
_BOUNDS_TOLERANCE = 1e-6

Function = Callable[[np.ndarray], ArrayLike]
Sampler = Callable[[int, np.random.Generator], ArrayLike]
Tiling = Callable[[np.ndarray], Iterable[Sequence[ArrayLike]]]


class KernelFamily:
    """Kernels ``f(theta)`` for ``theta`` in a box, or in a part of one.

    These arguments are all that the solvers use. A subclass passes them to this
    constructor, and may override `grid`.

    Parameters
    ----------
    kernel : callable
        Maps ``theta`` of shape (D,) to the kernel's N measurements, shape (N,).
        It must be smooth in ``theta``, and is only called within the bounds.
    bounds : array_like, shape (D, 2)
        Finite (low, high) for each parameter. Equal ends fix a parameter.
    jacobian : callable, optional
        Maps ``theta`` to the derivatives, shape (N, D). Central differences are
        used without it.
    vectorized : bool, optional
        Whether `kernel` and `jacobian` take K parameter vectors at once, shape
        (K, D), and return shapes (K, N) and (K, N, D). This is much faster.
    project : callable, optional
        For a space that is not the whole box. Maps any points, shape (K, D), to
        the nearest members, which are then clipped to the bounds. `kernel` must
        still accept points of the box that lie just off the space.
    sample : callable, optional
        Maps a count K and a ``numpy.random.Generator`` to random members, shape
        (K, D), from which the oracle starts. By default they are uniform in the
        box, and then projected.
    cells : callable, optional
        Needed only for continuous basis pursuit with `project`. Maps a grid, shape
        (P, D), to one ``(vertices, normals, limits)`` for each point. They give the
        offsets by which it may move, both as the convex hull of `vertices`, shape
        (V, D), and as ``normals @ offset <= limits``, shapes (F, D) and (F,).

    Attributes
    ----------
    bounds : ndarray, shape (D, 2)
    n_measurements : int

    Examples
    --------
    >>> times = np.linspace(0, 5, 50)
    >>> decays = KernelFamily(lambda theta: np.exp(-theta[0] * times), [(0.1, 4)])
    >>> decays.evaluate(decays.grid(8)).shape
    (8, 50)
    """

    def __init__(
        self,
        kernel: Function,
        bounds: ArrayLike,
        *,
        jacobian: Function | None = None,
        vectorized: bool = False,
        project: Function | None = None,
        sample: Sampler | None = None,
        cells: Tiling | None = None,
    ) -> None:
        self.bounds = check_bounds(bounds)
        self._kernel = kernel
        self._jacobian = jacobian
        self._vectorized = vectorized
        self._projection, self._sampler, self._tiling = project, sample, cells
        self._low, self._high = self.bounds.T
        self._span = self._high - self._low

        # A first call here finds N, and reports a faulty callable at its source.
        probe = self._sample(1, np.random.default_rng(0))
        shape = np.shape(kernel(probe.copy() if vectorized else probe[0].copy()))
        if len(shape) != 1 + vectorized or 0 in shape:
            expected = "(K, N)" if vectorized else "(N,)"
            raise ValueError(f"kernel must return shape {expected}, got {shape}")
        self.n_measurements = shape[-1]
        self._values(probe)
        self._derivatives(probe)

    def evaluate(self, params: ArrayLike) -> np.ndarray:
        """Evaluate kernels.

        Parameters
        ----------
        params : array_like, shape (K, D)
            One kernel a row, within the bounds.

        Returns
        -------
        ndarray, shape (K, N)
        """
        return self._values(self._check_params(params, "params"))

    def grid(self, shape: int | Sequence[int]) -> np.ndarray:
        """Return the centres of equal cells that tile the bounds.

        With `project`, they are projected, and those that coincide are kept once.

        Parameters
        ----------
        shape : int or sequence of int
            Points along each parameter. A fixed parameter always gets one.

        Returns
        -------
        ndarray, shape (P, D)
        """
        grid = box_grid(self.bounds, check_grid_shape(shape, len(self.bounds)))
        if self._projection is None:
            return grid
        grid = self._project(grid)
        steps = _BOUNDS_TOLERANCE * np.where(self._span, self._span, 1)
        _, firsts = np.unique(np.rint(grid / steps), axis=0, return_index=True)
        return grid[np.sort(firsts)]

    def _values(self, params: np.ndarray) -> np.ndarray:
        return self._call(self._kernel, "kernel", params, (self.n_measurements,))

    def _derivatives(self, params: np.ndarray) -> np.ndarray:
        shape = (self.n_measurements, len(self.bounds))
        if self._jacobian is not None:
            return self._call(self._jacobian, "jacobian", params, shape)
        derivatives = np.zeros((len(params), *shape))
        for axis in np.flatnonzero(self._span):
            step = np.zeros(len(self.bounds))
            step[axis] = _DIFFERENCE_STEP * self._span[axis]
            above = np.minimum(params + step, self._high)
            below = np.maximum(params - step, self._low)
            rise = self._values(above) - self._values(below)
            derivatives[..., axis] = rise / (above - below)[:, [axis]]
        return derivatives

    def _call(
        self, function: Function, name: str, params: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        if not len(params):
            return np.empty((0, *shape))
        if self._vectorized:
            return _ask(function, name, params, (len(params), *shape))
        return np.array([_ask(function, name, theta, shape) for theta in params])

    def _check_params(self, params: ArrayLike, name: str) -> np.ndarray:
        """Return `params` as a (K, D) array of members of the family."""
        array = check_finite(params, name)
        n_params = len(self.bounds)
        if array.ndim == 1 and n_params == 1:
            array = array[:, None]
        if array.ndim != 2 or array.shape[1] != n_params:
            raise ValueError(
                f"{name} must have shape (K, {n_params}), got {array.shape}"
            )
        projected = self._project(array)
        slack = _BOUNDS_TOLERANCE * np.where(self._span, self._span, np.abs(self._low))
        outside = (np.abs(projected - array) > slack).any(axis=1)
        if outside.any():
            raise ValueError(
                f"{name} holds {array[outside][0]}, which is outside the family's "
                f"bounds; the nearest member is {projected[outside][0]}"
            )
        return projected

    def _project(self, params: np.ndarray) -> np.ndarray:
        if self._projection is not None and len(params):
            params = _ask(self._projection, "project", params, params.shape)
        return np.clip(params, self._low, self._high)

    def _sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (count, len(self.bounds))
        if self._sampler is None:
            return self._project(rng.uniform(self._low, self._high, shape))
        if np.shape(members := self._sampler(count, rng)) != shape:
            raise ValueError(f"sample must return shape {shape}")
        return self._check_params(members, "sample's answer")

    def _cells(self, grid: np.ndarray) -> list[Cell]:
        if self._tiling is not None:
            return check_cells(self._tiling(grid.copy()), *grid.shape)
        if self._projection is not None:
            raise ValueError(
                "continuous basis pursuit needs cells from a family that has project"
            )
        factors = [
            interval_cells(values, low, high)
            for values, (low, high) in zip(grid.T, self.bounds, strict=True)
        ]
        return product_cells(grid, factors)


def _ask(function: Function, name: str, theta: np.ndarray, shape: tuple) -> np.ndarray:
    """Call one of the user's functions, and check what comes back."""
    output = np.asarray(function(theta.copy()))
    if output.shape != shape:
        raise ValueError(f"{name} must return shape {shape}, got {output.shape}")
    if output.dtype.kind not in "biuf":
        raise ValueError(f"{name} must return real numbers, got {output.dtype}")
    if not np.isfinite(output).all():
        first = np.argwhere(~np.isfinite(output))[0, : theta.ndim - 1]
        raise ValueError(f"{name} returned NaN or infinity at theta = {theta[*first]}")
    return output.astype(float)


def check_grid_shape(shape: int | Sequence[int], n_axes: int) -> list[int]:
    """Return one positive count for each of `n_axes` axes."""
    counts = np.atleast_1d(shape).tolist() * (1 if np.ndim(shape) else n_axes)
    if len(counts) != n_axes:
        raise ValueError(f"shape must have {n_axes} entries, got {len(counts)}")
    return [check_count(count, "shape", 1) for count in counts]
