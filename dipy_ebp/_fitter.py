"""Setting the refined pursuit up for one gradient table, and calling it."""

import threading

import numpy as np

from dipy_ebp._acquisition import Acquisition
from dipy_ebp._prior import Prior, diffusivity_unit, noise_belief, prior_table
from dipy_ebp._results import concatenate, trimmed
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.batch import KNOWN_SIGMA_DOF, fit_batch
from dipy_ebp._solver.layout import Floats, Results, Workspace
from dipy_ebp._solver.simd import aligned

_N_ATOMS = 100  # about 14 degrees apart; refinement does the rest
_NO_POSTERIORS = np.zeros((0, 0, 0))
_scratch = threading.local()


def workspace(n_measurements: int, max_kernels: int) -> Workspace:
    """Return this thread's scratch arrays, reused because DIPY fits voxel by voxel."""
    if getattr(_scratch, "size", None) != (n_measurements, max_kernels):
        _scratch.work = at.new_workspace(n_measurements, max_kernels)
        _scratch.size = n_measurements, max_kernels
    return _scratch.work


def hemisphere(count: int) -> Floats:
    """Return evenly spread axes, on a Fibonacci spiral."""
    rank = np.arange(count) + 0.5
    z, azimuth = rank / count, rank * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


class RefinedFitter:
    """Fits batches of voxels. It pickles, so that it can be sent to workers."""

    samples_per_task = 40_000

    def __init__(
        self,
        acquisition: Acquisition,
        prior: Prior,
        rician: bool,
        max_kernels: int = at.MAX_FASCICLES,
    ) -> None:
        # The search starts from fixed directions. In the table's own axes they turn
        # with it, so the result does not depend on the frame of the b-vectors.
        self.axes = acquisition.own_axes()
        acquisition = acquisition._replace(bvecs=acquisition.bvecs @ self.axes.T)
        # A kernel has eight parameters.
        max_kernels = min((acquisition.count_directions() + 2) // 8, max_kernels)
        order = np.argsort(~acquisition.is_b0, kind="stable")
        scheme = acquisition.scheme(diffusivity_unit(prior), order)
        table = prior_table(prior, max_kernels)
        typical = table[at.MEAN, at.N_SHARED :]
        axes = hemisphere(_N_ATOMS)
        shell_basis = acquisition.shell_basis()[order].T

        def angular_signals(axes: Floats) -> Floats:
            kernels = _typical_kernels(scheme[:, : len(order)], typical, axes)
            return kernels - kernels @ shell_basis.T @ shell_basis

        kernels, triad_axes = angular_signals(axes), _triads(axes)
        self.held_out = np.zeros(len(order), dtype=bool)
        self.belief = noise_belief(prior)
        self.problem = at.Problem(
            scheme=scheme,
            order=order,
            n_b0=int(acquisition.is_b0.sum()),
            atoms=_unit_rows(kernels),
            atom_axes=axes,
            triads=_unit_rows(angular_signals(triad_axes).sum(axis=1)),
            triad_axes=triad_axes.reshape(-1, 3),
            shell_basis=aligned(shell_basis),
            prior=table,
            fascicle_contrast=float(np.linalg.norm(kernels, axis=1).mean()),
            crossing_contrast=_crossing_contrast(scheme[:, : len(order)], typical),
            rician=rician,
            crossing_threshold=prior.crossing_threshold,
            max_kernels=max_kernels,
            diffusivity_unit=diffusivity_unit(prior),
        )

    def __call__(self, data: Floats, sigmas: Floats | None = None) -> Results:
        """Fit the rows of `data`, with each one's sigma if that is known."""
        return self._fit(self.problem, data, sigmas, _NO_POSTERIORS)

    def with_posteriors(
        self, data: Floats, sigmas: Floats | None
    ) -> tuple[Results, Floats, Floats]:
        """Also return each voxel's parameters and their posterior precision matrix."""
        size = at.n_parameters(self.problem.max_kernels)
        posteriors = np.zeros((len(data), size + 1, size))
        results = self._fit(self.problem, data, sigmas, posteriors)
        return results, posteriors[:, -1], posteriors[:, :-1]

    def path(self, data: Floats, sigmas: Floats | None) -> tuple[Results, int]:
        """Return one voxel's solution at each kernel count, and the one kept."""
        final = self(data, sigmas)
        count = int(final.ledger[0, at.N_KERNELS])
        earlier = [
            self._fit(
                self.problem._replace(max_kernels=k), data, sigmas, _NO_POSTERIORS
            )
            for k in range(count)
        ]
        return concatenate([*earlier, final]), count

    def _fit(
        self,
        problem: at.Problem,
        data: Floats,
        sigmas: Floats | None,
        posteriors: Floats,
    ) -> Results:
        dof = KNOWN_SIGMA_DOF
        if sigmas is None:
            sigmas, dof = np.full(len(data), self.belief[0]), self.belief[1]
        work = workspace(data.shape[1], self.problem.max_kernels)
        results = at.new_results(len(data), 2 * problem.max_kernels * len(data))
        rows = fit_batch(problem, work, data, sigmas, dof, results, posteriors)
        results = trimmed(results, rows)
        # Not by BLAS, whose rounding depends on the size of the batch.
        vectors = results.bundles[:, at.AXIS :].reshape(-1, 2, 3, 1)
        results.bundles[:, at.AXIS :] = (vectors * self.axes).sum(axis=2).reshape(-1, 6)
        return results


def _typical_kernels(scheme: Floats, typical: Floats, axes: Floats) -> Floats:
    """Return, roughly, the signal of the prior's central kernel along each axis."""
    b, cosines = scheme[at.B_VALUE], axes @ scheme[at.G_X : at.G_Z + 1]
    damping = 1 / (1 + 2 * b * typical[at.EXCESS] * typical[at.SPREAD] ** 2)
    exponent = b * (typical[at.RADIAL] + typical[at.EXCESS] * damping * cosines**2)
    return np.sqrt(damping) * np.exp(-np.minimum(exponent, 100))


def _unit_rows(signals: Floats) -> Floats:
    lengths = np.linalg.norm(signals, axis=1, keepdims=True)
    return aligned(signals / np.maximum(lengths, 1e-100))


def _spokes(normals: Floats, angles: Floats) -> Floats:
    """Return, for each angle, an axis at right angles to each normal."""
    first = np.cross(normals, [0, 0, 1])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    cosines, sines = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
    return cosines * first + sines * np.cross(normals, first)


def _triads(axes: Floats) -> Floats:
    """Return sets of three orthogonal axes that cover every orientation."""
    # Each set has an axis within 55 degrees of z, and repeats every quarter turn.
    normals, angles = axes[axes[:, 2] > 0.6], np.arange(4) * np.pi / 8
    sets = normals, _spokes(normals, angles), _spokes(normals, angles + np.pi / 2)
    return np.stack(np.broadcast_arrays(*sets), axis=-2).reshape(-1, 3, 3)


def _crossing_contrast(scheme: Floats, typical: Floats) -> float:
    """Return how much a right-angle crossing's signal changes as it turns in its plane.

    A single tensor cannot see that change, so it measures resolving power.
    """
    spokes = _spokes(hemisphere(24), np.radians([0, 45, 90, 135]))
    a, b, c, d = (_typical_kernels(scheme, typical, axes) for axes in spokes)
    return float(np.sqrt(np.mean(np.sum(((a + c - b - d) / 8) ** 2, axis=1))))
