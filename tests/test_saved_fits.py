"""EBPFit.save and EBPFit.load."""

import dataclasses
import json
import os
import shutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from simulation import degrees_between, tensors

from dipy_ebp import EBPFit, EBPModel, Status

DATA = Path(__file__).parent / "data"
NEWER = "probabilities", "cone_angles", "outliers", "stopping_map"


@pytest.fixture(scope="module")
def fit(scene):
    model = EBPModel.from_data(scene.gtab, scene.data, sh_order_max=6)
    return model.fit(scene.data[:6].reshape(2, 3, -1), mask=[[0, 1, 1], [1, 1, 0]])


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def rewrite(path, header=(), **arrays):
    contents = dict(np.load(path))
    text = json.dumps({**json.loads(contents["header"].tobytes()), **dict(header)})
    np.savez(
        path, **{**contents, "header": np.frombuffer(text.encode(), "u1"), **arrays}
    )


@pytest.mark.parametrize("key", [..., (0, 1), (0, 0), slice(0)])
def test_round_trip(fit, scene, multishell, key, tmp_path):
    path = tmp_path / "naïve {fit} 'x'"
    fit[key].save(str(path))
    assert list(tmp_path.iterdir()) == [path]
    loaded = EBPFit.load(path)
    for name in "peak_dirs", "dispersion", "status", "shm_coeff", "sigma", *NEWER:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fit[key], name))
    for gtab in None, multishell:
        np.testing.assert_array_equal(loaded.predict(gtab), fit[key].predict(gtab))
    np.testing.assert_array_equal(
        loaded.model.fit(scene.data).ad, fit.model.fit(scene.data).ad
    )


def test_version_1_still_opens():
    """The file holds a masked voxel, a noise-free crossing and an empty voxel."""
    fit = EBPFit.load(DATA / "fit_version_1.npz")
    axes, gtab = np.array([[0.6, 0.8, 0], [0, 0, 1]]), fit.model.gtab
    assert list(fit.status) == [Status.OUTSIDE_MASK, Status.OK, Status.NO_SIGNAL]
    assert degrees_between(fit.peak_dirs[1, :2], axes).max() < 0.01
    np.testing.assert_allclose(fit.fractions[1], [0.5, 0.3, 0, 0, 0], atol=1e-3)
    np.testing.assert_allclose(fit.ad[1, :2], 1.7e-3, rtol=1e-3)
    signal = [0.5, 0.3] @ tensors(gtab, axes) + 0.2 * np.exp(-gtab.bvals * 3e-3)
    np.testing.assert_allclose(fit.predict()[1], 100 * signal, atol=1e-2)
    assert (fit.model.sh_order_max, fit.model.prior.fanning) == (6, 2.5)


def with_spread_in_its_cones(fit):
    """Return a fit whose lobes include the spread of axons, as early releases' did."""
    table, deviations = dict(fit._results.fascicles), np.sqrt(-2 * np.log(0.05))
    cones = table.get("cone_angles", np.degrees(np.sin(np.radians(5))) * deviations)
    spreads = np.degrees(table["spreads"][:, 1]) * deviations
    table["cone_angles"] = np.hypot(cones, spreads)
    return EBPFit(
        fit.model, fit._mask, dataclasses.replace(fit._results, fascicles=table)
    )


@pytest.mark.parametrize("name", ["1_refined", "1_published", "2_refined"])
def test_an_old_file_gives_what_its_release_gave(name, tmp_path):
    """The values beside each file were recorded by the release that wrote it."""
    old = EBPFit.load(DATA / f"fit_version_{name}.npz")
    old.save(tmp_path / "again.npz")
    for fit in old, EBPFit.load(tmp_path / "again.npz"):
        assert fit.model.algorithm in name
        for key, expected in np.load(DATA / f"fit_version_{name}_values.npz").items():
            source = with_spread_in_its_cones(fit) if key == "shm_coeff" else fit
            value = fit.predict() if key == "predict" else attrgetter(key)(source)
            np.testing.assert_allclose(value, expected, 1e-12, 1e-14, strict=True)


def test_version_3_still_opens():
    """It has gains, planar b-tensors and a non-linearity, and was fitted spatially."""
    fit = EBPFit.load(DATA / "fit_version_3.npz")
    for key, expected in np.load(DATA / "fit_version_3_values.npz").items():
        value = fit.predict() if key == "predict" else attrgetter(key)(fit)
        np.testing.assert_allclose(value, expected, 1e-12, 1e-14, strict=True)


def test_arrays_of_a_later_release_are_kept(saved, tmp_path):
    rewrite(saved, **{"voxels.later": np.arange(8).reshape(4, 2)})
    EBPFit.load(saved)[1].save(tmp_path / "part.npz")
    later = np.load(tmp_path / "part.npz")["voxels.later"]
    np.testing.assert_array_equal(later, [[4, 5], [6, 7]])


def test_a_newer_version_is_refused(saved):
    rewrite(saved, {"version": 4})
    with pytest.raises(ValueError, match=r"fit\.npz has format version 4.*Upgrade"):
        EBPFit.load(saved)


def test_no_truncation_or_flipped_byte_passes_for_another_fit(fit, saved):
    whole = saved.read_bytes()
    for position in range(0, len(whole), 23):
        flipped = bytearray(whole)
        flipped[position] ^= 0xFF
        for damaged in whole[:position], flipped:
            saved.write_bytes(damaged)
            try:
                np.testing.assert_array_equal(
                    EBPFit.load(saved).predict(), fit.predict()
                )
            except ValueError as error:
                assert "fit.npz is damaged" in str(error)


@pytest.mark.parametrize(
    "arrays",
    [
        {"voxels.n_kernels": np.full(4, 3000)},
        {"voxels.n_fascicles": np.full(4, -1)},
        {"voxels.status": np.full(4, 0.5)},
        {"voxels.S0": np.full(4, np.nan)},
        {"voxels.isotropic_fractions": np.zeros((4, 2))},
        {"kernels.dirs": np.zeros((1, 3))},
        {"mask": np.ones(3)},
        {"voxels.sigma": np.array([object()])},
    ],
)
def test_inconsistent_arrays_are_refused(saved, arrays):
    rewrite(saved, **arrays)
    with pytest.raises(ValueError, match=r"fit\.npz is damaged"):
        EBPFit.load(saved)


@pytest.mark.parametrize(
    "arrays",
    [
        {"ledger": np.full((5, 5), 3000)},
        {"ledger": np.full((5, 5), -1)},
        {"bundles": np.zeros((1, 11))},
        {"voxels": np.zeros((4, 7))},
    ],
)
def test_inconsistent_arrays_of_version_1_are_refused(arrays, tmp_path):
    path = shutil.copy(DATA / "fit_version_1_refined.npz", tmp_path / "fit.npz")
    rewrite(path, **arrays)
    with pytest.raises(ValueError, match=r"fit\.npz is damaged"):
        EBPFit.load(path)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_a_failed_write_keeps_the_old_file(fit, saved):
    import resource

    before, limits = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before
