"""Take each constant of the default algorithm away in turn, and show what is lost.

Run it as ``PYTHONPATH=benchmarks python tests/ablation.py``. It is kept here because it
reaches into the package. The first row has the figures with every constant in place,
and the others have the changes.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from dipy.core.gradients import GradientTable
from simulation import (
    S0,
    add_noise,
    coherent,
    degrees_between,
    fanned,
    is_correct,
    make_gtab,
    make_scene,
    spread_axes,
    tensors,
)
from tissue_phantom import make_volume
from volume_peers import denoise

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp._core import constants

# The value at which each constant has no effect, or as near to that as it can go.
REMOVED = {
    "TAIL_DOF": 1e4,
    "TISSUE_WATER_WIDTH": 10,
    "FREE_WATER_WIDTH": 10,
    "WEIGHT": 0,
    "WEIGHT_WIDTH": 10,
    "CROWDING": 0,
    "FAINT": 0.01,
    "SMOOTH_NOISE": 0,
    "NOT_TISSUE": 1e3,
    "BACKGROUND_SNR": 0,
    "SHARED_NOISE": 0,
    "SHARED_ERROR": 0,
    "POOLED_WEIGHT_WIDTH": constants.WEIGHT_WIDTH,
    "POOLED_FAN_DOF": constants.TAIL_DOF,
    "SCATTER": 0,
    "RELATIVE_WIDTH": 0,
    "LEAST_WIDTH": 1e-3,
    "JITTER": 0,
    "SHAPE_WIDTH": 1,
    "LIKE_ODDS": 1,
    "USEFUL_ANGLE": 1e3,
    "SAME_ANGLE": 5,
    "LEAST_FRACTION": 0,
    "LEAST_SHARE": 0,
    "LEAST_SHARE_WITH_NEIGHBOURS": 0,
    "LEAST_PROBABILITY": 0,
    "LEAST_PRESENCE": 0,
    "REACH": 100,
    "PATIENCE": 0,
    "LAST_STEP": 0,
    "LEAST_MATCH": 0,
    "CLEAR_MATCH": 0,
    "SPLIT_FAN": 0,
    "CARE": 1,
    "CENTRE_PULL": 0,
    "WIDTH_PULL": 0,
    "N_ROUNDS": 0,
    "MOST_DISPERSION": 23,
    "MOST_FANNING": 90,
}
COLUMNS = (
    "wrong alone",
    "wrong spatial",
    "fans split",
    "false alone",
    "false spatial",
    "in cones",
    "time",
)


def fit_all(
    gtab: GradientTable, data: np.ndarray, spatial: bool = True
) -> list[EBPFit]:
    """Return the learned model's fit alone, and perhaps with neighbours."""
    model = EBPModel.from_data(gtab, data, n_jobs=1)
    return [model.fit(data, spatial=s, n_jobs=1) for s in (False, True)[: 1 + spatial]]


def make_measure(seed: int) -> Callable[[], np.ndarray]:
    """Return a function that measures the `COLUMNS`, in percent or in seconds."""
    rng = np.random.default_rng(seed)
    short, long = make_gtab({0: 2, 1000: 32}, seed), make_gtab({0: 4, 2500: 60}, seed)
    scenes = [
        make_scene(gtab, tissue, 25, 600, seed)
        for gtab in (short, long)
        for tissue in (coherent, fanned)
    ]
    volumes = [(gtab, make_volume(gtab, seed)) for gtab in (short, long)]
    scans = [(g, v, add_noise(v.signal, S0 / 18, rng)) for g, v in volumes]
    scans.append((*scans[0][:2], denoise(scans[0][2])))
    axes = spread_axes(np.array([0, 0, 1.0]), 25, 9, rng, size=1000)
    fan = S0 * tensors(long, axes, 2e-3, 0.2e-3).mean(axis=0)
    slab = add_noise(np.tile(fan, (4, *scans[1][2].shape[1:3], 1)), S0 / 18, rng)
    with_fans = np.concatenate([scans[1][2], slab])
    # Four coils give the background a floor that no Rician noise has.
    air = np.linalg.norm(rng.normal(0, S0 / 18, (500, len(long.bvals), 8)), axis=-1)

    def measure() -> np.ndarray:
        start, wrong, false, held = time.process_time(), [[], []], [[], []], []
        for scene in scenes:
            peaks = fit_all(scene.gtab, scene.data, spatial=False)[0].peak_dirs
            wrong[0].append(1 - is_correct(scene.truth, peaks).mean())
        for gtab, volume, data in scans:
            for k, fit in enumerate(fit_all(gtab, data)):
                truth = volume.truth[volume.clear][:, :3]
                wrong[k].append(
                    1 - is_correct(truth, fit.peak_dirs[volume.clear]).mean()
                )
                false[k].append(np.mean(fit.n_fascicles[volume.empty] > 0))
            dirs, truth = fit.peak_dirs[..., None, :], volume.truth[..., None, :, :]
            errors = degrees_between(dirs, truth).min(axis=-1)
            held.append(np.mean((errors <= fit.cone_angles)[errors < 20]))
        false[0].append(np.mean(EBPModel(long).fit(air, n_jobs=1).n_fascicles > 0))
        split = fit_all(long, with_fans)[1].n_fascicles[-3:] > 1
        shares = (np.mean(each) for each in (*wrong, split, *false, held))
        return np.array([*(100 * s for s in shares), time.process_time() - start])

    return measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all of the constants")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # a model that lacks a part may well warn
    if missing := set(constants.as_record().dtype.names) ^ set(REMOVED):
        parser.error(f"REMOVED and the constants differ in {sorted(missing)}")

    measure = make_measure(args.seed)
    measure()  # which compiles
    usual = measure()
    print(f"{'%, and seconds':20}", *(f"{name:>14}" for name in COLUMNS))
    print(f"{'':20}", *(f"{value:14.1f}" for value in usual))
    for name in args.names or REMOVED:
        with patch.object(
            constants, name, type(getattr(constants, name))(REMOVED[name])
        ):
            changes = measure() - usual
        print(f"{name:20}", *(f"{value:+14.1f}" for value in changes), flush=True)


if __name__ == "__main__":
    main()
