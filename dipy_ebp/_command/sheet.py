"""The quality-control sheet: one picture in which a bad fit shows."""

import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import nibabel as nib
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dipy_ebp._core.status import Status
from dipy_ebp._fit import EBPFit
from dipy_ebp._model import EBPModel
from dipy_ebp._path import SolutionPath
from dipy_ebp.io._scan import Source
from dipy_ebp.plot import plot_fascicles, plot_odf, plot_solution_path
from dipy_ebp.plot._slices import TOWARDS, Key, show_slice, slice_key

_STYLE = {"font.size": 9, "axes.titlesize": 10, "axes.titlelocation": "left"}
_PLANES = ("Sagittal", "Coronal", "Axial")
_FLAGGED = "#00E5FF"
_LINE_LENGTH = 190


class Example(NamedTuple):
    """The voxel that the sheet shows in detail."""

    voxel: tuple[int, ...]
    path: SolutionPath


def choose_example(
    voxels: EBPFit, mask: np.ndarray, data: np.ndarray, sigma: Any
) -> Example | None:
    """Return a typical crossing, or failing that a typical single fascicle."""
    for slot in 1, 0:
        sizes = voxels.fractions[:, slot]
        if sizes.any():
            ranked = np.argsort(sizes)[-np.count_nonzero(sizes) :]
            index = tuple(np.argwhere(mask)[ranked[3 * len(ranked) // 4]].tolist())
            model = voxels.model
            if np.ndim(sigma):  # the model does not hold a map
                known = float(sigma[index]) or None
                model = EBPModel(model.gtab, **{**model._options(), "sigma": known})
            return Example(index, model.solution_path(data[index]))
    return None


def write_sheet(
    path: Path, fit: EBPFit, source: Source, example: Example | None, notes: list[str]
) -> None:
    """Write the sheet, with the lines of `notes` at its head."""
    # A bare Figure needs no display, and leaves pyplot's backend alone.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from a file's name
        figure = Figure(figsize=(15, 10), layout="constrained")
        figure.suptitle(_wrapped(notes), x=0.01, ha="left", parse_math=False)
        rows = figure.add_gridspec(2, 1, height_ratios=(3, 2))
        top, bottom = (figure.add_subfigure(rows[row]) for row in range(2))
        key = _draw_planes(top.subplots(1, 3), fit, source)
        top.legend(
            [Line2D([], [], color=colour) for colour in 0.15 + 0.85 * np.eye(3)],
            [words.replace(" → ", "–") for words in TOWARDS],
            loc="outside lower center",
            ncols=3,
            frameon=False,
        )
        counts, residual, odf, errors = bottom.subplots(
            1, 4, gridspec_kw={"wspace": 0.1}
        )
        _draw_maps(counts, residual, fit[key], key, source)
        if example is None:
            odf.set_axis_off()
            errors.set_axis_off()
            odf.text(0.5, 0.5, "No voxel has a fascicle.", ha="center")
        else:
            plot_odf(fit[example.voxel], ax=odf).set_title(
                f"Voxel {example.voxel}, in array axes"
            )
            plot_solution_path(example.path, ax=errors).set_title("Its solution path")
            errors.set_box_aspect(1)
        figure.savefig(path, dpi=160, format="png")


def _wrapped(notes: list[str]) -> str:
    text = "\n".join(textwrap.fill(note, _LINE_LENGTH, max_lines=3) for note in notes)
    return text.encode(errors="backslashreplace").decode()  # a name may not be UTF-8


def _fullest_slice(mask: np.ndarray, axis: int) -> int:
    """Return the slice with most of the mask; of equals, the middle one."""
    counts = np.moveaxis(mask, axis, 0).sum(axis=(1, 2))
    fullest = np.flatnonzero(counts >= 0.9 * counts.max())
    return int(fullest[len(fullest) // 2])


def _draw_planes(panels: Any, fit: EBPFit, source: Source) -> Key:
    """Draw the fascicles in three planes; return the key of the one to map."""
    affine, keys = source.image.affine, []
    axes = np.argsort(nib.orientations.io_orientation(affine)[:, 0]).tolist()
    for ax, axis, name in zip(panels, axes[::-1], _PLANES[::-1], strict=True):
        index = _fullest_slice(source.mask, axis)
        plot_fascicles(fit, axis=axis, index=index, affine=affine, ax=ax)
        ax.set_title(f"{name} fascicles over S0, {'ijk'[axis]} = {index}")
        keys.append(slice_key(fit.shape, axis, index))
        _zoom(ax, source, keys[-1])
    # Axial, unless the scan is a slab in another plane.
    areas = [source.mask[key].sum() for key in keys]
    return keys[0 if 2 * areas[0] >= max(areas) else int(np.argmax(areas))]


def _zoom(ax: Axes, source: Source, key: Key) -> None:
    """Crop a panel to the mask."""
    scanner_axes = nib.orientations.io_orientation(source.image.affine)[:, 0]
    in_plane = [axis for axis in range(3) if isinstance(key[axis], slice)]
    inside = np.argwhere(source.mask[key])[:, np.argsort(scanner_axes[in_plane])]
    if len(inside):
        for bound, along in zip((ax.set_xbound, ax.set_ybound), inside.T, strict=True):
            bound(along.min() - 0.5, along.max() + 0.5)


def _draw_maps(
    counts: Axes, residual: Axes, plane: EBPFit, key: Key, source: Source
) -> None:
    def draw(ax: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
        shown = np.ma.masked_where(~source.mask[key], values)
        show_slice(ax, shown, key, source.image.affine, **style)
        _zoom(ax, source, key)
        ax.set_title(title)
        return ax.figure.colorbar(ax.images[0], cax=ax.inset_axes((1.03, 0, 0.04, 1)))

    where = next(f"{'ijk'[i]} = {at}" for i, at in enumerate(key) if at != slice(None))
    slots = plane.fractions.shape[-1]
    palette = colormaps["viridis"].resampled(slots + 1)
    title = f"Number of fascicles, {where}"
    draw(counts, plane.n_fascicles, title, cmap=palette, vmin=-0.5, vmax=slots + 0.5)

    sound = (plane.status == Status.OK) & (plane.S0 > 0)
    percent = np.where(sound, 100 * plane.rmse / np.where(sound, plane.S0, 1), -1)
    most = np.quantile(percent[sound], 0.98) if sound.any() else 0
    palette = colormaps["magma"].with_extremes(under=_FLAGGED)
    title = "Residual; flagged voxels in cyan"
    bar = draw(residual, percent, title, cmap=palette, vmin=0, vmax=most or 1)
    bar.set_label("RMS error (% of S0)")
