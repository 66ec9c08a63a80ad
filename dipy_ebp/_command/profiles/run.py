"""Going through fits and bundles, so that a bad one does not stop the rest."""

import os
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
from tqdm.contrib.logging import logging_redirect_tqdm

from dipy_ebp._command.folders import check_writable, claiming
from dipy_ebp._command.log import EXPECTED, explain, logged_warnings, logger
from dipy_ebp._command.profiles.finding import Record, find_or_resume
from dipy_ebp._command.profiles.measure import Measurer
from dipy_ebp._command.profiles.picture import write_picture
from dipy_ebp._command.profiles.subjects import Subject, find_subjects
from dipy_ebp._command.profiles.table import Profiles, align, write_table
from dipy_ebp._command.study.table import as_text
from dipy_ebp._command.study.table import write_table as write_rows
from dipy_ebp._core.atomic import replacing_all
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp.io._atlas import load_atlas
from dipy_ebp.io._bundles import read_bundles
from dipy_ebp.tracking._atlas import check_atlas
from dipy_ebp.tracking._outputs import AMOUNTS, PROPERTIES
from dipy_ebp.tracking._profile import check_n_points

_TABLE, _PICTURE = "ebp_profiles.csv", "ebp_profiles.png"
_RESULTS = "ebp_bundles.tsv"
_LEAST_FOR_BAR = 20_000  # streamlines; fewer take about a second


def run(options: Namespace) -> bool:
    """Write the profiles that can be had, and tell whether that was all of them."""
    _check_options(options)
    patterns = {"reference": options.reference, "regions": options.regions}
    subjects, strays = find_subjects(
        options.fit_files, options.bundle_files, **patterns
    )
    names = _PICTURE, _TABLE, _RESULTS
    paths = {name: options.out_dir / f"{options.out_prefix}{name}" for name in names}
    with claiming(paths[_TABLE]), logging_redirect_tqdm():
        check_writable(paths.values())
        results = paths.pop(_RESULTS)
        # A study that finds its bundles keeps them, and its tables are made from those.
        resumes = not options.bundle_files and results.exists()
        if not (options.force or resumes):
            for path in filter(os.path.lexists, paths.values()):
                raise FileExistsError(f"{path}: the file exists. Add --force.")
        study = _Study(options)
        for path in strays:
            study.fail(f"{path}: {options.fit_files} matches no fit for this bundle.")
        for number, subject in enumerate(subjects, 1):
            logger.info("Fit %d of %d: %s", number, len(subjects), subject.fit)
            (study.read if options.bundle_files else study.find)(subject)
        if options.bundle_files:
            align(study.profiles)
        else:
            write_rows(results, study.rows)
        if study.profiles:
            with replacing_all(paths) as drafts:
                write_table(drafts[_TABLE], study.profiles)
                write_picture(drafts[_PICTURE], study.profiles)
            counts = len(study.profiles), paths[_TABLE], len(study.faults)
            logger.info("Wrote %d profile(s) to %s, with %d error(s).", *counts)
    return not study.faults


def _check_options(options: Namespace) -> None:
    """Raise at a bad option, and make a list of the outputs."""
    text, allowed = options.outputs, (*AMOUNTS, *PROPERTIES)
    if not (names := text.replace(",", " ").split()) or set(names) - set(allowed):
        raise ValueError(f"--outputs takes any of {', '.join(allowed)}; got {text!r}.")
    if "densities" in names:
        names.insert(names.index("densities") + 1, "relative_densities")
    options.outputs = list(dict.fromkeys(names))
    check_n_points(options.n_points)
    if options.bundle_files and (options.regions or options.atlas is not None):
        raise ValueError("Bundle files cannot go with --atlas or --regions.")
    if options.seed < 0:
        raise ValueError(f"--seed must be 0 or more, got {options.seed}.")


class _Study:
    """The profiles that have been had, and the faults that were met on the way."""

    def __init__(self, options: Namespace) -> None:
        self._options, self._atlas = options, {}
        if options.atlas is not None or not (options.bundle_files or options.regions):
            self._atlas = check_atlas(load_atlas(options.atlas or None))
        self.profiles: Profiles = {}
        self.faults: list[str] = []
        self.rows: list[dict[str, str]] = []  # of the subjects whose bundles are sought

    def fail(self, message: str) -> None:
        self.faults.append(message)
        logger.error("%s", message)

    def find(self, subject: Subject) -> None:
        """Add the bundles of the atlas and the regions, and a row on how that went."""
        record: Record = {"profiles": {}, "missing": [], "thin": []}
        with self._about(subject.fit) as cautions:
            record = find_or_resume(subject, self._atlas, self._options, cautions)
        for tract, columns in record["profiles"].items():
            profile = {name: np.array(each, float) for name, each in columns.items()}
            self.profiles[subject.name, subject.session, tract] = profile
        notes = record.get("warnings", self.faults[-1:])
        result = "failed" if not record["profiles"] else "warned" if notes else "ok"
        cells = {
            "subjectID": subject.name,
            "sessionID": subject.session,
            "result": result,
            "found": str(len(record["profiles"]) - len(record["missing"])),
            **{name: ",".join(record[name]) for name in ("missing", "thin")},
            "messages": " ".join(notes),
        }
        self.rows.append({name: as_text(cell) or "n/a" for name, cell in cells.items()})

    def read(self, subject: Subject) -> None:
        """Add the subject's own bundles, one file at a time to spare memory."""
        sources = defaultdict(list)
        with self._about(subject.fit):
            if not subject.bundles:
                raise ValueError("no bundle's path names the same subject.")
            measurer = Measurer(subject, self._options)
            for path, name in subject.bundles.items():
                with self._about(path), TemporaryFile() as spool:
                    bundles = read_bundles(path, spool)
                    total = sum(len(bundle.streamlines) for bundle in bundles)
                    with progress_bar(total, total >= _LEAST_FOR_BAR, " lines") as bar:
                        for each in bundles:
                            key = subject.name, subject.session, each.group or name
                            sources[key].append(path)
                            with self._about(path, each.group):
                                profile = measurer.measure_given(each, bar.update)
                                self.profiles[key] = profile
        for key, paths in sources.items():
            for path in paths if len(paths) > 1 else ():
                self.profiles.pop(key, None)
                self.fail(
                    f"{path}: another bundle of {subject.fit} is also named {key[2]}. "
                    "Rename one, or put the wildcards in quotes."
                )

    @contextmanager
    def _about(self, path: Path, group: str = "") -> Iterator[list[str]]:
        """Give each warning, or an error, one line that names the file."""

        def naming(message: str) -> str:
            name = f"{path}, group {group}" if group else str(path)
            return message if str(path) in message else f"{name}: {message}"

        try:
            with logged_warnings(naming) as cautions:
                warnings.simplefilter(
                    "ignore", RuntimeWarning
                )  # of NaN, which is checked
                yield cautions
        except Exception as error:
            if not isinstance(error, EXPECTED):
                logger.exception("An unforeseen error; the study goes on.")
            self.fail(naming(explain(error)))
