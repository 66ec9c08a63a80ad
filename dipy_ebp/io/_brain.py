"""Finding the brain in a diffusion scan.

Lengths are shares of the brain's own depth, so any species and voxel size will do.
"""

from itertools import compress

import numpy as np
from dipy.segment.threshold import otsu
from nibabel.affines import voxel_sizes
from scipy import ndimage

from dipy_ebp._core.arrays import Floats
from dipy_ebp.io._images import Image

_MOST_BACKGROUND = 0.4  # of the signal in the head
_LEAST_LEVEL = 0.5  # of the level nearby; skull, scalp and muscle are darker
_NEARBY, _BRIDGE = 0.4, 0.12  # of the depth: about 20 and 6 mm in an adult
_LEAST_PART = 0.15  # of the largest, for a separate part to be kept
_STRIPPED = 0.75  # of the voxels with any signal, in a scan that holds only brain


def make_mask(scan: Image, kept: np.ndarray, is_b0: np.ndarray) -> np.ndarray:
    """Return the brain; or all with a signal, if the scan holds nothing else."""
    sums, sides = np.zeros((2, *scan.grid)), voxel_sizes(scan.affine)
    for volume, unweighted in zip(compress(scan.volumes(), kept), is_b0, strict=True):
        sums[int(unweighted)] += np.nan_to_num(volume, posinf=0, neginf=0)
    weighted = sums[0].clip(0) / np.sum(~is_b0)
    b0 = sums[1].clip(0) / is_b0.sum() if is_b0.any() else weighted
    measured = (b0 > 0) | (weighted > 0)
    # Alone, the b0s lose deep white matter, and the others lose the ventricles.
    signal = np.sqrt(weighted * b0)
    # The root keeps the threshold below tissue that lies far from the coils.
    smooth = ndimage.median_filter(np.sqrt(signal), 3)
    with np.errstate(invalid="ignore", divide="ignore"):  # an even image has none
        head = smooth > otsu(smooth)
    if (
        head.all()
        or not head.any()
        or np.median(signal[~head]) > _MOST_BACKGROUND * np.median(signal[head])
        # In a crop the threshold parts tissue from CSF. Unweighted, either outshines
        # the other's weighted signal, and air does not.
        or np.median(b0[~head]) > np.median(weighted[head])
    ):
        return ndimage.binary_fill_holes(measured)

    depth = _depths(ndimage.binary_fill_holes(head), sides).max()
    bright = [
        image > _LEAST_LEVEL * _local_mean(image, head, _NEARBY * depth / sides)
        for image in (b0, signal)
    ]
    tissue = ndimage.binary_fill_holes(head & bright[0] & bright[1])
    brain = _without_attachments(tissue, _BRIDGE * depth, sides)
    # A voxel more keeps the cortex's edge, which is part CSF and part skull.
    brain = ndimage.binary_dilation(brain, mask=head | bright[1])
    brain = _closed(brain, _BRIDGE * depth, sides)
    if (brain & measured).sum() > _STRIPPED * measured.sum():
        return ndimage.binary_fill_holes(measured)
    return brain


def _closed(mask: np.ndarray, radius: float, sides: Floats) -> np.ndarray:
    """Fill hollows that are narrower than a ball, such as dark nuclei leave."""
    swollen = ndimage.binary_fill_holes(_depths(~mask, sides) <= radius)
    return mask | (_depths(swollen, sides) > radius)


def _depths(mask: np.ndarray, sides: Floats) -> Floats:
    """Return each voxel's distance from the outside, which the image's edge is not."""
    if mask.all():
        return np.full(mask.shape, np.linalg.norm(mask.shape * sides))
    return ndimage.distance_transform_edt(mask, sampling=sides)


def _local_mean(values: Floats, where: np.ndarray, widths: Floats) -> Floats:
    """Return a smooth geometric mean, which follows the coils but not bright CSF."""
    where = where & (values > 0)
    sums, weights = (
        ndimage.gaussian_filter(each, widths)
        for each in (np.log(np.where(where, values, 1)), where.astype(float))
    )
    return np.exp(sums / np.maximum(weights, 1e-12))


def _without_attachments(
    tissue: np.ndarray, radius: float, sides: Floats
) -> np.ndarray:
    """Cut off what only thin bridges join to the bulk, as they do eyes and face."""
    labels, count = ndimage.label(_depths(tissue, sides) > radius)
    if not count:
        return tissue
    sizes = np.bincount(labels.ravel(), labels.ravel() > 0)
    core = sizes[labels] > _LEAST_PART * sizes.max()
    near = tissue & (_depths(~core, sides) <= 1.5 * radius)
    return ndimage.binary_propagation(core, mask=near)
