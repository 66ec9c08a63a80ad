"""Tissue under any b-tensors, and the tables that real gradient coils give a voxel."""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from simulation import S0, add_noise, crossing, make_gtab, random_axes, spread_axes


def tensor_table(**shells: dict[float, int]) -> GradientTable:
    """Return a table with b-tensors, given the shells of LTE, PTE and STE."""
    parts = [make_gtab(each, seed) for seed, each in enumerate(shells.values())]
    return gradient_table(
        np.concatenate([part.bvals for part in parts]),
        bvecs=np.vstack([part.bvecs for part in parts]),
        btens=np.repeat(list(shells), [len(part.bvals) for part in parts]),
    )


def btens_of(gtab: GradientTable) -> np.ndarray:
    linear = np.einsum("n,ni,nj->nij", gtab.bvals, gtab.bvecs, gtab.bvecs)
    return linear if gtab.btens is None else gtab.btens


def bent(btens: np.ndarray, grad_dev: np.ndarray) -> np.ndarray:
    """Return the b-tensors of a voxel, with its nine numbers read as FSL reads them."""
    matrix = np.eye(3) + np.reshape(grad_dev, (3, 3), order="F")
    return matrix @ btens @ matrix.T


def zeppelins(
    btens: np.ndarray, axes: np.ndarray, axial: float, radial: float
) -> np.ndarray:
    """Return the signal of an axially symmetric tensor along each axis."""
    along = np.einsum("ki,nij,kj->kn", axes, btens, axes, optimize=True)
    return np.exp(
        -radial * np.trace(btens, axis1=1, axis2=2) - (axial - radial) * along
    )


def water(btens: np.ndarray, diffusivity: float) -> np.ndarray:
    return np.exp(-diffusivity * np.trace(btens, axis1=1, axis2=2))


def bundle(btens: np.ndarray, axis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sticks and the hindered water between them, nearly parallel."""
    axes = spread_axes(axis, *2 * [rng.uniform(4, 12)], rng, 30)
    axonal, axial = rng.uniform(0.4, 0.7), rng.uniform(1.7e-3, 2.4e-3)
    outside = zeppelins(btens, axes, 0.9 * axial, rng.uniform(0.5e-3, 0.9e-3))
    inside = zeppelins(btens, axes, axial, 0)
    return np.mean(axonal * inside + (1 - axonal) * outside, axis=0)


def scan(
    gtab: GradientTable,
    counts: np.ndarray,
    snr: float,
    grad_dev: np.ndarray | None = None,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return voxels with these numbers of bundles, 0 for grey matter, and the truth."""
    rng, nominal = np.random.default_rng(seed), btens_of(gtab)
    clean, truth = np.zeros((len(counts), len(nominal))), np.zeros((len(counts), 3, 3))
    for v, count in enumerate(counts):
        btens = nominal if grad_dev is None else bent(nominal, grad_dev[v])
        clean[v] = water(btens, 0.8e-3)
        if count:
            axes = random_axes(1, 0.1, rng)
            axes = crossing(rng.uniform(60, 90), rng) if count == 2 else axes
            truth[v, :count] = axes
            clean[v] = np.mean([bundle(btens, axis, rng) for axis in axes], axis=0)
    return add_noise(S0 * clean, S0 / snr, rng), truth
