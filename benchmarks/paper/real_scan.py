"""Experiment 3: maps of held-out error on a real scan, for DTI, NNLS and EBP.

Every method fits the same half of the directions, and is scored on the other half.
The published algorithm stops on that half, so its score there is optimistic. Its
nested variant never sees that half, and no method sees a second scan.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from diffusion_methods import (
    DEFAULT,
    DRAWN,
    fit_all,
    print_table,
    rmse,
    validation_half,
)
from dipy.data import get_fnames
from dipy.reconst.dti import TensorModel
from paper_figures import new_figure, parse_output_options, save_figure

from dipy_ebp import EBPFit
from dipy_ebp.io import Scan, load_scan

WHITE_MATTER_FA = 0.3
N_QUICK_VOXELS = 40
SAME_AXIS_COSINE = np.cos(np.radians(3))

Errors = dict[str, dict[str, np.ndarray]]  # by scoring data, then by method


def read_scans(parser: ArgumentParser, options: Namespace) -> list[Scan]:
    """Return the scan to fit, then the second one if there is one."""
    if options.second_scan and not options.scan:
        parser.error("--second_scan needs --scan")
    files = [options.scan or get_fnames(name="small_64D"), options.second_scan]
    try:
        scans = [
            load_scan(*paths, mask=options.mask, bvec_frame=options.bvec_frame)
            for paths in files
            if paths
        ]
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if scans[-1].mask.shape != scans[0].mask.shape:
        parser.error("the two scans must be on the same grid")
    if not scans[0].gtab.b0s_mask.any():
        parser.error("the scan has no b0, which DTI needs")
    return scans


def scorable(scan: Scan) -> np.ndarray:
    """Return the mask's voxels that are finite and have a signal."""
    has_signal = scan.data.mean(axis=-1) > 0
    return scan.mask & np.isfinite(scan.data).all(axis=-1) & has_signal


def noise_level(first: Scan, second: Scan, mask: np.ndarray) -> np.ndarray | None:
    """Return the RMSE of a perfect model, if the scans repeat the same measurements."""
    weighted = ~first.gtab.b0s_mask
    if first.data.shape != second.data.shape:
        return None
    cosines = np.abs(np.sum(first.gtab.bvecs * second.gtab.bvecs, axis=1))
    if cosines[weighted].min() < SAME_AXIS_COSINE or not np.allclose(
        first.gtab.bvals, second.gtab.bvals, rtol=0.02
    ):
        return None
    difference = rmse(first.data[mask].astype(float), second.data[mask], weighted)
    return difference / np.sqrt(2)


def draw(
    errors: Errors, fa: np.ndarray, mask: np.ndarray, zooms: np.ndarray, out_dir: Path
) -> None:
    """Draw the slice through the mask's middle, with one row for each scoring data."""
    level = np.sort(np.nonzero(mask)[2])[mask.sum() // 2]

    def section(values: np.ndarray) -> np.ndarray:
        volume = np.full(mask.shape, np.nan)
        volume[mask] = values
        return volume[..., level].T

    figure = new_figure(8.6, 0.4 + 1.45 * len(errors))
    grid = figure.subplots(len(errors), 1 + len(DRAWN), squeeze=False)
    layout = {"origin": "lower", "aspect": zooms[1] / zooms[0]}
    for axes, (measure, values) in zip(grid, errors.items(), strict=True):
        image = axes[0].imshow(section(fa), "gray", vmin=0, vmax=1, **layout)
        figure.colorbar(
            image, ax=axes[0], location="left", shrink=0.8, aspect=12, label="FA"
        )
        maps = [section(values[name]) for name in DRAWN]
        low, high = np.nanpercentile(maps, (1, 99))
        for ax, errors_here in zip(axes[1:], maps, strict=True):
            image = ax.imshow(errors_here, "viridis", vmin=low, vmax=high, **layout)
        label = measure.replace(" on the ", ",\n")
        figure.colorbar(
            image,
            ax=axes[1:],
            shrink=0.8,
            aspect=12,
            extend="both",
            label=label,
            pad=0.02,
        )
    for ax, letter, name in zip(grid[0], "ABCDE", ["Anisotropy", *DRAWN], strict=True):
        ax.set_title(f"({letter}) {name}")
    for ax in grid.flat:
        ax.set_axis_off()
    save_figure(figure, out_dir, "real_scan")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    for name, text in (
        ("--scan", "by default, DIPY's bundled small_64D"),
        ("--second_scan", "a repeat, aligned to the first and in its intensity units"),
    ):
        parser.add_argument(name, nargs=3, metavar=("DWI", "BVAL", "BVEC"), help=text)
    parser.add_argument("--mask")
    parser.add_argument("--bvec_frame", choices=("fsl", "voxel"), default="fsl")
    options = parse_output_options(parser)
    scan, *repeats = scans = read_scans(parser, options)
    mask = np.logical_and.reduce([scorable(each) for each in scans])
    if mask.sum() < 2:
        parser.error("fewer than two voxels have a signal")
    if options.quick:
        mask[tuple(np.argwhere(mask)[N_QUICK_VOXELS:].T)] = False
    options.out_dir.mkdir(parents=True, exist_ok=True)

    data = scan.data[mask].astype(float)
    fits = fit_all(scan.gtab, data)
    tests = {"RMSE on the validation half": (scan, validation_half(scan.gtab))}
    for repeat in repeats:
        tests["RMSE on the second scan"] = repeat, ~repeat.gtab.b0s_mask
    errors = {
        measure: {
            name: rmse(fit.predict(test.gtab), test.data[mask], rows)
            for name, fit in fits.items()
        }
        for measure, (test, rows) in tests.items()
    }

    fa = TensorModel(scan.gtab).fit(data).fa
    noise = noise_level(scan, repeats[0], mask) if repeats else None
    regions = {"All": fa >= 0, f"FA > {WHITE_MATTER_FA}": fa > WHITE_MATTER_FA}
    default = fits[DEFAULT]
    assert isinstance(default, EBPFit)
    isotropic = default.kernels.count == 0
    for region, inside in regions.items():
        if inside.sum() > 1:
            print(f"\n{region}: {inside.sum()} voxels, in the data's units")
            regional = {
                measure: {name: error[inside] for name, error in values.items()}
                for measure, values in errors.items()
            }
            print_table(regional, digits=3)
            print(f"\n{DEFAULT} has no kernel in {isotropic[inside].mean():.0%}")
            if noise is not None:
                print(f"Noise, from the two scans: {noise[inside].mean():.2f}")
    draw(errors, fa, mask, np.linalg.norm(scan.affine[:3, :3], axis=0), options.out_dir)


if __name__ == "__main__":
    main()
