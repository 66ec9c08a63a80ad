"""One subject's bundles and their profiles, in a picture that shows a wrong one."""

import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, voxel_sizes

from dipy_ebp._command.profiles.measure import Measurer, Profile
from dipy_ebp._command.study.table import as_text
from dipy_ebp._core.arrays import Floats
from dipy_ebp.plot._style import BLUE, VERMILION

_STYLE = {"text.parse_math": False, "font.size": 8, "xtick.major.size": 2}
_PLANES = {"from the right": (1, 2), "from behind": (0, 2), "from above": (0, 1)}
_N_DRAWN = 50  # streamlines
_WIDTH, _HEIGHT, _HEADING = 3.2, 2.6, 0.6  # in inches


def write_sheet(
    path: Path,
    title: str,
    measurer: Measurer,
    bundles: dict[str, Any],
    profiles: dict[str, Profile],
) -> None:
    """Draw two views of each bundle over the white matter, and its profile below."""
    columns = math.ceil(math.sqrt(len(profiles)))
    rows = math.ceil(len(profiles) / columns)
    width, height = _WIDTH * max(columns, 3), _HEIGHT * rows + _HEADING
    backdrops, shown = _backdrops(measurer), measurer.main_column
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks
        figure = Figure(figsize=(width, height))
        legend = (
            f"{as_text(title)}\nStreamlines are coloured by direction, and a dot marks "
            f"node 0. Below each bundle are its {shown} (blue) and FA (orange, dashed)."
        )
        figure.text(0.1 / width, 1 - 0.1 / height, legend, va="top", size=10)
        for at, (name, profile) in enumerate(profiles.items()):
            left, bottom = _WIDTH * (at % columns), _HEIGHT * (rows - 1 - at // columns)
            boxes = (
                (0.05, 0.95, 1.65, 1.4),
                (1.75, 0.95, 1.35, 1.4),
                (0.35, 0.25, 2.7, 0.65),
            )
            side, top, plot = (
                figure.add_axes(
                    ((left + x) / width, (bottom + y) / height, w / width, h / height)
                )
                for x, y, w, h in boxes
            )
            lines = bundles.get(name, [])
            count = f"{len(lines)} streamlines" if len(lines) else "NOT FOUND"
            thin = ", THIN" if getattr(lines, "is_thin", False) else ""
            label = f"{as_text(name)[:30]}: {count}{thin}"
            figure.text((left + 0.1) / width, (bottom + 2.4) / height, label, size=10)
            extent = np.ptp(np.nan_to_num(profile.centres), axis=0)
            view = "from the right" if extent.argmax() == 1 else "from behind"
            for ax, name in (side, view), (top, "from above"):
                _draw(ax, name, backdrops[name], lines, profile.centres[0])
            plot.plot(profile.columns[shown], color=BLUE)
            plot.plot(profile.columns["fa"], color=VERMILION, ls="--", lw=1)
            plot.set(
                xlim=(0, len(profile.centres) - 1), ylim=(0, max(plot.get_ylim()[1], 1))
            )
            plot.spines[["top", "right"]].set_visible(False)
        figure.savefig(path, dpi=100)


def _backdrops(measurer: Measurer) -> dict[str, tuple[Floats, list[float]]]:
    """Return the fascicles' sum along each axis of the scanner, and its extent."""
    fit, affine = measurer.fit, measurer.grid.affine
    points = apply_affine(affine, np.argwhere(fit._mask))
    amounts, pixel = fit.fractions[fit._mask].sum(axis=1), voxel_sizes(affine).max()
    edges = [np.arange(x.min() - pixel, x.max() + 2 * pixel, pixel) for x in points.T]
    # The jitter keeps the voxels' grid from beating against the pixels'.
    points += np.random.default_rng(0).uniform(-0.5, 0.5, points.shape) * pixel
    images = {}
    for name, (across, up) in _PLANES.items():
        bins = edges[up], edges[across]
        image = np.histogram2d(points[:, up], points[:, across], bins, weights=amounts)[
            0
        ]
        images[name] = image, [*bins[1][[0, -1]], *bins[0][[0, -1]]]
    return images


def _draw(
    ax: Axes, view: str, backdrop: tuple[Floats, Any], lines: Any, start: Floats
) -> None:
    (image, extent), plane = backdrop, list(_PLANES[view])
    style: dict[str, Any] = {"cmap": "Greys", "vmax": 2 * image.max()}
    ax.imshow(image, origin="lower", extent=extent, interpolation="bilinear", **style)
    some = [line[::4] for line in lines[:: len(lines) // _N_DRAWN + 1]]
    pairs = [np.stack([line[:-1], line[1:]], axis=1) for line in some]
    if pairs:
        segments = np.concatenate(pairs)
        steps = np.abs(segments[:, 1] - segments[:, 0])
        colours = 0.9 * steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-9)
        ax.add_collection(
            LineCollection(list(segments[..., plane]), colors=colours, lw=0.4)
        )
        ax.plot(*start[plane], "ko", ms=4, mec="w")
    ax.text(0.5, 0.02, view, transform=ax.transAxes, ha="center", size=6)
    ax.set_axis_off()
