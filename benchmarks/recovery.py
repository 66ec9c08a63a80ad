"""Measure which properties of a bundle each protocol recovers; see README.rst.

Each voxel holds one bundle, grey matter and free water. The amounts of the last two
and the bundle's properties are drawn independently.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from simulation import FREE_WATER, S0, add_noise, make_gtab, spread_axes, unit

from dipy_ebp import EBPModel

# Each has 6 b0s and 90 weighted volumes, given as (b, shape): count.
PROTOCOLS = {
    "b=1000": {(1000, "LTE"): 90},
    "b=3000": {(3000, "LTE"): 90},
    "Two shells": {(1000, "LTE"): 30, (3000, "LTE"): 60},
    "Three shells": {(1000, "LTE"): 15, (2000, "LTE"): 30, (3000, "LTE"): 45},
    **{
        f"With {name}": {
            **{(1000, "LTE"): 20, (3000, "LTE"): 40},
            **{(1000, shape): 10, (3000, shape): 20},
        }
        for name, shape in (("planar", "PTE"), ("spherical", "STE"))
    },
}
# Each property's heading, the factor to its unit there, and the decimals of its error.
UNITS = {
    "Density": (1, 2),
    "Fraction": (1, 2),
    "Free water": (1, 2),
    "Axial": (1e3, 2),
    "Radial": (1e3, 2),
    "Dispersion": (1, 1),
}


class Tissue(NamedTuple):
    """One voxel's tissue, as rows of share, axial and radial diffusivity."""

    bundle: np.ndarray
    grey: np.ndarray
    density: float  # what `EBPFit.densities` should give for the pure bundle, over S0


def tensors(highest_b: float, rng: np.random.Generator) -> Tissue:
    """Return Gaussian compartments, which EBP's model can match exactly."""
    axial, radial = rng.uniform(1.5e-3, 2.3e-3), rng.uniform(0.15e-3, 0.5e-3)
    grey = np.array([[1, 0.8e-3, 0.8e-3]])
    return Tissue(np.array([[1, axial, radial]]), grey, np.exp(-highest_b * radial))


def sticks(highest_b: float, rng: np.random.Generator) -> Tissue:
    """Return axons in hindered water, and two pools of grey matter, which it cannot."""
    axonal, axial = rng.uniform(0.35, 0.75), rng.uniform(1.6e-3, 2.4e-3)
    hindered = rng.uniform(0.7, 1) * axial, rng.uniform(0.5e-3, 0.9e-3)
    fast = rng.uniform(0.9e-3, 1.1e-3)
    grey = np.array([[0.75, fast, fast], [0.25, 0.3 * fast, 0.3 * fast]])
    return Tissue(np.array([[axonal, axial, 0], [1 - axonal, *hindered]]), grey, axonal)


def make_table(protocol: dict[tuple[int, str], int]) -> GradientTable:
    """Return the protocol's table, with evenly spread directions in each part."""
    parts = {(0, "LTE"): 6, **protocol}
    bvecs = [make_gtab({b: n}, k).bvecs for k, ((b, _), n) in enumerate(parts.items())]
    bvals, shapes = (
        np.repeat(x, list(parts.values())) for x in zip(*parts, strict=True)
    )
    return gradient_table(bvals, bvecs=np.vstack(bvecs), btens=shapes)


def make_voxel(
    gtab: GradientTable, tissue: Tissue, rng: np.random.Generator
) -> tuple[np.ndarray, list[float]]:
    """Return a voxel's signal, and its true properties, in the order of `UNITS`."""
    free, grey, spread = rng.uniform(0, 0.3), rng.uniform(0, 0.3), rng.uniform(4, 18)
    axes = spread_axes(unit(rng.normal(size=3)), spread, spread, rng, size=200)
    squares = np.einsum("ai,aj->aij", axes, axes)
    along, b = np.tensordot(squares, gtab.btens, axes=([1, 2], [1, 2])), gtab.bvals
    fraction, signal = 1 - free - grey, free * np.exp(-b * FREE_WATER)
    for amount, compartments in (fraction, tissue.bundle), (grey, tissue.grey):
        for share, axial, radial in compartments:
            decay = b * radial + along * (axial - radial)
            signal += amount * share * np.exp(-decay).mean(axis=0)
    diffusivities = tissue.bundle[:, 0] @ tissue.bundle[:, 1:]
    return signal, [fraction * tissue.density, fraction, free, *diffusivities, spread]


def measure(
    gtab: GradientTable,
    draw: Callable[[float, np.random.Generator], Tissue],
    snr: float,
    n_voxels: int,
    seed: int,
) -> list[str]:
    """Return each property's correlation with the truth, and its mean error."""
    rng = np.random.default_rng(seed)
    tissues = (draw(gtab.bvals.max(), rng) for _ in range(n_voxels))
    voxels = (make_voxel(gtab, tissue, rng) for tissue in tissues)
    clean, truth = map(np.array, zip(*voxels, strict=True))
    data = add_noise(S0 * clean, S0 / snr, rng)
    fit = EBPModel.from_data(gtab, data).fit(data)
    found = (
        fit.densities.sum(axis=1) / S0,
        fit.fractions.sum(axis=1),
        fit.isotropic_fractions[:, 2],
        fit.ad[:, 0],
        fit.rd[:, 0],
        fit.dispersion[:, 0].mean(axis=1),
    )
    cells = []
    for ours, true, (scale, digits) in zip(found, truth.T, UNITS.values(), strict=True):
        correlation, bias = np.corrcoef(ours, true)[0, 1], scale * np.mean(ours - true)
        cells.append(f"{correlation:.2f} ({bias:+z.{digits}f})")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr", type=float, default=30)
    parser.add_argument("--n_voxels", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    tables = {name: make_table(protocol) for name, protocol in PROTOCOLS.items()}
    for draw in tensors, sticks:
        print(f"{draw.__name__.capitalize()}: protocol, {', '.join(UNITS)}")
        for name, gtab in tables.items():
            cells = measure(gtab, draw, args.snr, args.n_voxels, args.seed)
            print("  ", ", ".join([name, *cells]), flush=True)


if __name__ == "__main__":
    main()
