"""Exporting a fit in MRtrix3's basis, frame and file layouts."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from dipy.core.sphere import Sphere, fibonacci_sphere
from dipy.reconst.shm import sph_harm_ind_list

from dipy_ebp._command.densities import tissue_shares
from dipy_ebp._command.writers import Write
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._fit import EBPFit
from dipy_ebp._results.odf import serial_product, sh_basis
from dipy_ebp.io._mif import write_mif
from dipy_ebp.io._nifti import write_map
from dipy_ebp.io._scan import Source

_FOD, _PEAKS = "mrtrix/fod.nii.gz", "mrtrix/peaks.nii.gz"
_TRACTSEG_PEAKS = "mrtrix/peaks_tractseg.nii.gz"
_TISSUES = {"gm": "mrtrix/gm.nii.gz", "csf": "mrtrix/csf.nii.gz"}
_INDEX, _DIRECTIONS = "mrtrix/fixels/index.mif", "mrtrix/fixels/directions.mif"

# A value for each fascicle, from the fit and each voxel's S0 over the reference.
FIXEL_DATA: dict[str, Callable[[EBPFit, Floats], Floats]] = {
    "mrtrix/fixels/density.mif": lambda fit, gain: fit.fractions * gain,
    "mrtrix/fixels/fraction.mif": lambda fit, gain: fit.fractions,
    "mrtrix/fixels/probability.mif": lambda fit, gain: fit.probabilities,
    "mrtrix/fixels/cone_angle.mif": lambda fit, gain: fit.cone_angles,
}
MRTRIX_FILES = (
    _FOD,
    *_TISSUES.values(),
    _PEAKS,
    _TRACTSEG_PEAKS,
    _INDEX,
    _DIRECTIONS,
    *FIXEL_DATA,
)

_UNIT = 1 / np.sqrt(4 * np.pi)  # the first coefficient of a function with integral 1
# To MRtrix3 an all-zero FOD is outside the image, where ACT lets streamlines end.
_LEAST_DENSITY = 1e-4
_MOST_RINGING = 0.06  # the deepest trough, over the highest peak
_TAPER_STEPS, _TAPER_STEP = 6, 0.25
_BATCH = 1024


def mrtrix_writes(
    paths: dict[str, Path], voxels: EBPFit, source: Source, references: dict[str, float]
) -> Iterator[Write]:
    """Prepare the tissues, peaks and fixels of `voxels`, the mask's voxels."""
    rotation = array_to_scanner(source.image.affine)
    gain = voxels.S0[:, None] / references["wm"]
    fod = _without_ringing(voxels.shm_coeff, voxels.model.sh_order_max)
    change = _change_of_basis(voxels.model.sh_order_max, rotation)
    fod = serial_product(fod, change.astype(fod.dtype, order="C"))
    fod *= gain
    fod[:, 0] = np.maximum(fod[:, 0], _LEAST_DENSITY * _UNIT)
    yield partial(write_map, paths[_FOD], fod, source)
    shares = tissue_shares(voxels)
    for tissue, name in _TISSUES.items():
        density = shares[tissue] * voxels.S0 / references[tissue]
        yield partial(write_map, paths[name], _UNIT * density[:, None], source)

    directions = voxels.peak_dirs @ rotation.T
    peaks = directions * voxels.fractions[..., None]
    yield partial(write_map, paths[_PEAKS], peaks, source)
    largest = peaks[:, :3] * gain[..., None]
    yield partial(write_map, paths[_TRACTSEG_PEAKS], largest, source)
    data = {name: values(voxels, gain) for name, values in FIXEL_DATA.items()}
    data[_DIRECTIONS] = directions
    yield partial(_write_fixels, paths, data, voxels.fractions > 0, source)


def _write_fixels(
    paths: dict[str, Path], data: dict[str, Floats], present: np.ndarray, source: Source
) -> None:
    counts = present.sum(axis=1)
    index = np.zeros((*source.mask.shape, 2), dtype="<u4")
    offsets = np.where(counts, np.cumsum(counts) - counts, 0)
    index[source.mask] = np.column_stack([counts, offsets])
    write_mif(paths[_INDEX], index, source.image.affine, f"nfixels: {counts.sum()}")
    for name, values in data.items():
        rows = np.atleast_3d(values)[present][..., None]
        write_mif(paths[name], rows.astype("<f4"), np.eye(4))


def _without_ringing(sh: Floats, sh_order_max: int) -> np.ndarray:
    """Taper each voxel's high orders just enough, keeping its integral.

    A truncated series rings around a narrow lobe, and MRtrix3 takes the rings for
    fibres.
    """
    orders = sph_harm_ind_list(sh_order_max)[1]
    heights = orders * (orders + 1) / (sh_order_max * (sh_order_max + 1))
    taper = np.exp(-_TAPER_STEP * heights**1.5)
    points = fibonacci_sphere(8 * (sh_order_max + 1) ** 2, randomize=False)
    basis = sh_basis(Sphere(xyz=points[: len(points) // 2]), sh_order_max, None, True)
    tapered = sh.astype(np.float32)  # as it is saved
    sample = basis.T.astype(np.float32, order="C")
    for start in range(0, len(sh), _BATCH):
        rows = start + np.flatnonzero(sh[start : start + _BATCH, 0])
        for _ in range(_TAPER_STEPS):
            values = serial_product(tapered[rows], sample)
            rows = rows[values.min(axis=1) < -_MOST_RINGING * values.max(axis=1)]
            tapered[rows] *= taper
    return tapered


def _change_of_basis(sh_order_max: int, rotation: Floats) -> np.ndarray:
    """Return the matrix from DIPY's SH in array axes to MRtrix3's in the scanner frame.

    A rotation keeps each order to itself, so the least-squares solution is exact.
    """
    points = fibonacci_sphere(4 * (sh_order_max + 1) ** 2, randomize=False)
    ours = sh_basis(Sphere(xyz=points), sh_order_max, None, True)
    turned = Sphere(xyz=points @ rotation.T)
    theirs = sh_basis(turned, sh_order_max, "tournier07", False)
    return np.linalg.lstsq(theirs, ours, rcond=None)[0].T
