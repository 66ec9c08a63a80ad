"""Fascicles as the PeaksAndMetrics that DIPY's trackers read."""

from typing import Any

import numpy as np
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dipy_ebp._core.arrays import Floats
from dipy_ebp._results.odf import sh_basis, sh_gfa


class _Peaks(PeaksAndMetrics):
    """Keeps its affine and vertex table when pickled, which DIPY's class does not."""

    def __reduce__(self) -> tuple[Any, ...]:
        return (*super().__reduce__(), (self.affine, np.asarray(self.odf_vertices)))

    def __setstate__(self, state: tuple[Floats, Floats]) -> None:
        self.affine, self.odf_vertices = state


def _nearest_vertices(directions: Floats) -> np.ndarray:
    vertices = default_sphere.vertices
    return KDTree(np.vstack([vertices, -vertices])).query(directions)[1] % len(vertices)


def make_pam(
    peaks: tuple[Floats, Floats],
    sh: Floats,
    sh_order_max: int,
    affine: ArrayLike | None,
    off_grid: bool,
) -> PeaksAndMetrics:
    """Do the work of `EBPFit.to_pam`, given the peaks' directions and values."""
    pam = _Peaks()
    pam.affine = np.eye(4) if affine is None else np.array(affine, dtype=float)
    if pam.affine.shape != (4, 4) or not np.isfinite(pam.affine).all():
        raise ValueError(f"affine must be a finite 4x4 matrix, got {pam.affine.shape}.")
    pam.peak_dirs, pam.peak_values = peaks
    present = pam.peak_values > 0
    directions = pam.peak_dirs[present]
    pam.peak_indices = np.full(present.shape, -1, dtype=np.int32)
    pam.qa, pam.gfa, pam.odf = pam.peak_values, sh_gfa(sh), None
    if off_grid and len(directions):
        pam.sphere = Sphere(xyz=directions)
        pam.peak_indices[present] = np.arange(len(directions))
    else:
        pam.sphere = default_sphere
        pam.peak_indices[present] = _nearest_vertices(directions)
    # eudx_tracking reads this table, and never pam.sphere.
    pam.odf_vertices = pam.sphere.vertices
    # With SH present, DIPY would triangulate the huge off-grid sphere and stall.
    pam.shm_coeff = pam.B = None
    if not off_grid:
        pam.shm_coeff = sh
        pam.B = sh_basis(default_sphere, sh_order_max, None, True).T
    return pam
