"""What the pictures share."""

from matplotlib.axes import Axes

BLUE, VERMILION = "#0072B2", "#D55E00"  # distinct to colour-blind readers


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the caller's axes, or else those of a new figure."""
    if ax is not None:
        return ax
    # Only here, so that drawing on the caller's axes never starts a backend.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
