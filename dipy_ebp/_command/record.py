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
from dipy_ebp._core.status import Status
from dipy_ebp._fit import EBPFit
from dipy_ebp.io._scan import Source

_LIBRARIES = ("dipy", "nibabel", "numba", "numpy", "scipy")


def describe_fit(voxels: EBPFit, source: Source) -> dict[str, Any]:
    """Return the record's account of the scan, the prior and the result."""
    prior = voxels.model.prior
    by_count = np.bincount(voxels.n_fascicles, minlength=voxels.fractions.shape[1] + 1)
    faults = [code for code in Status if code not in (Status.OK, Status.OUTSIDE_MASK)]
    return {
        "scan": {
            "shape": list(source.image.shape),
            "bvec_frame": source.frame,
            "dropped_volumes": np.flatnonzero(~source.kept).tolist(),
        },
        "prior": prior and dataclasses.asdict(prior),
        "voxels": {
            "in_mask": voxels.shape[0],
            "by_fascicle_count": by_count.tolist(),
            "flagged": {
                code.name: int(np.sum(voxels.status == code)) for code in faults
            },
        },
    }


def summarise(account: dict[str, Any]) -> list[str]:
    """Put the result of `describe_fit` in words."""
    total, flagged = account["voxels"]["in_mask"], account["voxels"]["flagged"]
    none, one, two, *more = account["voxels"]["by_fascicle_count"]
    shares = ", ".join(
        f"{count / max(total, 1):.0%}" for count in (none, one, two, sum(more))
    )
    faults = ", ".join(f"{count:,} {name}" for name, count in flagged.items() if count)
    return [
        f"Voxels in the mask: {total:,}. With 0, 1, 2 and more fascicles: {shares}.",
        f"Flagged voxels: {f'{faults}; see the status map' if faults else 'none'}.",
    ]


def write_record(path: Path, entries: dict[str, Any]) -> None:
    """Write the entries after the date and the versions."""
    record = {
        "command": "dipy_fit_ebp",
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            "dipy_ebp": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in _LIBRARIES},
        },
        **entries,
    }
    text = json.dumps(record, indent=2, allow_nan=False, default=_plain)
    path.write_text(f"{text}\n", encoding="ascii")


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else str(value)
