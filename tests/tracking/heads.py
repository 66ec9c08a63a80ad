"""A small head of four curved bundles, in any pose, and an atlas of them."""

import functools

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from simulation import add_noise, make_gtab, tensors, unit

from dipy_ebp import EBPModel

GTAB, SHAPE = make_gtab({0: 1, 2000: 20}), (28, 30, 24)
AFFINE = from_matvec(np.diag([-3.0, 3, 3]), [40, -44, -35])
_T = np.linspace(-1, 1, 100)
# Each runs as pyAFQ's would.
CURVES = {
    "bridge": np.c_[-28 * _T, 8 + 0 * _T, 2 + 16 * _T**2],
    "arc_L": np.c_[-24 + 6 * _T**2, -30 * _T, 2 - 16 * _T**2],
    "arc_R": np.c_[24 - 6 * _T**2, -30 * _T, 2 - 16 * _T**2],
    "stem": np.c_[-4 + 0 * _T, -14 + 6 * _T**2, -26 * _T],
}
POSE = from_matvec(
    0.93 * Rotation.from_rotvec([0.2, -0.1, 0.15]).as_matrix(), [2, -3, 1]
)
LESION = slice(30, 50)  # nodes of arc_L


def make_atlas(**more):
    """Return tubes about the curves, far from the scan and stored either way."""
    offsets = np.random.default_rng(0).normal(0, 1.5, (30, 1, 3))
    return {
        name: [
            line[:: -1 if i % 2 else 1] + 100 for i, line in enumerate(c[::3] + offsets)
        ]
        for name, c in (CURVES | more).items()
    }


@functools.cache
def fit_head(loss=0.0, first_slice=0):
    """Fit the head in `POSE`, with a share of the bundle lost in the lesion."""
    places = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
    signal, total = np.zeros((*SHAPE, len(GTAB.bvals))), np.zeros((*SHAPE, 1))
    for name, curve in CURVES.items():
        curve, amounts = apply_affine(POSE, curve), np.ones(len(curve))
        amounts[LESION] -= loss * (name == "arc_L")
        distance, node = KDTree(curve).query(places)
        share = (np.clip((7 - distance) / 3, 0, 1) * amounts[node])[..., None]
        axes = unit(np.gradient(curve, axis=0)) * [-1, 1, 1]
        signal, total = signal + share * tensors(GTAB, axes)[node], total + share
    signal = signal / total.clip(1) + (1 - total).clip(0) * np.exp(-0.8e-3 * GTAB.bvals)
    data = add_noise(1000 * signal, 20, np.random.default_rng(0))[:, :, first_slice:]
    affine = AFFINE @ from_matvec(np.eye(3), [0, 0, first_slice])
    return EBPModel(GTAB).fit(data, affine=affine)
