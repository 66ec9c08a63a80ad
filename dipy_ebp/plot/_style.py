"""What the pictures share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes

BLUE, VERMILION = "#0072B2", "#D55E00"  # distinct to colour-blind readers

_SHEET_STYLE = {
    "font.size": 9,
    "text.parse_math": False,  # a file's name may hold dollar signs
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or Matplotlib measures every label to place a title
}


@contextmanager
def sheet_style() -> Iterator[None]:
    """Draw in our own style, and say nothing of missing glyphs or of empty data."""
    styles: Any = ["default", _SHEET_STYLE]
    with matplotlib.style.context(styles), warnings.catch_warnings(action="ignore"):
        yield


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the caller's axes, or else those of a new figure."""
    if ax is not None:
        return ax
    # Only here, so that drawing on the caller's axes never starts a backend.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def add_colour_bar(ax: Axes, drawn: Any, label: str = "") -> None:
    """Put a bar beside the axes, without taking room from them."""
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
