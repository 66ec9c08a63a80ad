"""The fascicles of a slice."""

from __future__ import annotations

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._core.placement import check_affine
from dipy_ebp._model import EBPFit
from dipy_ebp.plot._slices import show_slice, slice_key
from dipy_ebp.plot._style import axes_or_new

_GREYING_CONES = (20, 60)  # in degrees: from full colour to none
_GREY, _FAINTEST = 0.7, 0.2


def plot_fascicles(
    fit: EBPFit,
    *,
    axis: int = 2,
    index: int | None = None,
    background: ArrayLike | None = None,
    affine: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fascicles of one slice as lines, coloured by direction.

    A line's length grows with the square root of its fraction, and shrinks as it
    leaves the plane. Red, green and blue are x, y and z. If the fit has them, a line
    is as opaque as its fascicle is probable, and loses its colour as its cone widens.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes.
    axis : {0, 1, 2}, optional
        The array axis across which to cut.
    index : int, optional
        The slice. By default, the middle one.
    background : array_like, shape of `fit`, optional
        Shown in grey. By default, the fitted S0.
    affine : array_like, shape (4, 4), optional
        With it, the slice is turned so that right, anterior and superior point right
        or up, and colours are in the scanner frame. Without, both follow array axes.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    key = slice_key(fit.shape, axis, index)
    if background is not None and np.shape(background) != fit.shape:
        raise ValueError(
            f"background has shape {np.shape(background)}, but the fit has shape "
            f"{fit.shape}."
        )
    matrix = np.eye(4) if affine is None else check_affine(affine)
    plane = fit[key]
    grey = plane.S0 if background is None else np.asarray(background, dtype=float)[key]
    shown = grey[np.isfinite(grey) & (grey != 0)]
    low, high = shown.min(initial=0), np.quantile(shown, 0.99) if shown.size else 1

    ax = axes_or_new(ax)
    # The background stays dark, so that all colours stand out against it.
    style = {"cmap": "gray", "vmin": low, "vmax": low + 3 * (high - low)}
    in_plane = show_slice(ax, grey, key, None if affine is None else matrix, **style)

    present = plane.fractions > 0
    centres = np.insert(np.argwhere(present)[:, :2], axis, 0, axis=1)[:, in_plane]
    directions, spacing = plane.peak_dirs[present], nib.affines.voxel_sizes(matrix)
    lengths = np.sqrt(plane.fractions[present] / plane.fractions.max(initial=1e-9))
    strides = (directions / spacing)[:, in_plane] * spacing[in_plane].min()
    halves = 0.52 * lengths[:, None] * strides
    colours = np.abs(directions @ array_to_scanner(matrix).T)
    colours /= colours.max(axis=1, keepdims=True)
    colours = np.column_stack([0.15 + 0.85 * colours, np.ones(len(colours))])
    if hasattr(plane, "probabilities"):
        doubt = np.interp(plane.cone_angles[present], _GREYING_CONES, (0, 1))[:, None]
        colours[:, :3] += doubt * (_GREY - colours[:, :3])
        colours[:, 3] = np.clip(plane.probabilities[present], _FAINTEST, 1)
    largest_last = np.argsort(lengths)
    points_per_voxel = ax.bbox.width * 72 / ax.figure.dpi / max(plane.shape)
    lines = LineCollection(
        list(np.stack([centres - halves, centres + halves], axis=1)[largest_last]),
        colors=colours[largest_last],
        linewidths=np.clip(0.16 * points_per_voxel, 0.9, 2),
        capstyle="round",
    )
    ax.add_collection(lines, autolim=False)
    return ax
