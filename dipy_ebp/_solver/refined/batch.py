"""The refined pursuit over a batch of voxels."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import telling_variance
from dipy_ebp._solver.output import STATUS, Output
from dipy_ebp._solver.refined.pursuit import pursue
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.voxel import load_signal, report

KNOWN_SIGMA_DOF = 1e6

_LEAST_SIGMA = 1e-6  # keeps the estimate from reaching zero on noise-free data
_USUAL_SIGMA = 1 / 30
_ENOUGH_FOR_SIGMA = 16  # measurements


@compiled
def _weighted_moments(setup: Setup, signals: Floats) -> tuple[float, float]:
    """Return the mean and the mean square of the weighted samples."""
    count = first = second = 0.0
    for i in range(setup.table.n_b0, len(setup.table.order)):
        count += signals[at.USED, i]
        first += signals[at.MEASURED, i]
        second += signals[at.MEASURED, i] ** 2
    return first / count, second / count


@compiled
def _believe(setup: Setup, work: Workspace, sigma: float, dof: float) -> None:
    """Set the belief about the noise that the fit starts from."""
    noise = work.noise
    mean, power = _weighted_moments(setup, work.signals)
    # A learned level far above the voxel's whole scatter came from another scan.
    if dof < KNOWN_SIGMA_DOF and sigma * sigma > 9.0 * (power - mean * mean):
        sigma = 0.0
    if sigma == 0.0:
        # A small table cannot measure its own noise, and leans on a usual level.
        lacking = _ENOUGH_FOR_SIGMA - noise[at.N_USED]
        sigma, dof = (_USUAL_SIGMA, lacking) if lacking > 0 else (0.0, 1.0)
    sigma = max(sigma, _LEAST_SIGMA)
    noise[at.SIGMA] = noise[at.BELIEVED_SIGMA] = sigma
    noise[at.BELIEF_DOF] = dof
    # Rician noise alone has a power of 2 sigma**2. Without this ceiling, a floor above
    # the signal would enlarge the residual, and so itself, without end.
    ceiling = max(math.sqrt(power / 2), sigma)
    noise[at.MOST_SIGMA] = ceiling if setup.rician else math.inf


@compiled
def _write_posterior(work: Workspace, count: int, posterior: Floats) -> None:
    size, variance = first_parameter(count), telling_variance(work.noise)
    for p in range(size):
        posterior[-1, p] = work.best.values[p]
        for q in range(p, size):
            posterior[p, q] = posterior[q, p] = work.normal[p, q] / variance


@EntryPoint
def fit_batch(
    setup: Setup,
    work: Workspace,
    data: Floats,
    sigmas: Floats,
    sigma_dof: float,
    output: Output,
    posteriors: Floats,
) -> None:
    """Fit each row of `data`.

    Each sigma is worth `sigma_dof` measurements; zero means that it is unknown. Unless
    `posteriors` is empty, it receives each voxel's posterior precision matrix, followed
    by a row with the parameters.
    """
    for v in range(len(data)):
        status, scale = load_signal(setup.table, data[v], work)
        output.ledger[STATUS, v] = status
        if scale == 0.0:
            continue
        for sigma in (sigmas[v] / scale, 0.0):
            _believe(setup, work, sigma, sigma_dof)
            count, squares = pursue(setup, work)
            # A learned level that the voxel far exceeds is dropped for a second try.
            refuted = 0.0 < 2.0 * sigma < work.noise[at.SIGMA]
            if sigma_dof == KNOWN_SIGMA_DOF or not refuted:
                break
        s0 = total_weight(work.best.values, count)
        for j in range(at.N_ISOTROPIC):
            s0 += work.best.values[j]
        rmse = math.sqrt(squares / work.noise[at.N_USED])
        levels = s0, work.noise[at.SIGMA], rmse
        report(work, count, levels, (scale, setup.diffusivity_unit), output, v)
        if len(posteriors):
            _write_posterior(work, count, posteriors[v])
