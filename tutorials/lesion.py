"""
==========================
A lesion inside a crossing
==========================

Where two bundles cross, FA cannot show which one is damaged. We simulate two clinical
scans of one person. Between the scans, one bundle loses axons inside a crossing. We
then compare tract profiles of FA and of fascicle density.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from dipy.reconst.dti import TensorModel
from dipy.sims.voxel import add_noise
from dipy.stats.analysis import afq_profile, gaussian_weights
from dipy.tracking.streamline import length, orient_by_streamline
from dipy.tracking.utils import seeds_from_mask
from matplotlib.collections import LineCollection

from dipy_ebp import EBPModel
from dipy_ebp.tracking import profile, track

parser = argparse.ArgumentParser()
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
args = parser.parse_args()
args.out_dir.mkdir(parents=True, exist_ok=True)

# %%
# An arc crosses a slightly larger straight bundle. Each consists of sticks, for the
# axons, and hindered water. The scans have 2 mm voxels, 32 directions at b=1000 and an
# SNR of 25.

rng = np.random.default_rng(0)
start = HemiSphere(theta=np.pi * rng.random(32), phi=2 * np.pi * rng.random(32))
bvecs = np.vstack([np.zeros((3, 3)), disperse_charges(start, 500)[0].vertices])
gtab = gradient_table(np.r_[np.zeros(3), np.full(32, 1000)], bvecs=bvecs)

affine = np.diag([2.0, 2, 2, 1])
x, y, z = np.indices((32, 30, 6))
in_arc, in_straight = abs(np.hypot(x - 14, y + 16) - 33) < 4, abs(x - 17.5) < 5
crossing = in_arc & in_straight


def bundle_signal(azimuths: np.ndarray, axons: np.ndarray) -> np.ndarray:
    """Return a signal. The fewer the axons, the freer the water between them."""
    axes = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * z], axis=-1)
    along, axons = (axes @ bvecs.T) ** 2, axons[..., None]
    sticks = np.exp(-gtab.bvals * 2e-3 * along)
    hindered = np.exp(-gtab.bvals * 2e-3 * (along + (1 - axons) * (1 - along)))
    return axons * sticks + (1 - axons) * hindered


def scan(loss: float) -> np.ndarray:
    """Return a noisy scan in which the arc has lost this share of its axons."""
    arc = bundle_signal(np.arctan2(14 - x, y + 16), 0.6 * (1 - loss * crossing))
    straight = bundle_signal(np.full(x.shape, np.pi / 2), np.full(x.shape, 0.6))
    shares = np.where(crossing, 0.4, in_arc), np.where(crossing, 0.6, in_straight)
    clean = shares[0][..., None] * arc + shares[1][..., None] * straight
    clean[~in_arc & ~in_straight] = np.exp(-gtab.bvals * 0.8e-3)
    return add_noise(100 * clean, 25, 100, rng=rng)


scans = {"Before": scan(loss=0), "After": scan(loss=0.4)}

# %%
# We fit both scans with one model, so that they share a prior. We track each bundle
# once, in the first scan. With real data, the bundles would come from ``find_bundles``.

model = EBPModel.from_data(gtab, scans["Before"])
fits = {when: model.fit(data, spatial=True) for when, data in scans.items()}

bundles = {}
for name, end in ("Damaged", in_arc & (x == 1)), ("Spared", in_straight & (y == 1)):
    lines = track(fits["Before"], seeds_from_mask(end, affine, density=2), affine)
    lines = lines[length(lines) > 55]
    bundles[name] = orient_by_streamline(lines, np.array([[0.0, 0, 0], [60, 60, 0]]))

# %%
# ``profile`` measures the density of the fascicle that the bundle follows. DIPY's
# ``afq_profile`` measures FA with the same weights. Its nodes run as the
# streamlines do, and ``like`` makes ours run so too.

profiles = {}
for when, data in scans.items():
    fa = TensorModel(gtab).fit(data).fa
    for name, bundle in bundles.items():
        profiles["Density", name, when] = profile(
            fits[when], bundle, affine, "densities", like=bundle[0]
        )
        profiles["FA", name, when] = afq_profile(
            fa, bundle, affine, weights=gaussian_weights
        )

# %%
# Both measures dip in a healthy crossing, because the bundles share those voxels. So
# look at the change between the scans. FA hardly changes in either bundle: the damage
# lowers anisotropy, but it also makes the other direction more dominant. The density
# falls, and only in the damaged bundle.

fig, axes = plt.subplot_mosaic(
    [["map", "FA Damaged", "Density Damaged"], ["map", "FA Spared", "Density Spared"]],
    figsize=(11, 4.6),
    width_ratios=[1.15, 1, 1],
    layout="constrained",
)
for name, colour in ("Spared", "#0072B2"), ("Damaged", "#D55E00"):
    lines = [line[:, :2] for line in bundles[name][::3]]
    axes["map"].add_collection(LineCollection(lines, color=colour, lw=0.5, label=name))
    inside = afq_profile(1.0 * crossing, bundles[name], affine) > 0.9
    for measure in "FA", "Density":
        before, after = (profiles[measure, name, when] for when in scans)
        change = after[inside].mean() / before[inside].mean() - 1
        print(f"{name} bundle: {measure} changes by {change:+.0%} in the crossing")
        ax = axes[f"{measure} {name}"]
        ax.axvspan(*np.flatnonzero(inside)[[0, -1]], color="0.92")
        ax.plot(before, color="0.4", ls="--", label="Before")
        ax.plot(after, color=colour, lw=2, label="After")
        ax.set(title=f"{measure}, {name.lower()} bundle: {change:+.0%}", xlim=(0, 99))
        ax.set(ylim=(0, 1.15 * before.max()), xlabel="Node" * (name == "Spared"))
        ax.legend(loc="lower left", frameon=False)
axes["map"].contour(2 * x[..., 0], 2 * y[..., 0], crossing[..., 0], [0.5], colors="k")
axes["map"].set(title="One bundle loses 40% of its axons\ninside the crossing")
axes["map"].set(aspect="equal", xlabel="mm", ylabel="mm")
axes["map"].legend(loc="lower left", frameon=False)
fig.savefig(args.out_dir / "lesion.png", dpi=100)
