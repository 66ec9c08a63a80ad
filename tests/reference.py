"""The equations of the manual's page on the method, slowly and in plain NumPy.

Signals are in units of the mean b0, and diffusivities in 1e-3 mm²/s. A mixture is a
vector of parameters: three isotropic weights and the restriction, then for each kernel
its weight, excess and radial diffusivity, spread, two fan components and two tilts.
Tilts are from the first row of the kernel's frame, towards the other two.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from dipy_ebp import Prior
from dipy_ebp._core import constants


class Voxel(NamedTuple):
    bvals: np.ndarray  # in ms/µm², with one b0, which comes first
    bvecs: np.ndarray
    signal: np.ndarray
    floor: float  # the sigma of the Rician mean; 0 for none
    least_sigma: float
    prior: Prior
    sigma_prior: tuple[float, float] = (0.0, 1.0)  # its centre and degrees of freedom
    table: np.ndarray | None = None  # the centres and precisions that neighbours give
    b0: float = 1.0  # in the data's units


def kernels_of(x):
    return x[4:].reshape(-1, 8)


def axes_of(x, frames):
    axes = np.einsum(
        "ki,kij->kj", np.c_[np.ones(len(frames)), kernels_of(x)[:, 6:]], frames
    )
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def expected_signal(voxel, x, frames):
    b, clean = voxel.bvals, x[:3] @ np.exp(-np.outer([0, 0.8, 3], voxel.bvals))
    for kernel, frame, axis in zip(
        kernels_of(x), frames, axes_of(x, frames), strict=True
    ):
        weight, excess, radial, spread, plus, cross = kernel[:6]
        # The tangents turn with the axis, without a twist.
        tangents = frame[1:] - np.outer(frame[1:] @ axis, frame[0] + axis) / (
            1 + frame[0] @ axis
        )
        root = np.array([[spread + plus, cross], [cross, spread - plus]]) @ tangents
        h = 1 / (1 + 2 * b * excess * np.sum((voxel.bvecs @ root.T) ** 2, axis=1))
        along = b * excess * h * (1 - np.sum(root**2)) * (voxel.bvecs @ axis) ** 2
        clean = clean + weight * np.sqrt(h) * np.exp(
            -along - b * radial / (1 + x[3] * b * radial)
        )
    if not voxel.floor:
        return clean
    laguerre = special.hyp1f1(-0.5, 1, -0.5 * (clean / voxel.floor) ** 2)
    return np.where(b > 0, voxel.floor * np.sqrt(np.pi / 2) * laguerre, clean)


def priors(voxel, count):
    """Return the parameters, centres and width of each t."""
    prior = voxel.prior
    terms = [
        ([0], *prior.stationary_fraction),
        ([1], 0, constants.TISSUE_WATER_WIDTH),
        ([2], 0.05, constants.FREE_WATER_WIDTH),
        ([3], *prior.restriction),
    ]
    spread, spread_width = np.radians(prior.dispersion)
    for first in range(4, 4 + 8 * count, 8):
        terms += [
            ([first], constants.WEIGHT / count, constants.WEIGHT_WIDTH / count),
            ([first + 1], *np.multiply(prior.excess_diffusivity, 1e3)),
            ([first + 2], *np.multiply(prior.radial_diffusivity, 1e3)),
            ([first + 3], np.sin(spread), spread_width),
            ([first + 4, first + 5], 0, np.radians(prior.fanning)),
            ([first + 6, first + 7], 0, 1),  # as high as a flat prior on the hemisphere
        ]
    if voxel.table is None:
        return terms
    centres, precisions = voxel.table
    return [(p, centres[p], precisions[p[0]] ** -0.5) for p, *_ in terms]


def prior_cost(voxel, x, frames):
    """Return P, which is zero at the prior's centre."""
    axes, dof = axes_of(x, frames), constants.TAIL_DOF
    cost = (
        constants.CROWDING * len(voxel.signal) * np.sum(np.triu(axes @ axes.T, 1) ** 4)
    )
    for which, centre, width in priors(voxel, len(frames)):
        if width != 1:
            cost += dof * np.log1p(np.sum((x[which] - centre) ** 2) / width**2 / dof)
    return cost


def noise_terms(voxel, x, frames):
    """Return the pooled sum of squares, its degrees of freedom, and the variance."""
    centre, weight = voxel.sigma_prior
    squares = np.sum((voxel.signal - expected_signal(voxel, x, frames)) ** 2)
    squares += weight * centre**2
    dof = len(voxel.signal) - len(x) / 2 + weight
    return squares, dof, max(squares / dof, voxel.least_sigma**2)


def score(voxel, x, frames):
    """Return Q, which refinement minimises."""
    squares, dof, variance = noise_terms(voxel, x, frames)
    return squares / variance + dof * np.log(variance) + prior_cost(voxel, x, frames)


def curvature(voxel, x, frames):
    """Return the posterior's precision matrix, and the prior's precisions."""
    steps = 1e-6 * np.eye(len(x))
    jacobian = (
        np.array(
            [
                expected_signal(voxel, x + s, frames)
                - expected_signal(voxel, x - s, frames)
                for s in steps
            ]
        )
        / 2e-6
    )
    matrix = jacobian @ jacobian.T / noise_terms(voxel, x, frames)[2]
    precisions, dof = np.zeros(len(x)), constants.TAIL_DOF
    for which, centre, width in priors(voxel, len(frames)):
        precisions[which] = width**-2
        matrix[which, which] += 1 / (width**2 + np.sum((x[which] - centre) ** 2) / dof)
    return matrix, precisions


def evidence_cost(voxel, x, frames):
    """Return minus twice the log of Laplace's evidence, less N log(2 pi)."""
    matrix, precisions = curvature(voxel, x, frames)
    cost = score(voxel, x, frames) + len(x) / 2 * np.log(
        noise_terms(voxel, x, frames)[2]
    )
    return cost + np.linalg.slogdet(matrix)[1] - np.log(precisions).sum()


def faintness_cost(voxel, x, frames):
    error = np.sqrt(noise_terms(voxel, x, frames)[2] / len(voxel.signal))
    ratios = kernels_of(x)[:, 0] / (constants.FAINT * error)
    return -2 * np.log(-np.expm1(-(ratios**4))).sum()


def count_cost(prior, count):
    """Return the prior's cost of `count` kernels, in any order, in a voxel alone."""
    chance = prior.fascicle_counts[min(count, 3)] * prior.fascicle_counts[3] ** max(
        count - 3, 0
    )
    strictness = (prior.crossing_threshold - 1.3) * max(count - 1, 0)
    return strictness - 2 * np.log(chance * special.factorial(count))


def tilt_variances(voxel, x, frames):
    """Return the major and the minor variance of each kernel's direction."""
    covariance = np.linalg.inv(curvature(voxel, x, frames)[0])
    blocks = (covariance[p : p + 2, p : p + 2] for p in range(10, len(x), 8))
    return np.array([np.linalg.eigvalsh(block)[::-1] for block in blocks])


def chance_within(mixtures, axis, angle):
    """Return F. Each mixture is its chance, its axes, and their `tilt_variances`."""
    total = 0.0
    for chance, axes, variances in mixtures:
        nearest = np.abs(axes @ axis).argmax()
        offset = np.arccos(min(abs(axes[nearest] @ axis), 1)) ** 2
        major, minor = variances[nearest]
        mean = offset + major + minor
        spread = (2 * (major**2 + minor**2) + 4 * major * offset) / (9 * mean**2)
        root = (angle**2 / mean) ** (1 / 3)
        total += chance * stats.t(2, 1 - spread, np.sqrt(spread)).cdf(root)
    return total


def probability_and_cone(mixtures, axis):
    def within(degrees):
        return chance_within(mixtures, axis, np.radians(degrees))

    return within(20), optimize.brentq(lambda d: within(d) - 0.95 * within(30), 0, 30)


def densities(voxel, mixtures, axes):
    """Return the mean densities along `axes`. A mixture is (chance, x, its axes)."""
    sums, chances = np.zeros((2, len(axes)))
    b = voxel.bvals.max()
    for chance, x, own_axes in mixtures:
        weights, radial = kernels_of(x)[:, 0], kernels_of(x)[:, 2]
        signals = weights * np.exp(-b * radial / (1 + x[3] * b * radial))
        cosines = np.abs(own_axes @ axes.T)
        near = cosines.max(axis=1) > np.cos(np.radians(30))
        held = np.bincount(cosines.argmax(axis=1), signals * near, len(axes))
        sums, chances = sums + chance * held, chances + chance * (held > 0)
    return voxel.b0 * sums / chances
