"""Probabilities and cones, against the truth."""

from pathlib import Path

import numpy as np
import pytest
from dipy.data import get_sphere
from scipy.stats import spearmanr
from simulation import (
    add_noise,
    coherent,
    degrees_between,
    fanned,
    make_gtab,
    make_scene,
    tensors,
)

from dipy_ebp import EBPFit, EBPModel, Prior

DATA = Path(__file__).parent / "data"
SPHERE = get_sphere(name="repulsion724")
NEW_OUTPUTS = "probabilities", "cone_angles", "outliers", "stopping_map"


@pytest.mark.parametrize(
    ("shells", "snr", "tissue"),
    [
        ({0: 2, 1000: 30}, 18, coherent),
        ({0: 4, 2000: 60}, 15, fanned),
        ({0: 4, 1000: 24, 3000: 48}, 12, coherent),
    ],
)
def test_cones_and_probabilities_are_true(shells, snr, tissue):
    scene = make_scene(make_gtab(shells), tissue, snr, 1200, seed=2)
    fit = EBPModel.from_data(scene.gtab, scene.data).fit(scene.data)
    shown = fit.fractions > 0
    errors = degrees_between(fit.peak_dirs[:, :, None], scene.truth[:, None]).min(-1)
    errors, cones, chances = (
        x[shown] for x in (errors, fit.cone_angles, fit.probabilities)
    )
    near = errors < 30
    assert 0.9 < np.mean((errors <= cones)[near]) < 0.98
    assert spearmanr(cones[near], errors[near])[0] > 0.35
    for fifth in np.array_split(np.argsort(chances), 5):
        assert chances[fifth].mean() == pytest.approx(
            np.mean(errors[fifth] < 20), abs=0.1
        )
    assert not fit.cone_angles[~shown].any()
    assert not fit.probabilities[~shown].any()


def test_the_cone_follows_the_scatter_of_repeated_scans(hardi):
    axis, rng = np.array([0, 0.6, 0.8]), np.random.default_rng(0)
    model = EBPModel(hardi, prior=Prior(crossing_threshold=30))  # no narrow crossings
    for snr in 15, 60:
        data = add_noise(np.tile(tensors(hardi, axis), (400, 1)), 1 / snr, rng)
        fit = model.fit(data)
        scatter = np.quantile(degrees_between(fit.peak_dirs[:, 0], axis), 0.95)
        assert scatter < np.median(fit.cone_angles[:, 0]) < 1.6 * scatter


def test_the_odf_is_wider_where_the_fit_is_unsure(clinical):
    fit = EBPModel(clinical.gtab).fit(clinical.data)
    fit = fit[(fit.n_fascicles == 1) & (fit.kernels.count == 1)]
    odf = fit.odf(SPHERE)
    off_axis = 1 - (fit.peak_dirs[:, 0] @ SPHERE.vertices.T) ** 2
    width = np.sum(odf * off_axis, axis=1) / odf.sum(axis=1)
    fanning = np.sin(np.radians(fit.dispersion[:, 0])) ** 2 @ [1, -1]
    variance = np.radians(fit.cone_angles[:, 0]) ** 2 / 3  # of a round 95% cone
    np.testing.assert_allclose(width - fanning, variance, atol=0.02)
    assert variance.max() > 0.05


def test_a_doubtful_fascicle_is_in_the_odf_but_not_in_the_list(clinical):
    gtab, axis, rng = clinical.gtab, np.array([1.0, 0, 0]), np.random.default_rng(0)
    faint = 0.25 * tensors(gtab, axis) + 0.75 * np.exp(-0.8e-3 * gtab.bvals)
    fit = EBPModel(gtab).fit(add_noise(np.tile(faint, (500, 1)), 1 / 18, rng))
    odf = fit[fit.n_fascicles == 0].odf(SPHERE)
    assert np.mean(odf.any(axis=1)) > 0.1
    assert degrees_between(SPHERE.vertices[odf.sum(axis=0).argmax()], axis) < 10


@pytest.mark.parametrize("name", NEW_OUTPUTS)
def test_a_fit_without_an_output_says_so(name):
    for algorithm in "refined", "published":
        fit = EBPFit.load(DATA / f"fit_version_1_{algorithm}.npz")
        assert not hasattr(fit, name)
        assert not fit.spatial
        with pytest.raises(ValueError, match=f"no {name}.*Fit the data again"):
            getattr(fit, name)


def test_grey_matter_seldom_has_an_odf(clinical):
    gtab, rng = clinical.gtab, np.random.default_rng(0)
    data = add_noise(np.tile(np.exp(-0.8e-3 * gtab.bvals), (500, 1)), 1 / 18, rng)
    assert np.mean(EBPModel(gtab).fit(data).odf(SPHERE).any(axis=1)) < 0.1
