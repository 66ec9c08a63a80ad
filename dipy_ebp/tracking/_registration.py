"""Laying an atlas's streamlines over a fit, with no template image.

The fit becomes a field of orientation tensors, ``F = sum(density * (u u' - I/3))``. A
map from the atlas is as good as the mean of ``t' F t`` over the atlas's points and
tangents. It is found by a search over turns and shifts, and then refined as an affine
map and as a smooth warp, on a field that is blurred less and less.

Lengths are shares of the brain's size, the cube root of its volume, which is about
110 mm in an adult.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import fft, ndimage, optimize
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.frames import array_to_scanner
from dipy_ebp._model import EBPFit
from dipy_ebp._results.tissues import is_clear
from dipy_ebp.tracking._space import in_volume

# A head nods further in a coil than it turns or tilts. A child's is smaller than an
# atlas's, and a newborn's much smaller. Refining reaches what lies between these.
_TURNS = list(itertools.product((0, -20, 20, -40, 40), (0, -20, 20), (0, -20, 20)))
_SCALES = 0.95, 0.72
_N_REFINED = 4
_BLURS = 0.05, 0.025, 0.012  # of the size; the last is half a voxel
_KNOT_SPACING = 0.15  # of the size; the warp bends with lobes, and not around a lesion
_STIFFNESS = 50.0  # bumps of a twentieth of the spacing must gain 12% in score
# A correlation would grow with the root of the atlas's volume. Half of that keeps the
# atlas from shrinking into the cores, though the fit has bundles that it lacks.
_VOLUME = 0.25
_N_STEPS = 30
_BATCH = 5000  # points


class Warp(NamedTuple):
    """A map from the atlas's millimetres to the scan's."""

    affine: Floats
    knots: Floats  # in the atlas
    spacing: float
    shifts: Floats  # of a Gaussian bump at each knot

    def __call__(self, points: Floats) -> Floats:
        flat = points.reshape(-1, 3)
        moved = apply_affine(self.affine, flat)
        for start in range(0, len(flat), _BATCH):
            rows = slice(start, start + _BATCH)
            moved[rows] += self.bumps(flat[rows]) @ self.shifts
        return moved.reshape(points.shape)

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


class _Field:
    """A fit's orientation tensors in the scanner frame, blurred by so many mm."""

    def __init__(self, fit: EBPFit, affine: Floats, blur: float) -> None:
        voxels, self.to_voxels = fit[fit._mask], np.linalg.inv(affine)
        axes = voxels.peak_dirs @ array_to_scanner(affine).T
        field, references, _ = voxels._scale
        sizes = voxels.densities / (references["density"] * field[:, None])
        sizes /= np.maximum(sizes.sum(axis=1, keepdims=True), 1)
        tensors = np.einsum("vk,vki,vkj->vij", sizes, axes, axes)
        tensors -= sizes.sum(axis=1)[:, None, None] * np.eye(3) / 3
        self.tensors = np.zeros((*fit.shape, 3, 3), np.float32)
        self.tensors[fit._mask] = tensors
        widths = (*(blur / voxel_sizes(affine)), 0, 0)
        ndimage.gaussian_filter(
            self.tensors, widths, output=self.tensors, mode="nearest"
        )

    def covers(self, points: Floats) -> np.ndarray:
        """Tell which points lie in the field of view."""
        return in_volume(apply_affine(self.to_voxels, points), self.tensors.shape[:3])

    def score(self, points: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
        """Return ``t' F t`` along each step, and its gradients by point and by step."""
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        axes, last = steps / lengths, np.subtract(self.tensors.shape[:3], 1)
        places = apply_affine(self.to_voxels, points)
        low = np.floor(places).astype(int)
        sides = np.stack([1 - (places - low), places - low])
        pulls, slopes = np.zeros((2, *points.shape))
        for corner in itertools.product((0, 1), repeat=3):
            tensors = self.tensors[tuple((low + corner).clip(0, last).T)]
            pull = np.einsum("pij,pj->pi", tensors, axes)
            x, y, z = (sides[side, :, axis] for axis, side in enumerate(corner))
            pulls += (x * y * z)[:, None] * pull
            rates = np.column_stack([y * z, x * z, x * y]) * (
                np.multiply(corner, 2) - 1
            )
            slopes += rates * np.einsum("pi,pi->p", pull, axes)[:, None]
        scores = np.einsum("pi,pi->p", pulls, axes)
        by_step = 2 * (pulls - scores[:, None] * axes) / lengths
        return scores, slopes @ self.to_voxels[:3, :3], by_step


def brain_size(fit: EBPFit, affine: Floats) -> float:
    """Return the cube root of the volume that holds tissue, in mm."""
    count = np.count_nonzero(is_clear(fit._results))
    return float(np.cbrt(count * abs(np.linalg.det(affine))))


def register(fit: EBPFit, affine: Floats, points: Floats, steps: Floats) -> Warp:
    """Return the map that lays the atlas's points, and their tangents, on fascicles."""
    size = brain_size(fit, affine)
    coarse, middle, fine = np.multiply(_BLURS, size)
    field, few = _Field(fit, affine, coarse), (points[::3], steps[::3])
    starts = _search(field, affine, *few, pixel=1.5 * coarse)
    refined = [_refine_affine(field, start, *few) for start in starts]
    field, matrix = _Field(fit, affine, middle), max(refined, key=lambda r: r[0])[1]
    matrix = _refine_affine(field, matrix, points, steps)[1]

    spacing = _KNOT_SPACING * size / np.cbrt(np.linalg.det(matrix))
    knots = spacing * np.unique(np.round(points / spacing), axis=0)
    warp = Warp(matrix, knots, spacing, np.zeros(knots.shape))
    warp = _refine_warp(field, warp, points, steps)
    return _refine_warp(_Field(fit, affine, fine), warp, points, steps)


def _search(
    field: _Field, affine: Floats, points: Floats, steps: Floats, pixel: float
) -> list[Floats]:
    """Return the best few turns and scales, each at its best shift, found by FFT."""
    filled = apply_affine(affine, np.argwhere(field.tensors.any(axis=(3, 4))))
    origin, centre = filled.min(axis=0), points.mean(axis=0)
    reach = np.linalg.norm(points - centre, axis=1).max()
    shape = [
        fft.next_fast_len(int(n) + 2) for n in (np.ptp(filled, axis=0) + reach) / pixel
    ]
    nodes = origin + pixel * np.moveaxis(np.indices(shape), 0, -1)
    index = np.rint(apply_affine(field.to_voxels, nodes)).astype(int)
    inside = ((index >= 0) & (index < field.tensors.shape[:3])).all(axis=-1)
    target = np.zeros((*shape, 3, 3), np.float32)
    target[inside] = field.tensors[tuple(index[inside].T)]
    rows, columns = np.triu_indices(3)
    target = target[..., rows, columns] * np.where(rows == columns, 1, 2)
    spectrum, found = fft.rfftn(target.astype("f4"), axes=(0, 1, 2)), []
    for angles, scale in itertools.product(_TURNS, _SCALES):
        turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        axes = steps @ turn.T
        cells = np.rint((points - centre) @ turn.T * scale / pixel).astype(int) % shape
        source = np.zeros(target.shape, np.float32)
        np.add.at(source, tuple(cells.T), axes[:, rows] * axes[:, columns])
        products = spectrum * fft.rfftn(source, axes=(0, 1, 2)).conj()
        scores = fft.irfftn(products.sum(axis=-1), shape)
        best = nodes[np.unravel_index(scores.argmax(), shape)]
        matrix = np.eye(4)
        matrix[:3] = np.column_stack([scale * turn, best - scale * turn @ centre])
        found.append((scores.max() * scale ** (3 * _VOLUME), matrix))
    return [m for _, m in sorted(found, key=lambda each: -each[0])[:_N_REFINED]]


def _refine_affine(
    field: _Field, matrix: Floats, points: Floats, steps: Floats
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
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([rows[:3].T, radius * rows[3] - centre @ rows[:3]])
    return -least * share, matrix


def _refine_warp(field: _Field, warp: Warp, points: Floats, steps: Floats) -> Warp:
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
