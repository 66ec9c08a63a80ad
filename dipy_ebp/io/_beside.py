"""Finding the gradient table, the mask and the other files that lie beside a scan.

A broken link counts as a file. It is how DataLad keeps one that has not been fetched,
and another file must not take its place in silence.
"""

import os
import re
import warnings
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from dipy_ebp._core.frames import file_to_array
from dipy_ebp._core.notes import TERMS
from dipy_ebp.io._bids import inherited, is_from_before_processing
from dipy_ebp.io._gradients import Gradients, read_gradients
from dipy_ebp.io._images import Image

IMAGE_ENDING = re.compile(r"\.(nii|mif|mih|img|hdr)(\.gz)?$", re.IGNORECASE)
DATA_ROLE = "_data"

_PREPROCESSED, _BRAIN_MASK = "_desc-preproc_dwi", "_desc-brain_mask"
_NIFTI, _SHAPE_ENDINGS = (".nii.gz", ".nii"), (".bdelta", ".bshape")
_EDDY = ".eddy_rotated_bvecs"
_LEAST_COSINE = np.cos(np.radians(1))


def complete_files(
    given: dict[str, Path], bvec_frame: str, *, seek_grad_dev: bool = True
) -> dict[str, Path]:
    """Add to the given paths those of the other roles that can be found.

    The roles are "dwi", "bvals", "bvecs", "bdeltas", "mask" and "grad_dev". A table in
    the image's header needs no path. Nor does a mask that is to be made.
    """
    files = dict(given)
    tables = [files[role] for role in ("bvals", "bvecs") if role in files]
    tables = tables or _find_tables(Image(files["dwi"]), bvec_frame)
    if tables:  # a four-column table serves as both
        files.update(bvals=tables[0], bvecs=tables[-1])
    dwi, stem = files["dwi"], _stem(files["dwi"])
    mask = _first(
        [dwi.with_name(stem.removesuffix(_PREPROCESSED) + _BRAIN_MASK)], _NIFTI
    )
    if mask and stem.endswith(_PREPROCESSED):
        files.setdefault("mask", mask)
    stems = [*(table.with_suffix("") for table in tables[:1]), dwi.parent / stem]
    if shapes := _first(stems, _SHAPE_ENDINGS):
        files.setdefault("bdeltas", shapes)
    found = _first([dwi.with_name("grad_dev")], _NIFTI)
    if found and seek_grad_dev and "grad_dev" not in files:
        if stem == "data":
            return files | {"grad_dev": found}
        warnings.warn(
            f"{found}: this image is not used, since the scan is not named as in HCP. "
            f"If it belongs to the scan, {TERMS.get().give_grad_dev}.",
            stacklevel=3,
        )
    return files


def data_files(files: dict[str, Path]) -> dict[str, Path]:
    """Return the further files in which images such as ``.mih`` keep their data."""
    images = {
        r: Image(files[r]) for r in ("dwi", "mask", "sigma", "grad_dev") if r in files
    }
    apart = {r: image.data_file for r, image in images.items()}
    return {f"{r}{DATA_ROLE}": path for r, path in apart.items() if path != files[r]}


def warn_of_other_vectors(image: Image, gradients: Gradients) -> None:
    """Warn if the names of files suggest that the b-vectors are not the right ones."""
    bvecs = gradients.bvecs_path
    is_lps = aff2axcodes(image.affine) == ("L", "P", "S")
    if gradients.frame == "fsl" and is_lps and bvecs.stem.endswith(_PREPROCESSED):
        warnings.warn(
            f"{bvecs}: if QSIPrep wrote this file, it is in array axes, and FSL's "
            "convention mirrors it. Give the .b table, or use --bvec_frame voxel.",
            stacklevel=2,
        )
    if gradients.frame == "scanner":
        return
    if is_from_before_processing(_stem(image.path), bvecs.stem):
        warnings.warn(
            f"{bvecs}: by its name this file belongs to the raw scan. If processing "
            f"turned {image.path.name}, give b-vectors that were turned with it.",
            stacklevel=2,
        )
    rotated = _rotated_by_eddy(image.path)
    if rotated and not any(_holds(path, gradients) for path in rotated):
        warnings.warn(
            f"{rotated[0]}: eddy turned these b-vectors with the head, but {bvecs} is "
            "used. If the scan is eddy's output, give its file as the b-vectors.",
            stacklevel=2,
        )


def _rotated_by_eddy(dwi: Path) -> list[Path]:
    """Return eddy's tables beside a scan, but for those named after another image."""
    names = [path.name for path in dwi.parent.glob("*")]
    images = {IMAGE_ENDING.sub("", n) for n in names if IMAGE_ENDING.search(n)}
    stems = {name.removesuffix(_EDDY) for name in names if name.endswith(_EDDY)}
    ours = stems & {_stem(dwi)} or stems - images
    return [dwi.with_name(stem + _EDDY) for stem in sorted(ours)]


def _holds(path: Path, gradients: Gradients) -> bool:
    """Tell whether a file has the same b-vectors, as a copy would."""
    try:
        other = read_gradients(gradients.bvals_path, path, gradients.frame)
    except (OSError, ValueError):
        return False
    return np.allclose(other.bvecs, gradients.bvecs, atol=1e-4, equal_nan=True)


def _stem(dwi: Path) -> str:
    return IMAGE_ENDING.sub("", dwi.name)


def _first(stems: list[Path], endings: tuple[str, ...]) -> Path | None:
    paths = (Path(f"{stem}{ending}") for stem in stems for ending in endings)
    return next(filter(os.path.lexists, paths), None)


def _find_tables(image: Image, bvec_frame: str) -> list[Path]:
    if image.table is not None:
        return []
    dwi, stem = image.path, _stem(image.path)
    names = [(f"{stem}.bval", f"{stem}.bvec"), (f"{stem}.bvals", f"{stem}.bvecs")]
    names += [("bvals", "bvecs")] if stem == "data" else []  # as FSL names all three
    pairs = ([dwi.with_name(name) for name in pair] for pair in names)
    pair = next((pair for pair in pairs if all(map(os.path.lexists, pair))), None)
    table = dwi.with_name(f"{stem}.b")
    if pair and (bvec_frame == "voxel" or not os.path.lexists(table)):
        return pair
    if not os.path.lexists(table):
        found = [inherited(dwi, stem, ending) for ending in (".bval", ".bvec")]
        if found[0] and found[1]:
            return [found[0], found[1]]
        raise FileNotFoundError(
            f"{dwi}: found no gradient table in its header, nor {stem}.bval with "
            f"{stem}.bvec or {stem}.b beside it, nor a pair that it inherits by BIDS. "
            "Name the files after the scan's."
        )
    # Its frame is beyond doubt, whereas QSIPrep's .bvec does not follow FSL's.
    if pair and not _agree(table, pair, image):
        raise ValueError(
            f"{table}: the table differs from {pair[0].name} and {pair[1].name}. Name "
            "the right files after the scan's."
        )
    return [table]


def _agree(table: Path, pair: list[Path], image: Image) -> bool:
    """Tell whether the pair holds the same measurements in either of its frames."""
    one = read_gradients(table, table, "fsl")
    other = read_gradients(pair[0], pair[1], "fsl")
    if len(one.bvals) != len(other.bvals):
        return False
    ours = np.nan_to_num(one.bvecs) @ file_to_array(one.frame, image.affine).T
    theirs = np.nan_to_num(other.bvecs)
    least = _LEAST_COSINE * np.prod(np.linalg.norm([ours, theirs], axis=2), axis=0)
    products = (
        np.abs(np.sum(ours * (theirs @ file_to_array(frame, image.affine)), axis=1))
        for frame in ("fsl", "voxel")
    )
    return np.allclose(one.bvals, other.bvals, 0.05, 1) and any(
        ((product >= least) | (one.bvals == 0)).all() for product in products
    )
