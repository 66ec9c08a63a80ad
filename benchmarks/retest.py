"""Compare EBP with DTI and CSD on real scans, where the truth is not known.

Given one scan, it counts fascicles by tissue. Given a repeat of that scan too, it
measures how well the first predicts the second, and how many peaks repeat.
"""

import argparse
import warnings

import numpy as np
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.dti import TensorModel
from peers import above, model_peaks
from simulation import MATCH_DEGREES, count_peaks, degrees_between

from dipy_ebp import EBPModel
from dipy_ebp.io import Scan, load_scan


def ebp_models(scan: Scan) -> dict[str, EBPModel]:
    return {
        "EBP default": EBPModel(scan.gtab),
        "EBP learned": EBPModel.from_data(scan.gtab, scan.data),
    }


def count_by_tissue(scan: Scan) -> None:
    tensor = TensorModel(scan.gtab).fit(scan.data)
    tissues = {
        "All voxels": scan.mask,
        "FA > 0.4": tensor.fa > 0.4,
        "FA < 0.15, MD < 1e-3": (tensor.fa < 0.15) & (tensor.md < 1e-3),
        "MD > 1.8e-3": tensor.md > 1.8e-3,
    }
    print(f"{'% with 0, 1, 2, 3+ fascicles':42}")
    for name, model in ebp_models(scan).items():
        counts = np.minimum(model.fit(scan.data).n_fascicles, 3)
        for tissue, inside in tissues.items():
            if inside.any():
                shares = np.bincount(counts[inside], minlength=4) / inside.sum()
                print(
                    f"{name:13}{tissue:22}{inside.sum():7}", np.round(100 * shares, 1)
                )


def compare_repeats(scans: list[Scan]) -> None:
    gtabs = [scan.gtab for scan in scans]
    fa = TensorModel(gtabs[0]).fit(np.mean([scan.data for scan in scans], axis=0)).fa
    voxels = [scan.data[fa > 0.3].astype(float) for scan in scans]

    def error(signal: np.ndarray) -> np.ndarray:
        return np.linalg.norm((signal - voxels[1])[:, ~gtabs[1].b0s_mask], axis=1)

    def report(name: str, predicted: np.ndarray, peaks: list[np.ndarray]) -> None:
        relative = np.median(error(predicted) / error(voxels[0]))
        line = f"{name:13}relative RMSE {relative:.3f}"
        if peaks:
            nearest = degrees_between(peaks[0][:, :, None], peaks[1][:, None]).min(2)
            confirmed = np.sum(nearest < MATCH_DEGREES, axis=1).mean()
            rest = count_peaks(peaks[0]).mean() - confirmed
            line += f"  confirmed peaks {confirmed:.3f}  unconfirmed {rest:.3f}"
        print(line)

    tensors = TensorModel(gtabs[0], return_S0_hat=True).fit(voxels[0])
    report("DTI", tensors.predict(gtabs[1]), [])
    response = response_from_mask_ssst(gtabs[0], scans[0].data, fa > 0.7)[0]
    csd = [ConstrainedSphericalDeconvModel(gtab, response) for gtab in gtabs]
    report(
        "CSD",
        csd[0].predict(csd[0].fit(voxels[0]).shm_coeff, gtab=gtabs[1], S0=response[1]),
        [above(model_peaks(*pair), 0.25) for pair in zip(csd, voxels, strict=True)],
    )
    models = [ebp_models(scan) for scan in scans]
    for name in models[0]:
        fits = [each[name].fit(data) for each, data in zip(models, voxels, strict=True)]
        report(name, fits[0].predict(gtabs[1]), [fit.peak_dirs for fit in fits])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs=3, help="the image, b-values and b-vectors")
    parser.add_argument(
        "--repeat", nargs=3, help="the same for one single-shell repeat"
    )
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    scan = load_scan(*args.scan)
    count_by_tissue(scan)
    if args.repeat:
        compare_repeats([scan, load_scan(*args.repeat)])


if __name__ == "__main__":
    main()
