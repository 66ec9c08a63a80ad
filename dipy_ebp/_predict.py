"""The signal of fitted voxels, at any measurements."""

import numpy as np

from dipy_ebp._acquisition import Acquisition
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.layout import Floats, Problem, Results
from dipy_ebp._solver.predict import predict_voxels

_BATCH = 2048


def predict_signal(
    problem: Problem,
    acquisition: Acquisition,
    results: Results,
    mask: np.ndarray,
    s0: Floats,
) -> Floats:
    """Return the volume of expected signals, given each masked voxel's S0."""
    n_measurements, unit = len(acquisition.bvals), problem.diffusivity_unit
    scheme = acquisition.scheme(unit)
    floored = ~acquisition.is_b0 & problem.rician
    most_kernels = int(results.ledger[:, at.N_KERNELS].max(initial=0))
    work = at.new_workspace(n_measurements, most_kernels)
    signal, positions = np.zeros((mask.size, n_measurements)), np.flatnonzero(mask)
    for start in range(0, len(positions), _BATCH):
        batch = slice(start, start + _BATCH)
        part = Results(results.voxels[batch], results.ledger[batch], results.bundles)
        out = np.empty((len(part.ledger), n_measurements))
        predict_voxels(scheme, unit, floored, work, part, out)
        signal[positions[batch]] = out * s0[batch, None]
    return signal.reshape(*mask.shape, n_measurements)
