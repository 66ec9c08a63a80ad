"""One scan's way from its files to its results."""

import dataclasses
import logging
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dipy_ebp._command.axes import check_axes
from dipy_ebp._command.drafts import check_writable, replacing_all
from dipy_ebp._command.jobs import Job
from dipy_ebp._command.maps import MAPS, write_maps
from dipy_ebp._command.mrtrix import MRTRIX_FILES, write_mrtrix
from dipy_ebp._command.record import describe_fit, summarise, write_record
from dipy_ebp._command.sheet import choose_example, write_sheet
from dipy_ebp._core.frames import describe_frame
from dipy_ebp._core.inputs import per_voxel
from dipy_ebp._fit import EBPFit
from dipy_ebp._model import EBPModel
from dipy_ebp._parallel.engines import find_engine
from dipy_ebp._results.odf import check_sh_order
from dipy_ebp.io._images import Image
from dipy_ebp.io._pam5 import write_pam
from dipy_ebp.io._scan import Source, check_reading_options, open_scan

# DIPY's own logger does not reach the handler that --log_file sets up.
logger = logging.getLogger("dipy_ebp")

_PAM, _OFF_GRID_PAM = "peaks.pam5", "peaks_off_grid.pam5"
_FIT, _SHEET, _RECORD = "ebp_fit.npz", "ebp_qc.png", "ebp_record.json"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The command's options, as `ReconstEBPFlow.run` describes them."""

    bvec_frame: str
    b0_threshold: float
    sigma: float | None
    no_calibration: bool
    no_noise_floor: bool
    sh_order_max: int
    off_grid: bool
    mrtrix: bool
    engine: Any
    num_threads: int | None

    def __post_init__(self) -> None:
        check_reading_options(self.bvec_frame, self.b0_threshold)
        check_sh_order(self.sh_order_max)
        find_engine(self.engine)
        if self.sigma is not None and not 0 < self.sigma < np.inf:
            raise ValueError(f"sigma must be positive, got {self.sigma:g}.")
        if self.num_threads == 0:
            raise ValueError("num_threads cannot be 0; -1 uses all cores.")


def output_paths(job: Job, settings: Settings) -> dict[str, Path]:
    """Return the files that a job writes. The record is last: it marks a whole set."""
    names = [_PAM, *MAPS, _FIT, _SHEET]
    names += [_OFF_GRID_PAM] if settings.off_grid else []
    names += MRTRIX_FILES if settings.mrtrix else []
    return {name: job.output(name) for name in (*names, _RECORD)}


def run_job(job: Job, settings: Settings) -> None:
    """Read, fit and write one scan."""
    outputs = output_paths(job, settings)
    _refuse_to_replace_inputs(job, outputs)
    check_writable(outputs.values())
    seconds: dict[str, float] = {}
    with _logged_warnings() as cautions:
        with _timed(seconds, "read"):
            source, data, sigma = _read(job, settings)
        with _timed(seconds, "fit"):
            fit = _fit(source, data, sigma, settings)
            voxels = fit[source.mask]
            advice = check_axes(voxels, source.mask, source.image.affine, source.frame)
            if advice:
                warnings.warn(f"{job.inputs['bvecs']}: {advice}", stacklevel=1)
            example = choose_example(voxels, source.mask, data, sigma)
        del data  # its memory goes to the outputs

        logger.info("Writing to %s", job.folder)
        account = describe_fit(voxels, source)
        frame = f"b-vectors: {describe_frame(source.frame, source.image.affine)}."
        notes = [str(job.inputs["dwi"]), " ".join([*summarise(account), frame])]
        notes += [f"Warning: {caution}" for caution in cautions[-4:]]
        with _naming_write_errors(job.folder), replacing_all(outputs) as drafts:
            with _timed(seconds, "write"):
                _write_results(drafts, fit, source, settings)
                write_sheet(drafts[_SHEET], fit, source, example, notes)
            entries = {
                "inputs": {role: path.absolute() for role, path in job.inputs.items()},
                "settings": dataclasses.asdict(settings),
                **account,
                "warnings": cautions,
                "seconds": seconds,
                "outputs": [f"{job.prefix}{name}" for name in outputs],
            }
            write_record(drafts[_RECORD], entries)

    _warn_of_leftovers(job, outputs)
    for line in summarise(account):
        logger.info(line)
    logger.info(
        "Done in %.0f s with %d warning(s). Look at %s",
        sum(seconds.values()),
        len(cautions),
        outputs[_SHEET],
    )


def _read(job: Job, settings: Settings) -> tuple[Source, np.ndarray, Any]:
    files = job.inputs
    logger.info("Loading %s", files["dwi"])
    source = open_scan(
        files["dwi"],
        files["bvals"],
        files["bvecs"],
        files["mask"],
        settings.bvec_frame,
        settings.b0_threshold,
    )
    logger.info("b-vectors: %s", describe_frame(source.frame, source.image.affine))
    sigma: Any = settings.sigma
    if "sigma" in files:
        sigma = Image(files["sigma"]).read_map(source.image)
        per_voxel(sigma, source.mask, f"{files['sigma']}: the noise level")
    return source, source.image.read(source.kept, source.mask), sigma


def _fit(source: Source, data: np.ndarray, sigma: Any, settings: Settings) -> EBPFit:
    options: dict[str, Any] = {
        "noise_floor": not settings.no_noise_floor,
        "sh_order_max": settings.sh_order_max,
    }
    if settings.no_calibration:
        model = EBPModel(source.gtab, sigma=settings.sigma, **options)
    else:
        logger.info("Calibrating")
        model = EBPModel.from_data(
            source.gtab, data, mask=source.mask, sigma=sigma, **options
        )
    logger.info("Fitting")
    return model.fit(
        data,
        mask=source.mask,
        sigma=sigma,
        n_jobs=settings.num_threads,
        engine=settings.engine,
        verbose=logger.isEnabledFor(logging.INFO),
    )


def _write_results(
    drafts: dict[str, Path], fit: EBPFit, source: Source, settings: Settings
) -> None:
    fit.save(drafts[_FIT])
    # Each step works on its own copy of the fit, whose cached arrays go with it.
    for name in _PAM, _OFF_GRID_PAM:
        if name in drafts:
            off_grid, affine = name == _OFF_GRID_PAM, source.image.affine
            write_pam(drafts[name], fit[...].to_pam(affine=affine, off_grid=off_grid))
    voxels = fit[source.mask]
    write_maps(drafts, voxels, source)
    if settings.mrtrix:
        write_mrtrix(drafts, voxels, source)


def _refuse_to_replace_inputs(job: Job, outputs: dict[str, Path]) -> None:
    written = {path.resolve() for path in outputs.values()}
    for path in job.inputs.values():
        if path.resolve() in written:
            raise ValueError(
                f"{path}: an output would replace this input. Use another --out_dir."
            )


def _warn_of_leftovers(job: Job, outputs: dict[str, Path]) -> None:
    optional = [name for name in (_OFF_GRID_PAM, *MRTRIX_FILES) if name not in outputs]
    stale = [str(path) for path in map(job.output, optional) if path.exists()]
    if stale:
        logger.warning("Left from an earlier run, not updated: %s", ", ".join(stale))


@contextmanager
def _timed(seconds: dict[str, float], step: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[step] = round(time.perf_counter() - start, 2)


@contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """Send warnings to the log as plain lines, and collect them."""
    messages: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in messages:
            messages.append(str(message))
            logger.warning("%s", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield messages


@contextmanager
def _naming_write_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(
            f"{folder}: the results could not be written ({cause})."
        ) from error
