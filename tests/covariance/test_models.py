"""The built-in covariance models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from jaxgeo.covariance import (
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PoweredExponential,
    RationalQuadratic,
    Spherical,
)

pytestmark = pytest.mark.usefixtures("x64")
FORMULAS = [
    (Exponential(2.0, 0.7), lambda h: np.exp(-h)),
    (Gaussian(2.0, 0.7), lambda h: np.exp(-(h**2))),
    (Spherical(2.0, 0.7), lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)),
    (Matern(2.0, 0.7, 0.8), lambda h: 2**0.2 / gamma(0.8) * h**0.8 * kv(0.8, h)),
    (PoweredExponential(2.0, 0.7, 0.6), lambda h: np.exp(-(h**0.6))),
    (RationalQuadratic(2.0, 0.7, 1.3), lambda h: (1 + h**2) ** -1.3),
]
each_model = pytest.mark.parametrize(("model", "formula"), FORMULAS, ids=[type(m).__name__ for m, _ in FORMULAS])
evaluate = jax.jit(lambda model, *sites: model(*sites))


@each_model
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_closed_forms(model, formula, dimension):
    a, b = np.random.default_rng(dimension).random((2, 30, dimension))
    np.testing.assert_allclose(evaluate(model, a, b), 2 * formula(cdist(a, b) / 0.7), atol=1e-11)
    assert np.linalg.eigvalsh(evaluate(model, a, a))[0] > -1e-10


@each_model
def test_gradients_are_right_with_coincident_sites(model, formula):
    sites = np.array([[0, 0], [0, 0], [0.3, 0.1]])
    total = jax.jit(lambda model, sites: model(sites).sum())
    by_model, by_sites = jax.grad(total, (0, 1))(model, sites)
    assert np.isfinite(by_sites).all()
    moved = [total(jax.tree.map(lambda p, h=h: p + h, model), sites) for h in (1e-6, -1e-6)]
    assert sum(jax.tree.leaves(by_model)) == pytest.approx(float(moved[0] - moved[1]) / 2e-6, rel=1e-6)


@each_model
def test_single_precision_stays_single(model, formula):
    sites = np.linspace(0, 1, 30, dtype=np.float32)
    result = evaluate(model, sites, sites + 2)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result[0], 2 * formula((sites + 2.0) / 0.7), atol=1e-5)


def test_sums_and_nuggets():
    model = Exponential(1.0, 2.0) + Nugget(0.5) + Spherical(3.0, 1.0)
    np.testing.assert_allclose(model(np.array([0, 0])), [[4.5, 4], [4, 4.5]])
    np.testing.assert_allclose(model.variogram(np.array([0, 2])), [0, 4.5 - np.exp(-1)])
    assert repr(model) == "Exponential(sill=1, range=2) + Nugget(sill=0.5) + Spherical(sill=3, range=1)"


def test_anisotropy_is_clockwise_from_north():
    model = Exponential(1.0, 10.0).anisotropic(30, 0.5)
    along, across = np.array([[0.5, 0.75**0.5], [0.75**0.5, -0.5]])
    np.testing.assert_allclose(model.variogram(np.array([10 * along, 5 * across])), 1 - np.exp(-1))
    solid = Exponential(1.0, 10.0).anisotropic(90, 0.5, dip=30, vertical_ratio=0.1)
    lags = np.array([[10 * 0.75**0.5, 0, 5], [0, 5, 0], [-0.5, 0, 0.75**0.5]])
    np.testing.assert_allclose(solid.variogram(lags), 1 - np.exp(-1))


def test_vmap_over_parameters():
    values = jax.vmap(lambda nu: Matern(1.0, 1.0, nu).variogram(jnp.ones(1))[0])(jnp.array([0.5, 1.5]))
    np.testing.assert_allclose(values, 1 - np.exp(-1) * np.array([1, 2]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Exponential(-1, 1), "sill of Exponential"),
        (lambda: Spherical(1, 0), "range of Spherical"),
        (lambda: Matern(1, np.nan), "range of Matern"),
        (lambda: PoweredExponential(1, 1, 2.5), r"power .* \(0, 2\]"),
        (lambda: Gaussian(1, 1).anisotropic(0, 0), "ratio"),
        (lambda: Gaussian(1, 1).anisotropic(0, 0.5)(np.arange(3.0)), "two or three coordinates"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()
