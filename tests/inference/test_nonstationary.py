"""The pilot fit, the test of stationarity, and the parts of the search for surfaces."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import jaxgeo as jg
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Exponential, Matern, Nonstationary, Nugget, Spherical
from jaxgeo.covariance.surfaces import Surfaces
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.estimation.innovations import innovations
from jaxgeo.inference.estimation.likelihood_fitting import GaussianLikelihood
from jaxgeo.inference.estimation.pilot import as_pilot, stretchings
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms
from jaxgeo.inference.nonstationary import likelihood
from jaxgeo.inference.nonstationary.lattice import Basis, Lattice
from jaxgeo.inference.nonstationary.penalty import Quadratic, _evidence
from jaxgeo.prediction.defaults import CovarianceChooser
from tests.surveys import anywhere, drawn, lines, measured, rising, surface, uneven

pytestmark = pytest.mark.usefixtures("x64")


def whole_terms(count, dimension):
    """Terms with all their predecessors, for which Vecchia's likelihood is exact."""
    sites, random = anywhere(count, [10] * dimension), np.random.default_rng(0)
    values, rows = random.normal(size=count), Plan.of(sites, count - 1).rows
    return LocalTerms(sites, np.zeros((count, 0)), values, values, random.uniform(0, 0.2, count), rows)


def exact_loss(model, terms):
    matrix = model(terms.points) + np.diag(terms.errors)
    return -multivariate_normal(cov=matrix).logpdf(terms.values) - len(matrix) * np.log(2 * np.pi) / 2


def chooser(table, anisotropy="clear"):
    sample = open_sample("v ~ 1", table, ("x", "y"))
    return CovarianceChooser(sample, GaussianLikelihood.of(sample), anisotropy, True, SilentBar())


@pytest.mark.parametrize("structure", [Exponential(2, 3), Matern(2, 3, 1.5), Matern(2, 3, 2.5), Spherical(2, 9)])
def test_innovations_give_the_likelihood_and_its_gradient(structure):
    terms, model = whole_terms(20, 3), structure.anisotropic(30, 0.5, 10, 0.3) + Nugget(0.1)
    pilot, moves = as_pilot(model, 3), stretchings(("range", "vertical", "plane", "tilt"), 3)
    found = innovations(terms, pilot, moves)
    assert found.loss == pytest.approx(exact_loss(model, terms), rel=1e-10)

    def loss(step):
        sill, nugget = np.exp(step[:2]) * [pilot.sill, pilot.nugget]
        moved = pilot._replace(sill=sill, nugget=nugget, matrix=pilot.matrix @ expm(np.tensordot(step[2:], moves, 1)))
        return innovations(terms, moved, moves).loss

    differences = [(loss(-step) - loss(step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(found.scores.sum(axis=0), differences, rtol=1e-5, atol=1e-7)


@pytest.mark.unoptimised
@pytest.mark.parametrize("dimension, columns", [(2, 5), (3, 8)])
def test_the_surfaces_likelihood_is_that_of_their_covariance(dimension, columns):
    terms, base, rest = (
        whole_terms(14, dimension),
        Exponential(2.0, 6.0).anisotropic(30, 0.5) + Nugget(0.1),
        Nugget(0.3),
    )
    lattice = Lattice.with_step(terms.points, np.full(dimension, 5.0))
    basis, random = Basis(lattice, terms.points, np.ones((14, 1)), terms.own), np.random.default_rng(0)
    coefficients, step = 0.3 * random.normal(size=(2, len(basis.read) + 1, columns))
    objective = likelihood.SurfaceLikelihood(terms, basis, base, rest, SilentBar())
    objective.cutoff = 4.0

    def loss(coefficients):
        nodes, origin = np.zeros((np.prod(lattice.shape), columns)), Origin.of(np.zeros(dimension), False)
        nodes[basis.read] = coefficients[:-1] + coefficients[-1]
        blank = np.zeros((0, columns)), np.zeros((3, 0))
        surfaces = Surfaces(nodes.reshape(*lattice.shape, -1), lattice.corner, lattice.step, origin, *blank, 4.0, 0.0)
        return exact_loss(jax.jit((Nonstationary(base, surfaces) + rest).__call__), terms)

    found = objective(coefficients)
    assert found.value == pytest.approx(loss(coefficients), rel=1e-10)
    slope = (loss(coefficients + 1e-6 * step) - loss(coefficients - 1e-6 * step)) / 2e-6
    assert (found.gradient * step).sum() == pytest.approx(slope, rel=1e-6)


def test_modes_are_orthonormal_and_have_the_priors_covariance():
    sites = anywhere(400)
    basis = Basis(Lattice.over(sites, np.ones(2)), sites, np.ones((400, 1)), np.arange(400))
    modes, nodes = basis.modes(1.5), basis.lattice.nodes[basis.read]
    values, distances = basis.matrix @ modes.vectors, cdist(nodes, nodes) / 1.5
    np.testing.assert_allclose(values.T @ values, np.eye(values.shape[1]), atol=1e-8)
    splines = basis.matrix[:, :-1].toarray()
    splines -= splines.mean(axis=0)
    prior = splines @ ((1 + distances) * np.exp(-distances)) @ splines.T
    np.testing.assert_allclose(values[:, 1:] * modes.variances @ values[:, 1:].T, prior, atol=1e-3)


def test_the_evidence_is_a_ratio_of_normal_densities():
    random = np.random.default_rng(0)
    quadratic = Quadratic.of(*random.normal(size=(2, 30, 3)), random.normal(size=(30, 12, 3)))
    root, variances = np.tril(random.normal(size=(3, 3))), random.uniform(0, 5, 30)

    def exact(root):
        parts = zip(quadratic.linear, quadratic.information[quadratic.band], variances, strict=True)
        return sum(
            multivariate_normal(cov=h + d * h @ root @ root.T @ h).logpdf(b) - multivariate_normal(cov=h).logpdf(b)
            for b, h, d in parts
        )

    value, slope = _evidence(root, quadratic, variances)
    step = 1e-6 * random.normal(size=(3, 3))
    assert value == pytest.approx(exact(root), rel=1e-10)
    assert (slope * step).sum() == pytest.approx((exact(root + step) - exact(root - step)) / 2, rel=1e-5)


def test_the_direction_among_many_sites_is_right_and_stable():
    angle = np.deg2rad(35)
    turn = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    sites = anywhere(24_000)
    source = jg.kriging.fit(
        "v ~ 1", measured(sites[:1], np.sum), covariance=Exponential(1.0, 60.0) + Nugget(0.01), mean=0
    )
    table = measured(sites @ turn / [1, 0.5], np.sum)
    table = measured(sites, np.sum).assign(v=source.simulate(table, 1, conditional=False, progress=False)[0])
    shapes = [chooser(table.sample(frac=1, random_state=seed)).pilot.shape for seed in range(3)]
    azimuths = [shape.azimuth for shape in shapes]
    assert np.ptp(azimuths) < 0.5 and np.abs(np.subtract(azimuths, 35)).max() < 1.5
    assert [shape.ratio for shape in shapes] == pytest.approx([0.5] * 3, abs=0.03)


def test_two_scales_on_survey_lines_do_not_pass_for_a_direction():
    sites = anywhere(6000)
    sites[:, 1] = sites[:, 1] // 70 * 70
    for seed in range(3):
        short, long = surface([10, 10], seed), surface([200, 200], seed + 10)
        table = measured(sites, long, 0.1)
        assert chooser(table.assign(v=table["v"] + 0.4 * short(sites))).pilot.shape is None


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_the_pilot_finds_the_smoothness(smoothness):
    sites, truth = anywhere(1200), Matern(1.0, 60 / smoothness, smoothness) + Nugget(0.002)
    found = chooser(measured(sites, np.sum).assign(v=drawn(truth(sites)))).pilot
    assert found.model.smoothness == smoothness and found.shape is None
    np.testing.assert_allclose(found.covariance.variogram([20, 40]), truth.variogram([20, 40]), rtol=0.2)


def test_a_field_that_is_smooth_only_at_short_lags_is_not_taken_for_smooth_across_gaps():
    rough = measured(lines(8, 500), surface([300, 300]), noise=0)
    blurred = gaussian_filter1d(
        rough["v"].to_numpy().reshape(8, 500), 2, mode="nearest"
    )  # as a sensor's footprint does
    smoothed = chooser(rough.assign(v=blurred.ravel()), anisotropy="never")
    assert smoothed._exponential.smoother() is not None and smoothed.pilot.model.smoothness == 0.5


def stationary_survey(kind, seed):
    random, count = np.random.default_rng(seed), 300
    sites = anywhere(count, seed=seed)
    if kind == "clusters":
        sites = sites[:30].repeat(10, axis=0) + random.normal(0, 8, (count, 2))
    short, long = surface([10, 10], seed), surface([300, 100], seed + 1000)
    table = measured(lines(6, 50) if kind == "lines" else sites, lambda x: 0.5 * short(x) + long(x), seed=seed)
    return table.assign(v=table["v"] + 5 * (random.uniform(size=count) < 0.02) * (kind == "outliers"))


@pytest.mark.parametrize("kind", ["scattered", "clusters", "lines", "outliers"])
def test_stationary_fields_are_seldom_suspected(kind):
    assert sum(chooser(stationary_survey(kind, seed)).seems_nonstationary() for seed in range(40)) <= 2


def test_a_changing_variance_is_suspected_but_an_indicator_is_not():
    tables = [uneven(anywhere(400, seed=seed), rising, seed=seed) for seed in range(5)]
    assert all(chooser(table).seems_nonstationary() for table in tables)
    assert not chooser(tables[0].assign(v=tables[0]["v"] > 1.0).astype(float)).seems_nonstationary()
