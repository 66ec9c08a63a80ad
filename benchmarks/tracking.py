"""Track through phantoms from EBP and from CSD, with the same trackers and seeds."""

import argparse
import warnings

import numpy as np
from bundles import LAYOUTS, Phantom, Score, make_phantom, score
from dipy.data import default_sphere
from dipy.direction import PeaksAndMetrics, peaks_from_model
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.tracking import tracker
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.utils import random_seeds_from_mask
from simulation import make_gtab

from dipy_ebp import EBPModel

TRACKERS = ("eudx", "deterministic", "probabilistic", "ptt")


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--b", type=float, default=3000)
    parser.add_argument("--snr", type=float, default=20)
    parser.add_argument("--seeds", type=int, default=1000, help="for each layout")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)

    gtab, scores = make_gtab({0: 4, args.b: 64}), {}
    for seed, (layout, lines) in enumerate(LAYOUTS.items()):
        phantom = make_phantom(gtab, lines, args.snr, seed)
        data, mask = phantom.data, phantom.mask
        # CSD is told which voxels hold one whole fascicle.
        signal = data[..., ~gtab.b0s_mask].mean(axis=-1)
        single = phantom.bundles.sum(axis=0) == 1
        single &= signal > np.median(signal[single])
        response = response_from_mask_ssst(gtab, data, single)[0]
        csd = ConstrainedSphericalDeconvModel(gtab, response)
        pams = {
            "CSD": peaks_from_model(csd, data, default_sphere, 0.25, 25, mask=mask),
            "EBP": EBPModel.from_data(gtab, data).fit(data, mask=mask).to_pam(),
        }
        for method in TRACKERS:
            for model, pam in pams.items():
                scores[method, layout, model] = track(phantom, pam, method, args.seeds)

    print(f"{'':30}{'valid':>12}{'invalid':>12}{'coverage':>12}   (CSD, EBP)")
    for method in TRACKERS:
        table = np.array(
            [[scores[method, k, m] for m in ("CSD", "EBP")] for k in LAYOUTS]
        )
        for layout, row in zip(
            [*LAYOUTS, "mean"], [*table, table.mean(0)], strict=True
        ):
            print(f"{method:15}{layout:15}", *(f" {a:5.2f}{b:5.2f}" for a, b in row.T))


if __name__ == "__main__":
    main()
