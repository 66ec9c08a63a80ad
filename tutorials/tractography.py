"""
========================
From peaks to tractogram
========================

Track a fit deterministically and probabilistically with DIPY, and save the results as
TRX and TRK. Like the quickstart, this takes your own files, or ``--stanford``.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from dipy.data import get_fnames
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.streamline import Streamlines
from dipy.tracking.tracker import eudx_tracking, probabilistic_tracking
from dipy.tracking.utils import random_seeds_from_mask
from matplotlib.collections import LineCollection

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
    name="stanford_hardi" if args.stanford else "small_64D"
)
data, affine, gtab, mask = load_scan(
    *files[:3],
    mask=files[3] if len(files) == 4 else None,
    bvec_frame="fsl" if args.files else "voxel",  # DIPY's scans are in array axes
)
args.out_dir.mkdir(parents=True, exist_ok=True)

model = EBPModel.from_data(gtab, data, mask=mask)
voxel_size = nib.affines.voxel_sizes(affine)
fit = model.fit(data, mask=mask, spatial=True, voxel_size=voxel_size)

# %%
# FA falls where bundles cross, so it makes a poor stopping map. ``fit.stopping_map``
# stays high there and in oedema, and is zero in CSF. Both trackers get the same seeds.

fibre = fit.stopping_map
stop = ThresholdStoppingCriterion(fibre, 0.25)
seeds = random_seeds_from_mask(
    fibre > 0.5,
    affine,
    seeds_count=min(np.sum(fibre > 0.5), 20_000),
    seed_count_per_voxel=False,
    random_seed=0,
)

# %%
# EuDX follows the fascicles themselves. The probabilistic tracker draws each step from
# the ODF, whose lobes are widened by the fitted dispersion and by the uncertainty of
# each direction, so it fans where the tissue does and where the fit is unsure.
# DIPY's ``deterministic_tracking`` and ``ptt_tracking`` take the same ``sh``.

pam = fit.to_pam(affine=affine, off_grid=True)
tracks = {
    "deterministic.trx": eudx_tracking(seeds, stop, affine, pam=pam, max_angle=35),
    "probabilistic.trk": probabilistic_tracking(
        seeds, stop, affine, sh=fit.shm_coeff, random_seed=1
    ),
}

# %%
# The streamlines are in scanner millimetres, and the file's ending chooses its format.

reference, tractograms = nib.Nifti1Image(fibre, affine), {}
for name, streamlines in tracks.items():
    tractogram = StatefulTractogram(Streamlines(streamlines), reference, Space.RASMM)
    tractogram.remove_invalid_streamlines()
    save_tractogram(tractogram, args.out_dir / name)
    tractograms[Path(name).stem] = tractogram
    print(f"{name}: {len(tractogram)} streamlines")

# %%
# Here they are from above. Red runs left to right, green back to front, and blue
# through the page.

fig, axes = plt.subplots(
    1, 2, figsize=(9, 4.7), sharex=True, sharey=True, layout="constrained"
)
for ax, (name, tractogram) in zip(axes, tractograms.items(), strict=True):
    lines = sorted(tractogram.streamlines[:3000], key=lambda line: line[:, 2].mean())
    courses = np.array([np.abs(np.diff(line, axis=0)).sum(axis=0) for line in lines])
    colours = courses / np.linalg.norm(courses, axis=1, keepdims=True)
    from_above = [line[:, :2] for line in lines]
    ax.add_collection(LineCollection(from_above, colors=colours, lw=0.6, alpha=0.8))
    ax.autoscale()
    ax.set(title=name.capitalize(), xlabel="Right (mm)", aspect="equal", facecolor="k")
axes[0].set_ylabel("Anterior (mm)")
fig.savefig(args.out_dir / "tractography.png", dpi=150)
