"""The quality-control sheet: one picture in which a bad fit shows."""

import os
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.atomic import replacing
from dipy_ebp._core.gains import gain_change
from dipy_ebp._core.status import Status
from dipy_ebp._model import EBPFit
from dipy_ebp._volume import check_volume, volume_mask
from dipy_ebp.plot._example import Example, choose_example
from dipy_ebp.plot._fascicles import plot_fascicles
from dipy_ebp.plot._odf import plot_odf
from dipy_ebp.plot._path import plot_solution_path
from dipy_ebp.plot._slices import PLANES, TOWARDS, Key, show_slice, slice_key
from dipy_ebp.plot._streamlines import draw_slabs, sample_segments
from dipy_ebp.quality import Spoiled, find_spoiled

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or Matplotlib measures every label to place a title
}
_FLAGGED = "#00E5FF"
_LEAST_FIELD = 0.25  # the colours span this much at least, so that a flat one looks so
_LINE_LENGTH, _DPI = 190, 140
_PANELS_HEIGHT, _SLABS_HEIGHT, _LINE_HEIGHT = 13.9, 5.5, 0.17  # in inches


class _Grid(NamedTuple):
    mask: np.ndarray
    affine: Floats


def save_sheet(
    path: str | os.PathLike[str],
    fit: EBPFit,
    affine: ArrayLike | None = None,
    *,
    data: np.ndarray | None = None,
    sigma: float | ArrayLike | None = None,
    spoiled: Spoiled | None = None,
    notes: str = "",
    streamlines: Any = None,
) -> None:
    """Write the quality-control sheet: one picture in which a bad fit shows.

    It has the fascicles in three planes, four maps, the outliers by slice and volume,
    any changes of gain that were corrected, and one voxel in detail.

    Parameters
    ----------
    path : str or path-like
        Its ending, such as ``.png`` or ``.pdf``, chooses the format.
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes.
    affine : array_like, shape (4, 4), optional
        From voxel indices to the scanner frame. By default, `fit.affine`.
    data : ndarray, shape (X, Y, Z, N), optional
        What was fitted. With it, the sheet shows that voxel's solution path.
    sigma : float or array_like, shape (X, Y, Z), optional
        The noise level, if one was given to `EBPModel.fit`.
    spoiled : Spoiled, optional
        By default, the result of `dipy_ebp.quality.find_spoiled`.
    notes : str, optional
        Lines of plain text for the head of the sheet.
    streamlines : sequence of ndarray or StatefulTractogram, optional
        In the affine's millimetres. With them, a last row shows a slab of them in each
        plane.
    """
    grid = _Grid(volume_mask(fit), check_volume(fit, affine))
    for name, given, shape in (
        ("data", data, (*fit.shape, len(fit.model.gtab.bvals))),
        ("sigma", sigma if np.ndim(sigma) else None, fit.shape),  # type: ignore[arg-type]
    ):
        if given is not None and np.shape(given) != shape:
            raise ValueError(
                f"{name} has shape {np.shape(given)}, not the fit's {shape}."
            )
    example = choose_example(fit, data, sigma)
    if spoiled is None and hasattr(fit[:0], "outliers"):
        spoiled = find_spoiled(fit)
    segments = None if streamlines is None else sample_segments(streamlines)
    below = 0 if segments is None else _SLABS_HEIGHT
    # A bare Figure needs no display, and leaves pyplot's backend alone.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a file's name
        heading = _wrapped(notes.splitlines())
        height = below + _PANELS_HEIGHT + _LINE_HEIGHT * (heading.count("\n") + 2)
        figure = Figure(figsize=(15, height), dpi=_DPI)
        figure.text(
            0.01, 1 - 0.1 / height, heading, size=10, va="top", parse_math=False
        )

        # Placed by hand, because a layout engine would draw everything twice.
        def row(bottom: float, top: float, count: int = 3, **spacing: float) -> Any:
            bottom, top = below + bottom, below + top
            edges = {"bottom": bottom / height, "top": top / height, "left": 0.045}
            return figure.subplots(1, count, gridspec_kw=edges | spacing)

        key = _draw_planes(row(8.8, 13.7, right=0.99, wspace=0.14), fit, grid)
        figure.legend(
            [Line2D([], [], color=c) for c in (*(0.15 + 0.85 * np.eye(3)), "0.7")],
            [
                *(words.replace(" → ", "–") for words in TOWARDS),
                "faint or grey: unsure",
            ],
            loc="center",
            bbox_to_anchor=(0.5, (below + 8.2) / height),
            ncols=4,
            frameon=False,
        )
        _draw_maps(row(4.5, 7.7, 4, right=0.95, wspace=0.3), fit[key], key, grid)
        outliers, odf, errors = row(0.55, 3.6, right=0.97, wspace=0.35)
        _draw_outliers(outliers, spoiled)
        if spoiled is not None and fit.model.gains is not None:
            _draw_gains(outliers, fit.model.gains, spoiled)
        _draw_example(odf, errors, fit, example)
        if segments is not None:
            draw_slabs(row(0.55 - below, -0.4, right=0.99, wspace=0.2)[::-1], *segments)
        with replacing(path) as draft:
            figure.savefig(draft, format=Path(path).suffix[1:] or "png")


def _draw_example(
    odf: Axes, errors: Axes, fit: EBPFit, example: Example | None
) -> None:
    if example is None:
        odf.set_axis_off()
        errors.set_axis_off()
        odf.text(0.5, 0.5, "No voxel has a fascicle.", ha="center")
        return
    title = f"Voxel {example.voxel}, in array axes"
    plot_odf(fit[example.voxel], ax=odf).set_title(title)
    if example.path is None:
        errors.set_axis_off()
        return
    title = "Its solution path"
    if fit.spatial:
        title += " when fitted without its neighbours"
    plot_solution_path(example.path, ax=errors).set_title(title)


def _draw_outliers(ax: Axes, spoiled: Spoiled | None) -> None:
    if spoiled is None:
        ax.set_axis_off()
        return
    image = ax.imshow(
        100 * spoiled.shares,
        cmap=colormaps["magma"].with_extremes(bad="0.85"),
        vmin=0,
        vmax=50,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    bar = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(image, cax=bar, label="Tissue set aside (%)")
    style: dict[str, Any] = {"color": _FLAGGED, "fillstyle": "none", "scalex": False}
    if spoiled.slices:
        ax.plot(*np.transpose(spoiled.slices), "o", scaley=False, **style)
    for volume in spoiled.volumes:
        ax.axvspan(volume - 0.5, volume + 0.5, fill=False, color=_FLAGGED)
    for ruler in ax.xaxis, ax.yaxis:
        ruler.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_xlabel("Volume, from 0")
    ax.set_ylabel(f"Slice {'ijk'[spoiled.axis]}")
    ax.set_title("Outliers; bad volumes and slices in cyan")


def _draw_gains(outliers: Axes, gains: Floats, spoiled: Spoiled) -> None:
    """Give the top of the outliers' panel to the gains, on the same axis of volumes."""
    left, bottom, width, height = outliers.get_position().bounds
    outliers.set_position((left, bottom, width, 0.6 * height))
    ax = outliers.inset_axes((0, 1.2, 1, 0.47), sharex=outliers)
    numbers = np.flatnonzero(~np.isnan(spoiled.shares).all(axis=0))  # less any dropped
    numbers = numbers if len(numbers) == len(gains) else np.arange(len(gains))
    ax.plot(numbers, 100 * (gains - 1), ".-", color="k", ms=3, lw=0.8, scalex=False)
    ax.tick_params(labelbottom=False)
    ax.set_ylabel("Gain (%)")
    ax.set_title(f"The gain changed by {gain_change(gains):.0%}, and was corrected")


def _wrapped(notes: list[str]) -> str:
    text = "\n".join(textwrap.fill(note, _LINE_LENGTH, max_lines=3) for note in notes)
    return text.encode(errors="backslashreplace").decode()  # a name may not be UTF-8


def _fullest_slice(mask: np.ndarray, axis: int) -> int:
    """Return the slice with most of the mask; of equals, the middle one."""
    counts = np.moveaxis(mask, axis, 0).sum(axis=(1, 2))
    fullest = np.flatnonzero(counts >= 0.9 * counts.max())
    return int(fullest[len(fullest) // 2])


def _draw_planes(panels: Any, fit: EBPFit, grid: _Grid) -> Key:
    """Draw the fascicles in three planes; return the key of the one to map."""
    affine, keys = grid.affine, []
    axes = np.argsort(nib.orientations.io_orientation(affine)[:, 0]).tolist()
    for ax, axis, name in zip(panels, axes[::-1], PLANES[::-1], strict=True):
        index = _fullest_slice(grid.mask, axis)
        plot_fascicles(fit, axis=axis, index=index, affine=affine, ax=ax)
        ax.set_title(f"{name} fascicles over S0, {'ijk'[axis]} = {index}")
        keys.append(slice_key(fit.shape, axis, index))
        _zoom(ax, grid, keys[-1])
    # Axial, unless the scan is a slab in another plane.
    areas = [grid.mask[key].sum() for key in keys]
    return keys[0 if 2 * areas[0] >= max(areas) else int(np.argmax(areas))]


def _zoom(ax: Axes, grid: _Grid, key: Key) -> None:
    """Crop a panel to the mask."""
    scanner_axes = nib.orientations.io_orientation(grid.affine)[:, 0]
    in_plane = [axis for axis in range(3) if isinstance(key[axis], slice)]
    inside = np.argwhere(grid.mask[key])[:, np.argsort(scanner_axes[in_plane])]
    ax.locator_params(nbins=5)
    if len(inside):
        for bound, along in zip((ax.set_xbound, ax.set_ybound), inside.T, strict=True):
            bound(along.min() - 0.5, along.max() + 0.5)


def _draw_maps(panels: Any, plane: EBPFit, key: Key, grid: _Grid) -> None:
    counts, stopping, gain, residual = panels

    def draw(ax: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
        shown = np.ma.masked_where(~grid.mask[key], values)
        show_slice(ax, shown, key, grid.affine, **style)
        _zoom(ax, grid, key)
        ax.set_title(title)
        ax.set_axis_off()  # a panel above has the same axes, and ticks are slow
        return ax.figure.colorbar(ax.images[0], cax=ax.inset_axes((1.03, 0, 0.04, 1)))

    where = next(f"{'ijk'[i]} = {at}" for i, at in enumerate(key) if at != slice(None))
    slots = plane.fractions.shape[-1]
    palette = colormaps["viridis"].resampled(slots + 1)
    title = f"Number of fascicles, {where}"
    draw(counts, plane.n_fascicles, title, cmap=palette, vmin=-0.5, vmax=slots + 0.5)

    if hasattr(plane, "stopping_map"):
        shares, title = plane.stopping_map, "Stopping map"
    else:
        shares, title = plane.fractions.sum(axis=-1), "Fascicles' share of S0"
    draw(stopping, shares, title, cmap="gray", vmin=0, vmax=1)

    if plane._scale.no_field:
        gain.set_axis_off()
        gain.text(0.5, 0.5, textwrap.fill(plane._scale.no_field, 36), ha="center")
    else:
        field = plane.bias_field
        reach = max(np.abs(np.log(field)).max(), _LEAST_FIELD)
        norm = TwoSlopeNorm(1, np.exp(-reach), np.exp(reach))
        draw(gain, field, "Bias field, which is removed", cmap="RdBu_r", norm=norm)

    sound = (plane.status == Status.OK) & (plane.S0 > 0)
    percent = np.where(sound, 100 * plane.rmse / np.where(sound, plane.S0, 1), -1)
    most = np.quantile(percent[sound], 0.98) if sound.any() else 0
    palette = colormaps["magma"].with_extremes(under=_FLAGGED)
    title = "Residual; flagged voxels in cyan"
    bar = draw(residual, percent, title, cmap=palette, vmin=0, vmax=most or 1)
    bar.set_label("RMS error (% of S0)")
