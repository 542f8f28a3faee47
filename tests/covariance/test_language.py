"""Models of time, of several variables and with no sill, against their formulas."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxgeo.covariance import (
    Coregional,
    Cubic,
    Exponential,
    HoleEffect,
    Linear,
    Nugget,
    Power,
    ProductSum,
    Separable,
    Spherical,
    SumMetric,
    parse,
)
from jaxgeo.covariance.metrics import metric_of
from jaxgeo.covariance.unbounded import as_positive_definite

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
POINTS = np.column_stack([RANDOM.uniform(0, 9, (5, 2)).repeat(4, axis=0), np.tile(np.arange(4.0), 5)])
SPACE, TIME = Exponential(2, 3) + Nugget(0.5), Exponential(3, 2) + Nugget(0.25)
MODELS = [
    Cubic(1, 2) + HoleEffect(2, 3).zonal(30),
    Linear(2).anisotropic(20, 0.5, 10, np.inf) + Power(1, 1.5),
    Coregional([[2, -1], [-1, 3]], Spherical(1, 4).anisotropic(30, 0.5)) + Coregional(np.eye(2), Nugget(1)),
    Separable(SPACE, TIME) + Nugget(0.1),
    ProductSum(SPACE, TIME, 0.5),
    SumMetric(SPACE, TIME, Exponential(4, 5) + Nugget(1), 1.5),
]


def test_the_formulas_in_space_and_time():
    h, u = cdist(POINTS[:, :2], POINTS[:, :2]), cdist(POINTS[:, 2:], POINTS[:, 2:])
    space, time = 2 * np.exp(-h / 3) + 0.5 * (h == 0), 3 * np.exp(-u / 2) + 0.25 * (u == 0)
    joint, own = 4 * np.exp(-np.hypot(h, 1.5 * u) / 5), np.eye(20)
    for model, truth in zip(
        MODELS[3:], [space * time + 0.1 * own, space + time + space * time / 2, space + time + joint + own], strict=True
    ):
        np.testing.assert_allclose(model(POINTS), truth)
        np.testing.assert_allclose(model(POINTS, POINTS), truth)
        np.testing.assert_allclose(model.among(POINTS, np.arange(20)[:, None])[..., 0], truth)


def test_a_coregional_nugget_ties_the_variables_of_one_sample():
    model = Coregional([[2, 1], [1, 3]], Nugget(1))
    twice = np.array([[0, 0, 0], [0, 0, 1], [0, 0, 2], [0, 0, 3], [1, 0, 1.0]])
    truth = np.zeros((5, 5))
    truth[:4, :4], truth[4, 4] = np.kron(np.eye(2), model.matrix), 3
    np.testing.assert_allclose(model(twice), truth)
    np.testing.assert_allclose(model.variogram(np.ones((1, 2)))[0], model.matrix)


def test_gstats_semivariances():
    """From its variogramLine, at a distance of 3."""
    lags = np.array([[-0.686571, 0.361129, 0.631036], [0.2053, -0.917223, -0.341401], [-0.46558, 0.271577, 0.842307]])
    lags = 3 * lags / np.linalg.norm(lags, axis=1, keepdims=True)
    turned = Exponential(1, 10).anisotropic(30, 0.5, dip=20, vertical_ratio=0.2, plunge=40)
    np.testing.assert_allclose(turned.variogram(lags), [0.447959843798287, 0.479207301672358, 0.494075297662764])
    np.testing.assert_allclose(HoleEffect(1, 2).variogram(lags), 0.335003342263964)
    np.testing.assert_allclose(Power(2, 1.5).variogram(lags), 10.3923048454133)


def test_the_cubic_linear_and_zonal_models():
    h = np.linspace(0, 1, 11)
    cubic = 7 * h**2 - 35 / 4 * h**3 + 3.5 * h**5 - 0.75 * h**7
    np.testing.assert_allclose(Cubic(2, 3).variogram(np.append(3 * h, 5)), 2 * np.append(cubic, 1), atol=1e-14)
    np.testing.assert_allclose(Linear(2).variogram(h), 2 * h)
    layered, along = Exponential(1, 2).zonal(dip=90), Exponential(1, 2).zonal(90)
    np.testing.assert_allclose(layered.variogram(np.array([[9, 7, 0], [9, 7, 2]])), [0, 1 - 1 / np.e], atol=1e-14)
    np.testing.assert_allclose(along.variogram(np.array([[0, 7], [2, 7]])), [0, 1 - 1 / np.e], atol=1e-14)


@pytest.mark.parametrize("exponent", [0.1, 1, 1.9])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_constant_makes_a_power_variogram_positive_definite(exponent, dimension):
    points, model = RANDOM.normal(size=(150, dimension)), Power(3, exponent)
    model = model.anisotropic(30, 0.1) if dimension == 2 else model
    assert np.linalg.eigvalsh(as_positive_definite(model, points)(points))[0] > 0


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model.parts[0]).__name__)
def test_text_and_gradients(model):
    assert repr(parse(repr(model))) == repr(model)
    points = POINTS % [np.inf, np.inf, 2] if model.responses else POINTS
    model = jax.tree.map(lambda x: 1.0 * x, model)

    def loss(model):
        return (model(points) * np.cos(np.arange(400)).reshape(20, 20)).sum()

    def moved(step):
        return loss(jax.tree.map(lambda x: x + step * np.arctan(x), model))

    along = jax.tree.map(lambda x, slope: (np.arctan(x) * slope).sum(), model, jax.jit(jax.grad(loss))(model))
    np.testing.assert_allclose(sum(jax.tree.leaves(along)), (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-6)


def test_time_counts_as_the_distance_that_does_as_much():
    sites = RANDOM.uniform(0, [1000, 1000, 100], (300, 3))
    metric = metric_of(Separable(Exponential(1, 60).anisotropic(0, 0.5) + Nugget(5), Exponential(1, 3)), sites)
    np.testing.assert_allclose(np.linalg.norm(metric(np.diag([30, 60, 3.0])), axis=1), 60, rtol=0.15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Coregional([[1, 2], [2, 1]], Nugget(1)), r"not positive definite.*\[0\]\[1\] is 2.*at most ±1"),
        (lambda: Coregional(1.9 * np.eye(3) - 0.9, Nugget(1)), "contradict each other"),
        (lambda: Coregional([[1, 0], [0.5, 1]], Nugget(1)), "symmetric"),
        (lambda: Coregional([1, 2], Nugget(1)), "square"),
        (lambda: Coregional(np.eye(2), Nugget(1)) + Nugget(1), "same number of variables"),
        (lambda: Separable(SPACE, TIME) + SPACE, "added only to others"),
        (lambda: Separable(SPACE, TIME).anisotropic(0, 0.5), "space alone"),
        (lambda: Separable(SPACE, TIME.anisotropic(0, 0.5)), "can have no anisotropy"),
        (lambda: Separable(Linear(1), TIME), "no sill"),
        (lambda: ProductSum(SPACE, TIME, -1), "k of ProductSum"),
        (lambda: Power(1, 2), "below 2"),
    ],
)
def test_models_that_cannot_be(make, message):
    with pytest.raises(ValueError, match=message):
        make()
