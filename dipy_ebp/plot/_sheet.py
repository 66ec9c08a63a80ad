"""The quality-control sheet: one picture in which a bad fit shows."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.atomic import replacing
from dipy_ebp._core.gains import gain_change
from dipy_ebp._core.status import Status
from dipy_ebp._model import EBPFit, EBPModel
from dipy_ebp._volume import check_volume
from dipy_ebp.plot._fascicles import plot_fascicles
from dipy_ebp.plot._odf import plot_odf
from dipy_ebp.plot._path import plot_solution_path
from dipy_ebp.plot._slices import PLANES, Key, crop_to, show_slice, slice_key
from dipy_ebp.plot._streamlines import draw_slabs, sample_segments
from dipy_ebp.plot._style import add_colour_bar, sheet_style
from dipy_ebp.quality import Spoiled, find_spoiled
from dipy_ebp.quality._typical import typical_voxel

_FLAGGED = "#00E5FF"
_LEAST_FIELD = 0.25  # the colours span this much at least, so that a flat one looks so
_LINE_LENGTH, _DPI = 190, 140
_PANELS_HEIGHT, _SLABS_HEIGHT, _LINE_HEIGHT = 13.9, 5.5, 0.17  # in inches
_KEY = "Red is left–right, green front–back and blue up–down. Faint or grey is unsure."


@sheet_style()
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
    affine, shape = check_volume(fit, affine), (*fit.shape, len(fit.model.gtab.bvals))
    if data is not None and np.shape(data) != shape:
        raise ValueError(f"data has shape {np.shape(data)}, not the fit's {shape}.")
    if (given := np.asarray(sigma).shape) not in ((), fit.shape):
        raise ValueError(f"sigma has shape {given}, not the fit's {fit.shape}.")
    if spoiled is None and hasattr(fit[:0], "outliers"):
        spoiled = find_spoiled(fit)
    lines = (textwrap.fill(n, _LINE_LENGTH, max_lines=3) for n in notes.splitlines())
    heading = "\n".join(lines).encode(errors="backslashreplace").decode()  # of a path
    below = 0 if streamlines is None else _SLABS_HEIGHT
    height = below + _PANELS_HEIGHT + _LINE_HEIGHT * (heading.count("\n") + 2)
    # A bare Figure needs no display, and leaves pyplot's backend alone.
    figure = Figure(figsize=(15, height), dpi=_DPI)
    figure.text(0.01, 1 - 0.1 / height, heading, size=10, va="top")
    figure.text(0.5, (below + 8.15) / height, _KEY, ha="center")

    # Placed by hand, because a layout engine would draw everything twice.
    def row(bottom: float, top: float, count: int, right: float, gap: float) -> Any:
        edges = {"bottom": (below + bottom) / height, "top": (below + top) / height}
        edges |= {"left": 0.045, "right": right, "wspace": gap}
        return figure.subplots(1, count, gridspec_kw=edges)

    key = _draw_planes(row(8.8, 13.7, 3, 0.99, 0.14), fit, affine)
    _draw_maps(row(4.5, 7.7, 4, 0.95, 0.3), fit[key], key, affine)
    outliers, odf, errors = row(0.55, 3.6, 3, 0.97, 0.35)
    if spoiled is not None:
        _draw_outliers(outliers, spoiled)
        if fit.model.gains is not None:
            _draw_gains(outliers, fit.model.gains, spoiled)
    if index := typical_voxel(fit[fit._mask], fit._mask):
        plot_odf(fit[index], ax=odf).set_title(f"Voxel {index}, in array axes")
        if data is not None:
            level = np.broadcast_to(np.asarray(sigma), fit.shape)[index]
            _draw_path(errors, fit[index], data[index], level)
    if streamlines is not None:
        slabs = row(0.55 - below, -0.4, 3, 0.99, 0.2)
        draw_slabs(slabs[::-1], sample_segments(streamlines))
    for ax in figure.axes:
        if not ax.has_data():
            ax.set_axis_off()
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:] or "png")


def _draw_path(ax: Axes, voxel: EBPFit, signal: Floats, sigma: Any) -> None:
    model, deviations = voxel.model, voxel._results.voxels.get("grad_dev")
    if sigma is not None:  # since the model holds no map
        options: Any = model._options() | {"sigma": float(sigma) if sigma > 0 else None}
        model = EBPModel(model.gtab, **options)
    grad_dev = None if deviations is None else deviations[0].ravel(order="F")
    plot_solution_path(model.solution_path(signal, grad_dev=grad_dev), ax=ax)
    ax.set_title("Its solution path" + " when fitted alone" * voxel.spatial)


def _draw_outliers(ax: Axes, spoiled: Spoiled) -> None:
    palette = colormaps["magma"].with_extremes(bad="0.85")
    image = ax.imshow(100 * spoiled.shares, palette, vmin=0, vmax=50, origin="lower")
    image.set_interpolation("nearest")
    add_colour_bar(ax, image, "Tissue set aside (%)")
    style: dict[str, Any] = {"color": _FLAGGED, "fillstyle": "none", "scalex": False}
    if spoiled.slices:
        ax.plot(*np.transpose(spoiled.slices), "o", scaley=False, **style)
    for volume in spoiled.volumes:
        ax.axvspan(volume - 0.5, volume + 0.5, fill=False, color=_FLAGGED)
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.set(
        xlabel="Volume, from 0", ylabel=f"Slice {'ijk'[spoiled.axis]}", aspect="auto"
    )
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


def _draw_planes(panels: Any, fit: EBPFit, affine: Floats) -> Key:
    """Draw the fascicles in three planes; return the key of the one to map."""
    mask, keys = fit._mask, []
    axes = np.argsort(nib.orientations.io_orientation(affine)[:, 0]).tolist()
    for ax, axis, name in zip(panels, axes[::-1], PLANES[::-1], strict=True):
        counts = np.moveaxis(mask, axis, 0).sum(axis=(1, 2))
        fullest = np.flatnonzero(counts >= 0.9 * counts.max())
        index = int(fullest[len(fullest) // 2])
        plot_fascicles(fit, axis=axis, index=index, affine=affine, ax=ax)
        ax.set_title(f"{name} fascicles over S0, {'ijk'[axis]} = {index}")
        keys.append(slice_key(fit.shape, axis, index))
        crop_to(ax, mask[keys[-1]], keys[-1], affine)
    # Axial, unless the scan is a slab in another plane.
    areas = [mask[key].sum() for key in keys]
    return keys[0 if 2 * areas[0] >= max(areas) else int(np.argmax(areas))]


def _draw_maps(panels: Any, plane: EBPFit, key: Key, affine: Floats) -> None:
    counts, stopping, gain, residual = panels

    def draw(ax: Axes, values: np.ndarray, title: str, **style: Any) -> None:
        show_slice(ax, np.ma.masked_where(~plane._mask, values), key, affine, **style)
        crop_to(ax, plane._mask, key, affine)
        add_colour_bar(ax, ax.images[0])
        ax.set_title(title)
        ax.set_axis_off()  # a panel above has the same axes, and ticks are slow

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
    title = "RMS error (% of S0); flagged voxels in cyan"
    draw(residual, percent, title, cmap=palette, vmin=0, vmax=most or 1)
