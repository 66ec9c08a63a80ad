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
    own = _own_affine(subject.fit, fit)
    if subject.references is None:
        if own is None:
            raise ValueError(
                f"{subject.fit}: this fit holds no affine, and dipy_fit_ebp's status "
                "map is not beside it. Give the scan as --reference."
            )
        return own
    if len(subject.references) != 1:
        count = len(subject.references)
        raise ValueError(f"{subject.fit}: --reference matches {count} images for it.")
    image = Image(subject.references[0])
    if own is not None:
        if not grid_shift(Grid(image.grid, image.affine), Grid(fit.shape, own)):
            return own
        warnings.warn(
            f"{image.path} places the voxels elsewhere than the fit's own affine does. "
            "The former is used.",
            stacklevel=1,
        )
    return _in_fits_order(image, fit, subject.fit)


def grid_shift(grid: Grid, fits: Grid) -> float:
    """Return how far apart two grids lie, in mm; 0 for the same voxels in any order."""
    gaps = _corners(grid)[:, None] - _corners(fits)
    shift = np.linalg.norm(gaps, axis=-1).min(axis=0).max()
    return 0.0 if shift <= GRID_TOLERANCE * voxel_sizes(fits.affine).min() else shift


def _own_affine(path: Path, fit: EBPFit) -> Floats | None:
    """The fits of releases up to 0.3.0 hold none, but the maps beside them do."""
    beside = path.with_name(f"{path.name.removesuffix(FIT_NAME)}status.nii.gz")
    if fit.affine is None and path.name.endswith(FIT_NAME) and beside.exists():
        image = Image(beside)
        return image.affine if image.grid == fit.shape else None
    return fit.affine


def _in_fits_order(image: Image, fit: EBPFit, path: Path) -> Floats:
    """Return the affine for the order of axes in which the image shows the fit's S0."""
    volume, fitted = np.nan_to_num(next(image.volumes())), fit.S0 > 0
    scores: list[tuple[float, Floats]] = []
    for axes in itertools.permutations(range(3)):
        for signs in itertools.product((1, -1), repeat=3):
            turn = np.column_stack([axes, signs])
            if (turned := apply_orientation(volume, turn)).shape == fit.shape:
                with np.errstate(invalid="ignore", divide="ignore"):  # of a mask
                    score = np.corrcoef(turned[fitted], fit.S0[fitted])[0, 1]
                scores.append((score, image.affine @ inv_ornt_aff(turn, image.grid)))
    best = max(scores, key=lambda each: each[0], default=(0, None))
    if image.grid == fit.shape and not best[0] > _SAME_VOXELS > scores[0][0]:
        return image.affine
    if best[1] is None or not best[0] > _SAME_VOXELS:
        raise ValueError(
            f"{path}: the fit has shape {fit.shape}, but {image.path} has the grid "
            f"{image.grid}."
        )
    return best[1]


def _corners(grid: Grid) -> Floats:
    indices = itertools.product(*((-0.5, size - 0.5) for size in grid.shape))
    return apply_affine(grid.affine, list(indices))
