"""Reading a scan, and fitting it as the options say."""

import dataclasses
import logging
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from dipy_ebp._command.log import logger
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._core.acquisition import read_table
from dipy_ebp._core.btensors import SHAPE_NAMES
from dipy_ebp._core.frames import describe_frame
from dipy_ebp._core.gains import describe_gains
from dipy_ebp._core.inputs import known_sigmas
from dipy_ebp._core.prior import Prior
from dipy_ebp._model import EBPFit, EBPModel
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._solver.refined.solver import RefinedSolver
from dipy_ebp.io._beside import complete_files, warn_of_unused_grad_dev
from dipy_ebp.io._images import Image
from dipy_ebp.io._prior import shared_fields
from dipy_ebp.io._scan import Source, open_scan


class Loaded(NamedTuple):
    """A scan in memory."""

    source: Source
    data: np.ndarray
    sigma: Any  # None, a number or a map


def find_files(given: dict[str, Path], settings: Settings) -> dict[str, Path]:
    """Add to a scan's given files those that lie beside it."""
    seek = settings.seeks_grad_dev
    return complete_files(given, settings.bvec_frame, seek_grad_dev=seek)


def load(files: dict[str, Path], settings: Settings) -> Loaded:
    """Read the result of `find_files`."""
    logger.info("Loading %s", files["dwi"])
    if settings.seeks_grad_dev:
        warn_of_unused_grad_dev(files)
    source = open_scan(files, settings.bvec_frame, settings.b0_threshold)
    if (
        settings.mrtrix or settings.tractogram == "tck"
    ) and not source.image.is_oriented:
        option = "--mrtrix" if settings.mrtrix else "--tractogram tck"
        raise ValueError(
            f"{files['dwi']}: the header has no orientation, so MRtrix3 would lay the "
            f"results over it mirrored. Set its sform, or leave out {option}."
        )
    frame = describe_frame(source.frame, source.image.affine)
    logger.info("b-vectors: %s, from %s", frame, files.get("bvecs", "the header"))
    if "bdeltas" in files:
        logger.info("b-tensors: %s, from %s", _count_shapes(source), files["bdeltas"])
    if "grad_dev" in files:
        logger.info("Gradient non-linearity: from %s", files["grad_dev"])
    logger.info("Mask: %s", files.get("mask", "made from the scan"))
    sigma: Any = settings.sigma
    if "sigma" in files:
        sigma = Image(files["sigma"]).read_map(source.image).astype(float)
        name = f"{files['sigma']}: the noise level"
        sigma[source.mask] = known_sigmas(sigma, source.mask, name)
    return Loaded(source, _read(source, settings), sigma)


def _count_shapes(source: Source) -> str:
    table = read_table(source.gtab)
    shapes = table.shapes[~table.is_b0]
    return ", ".join(f"{np.sum(shapes == s)} {name}" for s, name in SHAPE_NAMES.items())


def _read(source: Source, settings: Settings) -> np.ndarray:
    """Read the mask's voxels; with a thread to spare, load the solver meanwhile."""
    if count_workers(settings.num_threads) == 1 or settings.is_published:
        return source.image.read(source.kept, source.mask)
    stop = Event()
    with ThreadPoolExecutor(1, "dipy_ebp") as spare:
        try:
            reading = spare.submit(source.image.read, source.kept, source.mask, stop)
            solver = RefinedSolver(read_table(source.gtab), Prior(), True)
            solver.fit(np.zeros((0, len(source.gtab.bvals))), None)
            return reading.result()
        finally:
            stop.set()  # or Ctrl-C would wait for the whole scan


def make_model(scan: Loaded, settings: Settings, shared: Prior | None) -> EBPModel:
    """Return the model, with a study's prior in place of all that it covers."""
    gtab, mask = scan.source.gtab, scan.source.mask
    options: dict[str, Any] = {
        "noise_floor": not settings.no_noise_floor,
        "sh_order_max": settings.sh_order_max,
    }
    if settings.is_published:
        return EBPModel(gtab, algorithm="published", **options)
    prior = shared or Prior()
    if not settings.no_calibration:
        logger.info("Calibrating")
        own = EBPModel.from_data(
            gtab,
            scan.data,
            mask=mask,
            sigma=scan.sigma,
            grad_dev=scan.source.grad_dev,
            n_jobs=settings.num_threads,
            **options,
        )
        if own.gains is not None:
            options["gains"] = own.gains
            change = describe_gains(own.gains, np.flatnonzero(scan.source.kept))
            warnings.warn(f"{change} This is corrected.", stacklevel=1)
        fields = shared_fields(shared) if shared else {}
        prior = dataclasses.replace(own.prior or prior, **fields)
    if (threshold := settings.crossing_threshold) is not None:
        prior = dataclasses.replace(prior, crossing_threshold=threshold)
    return EBPModel(gtab, prior=prior, sigma=settings.sigma, **options)


def fit_scan(
    model: EBPModel, scan: Loaded, mask: np.ndarray, settings: Settings
) -> EBPFit:
    """Fit the voxels of `mask`."""
    spatial = not (settings.voxelwise or settings.is_published)
    logger.info("Fitting %s", "with neighbours" if spatial else "voxelwise")
    return model.fit(
        scan.data,
        mask=mask,
        sigma=scan.sigma,
        grad_dev=scan.source.grad_dev,
        spatial=spatial,
        affine=scan.source.image.affine,
        n_jobs=settings.num_threads,
        engine=settings.engine,
        verbose=logger.isEnabledFor(logging.INFO),
    )
