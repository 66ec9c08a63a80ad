"""Reading a scan, and fitting it as the options say."""

import dataclasses
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dipy_ebp._command.log import logger
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._core.acquisition import read_table
from dipy_ebp._core.btensors import SHAPE_NAMES
from dipy_ebp._core.frames import describe_frame
from dipy_ebp._core.gains import describe_gains
from dipy_ebp._core.prior import Prior
from dipy_ebp._model import EBPFit, EBPModel
from dipy_ebp.io._beside import complete_files
from dipy_ebp.io._prior import shared_fields
from dipy_ebp.io._scan import Source, read_scan


def find_files(given: dict[str, Path], settings: Settings) -> dict[str, Path]:
    """Add to a scan's given files those that lie beside it."""
    seek = not (settings.no_grad_dev or settings.is_published)
    return complete_files(given, settings.bvec_frame, seek_grad_dev=seek)


def load(files: dict[str, Path], settings: Settings) -> Source:
    """Read the result of `find_files`."""
    logger.info("Loading %s", files["dwi"])
    scan = read_scan(files, settings.bvec_frame, settings.b0_threshold)
    if (settings.mrtrix or settings.tractogram == "tck") and not scan.image.is_oriented:
        option = "--mrtrix" if settings.mrtrix else "--tractogram tck"
        raise ValueError(
            f"{files['dwi']}: the header has no orientation, so MRtrix3 would lay the "
            f"results over it mirrored. Set its sform, or leave out {option}."
        )
    frame = describe_frame(scan.frame, scan.image.affine)
    logger.info("b-vectors: %s, from %s", frame, files.get("bvecs", "the header"))
    if "bdeltas" in files:
        shapes = read_table(scan.gtab).shapes[~scan.gtab.b0s_mask]
        counts = (f"{np.sum(shapes == s)} {name}" for s, name in SHAPE_NAMES.items())
        logger.info("b-tensors: %s, from %s", ", ".join(counts), files["bdeltas"])
    if "grad_dev" in files:
        logger.info("Gradient non-linearity: from %s", files["grad_dev"])
    logger.info("Mask: %s", files.get("mask", "made from the scan"))
    return scan if settings.sigma is None else scan._replace(sigma=settings.sigma)


def fit_scan(
    scan: Source, mask: np.ndarray, settings: Settings, shared: Prior | None
) -> EBPFit:
    """Fit the voxels of `mask`, with a study's prior in place of all that it covers."""
    maps = {"sigma": scan.sigma, "grad_dev": scan.grad_dev}
    inputs: dict[str, Any] = maps | {"mask": scan.mask, "n_jobs": settings.num_threads}
    options: dict[str, Any] = {"noise_floor": not settings.no_noise_floor}
    prior = None if settings.is_published else shared or Prior()
    if prior and not settings.no_calibration:
        logger.info("Calibrating")
        own = EBPModel.from_data(scan.gtab, scan.data, **inputs, **options)
        if own.gains is not None:
            options["gains"] = own.gains
            change = describe_gains(own.gains, np.flatnonzero(scan.kept))
            warnings.warn(f"{change} This is corrected.", stacklevel=1)
        fields = shared_fields(shared) if shared else {}
        prior = dataclasses.replace(own.prior or prior, **fields)
    if prior and (threshold := settings.crossing_threshold) is not None:
        prior = dataclasses.replace(prior, crossing_threshold=threshold)
    options |= {n: getattr(settings, n) for n in ("sigma", "sh_order_max", "algorithm")}
    spatial = not (settings.voxelwise or settings.is_published)
    logger.info("Fitting %s", "with neighbours" if spatial else "voxelwise")
    inputs["mask"] = mask
    return EBPModel(scan.gtab, prior=prior, **options).fit(
        scan.data,
        **inputs,
        spatial=spatial,
        affine=scan.image.affine,
        engine=settings.engine,
        verbose=logger.isEnabledFor(logging.INFO),
    )
