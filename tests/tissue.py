"""A small volume of known bundles in grey matter, and what pipelines do to a scan."""

import shutil
import subprocess
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pytest
from simulation import S0, add_noise, coherent, degrees_between, is_correct, unit

SHAPE = (20, 20, 7)


class Volume(NamedTuple):
    gtab: object
    data: np.ndarray
    truth: np.ndarray  # (x, y, z, 3, 3)
    thin: np.ndarray  # where only a bundle two voxels wide and two deep runs
    csf: np.ndarray

    @property
    def count(self):
        return self.truth.any(axis=-1).sum(axis=-1)

    def wrong(self, fit, where=True):
        """Return the share of the bundles' voxels whose fascicles are not right."""
        inside = (self.count > 0) & where
        return 1 - is_correct(self.truth[inside], fit[inside].peak_dirs).mean()

    def ghosts(self, fit):
        """Return the share of the other voxels that have a fascicle."""
        return np.mean(fit.n_fascicles[self.count == 0] > 0)

    def errors(self, fit):
        """Return each fascicle's error, cone and probability."""
        shown = fit.fractions > 0
        apart = degrees_between(
            fit.peak_dirs[..., None, :], self.truth[..., None, :, :]
        )
        return apart.min(-1)[shown], fit.cone_angles[shown], fit.probabilities[shown]


def make_volume(gtab, snr, tissue=coherent, seed=0):
    """An arc crosses a straight bundle; a thin one and a pool of CSF lie beside."""
    rng = np.random.default_rng(seed)
    x, y, z = np.indices(SHAPE)
    radius = np.hypot(x + 6, y + 1)
    thin = (y >= 17) & (y < 19) & (z >= 2) & (z < 4) & (radius > 21)
    bundles = [
        ((radius > 13) & (radius < 20), np.stack([-y - 1, x + 6, 0 * z], axis=-1)),
        (np.abs(y - 0.3 * x - 3) < 3.5, np.array([1, 0.3, 0.1])),
        (thin, np.array([1.0, 0, 0])),
    ]
    csf = (x > 15) & (y > 12) & (y < 16)
    clean = np.tile(1.2 * np.exp(-gtab.bvals * 0.8e-3), (*SHAPE, 1))
    clean[csf] = 2.5 * np.exp(-gtab.bvals * 3e-3)
    truth = np.zeros((*SHAPE, 3, 3))
    for voxel in np.ndindex(SHAPE):
        axes = [
            np.broadcast_to(d, (*SHAPE, 3))[voxel] for at, d in bundles if at[voxel]
        ]
        if axes:
            axes = unit(unit(np.array(axes)) + rng.normal(0, 0.03, (len(axes), 3)))
            shares = rng.dirichlet([15] * len(axes))
            truth[voxel][: len(axes)] = axes * shares[:, None]
            clean[voxel] = shares @ [tissue(gtab, axis, rng) for axis in axes]
    return Volume(gtab, add_noise(S0 * clean, S0 / snr, rng), truth, thin, csf)


def denoised(volume, folder):
    """Return the volume after MRtrix3's MP-PCA, and the noise map that it gives."""
    if not shutil.which("dwidenoise"):
        pytest.skip("needs MRtrix3")
    nib.Nifti1Image(volume.data, np.eye(4)).to_filename(folder / "raw.nii")
    command = "dwidenoise raw.nii clean.nii -noise noise.nii -quiet -force"
    subprocess.run(command.split(), cwd=folder, check=True)
    data, noise = (
        nib.load(folder / f"{n}.nii").get_fdata() for n in ("clean", "noise")
    )
    return volume._replace(data=data), noise


def with_dropouts(volume, seed=0):
    """Drop each slice to a third in two volumes; also return which samples fell."""
    rng, dropped = np.random.default_rng(seed), np.zeros(volume.data.shape, dtype=bool)
    for k in range(SHAPE[2]):
        dropped[:, :, k, rng.choice(np.flatnonzero(volume.gtab.bvals), 2, False)] = True
    return volume._replace(
        data=np.where(dropped, volume.data / 3, volume.data)
    ), dropped
