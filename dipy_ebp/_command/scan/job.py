"""One scan's files: those that it reads, and those that it writes."""

from pathlib import Path
from typing import NamedTuple

from dipy_ebp._command.scan.maps import MAPS, REFINED_MAPS
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp.io._bedpostx import BEDPOSTX_FILES
from dipy_ebp.io._mrtrix import MRTRIX_FILES, UNCERTAINTY_FILES
from dipy_ebp.io._tractogram import TRACTOGRAM_FORMATS

PAM, FIT, MASK = "peaks.pam5", "ebp_fit.npz", "ebp_mask.nii.gz"
RECORD, SHEET = "ebp_record.json", "ebp_qc.png"

# The files of each group are replaced together. A setting of its name asks for it.
GROUPS = {
    "fit": [PAM, *MAPS, FIT, MASK, RECORD],  # the record is last: it marks a whole set
    "off_grid": ["peaks_off_grid.pam5"],
    "mrtrix": [f"mrtrix/{name}" for name in MRTRIX_FILES],
    "bedpostx": [f"bedpostx/{name}" for name in BEDPOSTX_FILES],
    "tractogram": [f"tractogram.{ending}" for ending in TRACTOGRAM_FORMATS],
    "sheet": [SHEET],
}
_REFINED = {*REFINED_MAPS, *(f"mrtrix/{name}" for name in UNCERTAINTY_FILES)}


class Job(NamedTuple):
    """One scan's files. Its outputs go in `folder`, with `prefix` before each name."""

    inputs: dict[str, Path]
    folder: Path
    prefix: str
    settings: Settings

    def output(self, name: str) -> Path:
        """Return the path of an output."""
        return self.folder / f"{self.prefix}{name}"

    def outputs(self, *groups: str) -> dict[str, Path]:
        """Return the files of some groups, or of all, that this job is to write."""
        absent = set(GROUPS["tractogram"]) - {f"tractogram.{self.settings.tractogram}"}
        absent |= _REFINED if self.settings.is_published else set()
        absent |= {MASK} if "mask" in self.inputs else set()
        asked = (g for g in groups or GROUPS if getattr(self.settings, g, True))
        return {n: self.output(n) for g in asked for n in GROUPS[g] if n not in absent}
