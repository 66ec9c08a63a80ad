"""
=========================
Crossings from 90° to 25°
=========================

How narrow a crossing can each method resolve? We simulate two equal fascicles with 64
directions at b=3000 and an SNR of 30, and fit DTI, CSD and EBP.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, Sphere, disperse_charges
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.dti import TensorModel
from dipy.sims.voxel import multi_tensor

from dipy_ebp import EBPModel

parser = argparse.ArgumentParser()
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
args = parser.parse_args()
args.out_dir.mkdir(parents=True, exist_ok=True)
warnings.filterwarnings("ignore", "The legacy descoteaux07")

# %%
# We simulate 200 voxels per angle, each rotated at random within one plane.

rng = np.random.default_rng(0)
start = HemiSphere(theta=np.pi * rng.random(64), phi=2 * np.pi * rng.random(64))
bvecs = np.vstack([np.zeros((4, 3)), disperse_charges(start, 500)[0].vertices])
gtab = gradient_table(np.r_[np.zeros(4), np.full(64, 3000)], bvecs=bvecs)

angles = np.array([90, 75, 60, 50, 45, 40, 35, 30, 25])
turns = rng.uniform(0, np.pi, (len(angles), 200, 1))
azimuths = turns + np.radians(angles)[:, None, None] * [-0.5, 0.5]
truth = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1)

evals = np.array([1.7e-3, 0.2e-3, 0.2e-3])
data = np.zeros((*truth.shape[:2], len(bvecs)))
for voxel in np.ndindex(truth.shape[:2]):
    data[voxel], _ = multi_tensor(
        gtab, [evals, evals], S0=100, angles=truth[voxel], snr=30, rng=rng
    )

# %%
# CSD gets the true response. EBP calibrates itself on these voxels, although none of
# them has a single fascicle.

models = {
    "DTI": TensorModel(gtab),
    "CSD": ConstrainedSphericalDeconvModel(gtab, (evals, 100)),
    "EBP": EBPModel.from_data(gtab, data),
}
peaks = {
    "DTI": models["DTI"].fit(data).evecs[..., None, :, 0],
    "CSD": peaks_from_model(models["CSD"], data, default_sphere, 0.25, 20).peak_dirs,
    "EBP": models["EBP"].fit(data).peak_dirs,
}

# %%
# A crossing is resolved if there are exactly two peaks, each within 10° of a different
# true fascicle.

resolved = {}
for name, found in peaks.items():
    cosines = np.abs(truth @ found.swapaxes(-1, -2)).max(axis=-1)
    two = found.any(axis=-1).sum(axis=-1) == 2
    resolved[name] = 100 * np.mean(two & (cosines > np.cos(np.radians(10))).all(-1), 1)
    print(
        name, *(f"{a}°: {r:.0f}%" for a, r in zip(angles, resolved[name], strict=True))
    )

# %%
# The left panel shows one voxel's ODF at five angles, with the true directions in grey.

colours = {"DTI": "#009E73", "CSD": "#D55E00", "EBP": "#0072B2"}
shown, around = [0, 2, 4, 6, 8], np.linspace(0, 2 * np.pi, 361)

fig = plt.figure(figsize=(10, 3.9), layout="constrained")
left, right = fig.subfigures(1, 2, width_ratios=[1.4, 1])
for row, (name, model) in zip(
    left.subplots(3, len(shown)), models.items(), strict=True
):
    for ax, a in zip(row, shown, strict=True):
        circle = Sphere(theta=np.full_like(around, np.pi / 2), phi=around + turns[a, 0])
        odf = np.maximum(model.fit(data[a, 0]).odf(circle), 0)
        odf /= odf.max()
        ax.fill(odf * np.sin(around), odf * np.cos(around), color=colours[name], lw=0)
        x, y = np.sin(np.radians(angles[a] / 2)), np.cos(np.radians(angles[a] / 2))
        ax.plot([[-x, x], [x, -x]], [-y, y], color="0.25", lw=0.7)
        ax.set(xlim=(-1, 1), ylim=(-1.05, 1.05), xticks=[], yticks=[], aspect="equal")
        ax.set(title=f"{angles[a]}°" if name == "DTI" else None, frame_on=False)
    row[0].set_ylabel(name, rotation=0, ha="right", va="center", size="large")

ax = right.subplots()
for (name, colour), marker in zip(colours.items(), "^so", strict=True):
    ax.plot(angles, resolved[name], marker=marker, color=colour, label=name)
ax.set(xlabel="Crossing angle (°)", ylabel="Crossings resolved (%)", xlim=(93, 22))
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="center left", reverse=True)
fig.savefig(args.out_dir / "crossings.png", dpi=150)

# %%
# DTI has only one direction, and CSD's two lobes merge below about 45°. EBP reports two
# fascicles as long as they explain the signal better than one fanning fascicle.
#
# These bundles have no dispersion, and ``from_data`` learned that. Real bundles fan,
# and a fan looks much like a 30° crossing. In a brain, EBP therefore needs a wider
# angle to resolve a crossing.
