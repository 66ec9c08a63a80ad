"""Set the command's MRtrix3 files beside multi-tissue CSD's, through MRtrix3's tools.

Without arguments it simulates blocks of known tissue. With a scan, it compares the two
densities there, and where streamlines end under ACT. Needs MRtrix3.
"""

import argparse
import logging
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.sphere import fibonacci_sphere
from scipy.ndimage import map_coordinates, median_filter

from dipy_ebp.workflow import ReconstEBPFlow

# Shares of white matter, grey matter and CSF, and a gain on the whole signal.
BLOCKS = {
    "white matter": (1, 0, 0, 1),
    "half CSF": (0.5, 0, 0.5, 1),
    "half grey matter": (0.5, 0.5, 0, 1),
    "half the signal": (1, 0, 0, 0.5),
    "grey matter": (0, 1, 0, 1),
    "CSF": (0, 0, 1, 1),
}
LAYERS = ["grey matter", *5 * ["white matter"], *list(BLOCKS)[1:], "white matter"]
PROTOCOLS = {"three shells": (1000, 2000, 3000), "one shell": (2000,)}
S0 = np.array([1000, 1300, 3500])
SIGMA = 20
AFFINE = np.diag([-2.0, 2, 2, 1])


def mrtrix(line: str, folder: Path, threads: int = 0) -> str:
    """Run one of MRtrix3's commands, seeded, and return what it prints."""
    words = [*line.split(), "-quiet", "-force", "-nthreads", str(threads)]
    env = {**os.environ, "MRTRIX_RNG_SEED": "1"}
    done = subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode or "ERROR" in done.stderr:
        raise RuntimeError(f"{line}: {done.stderr}")
    return done.stdout


def read(path: Path) -> np.ndarray:
    """Return an image in RAS order."""
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


def density(path: Path) -> np.ndarray:
    """Return the integral of each voxel's harmonic series."""
    values = read(path)
    return values.reshape(*values.shape[:3], -1)[..., 0] * np.sqrt(4 * np.pi)


def write_blocks(folder: Path, shells: tuple[int, ...], side: int = 8) -> np.ndarray:
    """Write a stack of layers with fibres along z; return the name of each layer."""
    names = np.repeat(LAYERS, 2)
    bvals = np.array([0, 0, 0, *np.resize(shells, 60)])
    bvecs = np.vstack([np.zeros((3, 3)), fibonacci_sphere(120, randomize=False)[:60]])
    rates = 0.3e-3 + 1.4e-3 * bvecs[:, 2] ** 2, 0.8e-3, 3e-3
    tissues = np.array(
        [s0 * np.exp(-bvals * r) for s0, r in zip(S0, rates, strict=True)]
    )
    mixtures = np.array([BLOCKS[name] for name in names])
    signal = mixtures[:, :3] @ tissues * mixtures[:, 3:]
    noise = np.random.default_rng(0).normal(0, SIGMA, (2, side, side, *signal.shape))
    data = np.hypot(signal + noise[0], noise[1]).astype(np.float32)
    nib.Nifti1Image(data, AFFINE).to_filename(folder / "dwi.nii")
    np.savetxt(folder / "dwi.bval", bvals[None])
    np.savetxt(folder / "dwi.bvec", bvecs.T)
    regions = {"mask": LAYERS, "wm": "white matter", "gm": "grey matter", "csf": "CSF"}
    for name, blocks in regions.items():
        where = np.isin(names, blocks)
        volume = np.broadcast_to(where, data.shape[:3]).astype(np.uint8)
        nib.Nifti1Image(volume, AFFINE).to_filename(folder / f"{name}.nii")
    return names


def fit_blocks(folder: Path, n_shells: int) -> None:
    """Run the command, and multi-tissue CSD with responses from the pure blocks."""
    ReconstEBPFlow().run(
        folder / "dwi.nii",
        mask_files=folder / "mask.nii",
        mrtrix=True,
        num_threads=1,
        out_dir=folder,
    )
    mrtrix("mrconvert dwi.nii -fslgrad dwi.bvec dwi.bval dwi.mif", folder)
    along_z = np.zeros((*nib.load(folder / "mask.nii").shape, 3)) + [0, 0, 1]
    nib.Nifti1Image(along_z, AFFINE).to_filename(folder / "axes.nii")
    shells = ",".join(f"{b:g}" for b in np.unique(np.loadtxt(folder / "dwi.bval")))
    for tissue in "wm", "gm", "csf":
        shape = (
            "-lmax " + ",".join(["0", *n_shells * ["6"]])
            if tissue == "wm"
            else "-isotropic"
        )
        files = f"dwi.mif {tissue}.nii axes.nii {tissue}.txt"
        mrtrix(f"amp2response {files} -shells {shells} {shape}", folder)
    fit_csd(folder, n_shells, "mask.nii")


def fit_csd(folder: Path, n_shells: int, mask: str) -> None:
    """Write csd_wm.nii. One shell can separate only two tissues."""
    tissues = ("wm", "gm", "csf") if n_shells > 1 else ("wm", "csf")
    pairs = " ".join(f"{tissue}.txt csd_{tissue}.nii" for tissue in tissues)
    mrtrix(f"dwi2fod msmt_csd dwi.mif {pairs} -mask {mask}", folder)


def normalise(folder: Path, mask: str, options: str = "") -> None:
    """Write normal_fod.nii, normal_gm.nii and normal_csf.nii."""
    pairs = " ".join(f"mrtrix/{t}.nii.gz normal_{t}.nii" for t in ("fod", "gm", "csf"))
    mrtrix(f"mtnormalise {pairs} -mask {mask} {options}", folder)


def ends_in_white_matter(
    folder: Path, fod: str, white: np.ndarray, count: int
) -> float:
    """Track under ACT, with grey matter all around `white`, which is in RAS order.

    Return the share of the accepted ends that lie short of the grey matter.
    """
    affine = nib.as_closest_canonical(nib.load(folder / fod)).affine
    tissues = np.zeros((*white.shape, 5), dtype=np.float32)
    tissues[..., 0], tissues[..., 2] = ~white, white
    nib.Nifti1Image(tissues, affine).to_filename(folder / "5tt.nii")
    nib.Nifti1Image(white.astype(np.uint8), affine).to_filename(folder / "seeds.nii")
    seeds = f"-seed_image seeds.nii -seeds {count} -select 0"
    mrtrix(f"tckgen {fod} tracks.tck -act 5tt.nii {seeds}", folder)
    tracks = nib.streamlines.load(folder / "tracks.tck").streamlines
    ends = np.array([track[[0, -1]] for track in tracks]).reshape(-1, 3)
    places = nib.affines.apply_affine(np.linalg.inv(affine), ends)
    depth = map_coordinates(white.astype(float), places.T, order=1)
    print(f"  {fod}: {len(tracks)} of {count} seeds accepted")
    return float(np.mean(depth > 0.9)) if len(tracks) else np.nan


def compare_blocks(folder: Path, shells: tuple[int, ...]) -> None:
    """Print the median density of each block."""
    names = write_blocks(folder, shells)
    fit_blocks(folder, len(shells))
    files = "mrtrix/fod.nii.gz", "csd_wm.nii", "mrtrix/gm.nii.gz", "mrtrix/csf.nii.gz"
    maps = [density(folder / name) for name in files]
    print(f"{'':18}  true   EBP   CSD  EBP's GM and CSF")
    for block, (white, *_, gain) in BLOCKS.items():
        values = [white * gain, *(np.median(m[..., names == block]) for m in maps)]
        print(f"{block:18}", *(f"{value:5.2f}" for value in values))


def compare_scan(folder: Path, dwi: Path) -> None:
    """Print how the two methods agree on a scan with .bval and .bvec beside it."""
    ReconstEBPFlow().run(dwi, mrtrix=True, num_threads=1, out_dir=folder)
    mask, stem = "ebp_mask.nii.gz", dwi.name.partition(".")[0]
    for ending in ".bval", ".bvec":
        shutil.copyfile(dwi.with_name(stem + ending), folder / f"dwi{ending}")
    nib.save(nib.load(dwi), folder / "dwi.nii")
    mrtrix("mrconvert dwi.nii -fslgrad dwi.bvec dwi.bval dwi.mif", folder)
    mrtrix(
        f"dwi2response dhollander dwi.mif wm.txt gm.txt csf.txt -mask {mask}", folder
    )
    fit_csd(
        folder, len(mrtrix("mrinfo dwi.mif -shell_sizes", folder).split()) - 1, mask
    )
    normalise(folder, mask)
    mrtrix("dwi2tensor dwi.mif tensor.mif", folder)
    mrtrix("tensor2metric tensor.mif -fa fa.nii", folder)
    inside = read(folder / mask) > 0
    white = inside & (median_filter(np.nan_to_num(read(folder / "fa.nii")), 3) > 0.2)
    fods = "mrtrix/fod.nii.gz", "csd_wm.nii"
    ours, theirs, normal = (density(folder / f) for f in (*fods, "normal_fod.nii"))
    correlation = np.corrcoef(ours[inside], theirs[inside])[0, 1]
    print(f"Correlation of the densities: {correlation:.2f}")
    print(
        "Median in white matter of EBP, CSD, and EBP after mtnormalise:",
        *(f"{np.median(d[white]):.2f}" for d in (ours, theirs, normal)),
    )
    for fod in fods:
        share = ends_in_white_matter(folder, fod, white, 5000)
        print(f"  ends in white matter: {share:.1%}")


def main() -> None:
    """Run one comparison or the other."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path)
    scan = parser.parse_args().scan
    logging.getLogger("dipy_ebp").setLevel(logging.ERROR)
    for title, shells in {scan.name: ()}.items() if scan else PROTOCOLS.items():
        print(title)
        with tempfile.TemporaryDirectory() as name:
            if scan:
                compare_scan(Path(name), scan)
            else:
                compare_blocks(Path(name), shells)


if __name__ == "__main__":
    main()
