"""Regions of a whole brain, found from the tensor and the image alone."""

from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorModel
from dipy.segment.mask import median_otsu
from scipy import ndimage, optimize
from simulation import unit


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
    midline = _from_midline(fa, deep, voxel_size) < 4
    callosum = _callosum(sideways & midline, deep, voxel_size[2])
    return Brain(gtab, data, voxel_size, mask, fa, white_matter, callosum, ventricles)


def _brain_mask(gtab: GradientTable, data: np.ndarray) -> np.ndarray:
    b0, weighted = (data[..., k].mean(-1) for k in (gtab.b0s_mask, ~gtab.b0s_mask))
    signal = np.maximum(b0 * weighted, 0) ** 0.25
    head = median_otsu(signal, median_radius=2, numpass=1)[1]
    # The scalp is dark at b=0, and the erosion cuts its last bridges to the brain.
    bright = ndimage.median_filter(b0, 3) > 0.35 * np.median(b0[head])
    labels = ndimage.label(ndimage.binary_erosion(head & bright, iterations=2))[0]
    largest = labels == np.bincount(labels[labels > 0]).argmax()
    return ndimage.binary_fill_holes(ndimage.binary_dilation(largest, iterations=2))


def _from_midline(
    fa: np.ndarray, deep: np.ndarray, voxel_size: np.ndarray
) -> np.ndarray:
    """Return the distance in mm from the plane about which FA is most symmetric."""
    positions = np.moveaxis(np.indices(fa.shape), 0, -1) * voxel_size
    centre, smooth = (
        positions[deep].mean(0),
        ndimage.gaussian_filter(fa, 4 / voxel_size),
    )
    points, values = positions[deep][::5], smooth[deep][::5]

    def offsets(plane: np.ndarray, where: np.ndarray) -> np.ndarray:
        normal = unit(np.array([100, *plane[1:]]))
        return ((where - centre) @ normal - plane[0])[..., None] * normal

    def asymmetry(plane: np.ndarray) -> float:
        mirrored = (points - 2 * offsets(plane, points)) / voxel_size
        return np.std(values - ndimage.map_coordinates(smooth, mirrored.T, order=1))

    plane = optimize.minimize(asymmetry, np.zeros(3), method="Powell").x
    return np.linalg.norm(offsets(plane, positions), axis=-1)


def _callosum(sideways: np.ndarray, deep: np.ndarray, thickness: float) -> np.ndarray:
    """Keep the large patches of sideways fibres that lie above the pons."""
    height = np.indices(deep.shape)[2] * thickness
    high = height > height[deep].mean() - 15
    labels = ndimage.label(sideways & high, np.ones((3, 3, 3)))[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > 0.2 * sizes.max())[labels]
