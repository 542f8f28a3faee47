"""Products, multiples, warps and scalings; declared parameters; and what a covariance of one's own is given."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import (
    Coregional,
    Covariance,
    Cubic,
    Deformed,
    Exponential,
    Gaussian,
    HoleEffect,
    Linear,
    Matern,
    Nugget,
    PoweredExponential,
    ProductSum,
    RationalQuadratic,
    Separable,
    SumMetric,
    parameter,
)
from tests.surveys import anywhere, drawn, kriged, network

pytestmark = pytest.mark.usefixtures("x64")
SITES = anywhere(12, (10, 10))
DISTANCES, EYE = cdist(SITES, SITES), np.eye(12)
NOISY, MATRIX = Exponential(2.0, 3.0) + Nugget(0.5), 2 * np.exp(-DISTANCES / 3) + 0.5 * EYE


class Growing(Covariance):
    """Its sd is one of the coordinates, over a scale."""

    scale: float = parameter(fitted=False)
    axis: int = eqx.field(static=True, default=0)

    def continuous(self, a, b):
        return a[..., self.axis] * b[..., self.axis] / self.scale**2 * Exponential(1.0, 300.0).continuous(a, b)


class GrowingInTime(Growing):
    has_time = True


class Lengths(Covariance):
    """Its names mean nothing: `range` is a variance, and `power` holds a length for each axis."""

    range: float = parameter(unit="variance")
    power: np.ndarray = parameter(unit="distance")

    def continuous(self, a, b):
        return self.range * Exponential(1.0, 1.0).continuous(a / self.power, b / self.power)


class Tilt(eqx.Module):
    slope: jax.Array

    def __call__(self, point):
        return jnp.exp(self.slope * (point[0] - 500) / 500)


def test_a_product_is_that_of_the_matrices():
    model = NOISY * (Gaussian(3.0, 4.0) + Nugget(0.2))
    np.testing.assert_allclose(model(SITES), MATRIX * (3 * np.exp(-((DISTANCES / 4) ** 2)) + 0.2 * EYE))
    assert model.nugget == pytest.approx(2.5 * 3.2 - 2 * 3) and jg.covariance.parse(repr(model)) == model
    assert [own.symbol for own in parameters_of(model) if own.is_free] == ["sigma2", "phi", "tau2", "phi_2", "tau2_2"]


@pytest.mark.parametrize(
    "model",
    [
        NOISY.anisotropic(30, 0.5),
        NOISY * NOISY,
        NOISY.scaled(jnp.sum),
        Growing(2.0) + Nugget(1),
        Separable(NOISY, NOISY),
        ProductSum(NOISY, NOISY, 0.3),
        SumMetric(NOISY, NOISY, NOISY, 2.0),
        Coregional([[2, 1], [1, 3]], NOISY),
        Linear(2.0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_multiple_is_that_of_the_matrix(model):
    points = np.column_stack([SITES, np.arange(12) % 2])
    np.testing.assert_allclose((2.5 * model)(points), 2.5 * model(points))
    slope = jax.grad(lambda factor: (model * factor)(points).sum())(2.0)
    assert slope == pytest.approx(model(points).sum())


def test_warping_and_scaling_with_a_network():
    warp = eqx.nn.MLP(2, 3, 4, 1, key=jax.random.key(0))
    images, sds = np.asarray(jax.vmap(warp)(SITES)), 1 + SITES[:, 0]
    model = NOISY.warped(warp).scaled(lambda point: 1 + point[0])
    expected = sds * sds[:, None] * (2 * np.exp(-cdist(images, images) / 3) + 0.5 * EYE)
    np.testing.assert_allclose(jax.jit(lambda model: model(SITES))(model), expected)
    slopes = jax.grad(lambda model: model(SITES).sum())(model)
    assert np.abs(slopes.base.function.whole.layers[0].weight).max() > 0
    assert "function.layers[1].bias" in [own.name for own in parameters_of(model)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * NOISY, "must be a number in"),
        (lambda: NOISY * Separable(NOISY, NOISY), "same coordinates"),
        (lambda: NOISY * Linear(1.0), "no sill"),
        (lambda: NOISY.warped(2.0), "a function of one point"),
        (lambda: NOISY.scaled(jnp.sin)(SITES), "one number"),
        (lambda: Coregional(np.eye(2), NOISY).scaled(jnp.sum), "one variable"),
        (lambda: NOISY.scaled(jnp.sum).anisotropic(0, 1), "stationary"),
        (lambda: Deformed(NOISY, np.eye(3, 2), SITES[:4], np.ones((7, 2))).anisotropic(0, 1), "stationary"),
        (lambda: Growing(1.0).anisotropic(0, 1), "stationary"),
        (lambda: jax.jit(lambda scale: Growing(scale).zonal())(1.0), "stationary"),
        (lambda: SumMetric(NOISY, NOISY, Growing(1.0), 1.0), "stationary"),
        (lambda: Lengths(1.0, np.array([1.0, -1])), r"The power of Lengths must be a number in \(0, inf\)"),
        (lambda: parameter((1, 0)), "low below high"),
        (lambda: parameter(unit="metres"), "distance"),
    ],
)
def test_what_cannot_be_combined(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_stationary_class_of_ones_own_takes_anisotropy():
    found = Lengths(2.0, np.array([3.0, 3.0])).anisotropic(30, 0.5)(SITES)
    np.testing.assert_allclose(found, Exponential(2.0, 3.0).anisotropic(30, 0.5)(SITES))


@pytest.mark.parametrize(
    "model",
    [
        Gaussian(2.0, 0.3),
        Cubic(2.0, 0.3),
        HoleEffect(2.0, 0.3),
        Matern(2.0, 0.3, 1.5),
        Matern(2.0, 0.3, 3.2),
        PoweredExponential(2.0, 0.3, 2.0),
        RationalQuadratic(2.0, 0.3, 1.7),
        (Gaussian(2.0, 0.3) * Matern(1.0, 0.5, 2.5)).anisotropic(20, 0.5),
    ],
    ids=repr,
)
def test_the_variance_of_a_slope_is_that_of_a_short_difference(model):
    point, step = jnp.array([0.2, 0.3]), 1e-4
    curvature = jax.jit(jax.jacfwd(jax.grad(model.continuous, 0), 1))(point, point)
    np.testing.assert_allclose(curvature.diagonal(), 2 * model.variogram(step * np.eye(2)) / step**2, rtol=2e-3)


def test_the_variance_of_a_curvature():
    fourth = jax.grad(jax.grad(jax.grad(jax.grad(lambda x: Gaussian(1.0, 0.5).continuous(x[None], jnp.zeros(1))))))
    assert jax.jit(fourth)(0.0) == pytest.approx(12 / 0.5**4)


def ordinary(model, points, values, new):
    matrices = (np.asarray(x) for x in (model(points), model(points, new), model(new)))
    mean, covariance = kriged(*matrices, np.ones((len(points), 1)), np.ones((len(new), 1)), values)
    return np.array([mean, np.sqrt(np.diagonal(covariance))])


@pytest.mark.parametrize(
    "model",
    [
        Growing(5000.0) + Nugget(0.1),
        (Exponential(1, 300) + Nugget(0.1)).scaled(lambda point: point[0] / 5000),
        Exponential(1, 0.1).warped(jnp.log) + Nugget(0.1),
        Separable(Growing(5000.0), Growing(2000.0)) + Nugget(0.1),
        GrowingInTime(2000.0, axis=2) + Nugget(0.1),
        Separable(Exponential(1, 300), Exponential(1, 3)).scaled(lambda point: point[2] - 1999) + Nugget(0.1),
    ],
    ids=range(6),
)
def test_a_covariance_sees_the_tables_own_coordinates(model):
    size = 2 + model.has_time
    points = (network(10, 4) if model.has_time else anywhere(40, (1000, 1000, 1)))[:, :size] + [4000, 9000, 2000][:size]
    table, new = pd.DataFrame(points, columns=list("xyt")[:size]).assign(z=drawn(model(points))), points[:5] + 0.5
    fit = jg.kriging.fit("z ~ 1", table, covariance=model, time="t" if model.has_time else None)
    found = fit.predict(pd.DataFrame(new, columns=list("xyt")[:size]))[["prediction", "sd"]].to_dataarray()
    np.testing.assert_allclose(found, ordinary(model, points, table["z"], new))


def test_on_the_globe_a_function_gets_degrees_and_a_class_is_warned():
    points = anywhere(30, (4, 4)) + np.array([10, 50])
    model = Exponential(1.0, 2.0).warped(lambda point: point).scaled(lambda point: point[1] - 49) + Nugget(0.1)
    table = pd.DataFrame(points, columns=["lon", "lat"]).assign(z=drawn(model(points)))
    found = jg.kriging.fit("z ~ 1", table, jg.lonlat(), covariance=model).predict(table[:5] + 0.1)
    expected = ordinary(model, points, table["z"], points[:5] + 0.1)
    np.testing.assert_allclose(found[["prediction", "sd"]].to_dataarray(), expected)
    with pytest.warns(jg.JaxgeoWarning, match="given km east, north and up"):
        jg.kriging.fit("z ~ 1", table, jg.lonlat(), covariance=Growing(100.0) + Nugget(0.1))


def test_arrays_and_modules_are_fitted():
    truth = Lengths(2.0, np.array([60.0, 240.0])).scaled(Tilt(jnp.array(0.8))) + Nugget(0.05)
    table = pd.DataFrame(points := anywhere(500), columns=["x", "y"]).assign(z=drawn(truth(points)))
    start = Lengths(1.0, np.ones(2)).scaled(Tilt(jnp.array(0.0))) + Nugget(1.0)
    variogram = jg.variogram.estimate("z ~ 1", table)
    found = variogram.fit(start, "reml").parts[0]
    assert found.function.whole.slope == pytest.approx(0.8, abs=0.2) and found.origin is None
    # The data tell an exponential's sill over its range, and hardly either alone (Zhang 2004).
    np.testing.assert_allclose(found.base.range / found.base.power, [2 / 60, 2 / 240], rtol=0.25)
    with pytest.raises(ValueError, match="where two sites lie"):
        variogram.fit(start)


def test_a_declared_support_is_kept_and_a_held_parameter_is_not_fitted(field):
    class Bounded(Covariance):
        sill: float = parameter(fitted=False)
        azimuth: float = parameter((200, 300))

        def continuous(self, a, b):
            return Exponential(self.sill, self.azimuth).continuous(a, b)

    with jg.core.messages.hushed():
        found = jg.variogram.estimate("z ~ u", field).fit(Bounded(0.7, 250.0), "reml")
    assert found.sill == 0.7 and found.azimuth == pytest.approx(200)


def test_a_nugget_that_varies_is_filtered_and_drawn_place_by_place():
    model = (Exponential(1, 300) + Nugget(0.5)).scaled(lambda point: 0.2 + point[0] / 1000)
    table = pd.DataFrame(points := anywhere(30), columns=["x", "y"]).assign(z=np.exp(drawn(model(points))))
    fit, new = jg.kriging.fit("log(z) ~ 1", table, covariance=model), pd.DataFrame({"x": [50.0, 950], "y": 500.0})
    signal, measurement = (fit.predict(new, target=target) for target in ("signal", "measurement"))
    np.testing.assert_allclose(measurement["sd"] ** 2 - signal["sd"] ** 2, 0.5 * (0.2 + new["x"] / 1000) ** 2)
    np.testing.assert_allclose(fit.simulate(new, 3000, target="measurement").std("draw"), measurement["sd"], rtol=0.05)
    means = fit.simulate(new, 3000, block=[[0, 0]], scale="original").mean("draw")
    np.testing.assert_allclose(means, fit.predict(new, scale="original")["prediction"], rtol=0.05)
    np.testing.assert_allclose(fit.predict(new, block=[[0, 0]], scale="original")["prediction"], means, rtol=0.05)
