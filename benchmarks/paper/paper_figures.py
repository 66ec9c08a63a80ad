"""What the paper's experiment scripts share: options, style and intervals."""

import argparse
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "Grid NNLS": "#E69F00",
    "CBP": "#CC79A7",
    "L2Boost": "#D55E00",
    "EBP": "#0072B2",
    "EBP, refined": "#009E73",
}

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
}


def parse_output_options(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the command line with the options that every script takes."""
    parser.add_argument(
        "--quick",
        action="store_true",
        help="only check that the script runs; its numbers then mean nothing",
    )
    parser.add_argument(
        "--out_dir", type=Path, help="ebp_output, or ebp_output/quick with --quick"
    )
    options = parser.parse_args()
    if options.out_dir is None:
        # A quick run must not replace the figures of a full one.
        options.out_dir = Path("ebp_output", "quick" if options.quick else "")
    return options


def parse_options(
    parser: argparse.ArgumentParser, n_runs: int, quick_runs: int = 2
) -> argparse.Namespace:
    """Read the command line of a simulation, and create `out_dir`."""
    parser.add_argument("--n_runs", type=int, help=f"{n_runs} by default")
    parser.add_argument("--seed", type=int, default=0)
    options = parse_output_options(parser)
    if options.n_runs is None:
        options.n_runs = quick_runs if options.quick else n_runs
    if options.n_runs < 2:
        parser.error("--n_runs must be at least 2 to give confidence intervals")
    options.out_dir.mkdir(parents=True, exist_ok=True)
    return options


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure in the shared style; sizes are in inches."""
    matplotlib.style.use(_STYLE)
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, out_dir: Path, name: str) -> None:
    """Write a PNG for screens and a PDF for print."""
    for suffix in ("png", "pdf"):
        figure.savefig(out_dir / f"{name}.{suffix}", dpi=130)
    print(f"Wrote {out_dir / name}.png and .pdf")


def mean_and_margin(samples: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return means over the first axis, and their 95% intervals' half-widths."""
    values = np.asarray(samples, dtype=float)
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return values.mean(axis=0), margin


def format_mean(samples: ArrayLike, digits: int) -> str:
    """Return "mean +- half-width of the 95% interval"."""
    mean, margin = mean_and_margin(samples)
    return f"{mean:.{digits}f} +- {margin:.{digits}f}"
