"""The library's warnings, put in the terms of the command's options and files."""

import re

from dipy_ebp._command.scan.settings import Settings

_FEW = r"(Only \d+ of \d+ voxels are clearly anisotropic), "


def reword(message: str, settings: Settings, has_prior: bool) -> str:
    """Return a warning for the command's user; empty if the command has its own."""
    # These number the volumes without the dropped ones.
    if "fit.outliers" in message or "model.gains" in message:
        return ""
    uncalibrated = settings.no_calibration
    changes = {
        r"bvec_frame='(\w+)'": r"--bvec_frame \1",
        r"give it as grad_dev": "give it as --grad_dev, and if not, add --no_grad_dev",
        r"in fit\.status": "in the status map",
        r" Use EBPModel\.from_data, which": (
            " Without --no_calibration, the command" if uncalibrated else " Calibration"
        ),
        r"(Calibration) learns this from the scan": r"\1 could not learn this here",
        r"leave sigma out and use EBPModel\.from_data": (
            f"leave out --sigma{' and --no_calibration' if uncalibrated else ''}"
        ),
        r"the sigma that was given": "the noise level of --sigma",
        r"EBPModel\.from_data": "calibration",
    }
    if has_prior:
        changes[rf"{_FEW}.*default prior.*"] = (
            r"\1, too few to learn this scan's noise from. --prior is used as it is."
        )
        changes[rf"{_FEW}so the prior .*"] = (
            r"\1, so what is learned of this scan's noise is rough."
        )
    for pattern, words in changes.items():
        message = re.sub(pattern, words, message)
    return message
