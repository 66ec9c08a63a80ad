"""Planar and spherical b-tensors, alone and among linear ones."""

import numpy as np
import pytest
from dipy.core.gradients import GradientTable, gradient_table
from scanner import scan, tensor_table, water, zeppelins
from simulation import add_noise, degrees_between, is_correct, make_gtab, unit

from dipy_ebp import EBPFit, EBPModel

PLANAR = tensor_table(PTE={0: 3, 1000: 20, 2000: 40})
MIXED = tensor_table(LTE={0: 3, 2000: 30}, PTE={1000: 20}, STE={1000: 6, 2500: 10})
AXES = unit(np.array([[2.0, -1, -2], [1, 2, 1]]))
either_table = pytest.mark.parametrize("gtab", [PLANAR, MIXED], ids=["planar", "mixed"])


def clean_crossing(gtab):
    fascicles = [500, 300] @ zeppelins(gtab.btens, AXES, 1.7e-3, 0.3e-3)
    return fascicles + 200 * water(gtab.btens, 3e-3)


def with_btens(btens, gtab=PLANAR):
    return gradient_table(gtab.bvals, bvecs=gtab.bvecs, btens=btens)


@either_table
def test_a_clean_crossing_gives_its_true_parameters(gtab):
    fit = EBPModel(gtab).fit(clean_crossing(gtab))
    assert fit.n_fascicles == 2
    assert degrees_between(fit.peak_dirs[:2], AXES).max() < 0.05
    np.testing.assert_allclose(fit.fractions[:2], [0.5, 0.3], atol=0.01)
    np.testing.assert_allclose(fit.ad[:2], 1.7e-3, rtol=0.02)
    # At the highest b that has a direction, whatever the spherical ones reach.
    expected = np.array([500, 300]) * np.exp(-2000 * 0.3e-3)
    np.testing.assert_allclose(fit.densities[:2], expected, rtol=0.02)
    for shape in "LTE", "PTE", "STE":
        other = with_btens(shape)
        np.testing.assert_allclose(fit.predict(other), clean_crossing(other), atol=2)


@either_table
def test_a_learned_prior_finds_the_fascicles(gtab):
    counts = np.tile([0, 1, 1, 2], 60)
    data, truth = scan(gtab, counts, 30)
    model = EBPModel.from_data(gtab, data)
    assert model.prior.sigma[0] == pytest.approx(1000 / 30, 0.1)
    assert is_correct(truth, model.fit(data).peak_dirs).mean() > 0.95


def test_the_neurites_of_grey_matter_are_no_fascicles():
    rng = np.random.default_rng(0)
    sticks = zeppelins(MIXED.btens, unit(rng.normal(size=(20_000, 3))), 2e-3, 0)
    clean = 400 * sticks.mean(axis=0) + 600 * water(MIXED.btens, 1e-3)
    fit = EBPModel(MIXED).fit(add_noise(np.tile(clean, (200, 1)), 40, rng))
    assert np.mean(fit.n_fascicles > 0) < 0.03
    measured = add_noise(np.tile(clean, (2000, 1)), 40, rng).mean(axis=0)
    np.testing.assert_allclose(fit.predict().mean(axis=0), measured, atol=12)


@either_table
def test_neighbours_sharpen_the_directions(gtab):
    clean = np.tile(clean_crossing(gtab), (6, 6, 4, 1))
    data = add_noise(clean, 40, np.random.default_rng(0))
    fits = [EBPModel(gtab).fit(data, spatial=spatial) for spatial in (False, True)]
    alone, together = (
        degrees_between(fit.peak_dirs[..., None, :], AXES).min(axis=-2).mean()
        for fit in fits
    )
    assert together < 0.7 * alone


def test_a_saved_fit_keeps_its_b_tensors(tmp_path):
    fit = EBPModel(MIXED).fit(clean_crossing(MIXED))
    fit.save(tmp_path / "fit.npz")
    assert b'"version": 3' in np.load(tmp_path / "fit.npz")["header"].tobytes()
    loaded = EBPFit.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.model.gtab.btens, MIXED.btens)
    np.testing.assert_array_equal(loaded.predict(), fit.predict())


def test_the_tensor_gives_the_axis_and_may_be_slightly_imperfect():
    jitter = np.random.default_rng(0).normal(0, 0.002, MIXED.btens.shape)
    btens = MIXED.btens + MIXED.bvals[:, None, None] * (jitter + jitter.swapaxes(1, 2))
    gtab = GradientTable(np.outer(MIXED.bvals, [1, 0, 0]), btens=btens)
    fit = EBPModel(gtab).fit(clean_crossing(MIXED))
    assert degrees_between(fit.peak_dirs[:2], AXES).max() < 1


def _all_like(eigenvalues):
    return PLANAR.bvals[:, None, None] * np.diag(eigenvalues)


@pytest.mark.parametrize(
    ("btens", "message"),
    [
        ("CTE", "measurement 3 is cigar"),
        (_all_like([0.42, 0.42, 0.16]), "oblate"),
        (_all_like([0.7, 0.3, 0]), "not axially symmetric"),
        (_all_like([0, 0, 0]), "zero"),
        (_all_like([np.nan, 1, 1]), "not finite"),
        ("STE", "only spherical"),
    ],
)
def test_other_shapes_are_refused_by_name(btens, message):
    with pytest.raises(ValueError, match=message):
        EBPModel(with_btens(btens))


def test_spherical_measurements_are_no_directions():
    with pytest.raises(ValueError, match="5 distinct directions"):
        EBPModel(tensor_table(LTE={0: 1, 1000: 5}, STE={1000: 30}))


def test_the_published_algorithm_takes_only_linear_ones():
    with pytest.raises(ValueError, match="no planar or spherical"):
        EBPModel.as_published(MIXED)
    EBPModel.as_published(with_btens("LTE", make_gtab({0: 1, 1000: 12})))
