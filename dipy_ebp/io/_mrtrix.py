"""Exporting a fit in MRtrix3's basis, frame and file layouts."""

from __future__ import annotations  # or help() spells out ArrayLike

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.atomic import replacing_all
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._model import EBPFit
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._results.odf import project_odf
from dipy_ebp._results.tissues import tissue_shares
from dipy_ebp._volume import check_volume, volume_mask
from dipy_ebp.io._maps import MapWriter
from dipy_ebp.io._mif import write_mif
from dipy_ebp.io._references import choose_references

_FOD, _PEAKS, _TRACTSEG_PEAKS = "fod.nii.gz", "peaks.nii.gz", "peaks_tractseg.nii.gz"
_TISSUES = {"gm": "gm.nii.gz", "csf": "csf.nii.gz"}
_INDEX, _DIRECTIONS = "fixels/index.mif", "fixels/directions.mif"
_DENSITY, _FRACTION = "fixels/density.mif", "fixels/fraction.mif"
# The published algorithm, and fits that early releases saved, have none of these.
UNCERTAINTY_FILES = {
    "fixels/probability.mif": "probabilities",
    "fixels/cone_angle.mif": "cone_angles",
}
MRTRIX_FILES = (
    *(_FOD, *_TISSUES.values(), _PEAKS, _TRACTSEG_PEAKS),
    *(_INDEX, _DIRECTIONS, _DENSITY, _FRACTION, *UNCERTAINTY_FILES),
)

_UNIT = 1 / np.sqrt(4 * np.pi)  # the first coefficient of a function with integral 1
# To MRtrix3 an all-zero FOD is outside the image, where ACT lets streamlines end.
_LEAST_DENSITY = 1e-4
# A series rings around a lobe that is narrower than this over the root of its order.
# MRtrix3 takes a crest of 0.1 for a fibre, and at this width they stay under 0.075.
_RINGING_WIDTH = 0.5


def save_mrtrix(
    folder: str | os.PathLike[str],
    fit: EBPFit,
    affine: ArrayLike | None = None,
    *,
    references: Mapping[str, float] | None = None,
    n_jobs: int | None = None,
) -> dict[str, float]:
    """Write an FOD, tissues, peaks and fixels for MRtrix3.

    The FOD's lobes and the fixels have the sizes of `EBPFit.relative_densities`, and
    the tissues are free of the bias field too. Directions are in the scanner frame.

    Parameters
    ----------
    folder : str or path-like
        Made if need be. An earlier export there is replaced once the new one is whole.
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes.
    affine : array_like, shape (4, 4), optional
        From voxel indices to the scanner frame. By default, `fit.affine`.
    references : dict, optional
        The values, in the data's units, that are written as 1: "density" for the
        fascicles, and the b=0 signals "wm", "gm" and "csf". By default each comes from
        the scan's purest voxels. Pass on one call's result to scale a study alike.
    n_jobs : int, optional
        The number of threads, as for `EBPModel.fit`.

    Returns
    -------
    dict
        The references that were used.
    """
    affine, mask = check_volume(fit, affine), volume_mask(fit)
    voxels, rotation = fit[mask], array_to_scanner(affine)
    field, own, _ = voxels._scale
    used = choose_references(own, references or {})
    present = np.arange(voxels.fractions.shape[1]) < voxels.n_fascicles[:, None]
    densities = voxels.densities / (used["density"] * field[:, None])
    fixels = {
        # Not by BLAS, which would start more threads than the user allows.
        _DIRECTIONS: np.einsum("ij,fj->fi", rotation, voxels.peak_dirs[present]),
        _DENSITY: densities[present],
        _FRACTION: voxels.fractions[present],
    }
    for name, output in UNCERTAINTY_FILES.items():
        if hasattr(voxels, output):
            fixels[name] = getattr(voxels, output)[present]
    absent = UNCERTAINTY_FILES.keys() - fixels.keys()
    # A doubtful fascicle is taken to decay as the scan's white matter does.
    decay = own.get("density", used["density"]) / own.get("wm", used["wm"])
    s0 = voxels.S0 / field
    gain = s0 * decay / used["density"]

    paths = {name: Path(folder, name) for name in MRTRIX_FILES if name not in absent}
    with replacing_all(paths) as drafts:
        maps = MapWriter(mask, affine)
        fod = _make_fod(voxels, fixels[_DENSITY], gain, rotation, count_workers(n_jobs))
        maps.write(drafts[_FOD], fod)
        for tissue, name in _TISSUES.items():
            amounts = tissue_shares(voxels._results)[tissue] * s0 / used[tissue]
            maps.write(drafts[name], _UNIT * amounts[:, None])
        counts, index = voxels.n_fascicles, np.zeros((*mask.shape, 2), "<u4")
        index[mask] = np.column_stack(
            [counts, (counts.cumsum() - counts) * (counts > 0)]
        )
        write_mif(drafts[_INDEX], index, affine, f"nfixels: {counts.sum()}")
        for name, values in fixels.items():
            write_mif(drafts[name], np.c_[values][..., None].astype("<f4"), np.eye(4))
        axes = np.zeros(voxels.peak_dirs.shape)
        axes[present] = fixels[_DIRECTIONS]
        maps.write(drafts[_PEAKS], axes * voxels.fractions[..., None])
        maps.write(drafts[_TRACTSEG_PEAKS], axes[:, :3] * densities[:, :3, None])
    for name in absent:  # an earlier export's would describe other fixels
        Path(folder, name).unlink(missing_ok=True)
    return used


def _make_fod(
    voxels: EBPFit, masses: Floats, gain: Floats, rotation: Floats, n_threads: int
) -> Floats:
    """Return the FODs of a list of voxels.

    Each fascicle's lobe integrates to its row of `masses`. A doubtful one has only a
    share of S0, which its voxel's `gain` turns into a mass.
    """
    results, order = voxels._results, voxels.model.sh_order_max
    doubtful = results.voxels.get("doubtful_weight", 0) * gain
    lobes = dataclasses.replace(
        results,
        voxels=results.voxels | {"doubtful_weight": doubtful},
        fascicles=results.fascicles | {"fractions": masses},
    )
    basis, width = (order, "tournier07", False), _RINGING_WIDTH / np.sqrt(order)
    fod = project_odf(lobes, voxels._mask, *basis, n_threads, width, rotation)
    fod[:, 0] = np.maximum(fod[:, 0], _LEAST_DENSITY * _UNIT)
    return fod
