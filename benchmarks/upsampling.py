"""Count false fascicles after MRtrix3's denoising and upsampling; needs MRtrix3."""

import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from densities import mrtrix
from scipy.ndimage import binary_erosion
from simulation import S0, add_noise, make_gtab
from tissue_phantom import make_volume

from dipy_ebp import EBPModel

SNR = 18
REGRIDS = (
    ("nearest", 1),
    *((how, 2) for how in ("nearest", "linear", "cubic", "sinc")),
    *(("cubic", factor) for factor in (1.1, 1.3, 1.6, 3)),
)


def main() -> None:
    gtab = make_gtab({0: 2, 1000: 30})
    volume = make_volume(gtab, seed=0)
    images = {
        "raw": add_noise(volume.signal, S0 / SNR, np.random.default_rng(0)),
        # Interpolation carries a bundle's true signal into the voxels beside it.
        "empty": binary_erosion(volume.empty, np.ones((3, 3, 3)), border_value=1),
    }
    print("Grey matter and CSF with a fascicle: noise ignored, voxelwise, neighbours")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, image in images.items():
            nib.Nifti1Image(1.0 * image, np.eye(4)).to_filename(folder / f"{stem}.nii")
        mrtrix("dwidenoise raw.nii denoised.nii", folder)

        def regrid(stem: str, how: str, factor: float) -> np.ndarray:
            options = f"-scale {factor} -interp {how}"
            mrtrix(f"mrgrid {stem}.nii regrid fine.nii {options}", folder)
            return nib.load(folder / "fine.nii", mmap=False).get_fdata()

        for how, factor in REGRIDS:
            data = regrid("denoised", how, factor)
            empty = regrid("empty", "nearest", factor) > 0
            model = EBPModel.from_data(gtab, data)
            unaware = EBPModel(gtab, prior=replace(model.prior, noise_inflation=1))
            fits = (
                unaware.fit(data[empty]),
                model.fit(data[empty]),
                model.fit(data, spatial=True)[empty],
            )
            shares = (f"{np.mean(fit.n_fascicles > 0):.2%}" for fit in fits)
            print(f"  {how:8}{factor:<4}", *shares, flush=True)


if __name__ == "__main__":
    main()
