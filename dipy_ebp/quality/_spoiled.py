"""Finding the volumes and slices of which the fit set much aside."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._calibration.spoiled import SPOILED_SHARE
from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._results.tissues import is_solid
from dipy_ebp._volume import volume_mask

_LEAST_VOXELS = 50  # of tissue, to judge a slice or a volume by
_LEAST_AREA = 0.1  # of the fullest slice; the brain's ends move with every pulse
_MOST_NAMED = 8


class Spoiled(NamedTuple):
    """Where in a scan the outliers lie. Volumes and slices are counted from 0.

    Attributes
    ----------
    axis : int
        The array axis that counts the slices.
    shares : ndarray, shape (slices, volumes)
        The share of the tissue that was set aside; NaN where there is too little.
    volumes : list of int
        The bad volumes.
    slices : list of (int, int)
        The volume and the slice of each bad slice in the other volumes.
    """

    axis: int
    shares: Floats
    volumes: list[int]
    slices: list[tuple[int, int]]

    def describe(self) -> str | None:
        """Return a sentence that names the bad volumes and slices, if there are any."""
        by_volume: dict[int, list[int]] = {}
        for volume, index in self.slices:
            by_volume.setdefault(volume, []).append(index)
        parts = [f"volume(s) {_listed(self.volumes)}"] if self.volumes else []
        parts += [
            f"slice(s) {'ijk'[self.axis]} = {_listed(indices)} of volume {volume}"
            for volume, indices in by_volume.items()
        ]
        if not parts:
            return None
        if len(parts) > _MOST_NAMED:
            parts[_MOST_NAMED:] = ["and more"]
        return (
            "Much of the tissue disagrees with the rest of the scan, and was set "
            f"aside, in {'; '.join(parts)} (counting from 0)."
            + " A whole volume may be spoiled, or not match the gradient table."
            * bool(self.volumes)
        )


def find_spoiled(fit: EBPFit) -> Spoiled:
    """Find the volumes and slices in which over a fifth of the tissue was set aside.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, by the default algorithm.

    Returns
    -------
    Spoiled
        With volumes numbered as in the data that were fitted.
    """
    mask = volume_mask(fit)
    voxels, n_volumes = fit[mask], len(fit.model.gtab.bvals)
    tissue, places = is_solid(voxels._results), np.argwhere(mask)
    rows, columns = np.nonzero(voxels.outliers)
    rows, columns = rows[tissue[rows]], columns[tissue[rows]]
    totals = np.bincount(columns, minlength=n_volumes)
    whole = (totals > SPOILED_SHARE * tissue.sum()) & (tissue.sum() >= _LEAST_VOXELS)

    def across(axis: int) -> tuple[float, Spoiled]:
        counts = np.zeros((mask.shape[axis], n_volumes))
        np.add.at(counts, (places[rows, axis], columns), 1)
        areas = np.bincount(places[tissue, axis], minlength=len(counts))[:, None]
        judged = areas >= max(_LEAST_VOXELS, _LEAST_AREA * areas.max())
        shares = np.where(judged, counts / np.maximum(areas, 1), np.nan)
        bad = (shares > SPOILED_SHARE) & ~whole
        slices = [(volume, index) for volume, index in np.argwhere(bad.T).tolist()]
        found = Spoiled(axis, shares, np.flatnonzero(whole).tolist(), slices)
        return counts[bad].sum(), found

    # Headers seldom say how a scan was sliced, and it may have been reoriented since.
    # So the third axis is taken, unless another accounts for twice as many outliers.
    explained, found = zip(*map(across, (2, 1, 0)), strict=True)
    return found[int(np.argmax(np.multiply(explained, (2, 1, 1))))]


def renumbered(spoiled: Spoiled, kept: np.ndarray) -> Spoiled:
    """Number the volumes as in a file of which only those `kept` were fitted."""
    numbers = np.flatnonzero(kept).tolist()
    shares = np.full((len(spoiled.shares), len(kept)), np.nan)
    shares[:, kept] = spoiled.shares
    volumes = [numbers[volume] for volume in spoiled.volumes]
    slices = [(numbers[volume], index) for volume, index in spoiled.slices]
    return Spoiled(spoiled.axis, shares, volumes, slices)


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers))
