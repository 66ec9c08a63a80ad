"""The angular pattern of a residual, by which neighbours' errors are compared."""

import numpy as np

from dipy_ebp._core.arrays import Floats


def angular_patterns(errors: Floats, isotropic: Floats) -> tuple[Floats, Floats]:
    """Return the unit rows that an isotropic basis leaves of `errors`, and their sizes.

    A sample that is not finite counts as zero, and a row of zeros stays one.
    """
    errors = np.nan_to_num(errors, posinf=0, neginf=0)
    # Not by BLAS, whose rounding depends on its threads.
    weights = np.einsum("vi,ik->vk", errors, isotropic)
    errors -= np.einsum("vk,ik->vi", weights, isotropic)
    sizes = np.sqrt(np.einsum("vi,vi->v", errors, errors))
    return errors / np.where(sizes, sizes, 1)[:, None], sizes
