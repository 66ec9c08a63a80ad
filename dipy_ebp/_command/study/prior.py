"""Learning one prior, and one set of references, from all of a study's scans."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_ebp._command.log import logged_warnings, logger
from dipy_ebp._command.scan.fitting import find_files, fit_scan, load, make_model
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._command.scan.terms import command_terms
from dipy_ebp._core.prior import Prior
from dipy_ebp._results.bias_field import LEAST_VOXELS
from dipy_ebp.io._prior import shared_fields, write_prior

_SAMPLE = 4 * LEAST_VOXELS  # at most; at least half as many, which still show a field


class Lesson(NamedTuple):
    """What one scan teaches."""

    scan: Path
    fields: dict[str, Any]
    references: dict[str, float]


def learn_from(inputs: dict[str, Path], settings: Settings) -> Lesson:
    """Calibrate to one scan, and fit an even sample of its voxels."""
    settings = dataclasses.replace(settings, voxelwise=True)  # the sample is scattered
    with command_terms(settings, has_prior=False), logged_warnings():
        scan = load(find_files(inputs, settings), settings)
        model = make_model(scan, settings, None)
        positions = np.flatnonzero(scan.source.mask)
        sample = np.zeros_like(scan.source.mask)
        sample.flat[positions[:: len(positions) // _SAMPLE + 1]] = True
        references = fit_scan(model, scan, sample, settings)._scale.references
    if "wm" not in references:
        raise ValueError(f"{inputs['dwi']}: found no fascicles to learn from.")
    return Lesson(inputs["dwi"], shared_fields(model.prior or Prior()), references)


def write_study_prior(path: Path, lessons: list[Lesson]) -> None:
    """Write each number's median over the scans, which one bad scan cannot move."""
    prior = Prior(**_medians([lesson.fields for lesson in lessons]))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_prior(
        path,
        prior,
        references=_medians([lesson.references for lesson in lessons]),
        scans=[str(lesson.scan) for lesson in lessons],
    )
    logger.info("Learned from %d scan(s). Fit with --prior %s", len(lessons), path)


def _medians(rows: list[dict[str, Any]]) -> dict[str, Any]:
    columns: dict[str, list[Any]] = {}
    for row in rows:
        for name, value in row.items():
            if value is not None:
                columns.setdefault(name, []).append(value)
    return {name: np.median(each, axis=0).tolist() for name, each in columns.items()}
