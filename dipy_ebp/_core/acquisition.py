"""Checking a gradient table, and describing its shells and directions."""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from scipy.linalg import orth

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.btensors import LINEAR, SPHERICAL, read_btens

MIN_DIRECTIONS = 6

_LEAST_B, _MOST_B = 50, 2e5  # a table's largest b-value lies between these, in s/mm²
_SAME_AXIS_COSINE = np.cos(np.radians(1))
_SHELL_GAP, _LEAST_SPAN = 1.1, 1.2  # ratios of b-values
_PLENTY_OF_DIRECTIONS = 40
_MOST_FOR_AXES = 2000


class Acquisition(NamedTuple):
    """A gradient table's measurements, with unit b-vectors."""

    bvals: Floats
    bvecs: Floats
    is_b0: np.ndarray
    shapes: Floats  # of the b-tensors, as in `btensors`; a b0 counts as linear
    gains: Floats  # by which the scanner multiplied each volume

    @property
    def is_linear(self) -> bool:
        """Whether every b-tensor is linear, as in an ordinary scan."""
        return bool((self.shapes == LINEAR).all())

    @property
    def directed(self) -> np.ndarray:
        """Which measurements are weighted, and depend on a fascicle's direction."""
        return ~self.is_b0 & (self.shapes != SPHERICAL)

    def is_like(self, other: "Acquisition") -> bool:
        """Tell whether another has the same measurements, whatever their gains."""
        return all(
            ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-12, 1e-12)
            for ours, theirs in zip(self[:-1], other[:-1], strict=True)
        )

    def shells(self) -> list[Integers]:
        """Return the directed measurements of each shell, lowest b first.

        A new shell starts wherever the sorted b-values jump by more than a tenth.
        """
        weighted = np.flatnonzero(self.directed)
        weighted = weighted[np.argsort(self.bvals[weighted], kind="stable")]
        bvals = self.bvals[weighted]
        jumps = np.flatnonzero(bvals[1:] > _SHELL_GAP * bvals[:-1])
        return [np.sort(shell) for shell in np.split(weighted, 1 + jumps)]

    @property
    def outer_b(self) -> float:
        """The mean b-value of the outermost shell."""
        return float(self.bvals[self.shells()[-1]].mean())

    @property
    def spans_b_values(self) -> bool:
        """Whether the weighted b-values differ enough to show a rate of decay."""
        weighted = self.bvals[~self.is_b0]
        return bool(weighted.max() >= _LEAST_SPAN * weighted.min())

    @property
    def shows_decay(self) -> bool:
        """Whether there are two b-values, without which S0 is not determined."""
        return bool(self.is_b0.any()) or self.spans_b_values

    def count_directions(self) -> int:
        """Count the distinct axes, stopping once there are plenty."""
        remaining, count = self.bvecs[self.directed], 0
        while len(remaining) and count < _PLENTY_OF_DIRECTIONS:
            remaining = remaining[np.abs(remaining @ remaining[0]) < _SAME_AXIS_COSINE]
            count += 1
        return count

    def own_axes(self) -> Floats:
        """Return three orthogonal rows that turn with the table.

        They are the eigenvectors of its slight unevenness. A table too symmetric to
        have such axes, or too long to search, gets x, y and z.
        """
        bvecs = self.bvecs[self.directed]
        if len(bvecs) > _MOST_FOR_AXES:
            return np.eye(3)
        crowding = np.sum(np.exp(30 * ((bvecs @ bvecs.T) ** 2 - 1)), axis=1)
        weights = crowding / crowding.sum()
        moments, axes = np.linalg.eigh(bvecs.T * weights @ bvecs)
        x, y, z = (bvecs @ axes).T
        skews = np.array([1, weights @ (x * y * z * z), weights @ (x * z * y * y)])
        if min(np.diff(moments).min(), np.abs(skews).min()) < 1e-7:
            return np.eye(3)
        return (axes * np.sign(skews)).T

    def isotropic_basis(self) -> Floats:
        """Return orthonormal columns that span the smooth functions of b.

        Each shape of b-tensor has its own, since a fascicle's mean depends on that.
        """
        b = np.where(self.is_b0, 0, self.bvals / self.bvals.max())
        powers = np.vander(np.sqrt(b), 4) * ~self.is_b0[:, None]
        kinds = np.unique(self.shapes[~self.is_b0])
        columns = [powers * (self.shapes == shape)[:, None] for shape in kinds]
        return orth(np.column_stack([*columns, self.is_b0]), 2e-3)


def read_table(gtab: GradientTable) -> Acquisition:
    """Return the measurements of a table that the kernels can describe."""
    if not hasattr(gtab, "b0s_mask"):
        raise TypeError(f"gtab must be a DIPY GradientTable, got {type(gtab).__name__}")
    bvals, bvecs = np.array(gtab.bvals, dtype=float), np.array(gtab.bvecs, dtype=float)
    is_b0 = np.array(gtab.b0s_mask, dtype=bool)
    if not (np.isfinite(bvals).all() and np.isfinite(bvecs).all() and bvals.min() >= 0):
        raise ValueError("The gradient table has negative or non-finite entries.")
    if bvals.max() > _MOST_B:
        raise ValueError(
            f"The largest b-value is {bvals.max():g}, so the unit is probably s/m². "
            "Divide by 1e6 to get s/mm²."
        )
    shapes = np.full(len(bvals), LINEAR)
    if getattr(gtab, "btens", None) is not None:
        shapes[~is_b0], axes = read_btens(gtab.btens, ~is_b0)
        # Tools disagree on what the b-vector of a plane is, but not on its tensor.
        if (shapes != LINEAR).any():
            bvecs[~is_b0] = axes
    lengths = np.linalg.norm(bvecs, axis=1)
    traces = np.flatnonzero((lengths == 0) & ~is_b0 & (shapes != SPHERICAL))
    if len(traces):
        raise ValueError(
            f"Measurement {traces[0]} has b={bvals[traces[0]]:g} and a zero b-vector. "
            "Remove such trace volumes from the data and the table."
        )
    bvecs /= np.where(lengths, lengths, 1)[:, None]
    return Acquisition(bvals, bvecs, is_b0, shapes, np.ones(len(bvals)))


def check_fittable(acquisition: Acquisition) -> None:
    """Raise unless the measurements determine a direction."""
    largest = acquisition.bvals.max()
    if 0 < largest < _LEAST_B:
        raise ValueError(
            f"The largest b-value is {largest:g}, so the table holds only b0s. If the "
            "unit is ms/µm², multiply by 1000 to get s/mm²."
        )
    if acquisition.is_b0.all():
        raise ValueError("The gradient table holds only b0s: nothing is weighted.")
    if not acquisition.directed.any():
        raise ValueError(
            "The gradient table holds only spherical b-tensors, which show no "
            "direction. Fit them together with linear or planar ones."
        )
    n_directions = acquisition.count_directions()
    if n_directions < MIN_DIRECTIONS:
        raise ValueError(
            f"The gradient table has {n_directions} distinct directions; at least "
            f"{MIN_DIRECTIONS} are needed."
        )
    products = quadratics(acquisition.bvecs[acquisition.directed])
    if np.linalg.matrix_rank(products, 1e-2) < 6:
        raise ValueError(
            "The gradient directions lie in one or two planes, or on one cone, and so "
            "do not determine a fascicle's direction."
        )


def quadratics(bvecs: Floats) -> Floats:
    """Return the six products of each vector's components."""
    first, second = np.triu_indices(3)
    return bvecs[:, first] * bvecs[:, second]
