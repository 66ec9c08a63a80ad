"""The signal of each fascicle's axons."""

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.kernel import radial_signal


def radial_signals(acquisition: Acquisition, results: Tables) -> Floats:
    """Return each fascicle's signal across its own axis, on the outermost shell.

    A fit that holds no posterior mean of this gets the value at its kernels.
    """
    if "densities" in results.fascicles:
        return results.fascicles["densities"]
    s0, restriction = (
        np.repeat(results.voxels[name], results.counts("fascicles"))
        for name in ("S0", "restriction")
    )
    decay = acquisition.outer_b * results.fascicles["rd"]
    return s0 * results.fascicles["fractions"] * radial_signal(decay, restriction)
