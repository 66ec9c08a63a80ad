"""Measure tract profiles: a lesion inside a crossing, and a million streamlines.

The lesion is seen by each bundle's density and by FA, along the true streamlines. The
speed is that of dipy_profile_ebp, from files to files, beside DIPY's afq_profile.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from dipy.reconst.dti import TensorModel
from dipy.stats.analysis import afq_profile, gaussian_weights
from dipy.tracking.streamline import Streamlines
from simulation import S0, add_noise, make_gtab, spread_axes, tensors

from dipy_ebp import EBPModel
from dipy_ebp.tracking import profile

PROTOCOLS = {
    "b=1000": {0: 2, 1000: 32},
    "b=3000": {0: 2, 3000: 64},
    "two shells": {0: 4, 1000: 32, 2500: 48},
}
SHAPE, CENTRE = (36, 36, 6), np.array([17.5, 17.5, 2.5])
HALF_WIDTH, HALF_LENGTH = 4, 16  # of a bundle, in voxels
AXONS, SPREAD, AXIAL = 0.6, 10, 2e-3
COMMAND = shutil.which("dipy_profile_ebp", path=Path(sys.executable).parent)


def axes_at(degrees: float) -> np.ndarray:
    """Return the axes of the bundle that is damaged, and of the one that crosses it."""
    angles = np.radians([8, 8 + degrees])
    return np.column_stack([np.cos(angles), np.sin(angles), [0, 0]])


def regions(axes: np.ndarray) -> np.ndarray:
    """Return which voxels each bundle fills."""
    offsets = np.moveaxis(np.indices(SHAPE), 0, -1) - CENTRE
    return (
        np.abs(np.moveaxis(offsets @ np.cross(axes, [0, 0, 1]).T, -1, 0)) < HALF_WIDTH
    )


def bundle_signal(gtab: GradientTable, axis: np.ndarray, axons: float) -> np.ndarray:
    """Return sticks, and water that moves more freely as they become fewer."""
    spread = spread_axes(axis, SPREAD, SPREAD, np.random.default_rng(0))
    between = tensors(gtab, spread, AXIAL, AXIAL * (1 - axons))
    return np.mean(axons * tensors(gtab, spread, AXIAL, 0) + (1 - axons) * between, 0)


def make_scan(
    gtab: GradientTable, axes: np.ndarray, loss: float, snr: float, seed: int
) -> np.ndarray:
    """Return two bundles in grey matter. The first loses axons where they cross."""
    first, second = regions(axes)
    healthy = [bundle_signal(gtab, axis, AXONS) for axis in axes]
    clean = np.tile(1.2 * np.exp(-gtab.bvals * 0.9e-3), (*SHAPE, 1))
    clean[first], clean[second] = healthy
    damaged = bundle_signal(gtab, axes[0], AXONS * (1 - loss))
    clean[first & second] = (damaged + healthy[1]) / 2
    return add_noise(S0 * clean, S0 / snr, np.random.default_rng(seed))


def true_streamlines(axis: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Yield streamlines of 100 points that fill a bundle's core."""
    course = CENTRE + np.linspace(-HALF_LENGTH, HALF_LENGTH, 100)[:, None] * axis
    frame = np.array(
        [0.1 * axis, 0.7 * HALF_WIDTH * np.cross(axis, [0, 0, 1]), [0, 0, 2]]
    )
    for shift in np.random.default_rng(0).uniform(-1, 1, (count, 3)) @ frame:
        yield (course + shift).astype(np.float32)


def lesion(protocol: str, degrees: float, loss: float, snr: float) -> None:
    """Print how each measure changes between a healthy scan and a damaged one."""
    gtab, axes, eye = make_gtab(PROTOCOLS[protocol]), axes_at(degrees), np.eye(4)
    bundles = [Streamlines(true_streamlines(axis, 60)) for axis in axes]
    weights = [gaussian_weights(bundle) for bundle in bundles]
    crossing = np.array(
        [afq_profile(1.0 * regions(axes).all(0), b, eye) for b in bundles]
    )
    densities, fas = [], []
    for seed, lost in enumerate((0, loss)):
        data = make_scan(gtab, axes, lost, snr, seed)
        fit = EBPModel.from_data(gtab, data).fit(data, spatial=True)
        densities.append([profile(fit, b, eye, like=b[0]) for b in bundles])
        fa = TensorModel(gtab).fit(data).fa
        pairs = zip(bundles, weights, strict=True)
        fas.append([afq_profile(fa, b, eye, weights=w) for b, w in pairs])
    cells = []
    for before, after in np.array([densities, fas]):
        change = 100 * (after / before - 1)
        cells += [f"{change[k][crossing[k] > 0.99].mean():+8.1f}" for k in (0, 1)]
        cells.append(f"{np.sqrt(np.mean(change[crossing == 0] ** 2)):10.1f}")
    print(f"{protocol:12}{degrees:4.0f}°", *cells, flush=True)


def run_command(folder: Path, bundle: str) -> tuple[float, float]:
    """Return the command's CPU seconds, and its peak memory in megabytes."""
    words = ["fit.npz", bundle, "--reference", "grid.nii", "--force"]
    child = subprocess.Popen(
        [COMMAND or "dipy_profile_ebp", *words], cwd=folder, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"dipy_profile_ebp failed on {bundle}.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def write_inputs(folder: Path, count: int) -> None:
    """Write a fit, and one bundle in each format."""
    gtab, axes = make_gtab(PROTOCOLS["b=3000"]), axes_at(90)
    fit = EBPModel(gtab).fit(make_scan(gtab, axes, 0, 20, 0))
    fit.save(folder / "fit.npz")
    image = nib.Nifti1Image(fit.S0, np.eye(4))
    image.to_filename(folder / "grid.nii")
    lines = Streamlines(true_streamlines(axes[0], count))
    for ending in "tck", "trk", "trx":
        tractogram = StatefulTractogram(lines, image, Space.RASMM)
        save_tractogram(tractogram, folder / f"bundle.{ending}", bbox_valid_check=False)


def speed(count: int) -> None:
    """Print the command's time for each format. DIPY's is scaled up from 1,000."""
    some = Streamlines(true_streamlines(axes_at(90)[0], 1000))
    start = time.process_time()
    afq_profile(np.ones(SHAPE), some, np.eye(4), weights=gaussian_weights)
    peer = (time.process_time() - start) * count / len(some)
    with tempfile.TemporaryDirectory() as name:
        # A child's peak memory counts its parent's, so another process writes them.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_inputs, Path(name), count).result()
        for ending in "tck", "trk", "trx":
            seconds, megabytes = run_command(Path(name), f"bundle.{ending}")
            print(
                f"{count:,} streamlines, .{ending}: {seconds:.0f} s of CPU time and "
                f"{megabytes:.0f} MB, {peer / seconds:.0f} times as fast as afq_profile"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("lesion", "speed"), help="by default, both")
    parser.add_argument("--loss", type=float, default=0.3, help="the share of axons")
    parser.add_argument("--snr", type=float, default=20)
    parser.add_argument("--streamlines", type=int, default=1_000_000)
    args = parser.parse_args()
    if args.only != "lesion":
        speed(args.streamlines)
    if args.only != "speed":
        print(f"Change in %, for a loss of {args.loss:.0%}: density, and then FA")
        print(" " * 17, *2 * [" damaged  crossed  elsewhere"])
        for protocol in PROTOCOLS:
            for degrees in 90, 60:
                lesion(protocol, degrees, args.loss, args.snr)


if __name__ == "__main__":
    main()
