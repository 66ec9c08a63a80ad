"""Pictures of a fit, drawn with Matplotlib."""

from typing import Any

import nibabel as nib
import numpy as np
from dipy.core.sphere import Sphere
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dipy_ebp._fit import EBPFit
from dipy_ebp._model import SolutionPath
from dipy_ebp._solver.layout import Floats
from dipy_ebp.io._frames import array_to_scanner
from dipy_ebp.io._slices import show_slice, slice_key

__all__ = ["plot_fascicles", "plot_odf", "plot_solution_path"]

_BLUE, _VERMILION = "#0072B2", "#D55E00"  # distinct to colour-blind readers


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
    leaves the plane. Red, green and blue are x, y and z.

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
    matrix = np.eye(4) if affine is None else np.asarray(affine, dtype=float)
    if matrix.shape != (4, 4):
        raise ValueError(f"affine must have shape (4, 4), got {matrix.shape}.")
    plane = fit[key]
    grey = plane.S0 if background is None else np.asarray(background, dtype=float)[key]
    shown = grey[np.isfinite(grey) & (grey != 0)]
    low, high = (
        (min(shown.min(), 0), np.quantile(shown, 0.99)) if shown.size else (0, 1)
    )

    ax = _axes(ax)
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
    largest_last = np.argsort(lengths)
    points_per_voxel = ax.bbox.width * 72 / ax.figure.dpi / max(plane.shape)
    lines = LineCollection(
        list(np.stack([centres - halves, centres + halves], axis=1)[largest_last]),
        colors=0.15 + 0.85 * colours[largest_last],
        linewidths=np.clip(0.16 * points_per_voxel, 0.9, 2),
        capstyle="round",
    )
    ax.add_collection(lines, autolim=False)
    return ax


def plot_odf(fit: EBPFit, *, ax: Axes | None = None) -> Axes:
    """Draw one voxel's ODF, with its kernels and fascicles.

    The disc is an equal-area map of a hemisphere, centred between the fascicles, with
    rings 30° and 60° from the centre. A kernel's area shows its fraction.

    Parameters
    ----------
    fit : EBPFit
        Of one voxel, such as ``fit[10, 12, 3]``.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if fit.shape != ():
        raise ValueError(f"fit must be of one voxel, got shape {fit.shape}; index it.")
    fascicles = fit.peak_dirs[fit.fractions > 0]
    view = _view(fascicles)
    polar, azimuth = np.meshgrid(
        np.linspace(0, np.pi / 2, 91), np.linspace(0, 2 * np.pi, 241)
    )
    points = Sphere(theta=polar.ravel(), phi=azimuth.ravel()).vertices
    density = fit.odf(Sphere(xyz=points @ view)).reshape(polar.shape)
    x, y = (values.reshape(polar.shape) for values in _on_disc(points))

    ax = _axes(ax)
    levels = MaxNLocator(10).tick_values(0, density.max() or 1)
    filled = ax.contourf(x, y, density, levels=levels, cmap="Blues")
    bar = ax.inset_axes((1.03, 0.15, 0.04, 0.7))
    ax.figure.colorbar(filled, cax=bar, label="ODF (fraction per steradian)")
    free = _emptiest_bearing(np.vstack([fascicles @ view.T, view.T]))
    for degrees in 30, 60, 90:
        radius = np.sqrt(1 - np.cos(np.radians(degrees)))
        style = "-" if degrees == 90 else ":"
        ax.add_patch(Circle((0, 0), radius, fill=False, ec="0.4", lw=0.7, ls=style))
        across, up = (radius - 0.08) * free
        ax.text(across, up, f"{degrees}°", ha="center", va="center", size="small")
    for name, u, v in zip("xyz", *_on_disc(view.T), strict=True):
        ax.plot(u, v, ".", color="0.3", markersize=3)
        ax.annotate(name, (u, v), (3, 3), textcoords="offset points", style="italic")

    used = fit.kernels.fractions > 0
    ax.scatter(
        *_on_disc(fit.kernels.dirs[used] @ view.T),
        s=300 * fit.kernels.fractions[used],
        facecolors="none",
        edgecolors=_VERMILION,
        linewidths=1.5,
        label="Kernel",
    )
    ax.scatter(
        *_on_disc(fascicles @ view.T),
        s=25,
        marker="P",
        facecolors="white",
        edgecolors="black",
        linewidths=0.6,
        label="Fascicle",
    )
    if used.any():
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    ax.set(xlim=(-1.08, 1.08), ylim=(-1.08, 1.08), aspect="equal")
    ax.set_axis_off()
    return ax


def plot_solution_path(path: SolutionPath, *, ax: Axes | None = None) -> Axes:
    """Draw one voxel's error after each iteration, and mark the solution kept.

    Parameters
    ----------
    path : SolutionPath
        From ``model.solution_path(voxel)``.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = _axes(ax)
    style: dict[str, Any] = {"markersize": 4 if len(path.train_rmse) < 30 else 0}
    ax.plot(path.train_rmse, "o-", color=_BLUE, label="Fitted samples", **style)
    if path.validation_rmse is not None:
        held_out = path.validation_rmse
        ax.plot(held_out, "s--", color=_VERMILION, label="Held-out samples", **style)
    count = int(path.fits.kernels.count[path.selected])
    kept = f"Kept: {count} kernel{'' if count == 1 else 's'}"
    ax.axvline(path.selected, color="0.4", linestyle=":", label=kept)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Iteration", ylabel="RMS error (signal units)")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Only here, so that drawing on the caller's axes never starts a backend.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _view(directions: Floats) -> Floats:
    """Return right, up and centre vectors that keep the directions off the rim."""
    centre = np.zeros(3) if len(directions) else np.array([0.0, 0.0, 1.0])
    for direction in directions:
        centre += direction if direction @ centre >= 0 else -direction
    centre /= np.linalg.norm(centre)
    right = np.cross([0, 1, 0] if abs(centre[2]) > 0.7 else [0, 0, 1], centre)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(centre, right), centre])


def _emptiest_bearing(directions: Floats) -> Floats:
    """Return the way from the disc's centre along which labels hide least."""
    turns = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    bearings = np.column_stack([np.sin(turns), -np.cos(turns)])
    return bearings[(bearings @ np.array(_on_disc(directions))).max(axis=1).argmin()]


def _on_disc(directions: Floats) -> tuple[Floats, Floats]:
    """Return Lambert's projection of axes, with z at the centre of the unit disc."""
    x, y, z = directions.T
    scale = np.where(z < -1e-9, -1, 1) / np.sqrt(1 + np.abs(z))
    return x * scale, y * scale
