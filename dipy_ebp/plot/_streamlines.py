"""Streamlines, coloured by direction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dipy_ebp._core.arrays import Floats
from dipy_ebp.plot._slices import PLANES, TOWARDS

_N_POINTS = 30  # on a streamline, which then looks smooth at the size of a panel
_MOST_IN_SLABS = 5000  # streamlines; more would only fill the same pixels
_THICKNESS = 0.08  # of the longest side; a whole brain would show only its surface


def sample_segments(streamlines: Any, most: int = _MOST_IN_SLABS) -> Floats:
    """Return the (N, 2, 3) ends of segments along at most so many streamlines."""
    from dipy_ebp.tracking import _space  # DIPY's trackers import slowly

    stride, lines = len(streamlines) // most + 1, []
    for batch in _space.batches(streamlines[::stride] if stride > 1 else streamlines):
        lines += [line[:: len(line) // _N_POINTS + 1] for line in batch]
    pairs = (np.stack([line[:-1], line[1:]], axis=1) for line in lines)
    segments = np.concatenate([np.zeros((0, 2, 3)), *pairs])
    return segments[np.ptp(segments, axis=1).any(axis=1)]


def draw_segments(ax: Axes, segments: Floats, axis: int) -> None:
    """Draw segments as they look along an axis of the scanner."""
    steps = np.ptp(segments, axis=1)
    colours = 0.9 * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    flat = list(np.delete(segments, axis, axis=2))
    ax.add_collection(LineCollection(flat, colors=colours, linewidths=0.5))


def draw_slabs(panels: Sequence[Axes], segments: Floats) -> None:
    """Draw a slab through the middle in each of `PLANES`."""
    if not len(segments):
        panels[1].set_title("There are no streamlines.")
        return
    starts = segments[:, 0]
    reach = _THICKNESS / 2 * np.ptp(starts, axis=0).max()
    # A quantile that is one of the points, so that no slab is empty.
    middle = np.quantile(starts, 0.5, axis=0, method="nearest")
    for axis, (ax, name) in enumerate(zip(panels, PLANES, strict=True)):
        draw_segments(ax, segments[abs(starts[:, axis] - middle[axis]) <= reach], axis)
        across, up = (f"mm ({words})" for words in np.delete(TOWARDS, axis))
        where = f"within {reach:.2g} mm of {'xyz'[axis]} = {middle[axis]:.3g} mm"
        ax.set(title=f"{name} streamlines {where}", xlabel=across, ylabel=up)
        ax.set(aspect="equal", adjustable="datalim", facecolor="black")
        ax.autoscale_view()
