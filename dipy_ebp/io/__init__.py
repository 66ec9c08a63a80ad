"""Reading a scan's files as ``dipy_fit_ebp`` reads them."""

from dipy_ebp.io._scan import Scan, load_scan

__all__ = ["Scan", "load_scan"]
