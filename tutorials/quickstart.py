"""
==========
Quickstart
==========

Fit a real scan, look at its fascicles, and track them. The scan is a small piece of
brain that comes with DIPY, so nothing is downloaded. To use your own, or DIPY's
Stanford HARDI scan::

    python quickstart.py dwi.nii.gz dwi.bval dwi.bvec mask.nii.gz
    python quickstart.py --stanford
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from dipy.data import get_fnames
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from dipy.tracking.utils import seeds_from_mask

from dipy_ebp import EBPModel, plot
from dipy_ebp.io import load_scan
from dipy_ebp.tracking import track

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

# %%
# ``from_data`` learns the noise level and the tissue's properties from the scan, so
# there is no response function to estimate. ``spatial=True`` uses neighbouring voxels
# to guide each fit. The first fit on a computer also compiles the solver.

model = EBPModel.from_data(gtab, data, mask=mask)
voxel_size = nib.affines.voxel_sizes(affine)
fit = model.fit(data, mask=mask, spatial=True, voxel_size=voxel_size)

for count, voxels in enumerate(np.bincount(fit.n_fascicles[mask])):
    print(f"{voxels} voxels have {count} fascicle(s)")

# %%
# ``fit.peak_dirs`` holds each fascicle's direction, and ``fit.peak_values`` its signal
# fraction. You can index a fit like a volume. We plot the middle slice, where CSF has
# no fascicles, and the voxel with the largest second fascicle. The dashed lines show
# each fascicle's 95% cone, and the percentage is its probability.

k = data.shape[2] // 2
i, j = np.unravel_index(fit.peak_values[:, :, k, 1].argmax(), data.shape[:2])

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
plot.plot_fascicles(fit, index=k, ax=left).set_title(f"Fascicles in slice {k}")
plot.plot_odf(fit[i, j, k], ax=right).set_title(f"Voxel ({i}, {j}, {k})")
fig.savefig(args.out_dir / "quickstart.png", dpi=150)

# %%
# ``track`` follows the fascicles from each seed, with no step size or angle to set. We
# seed in white matter, where ``fit.stopping_map`` is high.

seeds = seeds_from_mask(fit.stopping_map > 0.5, affine)
streamlines = track(fit, seeds, affine)

reference = nib.Nifti1Image(fit.stopping_map, affine)
tractogram = StatefulTractogram(streamlines, reference, Space.RASMM)
save_tractogram(tractogram, args.out_dir / "quickstart.trk")
print(f"Wrote {len(tractogram)} streamlines and a picture to {args.out_dir}")
