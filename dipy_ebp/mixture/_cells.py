"""Voronoi cells of a grid, as continuous basis pursuit needs them."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.spatial import SphericalVoronoi

from dipy_ebp._core.grids import cartesian_product

from ._checks import check_finite


class Cell(NamedTuple):
    """The offsets by which one grid point may move, described twice.

    The cell is the convex hull of the rows of `vertices`, and also the set
    ``normals @ offset <= limits``. Each form of the method uses one of the two.
    """

    vertices: np.ndarray
    normals: np.ndarray
    limits: np.ndarray


def check_cells(
    answer: Iterable[Sequence[ArrayLike]], n_points: int, n_params: int
) -> list[Cell]:
    """Return what a family's ``cells`` gave as one `Cell` for each grid point."""
    cells = []
    for parts in answer:
        arrays = [check_finite(part, "a cell") for part in parts]
        shapes = [array.shape for array in arrays]
        if [len(shape) for shape in shapes] != [2, 2, 1] or not (
            shapes[0][0]
            and shapes[0][1] == n_params
            and shapes[1] == (*shapes[2], n_params)
        ):
            raise ValueError(
                "a cell must be (vertices, normals, limits) of shapes "
                f"(V, {n_params}), (F, {n_params}) and (F,), got {shapes}"
            )
        cells.append(Cell(*arrays))
    if len(cells) != n_points:
        raise ValueError(f"cells must return {n_points} cells, got {len(cells)}")
    return cells


def interval_cells(values: np.ndarray, low: float, high: float) -> list[Cell]:
    """Return the cell within [low, high] of each entry of `values`."""
    levels, which = np.unique(values, return_inverse=True)
    edges = np.r_[low, (levels[1:] + levels[:-1]) / 2, high]
    cells = [
        Cell(
            np.unique([left, right])[:, None],
            np.array([[-1.0], [1.0]]),
            np.array([-left, right]),
        )
        for left, right in zip(edges[:-1] - levels, edges[1:] - levels, strict=True)
    ]
    return [cells[index] for index in which]


def axis_cells(directions: np.ndarray) -> list[Cell]:
    """Return the cell of each unit vector, with ``v`` and ``-v`` identified.

    Projection from the origin onto the tangent plane maps great circles to
    lines, so the spherical cell becomes a flat polygon with no approximation.
    """
    axes, which = np.unique(directions, axis=0, return_inverse=True)
    if np.linalg.matrix_rank(axes, tol=1e-6) < 3:
        raise ValueError("the grid's directions must not all lie in one plane")
    points = np.vstack([axes, -axes])
    try:
        voronoi = SphericalVoronoi(points)
    except ValueError as error:
        raise ValueError(
            "the grid holds one axis twice; give directions on a hemisphere"
        ) from error
    regions = [set(region) for region in voronoi.regions]
    cells = []
    for axis, region in zip(axes, regions, strict=False):
        corners = voronoi.vertices[sorted(region)]
        touching = [other is not region and bool(other & region) for other in regions]
        bisectors = points[touching] - axis
        cells.append(
            Cell(
                corners / (corners @ axis)[:, None] - axis,
                np.vstack([bisectors, axis, -axis]),
                np.r_[-bisectors @ axis, 0.0, 0.0],
            )
        )
    return [cells[index] for index in which.ravel()]


def product_cells(grid: np.ndarray, factors: list[list[Cell]]) -> list[Cell]:
    """Combine each grid point's cells along separate groups of parameters."""
    # Grid points on the same level of a factor share one Cell object.
    n_combinations = np.prod([float(len(set(map(id, cells)))) for cells in factors])
    if not len(np.unique(grid, axis=0)) == len(grid) == n_combinations:
        raise ValueError(
            "continuous basis pursuit needs a grid that holds every combination "
            "of its parameter values exactly once, as family.grid() returns"
        )
    return [reduce(_product, cells) for cells in zip(*factors, strict=True)]


def _product(first: Cell, second: Cell) -> Cell:
    return Cell(
        cartesian_product(first.vertices, second.vertices),
        block_diag(first.normals, second.normals),
        np.r_[first.limits, second.limits],
    )
