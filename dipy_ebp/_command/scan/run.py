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
                record = _fit_and_write(job, force, cautions)
                _report(job, record)
    made = [name for name in job.outputs() if job.prefix + name in record["outputs"]]
    return {name: job.output(name) for name in made}, record


def _fit_and_write(job: Job, force: bool, cautions: list[str]) -> Record:
    files, settings, start = job.inputs, job.settings, time.perf_counter()
    prior, shared = read_prior(files["prior"]) if "prior" in files else (None, {})
    scan = load(files, settings)
    record: Record = {
        "inputs": {role: str(path.absolute()) for role, path in files.items()},
        "fingerprints": {role: fingerprint(path) for role, path in files.items()},
        "settings": dataclasses.asdict(settings),
        "warnings": cautions,
        "streamlines": None,
        "failed": {},
        "seconds": {},
        "outputs": [job.prefix + RECORD],
    }

    def note_time(step: str) -> None:
        before = sum(value for key, value in record["seconds"].items() if key != step)
        record["seconds"][step] = round(time.perf_counter() - start - before, 2)

    note_time("read")
    fit = fit_scan(scan, scan.mask, settings, prior)
    own = fit._scale.references
    used = choose_references(own, shared, settings.wm_reference, warn=settings.mrtrix)
    record["references"] = {"used": used, "own": own}
    # The sheet reads only one voxel, and the rest's memory goes to the outputs.
    shown = scan.data[typical_voxel(fit[scan.mask], scan.mask) or (0, 0, 0)].copy()
    scan = scan._replace(data=np.broadcast_to(shown, scan.data.shape), grad_dev=None)
    note_time("fit")

    # A program that takes no lock, such as dipy_fit_dti, may have written meanwhile.
    finished_record(job, force)
    record["output_bytes"] = own_files(job, read_record(job.output(RECORD)), force)
    record["output_bytes"].pop(job.prefix + RECORD, None)
    logger.info("Writing to %s", job.folder)
    n_threads, recording = count_workers(settings.num_threads), threading.Lock()

    def note_files(paths: dict[str, Path], record_draft: Path) -> None:
        sizes = {
            job.prefix + n: p.stat().st_size for n, p in paths.items() if n != RECORD
        }
        record["outputs"] += sizes
        record["output_bytes"] |= sizes
        note_time("write")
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
            note_files(paths, draft)

    try:
        with replacing_all(job.outputs("fit")) as drafts:
            with helping(fit_writes(drafts, fit, scan, n_threads), n_threads):
                spoiled = _judge(fit, scan, files.get("bvecs", files["dwi"]))
                record = describe_fit(fit[scan.mask], scan, spoiled) | record
            note_files(drafts, drafts[RECORD])
        extras = Extras(fit, scan, spoiled, settings, record)
        # The other groups import packages, which two threads must not do at once.
        exports = filter(job.outputs, ("mrtrix", "off_grid"))
        with helping([partial(write_extra, group) for group in exports], n_threads):
            for group in filter(job.outputs, ("bedpostx", "tractogram", "sheet")):
                write_extra(group)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        message = f"{job.folder}: the results could not be written ({cause})."
        raise OSError(message) from error
    return record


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
