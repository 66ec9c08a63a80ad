"""Exporting a fit in MRtrix3's basis, frame and file layouts."""

from pathlib import Path

import numpy as np
from dipy.core.sphere import Sphere, fibonacci_sphere

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._fit import EBPFit
from dipy_ebp._results.odf import sh_basis
from dipy_ebp.io._mif import write_mif
from dipy_ebp.io._nifti import write_map
from dipy_ebp.io._scan import Source

_FOD, _PEAKS = "mrtrix/fod.nii.gz", "mrtrix/peaks.nii.gz"
_INDEX, _DIRECTIONS, _FRACTION = (
    f"mrtrix/fixels/{name}.mif" for name in ("index", "directions", "fraction")
)
MRTRIX_FILES = (_FOD, _PEAKS, _INDEX, _DIRECTIONS, _FRACTION)


def write_mrtrix(paths: dict[str, Path], voxels: EBPFit, source: Source) -> None:
    """Write the FOD, peaks and fixels of `voxels`, the fit of the mask's voxels.

    Fractions need no scaling: MRtrix3's own FOD also integrates to about 1 in a voxel
    full of fibres.
    """
    rotation = array_to_scanner(source.image.affine)
    change = _change_of_basis(voxels.model.sh_order_max, rotation)
    write_map(paths[_FOD], voxels.shm_coeff @ change, source)
    directions = voxels.peak_dirs @ rotation.T
    write_map(paths[_PEAKS], directions * voxels.fractions[..., None], source)

    present = voxels.fractions > 0
    counts = present.sum(axis=1)
    index = np.zeros((*source.mask.shape, 2), dtype="<u4")
    offsets = np.where(counts, np.cumsum(counts) - counts, 0)
    index[source.mask] = np.column_stack([counts, offsets])
    write_mif(paths[_INDEX], index, source.image.affine, f"nfixels: {counts.sum()}")
    for name, values in (_DIRECTIONS, directions), (_FRACTION, voxels.fractions):
        rows = np.atleast_3d(values)[present][..., None]
        write_mif(paths[name], rows.astype("<f4"), np.eye(4))


def _change_of_basis(sh_order_max: int, rotation: Floats) -> np.ndarray:
    """Return the matrix from DIPY's SH in array axes to MRtrix3's in the scanner frame.

    A rotation keeps each order to itself, so the least-squares solution is exact.
    """
    points = fibonacci_sphere(4 * (sh_order_max + 1) ** 2, randomize=False)
    ours = sh_basis(Sphere(xyz=points), sh_order_max, None, True)
    turned = Sphere(xyz=points @ rotation.T)
    theirs = sh_basis(turned, sh_order_max, "tournier07", False)
    return np.linalg.lstsq(theirs, ours, rcond=None)[0].T
