"""Track through phantoms from EBP and from CSD, with the same trackers and seeds."""

import argparse
import warnings

import numpy as np
from bundles import LAYOUTS, Phantom, Score, make_phantom, score
from dipy.core.gradients import GradientTable
from dipy.direction import PeaksAndMetrics
from dipy.tracking import tracker
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.utils import random_seeds_from_mask
from simulation import make_gtab
from volume_peers import csd_pam, denoise

from dipy_ebp import EBPModel

TRACKERS = ("eudx", "deterministic", "probabilistic", "ptt")
PROTOCOLS = {"research": {0: 4, 3000: 64}, "clinical": {0: 3, 1000: 30}}
METHODS = ("CSD", "MP-PCA + CSD", "EBP voxelwise", "EBP spatial")


def track(phantom: Phantom, pam: PeaksAndMetrics, method: str, n_seeds: int) -> Score:
    """Seed the bundles' ends, and score what a tracker returns."""
    region = phantom.ends > 0
    seeds = random_seeds_from_mask(
        region,
        np.eye(4),
        seeds_count=n_seeds,
        seed_count_per_voxel=False,
        random_seed=0,
    )
    source = {"pam": pam} if method == "eudx" else {"sh": pam.shm_coeff}
    streamlines = getattr(tracker, f"{method}_tracking")(
        seeds,
        BinaryStoppingCriterion(phantom.mask),
        np.eye(4),
        random_seed=1,
        nbr_threads=1,
        **source,
    )
    return score(phantom, streamlines)


def reconstruct(gtab: GradientTable, phantom: Phantom, method: str) -> PeaksAndMetrics:
    """Return the peaks and SH of one of `METHODS`."""
    data, mask = phantom.data, phantom.mask
    if method.startswith("EBP"):
        model = EBPModel.from_data(gtab, data)
        return model.fit(data, mask=mask, spatial=method == "EBP spatial").to_pam()
    # CSD is told which voxels hold one whole fascicle.
    signal = data[..., ~gtab.b0s_mask].mean(axis=-1)
    single = phantom.bundles.sum(axis=0) == 1
    single &= signal > np.median(signal[single])
    return csd_pam(gtab, data if method == "CSD" else denoise(data), mask, single)


def measure(protocol: str, method: str, snr: float, n_seeds: int) -> np.ndarray:
    """Return a method's scores, by tracker and layout."""
    gtab, scores = make_gtab(PROTOCOLS[protocol]), []
    for seed, lines in enumerate(LAYOUTS.values()):
        phantom = make_phantom(gtab, lines, snr, seed)
        pam = reconstruct(gtab, phantom, method)
        scores.append([track(phantom, pam, name, n_seeds) for name in TRACKERS])
    return np.swapaxes(scores, 0, 1)


def print_scores(protocol: str, scores: np.ndarray) -> None:
    """Print scores given by tracker, layout, measure and method."""
    print(f"\n{protocol}, in %, for", " / ".join(METHODS))
    print(f"{'':30}", *(f"{name:>21}" for name in Score._fields))
    for name, table in zip(TRACKERS, 100 * scores, strict=True):
        rows = zip([*LAYOUTS, "mean"], [*table, table.mean(axis=0)], strict=True)
        for layout, row in rows:
            cells = (" ".join(f"{share:4.1f}" for share in each) for each in row)
            print(f"{name:15}{layout:15}", *(f"{cell:>21}" for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--protocol", choices=PROTOCOLS, help="by default, both")
    parser.add_argument("--snr", type=float, default=20)
    parser.add_argument("--seeds", type=int, default=1000, help="for each layout")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    warnings.filterwarnings("ignore", "Number of parameters required")  # CSD's order 8

    for protocol in [args.protocol] if args.protocol else PROTOCOLS:
        scores = [measure(protocol, name, args.snr, args.seeds) for name in METHODS]
        print_scores(protocol, np.stack(scores, axis=-1))


if __name__ == "__main__":
    main()
