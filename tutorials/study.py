"""
=========================
Two groups, along a tract
=========================

We simulate five controls and five patients, whose heads differ in size, pose and
receive field. The patients have lost 30% of the axons in one stretch of one bundle.
The two commands take the scans to a table, and statsmodels finds the stretch.

This tutorial needs ``pip install statsmodels``, which brings pandas.
"""

import argparse
import subprocess
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
from dipy.core.sphere import fibonacci_sphere
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import ttest_ind

parser = argparse.ArgumentParser()
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
folder = parser.parse_args().out_dir / "study"
(folder / "atlas").mkdir(parents=True, exist_ok=True)

# %%
# An atlas is a folder of named bundles. Ours has five, each a tube about a curve. With
# real scans you would leave this step out, and use DIPY's atlas.

rng, t = np.random.default_rng(0), np.linspace(-1, 1, 100)
curves = {"commissure": np.c_[36 * t, 8 + 0 * t, 4 + 18 * t**2]}
for side, x in ("left", -1), ("right", 1):
    curves[f"arc_{side}"] = np.c_[x * (30 - 8 * t**2), -40 * t, 8 - 20 * t**2]
    curves[f"stem_{side}"] = np.c_[x * (12 - 6 * t), -10 - 5 * t, -32 * t]
for name, curve in curves.items():
    lines = nib.streamlines.Tractogram(
        curve + rng.normal(0, 2, (50, 1, 3)), affine_to_rasmm=np.eye(4)
    )
    nib.streamlines.save(lines, folder / "atlas" / f"{name}.tck")

# %%
# Each scan has 3 mm voxels, 30 directions at b=2000 and an SNR of 25. The lesion covers
# nodes 25 to 45 of the left arc, counted from its front.

LESION = 25, 45
affine = nib.affines.from_matvec(np.diag([-3.0, 3, 3]), [54, -63, -48])
places = nib.affines.apply_affine(affine, np.moveaxis(np.indices((37, 43, 33)), 0, -1))
bvals = np.r_[0, 0, np.full(30, 2000)]
bvecs = np.vstack([np.zeros((2, 3)), fibonacci_sphere(60, randomize=False)[:30]])


def simulate(loss: float) -> np.ndarray:
    """Return the scan of a head with its own pose, axons and receive field."""
    turn = Rotation.from_rotvec(rng.normal(0, 0.08, 3))
    own = (places - rng.normal(0, 2, 3)) @ turn.as_matrix() / rng.uniform(0.92, 1.02)
    signal, total = np.zeros((*own.shape[:3], len(bvals))), np.zeros(own.shape[:3])
    for name, curve in curves.items():
        distance, node = KDTree(curve).query(own)
        hit = (name == "arc_left") & (node >= LESION[0]) & (node <= LESION[1])
        axons = (rng.normal(0.6, 0.02) * (1 - loss * hit))[..., None]
        tangents = turn.apply(np.gradient(curve, axis=0)) * [-1, 1, 1]  # array axes
        along = (tangents @ bvecs.T) ** 2 / np.sum(tangents**2, axis=1)[:, None]
        sticks = np.exp(-2e-3 * bvals * along)[node]
        between = sticks * np.exp(-2e-3 * bvals * (1 - axons) * (1 - along[node]))
        share = np.clip((8 - distance) / 3, 0, 1)
        signal += share[..., None] * (axons * sticks + (1 - axons) * between)
        total += share
    signal /= np.maximum(total, 1)[..., None]
    signal += 1.2 * np.maximum(1 - total, 0)[..., None] * np.exp(-0.8e-3 * bvals)
    brain = np.linalg.norm(own / [50, 60, 44], axis=-1) < 1
    field = np.exp(places @ rng.normal(0, 0.005, 3))
    noise = rng.normal(0, 40, (2, *signal.shape))
    return np.hypot(1000 * (brain * field)[..., None] * signal + noise[0], noise[1])


groups = {
    f"{number:02}": "patient" if number > 5 else "control" for number in range(1, 11)
}
for subject, group in groups.items():
    scan = folder / f"sub-{subject}" / "dwi.nii"
    scan.parent.mkdir(exist_ok=True)
    data = simulate(loss=0.3 if group == "patient" else 0)
    nib.Nifti1Image(data.astype(np.int16), affine).to_filename(scan)
    np.savetxt(scan.with_suffix(".bval"), bvals[None], fmt="%d")
    np.savetxt(scan.with_suffix(".bvec"), bvecs.T)

# %%
# These are the commands that you would type in the study's folder. The first learns one
# prior for everyone, so that no difference between the groups comes from the model. If
# either of the others is stopped, the same line goes on from where it was.

beside = "--out_dir", "ebp", "--out_strat", "append"  # a folder beside each scan
for command, *arguments in (
    ("dipy_fit_ebp", "sub-*/dwi.nii", "--learn_prior", "prior.json", "--force"),
    ("dipy_fit_ebp", "sub-*/dwi.nii", "--prior", "prior.json", *beside),
    ("dipy_profile_ebp", "sub-*/ebp/ebp_fit.npz", "--atlas", "atlas"),
):
    program = Path(sysconfig.get_path("scripts"), command)
    subprocess.run([program, *arguments], cwd=folder, check=True, capture_output=True)

# %%
# Before any statistics, see whether a subject failed or lacks a bundle, and look at the
# picture of each subject's bundles.

print(
    pd.read_csv(folder / "ebp_bundles.tsv", sep="\t", dtype=str, keep_default_na=False)
)
plt.figure(figsize=(11, 6.6), layout="constrained")
plt.imshow(plt.imread(folder / "ebp_bundles" / "10" / "bundles.png"))
plt.axis("off")

# %%
# The table has a row for each subject, tract and node. We test each node with Welch's t
# test, and control the false discovery rate over all nodes of all tracts. For age or
# other covariates, use ``statsmodels.formula.api.ols`` at each node instead.

table = pd.read_csv(folder / "ebp_profiles.csv", dtype={"subjectID": str})
values = table.pivot(
    index="subjectID", columns=["tractID", "nodeID"], values="relative_densities"
).dropna(axis="columns")  # a node is empty where it lies outside someone's scan
controls, patients = (
    values[values.index.map(groups) == g] for g in ("control", "patient")
)
p_values = ttest_ind(patients, controls, usevar="unequal")[1]
differs = pd.Series(multipletests(p_values, 0.05, "fdr_bh")[0], values.columns)
for tract, nodes in differs[differs].groupby("tractID"):
    print(f"{tract} differs at nodes {nodes[tract].index.tolist()}")

# %%
# The nodes that differ are those of the lesion.

fig, axes = plt.subplots(1, 5, figsize=(12, 3), sharey=True, layout="constrained")
for ax, tract in zip(axes, curves, strict=True):
    for rows, colour, label in (
        (controls, "0.4", "Controls"),
        (patients, "#D55E00", "Patients"),
    ):
        ax.plot(rows[tract].T, color=colour, lw=0.5, alpha=0.5)
        ax.plot(rows[tract].mean(), color=colour, lw=2, label=label)
    found = differs[tract].index[differs[tract]]
    ax.plot(found, np.full(len(found), 0.1), "k|", label="Differs")
    if tract == "arc_left":
        ax.axvspan(*LESION, color="0.92")
    ax.set(title=tract, xlabel="Node", ylim=(0, 1.2))
axes[0].set_ylabel("Relative density")
axes[0].legend(loc="lower center", frameon=False)
fig.savefig(folder / "groups.png", dpi=100)
