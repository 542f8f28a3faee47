"""The non-stationary covariance as a pure function."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal

import jaxgeo as jg
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.covariance import (
    Coregional,
    Exponential,
    Gaussian,
    Matern,
    Nonstationary,
    Nugget,
    Power,
    Separable,
    Spherical,
)
from jaxgeo.covariance.surfaces import Surfaces
from tests.surveys import anywhere, convolved

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]
SITES = anywhere(25, (10, 10))


def factors(point):
    x, y = point
    return {"variance": 1 + x, "range": 0.5 + y / 5, "nugget": 2 - x / 10, "azimuth": 15 * x, "ratio": 0.3 + y / 20}


def lattice(dimension, columns, seed=0, cutoff=None, spread=0.5):
    coefficients = spread * np.random.default_rng(seed).normal(size=(*[8] * dimension, columns))
    origin, ones = Origin.of(np.zeros(dimension), False), np.ones(dimension)
    return Surfaces(coefficients, -2 * ones, 2 * ones, origin, np.zeros((0, columns)), np.zeros((3, 0)), cutoff, 0.0)


@pytest.mark.parametrize(
    "base, correlation",
    [
        (Exponential(2.0, 3.0), lambda h: np.exp(-h)),
        (Matern(2.0, 3.0, 1.5), lambda h: (1 + h) * np.exp(-h)),
        (Gaussian(2.0, 3.0), lambda h: np.exp(-(h**2))),
    ],
)
def test_it_is_the_papers_covariance(base, correlation):
    local = factors(SITES.T)
    angles = np.deg2rad(local["azimuth"])
    along, across = np.array([np.sin(angles), np.cos(angles)]).T, np.array([np.cos(angles), -np.sin(angles)]).T
    ratios, squares = local["ratio"][:, None, None], (3 * local["range"][:, None, None]) ** 2
    matrices = squares * (along[:, None] * along[..., None] / ratios + across[:, None] * across[..., None] * ratios)
    expected = convolved(SITES, 2 * local["variance"], matrices, correlation) + np.diag(0.1 * local["nugget"])
    model = Nonstationary(base + Nugget(0.1), factors)
    np.testing.assert_allclose(model(SITES), expected, atol=1e-12)
    np.testing.assert_allclose(model.among(SITES, np.arange(25)[:, None])[..., 0], expected, atol=1e-12)
    np.testing.assert_allclose(sum(model.parts)(SITES), expected, atol=1e-12)


def test_constant_surfaces_give_a_stationary_model():
    model = Nonstationary(
        Exponential(1.0, 2.0), lambda _: {"variance": 3.0, "range": 2.0, "azimuth": 30, "ratio": 0.25}
    )
    np.testing.assert_allclose(model(SITES), Exponential(3.0, 8.0).anisotropic(30, 0.25)(SITES), atol=1e-12)
    base = (Exponential(1.0, 2.0) + Matern(0.5, 1.0)).anisotropic(70, 0.4) + Nugget(0.1)
    for same in (Nonstationary(base), Nonstationary(base, lattice(2, 5, cutoff=1.0, spread=0))):
        np.testing.assert_allclose(same(SITES), base(SITES), atol=1e-12)


def test_an_azimuth_counts_from_the_main_axis_of_the_base():
    model = Nonstationary(Exponential(1.0, 2.0).anisotropic(70, 0.5), lambda _: {"azimuth": 0.0, "ratio": 0.25})
    np.testing.assert_allclose(model(SITES), Exponential(1.0, 4.0).anisotropic(70, 0.125)(SITES), atol=1e-12)


@pytest.mark.parametrize("dimension, columns", [(1, 3), (2, 5), (3, 5), (3, 8)])
@pytest.mark.parametrize("cutoff", [None, 2.0])
def test_any_surfaces_give_a_valid_covariance(dimension, columns, cutoff):
    sites = anywhere(150, [10] * dimension)
    matrix = jax.jit(lambda model: model(sites))
    for seed in range(4):
        model = Nonstationary(
            Matern(1.0, 6.0, 1.5) + Exponential(0.01, 9.0), lattice(dimension, columns, seed, cutoff, 1)
        )
        assert np.linalg.eigvalsh(matrix(model))[0] > 0


def test_layers_in_three_dimensions_follow_their_slopes():
    surfaces = lattice(3, 8, spread=0)
    model = Nonstationary(
        Exponential(1.0, 1.0),
        dataclasses.replace(surfaces, coefficients=surfaces.coefficients + np.array([0, 0, 0, 0, 0, -1, 0.5, -0.2])),
    )
    sites = anywhere(20, (8, 8, 8))
    flattened = np.column_stack([sites[:, :2] * np.exp(-0.5), (sites[:, 2] - sites[:, :2] @ [0.5, -0.2]) * np.e])
    np.testing.assert_allclose(model(sites), Exponential(1.0, 1.0)(flattened), atol=1e-12)


def test_the_surfaces_are_quadratic_splines_that_vanish_beyond_their_lattice():
    surfaces, places = lattice(1, 3), np.linspace(-12, 25, 200)[:, None]
    element = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5], extrapolate=False)
    expected = np.nan_to_num(element((places + 2) / 2 - np.arange(8))) @ surfaces.coefficients
    variances = Nonstationary(Exponential(2.0, 1.0), surfaces).continuous(places, places)
    np.testing.assert_allclose(variances, 2 * np.exp(expected[:, 0]), rtol=1e-12)


class Ramp(eqx.Module):
    slope: float

    def __call__(self, point):
        return {"variance": jnp.exp(self.slope * (point[0] / 10 - 0.5))}


@pytest.mark.parametrize("neighbors", [None, 24])
def test_the_pure_layer_differentiates_through_the_surfaces(neighbors):
    values, plan = np.random.default_rng(0).normal(size=25), neighbors and jg.field.plan(SITES, neighbors)
    surfaces, step = lattice(2, 5, cutoff=3.0), np.random.default_rng(1).normal(size=(8, 8, 5))

    def model_at(distance):
        moved = dataclasses.replace(surfaces, coefficients=surfaces.coefficients + distance * step)
        return Nonstationary(Exponential(1.0, 4.0) + Nugget(0.1), moved)

    value, slope = jax.jit(
        jax.value_and_grad(lambda x: jg.field.GaussianField(model_at(x), SITES, plan=plan).log_prob(values))
    )(0.0)
    exact = [multivariate_normal(cov=model_at(x)(SITES)).logpdf(values) for x in (0, 1e-6, -1e-6)]
    np.testing.assert_allclose([value, slope], [exact[0], (exact[1] - exact[2]) / 2e-6], rtol=1e-6)


def test_the_numbers_of_a_module_are_estimated():
    sites = anywhere(300, (10, 10))
    truth = Nonstationary(Exponential(1.0, 1.0) + Nugget(0.05), Ramp(3.0))
    values = np.linalg.cholesky(truth(sites)) @ np.random.default_rng(0).normal(size=300)
    found = jg.field.estimate(Nonstationary(truth.base, Ramp(1.0)), sites, values)
    assert float(found.surfaces.whole.slope) == pytest.approx(3, abs=0.7)


def test_it_is_a_part_of_larger_models():
    space, times = Nonstationary(Exponential(1.0, 2.0), factors), np.arange(25.0)
    in_time = Separable(space, Exponential(1.0, 5.0))(np.column_stack([SITES, times]))
    np.testing.assert_allclose(in_time, space(SITES) * Exponential(1.0, 5.0)(times), atol=1e-12)
    first = np.column_stack([SITES, 0 * times])
    np.testing.assert_allclose(Coregional(np.diag([2.0, 1.0]), space)(first), 2 * space(SITES), atol=1e-12)
    np.testing.assert_allclose((3 * space + Nugget(1.0))(SITES), 3 * space(SITES) + np.eye(25), atol=1e-12)


def test_the_variance_of_a_class_of_ones_own_may_vary():
    class Tent(jg.covariance.Covariance):
        def continuous(self, a, b):
            return jnp.maximum(1 - jnp.abs(a - b) / 4, 0).prod(axis=-1)

    model, sds = (
        Nonstationary(Tent(), lambda point: {"variance": 1 + point[0]}, vary="variance"),
        np.sqrt(1 + SITES[:, 0]),
    )
    np.testing.assert_allclose(model(SITES), np.outer(sds, sds) * Tent()(SITES), atol=1e-12)


def test_it_answers_for_its_base():
    base = Exponential(2.0, 3.0).anisotropic(30, 0.5) + Nugget(0.1)
    model = Nonstationary(base, lattice(2, 5))
    structure, nugget = model.parts
    assert (structure.sill, structure.range, structure.azimuth, nugget.sill, model.nugget) == (2, 3, 30, 0.1, 0.1)
    np.testing.assert_array_equal(model.variogram(SITES), base.variogram(SITES))
    assert repr(model) == f"Nonstationary({base}, fitted surfaces)" and not hasattr(model, "sill")


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: Nonstationary("exponential"), "stationary covariance of one variable"),
        (lambda: Nonstationary(Exponential(1, 1).scaled(jnp.sum)), "stationary covariance of one variable"),
        (lambda: Nonstationary(Separable(Exponential(1, 1), Exponential(1, 1))), "inside a Separable"),
        (lambda: Nonstationary(Power(1, 1)), "sill"),
        (lambda: Nonstationary(Spherical(1, 1)), r"valid in every dimension.*vary=\('variance'"),
        (lambda: Nonstationary(Exponential(1, 1), vary="sill"), "entry of vary"),
        (lambda: Nonstationary(Exponential(1, 1), vary=()), "entry of vary"),
        (lambda: Nonstationary(Exponential(1, 1), penalty=0), "penalty"),
        (lambda: Nonstationary(Exponential(1, 1), np.ones(3)), "function of one point"),
        (lambda: Nonstationary(Exponential(1, 1), lambda point: point[0])(SITES), "dictionary"),
        (lambda: Nonstationary(Exponential(1, 1), lambda _: {"sd": 2})(SITES), "surface 'sd'"),
        (lambda: Nonstationary(Exponential(1, 1), lambda _: {"range": 2}, vary="variance")(SITES), "vary"),
        (lambda: Nonstationary(Exponential(1, 1), lambda _: {"ratio": 2})(SITES[:, 0]), "transect"),
        (lambda: jg.covariance.parse(repr(Nonstationary(Exponential(1, 1), lattice(2, 5)))), "Save the fit"),
        (lambda: Nonstationary(Exponential(1, 1), lattice(3, 8))(SITES), "3 coordinates.*`base`"),
    ],
)
def test_faults_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
