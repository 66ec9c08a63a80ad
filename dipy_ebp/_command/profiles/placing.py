"""Finding where a saved fit lay in the scanner, and whether a bundle lies there too."""

import itertools
import warnings
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff

from dipy_ebp._command.profiles.subjects import FIT_NAME, Subject
from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp.io._bundles import Grid
from dipy_ebp.io._images import GRID_TOLERANCE, Image

# An image that matches the fit's S0 this well is of the same voxels. A brain's mirror
# image is much like it, but does not reach this.
_SAME_VOXELS = 0.95


def find_affine(subject: Subject, fit: EBPFit) -> Floats:
    """Return the fit's affine, or else that of its ``--reference``."""
    own, path = fit.affine, subject.file("reference")
    if path is None:
        if own is not None:
            return own
        # The fits of releases up to 0.3.0 hold none, but the maps beside them do.
        path = Path(f"{str(subject.fit).removesuffix(FIT_NAME)}status.nii.gz")
        if not path.exists():
            raise ValueError(
                "This fit holds no affine, and dipy_fit_ebp's status map is not "
                "beside it. Give the scan as --reference."
            )
    image = Image(path)
    if own is not None:
        if not grid_shift(Grid(image.grid, image.affine), Grid(fit.shape, own)):
            return own
        warnings.warn(
            f"{path} places the voxels elsewhere than the fit's own affine does. The "
            "former is used.",
            stacklevel=1,
        )
    return _in_fits_order(image, fit)


def grid_shift(grid: Grid, fits: Grid) -> float:
    """Return how far apart two grids lie, in mm; 0 for the same voxels in any order."""
    gaps = _corners(grid)[:, None] - _corners(fits)
    shift = np.linalg.norm(gaps, axis=-1).min(axis=0).max()
    return 0.0 if shift <= GRID_TOLERANCE * voxel_sizes(fits.affine).min() else shift


def _in_fits_order(image: Image, fit: EBPFit) -> Floats:
    """Return the affine for the order of axes in which the image shows the fit's S0."""
    volume, fitted = np.nan_to_num(next(image.volumes())), fit.S0 > 0
    affine, best = image.affine if image.grid == fit.shape else None, _SAME_VOXELS
    flips = itertools.product((1, -1), repeat=3)
    for signs, axes in itertools.product(flips, itertools.permutations(range(3))):
        turned = apply_orientation(volume, turn := np.column_stack([axes, signs]))
        is_alike = turned.shape == fit.shape
        if is_alike and (r := np.corrcoef(turned[fitted], fit.S0[fitted])[0, 1]) > best:
            affine, best = image.affine @ inv_ornt_aff(turn, image.grid), r
    if affine is None:
        raise ValueError(f"Its shape is not the grid {image.grid} of {image.path}.")
    return affine


def _corners(grid: Grid) -> Floats:
    indices = itertools.product(*((-0.5, size - 0.5) for size in grid.shape))
    return apply_affine(grid.affine, list(indices))
