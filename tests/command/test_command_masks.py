"""The mask that is made for a scan without one, on a head whose parts are known."""

import nibabel as nib
import numpy as np
import pytest
from phantom import BVALS, RAS, write_scan
from scipy import ndimage

from dipy_ebp.io import load_scan

X, Y, Z = 3.0 * (np.indices((56, 72, 44)) - np.reshape([27.5, 32, 20], (3, 1, 1, 1)))


def ball(centre, radii):
    scaled = (np.stack([X, Y, Z], axis=-1) - centre) / radii
    return np.linalg.norm(scaled, axis=-1) < 1


BRAIN = ball(0, [62, 76, 56])
SCALP = ball(0, [74, 88, 68]) & ~ball(0, [66, 80, 60])
EYES = ball([28, 92, -30], 12) | ball([-28, 92, -30], 12)
FACE = ball([0, 84, -48], [16, 24, 14])
NERVES = ball([28, 66, -30], [4, 20, 4]) | ball([0, 56, -42], [4, 22, 4])
VENTRICLES = ball([0, 0, 5], [12, 25, 10])
NUCLEUS = ball([25, 0, -5], 8)  # dark with iron


def head(folder, *, gain=1, within=True, affine=RAS):
    """Return the mask of a head with each part's signal at b=0 and at b=2000."""
    levels = np.zeros((*BRAIN.shape, 2))
    for part, signals in (
        (SCALP, (350, 200)),
        (FACE, (900, 150)),
        (NERVES, (800, 250)),
        (EYES, (2500, 60)),
        (BRAIN, (1000, 300)),
        (VENTRICLES, (2800, 20)),
        (NUCLEUS, (300, 100)),
    ):
        levels[part] = signals
    blurred = ndimage.gaussian_filter(levels, (0.5, 0.5, 0.5, 0))
    clean = (blurred * np.expand_dims(gain, -1))[..., np.sign(BVALS)]
    noise = 20 * np.random.default_rng(0).standard_normal((2, *clean.shape), "f4")
    data = np.hypot(clean + noise[0], noise[1]) * np.expand_dims(within, -1)
    scan = write_scan(folder).dwi
    scan = scan.rename(scan.with_suffix(""))  # compressing would take the longest
    nib.Nifti1Image(data.astype(np.int16), affine).to_filename(scan)
    return load_scan(scan).mask


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gain": 2 ** (Y / 90)},
        {"within": ball(0, [74, 88, 68]) | EYES | FACE},
        {"affine": np.diag([0.2, 0.2, 0.2, 1])},
    ],
    ids=["plain", "uneven coils", "air set to zero", "a mouse"],
)
def test_whole_head_gives_the_brain_alone(tmp_path, options):
    mask = head(tmp_path, **options)
    assert mask[BRAIN].all()
    assert not mask[EYES | FACE].any() and mask[SCALP].mean() < 0.02


@pytest.mark.parametrize("margin", [0, 1])
def test_stripped_scan_loses_nothing(tmp_path, margin):
    # With a rim as dark as the skull, and a part as thin as the brain stem.
    kept = ball(0, np.add([62, 76, 56], 3 * margin)) | NERVES
    kept = ndimage.binary_fill_holes(kept)
    assert np.array_equal(head(tmp_path, within=kept), kept)


def test_a_crop_inside_the_brain_is_fitted_whole(tmp_path):
    # At b=0 a ventricle is so bright that the tissue around it looks like air.
    levels = np.tile([1000, 150], (12, 12, 6, 1))
    levels[4:8, 4:7] = 5000, 300
    noise = np.random.default_rng(0).normal(0, 10, (12, 12, 6, len(BVALS)))
    files = write_scan(tmp_path, data=levels[..., np.sign(BVALS)] + noise)
    assert load_scan(files.dwi).mask.all()
