"""The words in which the library's warnings speak to the command's user."""

from collections.abc import Iterator
from contextlib import contextmanager

from dipy_ebp._command.log import logged_warnings
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._core.notes import TERMS, Terms


@contextmanager
def command_warnings(settings: Settings, has_prior: bool) -> Iterator[list[str]]:
    """Log and collect warnings, which name the command's options and files."""
    terms = Terms(
        status="the status map",
        sigma="the noise level of --sigma",
        bvec_frame="--bvec_frame {}",
        give_grad_dev="give it as --grad_dev, and if not, add --no_grad_dev",
        calibrate="Calibration could not learn this here.",
        omit_sigma="leave out --sigma",
        names_volumes=False,
    )
    if settings.no_calibration:
        terms = terms._replace(
            calibrate="Without --no_calibration, the command learns this.",
            omit_sigma="leave out --sigma and --no_calibration",
        )
    if has_prior:
        terms = terms._replace(
            little_learned="so what is learned of this scan's noise is rough.",
            nothing_learned="too few to learn this scan's noise from. --prior is used "
            "as it is.",
        )
    token = TERMS.set(terms)
    try:
        with logged_warnings() as cautions:
            yield cautions
    finally:
        TERMS.reset(token)
