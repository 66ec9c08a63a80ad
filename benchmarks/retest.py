"""Compare EBP with DTI and CSD on real scans, where the truth is not known.

It counts one scan's fascicles by tissue. For one shell, it can also count the peaks
that repeat, in a second scan or between two halves of the directions.
"""

import argparse
import warnings

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.dti import TensorModel
from peers import above, model_peaks
from simulation import MATCH_DEGREES, count_peaks, degrees_between

from dipy_ebp import EBPModel
from dipy_ebp.io import Scan, load_scan
from dipy_ebp.metrics import split_directions

WHITE_MATTER_FA, RESPONSE_FA, CSD_PEAK_SHARE = 0.3, 0.7, 0.25


def load(files: list[str]) -> Scan:
    """Return a scan as a list of its voxels."""
    data, affine, gtab, _ = load_scan(*files)
    data = data.reshape(-1, data.shape[-1]).astype(float)
    return Scan(data, affine, gtab, data[:, gtab.b0s_mask].mean(axis=1) > 0)


def halves(scan: Scan) -> list[Scan]:
    gtab, parts = scan.gtab, []
    b0s, weighted = np.flatnonzero(gtab.b0s_mask), np.flatnonzero(~gtab.b0s_mask)
    for side, half in enumerate(split_directions(gtab.bvecs[weighted])):
        kept = np.r_[b0s[side::2], weighted[half]]
        table = gradient_table(gtab.bvals[kept], bvecs=gtab.bvecs[kept])
        parts.append(scan._replace(data=scan.data[:, kept], gtab=table))
    return parts


def make_models(scan: Scan, fa: np.ndarray | None = None) -> dict:
    """Return EBP's two models, and CSD if there is an FA to find its response by."""
    models = {}
    if fa is not None:
        response = response_from_mask_ssst(scan.gtab, scan.data, fa > RESPONSE_FA)[0]
        models["CSD"] = ConstrainedSphericalDeconvModel(scan.gtab, response)
    models["EBP default"] = EBPModel(scan.gtab)
    models["EBP learned"] = EBPModel.from_data(scan.gtab, scan.data)
    return models


def count_by_tissue(scan: Scan) -> None:
    voxels = scan.data[scan.mask]
    tensor = TensorModel(scan.gtab).fit(voxels)
    tissues = {
        "FA > 0.4": tensor.fa > 0.4,
        "FA < 0.15, MD < 1e-3": (tensor.fa < 0.15) & (tensor.md < 1e-3),
        "MD > 1.8e-3": tensor.md > 1.8e-3,
    }
    print("Voxels, and the % of them with 0, 1, 2 and more fascicles")
    for name, model in make_models(scan).items():
        counts = np.minimum(model.fit(voxels).n_fascicles, 3)
        for tissue, inside in tissues.items():
            if inside.any():
                shares = np.bincount(counts[inside], minlength=4) / inside.sum()
                print(
                    f"{name:13}{tissue:22}{inside.sum():7}", np.round(100 * shares, 1)
                )


def count_repeated_peaks(scans: list[Scan], fa: np.ndarray) -> None:
    peaks: dict[str, list[np.ndarray]] = {}
    for scan in scans:
        voxels = scan.data[fa > WHITE_MATTER_FA]
        for name, model in make_models(scan, fa).items():
            if name == "CSD":
                found = above(model_peaks(model, voxels), CSD_PEAK_SHARE)
            else:
                found = model.fit(voxels).peak_dirs
            peaks.setdefault(name, []).append(found)
    for name, (first, second) in peaks.items():
        nearest = degrees_between(first[:, :, None], second[:, None]).min(axis=2)
        confirmed = np.sum(nearest < MATCH_DEGREES, axis=1).mean()
        rest = count_peaks(first).mean() - confirmed
        print(f"{name:13}confirmed peaks {confirmed:.3f}, unconfirmed {rest:.3f}")


def predict_repeat(scan: Scan, repeat: Scan, fa: np.ndarray) -> None:
    first, second = (each.data[fa > WHITE_MATTER_FA] for each in (scan, repeat))

    def error(signal: np.ndarray) -> np.ndarray:
        return np.linalg.norm((signal - second)[:, ~repeat.gtab.b0s_mask], axis=1)

    models = {
        "DTI": TensorModel(scan.gtab, return_S0_hat=True),
        **make_models(scan, fa),
    }
    for name, model in models.items():
        fit = model.fit(first)
        if name == "CSD":
            signal = model.predict(
                fit.shm_coeff, gtab=repeat.gtab, S0=model.response[1]
            )
        else:
            signal = fit.predict(repeat.gtab)
        print(f"{name:13}relative RMSE {np.median(error(signal) / error(first)):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs=3, help="the image, b-values and b-vectors")
    parser.add_argument("--repeat", nargs=3, help="the same for a repeat of the scan")
    parser.add_argument("--halves", action="store_true", help="needs two or more b0s")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    scan = load(args.scan)
    count_by_tissue(scan)
    if args.halves:
        fa = TensorModel(scan.gtab).fit(scan.data, mask=scan.mask).fa
        count_repeated_peaks(halves(scan), fa)
    if args.repeat:
        repeat = load(args.repeat)
        fa = (
            TensorModel(scan.gtab).fit((scan.data + repeat.data) / 2, mask=scan.mask).fa
        )
        count_repeated_peaks([scan, repeat], fa)
        predict_repeat(scan, repeat, fa)


if __name__ == "__main__":
    main()
