"""Kriging with an estimated anisotropy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxgeo as jg
from jaxgeo.core.numerics.optimising import Limits, SearchState
from jaxgeo.covariance import Anisotropic, Exponential, Nugget
from jaxgeo.inference import laplace
from jaxgeo.inference.estimation.anisotropy import shape_of
from tests.surveys import anywhere, boreholes, error, measured, surface

XYZ = ("x", "y", "z")


def axes(azimuth, size=2):
    """Columns along the azimuth, across it, and up."""
    sine, cosine = np.sin(np.deg2rad(azimuth)), np.cos(np.deg2rad(azimuth))
    return np.array([[sine, cosine, 0], [cosine, -sine, 0], [0, 0, 1]])[:size, :size]


@pytest.fixture(scope="module")
def streaked():
    return measured(anywhere(300), surface([400, 80], turn=axes(60)))


def restricted_likelihood(model, table):
    matrix, ones, values = np.asarray(model(table[["x", "y"]].to_numpy())), np.ones(len(table)), table["v"].to_numpy()
    weights = np.linalg.solve(matrix, ones)
    residual = values - weights @ values / weights.sum()
    return -(np.linalg.slogdet(matrix)[1] + np.log(weights.sum()) + residual @ np.linalg.solve(matrix, residual)) / 2


def test_a_clear_direction_is_kept_by_default_and_can_be_forbidden(streaked):
    shape = jg.kriging.fit("v ~ 1", streaked).covariance.parts[0]
    assert abs(shape.azimuth - 60) < 10 and 0.1 < shape.ratio < 0.35
    assert (shape.sill, shape.range) == (shape.base.sill, shape.base.range)
    for options in ({"anisotropic": False}, {"covariance": "exponential"}):
        assert not isinstance(jg.kriging.fit("v ~ 1", streaked, **options).covariance.parts[0], Anisotropic)


def test_isotropic_fields_stay_isotropic():
    fits = [jg.kriging.fit("v ~ 1", measured(anywhere(150), surface([200, 200], seed))) for seed in range(12)]
    assert sum(isinstance(fit.covariance.parts[0], Anisotropic) for fit in fits) <= 1


def test_the_estimate_is_a_maximum_of_the_restricted_likelihood(streaked, x64):
    shape, nugget = jg.kriging.fit("v ~ 1", streaked, covariance="exponential", anisotropic=True).covariance.parts
    best = restricted_likelihood(shape + nugget, streaked)
    for turn, factor in ((2, 1), (-2, 1), (0, 1.1), (0, 0.9)):
        other = shape.base.anisotropic(shape.azimuth + turn, shape.ratio * factor) + nugget
        assert restricted_likelihood(other, streaked) < best


@pytest.mark.study
def test_layered_ground_is_mapped_nearly_as_well_as_with_the_true_model():
    truth = surface([300, 300, 3])
    data, new = measured(boreholes(20, 15), truth), measured(anywhere(800, (1000, 1000, 14)), truth, noise=0)
    true = Exponential(1, 300).anisotropic(0, 1, 0, 0.01) + Nugget(0.04)
    best = error(jg.kriging.fit("v ~ 1", data, XYZ, covariance=true), new)
    for fit in (
        jg.kriging.fit("v ~ 1", data, XYZ),
        jg.kriging.fit("v ~ 1", data, XYZ, covariance="spherical"),
        jg.regression.fit("v ~ 1", data, XYZ, sampler="laplace"),
    ):
        assert error(fit, new) < 1.1 * best
    assert 0.003 < fit.summary().loc["vertical_ratio", "mean"] < 0.03


@pytest.mark.study
def test_angles_are_found_among_thousands_of_borehole_samples():
    data = measured(boreholes(160, 15), surface([500, 125, 4], turn=axes(120, 3)))
    shape = jg.kriging.fit("v ~ 1", data, XYZ, covariance="exponential", anisotropic=True).covariance.parts[0]
    assert abs(shape.azimuth - 120) < 8 and abs(shape.dip) < 0.5
    assert 0.18 < shape.ratio < 0.35 and 0.005 < shape.vertical_ratio < 0.013


def test_steps_that_only_shrink_are_not_convergence():
    def misleading(x):  # its slope points uphill
        return x @ x + x.sum(), -np.ones(2)

    start = SearchState(np.zeros(2), 0.0, None, None, None, True, 0)
    assert not laplace.refine(misleading, lambda x: (x @ x, 2 * x), start, Limits()).converged


@pytest.mark.parametrize("seed", range(8))
def test_any_linear_map_has_three_angles_and_two_ratios(seed):
    matrix = Rotation.random(random_state=seed).as_matrix() * np.random.default_rng(seed).uniform(0.2, 5, 3)
    ours = shape_of(matrix).warp(np.eye(3), np)
    products = matrix @ matrix.T, ours @ ours.T
    np.testing.assert_allclose(*(x / np.trace(x) for x in products), atol=1e-10)


def test_what_cannot_be_anisotropic_is_refused(streaked):
    with pytest.raises(ValueError, match="two or three coordinates"):
        jg.kriging.fit("v ~ 1", streaked, "x", anisotropic=True)
    with pytest.raises(ValueError, match="used as it is"):
        jg.kriging.fit("v ~ 1", streaked, covariance=Exponential(1, 100), anisotropic=True)
