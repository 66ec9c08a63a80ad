"""Time EBP beside its peers, and measure its scaling, memory and start-up.

Run it on an idle computer, with OPENBLAS_NUM_THREADS=1 so that DIPY has one thread.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from bundles import LAYOUTS, make_phantom
from dipy.core.gradients import gradient_table
from peers import HAS_MRTRIX, csd_model, model_peaks, mrtrix
from simulation import Scene, coherent, make_gtab, make_scene

from dipy_ebp import EBPModel

SNR = 25
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}

FIRST_FIT = """
import time, numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_3shell_gtab
import dipy.direction, dipy.reconst.csdeconv
gtab, start = get_3shell_gtab(), time.perf_counter()
from dipy_ebp import EBPModel
EBPModel(gtab).fit(np.exp(-1e-3 * gtab.bvals)).peak_dirs
print(time.perf_counter() - start)
"""


def seconds(jobs: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Return each job's best time. They take turns, so that load falls on all alike."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def against_peers(scene: Scene, multi_shell: bool) -> None:
    csd, shell = csd_model(scene)
    jobs = {"EBP": lambda: EBPModel(scene.gtab).fit(scene.data, n_jobs=1).peak_dirs}
    if not multi_shell:
        jobs["DIPY CSD"] = lambda: model_peaks(csd, shell)
        jobs["EBP by peaks_from_model"] = lambda: model_peaks(
            EBPModel(scene.gtab), shell
        )
    if HAS_MRTRIX:
        with mrtrix(scene, multi_shell) as find_peaks:
            times = seconds({**jobs, f"MRtrix3 {'MSMT-' * multi_shell}CSD": find_peaks})
    else:
        times = seconds(jobs)
    print(f"One thread, {scene.data.shape[1]} measurements, signal to peaks")
    for name, taken in times.items():
        each, ratio = 1e6 * taken / len(scene.data), taken / times["EBP"]
        print(f"  {name:25}{each:7.0f} µs a voxel {ratio:6.1f} times EBP")


def by_length(scene: Scene, copies: int = 5) -> None:
    """Split a voxel's time into what grows with the scan's length and what does not."""
    gtab = gradient_table(
        np.tile(scene.gtab.bvals, copies), bvecs=np.tile(scene.gtab.bvecs, (copies, 1))
    )
    # With as much more noise, the long scan tells the same, and is searched alike.
    long = make_scene(gtab, coherent, SNR / np.sqrt(copies), len(scene.data))
    square = np.ones((1000, 1000), dtype=np.float32)
    jobs = {
        name: partial(EBPModel(each.gtab).fit, each.data, n_jobs=1)
        for name, each in (("short", scene), ("long", long))
    }
    times = seconds({**jobs, "product": lambda: square @ square})
    short, extra = times["short"], (times["long"] - times["short"]) / (copies - 1)
    each = 1e6 * extra / scene.data.size
    print(f"A voxel: {1e6 * (short - extra) / len(scene.data):.0f} µs", end=" ")
    print(f"and {each:.2f} µs a measurement")
    print(f"BLAS, in single precision: {2 / times['product']:.0f} GFLOP/s")


def scaling(scene: Scene) -> None:
    model = EBPModel(scene.gtab)

    def fit(n_voxels: int, n_jobs: int) -> Callable[[], object]:
        copies = n_voxels // len(scene.data)
        data = np.broadcast_to(scene.data, (copies, *scene.data.shape))
        return lambda: model.fit(data, n_jobs=n_jobs).peak_dirs

    # Ten small fits, since the best time of one short job would escape load more often.
    small = fit(10**4, 1)
    jobs = {"one": fit(10**5, 1), "two": fit(10**5, 2)}
    times = seconds({**jobs, "ten small": lambda: [small() for _ in range(10)]}, 3)
    growth = 10 * times["one"] / times["ten small"]
    print(f"Two threads: {times['one'] / times['two']:.2f} times as fast as one")
    print(f"Ten times the voxels: {growth:.1f} times as long")
    tracemalloc.start()
    fit(10**6, -1)()
    print(f"A million voxels: {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB")
    tracemalloc.stop()
    volume = np.broadcast_to(scene.data, (500, *scene.data.shape))
    taken = seconds({"learn": lambda: EBPModel.from_data(scene.gtab, volume)})["learn"]
    print(f"from_data on a million voxels: {taken:.1f} s")


def with_neighbours() -> None:
    gtab = make_gtab({0: 2, 1000: 30})
    phantom = make_phantom(gtab, LAYOUTS["60° crossing"], snr=20)
    data, mask = np.tile(phantom.data, (1, 1, 8, 1)), np.tile(phantom.mask, (1, 1, 8))
    fit = partial(EBPModel.from_data(gtab, data).fit, data, mask=mask, n_jobs=1)
    times = seconds({"alone": fit, "spatial": partial(fit, spatial=True)})
    print(f"With neighbours: {times['spatial'] / times['alone']:.1f} times as long")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for name in "The first fit ever", "The first fit of a later process":
            env = {**os.environ, "NUMBA_CACHE_DIR": cache}
            taken = subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=env)
            print(f"{name}, with the import: {float(taken):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers_only", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    hardi = make_scene(make_gtab({0: 6, 3000: 64}), coherent, SNR, 2000)
    shells = make_scene(
        make_gtab({0: 9, 1000: 45, 2000: 45, 3000: 45}), coherent, SNR, 1000
    )
    against_peers(hardi, multi_shell=False)
    against_peers(shells, multi_shell=True)
    if args.peers_only:
        return
    by_length(hardi)
    scaling(hardi)
    with_neighbours()
    start_up()
    if platform.machine() in ("x86_64", "AMD64"):
        print("Compiled for AVX2 alone:", flush=True)
        program = [sys.executable, __file__, "--peers_only"]
        subprocess.run(program, env=os.environ | AVX2, check=True)


if __name__ == "__main__":
    main()
