"""Tools to compare sets of directions and to hold directions out."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

__all__ = ["earth_movers_distance", "split_directions"]

_N_SPLIT_STARTS = 16
# Keeps the repulsion between repeated directions finite (about 0.6 degrees).
_SOFTENING = 1e-4


def earth_movers_distance(
    directions_a: ArrayLike,
    weights_a: ArrayLike,
    directions_b: ArrayLike,
    weights_b: ArrayLike,
) -> float:
    """Return the least mean angle that turns one set of axes into another.

    A direction and its opposite are the same axis. Each set's weights are
    scaled to sum to 1, and the transport problem is solved exactly.

    Parameters
    ----------
    directions_a : array_like, shape (K, 3)
        Vectors of any non-zero length. Rows of zero weight are ignored, so
        zero-padded peaks can be passed as they are.
    weights_a : array_like, shape (K,)
        Non-negative, and not all zero.
    directions_b : array_like, shape (M, 3)
        The second set, like the first.
    weights_b : array_like, shape (M,)
        Its weights.

    Returns
    -------
    float
        The distance in radians, from 0 to pi / 2.

    Examples
    --------
    >>> distance = earth_movers_distance([[1, 0, 0]], [1], np.eye(3)[:2], [1, 1])
    >>> print(np.degrees(distance).round(6))
    45.0
    """
    sources, supply = _distribution(directions_a, weights_a, "a")
    sinks, demand = _distribution(directions_b, weights_b, "b")
    sent = sparse.kron(sparse.eye(len(supply)), np.ones((1, len(demand))))
    received = sparse.kron(np.ones((1, len(supply))), sparse.eye(len(demand)))
    # The last constraint follows from the others, and rounding can contradict it.
    solution = linprog(
        _axis_angles(sources, sinks).ravel(),
        A_eq=sparse.vstack([sent, received], format="csr")[:-1],
        b_eq=np.r_[supply, demand][:-1],
        method="highs-ds",
        # Presolve can call a problem with minute weights infeasible.
        options={
            "presolve": False,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    )
    if not solution.success:
        raise RuntimeError(f"the transport problem failed: {solution.message}")
    return max(float(solution.fun), 0.0)


def split_directions(directions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Split axes into two halves that are each spread evenly over the sphere.

    Directions are exchanged between the halves until the electrostatic energy
    within them stops falling. Of several such splits, the one returned has the
    least maximum angle from a direction to the nearest in the other half.
    Nothing is random.

    Parameters
    ----------
    directions : array_like, shape (N, 3)
        At least two non-zero vectors. Leave out the b=0 rows, and split the
        shells of a multi-shell scheme one by one.

    Returns
    -------
    first, second : ndarray of int
        Sorted row indices. If N is odd, `first` has the extra one.
    """
    axes = _unit_vectors(_as_vectors(directions, "directions"), "directions")
    if len(axes) < 2:
        raise ValueError(f"directions must have at least 2 rows, got {len(axes)}")
    angles = _axis_angles(axes, axes)
    # The inverse-square energy of a charge against both ends of another axis.
    repulsion = 1 / (np.sin(angles) ** 2 + _SOFTENING)
    np.fill_diagonal(repulsion, 0)

    def unevenness(sides: np.ndarray) -> tuple[float, float]:
        across = angles[sides > 0][:, sides < 0]
        widest_hole = max(across.min(axis=0).max(), across.min(axis=1).max())
        return widest_hole, sides @ repulsion @ sides

    starts = np.unique(np.linspace(0, len(axes) - 1, _N_SPLIT_STARTS).astype(int))
    sides = min(
        (_exchange(repulsion, _deal(repulsion, start)) for start in starts),
        key=unevenness,
    )
    return np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)


def _deal(repulsion: np.ndarray, start: int) -> np.ndarray:
    """Let sides +1 and -1 take turns to claim the direction that suits them best."""
    sides = np.zeros(len(repulsion))
    sides[start] = 1
    field = repulsion[start].copy()
    for turn in range(1, len(sides)):
        side = (-1) ** turn
        choice = np.argmin(np.where(sides == 0, side * field, np.inf))
        sides[choice] = side
        field += side * repulsion[choice]
    return sides


def _exchange(repulsion: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Swap the best pair between the sides while that lowers the energy."""
    while True:
        first, second = np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)
        field = repulsion @ sides
        gains = field[first, None] - field[second] + 2 * repulsion[first][:, second]
        row, column = np.unravel_index(gains.argmax(), gains.shape)
        if gains[row, column] <= 1e-6:
            return sides
        sides[[first[row], second[column]]] *= -1


def _axis_angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    # The arccosine would lose half its digits at small angles.
    sines = np.linalg.norm(np.cross(first[:, None], second), axis=-1)
    return np.arctan2(sines, np.abs(first @ second.T))


def _distribution(
    directions: ArrayLike, weights: ArrayLike, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors that carry weight, and weights that sum to 1."""
    vectors = _as_vectors(directions, f"directions_{label}")
    mass = np.asarray(weights, dtype=float)
    if mass.shape != (len(vectors),):
        raise ValueError(
            f"weights_{label} must have shape ({len(vectors)},), got {mass.shape}"
        )
    if not np.isfinite(mass).all() or (mass < 0).any():
        raise ValueError(f"weights_{label} must be finite and non-negative")
    if not mass.any():
        raise ValueError(f"weights_{label} has no positive weight")
    axes = _unit_vectors(vectors[mass > 0], f"directions_{label}")
    return axes, mass[mass > 0] / mass.sum()


def _as_vectors(directions: ArrayLike, name: str) -> np.ndarray:
    vectors = np.asarray(directions, dtype=float)
    if vectors.ndim != 2 or vectors.shape[1] != 3:
        raise ValueError(f"{name} must have shape (N, 3), got {vectors.shape}")
    return vectors


def _unit_vectors(vectors: np.ndarray, name: str) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not np.isfinite(lengths).all():
        raise ValueError(f"{name} must be finite")
    if not lengths.all():
        raise ValueError(f"{name} holds a zero vector, which has no direction")
    return vectors / lengths
