"""How warnings are put: as a fault or a note, to a program or to a command's user."""

from contextvars import ContextVar
from typing import NamedTuple


class Note(UserWarning):
    """A limit of a result. The commands log it, and do not count the scan as warned."""


class Terms(NamedTuple):
    """The phrases of warnings that name an argument or a result. These are Python's."""

    status: str = "fit.status"
    sigma: str = "the sigma that was given"
    bvec_frame: str = "bvec_frame={!r}"
    give_grad_dev: str = "give it as grad_dev"
    calibrate: str = "Use EBPModel.from_data, which learns this from the scan."
    omit_sigma: str = "leave sigma out and use EBPModel.from_data"
    little_learned: str = "so the prior that is learned from them is rough."
    nothing_learned: str = "too few to learn from. The default prior is kept."
    # A command names volumes itself, since its file's numbers count the dropped ones.
    names_volumes: bool = True


TERMS = ContextVar("terms", default=Terms())  # noqa: B039
