"""Telling whose files lie in the output folder, and whether they finish a job.

Only the command's own record can say either.
"""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

from dipy_ebp._command.scan.job import GROUPS, RECORD, Job
from dipy_ebp._command.scan.record import Record, other_release, read_record

# These change how or which files are made, but not the results that they hold.
_NEUTRAL = (*GROUPS, "engine", "num_threads", "no_grad_dev")


def fingerprint(path: Path) -> dict[str, Any]:
    """Return what identifies an input, even after a study has been moved."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return _stamp(path) | {"sha256": digest}


def own_files(job: Job, record: Record | None, force: bool) -> dict[str, int]:
    """Return the sizes of an earlier run's files; raise if others are in the way."""
    if record is None and os.path.lexists(path := job.output(RECORD)):
        if force:
            return {}
        fault = "damaged" if path.exists() else "a link to an absent file"
        raise ValueError(f"{path}: the record is {fault}. Add --force.")
    sizes = record.get("output_bytes", {}) if record else {}  # 0.1.0 kept none
    own = {}
    for name in [*record["outputs"], *sizes] if record else []:
        # DataLad keeps a file that has not been fetched as a broken link.
        path = job.folder / name
        size = path.stat().st_size if path.is_file() else sizes.get(name, 0)
        if os.path.lexists(path) and sizes.get(name, size) == size:
            own[name] = size
    there = (
        n for n, p in job.outputs().items() if os.path.lexists(p) and not p.is_dir()
    )
    if foreign := [job.prefix + name for name in there if job.prefix + name not in own]:
        raise FileExistsError(
            f"{job.folder}: another program wrote or changed {', '.join(foreign)}. Use "
            "--out_prefix or another --out_dir; --force replaces only dipy_fit_ebp's "
            "own files."
        )
    return own


def finished_record(job: Job, force: bool) -> Record | None:
    """Return the record if the job is done; raise if doing it would destroy files."""
    record = read_record(job.output(RECORD))
    own = own_files(job, record, force)
    if record is None or force:
        return None
    # A file of ours that the record does not list is left from a run before it.
    needed = {job.prefix + name for name in job.outputs()}
    is_whole = needed <= own.keys() & record["outputs"]
    release = None if is_whole else other_release(record)
    if difference := f"release ({release})" if release else _difference(job, record):
        raise FileExistsError(
            f"{job.output(RECORD)}: these results come from another {difference}. Add "
            "--force to replace them, or use --out_prefix or another --out_dir."
        )
    # Its failures were of outputs that are not asked for now.
    return record | {"failed": {}} if is_whole else None


def _stamp(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def _difference(job: Job, record: Record) -> str | None:
    for role in job.inputs | record["inputs"]:
        path, place = job.inputs.get(role), record["inputs"].get(role, "none")
        before = record.get("fingerprints", {}).get(role, {})
        if (
            path
            and str(path.absolute()) == place
            and _stamp(path).items() < before.items()
        ):
            continue  # without reading a whole study again
        if not path or fingerprint(path)["sha256"] != before.get("sha256"):
            return f"{role} file ({place}, as it was then)"
    for name, value in dataclasses.asdict(job.settings).items():
        before = record["settings"].get(name, value)
        if name == "n_seeds" and None in (before, value):
            continue  # one of the two runs makes no tractogram
        if before != value and name not in _NEUTRAL:
            return f"value of --{name} ({before})"
    return None
