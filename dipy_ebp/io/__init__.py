"""Reading a scan or an atlas, sharing a prior, and exporting a fit."""

from dipy_ebp.io._atlas import load_atlas
from dipy_ebp.io._bedpostx import save_bedpostx
from dipy_ebp.io._mrtrix import save_mrtrix
from dipy_ebp.io._prior import load_prior, save_prior
from dipy_ebp.io._scan import Scan, load_scan

__all__ = [
    "Scan",
    "load_atlas",
    "load_prior",
    "load_scan",
    "save_bedpostx",
    "save_mrtrix",
    "save_prior",
]
