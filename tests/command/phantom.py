"""A small scan of three straight bundles, stored in any orientation."""

import functools
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.sphere import fibonacci_sphere
from scipy.spatial.transform import Rotation

SHAPE = (14, 13, 12)
SIGMA = 10.0
BVALS = np.array([0, 0] + 30 * [2000])
# In array axes, as everything here is until `write_scan` stores it.
BVECS = np.vstack([np.zeros((2, 3)), fibonacci_sphere(60, randomize=False)[:30]])


def affine_of(matrix):
    return nib.affines.from_matvec(2 * np.array(matrix, dtype=float), [5, -20, 8])


_TILT = Rotation.from_rotvec(np.radians(30) * np.array([2, -1, 2]) / 3).as_matrix()
RAS, OBLIQUE = affine_of(np.eye(3)), affine_of(_TILT)


class Files(NamedTuple):
    dwi: Path
    bvals: Path
    bvecs: Path
    mask: Path


@functools.cache
def bundles():
    """Return the signal and each voxel's true direction, zero outside the bundles."""
    places = np.moveaxis(np.indices(SHAPE), 0, -1)
    directions = np.zeros((*SHAPE, 3))
    for through, axis in (
        ([6, 6, 2], [5, 3, 1]),
        ([3, 7, 7], [1, -4, 5]),
        ([10, 6, 8], [-2, 5, 2]),
    ):
        axis = axis / np.linalg.norm(axis)
        directions[np.linalg.norm(np.cross(places - through, axis), axis=-1) < 2] = axis
    inside = directions.any(axis=-1, keepdims=True)
    rates = np.where(inside, 0.3e-3 + 1.4e-3 * (directions @ BVECS.T) ** 2, 0.8e-3)
    noise = np.random.default_rng(0).normal(0, SIGMA, (2, *rates.shape))
    signal = np.hypot(1000 * np.exp(-BVALS * rates) + noise[0], noise[1])
    return signal.astype(np.int16), directions


def brain_mask():
    mask = np.zeros(SHAPE, dtype=bool)
    mask[1:, :-1] = True
    return mask


def write_scan(folder, affine=RAS, *, flip=False, data=None, mask=None):
    """Write the scan as dcm2niix would; with `flip`, its first axis runs backwards."""
    data = bundles()[0] if data is None else data
    mask = brain_mask() if mask is None else mask
    bvecs = BVECS
    if flip:
        data, mask, bvecs = data[::-1], mask[::-1], bvecs * [-1, 1, 1]
        affine = affine @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [13, 0, 0])
    if np.linalg.det(affine) > 0:
        bvecs = bvecs * [-1, 1, 1]

    folder.mkdir(parents=True, exist_ok=True)
    names = "dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz"
    files = Files(*(folder / name for name in names))
    image = nib.Nifti1Image(data, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(files.dwi)
    np.savetxt(files.bvals, BVALS[None], fmt="%d")
    np.savetxt(files.bvecs, bvecs.T, fmt="%.8f")
    nib.Nifti1Image(mask.astype(np.uint8), affine).to_filename(files.mask)
    return files


def write_qsiprep(root, name, **arrays):
    """Write the scan as QSIPrep does: LPS, with b-vectors in array axes, and a .b."""
    folder = root.joinpath(*name.split("_")[:2], "dwi")
    plain = write_scan(folder, affine_of(np.diag([-1, -1, 1])), **arrays)
    stem = f"{name}_space-ACPC_desc-"
    endings = "preproc_dwi.nii.gz", "preproc_dwi.bval", "preproc_dwi.bvec"
    paths = [folder / f"{stem}{ending}" for ending in (*endings, "brain_mask.nii.gz")]
    files = Files(*map(Path.rename, plain, paths))
    np.savetxt(files.bvecs, BVECS.T, fmt="%.8f")
    table = np.column_stack([BVECS * [-1, -1, 1], BVALS])
    np.savetxt(files.bvecs.with_suffix(".b"), table, fmt="%.8f")
    return files


def read(path):
    return np.asanyarray(nib.load(path).dataobj)


def angles(first, second):
    """Return the angles between axes, in degrees."""
    across = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.degrees(np.arctan2(across, np.abs(np.sum(first * second, axis=-1))))
