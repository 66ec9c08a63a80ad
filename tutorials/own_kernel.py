"""
===========================
A kernel family of your own
===========================

``dipy_ebp.mixture`` fits a non-negative mixture of any smooth kernels, so it also works
outside MRI. Here it separates overlapping lines in a spectrum. Their number, positions
and widths are all unknown.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dipy_ebp.mixture import KernelFamily, elastic_basis_pursuit, grid_nnls

parser = argparse.ArgumentParser()
parser.add_argument("--out_dir", type=Path, default=Path("ebp_output"))
args = parser.parse_args()
args.out_dir.mkdir(parents=True, exist_ok=True)

# %%
# To define a family, give the kernel function and the bounds of its parameters. Without
# a Jacobian, the solver uses finite differences.

frequencies = np.linspace(0, 10, 240)


def lorentzian(parameters: np.ndarray) -> np.ndarray:
    centre, width = parameters
    return 1 / (1 + ((frequencies - centre) / width) ** 2)


family = KernelFamily(lorentzian, bounds=[(0, 10), (0.15, 0.8)])

# %%
# The spectrum has three lines, two of which overlap.

lines, heights = np.array([[2.3, 0.5], [6.1, 0.25], [6.75, 0.35]]), [0.6, 1.0, 0.7]
rng = np.random.default_rng(0)
spectrum = heights @ family.evaluate(lines) + rng.normal(0, 0.02, len(frequencies))

# %%
# NNLS is limited to a grid, so it splits a line between nearby grid points. EBP can
# place a kernel anywhere, and ``refine=True`` lets it move the earlier kernels too. We
# hold out every fourth sample, and EBP stops when the error on those rises.

held_out = np.arange(len(frequencies)) % 4 == 0
results = {
    "NNLS on a grid": grid_nnls(family, spectrum, family.grid([20, 3])),
    "EBP": elastic_basis_pursuit(
        family, spectrum, None, validation=held_out, refine=True
    ),
}

best = results["EBP"]
for (centre, width), height in zip(best.params, best.weights, strict=True):
    print(f"centre {centre:5.2f}  width {width:4.2f}  height {height:4.2f}")

# %%
# The top row shows each fit and its kernels. The bottom row shows the kernels'
# parameters. The area of a disc is proportional to the line's height.

fig, axes = plt.subplots(
    2, 2, figsize=(9, 5.6), sharex=True, sharey="row", layout="constrained"
)
for (top, bottom), (name, result) in zip(axes.T, results.items(), strict=True):
    parts = result.weights[:, None] * family.evaluate(result.params)
    top.plot(frequencies, spectrum, ".", color="0.6", markersize=3, label="Data")
    top.plot(frequencies, result.predict(), color="#0072B2", label="Fit")
    top.plot(frequencies, parts.T, color="#D55E00", lw=0.7)[0].set_label("Kernels")
    top.set_title(f"{name}: {len(parts)} kernels")
    bottom.scatter(
        *result.params.T, s=250 * result.weights, c="#D55E00", label="Fitted"
    )
    bottom.scatter(*lines.T, marker="+", s=90, c="k", label="True")
    bottom.set(xlabel="Frequency", ylim=(0.1, 0.85))
for ax, label in zip(axes[:, 0], ["Intensity", "Width"], strict=True):
    ax.set_ylabel(label)
    ax.legend(frameon=False, loc="upper left")
fig.savefig(args.out_dir / "own_kernel.png", dpi=150)
