"""The ``dipy_fit_ebp`` command, as a DIPY workflow."""

import argparse
import atexit
import gc
import inspect
import itertools
import logging
import os
import signal
import sys
from pathlib import Path

from dipy.workflows.flow_runner import run_flow
from dipy.workflows.workflow import Workflow

from dipy_ebp import __version__
from dipy_ebp._command.log import EXPECTED, explain, logger

__all__ = ["ReconstEBPFlow"]

_FILE_FLAGS = ("--bvalues_files", "--bvectors_files", "--mask_files")
_DIPY_SWITCHES = ("force", "mix_names", "help", "version")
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
        bvalues_files: str | os.PathLike[str] | None = None,
        bvectors_files: str | os.PathLike[str] | None = None,
        mask_files: str | os.PathLike[str] | None = None,
        *,
        algorithm: str = "refined",
        bvec_frame: str = "fsl",
        b0_threshold: float = 50.0,
        bdeltas: str | os.PathLike[str] | None = None,
        grad_dev: str | os.PathLike[str] | None = None,
        no_grad_dev: bool = False,
        sigma: float | str | os.PathLike[str] | None = None,
        prior: str | os.PathLike[str] | None = None,
        learn_prior: str | os.PathLike[str] | None = None,
        no_calibration: bool = False,
        no_noise_floor: bool = False,
        voxelwise: bool = False,
        crossing_threshold: float | None = None,
        sh_order_max: int = 8,
        off_grid: bool = False,
        mrtrix: bool = False,
        wm_reference: float | None = None,
        bedpostx: bool = False,
        tractogram: str | None = None,
        n_seeds: int | None = None,
        engine: str | None = None,
        num_threads: int | None = None,
        out_dir: str | os.PathLike[str] = "",
        out_prefix: str = "",
    ) -> None:
        """Find each voxel's fascicles by elastic basis pursuit.

        Writes peaks.pam5, NIfTI maps, the fit, a quality-control sheet and a record.

        Parameters
        ----------
        input_files : string or Path
            The 4-D image, NIfTI or .mif. The b-values, b-vectors and mask may follow
            it, in that order. Each path may contain wildcards, in quotes, to process
            many scans.
        bvalues_files : string or Path, optional
            The b-values, in s/mm^2, or MRtrix3's four-column table. Without them, the
            table is taken from the image's header or from the files beside it.
        bvectors_files : string or Path, optional
            The b-vectors, unless the table has four columns.
        mask_files : string or Path, optional
            An image of the same voxels, non-zero at those to fit. Without it, QSIPrep's
            mask is used, or one is made and saved.
        algorithm : string, optional
            'refined', or 'published' for the paper's own, which fits each voxel alone
            and has no prior, noise level or uncertainty.
        bvec_frame : string, optional
            'fsl' for the convention of FSL, BIDS and dcm2niix, or 'voxel' for array
            axes, as in DIPY's own commands.
        b0_threshold : float, optional
            The largest b-value that counts as unweighted.
        bdeltas : string or Path, optional
            A text file with the shape of each b-tensor: 1 linear, -0.5 planar, 0
            spherical. Without it, a .bdelta or .bshape file beside the table is used.
        grad_dev : string or Path, optional
            The gradients' non-linearity, as an image of nine volumes. Without it,
            grad_dev.nii.gz is used if it lies beside data.nii.gz, as in HCP.
        no_grad_dev : bool, optional
            Do not use an image of non-linearity that lies beside the scan.
        sigma : string or Path, optional
            The noise level, if it is known: a number, or a NIfTI map, whose path may
            contain wildcards. It is a lower bound. Leave it out for a denoised scan.
        prior : string or Path, optional
            A file from --learn_prior, to fit every scan with one prior and to scale
            every FOD alike.
        learn_prior : string or Path, optional
            Learn one prior from all the scans, write it to this JSON file, and stop.
        no_calibration : bool, optional
            Use the prior for a living human brain, and learn neither a prior nor
            changes of gain from the scan.
        no_noise_floor : bool, optional
            Model no Rician floor: for real-valued data, or if it was removed.
        voxelwise : bool, optional
            Fit each voxel on its own, without the help of its neighbours.
        crossing_threshold : float, optional
            The evidence that a crossing needs, in place of the prior's. Each 1.4 more
            halves the odds of every fascicle after the first.
        sh_order_max : int, optional
            The order of the spherical harmonics that are written, from 2 to 32.
        off_grid : bool, optional
            Also write peaks_off_grid.pam5, whose directions EuDX follows exactly.
        mrtrix : bool, optional
            Also write an FOD, tissues, peaks and fixels for MRtrix3, under mrtrix/.
        wm_reference : float, optional
            The b=0 signal of white matter whose FOD integrates to about 1. Without it,
            the references of --prior are used, or else the scan's own.
        bedpostx : bool, optional
            Also write the samples that FSL's probtrackx reads, under bedpostx/.
        tractogram : string, optional
            'trk', 'tck' or 'trx', to track the whole brain, write the streamlines in
            that format, and show them on the sheet.
        n_seeds : int, optional
            The number of seeds for --tractogram. Without it, 100,000.
        engine : string, optional
            'serial', 'joblib', 'dask' or 'ray', in place of threads.
        num_threads : int, optional
            The number of threads, or of an engine's local workers. None or -1 is all
            permitted cores, -2 all but one.
        out_dir : string or Path, optional
            Output directory.
        out_prefix : string, optional
            Text to put before the name of each output, so as to share a folder.
        """
        options = dict(locals())
        # Imported here, so that --help does not wait for the solver's libraries.
        from dipy_ebp._command.study.destination import Destination
        from dipy_ebp._command.study.run import Study

        naming = out_prefix, self._output_strategy, self._mix_names
        to = Destination(Path(out_dir), *naming)
        study = Study(options, self._force_overwrite)
        if learn_prior is not None:
            study.learn(Path(learn_prior))
            return
        for outputs in study.fit(to, None if prior is None else Path(prior)):
            self.last_generated_outputs = outputs
            self.flat_outputs = list(outputs.values())


def _with_file_flags(words: list[str]) -> list[str]:
    """Name the files after the scan, since DIPY's parser has no optional positions."""
    parameters = inspect.signature(ReconstEBPFlow.run).parameters.values()
    switches = [*_DIPY_SWITCHES, *(p.name for p in parameters if p.default is False)]
    options: list[str] = []
    files: list[str] = []
    remaining = iter(words)
    for word in remaining:
        if word == "--":
            files += remaining
        elif not word.startswith("-"):
            files.append(word)
        else:
            options.append(word)
            name = word.lstrip("-")
            if "=" not in name and not any(s.startswith(name) for s in switches):
                options += itertools.islice(remaining, 1)
    if len(files) > 4 or any(map(_names_an_image, files[1:3])):
        raise ValueError(
            "The order of the arguments is dwi, bvals, bvecs, mask. Put wildcards in "
            "quotes, and give a mask without the tables as --mask_files."
        )
    named = [
        f"{flag}={path}" for flag, path in zip(_FILE_FLAGS, files[1:], strict=False)
    ]
    return [*named, *options, *(["--", files[0]] if files else [])]


def _names_an_image(word: str) -> bool:
    from dipy_ebp.io._beside import IMAGE_ENDING

    return bool(IMAGE_ENDING.search(word))


def main() -> None:
    """Run ``dipy_fit_ebp`` on the process's arguments."""
    # DIPY 1.12 accepts --log_level, but always logs at INFO.
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--log_level", type=str.upper, choices=_LOG_LEVELS)
    parser.add_argument("--log_file")
    log = parser.parse_known_args()[0]
    logger.setLevel(log.log_level or "INFO")
    logging.getLogger("matplotlib").setLevel(logging.WARNING)
    logging.getLogger("distributed").propagate = False  # Dask is talkative at INFO
    version = {
        "action": "version",
        "version": f"dipy_ebp {__version__}",
        "help": "Show the version and exit.",
    }
    atexit.register(gc.freeze)  # or the exit searches half a million objects for cycles
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)  # or the imports that make those objects search them too
    # A scheduler's SIGTERM should clear the drafts away, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    words = sys.argv
    try:
        sys.argv = [words[0], *_with_file_flags(words[1:])]
        run_flow(ReconstEBPFlow(), extra_args={"version": version})
    except EXPECTED as error:
        if log.log_file and logger.hasHandlers():
            logger.error(explain(error))
        sys.exit(f"ERROR: {explain(error)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        sys.argv = words
        gc.set_threshold(*thresholds)
        signal.signal(signal.SIGTERM, previous)
