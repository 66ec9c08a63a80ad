"""Learning how the scanner's gain changed along the series.

The tissue's mean signal depends smoothly on a volume's b-value and direction, and not
on when it was acquired. So its logarithm is regressed on steps, where runs were joined,
and on a drift. What b and the direction could explain is never taken for gain.
"""

import warnings

import numpy as np

from dipy_ebp._calibration.series import alike_volumes, trend
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.gains import describe_gains, gain_change
from dipy_ebp._core.inputs import read_voxels, shuffled
from dipy_ebp._core.notes import TERMS

# Less than this costs next to no crossings, and motion or pulsation can mimic it.
_LEAST_CHANGE = 0.04
_LEAST_VOXELS, _MOST_VOXELS, _MOST_CHECKED = 20, 4000, 500
_LEAST_CHECKED = 30  # voxels a volume; on fewer, the check would slow the fit
_LEAST_SHARE = 0.75  # of the mean's change, which the typical voxel must show
_FAINTEST = 1e-3  # of a voxel's mean
_MOST_VOLUMES = 2000  # the time grows as their cube


def learn_gains(
    acquisition: Acquisition, data: np.ndarray, mask: np.ndarray
) -> Floats | None:
    """Return each volume's gain, with a warning; or None if the scan is steady."""
    positions = np.flatnonzero(mask)
    sample = positions[shuffled(data, positions)[:_MOST_VOXELS]]
    gains = _estimate(acquisition, data, sample)
    if _shown_change(acquisition, gains) < _LEAST_CHANGE:
        return None
    if TERMS.get().names_volumes:
        warnings.warn(
            f"{describe_gains(gains)} This is corrected; see model.gains.", stacklevel=3
        )
    return gains


def warn_of_gains(acquisition: Acquisition, data: np.ndarray, mask: np.ndarray) -> None:
    """Warn if a scan's gain changes in a way that the model does not allow for."""
    if np.count_nonzero(mask) < max(_LEAST_CHECKED * data.shape[-1], _MOST_CHECKED):
        return
    positions = np.flatnonzero(mask)
    gains = _estimate(acquisition, data, positions[:: len(positions) // _MOST_CHECKED])
    # The margin keeps this smaller sample from contradicting `learn_gains`.
    if _shown_change(acquisition, gains) > 1.5 * _LEAST_CHANGE:
        warnings.warn(
            f"The gain changes by {gain_change(gains):.0%} along the series, beyond "
            "what the model allows for, so some crossings will be lost. "
            f"{TERMS.get().calibrate}",
            stacklevel=3,
        )


def _shown_change(acquisition: Acquisition, gains: Floats) -> float:
    """Return the greatest change between volumes that have the same b-value.

    The rest is extrapolated: shells that come in blocks may each drift afresh.
    """
    return max(gain_change(gains[alike]) for alike in alike_volumes(acquisition))


def _estimate(acquisition: Acquisition, data: np.ndarray, sample: Integers) -> Floats:
    """Return the gains beyond the acquisition's own. Those of the b0s average 1."""
    steady = np.ones(data.shape[-1])
    if len(steady) > _MOST_VOLUMES:
        return steady
    tissue = _tissue(acquisition, read_voxels(data, sample) / acquisition.gains)
    if len(tissue) < _LEAST_VOXELS:
        return steady
    # An empty volume is one more fault, and has no logarithm.
    found = trend(acquisition, np.log(tissue.mean(axis=0).clip(_FAINTEST)))
    if found is None:
        return steady
    # Motion and eddy currents move the mean too, but only through the voxels at edges.
    if np.median(np.log(tissue.clip(_FAINTEST)) @ found.probe) < _LEAST_SHARE:
        return steady
    gains = np.exp(found.values)
    return gains / gains[acquisition.is_b0 | ~acquisition.is_b0.any()].mean()


def _tissue(acquisition: Acquisition, voxels: Floats) -> Floats:
    """Return the voxels with much weighted signal, each divided by its mean."""
    voxels = voxels[np.isfinite(voxels).all(axis=1)]
    brightness = voxels[:, ~acquisition.is_b0].mean(axis=1)
    if not (brightness > 0).any():
        return voxels[:0]
    bright = brightness >= 0.5 * np.quantile(brightness[brightness > 0], 0.95)
    voxels = voxels[bright]
    # Motion correction zeroes the edge of the field of view, often for a whole run.
    zeros = np.sum(voxels == 0, axis=1)
    voxels = voxels[zeros <= np.median(zeros)]
    return voxels / np.abs(voxels).mean(axis=1, keepdims=True)
