"""Going through a study's scans, so that one bad scan does not stop the rest."""

import gc
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dipy_ebp._command.folders import check_writable, claiming
from dipy_ebp._command.log import EXPECTED, explain, logger
from dipy_ebp._command.scan.run import run_job
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._command.study.destination import Destination, plan_jobs
from dipy_ebp._command.study.pairing import pair_files
from dipy_ebp._command.study.prior import learn_from, write_study_prior
from dipy_ebp._command.study.table import TABLE, make_rows, show_table, write_table
from dipy_ebp._core.atomic import remove_abandoned_drafts
from dipy_ebp.io._prior import read_prior

_MOST_NAMED = 10
_ROLES = {
    "input_files": "dwi",
    "bvalues_files": "bvals",
    "bvectors_files": "bvecs",
    "mask_files": "mask",
    **{role: role for role in ("bdeltas", "grad_dev", "sigma")},
}


class Study:
    """The scans that the arguments name, and what has gone wrong with each."""

    def __init__(self, options: dict[str, Any], force: bool) -> None:
        self._settings, self._force = Settings.from_options(options), force
        patterns = {
            r: str(options[n]) for n, r in _ROLES.items() if options[n] is not None
        }
        if self._settings.sigma is not None:
            del patterns["sigma"]
        self._pattern = patterns["dwi"]
        self._scans, self._faults = pair_files(patterns)
        self._count = len(self._scans) + len(self._faults)
        if not self._scans:
            raise ValueError(next(iter(self._faults.values())))
        for message in self._faults.values():
            logger.error(message)

    def fit(self, to: Destination, prior: Path | None) -> Iterator[dict[str, Path]]:
        """Yield each scan's outputs. With wildcards, end with a table of them all."""
        if prior:
            read_prior(prior)
        shared = {"prior": prior} if prior else {}
        jobs = plan_jobs(
            [inputs | shared for inputs in self._scans], to, self._settings
        )
        has_wildcards = not Path(self._pattern).exists()
        table = to.for_study(self._pattern, TABLE) if has_wildcards else None
        check_writable([table] if table else [])
        records = {}
        for job in jobs:
            scan = job.inputs["dwi"]
            if done := self._try(scan, run_job, job, self._force):
                outputs, records[scan] = done
                yield outputs
                self._try(scan, _raise_failures, scan, records[scan]["failed"])
        if table:
            rows = make_rows(records, self._faults)
            write_table(table, rows)
            logger.info("All scans, as in %s:\n%s", table, show_table(rows))
        self._raise_faults()

    def learn(self, path: Path) -> None:
        """Write one prior for all the scans."""
        with claiming(path):
            remove_abandoned_drafts(path)
            if path.exists():
                read_prior(path)  # --force replaces a prior, but no other file
            if os.path.lexists(path) and not self._force:
                raise FileExistsError(f"{path}: the file exists. Add --force.")
            check_writable([path])
            tries = (
                self._try(s["dwi"], learn_from, s, self._settings) for s in self._scans
            )
            if lessons := list(filter(None, tries)):
                write_study_prior(path, lessons)
        self._raise_faults()

    def _try(self, scan: Path, step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except Exception as error:
            if self._count == 1:
                raise
            self._faults[scan] = explain(error)
            logger.error(explain(error), exc_info=not isinstance(error, EXPECTED))
            return None
        finally:
            if self._count > 1:
                gc.collect()  # a sheet's figure and a traceback's frames are cycles

    def _raise_faults(self) -> None:
        if self._faults:
            names = [*map(str, self._faults)]
            names[_MOST_NAMED:] = ["and more"] * (len(names) > _MOST_NAMED)
            raise ValueError(
                f"{len(self._faults)} of {self._count} scans failed: {', '.join(names)}"
            )


def _raise_failures(scan: Path, failed: dict[str, str]) -> None:
    if causes := " ".join(f"The {k} output failed: {why}" for k, why in failed.items()):
        raise ValueError(f"{scan}: {causes} The fit and the other outputs are kept.")
