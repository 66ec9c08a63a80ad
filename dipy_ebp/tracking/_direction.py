"""Which end of a bundle comes first."""

import warnings

import numpy as np
from dipy.tracking.streamline import set_number_of_points
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.notes import Note

_ENDS = ("right", "left"), ("front", "back"), ("top", "bottom")
_POINTS = 12  # as in DIPY's orient_by_streamline
_CLOSE_SECOND = 0.7  # a head that is turned by 10 degrees puts such an axis first


def courses(lines: Floats) -> Floats:
    """Return a vector for each of (..., points, 3) evenly sampled streamlines.

    It changes sign when its streamline is reversed, and not when that is moved.
    """
    coarse = lines[
        ..., np.linspace(0, lines.shape[-2] - 1, _POINTS).round().astype(int), :
    ]
    return (coarse - coarse[..., ::-1, :]).reshape(*lines.shape[:-2], -1)


def is_backwards(span: Floats) -> bool:
    """Tell whether a bundle must turn to start at the right, front or top, as in pyAFQ.

    The axis that counts is the one along which `span`, from end to end, is longest.
    """
    return bool(span[np.abs(span).argmax()] > 0)


def describe_way(span: Floats) -> str:
    """Return words such as "front to back"."""
    ends = _ENDS[np.abs(span).argmax()]
    return " to ".join(ends[::-1] if is_backwards(span) else ends)


def warn_if_diagonal(span: Floats, advice: str) -> None:
    """Say so if another subject's bundle could well be turned the other way."""
    if min(span.max(), -span.min()) > _CLOSE_SECOND * np.abs(span).max():
        warnings.warn(
            "The bundle runs diagonally, so which end comes first may differ between "
            f"subjects. {advice}",
            Note,
            stacklevel=3,
        )


def runs_against(centres: Floats, like: ArrayLike) -> bool:
    """Tell whether a bundle's centres run against a streamline."""
    line = np.array(like, dtype=float)
    if (
        line.shape[1:] != (3,)
        or not np.isfinite(line).all()
        or not np.ptp(line, 0).any()
    ):
        raise ValueError(
            "like must be one streamline of some length, with finite points of shape "
            f"(points, 3); got shape {line.shape}."
        )
    return bool(
        courses(centres) @ courses(set_number_of_points(line, nb_points=_POINTS)) < 0
    )
