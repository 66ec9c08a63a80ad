"""A panel for each tract and column of the table, with a line for each subject."""

import math
import textwrap
import warnings
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from dipy_ebp._command.profiles.measure import Profile
from dipy_ebp._command.profiles.table import Key, span
from dipy_ebp._command.study.table import as_text
from dipy_ebp.plot._style import BLUE
from dipy_ebp.tracking._direction import describe_way

_STYLE = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MOST_NAMED = 10  # subjects, as there are colours
_MOST_TRACTS = 100  # an atlas has fewer, and a picture of more cannot be read
_UNDRAWN = "matched", "x", "y", "z", "n_streamlines", "fa"
_UNITS = {"ad": "mm²/s", "rd": "mm²/s", "dispersion": "°", "cone": "°"}


def write_picture(path: Path, profiles: dict[Key, Profile]) -> None:
    """Draw the profiles. With many subjects, draw their median over faint lines."""
    every_tract = list(dict.fromkeys(key.tractID for key in profiles))
    tracts = every_tract[:_MOST_TRACTS]
    scans = list(dict.fromkeys(key[:2] for key in profiles))
    # Scans differ in gain, so only relative densities can share a panel.
    hidden = *_UNDRAWN, "densities" if len(scans) > 1 else "relative_densities"
    names = [n for n in next(iter(profiles.values())).columns if n not in hidden]
    names = names or ["relative_densities"]
    width = min(len(tracts), max(4, math.isqrt(len(tracts) * len(names))))
    height = math.ceil(len(tracts) / width) * len(names)

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # of glyphs that the font lacks, and empty nodes
        size = 3.6 * width + 1.5, 2.5 * height + 0.5
        figure = Figure(figsize=size, layout="constrained")
        legend = {}
        for at, tract in enumerate(tracts):
            found = {k[:2]: p for k, p in profiles.items() if k.tractID == tract}
            way = describe_way(np.nansum([span(p) for p in found.values()], axis=0))
            for row, name in enumerate(names, at // width * len(names)):
                ax = figure.add_subplot(height, width, row * width + at % width + 1)
                for scan, profile in found.items():
                    style, label = _look(scan, scans)
                    [legend[label]] = ax.plot(profile.columns[name], **style)
                if len(scans) > _MOST_NAMED:
                    middle = np.nanmedian([p.columns[name] for p in found.values()], 0)
                    [legend["Median"]] = ax.plot(middle, color="black")
                unit = _UNITS.get(name.partition("_")[0])
                ax.set_ylabel(f"{name} ({unit})" if unit else name)
                ax.set(title=_wrapped(tract), xlabel=f"Node, {way}")
                ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
        figure.legend(legend.values(), legend, loc="outside right upper", frameon=False)
        if tracts != every_tract:
            figure.suptitle(f"The first {len(tracts)} of {len(every_tract)} tracts")
        figure.savefig(path, dpi=100)


def _look(scan: tuple[str, ...], scans: list[tuple[str, str]]) -> tuple[dict, str]:
    if len(scans) > _MOST_NAMED:
        return {"color": BLUE, "alpha": 0.3, "lw": 0.7}, f"{len(scans)} scans"
    has_sessions = len({session for _, session in scans}) > 1
    label = _wrapped(" ".join(scan) if has_sessions else scan[0])
    return {"color": f"C{scans.index(scan)}"}, label  # type: ignore[arg-type]


def _wrapped(name: str) -> str:
    return textwrap.fill(as_text(name), 32)
