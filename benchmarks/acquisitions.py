"""Measure what changes of gain, gradient non-linearity and b-tensors do to the fit.

Without arguments it simulates each. Given a scan with linear and planar measurements,
it fits the two kinds apart and compares their directions.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorModel
from scanner import scan
from simulation import (
    coherent,
    degrees_between,
    is_correct,
    make_gtab,
    make_scene,
)
from speed import seconds

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.io import load_scan

SNR, N_VOXELS = 30, 3000


def select(gtab: GradientTable, which: np.ndarray) -> GradientTable:
    """Return some of a table's measurements."""
    btens = None if gtab.btens is None else gtab.btens[which]
    return gradient_table(gtab.bvals[which], bvecs=gtab.bvecs[which], btens=btens)


def gains() -> None:
    """Print the share of crossings found, with the gains ignored and learned."""
    gtab = make_gtab({0: 6, 1000: 60})
    runs = select(gtab, np.r_[0:3, 6:36, 3:6, 36:66])
    step, drift = np.repeat([1, 1.25], 33), np.linspace(1, 0.9, 66)
    print("Crossings found: steady, ignored, corrected; and the change that is learned")
    for name, table, truth in (
        ("step, 3 b0s a run", runs, step),
        ("drift, 3 b0s a run", runs, drift),
        ("step, b0s at the start", gtab, step),
        ("drift, b0s at the start", gtab, drift),
    ):
        scene = make_scene(table, coherent, SNR, N_VOXELS)
        wide = degrees_between(scene.truth[:, 0], scene.truth[:, 1]) > 60
        pairs, data = (scene.count == 2) & wide, scene.data * truth
        steady = EBPModel.from_data(table, scene.data)
        learned = EBPModel.from_data(table, data)
        shares = [
            is_correct(scene.truth[pairs], model.fit(voxels[pairs]).peak_dirs).mean()
            for model, voxels in ((steady, scene.data), (steady, data), (learned, data))
        ]
        change = learned.gains[-1] / learned.gains[0] - 1
        print(f"  {name:24}", *(f"{share:.0%}" for share in shares), f"{change:+.1%}")


def non_linearity() -> None:
    """Print the errors under deviations of 5 to 10%, and the time to correct them."""
    gtab, rng = make_gtab({0: 6, 1000: 30, 2000: 60}), np.random.default_rng(0)
    counts = np.resize([0, 1, 2], N_VOXELS)
    grad_dev = rng.uniform(0.05, 0.1, (N_VOXELS, 9)) * rng.choice([-1, 1], 9)
    plain, truth = scan(gtab, counts, SNR)
    data, single = scan(gtab, counts, SNR, grad_dev)[0], counts == 1
    cases = {
        "linear gradients": (plain, None),
        "ignored": (data, None),
        "corrected": (data, grad_dev),
    }
    print("Non-linearity: degrees, density change, false in grey matter, time")
    jobs = {}
    for name, (voxels, given) in cases.items():
        model = EBPModel.from_data(gtab, voxels, grad_dev=given)
        jobs[name] = partial(model.fit, voxels, grad_dev=given, n_jobs=1)
    times, expected = seconds(jobs, 25), jobs["linear gradients"]().densities[single, 0]
    for name, job in jobs.items():
        fit = job()
        angle = np.median(degrees_between(fit.peak_dirs[single, 0], truth[single, 0]))
        change = np.median(np.abs(fit.densities[single, 0] / expected - 1))
        ghosts = np.mean(fit.n_fascicles[counts == 0] > 0)
        print(f"  {name:18}{angle:.1f} {change:.1%} {ghosts:.0%} {times[name]:.3f} s")


def mean_axes(fit: EBPFit) -> np.ndarray:
    """Return the principal axis of each voxel's fascicles."""
    scatter = np.einsum("vk,vki,vkj->vij", fit.fractions, fit.peak_dirs, fit.peak_dirs)
    return np.linalg.eigh(scatter)[1][..., -1]


def planar_against_linear(path: str) -> None:
    """Print the median angles between the fits of a scan's two kinds of b-tensor."""
    data, _, gtab, mask = load_scan(path)
    ranks = np.linalg.matrix_rank(gtab.btens, 0.1 * gtab.bvals)
    fits, tensors = [], []
    for rank in 1, 2:
        which = gtab.b0s_mask | (ranks == rank)
        table, volume = select(gtab, which), data[..., which]
        fits.append(EBPModel.from_data(table, volume, mask=mask).fit(volume[mask]))
        tensors.append(TensorModel(table).fit(volume[mask]).evecs[..., 0])
    linear, planar = fits
    single = (linear.n_fascicles == 1) & (planar.n_fascicles == 1)
    nearest = degrees_between(linear.peak_dirs[:, :1], planar.peak_dirs).min(axis=1)
    print(f"Planar crossings: {np.mean(planar.n_fascicles > 1):.0%} of the voxels")
    for name, angles in {
        "one fascicle in both fits": nearest[single],
        "largest linear fascicle to the nearest planar one": nearest,
        "mean axis": degrees_between(*map(mean_axes, fits)),
        "DTI's axis": degrees_between(*tensors),
    }.items():
        print(f"  {name}: {np.median(angles):.1f}° in {len(angles)} voxels")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dwi", nargs="?", help="with its table and shapes beside it")
    if dwi := parser.parse_args().dwi:
        planar_against_linear(dwi)
    else:
        warnings.filterwarnings("ignore", "The gain changes")
        gains()
        non_linearity()
