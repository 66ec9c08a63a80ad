"""The profiles of a study, with each tract's nodes running the same way in all."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_ebp._command.log import logged_warnings
from dipy_ebp._command.profiles.measure import Profile
from dipy_ebp._command.study.table import as_text
from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._direction import is_backwards, warn_if_diagonal


class Key(NamedTuple):
    """Whose profile it is, under the names of pyAFQ's columns."""

    subjectID: str
    sessionID: str
    tractID: str


def aligned(profiles: dict[Key, Profile]) -> dict[Key, Profile]:
    """Turn each tract's profiles to run alike, and as pyAFQ's do.

    A tract that runs diagonally would be turned either way if each subject's were
    judged alone.
    """
    turned = {}
    for tract in dict.fromkeys(key.tractID for key in profiles):
        keys = [k for k in profiles if k.tractID == tract and _can_turn(profiles[k])]
        if not keys:
            continue
        spans = np.array([span(profiles[key]) for key in keys])
        axis = np.linalg.eigh(spans.T @ spans)[1][:, -1]
        axis *= -1 if is_backwards(axis) else 1
        with logged_warnings(f"{as_text(tract)}: ".__add__):
            warn_if_diagonal(axis, "Profile all of them in one run.")
        for key, forwards in zip(keys, spans @ axis >= 0, strict=True):
            turned[key] = profiles[key] if forwards else profiles[key].reversed()
    return profiles | turned


def _can_turn(profile: Profile) -> bool:
    return not profile.is_directed and bool(np.isfinite(profile.centres).all())


def span(profile: Profile) -> Floats:
    """Return the vector from a profile's first node to its last."""
    return np.array([profile.columns[n][-1] - profile.columns[n][0] for n in "xyz"])


def write_table(path: Path, profiles: dict[Key, Profile]) -> None:
    """Write a row for each node. Names are quoted, and a missing value is empty."""
    with path.open("w", encoding="utf-8", newline="") as file:
        names = next(iter(profiles.values())).columns
        file.write(",".join([*Key._fields, "nodeID", *names]) + "\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for key, profile in profiles.items():
            labels = list(map(as_text, key))
            for node, values in enumerate(zip(*profile.columns.values(), strict=True)):
                writer.writerow([*labels, node, *map(_cell, names, values)])


def _cell(name: str, value: float) -> str | float:
    if np.isnan(value):
        return ""
    return int(value) if name == "n_streamlines" else float(f"{value:.6g}")
