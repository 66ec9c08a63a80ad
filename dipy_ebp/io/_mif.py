"""MRtrix3's image format."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from dipy_ebp._core.arrays import Floats

_MIF_TYPES = {"<u4": "UInt32LE", "<f4": "Float32LE"}
_MIF_HEADER_SIZE = 1024


def write_mif(path: Path, values: np.ndarray, affine: Floats, *extra: str) -> None:
    """Write an image in MRtrix3's own format, which nibabel lacks.

    NIfTI-1 holds only 32,767 fixels, and MRtrix3 3.0 prints errors on reading NIfTI-2.
    """

    def row(numbers: Iterable[object]) -> str:
        return ",".join(map(str, numbers))

    spacing = voxel_sizes(affine)
    lines = [
        "mrtrix image",
        f"dim: {row(values.shape)}",
        f"vox: {row([*spacing, 1][: values.ndim])}",
        f"layout: {row(f'+{axis}' for axis in range(values.ndim))}",
        f"datatype: {_MIF_TYPES[values.dtype.str]}",
        *(f"transform: {row(line)}" for line in affine[:3] / [*spacing, 1]),
        *extra,
        f"file: . {_MIF_HEADER_SIZE}",
        "END\n",
    ]
    header = "\n".join(lines).encode().ljust(_MIF_HEADER_SIZE, b"\0")
    path.write_bytes(header + values.tobytes(order="F"))
