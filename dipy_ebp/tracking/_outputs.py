"""A fit's per-fascicle outputs, and how each is averaged between voxels."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.ndimage import map_coordinates

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._core.status import Status
from dipy_ebp._model import EBPFit
from dipy_ebp.tracking._matching import FITTED, MATCHED, SUMS, headings, match
from dipy_ebp.tracking._space import in_volume

# A fascicle that is not there has none of an amount, and has no properties or axes.
AMOUNTS = (
    "densities",
    "relative_densities",
    "fractions",
    "peak_values",
    "probabilities",
)
PROPERTIES = ("ad", "rd", "dispersion", "cone_angles")
AXES = ("peak_dirs", "fan_dirs")
NAMES = (*AMOUNTS, *PROPERTIES, *AXES)

LEAST_INSIDE = 0.5  # the share of points that must lie in fitted voxels


class Outputs:
    """Some outputs of a fit, and any map on its grid, to be read along streamlines."""

    def __init__(
        self,
        fit: EBPFit,
        affine: Floats,
        names: Sequence[str],
        voxel_map: Floats | None = None,
    ) -> None:
        for name in names:
            if not isinstance(name, str) or name not in NAMES:
                shown = repr(name) if isinstance(name, str) else type(name).__name__
                raise ValueError(
                    f"The output must be one of {', '.join(NAMES)}; got {shown}. For "
                    "a map with one value a voxel, use DIPY's afq_profile."
                )
        fitted = np.isin(fit.status, [Status.OK, Status.MISSING_SAMPLES])
        voxels = fit[fitted]  # whose arrays are far smaller than the volume's
        present = voxels.peak_values > 0
        self._rows = np.full(fit.shape, -1, dtype=np.int32)
        self._rows[fitted] = np.arange(fitted.sum())
        self._starts = np.r_[0, present.sum(axis=1).cumsum()]
        self._to_scanner = array_to_scanner(affine)
        self._dirs = voxels.peak_dirs[present] @ self._to_scanner.T
        self._map = None if voxel_map is None else voxel_map * fitted
        self._to_voxels = np.linalg.inv(affine)
        self._reach = float(voxel_sizes(affine).mean())

        self._columns, self._values = {}, np.zeros((len(self._dirs), 0))
        for name in names:
            values, start = getattr(voxels, name)[present], self._values.shape[1]
            if name in AXES:  # whose signs mean nothing, unlike their outer products
                values = (values[:, :, None] * values[:, None]).reshape(-1, 9)
            self._values = np.column_stack([self._values, values])
            self._columns[name] = slice(SUMS + start, SUMS + self._values.shape[1])

    def along(self, lines: Any) -> Floats:
        """Return `sums` at each point of streamlines, by their course over a voxel."""
        points, counts = np.concatenate(lines), np.array([len(s) for s in lines])
        return self.sums(points, headings(points, counts, self._reach))

    def covers(self, points: Floats) -> np.ndarray:
        """Tell which points lie in the field of view."""
        return in_volume(apply_affine(self._to_voxels, points), self._rows.shape)

    def sums(self, points: Floats, axes: Floats) -> Floats:
        """Return the columns of `match` for points and headings in scanner space.

        Any map follows them, and counts whether a fascicle matches or not.
        """
        places = np.ascontiguousarray(apply_affine(self._to_voxels, points))
        sums = match(places, axes, self._rows, self._starts, self._dirs, self._values)
        if self._map is None:
            return sums
        values = map_coordinates(self._map, places.T, order=1, mode="grid-constant")
        return np.column_stack([sums, values * (sums[:, FITTED] > 0)])

    def towards(self, sums: Floats, axes: Floats) -> Floats:
        """Return the weighted sum of the matched ``peak_dirs``, signed as `axes`."""
        tensors = sums[:, self._columns["peak_dirs"]].reshape(-1, 3, 3)
        along = np.einsum("pij,pj->pi", tensors, axes @ self._to_scanner)
        return along @ self._to_scanner.T

    def mean(self, name: str, sums: Floats) -> Floats:
        """Return an output from rows of `sums`, or from weighted totals of them."""
        fitted, matched = sums[:, FITTED], sums[:, MATCHED]
        # What a minority of survivors is like would hide that the rest have gone.
        weight = fitted if name in AMOUNTS else matched * (2 * matched >= fitted)
        known = weight > 0
        means = sums[known, self._columns[name]] / weight[known, None]
        if name in AXES:
            means = np.linalg.eigh(means.reshape(-1, 3, 3))[1][..., -1]
        out = np.full((len(sums), means.shape[1]), np.nan)
        out[known] = means
        return out[:, 0] if out.shape[1] == 1 else out


def warn_if_outside(share: float) -> None:
    """Warn unless most points of the streamlines lie in fitted voxels."""
    if share < LEAST_INSIDE:
        warnings.warn(
            f"Only {share:.0%} of the streamlines' points lie in fitted voxels, so "
            "they may be in another space than the fit.",
            stacklevel=3,
        )
