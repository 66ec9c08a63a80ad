"""Writing streamlines with the grid of their scan."""

import json
import zipfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field

from dipy_ebp._core.arrays import Floats

TRACTOGRAM_FORMATS = ("trk", "tck", "trx")


def write_tractogram(
    path: Path, streamlines: Any, shape: tuple[int, ...], affine: Floats
) -> None:
    """Write streamlines in scanner millimetres, in the format that the path ends in."""
    if path.suffix == ".trx":
        _write_trx(path, streamlines, shape, affine)
        return
    grid = {
        Field.DIMENSIONS: shape,
        Field.VOXEL_TO_RASMM: affine,
        Field.VOXEL_SIZES: nib.affines.voxel_sizes(affine),
        Field.VOXEL_ORDER: "".join(nib.aff2axcodes(affine)),
    }
    lines = nib.streamlines.Tractogram(streamlines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(lines, path, header=grid if path.suffix == ".trk" else None)


# DIPY's writer gives signed offsets, which the format forbids and other readers refuse.
def _write_trx(
    path: Path, streamlines: Any, shape: tuple[int, ...], affine: Floats
) -> None:
    offsets = np.cumsum([0, *map(len, streamlines)]).astype("<u8")
    header = {
        "DIMENSIONS": list(shape),
        "VOXEL_TO_RASMM": affine.tolist(),
        "NB_VERTICES": int(offsets[-1]),
        "NB_STREAMLINES": len(streamlines),
    }
    # A ZipInfo has a fixed date, so that the same streamlines give the same file.
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        archive.writestr(zipfile.ZipInfo("offsets.uint64"), offsets.tobytes())
        positions = zipfile.ZipInfo("positions.3.float32")
        positions.file_size = 12 * int(offsets[-1])
        with archive.open(positions, "w") as file:
            for line in streamlines:
                file.write(np.asarray(line, "<f4").tobytes())
