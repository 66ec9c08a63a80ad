"""Count wrongly reconstructed voxels in simulation, for EBP and five peers.

SFM needs scikit-learn; MRtrix3's two methods are left out where it is not installed.
"""

import argparse
import warnings

import numpy as np
from peers import PEERS, above
from simulation import coherent, fanned, gaussian, is_correct, make_gtab, make_scene

from dipy_ebp import EBPModel

PROTOCOLS = {
    "b=1000, 30 dirs, SNR 20": ({0: 3, 1000: 30}, 20),
    "b=2000, 60 dirs, SNR 30": ({0: 5, 2000: 60}, 30),
    "b=3000, 90 dirs, SNR 12": ({0: 8, 3000: 90}, 12),
    "3 shells, 270 dirs, SNR 20": ({0: 18, 1000: 90, 2000: 90, 3000: 90}, 20),
}
PEAK_SHARES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers' own

    print(f"{'% wrong':38}", *(f"{name:>8}" for name in (*PEERS, "default", "learned")))
    ratios = []
    for protocol, (shells, snr) in PROTOCOLS.items():
        gtab = make_gtab(shells, args.seed)
        for tissue in gaussian, coherent, fanned:
            scene = make_scene(gtab, tissue, snr, args.voxels, args.seed + len(ratios))
            wrong = []
            for peer in PEERS.values():
                peaks = peer(scene)
                correct = [
                    is_correct(scene.truth, above(peaks, s)) for s in PEAK_SHARES
                ]
                wrong.append(1 - np.mean(correct, axis=1).max())
            for model in EBPModel(gtab), EBPModel.from_data(gtab, scene.data):
                peaks = model.fit(scene.data).peak_dirs
                wrong.append(1 - is_correct(scene.truth, peaks).mean())
            # A point is added to both, so that a near-perfect scene cannot dominate.
            ratios.append(np.add(wrong[-2:], 0.01) / (min(wrong[:-2]) + 0.01))
            row = (f"{100 * share:8.1f}" for share in wrong)
            print(f"{protocol:28}{tissue.__name__:10}", *row, flush=True)
    mean, worst = np.exp(np.log(ratios).mean(axis=0)), np.max(ratios, axis=0)
    for name, (default, learned) in ("Geometric mean", mean), ("Worst", worst):
        print(
            f"{name} ratio to best peer: {default:.2f} default, {learned:.2f} learned"
        )


if __name__ == "__main__":
    main()
