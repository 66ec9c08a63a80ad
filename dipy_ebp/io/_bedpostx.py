"""Exporting draws from a fit's posterior as the folder that FSL's bedpostx makes."""

from __future__ import annotations  # or help() spells out ArrayLike

import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.atomic import replacing_all
from dipy_ebp._core.frames import file_to_array
from dipy_ebp._model import EBPFit
from dipy_ebp._solver.odf import DOUBTFUL_WIDTH
from dipy_ebp._volume import check_volume, volume_mask
from dipy_ebp.io._maps import MapWriter

_N_FIBRES, _N_SAMPLES = 3, 50  # as bedpostx has them
_BATCH = 512  # voxels, whose samples then stay in the cache

# Half of a doubtful fascicle's draws fall within the angle that holds half of its lobe.
# The lobe is Gaussian, but a draw's median tilt is its cone over the root of 19.
_DOUBTFUL_CONE = math.degrees(math.asin(DOUBTFUL_WIDTH * math.log(4) ** 0.5)) * 19**0.5

_MASK, _TOTAL = "nodif_brain_mask.nii.gz", "mean_fsumsamples.nii.gz"
_OF_A_FIBRE = (
    *(f"merged_{part}{{}}samples.nii.gz" for part in ("th", "ph", "f")),
    "mean_f{}samples.nii.gz",
    "dyads{}.nii.gz",
)
BEDPOSTX_FILES = (
    *(name.format(k + 1) for k in range(_N_FIBRES) for name in _OF_A_FIBRE),
    _TOTAL,
    _MASK,
)


def save_bedpostx(
    folder: str | os.PathLike[str],
    fit: EBPFit,
    affine: ArrayLike | None = None,
    *,
    rng: int | np.random.Generator | None = None,
) -> None:
    """Write the samples that FSL's probtrackx reads, in place of bedpostx's.

    They are 50 draws of each voxel's three largest fascicles, of the kind that
    `dipy_ebp.tracking.track` follows. Angles are in the frame of FSL's b-vectors.

    Parameters
    ----------
    folder : str or path-like
        Made if need be. An earlier export there is replaced once the new one is whole.
    fit : EBPFit
        Of a 3-D volume, by the refined algorithm, with b-vectors in array axes.
    affine : array_like, shape (4, 4), optional
        From voxel indices to the scanner frame. By default, `fit.affine`.
    rng : int or numpy.random.Generator, optional
        The same one gives the same samples.

    Raises
    ------
    ValueError
        If the fit has no probabilities and cones to draw from.
    """
    affine, mask = check_volume(fit, affine), volume_mask(fit)
    dirs, *others = _fibres(fit[mask])
    # FSL mirrors an image of positive determinant as it reads it, but not its angles.
    dirs = dirs * file_to_array("fsl", affine).diagonal()
    rng, total = np.random.default_rng(rng), np.zeros(len(dirs))
    with replacing_all({name: Path(folder, name) for name in BEDPOSTX_FILES}) as drafts:
        maps = MapWriter(mask, affine)
        for k in range(_N_FIBRES):
            samples = _sample([array[:, k] for array in (dirs, *others)], rng)
            total += (mean := samples[2].mean(axis=1))
            for name, values in zip(
                _OF_A_FIBRE, (*samples, mean, dirs[:, k]), strict=True
            ):
                maps.write(drafts[name.format(k + 1)], values)
            del samples, values  # before the next fibre's are made
        maps.write(drafts[_TOTAL], total)
        maps.write(drafts[_MASK], np.ones(len(total), np.uint8))


def _fibres(voxels: EBPFit) -> list[Floats]:
    """Return the fascicles' arrays. A voxel that lists none gives its doubtful one."""
    names = "peak_dirs", "probabilities", "cone_angles", "fractions"
    arrays = [getattr(voxels, name)[:, :_N_FIBRES].copy() for name in names]
    axes, weights = map(voxels._voxels, ("doubtful_dir", "doubtful_weight"))
    faint = (voxels.n_fascicles == 0) & (weights > 0)
    # Its weight is already its fraction times its probability.
    doubtful = axes[faint], 1, _DOUBTFUL_CONE, weights[faint]
    for array, values in zip(arrays, doubtful, strict=True):
        array[faint, 0] = values
    return arrays


def _sample(fibre: list[Floats], rng: np.random.Generator) -> np.ndarray:
    """Return the polar angles, azimuths and fractions, as (3, voxels, samples).

    A fibre that is absent from a draw points anywhere, as in bedpostx.
    """
    from dipy_ebp.tracking._draws import draw_fascicles  # DIPY imports slowly

    samples = np.zeros((3, len(fibre[0]), _N_SAMPLES), np.float32)
    for start in range(0, len(fibre[0]), _BATCH):
        rows = slice(start, start + _BATCH)
        dirs, probabilities, cones, fractions = (
            array[rows, None].repeat(_N_SAMPLES, axis=1) for array in fibre
        )
        axes = draw_fascicles(dirs, probabilities, cones, rng)
        absent = ~axes.any(axis=-1)
        axes[absent] = rng.standard_normal((np.count_nonzero(absent), 3))
        x, y, z = np.moveaxis(axes, -1, 0).astype(np.float32, order="C")
        samples[0, rows] = np.arctan2(np.sqrt(x * x + y * y), z)
        samples[1, rows] = np.arctan2(y, x)
        samples[2, rows] = np.where(absent, 0, fractions)
    return samples
