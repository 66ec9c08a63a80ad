"""
================
Multi-shell data
================

We fit a scan with many b-values and map each fascicle's properties. Then we show which
properties one shell cannot determine. The default scan is a small q-space grid that
comes with DIPY. You can also give your own files, or ``--stanford`` for one shell.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere, get_fnames
from dipy.sims.voxel import multi_tensor

from dipy_ebp import EBPModel
from dipy_ebp.io import load_scan

parser = argparse.ArgumentParser()
parser.add_argument("files", nargs="*", help="DWI BVALS BVECS [MASK]")
parser.add_argument("--stanford", action="store_true", help="download Stanford HARDI")
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
args = parser.parse_args()
if len(args.files) not in (0, 3, 4):
    parser.error("give the image, its b-values, its b-vectors, and perhaps a mask")

files = args.files or get_fnames(
    name="stanford_hardi" if args.stanford else "small_101D"
)
data, affine, gtab, mask = load_scan(
    *files[:3],
    mask=files[3] if len(files) == 4 else None,
    bvec_frame="fsl" if args.files else "voxel",  # DIPY's scans are in array axes
)
args.out_dir.mkdir(parents=True, exist_ok=True)

# %%
# ``from_data`` learns the noise level, the diffusivities and the dispersion from the
# scan's clearly anisotropic voxels. Each pair in the prior is a centre and a width.

model = EBPModel.from_data(gtab, data, mask=mask)
print(model.prior)
fit = model.fit(data, mask=mask)

# %%
# Fascicles are sorted by size, so ``[..., 0]`` selects the largest. We show the middle
# slice along the volume's shortest axis. Grey voxels have no fascicle.

axis = int(np.argmin(fit.shape))
plane = fit[(slice(None),) * axis + (fit.shape[axis] // 2,)]
first = np.where(plane.n_fascicles > 0, 1, np.nan)
maps = {
    "Largest fascicle's fraction": plane.fractions[..., 0],
    "Second fascicle's fraction": plane.fractions[..., 1],
    "Free-water fraction": plane.isotropic_fractions[..., 2],
    "Axial diffusivity (µm²/ms)": 1e3 * plane.ad[..., 0] * first,
    "Radial diffusivity (µm²/ms)": 1e3 * plane.rd[..., 0] * first,
    "Dispersion along the fan (°)": plane.dispersion[..., 0, 0] * first,
}

fig, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
for ax, (title, values) in zip(axes.flat, maps.items(), strict=True):
    limits = {"vmin": 0, "vmax": 1 if "fraction" in title else None}
    fig.colorbar(ax.imshow(values.T, origin="lower", **limits), shrink=0.9)
    ax.set(title=title, xticks=[], yticks=[], facecolor="0.8")
fig.savefig(args.out_dir / "multishell_maps.png", dpi=150)

# %%
# What one shell cannot determine
# -------------------------------
#
# At one b-value, raising a fascicle's radial diffusivity has the same effect as
# replacing part of it with free water. To show this, we simulate a fascicle with a
# fraction of 0.8 and a range of radial diffusivities, at an SNR of 100. We fit it with
# one shell and with three.

rng = np.random.default_rng(0)
radial = np.linspace(0.1e-3, 0.6e-3, 60)
directions = default_sphere.vertices[rng.choice(362, 120, replace=False)]
bvecs = np.vstack([np.zeros((6, 3)), directions])
protocols = {"One shell": [2000], "Three shells": [700, 1500, 3000]}

fig, axes = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
axes[0].plot(1e3 * radial, 1e3 * radial, color="0.3", label="Truth")
axes[1].axhline(0.8, color="0.3")
styles = [{"color": "#D55E00", "marker": "s"}, {"color": "#0072B2", "marker": "o"}]
for (name, shells), style in zip(protocols.items(), styles, strict=True):
    table = gradient_table(np.r_[np.zeros(6), np.resize(shells, 120)], bvecs=bvecs)
    signals = [
        multi_tensor(
            table,
            [[rd + 1.5e-3, rd, rd], [3e-3] * 3],
            fractions=[80, 20],
            snr=100,
            rng=rng,
        )[0]
        for rd in radial
    ]
    simulated = EBPModel(table).fit(signals)
    axes[0].scatter(1e3 * radial, 1e3 * simulated.rd[:, 0], s=14, label=name, **style)
    axes[1].scatter(1e3 * radial, simulated.fractions[:, 0], s=14, **style)
for ax, label in zip(axes, ["radial diffusivity (µm²/ms)", "fraction"], strict=True):
    ax.set(xlabel="True radial diffusivity (µm²/ms)", ylabel=f"Fitted {label}")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].legend(frameon=False)
fig.savefig(args.out_dir / "one_shell.png", dpi=150)

# %%
# With one shell, the radial diffusivity stays near its prior, and the fraction absorbs
# the error. With three shells, both follow the truth. So on one shell, trust the
# directions and the number of fascicles, but not the fractions or diffusivities.
