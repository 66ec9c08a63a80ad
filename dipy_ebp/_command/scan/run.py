"""One scan's way from its files to its results."""

import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_ebp._command.folders import check_writable, claiming
from dipy_ebp._command.log import EXPECTED, explain, logged_warnings, logger
from dipy_ebp._command.scan.earlier import fingerprint, finished_record, own_files
from dipy_ebp._command.scan.extras import Extras
from dipy_ebp._command.scan.fitting import find_files, fit_scan, load, make_model
from dipy_ebp._command.scan.job import Job
from dipy_ebp._command.scan.outputs import (
    SHEET,
    clear_drafts,
    extra_paths,
    list_writes,
    main_paths,
    output_paths,
)
from dipy_ebp._command.scan.record import (
    RECORD,
    Record,
    describe_fit,
    describe_spoiled,
    new_record,
    other_release,
    read_record,
    summarise,
    write_record,
)
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._command.scan.terms import command_terms
from dipy_ebp._command.scan.writers import writing
from dipy_ebp._core.atomic import replacing, replacing_all
from dipy_ebp._model import EBPFit
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp.io._beside import data_files
from dipy_ebp.io._prior import read_prior
from dipy_ebp.io._references import choose_references, complete_references
from dipy_ebp.io._scan import Source
from dipy_ebp.quality import Spoiled, check_axes, find_spoiled
from dipy_ebp.quality._spoiled import renumbered
from dipy_ebp.quality._typical import typical_voxel


class Done(NamedTuple):
    """A scan's results."""

    outputs: dict[str, Path]
    record: Record


def run_job(job: Job, settings: Settings, force: bool) -> Done:
    """Read, fit and write one scan, unless that has been done."""
    files = find_files(job.inputs, settings)
    job = job._replace(inputs=files | data_files(files))
    outputs = output_paths(job, settings)
    _refuse_to_replace_inputs(job, outputs)
    with claiming(outputs[RECORD]):
        clear_drafts(job)
        if record := finished_record(job, settings, outputs, force):
            release = other_release(record)
            logger.warning(
                "Skipping %s: %s marks it as done%s. Add --force to fit it again.",
                *(job.inputs["dwi"], outputs[RECORD]),
                f" by release {release}, whose results differ" if release else "",
            )
            return Done({n: p for n, p in outputs.items() if p.exists()}, record)
        check_writable(outputs.values())
        terms = command_terms(settings, has_prior="prior" in job.inputs)
        with terms, logged_warnings() as cautions:
            record = _fit_and_write(job, settings, force, cautions)
    for line in summarise(record):
        logger.info(line)
    logger.info(
        "Done in %.0f s with %d warning(s). Look at %s",
        sum(record["seconds"].values()),
        len(cautions),
        outputs[SHEET if outputs[SHEET].exists() else RECORD],
    )
    listed = {job.folder / name for name in record["outputs"]}
    return Done({n: p for n, p in outputs.items() if p in listed}, record)


def _fit_and_write(
    job: Job, settings: Settings, force: bool, cautions: list[str]
) -> Record:
    files, seconds = job.inputs, dict[str, float]()
    with _timed(seconds, "read"):
        prior, shared = read_prior(files["prior"]) if "prior" in files else (None, {})
        scan = load(files, settings)
        source, fingerprints = scan.source, {r: fingerprint(files[r]) for r in files}
    with _timed(seconds, "fit"):
        fit = fit_scan(make_model(scan, settings, prior), scan, source.mask, settings)
        voxels = fit[source.mask]
        shown = typical_voxel(voxels, source.mask) or (0, 0, 0)
        fit[shown].to_sh(sh_order_max=2)  # compiles the ODF where Ctrl-C can stop it
    # The sheet reads only that voxel, and the rest's memory goes to the outputs.
    source = source._replace(grad_dev=None)
    data = np.broadcast_to(scan.data[shown].copy(), scan.data.shape)
    scan = scan._replace(source=source, data=data)
    own = fit._scale.references
    used = _references(own, shared, settings)

    # A program that takes no lock, such as dipy_fit_dti, may have written meanwhile.
    outputs, paths = output_paths(job, settings), main_paths(job, settings)
    finished_record(job, settings, outputs, force)
    logger.info("Writing to %s", job.folder)
    earlier = own_files(job, read_record(paths[RECORD]))
    earlier.pop(f"{job.prefix}{RECORD}", None)
    with _naming_write_errors(job.folder), replacing_all(paths) as drafts:
        prepare = partial(list_writes, drafts, fit, voxels, source)
        n_threads = count_workers(settings.num_threads)
        with _timed(seconds, "write"), writing(prepare, n_threads):
            spoiled = _judge(fit, source, files.get("bvecs", files["dwi"]))
            account = describe_fit(voxels, source)
        record = new_record() | {
            "inputs": {role: path.absolute() for role, path in files.items()},
            "fingerprints": fingerprints,
            "settings": dataclasses.asdict(settings),
            **account,
            "spoiled": spoiled and describe_spoiled(spoiled),
            "references": {"used": used, "own": own},
            "warnings": cautions,
            "failed": {},
            "seconds": seconds,
            "outputs": [f"{job.prefix}{RECORD}"],
            "output_bytes": earlier,  # so that they are still known to be ours
        }
        _add_files(record, job, {n: p for n, p in drafts.items() if n != RECORD})
        write_record(drafts[RECORD], record)
    del voxels, prepare
    _write_extras(job, settings, Extras(fit, scan, spoiled, settings, record), record)
    _warn_of_leftovers(job, record)
    return record


def _write_extras(job: Job, settings: Settings, extras: Extras, record: Record) -> None:
    """Write each further output. One that fails costs nothing but itself."""
    for extra, paths in extra_paths(job, settings).items():
        step = "track" if extra == "tractogram" else "write"
        try:
            with _timed(record["seconds"], step), _naming_write_errors(job.folder):
                getattr(extras, extra)(next(iter(paths.values())))
            _add_files(record, job, paths)
        except Exception as error:
            if not isinstance(error, EXPECTED):
                logger.exception("The %s output met an unforeseen error.", extra)
            record["failed"][extra] = explain(error)
        with _naming_write_errors(job.folder), replacing(job.output(RECORD)) as draft:
            write_record(draft, record)


def _add_files(record: Record, job: Job, paths: dict[str, Path]) -> None:
    sizes = {f"{job.prefix}{name}": path.stat().st_size for name, path in paths.items()}
    record["outputs"][-1:-1] = sizes
    record["output_bytes"] |= sizes


def _references(
    own: dict[str, float], shared: dict[str, float], settings: Settings
) -> dict[str, float]:
    if white := settings.wm_reference:
        shared = dict(shared)
        if "density" in shared:  # the study's ratio of the two still holds
            shared["density"] *= white / complete_references(own, shared)["wm"]
        shared["wm"] = white
    return (choose_references if settings.mrtrix else complete_references)(own, shared)


def _judge(fit: EBPFit, source: Source, table: Path) -> Spoiled | None:
    """Warn of wrong axes and of bad volumes and slices, and return the latter."""
    if advice := check_axes(fit, source.image.affine, bvec_frame=source.frame):
        warnings.warn(f"{table}: {advice}", stacklevel=1)
    if fit.model.algorithm == "published":  # which sets nothing aside
        return None
    spoiled = renumbered(find_spoiled(fit), source.kept)
    if named := spoiled.describe():
        warnings.warn(named, stacklevel=1)
    return spoiled


def _refuse_to_replace_inputs(job: Job, outputs: dict[str, Path]) -> None:
    def place(path: Path) -> Path:
        return path.parent.resolve() / path.name  # a link is replaced, not followed

    written = set(map(place, outputs.values()))
    for path in job.inputs.values():
        if written & {place(path), path.resolve()}:
            raise ValueError(
                f"{path}: an output would replace this input. Use another --out_dir."
            )


def _warn_of_leftovers(job: Job, record: Record) -> None:
    left = (name for name in record["output_bytes"] if name not in record["outputs"])
    if stale := [name for name in left if job.folder / name not in job.inputs.values()]:
        logger.warning("Left from an earlier run, not updated: %s", ", ".join(stale))


@contextmanager
def _timed(seconds: dict[str, float], step: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[step] = round(seconds.get(step, 0) + time.perf_counter() - start, 2)


@contextmanager
def _naming_write_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(
            f"{folder}: the results could not be written ({cause})."
        ) from error
