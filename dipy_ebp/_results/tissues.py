"""The signal of each tissue, and the scale on which a scan's densities are compared.

"wm", "gm" and "csf" are signals at b=0, and "density" is in the terms of
`EBPFit.densities`.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.tables import Tables
from dipy_ebp._results.bias_field import estimate_field, why_undetermined
from dipy_ebp._results.densities import radial_signals

_PUREST = 0.9  # the quantile of its share above which a voxel stands for a tissue
CLEAR_SNR = 5.0  # the background of a multi-coil image has about 3
_DARK = 0.15  # of the usual S0; no coil dims a brain so far
_SCALP = 3  # voxels, from either side
_LEAST_SHARE = {"wm": 0.0, "gm": 0.5, "csf": 0.5, "density": 0.0}


class Scale(NamedTuple):
    """What a scan's signals are divided by. A part of a fit keeps that of the whole."""

    field: Floats  # at each voxel of the mask
    references: dict[str, float]  # each tissue's signal over the field, where purest
    no_field: str | None  # why the field is all ones, unless it is of a list of voxels


def find_scale(acquisition: Acquisition, results: Tables, mask: np.ndarray) -> Scale:
    """Return the coil's field, and the references under it."""
    field, cause = _find_field(results, mask)
    no_field = cause and (
        f"No bias field can be told from this scan: {cause}. Its relative densities "
        "still hold the receive coil's field."
    )
    return Scale(field, _references(acquisition, results, field), no_field)


def tissue_shares(results: Tables) -> dict[str, Floats]:
    """Return each tissue's share of S0. A fascicle that is not listed is in none."""
    stationary, tissue, free = results.voxels["isotropic_fractions"].T
    white = results.totals("fascicles", results.fascicles["fractions"])
    return {"wm": white, "gm": stationary + tissue, "csf": free}


def is_clear(results: Tables) -> np.ndarray:
    """Tell which voxels have a signal that stands well above their residual."""
    return results.voxels["S0"] > CLEAR_SNR * results.voxels["rmse"]


def is_solid(results: Tables) -> np.ndarray:
    """Tell which clear voxels have enough weighted signal to show a fault."""
    clear, voxels = is_clear(results), results.voxels
    if not clear.any():
        return clear
    solid = voxels["S0"] * (1 - voxels["isotropic_fractions"][:, -1])
    return clear & (solid >= 0.5 * np.quantile(solid[clear], 0.9))


def _find_field(results: Tables, mask: np.ndarray) -> tuple[Floats, str | None]:
    flat, shares = np.ones(len(results)), tissue_shares(results)
    if mask.ndim != 3:
        return flat, "it is not a 3-D volume" if mask.ndim > 1 else None
    places, dark = np.argwhere(mask), _is_dark(results, mask)
    tissue = is_clear(results) & ~dark[mask]
    if cause := why_undetermined(places[tissue]):
        return flat, cause
    if not results.voxels["isotropic_fractions"].any():
        return flat, "its algorithm does not tell the tissues apart"
    # Without a mask, air and skull were fitted too, with the thin scalp between them.
    inner = tissue & ~ndimage.binary_dilation(dark, iterations=_SCALP)[mask]
    tissue = inner if 3 * inner.sum() > tissue.sum() else tissue
    # Kernels that are too doubtful to be listed as fascicles have signal too.
    white = np.maximum(1 - shares["gm"] - shares["csf"], 0)
    signals = np.column_stack([white, shares["gm"], shares["csf"]])
    return estimate_field(places, signals * results.voxels["S0"][:, None], tissue), None


def _is_dark(results: Tables, mask: np.ndarray) -> np.ndarray:
    s0, dark = results.voxels["S0"], np.zeros(mask.shape, dtype=bool)
    # Weighted by the signal, so that the level is tissue's however much air there is.
    level = np.average(np.log(s0[s0 > 0]), weights=s0[s0 > 0]) if s0.any() else 0
    dark[mask] = s0 < _DARK * np.exp(level)
    return dark


def _references(
    acquisition: Acquisition, results: Tables, field: Floats
) -> dict[str, float]:
    s0 = results.voxels["S0"]
    clear = s0 > CLEAR_SNR * results.voxels["sigma"]
    axons = results.totals("fascicles", radial_signals(acquisition, results))
    every = {"density": axons / np.where(s0 > 0, s0, np.inf), **tissue_shares(results)}
    references = {}
    for name, shares in every.items():
        present = (shares > _LEAST_SHARE[name]) & (s0 > 0)
        if (present & clear).any():  # in the background, any share may be large
            present &= clear
        if present.any():
            purest = present & (shares >= np.quantile(shares[present], _PUREST))
            references[name] = float(np.median((shares * s0 / field)[purest]))
    return references
