"""Peaks from the five tools that a user might run instead of EBP.

Each is given the response of the true single-fascicle voxels, which favours it.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peak_directions, peaks_from_model
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.rumba import RumbaSDModel
from dipy.reconst.sfm import SparseFascicleModel
from simulation import FREE_WATER, S0, Scene

HAS_MRTRIX = shutil.which("dwi2fod") is not None
_LEAST_SHARE, _LEAST_DEGREES = 0.1, 20


def above(peaks: np.ndarray, share: float) -> np.ndarray:
    """Keep the peaks that reach a share of their voxel's largest."""
    sizes = np.linalg.norm(peaks, axis=-1, keepdims=True)
    return peaks * (sizes >= share * sizes.max(axis=-2, keepdims=True))


def csd_model(scene: Scene) -> tuple[ConstrainedSphericalDeconvModel, np.ndarray]:
    """Return DIPY's CSD for the outermost shell, and that shell's data."""
    bvals, bvecs = scene.gtab.bvals, scene.gtab.bvecs
    shell = scene.gtab.b0s_mask | (bvals > 0.9 * bvals.max())
    gtab, data = gradient_table(bvals[shell], bvecs=bvecs[shell]), scene.data[:, shell]
    response = response_from_mask_ssst(gtab, data, scene.count == 1)[0]
    return ConstrainedSphericalDeconvModel(gtab, response), data


def model_peaks(model: object, data: np.ndarray) -> np.ndarray:
    """Return the peaks that DIPY finds for a model."""
    pam = peaks_from_model(
        model, data, default_sphere, _LEAST_SHARE, _LEAST_DEGREES, return_sh=False
    )
    return pam.peak_dirs * pam.peak_values[..., None]


def _sphere_peaks(odfs: np.ndarray) -> np.ndarray:
    peaks = np.zeros((len(odfs), 5, 3))
    for voxel, odf in enumerate(np.nan_to_num(odfs)):
        axes, values, _ = peak_directions(
            odf,
            default_sphere,
            relative_peak_threshold=_LEAST_SHARE,
            min_separation_angle=_LEAST_DEGREES,
        )
        peaks[voxel, : len(axes)] = (axes * values[:, None])[:5]
    return peaks


def _eigenvalues(scene: Scene) -> np.ndarray:
    return response_from_mask_ssst(scene.gtab, scene.data, scene.count == 1)[0][0]


def _sfm(scene: Scene) -> np.ndarray:
    model = SparseFascicleModel(
        scene.gtab, sphere=default_sphere, response=_eigenvalues(scene)
    )
    return _sphere_peaks(model.fit(scene.data).odf(default_sphere))


def _rumba(scene: Scene) -> np.ndarray:
    model = RumbaSDModel(
        scene.gtab,
        wm_response=_eigenvalues(scene),
        sphere=default_sphere,
        voxelwise=False,
    )
    odfs = model.fit(scene.data[:, None, None]).odf(sphere=default_sphere)
    return _sphere_peaks(odfs[:, 0, 0])


@contextmanager
def mrtrix(scene: Scene, multi_tissue: bool) -> Iterator[Callable[[], np.ndarray]]:
    """Estimate the response, and yield a function that goes from signal to peaks."""
    with tempfile.TemporaryDirectory() as name:
        folder, shells = Path(name), np.unique(scene.gtab.bvals)

        def run(*command: str) -> None:
            options = ["-quiet", "-force", "-nthreads", "0"]
            subprocess.run([*command, *options], cwd=folder, check=True)

        for stem, values in {
            "dwi": scene.data,
            "single": scene.count == 1,
            "axes": scene.truth[:, 0],
        }.items():
            column = values[:, None, None].astype(np.float32)
            nib.Nifti1Image(column, np.eye(4)).to_filename(folder / f"{stem}.nii")
        np.savetxt(
            folder / "grad.b", np.column_stack([scene.gtab.bvecs, scene.gtab.bvals])
        )
        run("mrconvert", "dwi.nii", "dwi.mif", "-grad", "grad.b")
        listed = ",".join(f"{b:g}" for b in (shells if multi_tissue else shells[-1:]))
        run(
            "amp2response",
            "dwi.mif",
            "single.nii",
            "axes.nii",
            "wm.txt",
            "-shells",
            listed,
        )
        np.savetxt(
            folder / "csf.txt", S0 * np.sqrt(4 * np.pi) * np.exp(-shells * FREE_WATER)
        )

        def find_peaks() -> np.ndarray:
            fibres = "dwi.mif", "wm.txt", "fod.nii"
            if multi_tissue:
                run(
                    "dwi2fod", "msmt_csd", *fibres, "csf.txt", "csf.nii", "-lmax", "8,0"
                )
            else:
                run("dwi2fod", "csd", *fibres, "-lmax", "8")
            run("sh2peaks", "fod.nii", "peaks.nii", "-num", "4")
            peaks = nib.load(folder / "peaks.nii").get_fdata()
            return np.nan_to_num(peaks).reshape(-1, 4, 3)

        yield find_peaks


def _mrtrix_peaks(scene: Scene, multi_tissue: bool) -> np.ndarray:
    with mrtrix(scene, multi_tissue) as find_peaks:
        return find_peaks()


PEERS: dict[str, Callable[[Scene], np.ndarray]] = {
    "CSD": lambda scene: model_peaks(*csd_model(scene)),
    "SFM": _sfm,
    "RUMBA": _rumba,
}
if HAS_MRTRIX:
    PEERS["MRtrix"] = lambda scene: _mrtrix_peaks(scene, False)
    PEERS["MSMT"] = lambda scene: _mrtrix_peaks(scene, True)
