"""Checking the gains of a scan's volumes, and putting them in words."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import real_array

_LEAST_NAMED, _MOST_NAMED = 0.005, 4


def check_gains(gains: ArrayLike, n_measurements: int) -> Floats:
    """Return a copy of the gains, if there is a positive one for each volume."""
    array = real_array(gains, "gains").astype(float)
    if array.shape != (n_measurements,):
        raise ValueError(
            f"gains has shape {array.shape}, but the gradient table has shape "
            f"({n_measurements},)."
        )
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError("gains must be finite and positive.")
    return array


def gain_change(gains: Floats) -> float:
    """Return by what share the highest gain exceeds the lowest."""
    return float(gains.max() / gains.min() - 1)


def describe_gains(gains: Floats, numbers: Integers | None = None) -> str:
    """Name the steps and the drift in a sentence, by the volumes' `numbers`."""
    numbers = np.arange(len(gains)) if numbers is None else numbers
    changes = np.diff(np.log(gains))
    slopes = np.median(sliding_window_view(np.pad(changes, 2, "reflect"), 5), axis=1)
    jumps, drift = changes - slopes, np.r_[0, slopes.cumsum()]
    parts = [
        f"a step of {np.expm1(jumps[at]):+.1%} at volume {numbers[at + 1]}"
        for at in np.flatnonzero(np.abs(jumps) > _LEAST_NAMED)
    ]
    counting = " (counting from 0)" * bool(parts)
    parts[_MOST_NAMED:] = ["more steps"] * (len(parts) > _MOST_NAMED)
    if np.ptp(drift) > _LEAST_NAMED:
        first, last = sorted([drift.argmin(), drift.argmax()])
        parts.insert(0, f"a drift of {np.expm1(drift[last] - drift[first]):+.1%}")
    return (
        f"The gain changes by {gain_change(gains):.0%} along the series, with "
        f"{' and '.join(parts) or 'small steps'}{counting}."
    )
