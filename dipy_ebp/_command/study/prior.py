"""Learning one prior, and one set of references, from all of a study's scans."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from dipy_ebp._command.log import logger
from dipy_ebp._command.scan.fitting import find_files, fit_scan, load
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._command.scan.terms import command_warnings
from dipy_ebp._core.prior import Prior
from dipy_ebp._results.bias_field import LEAST_VOXELS
from dipy_ebp.io._prior import shared_fields, write_prior

_SAMPLE = 4 * LEAST_VOXELS  # at most; at least half as many, which still show a field


# What one scan teaches: its path, the fields of its prior, and its references.
Lesson = tuple[str, dict[str, Any], dict[str, float]]


def learn_from(inputs: dict[str, Path], settings: Settings) -> Lesson:
    """Calibrate to one scan, and fit an even sample of its voxels."""
    settings = dataclasses.replace(settings, voxelwise=True)  # the sample is scattered
    with command_warnings(settings, has_prior=False):
        scan = load(find_files(inputs, settings), settings)
        positions, sample = np.flatnonzero(scan.mask), np.zeros_like(scan.mask)
        sample.flat[positions[:: len(positions) // _SAMPLE + 1]] = True
        fit = fit_scan(scan, sample, settings, None)
    if "wm" not in (references := fit._scale.references):
        raise ValueError(f"{inputs['dwi']}: found no fascicles to learn from.")
    return str(inputs["dwi"]), shared_fields(fit.model.prior or Prior()), references


def write_study_prior(path: Path, lessons: list[Lesson]) -> None:
    """Write each number's median over the scans, which one bad scan cannot move."""
    scans, fields, references = zip(*lessons, strict=True)
    write_prior(
        path, Prior(**_medians(fields)), references=_medians(references), scans=scans
    )
    logger.info("Learned from %d scan(s). Fit with --prior %s", len(lessons), path)


def _medians(rows: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {n: np.median([r[n] for r in rows if n in r], 0).tolist() for n in names}
