"""A fit's per-fascicle outputs, and how each is averaged between voxels."""

import warnings
from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.ndimage import map_coordinates

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._core.status import Status
from dipy_ebp._model import EBPFit
from dipy_ebp.tracking._matching import FITTED, MATCHED, SUMS, headings, match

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

        self._columns: dict[str, slice] = {}
        values, start = [], SUMS
        for name in dict.fromkeys(names):
            values.append(_as_columns(name, getattr(voxels, name)[present]))
            self._columns[name] = slice(start, start + values[-1].shape[1])
            start += values[-1].shape[1]
        self._values = np.hstack(values, dtype=float)

    def headings(self, points: Floats, counts: Integers) -> Floats:
        """Return the course of streamlines at each point, on the scale of a voxel."""
        return headings(points, counts, self._reach)

    def sums(self, points: Floats, axes: Floats) -> Floats:
        """Return the columns of `match` for points and headings in scanner space."""
        places = np.ascontiguousarray(apply_affine(self._to_voxels, points))
        sums = match(places, axes, self._rows, self._starts, self._dirs, self._values)
        if self._map is None:
            return sums
        values = map_coordinates(self._map, places.T, order=1, mode="grid-constant")
        return np.column_stack([sums, values * (sums[:, FITTED] > 0)])

    def mean_of_map(self, sums: Floats) -> Floats:
        """Return the map's mean, which counts whether a fascicle matches or not."""
        return sums[:, -1] / np.where(sums[:, FITTED] > 0, sums[:, FITTED], np.nan)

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


def _as_columns(name: str, values: Floats) -> Floats:
    if name in AXES:  # their signs mean nothing, so their outer products are averaged
        return (values[:, :, None] * values[:, None]).reshape(-1, 9)
    return values[:, None] if values.ndim == 1 else values


def warn_if_outside(share: float) -> None:
    """Warn unless most points of the streamlines lie in fitted voxels."""
    if share < LEAST_INSIDE:
        warnings.warn(describe_outside(share), stacklevel=3)


def describe_outside(share: float) -> str:
    """Say that only this share of the points lie in fitted voxels."""
    return (
        f"Only {share:.0%} of the streamlines' points lie in fitted voxels, so they "
        "may be in another space than the fit."
    )
