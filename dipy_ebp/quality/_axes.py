"""Noticing b-vectors whose axes are flipped or swapped.

Such a table fits as well as the true one, but its fascicles do not run along their
bundles, so streamlines break off sooner. MRtrix3's dwigradcheck uses the same sign.
DIPY's trackers do not say why a streamline ended, and take seconds for 24 tables.
"""

from __future__ import annotations

import itertools

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import DESCRIPTIONS, Frame, file_to_array, fsl_negates_x
from dipy_ebp._core.grids import number_voxels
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

# The 24 signed orders of the axes, simplest first. Opposite directions are one.
_CHANGES = sorted(
    (
        np.diag(signs) @ np.eye(3)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ),
    key=lambda matrix: np.count_nonzero(matrix - np.eye(3)) + np.sum(matrix < 0),
)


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
    gains = _gains(fit[mask], mask, affine, file_to_array(bvec_frame, affine))
    if gains.max() <= _LEAST_GAIN:
        return None
    # Bundles that lie in a plane cannot show a flip across it. Lead with the simplest.
    tied = np.flatnonzero((gains > _LEAST_GAIN) & (gains > gains.max() - _TIE))
    best, *equals = (_CHANGES[index] for index in tied)
    advice = (
        f"Streamlines would break off {gains[tied[0]]:.0%} less often with "
        f"the b-vectors' {_describe(best)}. The directions are probably wrong."
    )
    if equals:
        advice += f" As good on these data: {'; '.join(map(_describe, equals[:3]))}."
    negates_x = np.array_equal(best, np.diag([-1, 1, 1]))
    if negates_x and bvec_frame != "scanner" and fsl_negates_x(affine):
        other = "voxel" if bvec_frame == "fsl" else "fsl"
        return f"{advice} To flip x, use {TERMS.get().bvec_frame.format(other)}."
    return advice


def _describe(matrix: Floats) -> str:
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


def _gains(
    voxels: EBPFit, mask: np.ndarray, affine: Floats, to_array: Floats
) -> Floats:
    """Return the share of breaks that each change removes; 0 unless that is clear."""
    sizes, slots = voxels.fractions[:, 0], voxels.n_fascicles.max(initial=0)
    if sorted(mask.shape)[1] == 1 or np.count_nonzero(sizes) < 2 * _LEAST_SEEDS:
        return np.zeros(len(_CHANGES))
    large = voxels.fractions[:, :slots, None] >= _LEAST_SHARE * sizes[:, None, None]
    # The last row, of zeros, stands for every voxel outside the mask.
    peaks = np.vstack([voxels.peak_dirs[:, :slots] * large, np.zeros((1, slots, 3))])
    strong = np.flatnonzero(sizes >= np.median(sizes[sizes > 0]))
    seeds = np.random.default_rng(0).permutation(strong)[:_MAX_SEEDS]
    places, rows, spacing = np.argwhere(mask), number_voxels(mask), voxel_sizes(affine)
    low, high, first = places.min(axis=0), places.max(axis=0), peaks[seeds, 0]

    def breaks(matrix: Floats) -> tuple[float, Floats, int]:
        """Return the log rate of breaks, how each seed moves it, and their count.

        Leaving the mask is telling if it outlines bundles, and noise if it is a patch,
        so the rates without such exits and with them are averaged. Leaving its bounds
        is never a break, or a slab would favour fascicles in its plane.
        """
        # All fascicles turn alike, so only the steps need to be turned.
        stride = to_array @ matrix.T @ to_array.T * spacing.mean() / spacing
        lines, counts = np.tile(np.arange(len(seeds)), 2), np.zeros((2, 2, len(seeds)))
        at, headings = places[seeds[lines]], np.vstack([first, -first])
        for _ in range(_MAX_STEPS):
            cells = np.rint(at := at + headings @ stride).astype(int)
            within = ((cells >= low) & (cells <= high)).all(axis=1)
            ahead = rows[tuple(cells.clip(low, high).T)]
            cosines = np.einsum("sfi,si->sf", peaks.take(ahead, axis=0), headings)
            nearest = np.abs(cosines).argmax(axis=1)
            cosine = cosines[np.arange(len(ahead)), nearest]
            going = within & (np.abs(cosine) > _LEAST_COSINE)
            for rate, tried in enumerate((within & (ahead >= 0), within)):
                counts[0, rate] += np.bincount(lines, tried & ~going, len(seeds))
                counts[1, rate] += np.bincount(lines, tried, len(seeds))
            headings = (peaks[ahead, nearest] * np.sign(cosine)[:, None])[going]
            at, lines = at[going], lines[going]
        totals = counts.sum(axis=-1, keepdims=True) + 1
        moves = np.mean(counts[0] / totals[0] - counts[1] / totals[1], axis=0)
        return np.log(totals[0] / totals[1]).mean(), moves, counts[0, 1].sum()

    rates, moves, counts = map(np.array, zip(*map(breaks, _CHANGES), strict=True))
    drops, errors = rates[0] - rates, np.linalg.norm(moves[0] - moves, axis=1)
    is_clear = (drops > _LEAST_Z * errors) & (counts[0] >= _LEAST_BREAKS)
    return np.where(is_clear, 1 - np.exp(-drops), 0)
