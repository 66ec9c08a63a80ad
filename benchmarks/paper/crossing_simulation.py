"""The paper's simulated voxel: three sticks, 150 directions, b=1000, Rician noise."""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges

from dipy_ebp.mixture import TensorFamily

B_VALUE, N_DIRECTIONS, SIGMA = 1000.0, 150, np.sqrt(0.005)
N_B0 = 10  # the paper mentions none, but DTI needs some


class Truth(NamedTuple):
    """A voxel's fascicles, as the parameters and weights of `TensorFamily`."""

    params: np.ndarray
    weights: np.ndarray

    def signal(self, gtab: GradientTable) -> np.ndarray:
        """Return the noiseless signal."""
        return self.weights @ TensorFamily(gtab.bvals, gtab.bvecs).evaluate(self.params)


def random_axes(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return unit vectors, uniform on the sphere."""
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def make_table(rng: np.random.Generator) -> GradientTable:
    """Return the b0s, then directions spread by electrostatic repulsion."""
    sphere, _ = disperse_charges(HemiSphere(xyz=random_axes(N_DIRECTIONS, rng)), 1000)
    bvals = np.r_[np.zeros(N_B0), np.full(len(sphere.vertices), B_VALUE)]
    return gradient_table(bvals, bvecs=np.r_[np.zeros((N_B0, 3)), sphere.vertices])


def random_truth(rng: np.random.Generator) -> Truth:
    """Draw three fascicles as the paper does."""
    params = np.c_[random_axes(3, rng), rng.uniform(0.5e-3, 2e-3, 3), np.zeros(3)]
    return Truth(params, rng.random(3))


def add_noise(signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the magnitude of the signal plus complex Gaussian noise."""
    real, imaginary = rng.normal(0, SIGMA, (2, *signal.shape))
    return np.hypot(signal + real, imaginary)
