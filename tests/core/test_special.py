"""The special functions and their derivatives."""

import jax
import mpmath
import numpy as np
import pytest
from scipy.special import gamma, kv

from jaxgeo.core.numerics.special import bessel_k, log, matern

pytestmark = pytest.mark.usefixtures("x64")


def test_bessel_k_matches_mpmath_over_its_range():
    random = np.random.default_rng(0)
    corners = [(v, x) for v in (0.05, 0.5, 1, 1 + 1e-9, 2, 7.3, 20) for x in (1e-8, 1e-3, 1, 2, 30, 700)]
    inside = zip(
        np.exp(random.uniform(np.log(0.05), np.log(20), 300)),
        10 ** random.uniform(-8, 2.84, 300),
        strict=True,
    )
    order, x = np.array([*corners, *inside]).T
    exact = [float(mpmath.besselk(v, z)) for v, z in zip(order, x, strict=True)]
    np.testing.assert_allclose(bessel_k(order, x), exact, rtol=1e-10)


@pytest.mark.parametrize(("order", "x"), [(0.05, 1e-6), (1.0, 0.3), (2.5, 4.0), (19.0, 100.0)])
def test_bessel_k_derivatives_match_mpmath(order, x):
    with mpmath.workdps(40):
        exact = [float(mpmath.diff(mpmath.besselk, (order, x), n)) for n in ((1, 0), (0, 1))]
    np.testing.assert_allclose(jax.grad(bessel_k, (0, 1))(order, x), exact, rtol=1e-9)


def scipy_matern(order, x):
    return 2 ** (1 - order) / gamma(order) * x**order * kv(order, x)


@pytest.mark.parametrize("order", [0.05, 0.5, 0.8, 1.0, 1.5, 2.5, 6.2, 20.0])
@pytest.mark.parametrize("count", [50, 5000], ids=["direct", "interpolated"])
def test_matern_matches_scipy(order, count):
    x = np.geomspace(1e-12, 600, count)
    np.testing.assert_allclose(matern(order, x), scipy_matern(order, x), rtol=1e-10)


def test_interpolated_matern_has_the_right_gradients():
    x, h = np.geomspace(1e-3, 20, 2000), 1e-6
    by_order, by_x = jax.grad(lambda v, z: matern(v, z).sum(), (0, 1))(1.0, x)
    assert by_order == pytest.approx((scipy_matern(1 + h, x) - scipy_matern(1 - h, x)).sum() / (2 * h), rel=1e-6)
    np.testing.assert_allclose(by_x, -x * kv(0, x), atol=1e-8)


def test_matern_is_one_at_zero_and_vanishes_far_away():
    np.testing.assert_array_equal(matern(0.3, np.array([0, 1e9])), [1, 0])


def test_the_quick_logarithm(x64):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2001), 1 + np.linspace(-0.5, 0.5, 2001) ** 5])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=6e-16)
    np.testing.assert_array_equal(log(np.array([0, -1, np.inf, np.nan])), [-np.inf, np.nan, np.inf, np.nan])
