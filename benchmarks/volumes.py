"""Score EBP and CSD on simulated volumes: raw, denoised, and spoiled by motion.

It counts wrong voxels and false fascicles, and checks EBP's cones and probabilities.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from dipy.core.gradients import GradientTable
from peers import above
from simulation import S0, add_noise, degrees_between, is_correct, make_gtab
from tissue_phantom import Volume, drop_out, make_volume
from volume_peers import csd_pam, denoise

from dipy_ebp import EBPFit, EBPModel

PROTOCOLS = {
    "b=1000, 32 dirs, SNR 18": ({0: 2, 1000: 32}, 18),
    "b=2500, 60 dirs, SNR 18": ({0: 4, 2500: 60}, 18),
}
PEERS, MODELS = ("CSD", "MP-PCA+CSD"), ("default", "learned", "spatial")
PEAK_SHARES = 0.1, 0.2, 0.3, 0.4, 0.5  # of the voxel's largest peak
PEAK_FLOORS = 0.3, 0.2, 0.15, 0.1, 0.05, 0  # of a whole single fascicle's peak
REAL_DEGREES = 20  # as `EBPFit.probabilities` defines a real fascicle
PROBABILITY_EDGES = 0, 0.7, 0.9, 0.99, np.inf


def mistakes(volume: Volume, peaks: np.ndarray) -> tuple[float, float]:
    """Return the shares of clear voxels that are wrong, and empty ones with a peak."""
    clear = volume.clear
    wrong = 1 - is_correct(volume.truth[clear][:, :3], peaks[clear]).mean()
    return wrong, peaks[volume.empty].any(axis=(1, 2)).mean()


def csd_mistakes(
    gtab: GradientTable, volume: Volume, data: np.ndarray
) -> tuple[float, float]:
    """Score CSD with the true response, at the thresholds with fewest wrong voxels."""
    single = volume.fractions[..., 0] > 0.99
    pam = csd_pam(gtab, data, volume.clear | volume.empty, single, min(PEAK_SHARES))
    sizes = pam.peak_values[..., None] / np.median(pam.peak_values[single, 0])
    return min(
        mistakes(volume, above(pam.peak_dirs * sizes * (sizes > floor), share))
        for share, floor in itertools.product(PEAK_SHARES, PEAK_FLOORS)
    )


def fit_ebp(gtab: GradientTable, data: np.ndarray) -> list[EBPFit]:
    """Return the fits of `MODELS`."""
    learned = EBPModel.from_data(gtab, data)
    return [
        EBPModel(gtab).fit(data),
        learned.fit(data),
        learned.fit(data, spatial=True),
    ]


def describe_uncertainty(volume: Volume, fit: EBPFit) -> str:
    """Return how often cones hold the truth, and fascicles are as likely as claimed."""
    found = fit.fractions > 0
    errors = degrees_between(fit.peak_dirs[..., None, :], volume.truth[..., None, :, :])
    errors, chances = errors.min(axis=-1)[found], fit.probabilities[found]
    real, cones = errors < REAL_DEGREES, fit.cone_angles[found]
    text = f"{100 * np.mean((errors <= cones)[real]):6.1f}{np.median(cones):7.1f}°"
    for low, high in itertools.pairwise(PROBABILITY_EDGES):
        inside = (chances >= low) & (chances < high)
        if inside.any():
            claimed, true = chances[inside].mean(), real[inside].mean()
            text += f"   {claimed:.2f}/{true:.2f} ({inside.sum():4})"
    return text


def scenes(
    seed: int,
) -> Iterator[tuple[str, GradientTable, Volume, np.ndarray, np.ndarray]]:
    """Yield each scene's name, table and truth, its scan, and the denoised scan."""
    for k, (protocol, (shells, snr)) in enumerate(PROTOCOLS.items(), start=seed):
        gtab, rng = make_gtab(shells, k), np.random.default_rng([k, 1])
        volume = make_volume(gtab, k)
        raw = add_noise(volume.signal, S0 / snr, rng)
        spoiled = add_noise(drop_out(gtab, volume.signal, k), S0 / snr, rng)
        denoised = denoise(raw)
        yield f"{protocol}, raw", gtab, volume, raw, denoised
        yield f"{protocol}, denoised", gtab, volume, denoised, denoised
        yield f"{protocol}, drop-outs", gtab, volume, spoiled, denoise(spoiled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    warnings.filterwarnings("ignore", "Number of parameters required")  # CSD's order 8

    print("% wrong among clear voxels / % with a peak among those with no bundle")
    print(f"{'':35}", *(f"{name:>12}" for name in (*PEERS, *MODELS)), "   voxels")
    uncertainty = []
    for name, gtab, volume, data, denoised in scenes(args.seed):
        fits = fit_ebp(gtab, data)
        row = [csd_mistakes(gtab, volume, each) for each in (data, denoised)]
        row += [mistakes(volume, fit.peak_dirs) for fit in fits]
        cells = (f"{100 * wrong:6.1f} /{100 * false:4.1f}" for wrong, false in row)
        sizes = f"   {volume.clear.sum()} / {volume.empty.sum()}"
        print(f"{name:35}", *cells, sizes, flush=True)
        for model, fit in zip(MODELS, fits, strict=True):
            uncertainty.append(f"{name:35}{model:8}{describe_uncertainty(volume, fit)}")

    print("\n% of real fascicles in their cones; the median cone; and, in bands of")
    print("probability, the mean claimed / the share that are real (fascicles)")
    print(*uncertainty, sep="\n")


if __name__ == "__main__":
    main()
