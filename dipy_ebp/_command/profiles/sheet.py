"""One subject's bundles and their profiles, in a picture that shows a wrong one."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, voxel_sizes

from dipy_ebp._command.profiles.measure import Measurer
from dipy_ebp._command.profiles.table import Profile, span
from dipy_ebp._command.study.table import as_text
from dipy_ebp.plot._streamlines import draw_segments, sample_segments
from dipy_ebp.plot._style import BLUE, VERMILION, sheet_style

_VIEWS = "from the right", "from behind", "from above"
_N_DRAWN = 60  # streamlines; more would hide each other


@sheet_style()
def write_sheet(
    path: Path,
    measurer: Measurer,
    bundles: dict[str, Any],
    profiles: dict[str, Profile],
    thin: list[str],
) -> None:
    """Draw two views of each bundle over the white matter, and its profile below."""
    columns = max(math.ceil(math.sqrt(len(profiles))), 3)
    rows = math.ceil(len(profiles) / columns)
    figure = Figure((3.4 * columns, height := 2.8 * rows + 1))
    cells = figure.add_gridspec(rows, columns, left=0.03, right=0.99, hspace=0.3)
    cells.update(bottom=0.4 / height, top=1 - 0.8 / height)
    backdrops = [_backdrop(measurer, axis) for axis in range(3)]
    for at, (name, profile) in enumerate(profiles.items()):
        parts, lines = (
            cells[at].subgridspec(2, 2, height_ratios=(2, 1)),
            bundles.get(name),
        )
        side, top, plot = (figure.add_subplot(parts[k]) for k in (0, 1, np.s_[2:]))
        remark = ": NOT FOUND" if lines is None else ": THIN" * (name in thin)
        side.set_title(as_text(name)[:30] + remark)
        for ax, axis in (side, int(np.abs(span(profile)).argmax() != 1)), (top, 2):
            ax.imshow(**backdrops[axis], origin="lower", cmap="Greys")
            if lines is not None:
                draw_segments(ax, sample_segments(lines, _N_DRAWN), axis)
                start = np.mean([line[0] for line in lines], axis=0)
                ax.plot(*np.delete(start, axis), "ko", ms=4, mec="w")
            ax.text(
                0.5, -0.05, _VIEWS[axis], transform=ax.transAxes, ha="center", size=6
            )
            ax.set_axis_off()
        shown = (
            "relative_densities" if "relative_densities" in profile else [*profile][0]
        )
        plot.plot(profile[shown], color=BLUE)
        plot.plot(profile["fa"], "--", color=VERMILION, lw=1)
        plot.set(xlim=(0, len(profile["fa"]) - 1), ylim=(0, max(plot.get_ylim()[1], 1)))
    key = f"a dot marks node 0; the curves are {shown} (blue) and FA (dashed)"
    figure.suptitle(f"{as_text(path.parent.name)}: {key}", y=1 - 0.1 / height)
    figure.savefig(path, dpi=100)


def _backdrop(measurer: Measurer, axis: int) -> dict[str, Any]:
    """Return the fascicles' sum along an axis of the scanner, as `imshow` takes it."""
    fit, affine = measurer.fit, measurer.grid.affine
    voxels, pixel = np.argwhere(fit.n_fascicles), voxel_sizes(affine).max()
    # The jitter keeps the voxels' grid from beating against the pixels'.
    places = voxels + np.random.default_rng(0).uniform(-0.5, 0.5, voxels.shape)
    points = np.delete(apply_affine(affine, places), axis, axis=1)
    bins = (np.ptp(points, axis=0) / pixel).astype(int) + 1 if len(points) else 1
    amounts = fit[fit.n_fascicles > 0].fractions.sum(axis=1)
    image, (x, y) = np.histogramdd(points, bins, weights=amounts)
    return {"X": image.T, "extent": (x[0], x[-1], y[0], y[-1]), "vmax": 2 * image.max()}
