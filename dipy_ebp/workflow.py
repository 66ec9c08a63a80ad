"""The ``dipy_fit_ebp`` command, as a DIPY workflow."""

import argparse
import logging
import os
import signal
import sys

from dipy.workflows.flow_runner import run_flow
from dipy.workflows.workflow import Workflow

from dipy_ebp import __version__
from dipy_ebp._command.jobs import Job, plan_jobs
from dipy_ebp._command.run import Settings, logger, output_paths, run_job

__all__ = ["ReconstEBPFlow"]

# Faults of the input or the computer, which need a message and no traceback.
_EXPECTED = (ImportError, MemoryError, OSError, ValueError)
_LOG_LEVELS = ("CRITICAL", "ERROR", "WARNING", "INFO", "DEBUG", "NOTSET")


class ReconstEBPFlow(Workflow):
    """The workflow behind ``dipy_fit_ebp``.

    With several scans, `run` logs each failure and goes on, and raises at the end.
    """

    @classmethod
    def get_short_name(cls) -> str:
        """Return the name that prefixes options in a combined workflow."""
        return "ebp"

    def run(
        self,
        input_files: str | os.PathLike[str],
        bvalues_files: str | os.PathLike[str],
        bvectors_files: str | os.PathLike[str],
        mask_files: str | os.PathLike[str],
        *,
        bvec_frame: str = "fsl",
        b0_threshold: float = 50.0,
        sigma: float | str | os.PathLike[str] | None = None,
        no_calibration: bool = False,
        no_noise_floor: bool = False,
        sh_order_max: int = 8,
        off_grid: bool = False,
        mrtrix: bool = False,
        engine: str | None = None,
        num_threads: int | None = None,
        out_dir: str | os.PathLike[str] = "",
    ) -> None:
        """Find each voxel's fascicles by elastic basis pursuit.

        Writes peaks.pam5, NIfTI maps, the fit, a quality-control sheet and a record.

        Parameters
        ----------
        input_files : string or Path
            The 4-D NIfTI image. This path and the next three may contain wildcards, in
            quotes, to process many scans.
        bvalues_files : string or Path
            The b-values, in s/mm^2, or MRtrix3's four-column table.
        bvectors_files : string or Path
            The b-vectors, or the four-column table again.
        mask_files : string or Path
            A NIfTI image on the same grid, non-zero at the voxels to fit.
        bvec_frame : string, optional
            'fsl' for the convention of FSL, BIDS and dcm2niix, or 'voxel' for array
            axes, as in DIPY's own commands.
        b0_threshold : float, optional
            The largest b-value that counts as unweighted.
        sigma : string or Path, optional
            The noise level, if it is known: a number, or a NIfTI map, whose path may
            contain wildcards.
        no_calibration : bool, optional
            Use the prior for a living human brain, and do not learn one from the scan.
        no_noise_floor : bool, optional
            Model no Rician floor: for real-valued data, or if the bias was removed.
        sh_order_max : int, optional
            The order of the spherical harmonics that are written.
        off_grid : bool, optional
            Also write peaks_off_grid.pam5, whose directions EuDX follows exactly.
        mrtrix : bool, optional
            Also write an FOD, peaks and fixels for MRtrix3, under mrtrix/.
        engine : string, optional
            'serial', 'joblib', 'dask' or 'ray', in place of threads.
        num_threads : int, optional
            The number of threads, or of an engine's local workers. None or -1 is all
            permitted cores, -2 all but one.
        out_dir : string or Path, optional
            Output directory.
        """
        patterns = {
            "dwi": input_files,
            "bvals": bvalues_files,
            "bvecs": bvectors_files,
            "mask": mask_files,
        }
        try:
            level = None if sigma is None else float(sigma)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            level, patterns["sigma"] = None, str(sigma)
        settings = Settings(
            bvec_frame=bvec_frame,
            b0_threshold=b0_threshold,
            sigma=level,
            no_calibration=no_calibration,
            no_noise_floor=no_noise_floor,
            sh_order_max=sh_order_max,
            off_grid=off_grid,
            mrtrix=mrtrix,
            engine=engine,
            num_threads=num_threads,
        )
        jobs = plan_jobs(patterns, out_dir, self._output_strategy, self._mix_names)
        failed = []
        for job in jobs:
            try:
                self._run_unless_done(job, settings)
            except Exception as error:
                if len(jobs) == 1:
                    raise
                failed.append(str(job.inputs["dwi"]))
                logger.error(_message(error), exc_info=not isinstance(error, _EXPECTED))
        if failed:
            raise ValueError(
                f"{len(failed)} of {len(jobs)} scans failed: {', '.join(failed)}"
            )

    def _run_unless_done(self, job: Job, settings: Settings) -> None:
        self.last_generated_outputs = output_paths(job, settings)
        self.flat_outputs = list(self.last_generated_outputs.values())
        existing = [path for path in self.flat_outputs if path.is_file()]
        if existing and not self._force_overwrite:
            logger.warning(
                "Skipping %s: %s already exists. Add --force to overwrite.",
                job.inputs["dwi"],
                existing[0],
            )
        else:
            run_job(job, settings)


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def main() -> None:
    """Run ``dipy_fit_ebp`` on the process's arguments."""
    # DIPY 1.12 accepts --log_level, but always logs at INFO.
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--log_level", type=str.upper, choices=_LOG_LEVELS)
    parser.add_argument("--log_file")
    log = parser.parse_known_args()[0]
    logger.setLevel(log.log_level or "INFO")
    logging.getLogger("distributed").propagate = False  # Dask is talkative at INFO
    version = {
        "action": "version",
        "version": f"dipy_ebp {__version__}",
        "help": "Show the version and exit.",
    }
    # A scheduler's SIGTERM should clear the drafts away, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        run_flow(ReconstEBPFlow(), extra_args={"version": version})
    except _EXPECTED as error:
        if log.log_file and logger.hasHandlers():
            logger.error(_message(error))
        sys.exit(f"ERROR: {_message(error)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)
