"""What a run did: its JSON record, and the summary that users read."""

import dataclasses
import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dipy_ebp import __version__
from dipy_ebp._core.gains import gain_change
from dipy_ebp._core.status import Status
from dipy_ebp._model import EBPFit
from dipy_ebp.io._scan import Source
from dipy_ebp.quality import Spoiled

_COMMAND = "dipy_fit_ebp"
_PARTS = {"inputs": dict, "settings": dict, "outputs": list, "warnings": list}
_LIBRARIES = ("dipy", "nibabel", "numba", "numpy", "scipy")

Record = dict[str, Any]


def describe_fit(voxels: EBPFit, source: Source, spoiled: Spoiled | None) -> Record:
    """Return the record's account of the software, the scan and the result."""
    prior, gains = voxels.model.prior, voxels.model.gains
    by_count = np.bincount(voxels.n_fascicles, minlength=voxels.fractions.shape[1] + 1)
    faults = [code for code in Status if code not in (Status.OK, Status.OUTSIDE_MASK)]
    sound = (voxels.status == Status.OK) & (voxels.S0 > 0) & (voxels.sigma > 0)
    fibrous = sound & (voxels.n_fascicles > 0)
    voxel_ml = abs(np.linalg.det(source.image.affine[:3, :3])) / 1000
    outliers = getattr(voxels, "outliers", np.zeros(0))
    field, _, no_field = voxels._scale
    span = None if no_field else np.quantile(field, [0.025, 0.975]).round(3).tolist()
    return {
        "command": _COMMAND,
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"dipy_ebp": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        "scan": {
            "shape": list(source.image.shape),
            "bvec_frame": source.frame,
            "dropped_volumes": np.flatnonzero(~source.kept).tolist(),
        },
        "neighbours_used": voxels.spatial,
        "neighbours_agree": bool(np.any(voxels._results.voxels.get("like_neighbours"))),
        "prior": prior and dataclasses.asdict(prior),
        "gains": None if gains is None else gains.round(5).tolist(),
        "bias_field": {"range": span, "note": no_field},
        "spoiled": spoiled
        and {
            "volumes": spoiled.volumes,
            "slice_axis": spoiled.axis,
            "slices": [{"volume": v, "slice": s} for v, s in spoiled.slices],
        },
        "voxels": {
            "in_mask": voxels.shape[0],
            "by_fascicle_count": by_count.tolist(),
            "flagged": {
                code.name: int(np.sum(voxels.status == code)) for code in faults
            },
        },
        "quality": {
            "mask_ml": voxels.shape[0] * voxel_ml,
            "outlier_percent": 100 * outliers.mean() if outliers.size else None,
            "gain_percent": 0 if gains is None else 100 * gain_change(gains),
            "snr": _median(voxels.S0[fibrous] / voxels.sigma[fibrous]),
            "residual_percent": _median(100 * voxels.rmse[sound] / voxels.S0[sound]),
        },
    }


def _median(values: np.ndarray) -> float | None:
    return float(np.median(values)) if len(values) else None


def summarise(account: dict[str, Any]) -> list[str]:
    """Put the result of `describe_fit` in words."""
    total, flagged = account["voxels"]["in_mask"], account["voxels"]["flagged"]
    none, one, two, *more = account["voxels"]["by_fascicle_count"]
    shares = ", ".join(
        f"{count / max(total, 1):.0%}" for count in (none, one, two, sum(more))
    )
    faults = ", ".join(f"{count:,} {name}" for name, count in flagged.items() if count)
    how = "with neighbours" if account["neighbours_used"] else "voxelwise"
    if account["neighbours_used"] and not account["neighbours_agree"]:
        how = "voxelwise, since neighbours proved unrelated"
    n_lines, span = account.get("streamlines"), account["bias_field"]["range"]
    return [
        f"Voxels in the mask: {total:,}, fitted {how}. "
        f"With 0, 1, 2 and more fascicles: {shares}.",
        f"Flagged voxels: {f'{faults}; see the status map' if faults else 'none'}.",
        *(["Bias field: {:.2f} to {:.2f}.".format(*span)] if span else []),
        *([] if n_lines is None else [f"Streamlines: {n_lines:,}."]),
    ]


def write_record(path: Path, record: Record) -> None:
    """Write a record as JSON."""
    text = json.dumps(record, indent=2, allow_nan=False, default=np.generic.item)
    path.write_text(f"{text}\n", encoding="ascii")


def read_record(path: Path) -> Record | None:
    """Return the record, or None if there is none that this command wrote whole."""
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    is_ours = isinstance(record, dict) and record.get("command") == _COMMAND
    if is_ours and all(isinstance(record.get(k), kind) for k, kind in _PARTS.items()):
        return record
    return None


def other_release(record: Record) -> str | None:
    """Return the release that wrote a record, unless it is this one."""
    versions = record.get("versions")
    release = versions.get("dipy_ebp") if isinstance(versions, dict) else None
    return None if release == __version__ else str(release or "unknown")
