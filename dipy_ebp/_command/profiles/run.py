"""Going through fits and bundles, so that a bad one does not stop the rest."""

import os
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from dipy_ebp._command.folders import check_writable, claiming
from dipy_ebp._command.log import EXPECTED, explain, logged_warnings, logger
from dipy_ebp._command.profiles.finding import Finder, Record
from dipy_ebp._command.profiles.measure import Measurer, Profile
from dipy_ebp._command.profiles.picture import write_picture
from dipy_ebp._command.profiles.subjects import Subject, find_subjects
from dipy_ebp._command.profiles.table import Key, aligned, write_table
from dipy_ebp._command.study.table import as_text
from dipy_ebp._command.study.table import write_table as write_rows
from dipy_ebp._core.atomic import replacing_all
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp.io._bundles import read_bundles
from dipy_ebp.tracking._outputs import AMOUNTS, PROPERTIES
from dipy_ebp.tracking._profile import check_n_points

_TABLE, _PICTURE = "ebp_profiles.csv", "ebp_profiles.png"
_RESULTS = "ebp_bundles.tsv"
_LEAST_FOR_BAR = 20_000  # streamlines; fewer take about a second


def run(options: Namespace) -> bool:
    """Write the profiles that can be had, and tell whether that was all of them."""
    with claiming(options.out_dir / f"{options.out_prefix}{_TABLE}"):
        return _run(options)


def _run(options: Namespace) -> bool:
    names = _check_names(options.outputs)
    check_n_points(options.n_points)
    if options.bundle_files and (options.regions or options.atlas is not None):
        raise ValueError("Bundle files cannot go with --atlas or --regions.")
    if options.seed < 0:
        raise ValueError(f"--seed must be 0 or more, got {options.seed}.")
    if not (options.bundle_files or options.regions):
        options.atlas = options.atlas or ""  # which is DIPY's
    subjects, strays = find_subjects(
        options.fit_files, options.bundle_files, options.reference, options.regions
    )
    outputs = _check_outputs(options)

    study = _Study(options, names)
    for path in strays:
        study.fail(f"{path}: {options.fit_files} matches no fit for this bundle.")
    profiles = aligned(study.measure(subjects))
    if study.rows:
        write_rows(outputs[_RESULTS], study.rows)
    if profiles:
        with replacing_all({n: outputs[n] for n in (_PICTURE, _TABLE)}) as drafts:
            write_table(drafts[_TABLE], profiles)
            write_picture(drafts[_PICTURE], profiles)
        logger.info(
            "Wrote %d profile(s) to %s, with %d error(s). Look at %s",
            *(len(profiles), outputs[_TABLE], study.n_faults, outputs[_PICTURE]),
        )
    return not study.n_faults


def _check_outputs(options: Namespace) -> dict[str, Path]:
    names = _PICTURE, _TABLE, _RESULTS
    outputs = {n: options.out_dir / f"{options.out_prefix}{n}" for n in names}
    # A study that finds its bundles keeps them, and its tables are made from those.
    resumes = not options.bundle_files and outputs[_RESULTS].exists()
    for path in outputs[_PICTURE], outputs[_TABLE]:
        if os.path.lexists(path) and not (options.force or resumes):
            raise FileExistsError(f"{path}: the file exists. Add --force.")
    check_writable(outputs.values())
    return outputs


def _check_names(text: str) -> list[str]:
    names, allowed = text.replace(",", " ").split(), (*AMOUNTS, *PROPERTIES)
    if not names or not set(names) <= set(allowed):
        raise ValueError(f"--outputs takes any of {', '.join(allowed)}; got {text!r}.")
    if "densities" in names:
        names.insert(names.index("densities") + 1, "relative_densities")
    return list(dict.fromkeys(names))


class _Study:
    def __init__(self, options: Namespace, names: list[str]) -> None:
        self._options, self._names = options, names
        self._finder = None if options.bundle_files else Finder(options, names)
        self._faults: list[str] = []
        self.rows: list[dict[str, str]] = []  # of the subjects whose bundles are sought

    @property
    def n_faults(self) -> int:
        return len(self._faults)

    def fail(self, message: str) -> None:
        self._faults.append(message)
        logger.error("%s", message)

    def measure(self, subjects: list[Subject]) -> dict[Key, Profile]:
        """Return every profile that can be had."""
        profiles = {}
        for number, subject in enumerate(subjects, 1):
            if len(subjects) > 1:
                logger.info("Fit %d of %d: %s", number, len(subjects), subject.fit)
            found = {}
            if self._finder:
                found = self._find(subject, self._finder)
            elif subject.bundles:
                with self._about(subject.fit):
                    found = self._measure_files(subject, Measurer(subject, self._names))
            else:
                self.fail(f"{subject.fit}: no bundle's path names the same subject.")
            for tract, profile in found.items():
                profiles[Key(subject.name, subject.session, tract)] = profile
        return profiles

    def _find(self, subject: Subject, finder: Finder) -> dict[str, Profile]:
        record: Record = {"profiles": {}, "missing": [], "thin": []}
        with self._about(subject.fit) as cautions, logging_redirect_tqdm():
            record = finder.record(subject, cautions)
        notes = record.get("warnings", self._faults[-1:])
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
        return {n: Profile.from_lists(each) for n, each in record["profiles"].items()}

    def _measure_files(
        self, subject: Subject, measurer: Measurer
    ) -> dict[str, Profile]:
        """Read one file at a time, so that memory holds no more."""
        profiles, sources = {}, defaultdict(list)
        for path, name in subject.bundles.items():
            with self._about(path):
                bundles = read_bundles(path)
                with _bar(sum(len(bundle.streamlines) for bundle in bundles)) as bar:
                    for group, lines, grid in bundles:
                        sources[tract := group or name].append(path)
                        with self._about(path, group):
                            if not self._options.other_grid:
                                measurer.check_grid(grid)
                            n_points = self._options.n_points
                            profiles[tract] = measurer.measure(
                                lines, n_points, bar.update
                            )
        for tract, paths in sources.items():
            for path in paths if len(paths) > 1 else ():
                profiles.pop(tract, None)
                self.fail(
                    f"{path}: another bundle of {subject.fit} is also named {tract}. "
                    "Rename one, or put the wildcards in quotes."
                )
        return profiles

    @contextmanager
    def _about(self, path: Path, group: str | None = None) -> Iterator[list[str]]:
        """Give each warning, or an error, one line that names the file."""

        def naming(message: str) -> str:
            name = f"{path}, group {group}" if group else str(path)
            return message if str(path) in message else f"{name}: {message}"

        try:
            with logged_warnings(naming) as cautions:
                warnings.simplefilter("ignore", RuntimeWarning)  # a damaged file's NaNs
                yield cautions
        except Exception as error:
            if not isinstance(error, EXPECTED):
                logger.exception("An unforeseen error; the study goes on.")
            self.fail(naming(explain(error)))


@contextmanager
def _bar(n_streamlines: int) -> Iterator[tqdm]:
    with progress_bar(n_streamlines, n_streamlines >= _LEAST_FOR_BAR, " lines") as bar:
        bar.unit_scale = True
        with logging_redirect_tqdm():
            yield bar
