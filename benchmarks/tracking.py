"""Track through phantoms from EBP and from CSD, with the same seeds.

First dipy_ebp's own call meets CSD with its best tracker and settings. Then each of
DIPY's trackers, at its defaults, is given both reconstructions.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from bundles import LAYOUTS, U_TURN, Phantom, Score, make_phantom, score
from dipy.core.gradients import GradientTable
from dipy.direction import PeaksAndMetrics
from dipy.tracking import tracker
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.utils import random_seeds_from_mask
from simulation import FREE_WATER, S0, add_noise, coherent, make_gtab, unit
from volume_peers import csd_pam, denoise

from dipy_ebp import EBPModel
from dipy_ebp.tracking import track

TRACKERS = ("eudx", "deterministic", "probabilistic", "ptt")
PROTOCOLS = {"research": {0: 4, 3000: 64}, "clinical": {0: 3, 1000: 30}}
METHODS = ("CSD", "MP-PCA + CSD", "EBP voxelwise", "EBP spatial")


Tracking = Callable[[], Iterable[np.ndarray]]


def three_way(gtab: GradientTable, snr: float, seed: int = 0) -> Phantom:
    """Return three straight bundles that cross at 70 to 85 degrees, in a cube of water.

    They share the crossing as 45, 35 and 20%, much as in the corona radiata.
    """
    rng = np.random.default_rng(seed)
    axes = unit(np.array([[0.2, 0.1, 1], [0.1, 1, 0], [1, 0.15, 0.15]]))
    places = np.moveaxis(np.indices((31, 31, 31)), 0, -1) - 15
    along = np.moveaxis(places @ axes.T, -1, 0)
    bundles = ((places**2).sum(axis=-1) - along**2 < 2.5**2) & (np.abs(along) < 14)
    ends = np.zeros(places.shape[:3], dtype=int)
    for k, inside in enumerate(bundles):
        ends[inside & (along[k] < -11)] = 2 * k + 1
        ends[inside & (along[k] > 11)] = 2 * k + 2

    weights = bundles * np.reshape([0.45, 0.35, 0.2], (3, 1, 1, 1))
    total = weights.sum(axis=0)
    clean = (total == 0)[..., None] * np.exp(-gtab.bvals * FREE_WATER)
    for k, x, y, z in np.argwhere(bundles):
        share = weights[k, x, y, z] / total[x, y, z]
        clean[x, y, z] += share * coherent(gtab, axes[k], rng)
    return Phantom(add_noise(S0 * clean, S0 / snr, rng), bundles, ends)


def make_phantoms(gtab: GradientTable, snr: float) -> dict[str, Phantom]:
    """Return the phantoms through which `track` is scored, by name."""
    layouts = enumerate({**LAYOUTS, "U-turn": U_TURN}.items())
    flat = {name: make_phantom(gtab, lines, snr, at) for at, (name, lines) in layouts}
    return {**flat, "three-way": three_way(gtab, snr)}


def seeds_in_ends(phantom: Phantom, n_seeds: int) -> np.ndarray:
    """Return the same random points in the bundles' ends at every call."""
    return random_seeds_from_mask(
        phantom.ends > 0,
        np.eye(4),
        seeds_count=n_seeds,
        seed_count_per_voxel=False,
        random_seed=0,
    )


def dipy_tracking(
    phantom: Phantom, pam: PeaksAndMetrics, method: str, n_seeds: int, **options: float
) -> Iterable[np.ndarray]:
    """Return the streamlines of one of DIPY's trackers, within the true bundles."""
    source = {"pam": pam} if method == "eudx" else {"sh": pam.shm_coeff}
    return getattr(tracker, f"{method}_tracking")(
        seeds_in_ends(phantom, n_seeds),
        BinaryStoppingCriterion(phantom.mask),
        np.eye(4),
        random_seed=1,
        nbr_threads=1,
        **source,
        **options,
    )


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
        found = (dipy_tracking(phantom, pam, name, n_seeds) for name in TRACKERS)
        scores.append([score(phantom, streamlines) for streamlines in found])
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


def csd_trackings(
    gtab: GradientTable, phantom: Phantom, n_seeds: int
) -> dict[str, list[Tracking]]:
    """Return what an expert might try; the first of each kind is as DIPY has it."""
    tried: dict[str, list[Tracking]] = {"deterministic": [], "probabilistic": []}
    for method in METHODS[:2]:
        run = partial(dipy_tracking, phantom, reconstruct(gtab, phantom, method))
        tried["deterministic"].append(partial(run, "deterministic", n_seeds))
        tried["deterministic"] += [
            partial(run, "eudx", n_seeds, max_angle=angle, step_size=0.1, max_cross=1)
            for angle in (20, 30, 45)
        ]
        tried["probabilistic"] += [
            partial(run, "probabilistic", n_seeds, pmf_threshold=least)
            for least in (0.1, 0.5)
        ]
    return tried


def outcome(phantom: Phantom, tracking: Tracking, n_seeds: int) -> list[float]:
    """Return the percentages of seeds that are valid and invalid, and the CPU time."""
    start = time.process_time()
    streamlines = list(tracking())
    seconds = time.process_time() - start
    shares = score(phantom, streamlines)[:2]
    return [*(100 * share * len(streamlines) / n_seeds for share in shares), seconds]


def compare_own_call(protocol: str, snr: float, n_seeds: int) -> None:
    """Print `track` beside the one setting for CSD that does best over all layouts."""
    gtab = make_gtab(PROTOCOLS[protocol])
    phantoms = make_phantoms(gtab, snr)
    outcomes: dict[str, list] = {"deterministic": [], "probabilistic": []}
    for phantom in phantoms.values():
        model = EBPModel.from_data(gtab, phantom.data)
        fit = model.fit(phantom.data, mask=phantom.mask, spatial=True)
        ours = partial(track, fit, seeds_in_ends(phantom, n_seeds), np.eye(4), n_jobs=1)
        for kind, peers in csd_trackings(gtab, phantom, n_seeds).items():
            own = partial(ours, probabilistic=kind == "probabilistic", rng=1)
            outcomes[kind].append([outcome(phantom, t, n_seeds) for t in (own, *peers)])
    tables = {kind: np.array(rows) for kind, rows in outcomes.items()}
    peer_seconds = tables["probabilistic"][:, 1, 2].sum()

    print(f"\n{protocol}, valid / invalid in % of seeds, for CSD's best and for track")
    for kind, table in tables.items():
        best = 1 + (table[:, 1:, 0] - table[:, 1:, 1]).sum(axis=0).argmax()
        for name, row in zip(
            [*phantoms, "mean"], [*table, table.mean(axis=0)], strict=True
        ):
            cells = (f"{row[at, 0]:8.0f} / {row[at, 1]:4.1f}" for at in (best, 0))
            print(f"{kind:15}{name:15}", *cells)
        ratio = peer_seconds / table[:, 0, 2].sum()
        print(f"{kind:15}{ratio:.1f} times as fast as DIPY's probabilistic tracker")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--protocol", choices=PROTOCOLS, help="by default, both")
    parser.add_argument("--snr", type=float, default=20)
    parser.add_argument("--seeds", type=int, default=1000, help="for each layout")
    parser.add_argument("--only", choices=("track", "dipy"), help="by default, both")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    warnings.filterwarnings("ignore", "Number of parameters required")  # CSD's order 8

    for protocol in [args.protocol] if args.protocol else PROTOCOLS:
        if args.only != "dipy":
            compare_own_call(protocol, args.snr, args.seeds)
        if args.only != "track":
            scores = [measure(protocol, name, args.snr, args.seeds) for name in METHODS]
            print_scores(protocol, np.stack(scores, axis=-1))


if __name__ == "__main__":
    main()
