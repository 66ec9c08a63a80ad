"""Writing a fit's files, and then each further output."""

import dataclasses
import logging
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from dipy_ebp._command.log import logger
from dipy_ebp._command.scan.job import FIT, MASK, PAM, RECORD
from dipy_ebp._command.scan.maps import MAPS
from dipy_ebp._command.scan.record import Record, summarise
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._core.atomic import flush, replacing
from dipy_ebp._core.frames import describe_frame
from dipy_ebp._model import EBPFit
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._results.odf import project_odf
from dipy_ebp.io import save_bedpostx, save_mrtrix
from dipy_ebp.io._maps import MapWriter, write_pam
from dipy_ebp.io._scan import Source
from dipy_ebp.io._tractogram import write_tractogram
from dipy_ebp.quality import Spoiled

_LEAST_SEEDED = 0.5  # of the stopping map: where fascicles are most of the tissue


def fit_writes(
    drafts: dict[str, Path], fit: EBPFit, scan: Source, n_threads: int
) -> list[Callable[[], None]]:
    """Return a call that writes each draft but the record's, longest first."""
    voxels = fit[scan.mask]
    maps = MapWriter(scan.mask, scan.image.affine, scan.image.header)
    basis = fit.model.sh_order_max, None, True
    voxels.shm_coeff = project_odf(voxels._results, voxels._mask, *basis, n_threads)

    def write(name: str, draft: Path) -> None:
        if name == PAM:
            write_pam(draft, voxels.to_pam(affine=fit.affine), scan.mask)
        elif name == FIT:
            fit.save(draft)
        elif name == MASK:
            maps.write(draft, np.ones(voxels.shape, np.uint8))
        else:
            maps.write(draft, MAPS[name].make(voxels), outside=MAPS[name].outside)
        flush(draft)  # now, while other threads have work

    return [partial(write, name, drafts[name]) for name in drafts if name != RECORD]


@dataclasses.dataclass
class Extras:
    """Has a method for each further group of files, which gets the first one's path."""

    fit: EBPFit
    scan: Source
    spoiled: Spoiled | None
    settings: Settings
    record: Record
    lines: Any = None

    def off_grid(self, path: Path) -> None:
        pam = self.fit[self.scan.mask].to_pam(affine=self.fit.affine, off_grid=True)
        with replacing(path) as draft:
            write_pam(draft, pam, self.scan.mask)

    def mrtrix(self, path: Path) -> None:
        used = self.record["references"]["used"]
        n_jobs = max(count_workers(self.settings.num_threads) - 1, 1)  # one draws
        save_mrtrix(path.parent, self.fit, references=used, n_jobs=n_jobs)

    def bedpostx(self, path: Path) -> None:
        save_bedpostx(path.parent, self.fit, rng=0)

    def tractogram(self, path: Path) -> None:
        """Track from seeds all over the white matter, the same at each run."""
        from dipy_ebp.tracking import track  # DIPY's trackers import slowly

        count, n_jobs = self.settings.n_seeds or 0, self.settings.num_threads
        logger.info("Tracking from %s seeds", f"{count:,}")
        white = np.argwhere(self.fit.stopping_map > _LEAST_SEEDED)
        rng, verbose = np.random.default_rng(0), logger.isEnabledFor(logging.INFO)
        # Shuffled, so that the start of the file is a fair sample of it.
        voxels = np.resize(rng.permutation(white), (count if len(white) else 0, 3))
        places = voxels + rng.uniform(-0.5, 0.5, voxels.shape)
        seeds = apply_affine(self.fit.affine, places)
        lines = track(self.fit, seeds, n_jobs=n_jobs, verbose=verbose)
        if not len(lines):
            warnings.warn(
                "The tractogram is empty: no fascicle leads on from a voxel whose "
                f"stopping map is above {_LEAST_SEEDED}.",
                stacklevel=1,
            )
        with replacing(path) as draft:
            write_tractogram(draft, lines, self.fit.shape, self.scan.image.affine)
        self.lines, self.record["streamlines"] = lines, len(lines)

    def sheet(self, path: Path) -> None:
        with warnings.catch_warnings(action="ignore"):  # none is about the scan
            from dipy_ebp.plot import save_sheet
        record, scan = self.record, self.scan
        frame = f"b-vectors: {describe_frame(scan.frame, scan.image.affine)}."
        notes = [
            str(scan.image.path),
            " ".join([*summarise(record), frame]),
            *(f"Warning: {caution}" for caution in record["warnings"][-4:]),
        ]
        shown = {"data": scan.data, "sigma": scan.sigma, "streamlines": self.lines}
        save_sheet(
            path, self.fit, spoiled=self.spoiled, notes="\n".join(notes), **shown
        )
