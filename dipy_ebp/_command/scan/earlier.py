"""Telling whose files lie in the output folder, and whether they finish a job.

Only the command's own record can say either.
"""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

from dipy_ebp._command.scan.job import Job
from dipy_ebp._command.scan.outputs import REFINED_OUTPUTS
from dipy_ebp._command.scan.record import RECORD, Record, other_release, read_record
from dipy_ebp._command.scan.settings import NEUTRAL_SETTINGS, Settings
from dipy_ebp.io._beside import DATA_ROLE

# An earlier release's results are whole without these.
_LATER_OUTPUTS = (
    *("densities.nii.gz", "relative_densities.nii.gz", "bias_field.nii.gz"),
    *REFINED_OUTPUTS,
)
_LATER_SETTINGS = {"crossing_threshold": None, "algorithm": "refined"}


def fingerprint(path: Path) -> dict[str, Any]:
    """Return what identifies an input, even after a study has been moved."""
    with path.open("rb") as file:
        return {
            **_stamp(path),
            "sha256": hashlib.file_digest(file, "sha256").hexdigest(),
        }


def own_files(job: Job, record: Record | None) -> dict[str, int]:
    """Return the size of each file that is still as an earlier run left it."""
    if record is None:
        return {}
    sizes = record.get("output_bytes", {})  # the first release kept none
    own: dict[str, int] = {}
    for name in *record["outputs"], *sizes:
        path = job.folder / name
        if path.is_file():
            size = path.stat().st_size
            own |= {name: size} if sizes.get(name, size) == size else {}
        elif path.is_symlink():  # as DataLad keeps a file that has not been fetched
            own[name] = sizes.get(name, 0)
    return own


def finished_record(
    job: Job, settings: Settings, outputs: dict[str, Path], force: bool
) -> Record | None:
    """Return the record if the job is done; raise if doing it would destroy files."""
    record = read_record(outputs[RECORD])
    if record is None and os.path.lexists(outputs[RECORD]):
        if force:
            return None
        fault = "damaged" if outputs[RECORD].exists() else "a link to an absent file"
        raise ValueError(f"{outputs[RECORD]}: the record is {fault}. Add --force.")
    own = {job.folder / name for name in own_files(job, record)}
    there = [p for p in outputs.values() if os.path.lexists(p) and not p.is_dir()]
    if foreign := [path for path in there if path not in own]:
        names = ", ".join(str(path.relative_to(job.folder)) for path in foreign)
        raise FileExistsError(
            f"{job.folder}: another program wrote or changed {names}. Use --out_prefix "
            "or another --out_dir; --force replaces only dipy_fit_ebp's own files."
        )
    if record is None or force:
        return None
    release = other_release(record)
    # A file of ours that the record does not list is left from a run before it.
    listed = {job.folder / name for name in record["outputs"]}
    excused = _LATER_OUTPUTS if release else ()
    needed = {path for name, path in outputs.items() if name not in excused}
    is_whole, difference = needed <= own & listed, _difference(job, settings, record)
    if release and settings.mrtrix and outputs["densities.nii.gz"] not in listed:
        difference = f"release ({release}), whose FOD is a share of the b=0 signal"
    elif release and not (is_whole or difference):
        difference = f"release ({release})"
    if difference:
        raise FileExistsError(
            f"{outputs[RECORD]}: these results come from another {difference}. Add "
            "--force to replace them, or use --out_prefix or another --out_dir."
        )
    # Its failures were of outputs that are not asked for now.
    return record | {"failed": {}} if is_whole else None


def _stamp(path: Path) -> dict[str, int]:
    status = path.stat()
    return {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def _difference(job: Job, settings: Settings, record: Record) -> str | None:
    for role in {**job.inputs, **record["inputs"]}:
        if role.endswith(DATA_ROLE) and role not in record["inputs"]:
            continue  # release 0.1.0 recorded only an image's header
        if not _is_same_input(job.inputs.get(role), role, record):
            return f"{role} file ({record['inputs'].get(role, 'none')}, as it was then)"
    recorded = _LATER_SETTINGS | record["settings"]
    for name, value in dataclasses.asdict(settings).items():
        before = recorded.get(name, value)
        if name == "n_seeds" and None in (before, value):
            continue  # one of the two runs makes no tractogram
        if before != value and name not in NEUTRAL_SETTINGS:
            return f"value of --{name} ({before})"
    return None


def _is_same_input(path: Path | None, role: str, record: Record) -> bool:
    if path is None or role not in record["inputs"]:
        return False
    same_place = str(path.absolute()) == record["inputs"][role]
    before = record.get("fingerprints", {}).get(role)
    if before is None:
        return same_place
    if same_place and _stamp(path).items() <= before.items():
        return True  # without reading a whole study again
    return fingerprint(path)["sha256"] == before.get("sha256")
