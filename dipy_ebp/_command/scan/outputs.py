"""The files that a job writes, and how each is made."""

import shutil
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from dipy_ebp._command.scan.job import Job
from dipy_ebp._command.scan.maps import MAPS, REFINED_MAPS, map_writes
from dipy_ebp._command.scan.record import RECORD
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._command.scan.writers import Write
from dipy_ebp._core.atomic import remove_abandoned_drafts
from dipy_ebp._model import EBPFit
from dipy_ebp.io._bedpostx import BEDPOSTX_FILES
from dipy_ebp.io._mrtrix import MRTRIX_FILES, UNCERTAINTY_FILES
from dipy_ebp.io._nifti import MapWriter
from dipy_ebp.io._pam5 import write_pam
from dipy_ebp.io._scan import Source
from dipy_ebp.io._tractogram import TRACTOGRAM_FORMATS

SHEET, OFF_GRID_PAM = "ebp_qc.png", "peaks_off_grid.pam5"
REFINED_OUTPUTS = (*REFINED_MAPS, *(f"mrtrix/{name}" for name in UNCERTAINTY_FILES))

_PAM, _FIT, _MASK = "peaks.pam5", "ebp_fit.npz", "ebp_mask.nii.gz"
_MRTRIX = [f"mrtrix/{name}" for name in MRTRIX_FILES]
_BEDPOSTX = [f"bedpostx/{name}" for name in BEDPOSTX_FILES]


def main_paths(job: Job, settings: Settings) -> dict[str, Path]:
    """Return the files of the fit itself. The record is last: it marks a whole set."""
    made_mask = [] if "mask" in job.inputs else [_MASK]
    return _paths(job, settings, [_PAM, *MAPS, _FIT, *made_mask, RECORD])


def extra_paths(job: Job, settings: Settings) -> dict[str, dict[str, Path]]:
    """Return the files of each further output that is asked for, in order."""
    extras = {
        "off_grid": settings.off_grid and [OFF_GRID_PAM],
        "mrtrix": settings.mrtrix and _MRTRIX,
        "bedpostx": settings.bedpostx and _BEDPOSTX,
        "tractogram": settings.tractogram and [f"tractogram.{settings.tractogram}"],
        "sheet": [SHEET],
    }
    return {k: _paths(job, settings, names) for k, names in extras.items() if names}


def output_paths(job: Job, settings: Settings) -> dict[str, Path]:
    """Return all the files that a job writes."""
    extras = extra_paths(job, settings).values()
    return main_paths(job, settings) | {n: p for e in extras for n, p in e.items()}


def _paths(job: Job, settings: Settings, names: Iterable[str]) -> dict[str, Path]:
    absent = REFINED_OUTPUTS if settings.is_published else ()
    return {name: job.output(name) for name in names if name not in absent}


def clear_drafts(job: Job) -> None:
    """Remove what a killed run of this job left, whatever its options were."""
    tractograms = [f"tractogram.{ending}" for ending in TRACTOGRAM_FORMATS]
    singles = _PAM, _FIT, _MASK, RECORD, SHEET, OFF_GRID_PAM
    for name in *singles, *MAPS, *_MRTRIX, *_BEDPOSTX, *tractograms:
        remove_abandoned_drafts(job.output(name))
    for export in "mrtrix", "bedpostx":  # where releases up to 0.3.0 kept them
        shutil.rmtree(job.output(export) / ".partial", ignore_errors=True)


def list_writes(
    drafts: dict[str, Path],
    fit: EBPFit,
    voxels: EBPFit,
    source: Source,
    n_threads: int,
) -> list[Write]:
    """Make the harmonics of the mask's `voxels`; return the writes, longest first.

    This and the writes may run off the main thread; see `writing`.
    """
    voxels._make_shm_coeff(n_threads)
    maps = MapWriter(source.mask, source.image.affine, source.image.header)
    writes: list[Write] = [
        partial(fit.save, drafts[_FIT]),
        partial(write_peaks, drafts[_PAM], voxels, source, False),
        *map_writes(drafts, voxels, maps),
    ]
    if _MASK in drafts:
        ones = np.ones(voxels.shape, dtype=np.uint8)
        writes.append(partial(maps.write, drafts[_MASK], ones))
    return writes


def write_peaks(path: Path, voxels: EBPFit, source: Source, off_grid: bool) -> None:
    """Write the fascicles of the mask's `voxels` for DIPY's trackers."""
    pam = voxels.to_pam(affine=source.image.affine, off_grid=off_grid)
    write_pam(path, pam, source.mask)
