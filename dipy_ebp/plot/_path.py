"""One voxel's solution path."""

from typing import Any

from matplotlib.axes import Axes

from dipy_ebp._path import SolutionPath
from dipy_ebp.plot._style import BLUE, VERMILION, axes_or_new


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
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"markersize": 4 if len(path.train_rmse) < 30 else 0}
    ax.plot(path.train_rmse, "o-", color=BLUE, label="Fitted samples", **style)
    if path.validation_rmse is not None:
        held_out = path.validation_rmse
        ax.plot(held_out, "s--", color=VERMILION, label="Held-out samples", **style)
    count = int(path.fits.kernels.count[path.selected])
    kept = f"Kept: {count} kernel{'' if count == 1 else 's'}"
    ax.axvline(path.selected, color="0.4", linestyle=":", label=kept)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.set(xlabel="Iteration", ylabel="RMS error (signal units)")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
