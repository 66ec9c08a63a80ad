"""Regions of a whole brain, found from the tensor and the image alone."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorModel
from dipy.segment.mask import median_otsu
from scipy import ndimage


class Brain(NamedTuple):
    """A scan whose axes run to the right, to the front and upwards."""

    gtab: GradientTable
    data: np.ndarray
    voxel_size: np.ndarray
    mask: np.ndarray
    fa: np.ndarray
    white_matter: np.ndarray
    callosum: np.ndarray  # at the midline
    ventricles: np.ndarray


def find_regions(data: np.ndarray, affine: np.ndarray, gtab: GradientTable) -> Brain:
    """Turn a scan upright and find its regions. The b-vectors are in array axes."""
    turn = nib.io_orientation(affine)
    order = np.argsort(turn[:, 0])
    data = np.ascontiguousarray(nib.apply_orientation(data, turn), dtype=np.float32)
    gtab = gradient_table(gtab.bvals, bvecs=(gtab.bvecs * turn[:, 1])[:, order])
    voxel_size = nib.affines.voxel_sizes(affine)[order]

    mask = _brain_mask(gtab, data)
    depth = ndimage.distance_transform_edt(np.pad(mask, 1), sampling=voxel_size)
    depth = depth[1:-1, 1:-1, 1:-1]
    tensor = TensorModel(gtab).fit(data, mask=mask)
    fa, md, deep = tensor.fa, tensor.md, depth > 25

    white_matter = (depth > 8) & (fa > 0.3) & (md < 1.1e-3)
    sideways = deep & (fa > 0.5) & (np.abs(tensor.evecs[..., 0, 0]) > 0.9)
    # The noise floor caps MD at high b, so free water is judged against the scan.
    ventricles = deep & (md > 0.85 * np.quantile(md[deep], 0.99)) & (fa < 0.2)
    callosum = _midline_callosum(sideways, deep, voxel_size)
    return Brain(gtab, data, voxel_size, mask, fa, white_matter, callosum, ventricles)


def _brain_mask(gtab: GradientTable, data: np.ndarray) -> np.ndarray:
    b0, weighted = (data[..., k].mean(-1) for k in (gtab.b0s_mask, ~gtab.b0s_mask))
    signal = np.maximum(b0 * weighted, 0) ** 0.25
    labels = ndimage.label(median_otsu(signal, median_radius=2, numpass=1)[1])[0]
    largest = labels == np.bincount(labels[labels > 0]).argmax()
    return ndimage.binary_fill_holes(largest)


def _midline_callosum(
    sideways: np.ndarray, deep: np.ndarray, voxel_size: np.ndarray
) -> np.ndarray:
    """Keep the large patches within 4 mm of the midline, and above the pons."""
    x, _, z = np.indices(deep.shape) * voxel_size[:, None, None, None]
    near = (np.abs(x - x[deep].mean()) < 4) & (z > z[deep].mean() - 15)
    labels = ndimage.label(sideways & near, np.ones((3, 3, 3)))[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > 0.2 * sizes.max())[labels]
