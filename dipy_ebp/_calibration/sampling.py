"""Finding the voxels of a scan that can teach the model about its fascicles."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtri

from dipy_ebp._core.acquisition import Acquisition, quadratics
from dipy_ebp._core.arrays import Floats, Integers

Reader = Callable[[Integers], Floats]  # from positions to rows of signals

_MAX_CANDIDATES = 40_000
_MAX_SAMPLE = 1000
_BATCH = 2000
_FALSE_ALARM = 1e-3

# A voxel needs this share of the anisotropy of the scan's clearest voxels. Those are
# taken a little way down the ranking, past any artefacts.
_LEAST_SHARE = 0.2
_REFERENCE_RANK, _REFERENCE_QUANTILE = 100, 0.05


def signal_bases(acquisition: Acquisition) -> tuple[Floats, Floats]:
    """Return orthonormal bases of isotropic and of tensor-like weighted signals."""
    weighted = ~acquisition.is_b0
    isotropic = orth(acquisition.isotropic_basis()[weighted], 1e-6)
    angular = (
        quadratics(acquisition.bvecs[weighted]) * acquisition.shapes[weighted, None]
    )
    return isotropic, orth(angular - isotropic @ (isotropic.T @ angular), 1e-2)


def _anisotropy(
    acquisition: Acquisition, bases: tuple[Floats, Floats], data: Floats
) -> Floats:
    """Return the size of each voxel's tensor-like signal; 0 where noise explains it."""
    data = np.where(np.isfinite(data).all(axis=1, keepdims=True), data, 0)
    signal = data[:, ~acquisition.is_b0]
    isotropic, angular = bases
    residual = signal - signal @ isotropic @ isotropic.T
    power = np.sum((residual @ angular) ** 2, axis=1)
    real = power > 1e-10 * np.sum(signal**2, axis=1)
    spare = len(angular) - isotropic.shape[1] - angular.shape[1]
    if spare >= 4:
        noise = (np.sum(residual**2, axis=1) - power) / spare
        bar = angular.shape[1] * fdtri(angular.shape[1], spare, 1 - _FALSE_ALARM)
        real &= power > bar * noise
    if acquisition.is_b0.any():
        real &= data[:, acquisition.is_b0].mean(axis=1) > np.abs(signal).mean(axis=1)
    return np.sqrt(power) * real


def anisotropic_voxels(
    acquisition: Acquisition, read: Reader, positions: Integers
) -> Integers:
    """Return a bounded sample of anisotropic voxels, from shuffled positions.

    Anisotropy is measured in signal units, not as FA, so background, CSF and grey
    matter rank low, and a phantom's faint fibres still rank highest in their scan.
    """
    candidates = positions[:_MAX_CANDIDATES]
    bases, anisotropy = signal_bases(acquisition), np.zeros(len(candidates))
    for start in range(0, len(candidates), _BATCH):
        batch = slice(start, start + _BATCH)
        voxels = read(candidates[batch])
        anisotropy[batch] = _anisotropy(acquisition, bases, voxels)
    ranking = np.sort(anisotropy[anisotropy > 0])[::-1]
    # No more than chance would give is no evidence of tissue.
    if len(ranking) <= 3 * _FALSE_ALARM * len(candidates):
        return candidates[:0]
    reference = ranking[min(_REFERENCE_RANK, int(_REFERENCE_QUANTILE * len(ranking)))]
    return candidates[anisotropy > _LEAST_SHARE * reference][:_MAX_SAMPLE]
