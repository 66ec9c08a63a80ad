"""One voxel's ODF."""

import numpy as np
from dipy.core.sphere import Sphere
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp.plot._style import VERMILION, add_colour_bar, axes_or_new


def plot_odf(fit: EBPFit, *, ax: Axes | None = None) -> Axes:
    """Draw one voxel's ODF, with its kernels and fascicles.

    The disc is an equal-area map of a hemisphere, centred between the fascicles, with
    rings 30° and 60° from the centre. A kernel's area shows its fraction. If the fit
    has them, each fascicle's 95% cone is outlined, and its probability written by it.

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

    ax = axes_or_new(ax)
    levels = MaxNLocator(10).tick_values(0, density.max() or 1)
    filled = ax.contourf(x, y, density, levels=levels, cmap="Blues")
    add_colour_bar(ax, filled, "ODF (fraction per steradian)")
    for degrees in 30, 60, 90:
        radius = np.sqrt(1 - np.cos(np.radians(degrees)))
        style = "-" if degrees == 90 else ":"
        ax.add_patch(Circle((0, 0), radius, fill=False, ec="0.4", lw=0.7, ls=style))
        ax.text(0.02, 0.02 - radius, f"{degrees}°", color="0.3", size="small")
    for name, u, v in zip("xyz", *_on_disc(view.T), strict=True):
        ax.plot(u, v, ".", color="0.3", markersize=3)
        ax.annotate(name, (u, v), (3, 3), textcoords="offset points", style="italic")

    if hasattr(fit, "probabilities"):
        _draw_uncertainty(ax, fit, view)
    used = fit.kernels.fractions > 0
    x, y = _on_disc(fit.kernels.dirs[used] @ view.T)
    sizes = 300 * fit.kernels.fractions[used]
    ax.scatter(x, y, sizes, "none", edgecolors=VERMILION, lw=1.5, label="Kernel")
    x, y = _on_disc(fascicles @ view.T)
    ax.scatter(x, y, 25, "white", marker="P", edgecolors="k", lw=0.6, label="Fascicle")
    if used.any():
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    ax.set(xlim=(-1.08, 1.08), ylim=(-1.08, 1.08), aspect="equal")
    ax.set_axis_off()
    return ax


def _draw_uncertainty(ax: Axes, fit: EBPFit, view: Floats) -> None:
    turns = np.linspace(0, 2 * np.pi, 181)
    for slot in np.flatnonzero(fit.fractions):
        axis, cone = fit.peak_dirs[slot], np.radians(fit.cone_angles[slot])
        ring = np.column_stack([np.cos(turns), np.sin(turns)]) @ _view(axis[None])[:2]
        edge = (np.cos(cone) * axis + np.sin(cone) * ring) @ view.T
        x, y = _on_disc(edge)
        # Where a cone leaves the disc, it comes back on the far side.
        x[1:][np.diff(edge[:, 2] < 0)] = np.nan
        ax.plot(x, y, "--", color="black", lw=0.9, label=None if slot else "95% cone")
        ax.annotate(
            f"{fit.probabilities[slot]:.0%}",
            _on_disc(axis @ view.T),
            (9, 9),
            textcoords="offset points",
            bbox={"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none"},
        )


def _view(directions: Floats) -> Floats:
    """Return right, up and centre vectors that keep the directions off the rim."""
    centre = np.zeros(3) if len(directions) else np.array([0.0, 0.0, 1.0])
    for direction in directions:
        centre += direction if direction @ centre >= 0 else -direction
    centre /= np.linalg.norm(centre)
    right = np.cross([0, 1, 0] if abs(centre[2]) > 0.7 else [0, 0, 1], centre)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(centre, right), centre])


def _on_disc(directions: Floats) -> tuple[Floats, Floats]:
    """Return Lambert's projection of axes, with z at the centre of the unit disc."""
    x, y, z = directions.T
    scale = np.where(z < -1e-9, -1, 1) / np.sqrt(1 + np.abs(z))
    return x * scale, y * scale
