"""The parts of the deformation: its splines, likelihood and priors."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import jaxgeo as jg
from jaxgeo.core.geometry import thin_plate
from jaxgeo.deformation import Network, Series, log_likelihood
from jaxgeo.deformation.folding import folds

RANDOM = np.random.default_rng(0)
KNOTS, IMAGES = RANDOM.uniform(-1, 1, (2, 7, 2))


def test_splines_agree_with_scipy():
    points, exact = RANDOM.uniform(-2, 2, (30, 2)), RBFInterpolator(KNOTS, IMAGES)
    coefficients = thin_plate.coefficients(KNOTS, IMAGES)
    np.testing.assert_allclose(thin_plate.terms(points, KNOTS) @ coefficients, exact(points), atol=1e-10)
    differences = [(exact(points + step) - exact(points - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(thin_plate.slopes(points, KNOTS) @ coefficients, differences, atol=1e-6)


def test_the_bending_energy_is_the_integral():
    knots = np.array([[0, 0], [1, 0.1], [0.4, 0.9], [-0.6, 0.8], [-1, 0], [-0.5, -0.9], [0.6, -0.8]])
    t, step = np.linspace(-8, 8, 1400, retstep=True)
    axis, widths = 0.4 * np.sinh(t), 0.4 * np.cosh(t) * step
    offsets = (np.stack(np.meshgrid(axis, axis), axis=-1) @ [1, 1j])[..., None] - knots @ [1, 1j]
    weights, turn = thin_plate.coefficients(knots, IMAGES)[:-3], offsets / offsets.conj()
    # With L = 2 log r + 2, the second derivatives of r² log r are L + cos 2α, sin 2α and L − cos 2α.
    squares = 2 * ((2 * np.log(abs(offsets)) + 2) @ weights) ** 2 + 2 * abs(turn @ weights) ** 2
    assert widths @ squares.sum(axis=-1) @ widths == pytest.approx(
        8 * np.pi * jg.deformation.bending_energy(knots, IMAGES), rel=1e-3
    )


@pytest.mark.parametrize("offset", [(1.3, 0.2), (0, 1.1)])
def test_the_prior_and_the_fixed_pair(offset):
    knots = np.vstack([KNOTS[:6], KNOTS[0] + offset])
    network, bend, linear = Network.of(knots, (0, 6), None), RANDOM.normal(size=(4, 2)), np.array([0.3, 0.8])
    images = network.images(bend, linear)
    np.testing.assert_array_equal(images[[0, 6]], knots[[0, 6]])
    assert jg.deformation.bending_energy(knots, images) == pytest.approx((bend**2).sum())
    np.testing.assert_allclose(network.axis @ thin_plate.coefficients(knots, images)[-2:], linear)
    line = np.array(offset) / np.hypot(*offset)
    mirrored = knots[0] + (knots - knots[0]) @ (2 * np.outer(line, line) - np.eye(2))
    assert np.vdot(network.side, knots) > 0 > np.vdot(network.side, mirrored)


def test_folds_are_found():
    swapped = KNOTS[[1, 0, 2, 3, 4, 5, 6]]
    assert list(folds(KNOTS, np.array([KNOTS, KNOTS @ [[2, 1], [0, 1]], swapped]))) == [False, False, True]
    sites = pd.DataFrame(KNOTS, columns=["x", "y"])
    stiff, loose = (float(jg.deformation.prior_draws(sites, tau=tau)["folds"].mean()) for tau in (1e-4, 1.0))
    assert stiff == 0 and loose > 0.5 and len(jg.deformation.plot_prior(sites).axes) == 9


@pytest.mark.parametrize(("times", "gaps"), [(9, 0), (9, 0.25), (3, 0)])
def test_the_likelihood_is_that_of_the_contrasts(x64, times, gaps):
    values = RANDOM.normal(5, 1, (times, 5))
    values[RANDOM.uniform(size=values.shape) < gaps] = np.nan
    seen, series = ~np.isnan(values.ravel()), Series.of(values)
    contrasts = null_space(np.tile(np.eye(5), (times, 1))[seen].T)

    def exact(matrix):
        whole = np.kron(np.eye(times), matrix)[np.ix_(seen, seen)]
        return multivariate_normal.logpdf(values.ravel()[seen] @ contrasts, cov=contrasts.T @ whole @ contrasts)

    ours = jax.jit(lambda root: log_likelihood(root @ root.T, series))
    first, second = np.eye(5) + RANDOM.normal(0, 0.3, (2, 5, 5))
    assert ours(first) - ours(second) == pytest.approx(exact(first @ first.T) - exact(second @ second.T))
    check_grads(ours, (first,), order=1, modes=["rev"], eps=1e-6)


def test_series_find_their_sites_by_name(truth):
    dated = truth.series.iloc[:, ::-1].rename_axis("date").reset_index()
    network = jg.deformation.prepare(dated.drop(columns="s3"), truth.sites)[0]
    assert np.corrcoef(network.sites[:, 0], np.delete(truth.points, 3, axis=0)[::-1, 0])[0, 1] == pytest.approx(1)


def test_bad_input_names_the_site(truth):
    series, sites, covariance = truth.series, truth.sites, truth.series.cov()
    skewed, indefinite = covariance.copy(), covariance.copy()
    skewed.iloc[1, 4] += 1
    indefinite.iloc[0, 19] = indefinite.iloc[19, 0] = 30
    for arguments, options, message in [
        ((series.assign(s4=1.0), sites), {}, "series of s4 is constant"),
        ((series.to_numpy()[:, 1:], sites), {}, "19 series .* and 20 sites"),
        ((series, sites[1:]), {}, "one row for each series, but not for s0"),
        ((series, sites.assign(x=sites["x"].shift().bfill(), y=sites["y"].shift().bfill())), {}, "s0, s1 coincide"),
        ((series, sites.assign(y=2 * sites["x"])), {}, "collinear"),
        ((skewed, sites), {"times": 400}, "not symmetric: sites s1 and s4"),
        ((indefinite, sites), {"times": 400}, "not positive semi-definite.*s(0|19)"),
        ((covariance, sites), {}, "give times"),
        ((series, sites), {"fixed": ("s1", "s99")}, "Unknown site 's99'"),
        ((series, sites), {"priors": {"nugget": -1}}, "nugget cannot be -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            jg.deformation.fit(*arguments, **options)
