"""
==========================
Neighbours and uncertainty
==========================

Thirty noisy samples constrain one voxel poorly, but bundles continue from voxel to
voxel. We simulate a clinical scan and fit it with and without neighbours. Then we check
each fit's uncertainty against the truth.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from dipy.sims.voxel import add_noise

from dipy_ebp import EBPModel, plot

parser = argparse.ArgumentParser()
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
args = parser.parse_args()
args.out_dir.mkdir(parents=True, exist_ok=True)

# %%
# A broad arc runs through grey matter. Two straight bundles cross it, one of them only
# two voxels wide. The scan has 30 directions at b=1000 and an SNR of 15.

rng = np.random.default_rng(0)
start = HemiSphere(theta=np.pi * rng.random(30), phi=2 * np.pi * rng.random(30))
bvecs = np.vstack([np.zeros((3, 3)), disperse_charges(start, 500)[0].vertices])
gtab = gradient_table(np.r_[np.zeros(3), np.full(30, 1000)], bvecs=bvecs)

x, y, _ = np.indices((20, 20, 5)) + 0.5
inside = np.stack([abs(np.hypot(x, y) - 15) < 3.5, abs(y - 9) < 3, abs(x - 4) < 1], -1)
azimuths = np.stack([np.arctan2(x, -y), 0 * x, 0 * x + np.pi / 2], axis=-1)
truth = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], axis=-1)
truth *= inside[..., None]

count = inside.sum(axis=-1, keepdims=True)
tensors = np.exp(-gtab.bvals * (0.3e-3 + 1.4e-3 * (truth @ bvecs.T) ** 2))
white = np.sum(tensors * inside[..., None], axis=-2) / np.maximum(count, 1)
clean = 100 * np.where(count > 0, white, np.exp(-gtab.bvals * 0.8e-3))
data = add_noise(clean, 15, 100, rng=rng)

# %%
# With ``spatial=True``, the fascicles around a voxel become its prior. The image is not
# smoothed: each voxel is still fitted to its own signal. The fit learns from the scan
# how well neighbours agree, so there is no regularisation weight to tune.

model = EBPModel.from_data(gtab, data)
fits = {
    "Voxelwise": model.fit(data),
    "Spatial": model.fit(data, spatial=True, voxel_size=(2, 2, 2)),
}

fig, axes = plt.subplots(1, 2, figsize=(10, 5.2), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    plot.plot_fascicles(fit, ax=ax).set_title(name)
    right = fit.n_fascicles == count[..., 0]
    print(
        f"{name}: the count is right in {right[count[..., 0] == 2].mean():.0%} of "
        f"crossings and {right[count[..., 0] == 0].mean():.0%} of grey matter"
    )
fig.savefig(args.out_dir / "neighbours.png", dpi=150)

# %%
# How sure is each fascicle?
# --------------------------
#
# ``fit.probabilities`` is the chance that a true fascicle lies within 20° of a fitted
# one. If there is one, it should lie within ``fit.cone_angles`` 95% of the time. Here
# the truth is known, so we can check both.

for name, fit in fits.items():
    found = fit.fractions > 0
    cosines = np.abs(fit.peak_dirs @ truth.swapaxes(-1, -2)).max(axis=-1)
    errors = np.degrees(np.arccos(np.minimum(cosines[found], 1)))
    real, cones = errors < 20, fit.cone_angles[found]
    print(
        f"{name}: mean probability {fit.probabilities[found].mean():.2f}, and "
        f"{real.mean():.0%} are real; median cone {np.median(cones):.0f}°, and "
        f"{np.mean(errors[real] <= cones[real]):.0%} hold the truth"
    )

# %%
# These maps show the largest fascicle in the middle slice. Grey voxels have none.
# Uncertainty is highest where bundles cross, and neighbours remove much of it. Neither
# fit resolves the narrowest crossings, where the arc is almost parallel to a bundle.

fig, axes = plt.subplots(2, 2, figsize=(8, 7), layout="constrained")
for column, (name, fit) in zip(axes.T, fits.items(), strict=True):
    plane = fit[:, :, 2]
    maps = [
        (plane.probabilities, {"vmin": 0.5, "vmax": 1, "cmap": "viridis"}),
        (plane.cone_angles, {"vmin": 0, "vmax": 35, "cmap": "viridis_r"}),
    ]
    for ax, (values, style) in zip(column, maps, strict=True):
        shown = np.where(plane.n_fascicles > 0, values[..., 0], np.nan)
        ax.imshow(shown.T, origin="lower", **style)
        ax.set(title=name, xticks=[], yticks=[], facecolor="0.8")
for row, label in zip(axes, ["Probability", "95% cone (°)"], strict=True):
    fig.colorbar(row[0].images[0], ax=row, label=label, shrink=0.9)
fig.savefig(args.out_dir / "uncertainty.png", dpi=150)

# %%
# Probabilistic tracking uses these cones, so it spreads more where the fit is
# uncertain. To keep only reliable fascicles, select ``fit.probabilities > 0.9``.
#
# Fit voxelwise if your data are a list of voxels, or if your analysis needs each
# voxel's result to depend only on its own signal.
