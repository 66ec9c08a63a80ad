"""One table of a study's scans, in which the bad ones stand out."""

import csv
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np

from dipy_ebp._command.scan.record import Record, other_release
from dipy_ebp._core.atomic import replacing_all

TABLE = "ebp_study.tsv"

_ABSENT = "n/a"
_LEAST_SCANS = 4
_LEAST_Z, _LEAST_CHANGE, _LEAST_POINTS = 4, 0.2, 1  # for a value to be unusual
_MAD_TO_SIGMA = 1.4826

Row = dict[str, str]


def _percent(record: Record, counts: Iterable[int]) -> float:
    return 100 * sum(counts) / max(record["voxels"]["in_mask"], 1)


# What each column holds, as the manual puts it, and how a record gives it.
COLUMNS: dict[str, tuple[str, Callable[[Record], float]]] = {
    "volumes": (
        "The number fitted",
        lambda r: r["scan"]["shape"][-1] - len(r["scan"]["dropped_volumes"]),
    ),
    "mask_ml": ("The mask's volume", lambda r: r["quality"]["mask_ml"]),
    "snr": ("The median in voxels with fascicles", lambda r: r["quality"]["snr"]),
    "residual_pct": ("The median, over S0", lambda r: r["quality"]["residual_percent"]),
    "no_fascicle_pct": (
        "Of the mask",
        lambda r: _percent(r, r["voxels"]["by_fascicle_count"][:1]),
    ),
    "crossing_pct": (
        "Of the mask, with two or more fascicles",
        lambda r: _percent(r, r["voxels"]["by_fascicle_count"][2:]),
    ),
    "flagged_pct": (
        "Of the mask, with a non-zero status",
        lambda r: _percent(r, r["voxels"]["flagged"].values()),
    ),
    "outlier_pct": ("Of the samples", lambda r: r["quality"]["outlier_percent"]),
    "gain_pct": (
        "The change that was corrected",
        lambda r: r["quality"]["gain_percent"],
    ),
    "bad_volumes": ("Their number", lambda r: len(r["spoiled"]["volumes"])),
    "bad_slices": ("Those in other volumes", lambda r: len(r["spoiled"]["slices"])),
    "wm_signal": (
        "The purest white matter at b=0",
        lambda r: r["references"]["own"]["wm"],
    ),
}


def make_rows(records: dict[Path, Record], faults: dict[Path, str]) -> list[Row]:
    """Return a row for each scan, whether it has results or has failed."""
    scans = sorted({*records, *faults})
    values = {name: np.full(len(scans), np.nan) for name in COLUMNS}
    for (at, scan), (name, (_, read)) in product(enumerate(scans), COLUMNS.items()):
        with suppress(LookupError, TypeError):  # failed, or from an earlier release
            values[name][at] = read(records[scan])
    unusual = {name: _unusual(name, column) for name, column in values.items()}
    rows = []
    for at, scan in enumerate(scans):
        notes = [faults[scan]] if scan in faults else _notes(records[scan])
        odd = [name for name in COLUMNS if unusual[name][at]]
        rows.append(
            {
                "scan": as_text(str(scan)),
                "result": "failed" if scan in faults else "warned" if notes else "ok",
                **{name: _as_number(values[name][at]) for name in COLUMNS},
                "unusual": ",".join(odd) or _ABSENT,
                "messages": as_text(" ".join(map(str, notes))) or _ABSENT,
            }
        )
    return rows


def write_table(path: Path, rows: list[Row]) -> None:
    """Write the rows with tabs between their cells."""
    with (
        replacing_all({TABLE: path}) as drafts,
        drafts[TABLE].open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.DictWriter(file, rows[0], delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def show_table(rows: list[Row]) -> str:
    """Return the rows aligned for the log, which has had their messages already."""
    names = ["result", *COLUMNS, "unusual", "scan"]
    lines = [names, *([row[name] for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _notes(record: Record) -> list[str]:
    release = other_release(record)
    return [f"Made by release {release}."] * bool(release) + record["warnings"]


def _unusual(name: str, values: np.ndarray) -> np.ndarray:
    if np.isfinite(values).sum() < _LEAST_SCANS:
        return np.zeros(len(values), dtype=bool)
    middle = np.nanmedian(values)
    gaps = np.abs(values - middle)
    least = _LEAST_POINTS if name.endswith("_pct") else 0
    spread = _MAD_TO_SIGMA * np.nanmedian(gaps)
    return gaps > max(_LEAST_Z * spread, _LEAST_CHANGE * middle, least)


def _as_number(value: float) -> str:
    if not np.isfinite(value):
        return _ABSENT
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def as_text(text: str) -> str:
    """Keep a name to one cell, and keep a spreadsheet from taking it for a formula."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return f"'{text}" if re.match(r"\s*[-=+@]", text) else text
