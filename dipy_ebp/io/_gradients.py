"""Reading gradient files: FSL's pair, or MRtrix3's four-column table."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_ebp._core.acquisition import check_fittable, read_table
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.btensors import LINEAR, SPHERICAL, round_shapes, unit_tensors
from dipy_ebp._core.frames import file_to_array
from dipy_ebp.io._numbers import read_numbers

_ROUNDING, _NEARLY_UNIT = 0.01, 0.05  # errors in length that pass, or pass with a word
_UNSCALED = 1e-5  # squared lengths this close to 1 are only rounded
_SCALED = 0.01  # and this far from 1 they are meant, as MRtrix3 judges
_ZERO_LENGTH, _MOST_B0 = 1e-6, 50
_AXIS_NAME = re.compile(r"(?:g|grad|b|bvecs?|dir|v)?[_.]?([xyz])", re.I)


class Gradients(NamedTuple):
    """The measurements of a pair of files, as written there."""

    bvals: Floats
    bvecs: Floats
    frame: Any  # a `Frame`
    bvals_path: Path
    bvecs_path: Path
    zeroed: np.ndarray | bool = False  # which are b0s only by their zero vectors


def read_gradients(bvals_path: Path, bvecs_path: Path, bvec_frame: str) -> Gradients:
    """Return N b-values and (N, 3) b-vectors, and the frame that these are in."""
    first, second = _read(bvals_path), _read(bvecs_path)
    if _is_list(second) and 3 in first.shape and not _is_list(first):
        raise ValueError(
            f"{bvals_path}: the file holds b-vectors, and {bvecs_path} b-values. They "
            "are swapped: the order is dwi, bvals, bvecs, mask."
        )
    if _has_four_columns(second):
        table = read_mrtrix_table(bvecs_path, second, bvec_frame)
        given = first[:, 3] if _has_four_columns(first) else first.ravel()
        if len(given) != len(second) or not any(
            np.allclose(given, bvals, 0.01, 1) for bvals in (second[:, 3], table.bvals)
        ):
            raise ValueError(
                f"{bvals_path}: the b-values differ from those in {bvecs_path}. Give a "
                "four-column table as both bvals and bvecs."
            )
        return table

    if 3 not in second.shape:
        raise ValueError(
            f"{bvecs_path}: the file has {_shape(second)}; b-vectors must be three "
            "rows, three columns, or MRtrix3's four columns x, y, z, b. Convert any "
            "other table, such as a Camino scheme, to bval and bvec files."
        )
    if not _is_list(first):
        raise ValueError(
            f"{bvals_path}: the file has {_shape(first)}; b-values must be one row or "
            "one column, unless a four-column table is given as both bvals and bvecs."
        )
    bvals, bvecs = first.ravel(), second.T if len(second) == 3 else second
    if len(bvals) != len(bvecs):
        raise ValueError(
            f"{bvals_path}: the file has {len(bvals)} b-values, but {bvecs_path} has "
            f"{len(bvecs)} b-vectors."
        )
    _check_bvals(bvals_path, bvals)
    return Gradients(bvals, bvecs, bvec_frame, bvals_path, bvecs_path)


def read_mrtrix_table(path: Path, rows: Floats, bvec_frame: str) -> Gradients:
    """Return rows of x, y, z and b, with b scaled as MRtrix3 scales it."""
    largest = np.abs(np.nan_to_num(rows)).max(axis=0)
    if largest[0] > 2 > largest[3]:
        raise ValueError(
            f"{path}: the first of four columns holds b-values, as in DSI Studio's "
            "tables, or row numbers. Only MRtrix3's order x, y, z, b is read; save "
            "this table as bval and bvec files."
        )
    if bvec_frame == "voxel":
        raise ValueError(
            f"{path}: a four-column table is in the scanner frame, so bvec_frame "
            "cannot be 'voxel'."
        )
    bvals, bvecs = rows[:, 3], rows[:, :3]
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.sum(bvecs**2, axis=1)
        is_zero = squares <= _ZERO_LENGTH**2
        squares[is_zero | ~np.isfinite(squares)] = 1
        scaling = np.abs(np.log(squares)).max()
        if scaling > _UNSCALED:
            bvals, bvecs = bvals * squares, bvecs / np.sqrt(squares)[:, None]
    _check_bvals(path, bvals)
    # Where the vectors set b, a zero vector sets it to zero. Elsewhere it is a trace.
    is_zero &= scaling > _SCALED or np.ptp(rows[:, 3]) == 0
    zeroed = is_zero & (bvals > _MOST_B0)
    if zeroed.any() and (rows[:, 3] <= _MOST_B0).any():
        warnings.warn(
            f"{path}: the vectors scale b, so zero vectors are taken for b0s whatever "
            "their b-value, as in MRtrix3. Remove any trace volumes.",
            stacklevel=2,
        )
    return Gradients(np.where(is_zero, 0, bvals), bvecs, "scanner", path, path, zeroed)


def _check_bvals(path: Path, bvals: Floats) -> None:
    bad = np.flatnonzero(~np.isfinite(bvals) | (bvals < 0))
    if len(bad):
        raise ValueError(
            f"{path}: b-value {bad[0] + 1} is {bvals[bad[0]]:g}; it must be finite and "
            "not negative."
        )


def read_shapes(path: Path, gradients: Gradients, b0_threshold: float) -> Floats:
    """Return the shape of each measurement's b-tensor. That of a b0 is not read."""
    values, count = read_numbers(path)[0], len(gradients.bvals)
    if not _is_list(values) or values.size != count:
        raise ValueError(
            f"{path}: the file has {_shape(values)}; it must be one row or one column "
            f"with a b-tensor shape for each of the {count} measurements."
        )
    if (unclear := gradients.zeroed & (values.ravel() == SPHERICAL)).any():
        raise ValueError(
            f"{path}: measurement {unclear.argmax() + 1} is spherical here, but its "
            f"zero vector makes it a b0 in {gradients.bvecs_path}. Give it any unit "
            "vector if it is spherical, or the shape 1 if it is a b0."
        )
    values = np.where(gradients.bvals > b0_threshold, values.ravel(), LINEAR)
    shapes = round_shapes(values)
    if np.isnan(shapes).any():
        at = np.isnan(shapes).argmax()
        kind = "cigar-shaped" if values[at] > 0 else "oblate"
        kind = kind if -0.5 < values[at] < 1 else "no shape of a b-tensor"
        raise ValueError(
            f"{path}: shape {at + 1} is {values[at]:g}, which is {kind}. Only 1 "
            "(linear), -0.5 (planar) and 0 (spherical) are modelled."
        )
    return shapes


def make_table(
    gradients: Gradients, shapes: Floats, affine: Floats, b0_threshold: float
) -> tuple[GradientTable, np.ndarray]:
    """Return a table in array axes that can be fitted, and which volumes it keeps."""
    bvals, path = gradients.bvals, gradients.bvecs_path
    bvecs = _unit_vectors(gradients, (bvals > b0_threshold) & (shapes != SPHERICAL))
    bvecs[shapes == SPHERICAL] = 1, 0, 0  # it means nothing, but DIPY requires one
    kept = (bvals <= b0_threshold) | bvecs.any(axis=1)
    if not kept.all():
        if not (bvals[kept] > b0_threshold).any():
            raise ValueError(
                f"{path}: every weighted volume has a zero b-vector. These are trace "
                "images, which hold no directions."
            )
        numbers = ", ".join(map(str, np.flatnonzero(~kept) + 1))
        warnings.warn(
            f"{path}: dropped {np.sum(~kept)} trace volume(s), which are weighted but "
            f"have a zero b-vector: {numbers} (counting from 1).",
            stacklevel=2,
        )
    in_array_axes = bvecs[kept] @ file_to_array(gradients.frame, affine).T
    btens = None
    if (shapes[kept] != LINEAR).any():
        btens = bvals[kept, None, None] * unit_tensors(in_array_axes, shapes[kept])
    try:
        gtab = gradient_table(
            bvals[kept], bvecs=in_array_axes, b0_threshold=b0_threshold, btens=btens
        )
        check_fittable(read_table(gtab))
    except ValueError as error:
        names = " and ".join(dict.fromkeys(map(str, (gradients.bvals_path, path))))
        raise ValueError(f"{names}: {error}") from None
    return gtab, kept


def _read(path: Path) -> Floats:
    """Return a file's numbers, with any columns that it names in the order x, y, z."""
    values, headings = read_numbers(path)
    for words in reversed(headings):
        matches = enumerate(map(_AXIS_NAME.fullmatch, words))
        named = [(match[1].lower(), column) for column, match in matches if match]
        if sorted(axis for axis, _ in named) != ["x", "y", "z"]:
            continue
        if named != sorted(named) and not _is_list(values):
            if len(words) != values.shape[1]:
                raise ValueError(
                    f"{path}: the header puts the axes in another order than x, y, z, "
                    "but does not have one word for each column."
                )
            columns = [column for _, column in sorted(named)]
            values[:, sorted(columns)] = values[:, columns]
        break
    return values


def _is_list(values: Floats) -> bool:
    return 1 in values.shape


def _has_four_columns(values: Floats) -> bool:
    return values.shape[1] == 4 and values.shape[0] > 3


def _shape(values: Floats) -> str:
    return f"{values.shape[0]} row(s) of {values.shape[1]} number(s)"


def _unit_vectors(gradients: Gradients, weighted: np.ndarray) -> Floats:
    """Return the vectors at unit length, or zero where there is no direction."""
    bvals, path = gradients.bvals, gradients.bvecs_path
    finite = np.asarray(np.isfinite(gradients.bvecs).all(axis=1))
    if (weighted & ~finite).any():
        at = np.argmax(weighted & ~finite)
        raise ValueError(
            f"{path}: b-vector {at + 1} is not finite, though its b-value is "
            f"{bvals[at]:g}."
        )
    bvecs = np.where(finite[:, None], gradients.bvecs, 0)
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(bvecs, axis=1)
    directed = lengths > _ZERO_LENGTH
    errors = np.where(weighted & directed, np.abs(lengths - 1), 0)
    at = errors.argmax()
    fault = f"{path}: b-vector {at + 1} has length {lengths[at]:.3g}"
    if errors[at] > _NEARLY_UNIT + _ZERO_LENGTH:
        raise ValueError(
            f"{fault}, not 1. Such lengths may scale the b-values: if so, multiply "
            "each b-value by its vector's squared length. Then normalise the vectors."
        )
    if errors[at] > _ROUNDING:
        warnings.warn(
            f"{fault}. The vectors were normalised and the b-values left as they are.",
            stacklevel=2,
        )
    return bvecs / np.where(directed, lengths, np.inf)[:, None]
