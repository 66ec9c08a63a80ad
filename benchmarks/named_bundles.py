"""How well the profiles of named bundles repeat between scans of one head."""

import argparse
import csv
import os
import subprocess
import sysconfig
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

MEASURES = "relative_densities", "fa"
MIDDLE, LEAST_NODES = slice(10, 90), 30


def run(command: str, *arguments: object) -> None:
    """Run a command, and print its time and its peak memory."""
    start, program = time.perf_counter(), Path(sysconfig.get_path("scripts"), command)
    child = subprocess.Popen(
        [program, *map(str, arguments)],
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed on {arguments[0]}.")
    seconds = time.perf_counter() - start
    print(f"  {command}: {seconds:.0f} s and {usage.ru_maxrss / 1024:.0f} MB")


def profiles(scan: Path, atlas: Path) -> dict[str, np.ndarray]:
    """Return each tract's measures at its middle nodes, from the two commands."""
    print(scan.name)
    with tempfile.TemporaryDirectory() as out:
        run("dipy_fit_ebp", scan, "--out_dir", out)
        run(
            "dipy_profile_ebp", f"{out}/ebp_fit.npz", "--atlas", atlas, "--out_dir", out
        )
        tracts = defaultdict(list)
        with open(f"{out}/ebp_profiles.csv", newline="") as file:
            for row in csv.DictReader(file):
                tracts[row["tractID"]].append(
                    [float(row[m] or "nan") for m in MEASURES]
                )
    return {tract: np.array(rows)[MIDDLE] for tract, rows in tracts.items()}


def variation(values: np.ndarray) -> np.ndarray:
    """Return the mean deviation between the scans of (scans, nodes, measures), in %."""
    return 100 * values.std(axis=0, ddof=1).mean(axis=0) / values.mean(axis=(0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("atlas", type=Path, help="a folder of bundles")
    parser.add_argument("scans", type=Path, nargs="+", help="of one head")
    args = parser.parse_args()
    scans = [profiles(scan, args.atlas) for scan in args.scans]
    if len(scans) < 2:
        return
    tracts = (np.array([scan[tract] for scan in scans]) for tract in scans[0])
    seen = [values[:, np.isfinite(values).all(axis=(0, 2))] for values in tracts]
    seen = [values for values in seen if values.shape[1] >= LEAST_NODES]
    print(f"{len(seen)} of {len(scans[0])} bundles are in every scan.", *MEASURES)
    means = [values.mean(axis=1, keepdims=True) for values in seen]
    for name, each in ("A node", seen), ("A bundle's mean", means):
        print(
            f"{name} varies by", np.mean([*map(variation, each)], axis=0).round(1), "%"
        )


if __name__ == "__main__":
    main()
