"""The profiles of a study, with each tract's nodes running the same way in all."""

import csv
from pathlib import Path

import numpy as np

from dipy_ebp._command.log import logged_warnings
from dipy_ebp._command.study.table import as_text
from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._direction import is_backwards, warn_if_diagonal

Profile = dict[str, Floats]  # a bundle's columns of the table
Profiles = dict[tuple[str, str, str], Profile]  # by subject, session and tract

FIXED_COLUMNS = "matched", "x", "y", "z", "n_streamlines", "fa"


def column_names(outputs: list[str]) -> list[str]:
    """Return the columns of a profile."""
    split = {"dispersion": ["dispersion_wide", "dispersion_narrow"]}
    return [*(part for n in outputs for part in split.get(n, [n])), *FIXED_COLUMNS]


def align(profiles: Profiles) -> None:
    """Turn each tract's profiles to run alike, and as pyAFQ's do.

    A tract that runs diagonally would be turned either way if each subject's were
    judged alone.
    """
    for tract in dict.fromkeys(tract for *_, tract in profiles):
        spans = {key: span(each) for key, each in profiles.items() if key[2] == tract}
        axis = np.linalg.svd(list(spans.values()), full_matrices=False)[2][0]
        axis *= -1 if is_backwards(axis) else 1
        with logged_warnings(f"{as_text(tract)}: ".__add__):
            warn_if_diagonal(axis, "Profile all of them in one run.")
        for key in (key for key in spans if spans[key] @ axis < 0):
            profiles[key] = {name: c[::-1] for name, c in profiles[key].items()}


def span(profile: Profile) -> Floats:
    """Return the vector from a profile's first node to its last."""
    return np.array([profile[name][-1] - profile[name][0] for name in "xyz"])


def write_table(path: Path, profiles: Profiles) -> None:
    """Write a row for each node. Names are quoted, and a missing value is empty."""
    with path.open("w", encoding="utf-8", newline="") as file:
        names = next(iter(profiles.values()))
        file.write(f"subjectID,sessionID,tractID,nodeID,{','.join(names)}\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for key, profile in profiles.items():
            for node, values in enumerate(zip(*profile.values(), strict=True)):
                writer.writerow([*map(as_text, key), node, *map(_cell, names, values)])


def _cell(name: str, value: float) -> str | float:
    if np.isnan(value):
        return ""
    return int(value) if name == "n_streamlines" else float(f"{value:.6g}")
