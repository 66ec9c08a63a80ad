"""Finding the gradient table and the mask that lie beside a scan."""

import re
import warnings
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from dipy_ebp._core.frames import file_to_array
from dipy_ebp.io._gradients import read_gradients
from dipy_ebp.io._images import Image

IMAGE_ENDING = re.compile(r"\.(nii|mif|img|hdr)(\.gz)?$", re.IGNORECASE)

_PREPROCESSED, _BRAIN_MASK = "_desc-preproc_dwi", "_desc-brain_mask"
_LEAST_COSINE = np.cos(np.radians(1))


def complete_files(given: dict[str, Path], bvec_frame: str) -> dict[str, Path]:
    """Add to the paths "dwi", "bvals", "bvecs" and "mask" those that can be found.

    A table in the image's header needs no path. Nor does a mask that is to be made.
    """
    files = dict(given)
    tables = [files[role] for role in ("bvals", "bvecs") if role in files]
    tables = tables or _find_tables(Image(files["dwi"]), bvec_frame)
    if tables:  # a four-column table serves as both
        files.update(bvals=tables[0], bvecs=tables[-1])
    if "mask" not in files and (mask := _find_mask(files["dwi"])):
        files["mask"] = mask
    return files


def warn_of_qsiprep_frame(image: Image, bvecs: Path) -> None:
    """Warn that b-vectors which are read by FSL's convention may be QSIPrep's."""
    is_named_so = bvecs.stem.endswith(_PREPROCESSED)
    if is_named_so and aff2axcodes(image.affine) == ("L", "P", "S"):
        warnings.warn(
            f"{bvecs}: if QSIPrep wrote this file, it is in array axes, and FSL's "
            "convention mirrors it. Give the .b table, or use --bvec_frame voxel.",
            stacklevel=2,
        )


def _stem(dwi: Path) -> str:
    return IMAGE_ENDING.sub("", dwi.name)


def _find_mask(dwi: Path) -> Path | None:
    stem = _stem(dwi)
    if not stem.endswith(_PREPROCESSED):
        return None
    stem = stem.removesuffix(_PREPROCESSED) + _BRAIN_MASK
    paths = (dwi.with_name(stem + ending) for ending in (".nii.gz", ".nii"))
    return next(filter(Path.is_file, paths), None)


def _find_tables(image: Image, bvec_frame: str) -> list[Path]:
    if image.table is not None:
        return []
    dwi, stem = image.path, _stem(image.path)
    names = [(f"{stem}.bval", f"{stem}.bvec"), (f"{stem}.bvals", f"{stem}.bvecs")]
    names += [("bvals", "bvecs")] if stem == "data" else []  # as FSL names all three
    pairs = ([dwi.with_name(name) for name in pair] for pair in names)
    pair = next((pair for pair in pairs if all(map(Path.is_file, pair))), None)
    table = dwi.with_name(f"{stem}.b")
    if pair and (bvec_frame == "voxel" or not table.is_file()):
        return pair
    if not table.is_file():
        raise FileNotFoundError(
            f"{dwi}: found no gradient table in its header, nor {stem}.bval with "
            f"{stem}.bvec or {stem}.b beside it. Name the files after the scan's."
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
    one, other = (
        read_gradients(table, table, "fsl"),
        read_gradients(pair[0], pair[1], "fsl"),
    )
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
