"""Compare EBP with CSD on whole brains, in regions whose anatomy is known.

The midline callosum should have one peak, white matter should have at least one and
often more, and the ventricles should have none.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from brain_pictures import draw_peaks, draw_tractograms, track
from brain_regions import Brain, find_regions
from dipy.direction import PeaksAndMetrics
from peers import above
from simulation import count_peaks
from volume_peers import PEAK_SHARE, csd_pam

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.io import load_scan

STRICT_SHARE = 0.5  # the threshold in DIPY's tutorials
LEAST_PEAK = 0.1  # of the callosum's; without it, CSD has peaks in all water
STOP_FA, STOP_EBP = 0.15, 0.25
COLUMNS = "callosum: one", "white: none", "white: crossing", "ventricles: any"


def csd_order(brain: Brain) -> int:
    """Return the SH order that splits least of the callosum. High ones can fail."""

    def clean(order: int) -> float:
        region = brain.callosum
        pam = csd_pam(brain.gtab, brain.data, region, region, order=order)
        return np.mean(pam.peak_values[region, 1] == 0)

    return max((8, 6, 4), key=clean)


def csd_peaks(brain: Brain) -> tuple[PeaksAndMetrics, np.ndarray]:
    """Return CSD's result with the callosum's response, and its peaks as vectors."""
    mask = (brain.fa > STOP_FA) | brain.ventricles
    order = csd_order(brain)
    print(f"CSD has SH order {order}")
    pam = csd_pam(brain.gtab, brain.data, mask, brain.callosum, order=order)
    least = LEAST_PEAK * np.median(pam.peak_values[brain.callosum, 0])
    sizes = pam.peak_values * (pam.peak_values > least)
    return pam, pam.peak_dirs * sizes[..., None]


def fit_ebp(brain: Brain) -> dict[str, EBPFit]:
    """Return the fits of the default, the learned and the spatial model."""
    gtab, data, mask = brain.gtab, brain.data, brain.mask
    learned = EBPModel.from_data(gtab, data, mask=mask)
    scored = brain.white_matter | brain.callosum | brain.ventricles
    return {
        "EBP default": EBPModel(gtab).fit(data, mask=scored),
        "EBP learned": learned.fit(data, mask=scored),
        "EBP spatial": learned.fit(
            data, mask=mask, spatial=True, voxel_size=brain.voxel_size
        ),
    }


def print_counts(brain: Brain, counts: dict[str, np.ndarray]) -> None:
    """Print each method's row, from its number of peaks in each voxel."""
    print(f"{'% of voxels':18}", *(f"{column:>16}" for column in COLUMNS))
    regions = brain.callosum, brain.white_matter, brain.white_matter, brain.ventricles
    print(f"{'(voxels)':18}", *(f"{region.sum():16}" for region in regions))
    for name, count in counts.items():
        tests = count == 1, count == 0, count > 1, count > 0
        shares = (test[r].mean() for test, r in zip(tests, regions, strict=True))
        print(f"{name:18}", *(f"{100 * share:16.1f}" for share in shares), flush=True)


def compare(brain: Brain, pictures: Path | None) -> None:
    """Print one brain's table, and draw it to files whose names begin `pictures`."""
    (pam, csd), fits = csd_peaks(brain), fit_ebp(brain)
    counts = {
        f"CSD at {share}": count_peaks(above(csd, share))
        for share in (PEAK_SHARE, STRICT_SHARE)
    }
    print_counts(brain, counts | {name: fit.n_fascicles for name, fit in fits.items()})
    if pictures:
        fit = fits["EBP spatial"]
        peaks = {"CSD": csd, "EBP spatial": fit.peak_dirs * fit.fractions[..., None]}
        draw_peaks(brain, peaks, Path(f"{pictures}_peaks.png"))
        tractograms = {
            "CSD": track(brain, pam, brain.fa > STOP_FA),
            "EBP spatial": track(brain, fit.to_pam(), fit.stopping_map > STOP_EBP),
        }
        draw_tractograms(brain, tractograms, Path(f"{pictures}_tractograms.png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scans", nargs="+", type=Path, help="one-shell images, beside .bval and .bvec"
    )
    parser.add_argument("--pictures", type=Path, help="a folder to draw them in")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", category=PendingDeprecationWarning)
    warnings.filterwarnings("ignore", "Number of parameters required")  # CSD's order 8
    if args.pictures:
        args.pictures.mkdir(parents=True, exist_ok=True)

    for path in args.scans:
        name = path.name.removesuffix(".gz").removesuffix(".nii")
        tables = (path.with_name(f"{name}.{ending}") for ending in ("bval", "bvec"))
        data, affine, gtab, _ = load_scan(path, *tables)
        print(f"\n{name}")
        compare(
            find_regions(data, affine, gtab), args.pictures and args.pictures / name
        )


if __name__ == "__main__":
    main()
