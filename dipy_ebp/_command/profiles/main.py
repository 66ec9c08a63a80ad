"""The command's arguments."""

import argparse
import logging
import signal
import sys
from pathlib import Path

from dipy_ebp import __version__
from dipy_ebp._command.log import EXPECTED, explain, logger


def make_parser() -> argparse.ArgumentParser:
    """Return the parser, from which the manual takes its table of options too."""
    parser = argparse.ArgumentParser(
        prog="dipy_profile_ebp",
        description="Find named bundles, or take them from files, and measure along "
        "each the fascicle that it follows. Writes ebp_profiles.csv, with pyAFQ's "
        "columns, and ebp_profiles.png.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "fit_files",
        help="A saved fit, such as dipy_fit_ebp's ebp_fit.npz. For many subjects, use "
        "wildcards, in quotes.",
    )
    add(
        "bundle_files",
        nargs="*",
        help="Bundles, as .trk, .tck or .trx; each group of a .trx is a bundle. A fit "
        "gets those of its BIDS subject, or whose wildcards matched as its own did. "
        "Without these, --atlas or --regions, DIPY's atlas is used.",
    )
    add(
        "--atlas",
        nargs="?",
        const="",
        metavar="FOLDER",
        help="Find the bundles of this folder of tractograms, or without a folder "
        "those of DIPY's HCP842 atlas. They are saved under ebp_bundles/, and the "
        "same command goes on from there.",
    )
    add(
        "--regions",
        metavar="JSON",
        help="Find bundles that this file defines by regions, in the atlas's space if "
        "there is one, and else in the scan's. It may have wildcards.",
    )
    add("--seed", type=int, default=0, help="For finding bundles; 0 by default.")
    add(
        "--outputs",
        default="densities",
        help="What to measure, with commas between: densities (the default), "
        "fractions, ad, rd, dispersion, probabilities or cone_angles.",
    )
    add("--n_points", type=int, default=100, help="Nodes of a profile; 100 by default.")
    add(
        "--reference",
        help="An image on the fit's grid, such as the scan, which may have wildcards. "
        "Only a fit that holds no affine needs it.",
    )
    add(
        "--other_grid",
        action="store_true",
        help="Accept bundles whose header names another grid, such as that of a T1 "
        "image which is registered to the scan.",
    )
    add("--out_dir", type=Path, default=Path(), help="Output directory.")
    add("--out_prefix", default="", help="Text to put before each output's name.")
    add("--force", action="store_true", help="Replace earlier outputs.")
    add("--version", action="version", version=f"dipy_ebp {__version__}")
    return parser


def main() -> None:
    """Run ``dipy_profile_ebp`` on the process's arguments."""
    options = make_parser().parse_intermixed_args()
    logging.basicConfig(format="%(levelname)s: %(message)s")
    logger.setLevel(logging.INFO)
    # A scheduler's SIGTERM should clear the drafts away, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        from dipy_ebp._command.profiles.run import run  # --help need not wait for it

        if not run(options):
            sys.exit(1)
    except EXPECTED as error:
        sys.exit(f"ERROR: {explain(error)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)
