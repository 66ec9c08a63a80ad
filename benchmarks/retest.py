"""Compare EBP with DTI and CSD on real scans, where the truth is not known.

It counts one scan's fascicles by tissue. For one shell, it can also count the peaks
that repeat, in a second scan or between two halves of the directions.
"""

import argparse
import warnings
from typing import Literal

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.dti import TensorModel
from peers import above, model_peaks
from simulation import MATCH_DEGREES, count_peaks, degrees_between

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.io import Scan, load_scan
from dipy_ebp.metrics import split_directions

WHITE_MATTER_FA, RESPONSE_FA, CSD_PEAK_SHARE = 0.3, 0.7, 0.25


def load(files: list[str], bvec_frame: Literal["fsl", "voxel"]) -> Scan:
    """Return a scan with a mask of the voxels that hold a signal."""
    data, affine, gtab, _ = load_scan(*files, bvec_frame=bvec_frame)
    data = data.astype(float)
    return Scan(data, affine, gtab, data[..., gtab.b0s_mask].mean(axis=-1) > 0)


def halves(scan: Scan) -> list[Scan]:
    gtab, parts = scan.gtab, []
    b0s, weighted = np.flatnonzero(gtab.b0s_mask), np.flatnonzero(~gtab.b0s_mask)
    for side, half in enumerate(split_directions(gtab.bvecs[weighted])):
        kept = np.r_[b0s[side::2], weighted[half]]
        table = gradient_table(gtab.bvals[kept], bvecs=gtab.bvecs[kept])
        parts.append(scan._replace(data=scan.data[..., kept], gtab=table))
    return parts


def make_csd(scan: Scan, fa: np.ndarray) -> ConstrainedSphericalDeconvModel:
    response = response_from_mask_ssst(scan.gtab, scan.data, fa > RESPONSE_FA)[0]
    return ConstrainedSphericalDeconvModel(scan.gtab, response)


def fit_ebp(scan: Scan) -> dict[str, EBPFit]:
    """Return EBP's fits. A scan that is a list of voxels gets no spatial one."""
    data, affine, gtab, mask = scan
    learned = EBPModel.from_data(gtab, data, mask=mask)
    fits = {
        "EBP default": EBPModel(gtab).fit(data, mask=mask),
        "EBP learned": learned.fit(data, mask=mask),
    }
    if np.count_nonzero(np.array(mask.shape) > 1) > 1:
        sides = nib.affines.voxel_sizes(affine)
        fits["EBP spatial"] = learned.fit(
            data, mask=mask, spatial=True, voxel_size=sides
        )
    return fits


def count_by_tissue(scan: Scan, fits: dict[str, EBPFit]) -> None:
    tensor = TensorModel(scan.gtab).fit(scan.data[scan.mask])
    tissues = {
        "FA > 0.4": tensor.fa > 0.4,
        "FA < 0.15, MD < 1e-3": (tensor.fa < 0.15) & (tensor.md < 1e-3),
        "MD > 1.8e-3": tensor.md > 1.8e-3,
    }
    print("Voxels, and the % of them with 0, 1, 2 and more fascicles")
    for name, fit in fits.items():
        counts = np.minimum(fit.n_fascicles[scan.mask], 3)
        for tissue, inside in tissues.items():
            if inside.any():
                shares = np.bincount(counts[inside], minlength=4) / inside.sum()
                print(
                    f"{name:13}{tissue:22}{inside.sum():7}", np.round(100 * shares, 1)
                )


def count_repeated_peaks(
    scans: list[Scan], fits: list[dict[str, EBPFit]], fa: np.ndarray
) -> None:
    white = fa > WHITE_MATTER_FA
    found = (model_peaks(make_csd(scan, fa), scan.data[white]) for scan in scans)
    peaks = {"CSD": [above(each, CSD_PEAK_SHARE) for each in found]}
    peaks |= {name: [each[name].peak_dirs[white] for each in fits] for name in fits[0]}
    for name, (first, second) in peaks.items():
        nearest = degrees_between(first[:, :, None], second[:, None]).min(axis=2)
        confirmed = np.sum(nearest < MATCH_DEGREES, axis=1).mean()
        rest = count_peaks(first).mean() - confirmed
        print(f"{name:13}confirmed peaks {confirmed:.3f}, unconfirmed {rest:.3f}")


def predict_repeat(
    scan: Scan, repeat: Scan, fits: dict[str, EBPFit], fa: np.ndarray
) -> None:
    white = fa > WHITE_MATTER_FA
    first, second = scan.data[white], repeat.data[white]

    def error(signal: np.ndarray) -> np.ndarray:
        return np.linalg.norm((signal - second)[:, ~repeat.gtab.b0s_mask], axis=1)

    tensor, csd = TensorModel(scan.gtab, return_S0_hat=True), make_csd(scan, fa)
    harmonics = csd.fit(first).shm_coeff
    signals = {
        "DTI": tensor.fit(first).predict(repeat.gtab),
        "CSD": csd.predict(harmonics, gtab=repeat.gtab, S0=csd.response[1]),
    }
    signals |= {name: fit[white].predict(repeat.gtab) for name, fit in fits.items()}
    for name, signal in signals.items():
        print(f"{name:13}relative RMSE {np.median(error(signal) / error(first)):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs=3, help="the image, b-values and b-vectors")
    parser.add_argument("--repeat", nargs=3, help="the same for a repeat of the scan")
    parser.add_argument("--halves", action="store_true", help="needs two or more b0s")
    parser.add_argument("--bvec_frame", choices=["fsl", "voxel"], default="fsl")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    scan = load(args.scan, args.bvec_frame)
    fits = fit_ebp(scan)
    count_by_tissue(scan, fits)
    if args.halves:
        fa = TensorModel(scan.gtab).fit(scan.data, mask=scan.mask).fa
        parts = halves(scan)
        count_repeated_peaks(parts, [fit_ebp(part) for part in parts], fa)
    if args.repeat:
        repeat = load(args.repeat, args.bvec_frame)
        fa = (
            TensorModel(scan.gtab).fit((scan.data + repeat.data) / 2, mask=scan.mask).fa
        )
        count_repeated_peaks([scan, repeat], [fits, fit_ebp(repeat)], fa)
        predict_repeat(scan, repeat, fits, fa)


if __name__ == "__main__":
    main()
