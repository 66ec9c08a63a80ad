"""The outputs that are made once the fit is safely saved."""

import warnings
from pathlib import Path
from typing import Any

from dipy_ebp._command.scan.fitting import Loaded
from dipy_ebp._command.scan.outputs import write_peaks
from dipy_ebp._command.scan.record import Record, summarise
from dipy_ebp._command.scan.settings import N_SEEDS, Settings
from dipy_ebp._command.scan.tractogram import track_scan
from dipy_ebp._core.atomic import replacing
from dipy_ebp._core.frames import describe_frame
from dipy_ebp._model import EBPFit
from dipy_ebp.io import save_bedpostx, save_mrtrix
from dipy_ebp.io._tractogram import write_tractogram
from dipy_ebp.quality import Spoiled


class Extras:
    """Has a method for each of `extra_paths`, which is given its first file's path."""

    def __init__(
        self,
        fit: EBPFit,
        scan: Loaded,
        spoiled: Spoiled | None,
        settings: Settings,
        record: Record,
    ) -> None:
        self._fit, self._scan, self._spoiled = fit, scan, spoiled
        self._settings, self._record = settings, record
        self._affine = scan.source.image.affine
        self._lines: Any = None

    def off_grid(self, path: Path) -> None:
        source = self._scan.source
        with replacing(path) as draft:
            write_peaks(draft, self._fit[source.mask], source, off_grid=True)

    def mrtrix(self, path: Path) -> None:
        used, n_jobs = self._record["references"]["used"], self._settings.num_threads
        save_mrtrix(path.parent, self._fit, references=used, n_jobs=n_jobs)

    def bedpostx(self, path: Path) -> None:
        save_bedpostx(path.parent, self._fit, rng=0)

    def tractogram(self, path: Path) -> None:
        count, n_jobs = self._settings.n_seeds or N_SEEDS, self._settings.num_threads
        lines = track_scan(self._fit, self._affine, count, n_jobs)
        with replacing(path) as draft:
            write_tractogram(draft, lines, self._fit.shape, self._affine)
        self._lines, self._record["streamlines"] = lines, len(lines)

    def sheet(self, path: Path) -> None:
        with warnings.catch_warnings(action="ignore"):  # none is about the scan
            from dipy_ebp.plot import save_sheet
        record, scan = self._record, self._scan
        frame = f"b-vectors: {describe_frame(scan.source.frame, self._affine)}."
        notes = [
            str(scan.source.image.path),
            " ".join([*summarise(record), frame]),
            *(f"Warning: {caution}" for caution in record["warnings"][-4:]),
        ]
        with replacing(path) as draft:
            save_sheet(
                draft,
                self._fit,
                data=scan.data,
                sigma=scan.sigma,
                spoiled=self._spoiled,
                notes="\n".join(notes),
                streamlines=self._lines,
            )
