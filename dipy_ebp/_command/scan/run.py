"""One scan's way from its files to its results."""

import dataclasses
import os
import shutil
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from dipy_ebp._command.folders import check_writable, claiming
from dipy_ebp._command.log import EXPECTED, explain, logger
from dipy_ebp._command.scan.earlier import fingerprint, finished_record, own_files
from dipy_ebp._command.scan.fitting import find_files, fit_scan, load
from dipy_ebp._command.scan.job import GROUPS, RECORD, SHEET, Job
from dipy_ebp._command.scan.outputs import Extras, fit_writes
from dipy_ebp._command.scan.record import (
    Record,
    describe_fit,
    other_release,
    read_record,
    summarise,
    write_record,
)
from dipy_ebp._command.scan.terms import command_warnings
from dipy_ebp._core.atomic import remove_abandoned_drafts, replacing, replacing_all
from dipy_ebp._model import EBPFit
from dipy_ebp._parallel.threads import count_workers, helping
from dipy_ebp.io._beside import data_files
from dipy_ebp.io._prior import read_prior
from dipy_ebp.io._references import choose_references
from dipy_ebp.io._scan import Source
from dipy_ebp.quality import Spoiled, check_axes, find_spoiled
from dipy_ebp.quality._spoiled import renumbered
from dipy_ebp.quality._typical import typical_voxel


def run_job(job: Job, force: bool) -> tuple[dict[str, Path], Record]:
    """Fit one scan, unless that has been done. Return its outputs and its record."""
    with command_warnings(job.settings, "prior" in job.inputs) as cautions:
        files = find_files(job.inputs, job.settings)
        job = job._replace(inputs=files | data_files(files))
        _refuse_to_replace_inputs(job)
        with claiming(job.output(RECORD)):
            _clear_drafts(job)
            if record := finished_record(job, force):
                release = other_release(record)
                logger.warning(
                    "Skipping %s: %s marks it as done%s. Add --force to fit it again.",
                    *(job.inputs["dwi"], job.output(RECORD)),
                    f" by release {release}, whose results differ" if release else "",
                )
            else:
                check_writable(job.outputs().values())
                fit, scan, record = _read_and_fit(job, cautions)
                # A program that takes no lock may have written there meanwhile.
                finished_record(job, force)
                earlier = own_files(job, read_record(job.output(RECORD)), force)
                earlier.pop(job.prefix + RECORD, None)
                record["output_bytes"] = earlier  # so that they are still known as ours
                _write(job, fit, scan, record)
                _report(job, record)
    made = [name for name in job.outputs() if job.prefix + name in record["outputs"]]
    return {name: job.output(name) for name in made}, record


def _read_and_fit(job: Job, cautions: list[str]) -> tuple[EBPFit, Source, Record]:
    """Return the fit, the scan less most of its data, and the start of the record."""
    files, settings, start = job.inputs, job.settings, time.perf_counter()
    prior, shared = read_prior(files["prior"]) if "prior" in files else (None, {})
    scan, read = load(files, settings), time.perf_counter()
    fingerprints = {role: fingerprint(path) for role, path in files.items()}
    fit = fit_scan(scan, scan.mask, settings, prior)
    own = fit._scale.references
    used = choose_references(own, shared, settings.wm_reference, warn=settings.mrtrix)
    # The sheet reads only one voxel, and the rest's memory goes to the outputs.
    shown = scan.data[typical_voxel(fit[scan.mask], scan.mask) or (0, 0, 0)].copy()
    scan = scan._replace(data=np.broadcast_to(shown, scan.data.shape), grad_dev=None)
    seconds = {"read": read - start, "fit": time.perf_counter() - read}
    record = {
        "inputs": {role: str(path.absolute()) for role, path in files.items()},
        "fingerprints": fingerprints,
        "settings": dataclasses.asdict(settings),
        "references": {"used": used, "own": own},
        "warnings": cautions,
        "streamlines": None,
        "failed": {},
        "seconds": {step: round(value, 2) for step, value in seconds.items()},
        "outputs": [job.prefix + RECORD],
    }
    return fit, scan, record


def _write(job: Job, fit: EBPFit, scan: Source, record: Record) -> None:
    """Write the fit's files and then the further ones, and keep the record true."""
    logger.info("Writing to %s", job.folder)
    n_threads, recording = count_workers(job.settings.num_threads), threading.Lock()
    seconds = record["seconds"]
    start = time.perf_counter() - sum(seconds.values())

    def note(group: str, paths: dict[str, Path], record_draft: Path) -> None:
        sizes = {job.prefix + n: paths[n].stat().st_size for n in paths if n != RECORD}
        record["outputs"] += sizes
        record["output_bytes"] |= sizes
        step = "track" if group == "tractogram" else "write"
        others = sum(seconds.values()) - seconds.get(step, 0)
        seconds[step] = round(time.perf_counter() - start - others, 2)
        write_record(record_draft, record)

    def write_extra(group: str) -> None:
        """Write a further output. One that fails costs nothing but itself."""
        paths, failure = job.outputs(group), {}
        try:
            getattr(extras, group)(next(iter(paths.values())))
        except Exception as error:
            if not isinstance(error, EXPECTED):
                logger.exception("The %s output met an unforeseen error.", group)
            paths, failure = {}, {group: explain(error)}
        with recording, replacing(job.output(RECORD)) as draft:
            record["failed"] |= failure
            note(group, paths, draft)

    try:
        with replacing_all(job.outputs("fit")) as drafts:
            with helping(fit_writes(drafts, fit, scan, n_threads), n_threads):
                spoiled = _judge(fit, scan, job.inputs.get("bvecs", job.inputs["dwi"]))
                record |= describe_fit(fit[scan.mask], scan, spoiled)
            note("fit", drafts, drafts[RECORD])
        extras = Extras(fit, scan, spoiled, job.settings, record)
        # The other groups import packages, which two threads must not do at once.
        exports = filter(job.outputs, ("mrtrix", "off_grid"))
        with helping([partial(write_extra, group) for group in exports], n_threads):
            for group in filter(job.outputs, ("bedpostx", "tractogram", "sheet")):
                write_extra(group)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        message = f"{job.folder}: the results could not be written ({cause})."
        raise OSError(message) from error


def _judge(fit: EBPFit, scan: Source, table: Path) -> Spoiled | None:
    """Warn of wrong axes and of bad volumes and slices, and return the latter."""
    if advice := check_axes(fit, bvec_frame=scan.frame):
        warnings.warn(f"{table}: {advice}", stacklevel=1)
    if fit.model.algorithm == "published":  # which sets nothing aside
        return None
    spoiled = renumbered(find_spoiled(fit), scan.kept)
    if named := spoiled.describe():
        warnings.warn(named, stacklevel=1)
    return spoiled


def _refuse_to_replace_inputs(job: Job) -> None:
    # A link is replaced, and not followed.
    written = {path.parent.resolve() / path.name for path in job.outputs().values()}
    for path in job.inputs.values():
        if written & {path.parent.resolve() / path.name, path.resolve()}:
            raise ValueError(
                f"{path}: an output would replace this input. Use another --out_dir."
            )


def _clear_drafts(job: Job) -> None:
    """Remove what a killed run of this job left, whatever its options were."""
    for names in GROUPS.values():
        for name in names:
            remove_abandoned_drafts(job.output(name))
    for export in "mrtrix", "bedpostx":  # where releases up to 0.3.0 kept them
        shutil.rmtree(job.output(export) / ".partial", ignore_errors=True)


def _report(job: Job, record: Record) -> None:
    left = (name for name in record["output_bytes"] if name not in record["outputs"])
    if stale := [name for name in left if job.folder / name not in job.inputs.values()]:
        logger.warning("Left from an earlier run, not updated: %s", ", ".join(stale))
    for line in summarise(record):
        logger.info(line)
    logger.info(
        "Done in %.0f s with %d warning(s). Look at %s",
        *(sum(record["seconds"].values()), len(record["warnings"])),
        job.output(RECORD if "sheet" in record["failed"] else SHEET),
    )
