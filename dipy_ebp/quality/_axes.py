"""Noticing b-vectors whose axes are flipped or swapped.

Such a table fits as well as the true one, but its fascicles do not run along their
bundles, so streamlines break off sooner. MRtrix3's dwigradcheck uses the same sign.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import DESCRIPTIONS, Frame, file_to_array, fsl_negates_x
from dipy_ebp._core.notes import TERMS
from dipy_ebp._model import EBPFit
from dipy_ebp._volume import check_volume, volume_mask

_MAX_SEEDS, _LEAST_SEEDS = 2000, 50
_LEAST_BREAKS = 50  # with fewer, there is nothing to mend
_MAX_STEPS = 15  # each way, of one voxel
_LEAST_COSINE = np.cos(np.radians(30))  # of the turn in one step
_LEAST_SHARE = 0.5  # of its voxel's largest fascicle, for a fascicle to be followed
_LEAST_GAIN, _LEAST_Z = 0.1, 5.0
_TIE = 0.02  # between gains


class Change(NamedTuple):
    """A reordering of a gradient file's axes, and what it does to streamlines."""

    matrix: Floats
    gain: float  # the share of breaks that it removes
    z_score: float


def check_axes(
    fit: EBPFit,
    affine: ArrayLike | None = None,
    *,
    bvec_frame: Frame = "fsl",
) -> str | None:
    """Look for b-vectors whose axes are flipped or swapped.

    Short streamlines are tracked under each of the 24 orders and signs of the axes. A
    small region, or bundles in one plane, may not show a fault.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes.
    affine : array_like, shape (4, 4), optional
        From voxel indices to the scanner frame. By default, `fit.affine`.
    bvec_frame : {"fsl", "voxel", "scanner"}, optional
        The frame in which the gradient file was read, so that the advice is about that
        file's axes. "scanner" is for MRtrix3's table.

    Returns
    -------
    str or None
        Advice that names a change, if one makes the fascicles clearly more continuous.
    """
    affine, mask = check_volume(fit, affine), volume_mask(fit)
    if bvec_frame not in DESCRIPTIONS:
        raise ValueError(
            f"bvec_frame must be 'fsl', 'voxel' or 'scanner', got {bvec_frame!r}."
        )
    changes = _score_changes(fit[mask], mask, affine, bvec_frame)
    clear = [c for c in changes if c.gain > _LEAST_GAIN and c.z_score > _LEAST_Z]
    if not clear:
        return None
    # Bundles that lie in a plane cannot show a flip across it. Lead with the simplest.
    most = max(change.gain for change in clear)
    best, *equals = sorted(
        (change for change in clear if change.gain > most - _TIE),
        key=lambda change: (
            np.count_nonzero(change.matrix - np.eye(3)) + np.sum(change.matrix < 0)
        ),
    )
    advice = (
        f"Streamlines would break off {best.gain:.0%} less often with the b-vectors' "
        f"{describe(best.matrix)}. The fascicles' directions are probably wrong."
    )
    if equals:
        others = "; ".join(describe(change.matrix) for change in equals[:3])
        advice += f" As good on these data: {others}."
    negates_x = np.array_equal(best.matrix, np.diag([-1, 1, 1]))
    if negates_x and bvec_frame != "scanner" and fsl_negates_x(affine):
        other = "voxel" if bvec_frame == "fsl" else "fsl"
        return f"{advice} To flip x, use {TERMS.get().bvec_frame.format(other)}."
    return advice


def describe(matrix: Floats) -> str:
    """Name a change of axes, so that a reader can make it."""
    order, flipped = np.abs(matrix).argmax(axis=1), matrix.sum(axis=1) < 0
    names = np.array(["x", "y", "z"])
    moved = names[order != np.arange(3)]
    words = [f"{name} flipped" for name in names[flipped]]
    if len(moved):
        words.insert(0, "axes reordered")
    if len(moved) == 2:
        words[0] = f"{moved[0]} and {moved[1]} swapped"
    result = ", ".join("-" * int(flipped[i]) + names[order[i]] for i in range(3))
    return f"{' and then '.join(words)}: (x, y, z) -> ({result})"


class _Breaks(NamedTuple):
    log_rates: Floats
    parts: Floats  # how much each seed moves them
    total: int


class _Tracker:
    """Short streamlines from a fixed sample of voxels, within the mask's bounds."""

    def __init__(self, voxels: EBPFit, mask: np.ndarray, affine: Floats) -> None:
        sizes, slots = voxels.fractions[:, 0], voxels.n_fascicles.max()
        followed = (
            voxels.fractions[:, :slots, None] >= _LEAST_SHARE * sizes[:, None, None]
        )
        # The last row, of zeros, stands for every voxel outside the mask.
        self._peaks = np.zeros((len(sizes) + 1, slots, 3))
        np.multiply(voxels.peak_dirs[:, :slots], followed, out=self._peaks[:-1])
        inside = np.argwhere(mask)
        inside -= inside.min(axis=0)
        self._rows = np.full(inside.max(axis=0) + 1, -1, dtype=np.int32)
        self._rows[tuple(inside.T)] = np.arange(len(sizes))
        strong = np.flatnonzero(sizes >= np.median(sizes[sizes > 0]))
        self._seeds = np.random.default_rng(0).permutation(strong)[:_MAX_SEEDS]
        self._starts = inside[self._seeds].astype(float)
        self._spacing = voxel_sizes(affine)

    def track(self, matrix: Floats) -> _Breaks:
        """Count how often streamlines break, with the fascicles turned by `matrix`.

        Leaving the mask is telling if it outlines bundles, and noise if it is a patch,
        so there are two rates: without such exits, and with them. Leaving its bounds
        is never a break, or a slab would favour fascicles in its plane.
        """
        first = self._peaks[self._seeds, 0]
        headings, places = np.vstack([first, -first]), np.tile(self._starts, (2, 1))
        seeds = np.tile(np.arange(len(first)), 2)
        steps, breaks = np.zeros((2, 2, len(first)))
        stride = matrix.T * self._spacing.mean() / self._spacing
        for _ in range(_MAX_STEPS):
            # All fascicles turn alike, so only the steps need to be turned.
            places = places + headings @ stride
            cells = np.rint(places).astype(int)
            within = ((cells >= 0) & (cells < self._rows.shape)).all(axis=1)
            rows = self._rows[tuple((cells * within[:, None]).T)]
            peaks = self._peaks.take(rows, axis=0)
            cosines = np.einsum("sfi,si->sf", peaks, headings)
            nearest = np.abs(cosines).argmax(axis=1)
            cosine = cosines[np.arange(len(rows)), nearest]
            going = within & (np.abs(cosine) > _LEAST_COSINE)
            for rate, counted in enumerate((within & (rows >= 0), within)):
                steps[rate] += np.bincount(seeds, counted, len(first))
                breaks[rate] += np.bincount(seeds, counted & ~going, len(first))
            headings = (self._peaks[rows, nearest] * np.sign(cosine)[:, None])[going]
            places, seeds = places[going], seeds[going]
        n_steps = steps.sum(axis=1) + 1
        n_breaks = breaks.sum(axis=1) + 1
        parts = breaks.T / n_breaks - steps.T / n_steps
        return _Breaks(np.log(n_breaks / n_steps), parts, int(breaks[1].sum()))


def _score_changes(
    voxels: EBPFit, mask: np.ndarray, affine: Floats, frame: str
) -> Iterator[Change]:
    is_list = sorted(mask.shape)[1] == 1
    if is_list or np.count_nonzero(voxels.n_fascicles) < 2 * _LEAST_SEEDS:
        return
    tracker, to_array = _Tracker(voxels, mask, affine), file_to_array(frame, affine)
    old = tracker.track(np.eye(3))
    if old.total < _LEAST_BREAKS:
        return
    for matrix in _changes():
        new = tracker.track(to_array @ matrix @ to_array.T)
        drop = np.mean(old.log_rates - new.log_rates)
        error = float(np.linalg.norm(np.mean(old.parts - new.parts, axis=1)))
        yield Change(matrix, 1 - np.exp(-drop), drop / max(error, 1e-9))


def _changes() -> Iterator[Floats]:
    """Yield the 24 signed orders of the axes; a direction and its opposite are one."""
    for order in itertools.permutations(range(3)):
        for signs in (1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1):
            yield np.diag(signs) @ np.eye(3)[list(order)]
