"""Reading a scan's files as ``dipy_fit_ebp`` reads them, and sharing a prior."""

from dipy_ebp.io._prior import load_prior, save_prior
from dipy_ebp.io._scan import Scan, load_scan

__all__ = ["Scan", "load_prior", "load_scan", "save_prior"]
