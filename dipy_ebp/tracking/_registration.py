"""Laying an atlas's streamlines over a fit, with no template image.

The fit becomes a field of orientation tensors, ``F = sum(density * (u u' - I/3))``. A
map from the atlas is as good as the mean of ``t' F t`` over the atlas's points and
tangents. It is found by a search over turns and shifts, and then refined as an affine
map and as a smooth warp, on a field that is blurred less and less.

Lengths are shares of the brain's size, the cube root of its volume, which is about
110 mm in an adult.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import fft, ndimage, optimize
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._core.notes import Note
from dipy_ebp._model import EBPFit
from dipy_ebp._results.tissues import is_clear

# A head nods further in a coil than it turns or tilts. A child's is smaller than an
# atlas's, and a newborn's much smaller. Refining reaches what lies between these.
_TURNS = list(itertools.product((0, -20, 20, -40, 40), (0, -20, 20), (0, -20, 20)))
_SCALES = 0.95, 0.72
_N_REFINED = 4  # of those starts, since the coarse score can put a wrong one first
_PIXEL = 0.025  # of the size; time and memory then do not depend on the scan's voxels
_BLURS = 2.0, 0.9, 0.0  # in pixels, beyond the blur of resampling
_SEARCH_STRIDE = 3  # pixels, which the first blur leaves alike
_KNOT_SPACING = 6  # pixels; the warp bends with lobes, and not around a lesion
_STIFFNESS = 50.0  # bumps of a twentieth of the spacing must gain 12% in score
# A correlation would grow with the root of the atlas's volume. Half of that keeps the
# atlas from shrinking into the cores, though the fit has bundles that it lacks.
_VOLUME = 0.25
_N_STEPS = 30  # of L-BFGS, by when the score has levelled off
_N_BATCHES = 20  # or the bumps at all of a bundle's points would fill the memory


class Warp(NamedTuple):
    """A map from the atlas's millimetres to the scan's."""

    affine: Floats
    knots: Floats  # in the atlas
    spacing: float
    shifts: Floats  # of a Gaussian bump at each knot

    def __call__(self, points: Floats) -> Floats:
        parts = np.array_split(points.reshape(-1, 3), _N_BATCHES)
        shifts = np.concatenate([self.bumps(part) @ self.shifts for part in parts])
        return apply_affine(self.affine, points) + shifts.reshape(points.shape)

    def inverse(self, points: Floats) -> Floats:
        """Return the places in the atlas of some points of the scan."""
        back = np.linalg.inv(self.affine)
        places = apply_affine(back, points)
        for _ in range(10):  # the warp is gentle, so each round gains about a digit
            places = apply_affine(back, points - self.bumps(places) @ self.shifts)
        return places

    def bumps(self, points: Floats) -> Floats:
        """Return each knot's weight at each point."""
        return np.exp(-0.5 * cdist(points, self.knots, "sqeuclidean") / self.spacing**2)


class Field(NamedTuple):
    """A fit's orientation tensors, on a grid along the scanner's axes."""

    tensors: np.ndarray
    origin: Floats
    pixel: float
    covers: Callable[[Floats], np.ndarray]  # which points lie in the field of view

    def score(self, points: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
        """Return ``t' F t`` along each step, and its gradients by point and by step."""
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        axes, last = steps / lengths, np.subtract(self.tensors.shape[:3], 1)
        places = (points - self.origin) / self.pixel
        low = np.floor(places).astype(int)
        sides = np.stack([1 - (places - low), places - low])
        pulls, slopes = np.zeros((2, *points.shape))
        for corner in itertools.product((0, 1), repeat=3):
            tensors = self.tensors[tuple((low + corner).clip(0, last).T)]
            pull = np.einsum("pij,pj->pi", tensors, axes)
            x, y, z = (sides[side, :, axis] for axis, side in enumerate(corner))
            pulls += (x * y * z)[:, None] * pull
            rates = np.c_[y * z, x * z, x * y] * np.where(corner, 1, -1)
            slopes += rates * np.einsum("pi,pi->p", pull, axes)[:, None]
        scores = np.einsum("pi,pi->p", pulls, axes)
        by_step = 2 * (pulls - scores[:, None] * axes) / lengths
        return scores, slopes / self.pixel, by_step


def brain_size(fit: EBPFit, affine: Floats) -> float:
    """Return the cube root of the volume that holds tissue, in mm."""
    count = np.count_nonzero(is_clear(fit._results))
    return float(np.cbrt(count * abs(np.linalg.det(affine))))


def make_fields(
    fit: EBPFit, affine: Floats, covers: Callable[[Floats], np.ndarray]
) -> list[Field]:
    """Return a fit's field under each of the blurs."""
    voxels, pixel = fit[fit._mask], _PIXEL * brain_size(fit, affine)
    axes = voxels.peak_dirs @ array_to_scanner(affine).T
    with warnings.catch_warnings(action="ignore", category=Note):  # of a flat field
        sizes = voxels.relative_densities
    sizes = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    points = apply_affine(affine, np.argwhere(fit._mask))
    origin = points.min(axis=0) - _SEARCH_STRIDE * pixel
    shape = (np.ptp(points, axis=0) / pixel).astype(int) + 2 * _SEARCH_STRIDE
    to_voxels = np.linalg.solve(affine, from_matvec(pixel * np.eye(3), origin))
    tensors, volume = np.zeros((*shape, 3, 3), np.float32), np.zeros(fit.shape)
    for i, j in np.ndindex(3, 3):
        volume[fit._mask] = np.sum(
            sizes * (axes[..., i] * axes[..., j] - (i == j) / 3), 1
        )
        tensors[..., i, j] = ndimage.affine_transform(
            volume, to_voxels, output_shape=shape, order=1, mode="nearest"
        )
    blurred = (ndimage.gaussian_filter(tensors, b, axes=(0, 1, 2)) for b in _BLURS)
    return [Field(each, origin, pixel, covers) for each in blurred]


def register(fields: list[Field], points: Floats, steps: Floats) -> Warp:
    """Return the map that lays the atlas's points, and their tangents, on fascicles."""
    (coarse, middle, fine), few = fields, (points[::3], steps[::3])
    refined = [_refine_affine(coarse, start, *few) for start in _search(coarse, *few)]
    matrix = max(refined, key=lambda each: each[0])[1]
    matrix = _refine_affine(middle, matrix, points, steps)[1]

    spacing = _KNOT_SPACING * fine.pixel / np.cbrt(np.linalg.det(matrix))
    knots = spacing * np.unique(np.round(points / spacing), axis=0)
    warp = Warp(matrix, knots, spacing, np.zeros(knots.shape))
    return _refine_warp(fine, _refine_warp(middle, warp, points, steps), points, steps)


def _search(field: Field, points: Floats, steps: Floats) -> list[Floats]:
    """Return the best few turns and scales, each at its best shift, found by FFT."""
    target = field.tensors[::_SEARCH_STRIDE, ::_SEARCH_STRIDE, ::_SEARCH_STRIDE]
    pixel, centre = _SEARCH_STRIDE * field.pixel, points.mean(axis=0)
    nodes = field.origin + pixel * np.moveaxis(np.indices(target.shape[:3]), 0, -1)
    reach = int(np.linalg.norm(points - centre, axis=1).max() / pixel)
    shape = [fft.next_fast_len(side + reach) for side in target.shape[:3]]
    rows, columns = np.triu_indices(3)
    target = target[..., rows, columns] * field.covers(nodes)[..., None]
    target[..., rows != columns] *= 2
    spectrum, found = fft.rfftn(target, shape, axes=(0, 1, 2)), []
    for angles, scale in itertools.product(_TURNS, _SCALES):
        turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        axes = steps @ turn.T
        cells = np.rint((points - centre) @ turn.T * scale / pixel).astype(int) % shape
        source = np.zeros((*shape, 6), np.float32)
        np.add.at(source, tuple(cells.T), axes[:, rows] * axes[:, columns])
        products = spectrum * fft.rfftn(source, axes=(0, 1, 2)).conj()
        scores = fft.irfftn(products.sum(axis=-1), shape)
        best = field.origin + pixel * np.array(np.unravel_index(scores.argmax(), shape))
        matrix = from_matvec(scale * turn, best - scale * turn @ centre)
        found.append((scores.max() * scale ** (3 * _VOLUME), matrix))
    return [m for _, m in sorted(found, key=lambda each: -each[0])[:_N_REFINED]]


def _refine_affine(
    field: Field, matrix: Floats, points: Floats, steps: Floats
) -> tuple[float, Floats]:
    """Return the best affine map near this one, after its score."""
    seen = field.covers(apply_affine(matrix, points))
    centre, share = points.mean(axis=0), seen.mean()
    radius = np.sqrt(np.mean((points - centre) ** 2))
    design = np.column_stack([(points - centre) / radius, np.ones(len(points))])[seen]
    steps, usual = steps[seen], np.log(np.linalg.det(matrix)) / 3
    if not share:
        return -np.inf, matrix

    def cost(unknowns: Floats) -> tuple[float, Floats]:
        rows = unknowns.reshape(4, 3)
        linear = rows[:3]
        scores, by_point, by_step = field.score(radius * design @ rows, steps @ linear)
        slope = radius * design.T @ by_point
        slope[:3] += steps.T @ by_step
        # Each side has a prior about the scale that it starts from.
        left, sides, right = np.linalg.svd(linear)
        change = np.log(sides) - usual
        gain = np.exp(_VOLUME * np.log(sides).sum() - change @ change)
        by_side = (_VOLUME - 2 * change) / sides
        slope[:3] += scores.sum() * (left * by_side) @ right
        return -gain * scores.mean(), -gain * slope.ravel() / len(scores)

    start = np.vstack([matrix[:3, :3].T, apply_affine(matrix, centre) / radius])
    least, rows = _minimise(cost, start)
    return -least * share, from_matvec(rows[:3].T, radius * rows[3] - centre @ rows[:3])


def _refine_warp(field: Field, warp: Warp, points: Floats, steps: Floats) -> Warp:
    seen = field.covers(warp(points))
    points, steps = points[seen], steps[seen] * warp.spacing / 10
    bumps = warp.bumps(points)
    slopes = warp.bumps(points + steps / 2) - warp.bumps(points - steps / 2)
    points, steps = apply_affine(warp.affine, points), steps @ warp.affine[:3, :3].T
    if not (usual := field.score(points, steps)[0].sum()) > 0:
        return warp

    def cost(unknowns: Floats) -> tuple[float, Floats]:
        shifts = warp.spacing * unknowns.reshape(-1, 3)
        scores, by_point, by_step = field.score(
            points + bumps @ shifts, steps + slopes @ shifts
        )
        slope = warp.spacing * (bumps.T @ by_point + slopes.T @ by_step).ravel()
        price = _STIFFNESS / len(shifts)
        return (
            price * unknowns @ unknowns - scores.sum() / usual,
            2 * price * unknowns - slope / usual,
        )

    shifts = _minimise(cost, warp.shifts / warp.spacing)[1]
    return warp._replace(shifts=warp.spacing * shifts)


def _minimise(
    cost: Callable[[Floats], tuple[float, Floats]], start: Floats
) -> tuple[float, Floats]:
    options = {"maxiter": _N_STEPS}
    found = optimize.minimize(
        cost, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return found.fun, found.x.reshape(start.shape)
