"""A panel for each tract and column of the table, with a line for each subject."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dipy_ebp._command.profiles.table import FIXED_COLUMNS, Profiles, span
from dipy_ebp._command.study.table import as_text
from dipy_ebp.plot._style import BLUE, sheet_style
from dipy_ebp.tracking._direction import describe_way

_MOST_NAMED = 10  # subjects, as there are colours
_MOST_TRACTS = 100  # an atlas has fewer, and a picture of more cannot be read
_UNITS = {"ad": " (mm²/s)", "rd": " (mm²/s)", "dispersion": " (°)", "cone": " (°)"}


@sheet_style()
def write_picture(path: Path, profiles: Profiles) -> None:
    """Draw the profiles. With many subjects, draw their median over faint lines."""
    tracts = list(dict.fromkeys(key[2] for key in profiles))
    scans = list(dict.fromkeys(key[:2] for key in profiles))
    # Scans differ in gain, so only relative densities can share a panel.
    names = [n for n in next(iter(profiles.values())) if n not in FIXED_COLUMNS]
    if "densities" in names:
        names.remove("densities" if len(scans) > 1 else "relative_densities")
    count, is_crowd = min(len(tracts), _MOST_TRACTS), len(scans) > _MOST_NAMED
    width = min(count, max(4, math.isqrt(count * len(names))))
    height = math.ceil(count / width) * len(names)
    figure = Figure((3.6 * width + 1.5, 2.5 * height + 0.5), layout="constrained")
    legend, n_parts = {}, 1 + (len({session for _, session in scans}) > 1)
    for at, tract in enumerate(tracts[:count]):
        found = {key[:2]: each for key, each in profiles.items() if key[2] == tract}
        way = describe_way(np.nansum([*map(span, found.values())], axis=0))
        for row, name in enumerate(names, at // width * len(names)):
            ax = figure.add_subplot(height, width, row * width + at % width + 1)
            curves = np.array([each[name] for each in found.values()])
            if is_crowd:
                ax.plot(curves.T, color=BLUE, alpha=0.3, lw=0.7)
                [legend["Median"]] = ax.plot(np.nanmedian(curves, axis=0), "k")
            for scan in () if is_crowd else found:
                label = _wrapped(" ".join(scan[:n_parts]))
                [legend[label]] = ax.plot(found[scan][name], f"C{scans.index(scan)}")
            ax.set_ylabel(name + _UNITS.get(name.partition("_")[0], ""))
            ax.set(title=_wrapped(tract), xlabel=f"Node, {way}")
            ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    figure.legend(legend.values(), legend, loc="outside right upper", frameon=False)
    figure.suptitle(f"{count} of {len(tracts)} tract(s), in {len(scans)} scan(s)")
    figure.savefig(path, dpi=100)


def _wrapped(name: str) -> str:
    return textwrap.fill(as_text(name), 32)
