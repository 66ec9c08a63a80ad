"""ODFs of fitted voxels, on a sphere or as spherical harmonics."""

from numbers import Integral

import numpy as np
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sph_harm_lookup

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.batches import map_batches
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.odf import (
    LEAST_WIDTH,
    SAMPLES,
    USUAL_CONE,
    Lobes,
    project_lobes,
    sample_lobes,
)
from dipy_ebp._solver.simd import aligned, padded

_BATCH = 4096  # voxels
_LOBE_BANDWIDTH = 48  # the narrowest lobe has no harmonics to speak of above this order
_MAX_SH_ORDER = 32


def _lobes(results: Tables) -> Lobes:
    voxels, fascicles, n = results.voxels, results.fascicles, len(results)
    # A fit from the published algorithm or an early release has no uncertainty.
    if "doubtful_weight" not in voxels:
        voxels = voxels | {"doubtful_weight": np.zeros(n)}
    if "doubtful_dir" not in voxels:
        voxels = voxels | {"doubtful_dir": np.zeros((n, 3))}
    if "cone_angles" not in fascicles:
        cones = np.full(len(fascicles["fractions"]), USUAL_CONE)
        fascicles = fascicles | {"cone_angles": cones}
    columns = (
        voxels["n_fascicles"],
        voxels["doubtful_weight"],
        voxels["doubtful_dir"],
        fascicles["fractions"],
        fascicles["cone_angles"],
        fascicles["spreads"],
        fascicles["dirs"],
        fascicles["fan_dirs"],
    )
    return Lobes(*map(np.ascontiguousarray, columns))


def _nodes(vertices: Floats) -> Floats:
    nodes = np.zeros((SAMPLES + 1, padded(len(vertices))))
    nodes[:SAMPLES, : len(vertices)] = vertices.T
    return nodes


def sample_odf(results: Tables, mask: np.ndarray, vertices: Floats) -> Floats:
    """Return the volume of ODFs at unit vectors."""
    odf, rows = np.zeros((mask.size, len(vertices))), mask.ravel().nonzero()[0]
    sample_lobes(_lobes(results), _nodes(vertices), rows, odf)
    return odf.reshape(*mask.shape, len(vertices))


def check_sh_order(sh_order_max: int) -> int:
    """Return the order if it is even and in range."""
    is_whole = isinstance(sh_order_max, Integral)
    if not is_whole or sh_order_max not in range(2, _MAX_SH_ORDER + 1, 2):
        raise ValueError(
            f"sh_order_max must be an even integer from 2 to {_MAX_SH_ORDER}, "
            f"got {sh_order_max!r}."
        )
    return int(sh_order_max)


def sh_basis(
    sphere: Sphere, sh_order_max: int, basis_type: str | None, legacy: bool
) -> Floats:
    """Return one of DIPY's bases on a sphere, as (vertices, coefficients)."""
    if basis_type not in sph_harm_lookup:
        raise ValueError(
            f"basis_type must be 'descoteaux07' or 'tournier07', got {basis_type!r}."
        )
    make = sph_harm_lookup[basis_type]
    basis, m, _ = make(sh_order_max, sphere.theta, sphere.phi, legacy=False)
    if not legacy:
        return basis
    # DIPY warns of its legacy bases, though its trackers use one, and no thread can
    # safely silence a warning. They differ from the present ones only by these factors.
    if basis_type == "tournier07":
        return basis / np.where(m == 0, 1, np.sqrt(2))
    return basis * np.where((m < 0) & (m % 2 == 1), -1, 1)


def _quadrature(degree: int) -> tuple[Sphere, Floats]:
    """Return a hemisphere of nodes, with weights that integrate even polynomials."""
    heights, weights = np.polynomial.legendre.leggauss(2 * (degree // 4 + 1))
    azimuths = np.linspace(0, 2 * np.pi, degree + 1, endpoint=False)
    theta, phi = np.meshgrid(np.arccos(heights[heights > 0]), azimuths)
    areas = np.tile(weights[heights > 0], len(azimuths)) * 4 * np.pi / len(azimuths)
    return Sphere(theta=theta.ravel(), phi=phi.ravel()), areas


def project_odf(
    results: Tables,
    mask: np.ndarray,
    sh_order_max: int,
    basis_type: str | None,
    legacy: bool,
    n_threads: int = 1,
    least_width: float = LEAST_WIDTH,
    rotation: Floats | None = None,
) -> Floats:
    """Return the volume of ODFs as their least-squares spherical harmonic series.

    With a `rotation`, the series is in the frame that it takes directions to.
    """
    bandwidth = round(_LOBE_BANDWIDTH * (LEAST_WIDTH / least_width))
    sphere, areas = _quadrature(check_sh_order(sh_order_max) + bandwidth)
    turned = sphere if rotation is None else Sphere(xyz=sphere.vertices @ rotation.T)
    basis = sh_basis(turned, sh_order_max, basis_type, legacy)
    size = basis.shape[1]
    # The legacy tournier07 basis is orthogonal, but not of unit norm.
    weights = areas[:, None] * basis / (areas @ basis**2)
    projection = aligned(np.pad(weights.T, [(0, -size % 4), (0, 0)]))
    sh, rows = np.zeros((mask.size, size)), np.flatnonzero(mask)

    def project(batch: slice) -> None:
        lobes = _lobes(results.select(np.arange(*batch.indices(len(rows)))))
        nodes = aligned(_nodes(sphere.vertices))
        project_lobes(lobes, least_width, nodes, projection, rows[batch], sh)

    map_batches(project, len(rows), _BATCH, n_threads)
    return sh.reshape(*mask.shape, size)


def sh_gfa(sh: Floats) -> Floats:
    """Return the generalised fractional anisotropy of coefficients; 0 for no ODF."""
    power = np.einsum("...i,...i->...", sh, sh)
    return np.sqrt(np.maximum(power - sh[..., 0] ** 2, 0) / np.where(power, power, 1))
