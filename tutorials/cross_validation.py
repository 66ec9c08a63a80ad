"""
======================================
Cross-validation and the solution path
======================================

We test how well EBP, DTI and CSD predict held-out measurements, and then follow EBP's
iterations in one voxel. You can give your own files or ``--stanford``, as in the
quickstart. The scan must have one shell, for CSD.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from dipy.data import get_fnames
from dipy.reconst.cross_validation import kfold_xval
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.reconst.dti import TensorModel

from dipy_ebp import EBPModel, plot
from dipy_ebp.io import load_scan

parser = argparse.ArgumentParser()
parser.add_argument("files", nargs="*", help="DWI BVALS BVECS [MASK]")
parser.add_argument("--stanford", action="store_true", help="download Stanford HARDI")
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
args = parser.parse_args()
if len(args.files) not in (0, 3, 4):
    parser.error("give the image, its b-values, its b-vectors, and perhaps a mask")

files = args.files or get_fnames(
    name="stanford_hardi" if args.stanford else "small_64D"
)
data, affine, gtab, mask = load_scan(
    *files[:3],
    mask=files[3] if len(files) == 4 else None,
    bvec_frame="fsl" if args.files else "voxel",  # DIPY's scans are in array axes
)
args.out_dir.mkdir(parents=True, exist_ok=True)
warnings.filterwarnings("ignore", "The legacy descoteaux07")

# %%
# We select up to 1,000 white-matter voxels by FA, so that the selection does not favour
# EBP. We scale each to a b0 of 100, because CSD's prediction assumes that every voxel
# is as bright as the response.

weighted = ~gtab.b0s_mask
b0 = data[..., gtab.b0s_mask].mean(axis=-1)
voxels = np.random.default_rng(0).permutation(
    data[mask & (b0 > 0.25 * b0[mask].mean())]
)
voxels = (
    100.0 * voxels[:5000] / voxels[:5000, gtab.b0s_mask].mean(axis=1, keepdims=True)
)
fa = TensorModel(gtab).fit(voxels).fa
response, _ = response_from_mask_ssst(gtab, voxels, fa > np.quantile(fa, 0.9))
voxels = voxels[fa > 0.4][:1000]
model = EBPModel.from_data(gtab, voxels)

# %%
# DIPY's ``kfold_xval`` builds a new model for each fold, so we must pass it EBP's prior
# and CSD's response. The number of folds must divide the number of directions.

folds = next(k for k in range(4, len(weighted) + 1) if weighted.sum() % k == 0)
candidates = {
    "DTI": (TensorModel(gtab), {}),
    "CSD": (ConstrainedSphericalDeconvModel(gtab, response), {"response": response}),
    "EBP": (model, {"prior": model.prior}),
}
errors = {}
for name, (candidate, options) in candidates.items():
    np.random.seed(0)  # noqa: NPY002, because DIPY draws its folds from there
    residual = kfold_xval(candidate, voxels, folds, **options) - voxels
    errors[name] = np.sqrt(np.mean(residual[:, weighted] ** 2, axis=1))
    print(f"{name}: median held-out RMSE {np.median(errors[name]):.2f}")

# %%
# Most of the error is noise, so we compare the models by their ratio of errors in each
# voxel. The default scan has b=1000, where the signal is close to a tensor's. DTI and
# CSD predict it slightly better than EBP, and much better in a few voxels beyond the
# right edge of the plot. At higher b-values, EBP predicts better than DTI.

fig, ax = plt.subplots(figsize=(6.4, 3.7), layout="constrained")
for name, colour in ("DTI", "#009E73"), ("CSD", "#D55E00"):
    ratio = errors["EBP"] / errors[name]
    label = f"EBP / {name} (EBP lower in {np.mean(ratio < 1):.0%})"
    ax.ecdf(ratio, color=colour, label=label, lw=2)
ax.axvline(1, color="0.4", linestyle=":")
ax.set(xlabel="Ratio of held-out RMSE", ylabel="Cumulative share of voxels")
ax.set_xlim(0.7, 1.5)
ax.spines[["top", "right"]].set_visible(False)
fig.legend(frameon=False, loc="outside upper center", ncols=2)
fig.savefig(args.out_dir / "cross_validation.png", dpi=150)

# %%
# One voxel's solution path
# -------------------------
#
# The default algorithm starts with isotropic water, adds one kernel at a time, and
# keeps the most probable solution. The published algorithm starts from NNLS on a grid
# and fits half of the directions. It stops when the error on the other half rises.

voxel = voxels[model.fit(voxels).fractions[:, 1].argmax()]
algorithms = {"Default": model, "As published": EBPModel.as_published(gtab)}

fig, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for (top, bottom), (title, each) in zip(axes.T, algorithms.items(), strict=True):
    path = each.solution_path(voxel)
    plot.plot_solution_path(path, ax=top).set_title(title)
    plot.plot_odf(path.fits[path.selected], ax=bottom)
fig.savefig(args.out_dir / "solution_path.png", dpi=150)
