"""The Gaussian field against SciPy, tinygp, closed forms and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from scipy import stats
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Covariance, Exponential, Gaussian, Linear, Matern, Nugget, Separable
from jaxgeo.field import Functionals, GaussianField, estimate, plan

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
SITES, NEW = RANDOM.uniform(0, 10, (60, 2)), RANDOM.uniform(0, 10, (7, 2))
MODEL = Matern(1.3, 1.5, 1.5) + Nugget(0.2)
KERNEL = 1.3 * tinygp.kernels.Matern32(1.5 * 3**0.5, tinygp.kernels.L2Distance())
VALUES = 2 + np.sin(SITES[:, 0]) + RANDOM.normal(0, 0.4, 60)
WHOLE = plan(SITES, 59)  # with all earlier sites as neighbours, Vecchia's approximation is exact
KEY = jax.random.key(0)


@pytest.mark.parametrize("planned", [None, WHOLE], ids=["dense", "vecchia"])
def test_density_prediction_and_whitening_match_tinygp(planned):
    field = GaussianField(MODEL, SITES, 2.0, planned)
    peer = tinygp.GaussianProcess(KERNEL, SITES, diag=0.2, mean=2.0)
    np.testing.assert_allclose(field.log_prob(VALUES), peer.log_probability(VALUES), rtol=1e-10)
    wanted = peer.condition(VALUES, NEW, diag=0.0).gp
    found = field.predict(VALUES, NEW, target="signal")
    np.testing.assert_allclose(found, (wanted.loc, wanted.variance), atol=1e-9)
    np.testing.assert_allclose(field.predict(VALUES, NEW)[1], wanted.variance + 0.2, atol=1e-9)
    np.testing.assert_allclose(field.predict(VALUES, SITES[:7]), (VALUES[:7], np.zeros(7)), atol=1e-9)
    root = field.from_white(np.eye(60)) - 2
    np.testing.assert_allclose(root.T @ root, peer.covariance, atol=1e-9)
    np.testing.assert_allclose(field.to_white(root + 2), np.eye(60), atol=1e-9)


def test_the_approximation_is_the_normal_distribution_that_it_draws_from():
    def root(length):
        return GaussianField(Exponential(1.0, length), SITES, plan=few).from_white(np.eye(60))

    few = plan(SITES, 5)
    wanted = stats.multivariate_normal(cov=root(2.0).T @ root(2.0)).logpdf(VALUES)
    np.testing.assert_allclose(GaussianField(Exponential(1.0, 2.0), SITES, plan=few).log_prob(VALUES), wanted)
    difference = (root(2.00001) - root(1.99999)) / 2e-5
    np.testing.assert_allclose(jax.grad(lambda x: (root(x) ** 3).sum())(2.0), (3 * root(2.0) ** 2 * difference).sum())


def test_batches_are_unbiased_in_the_density_and_in_a_neural_mean():
    network = eqx.nn.MLP(2, "scalar", 4, 1, key=KEY)
    few = plan(SITES, 3)

    @eqx.filter_value_and_grad
    def density(network, terms):
        return GaussianField(MODEL, SITES, network, terms).log_prob(VALUES)

    batches = eqx.filter_jit(jax.vmap(lambda key: density(network, few.batch(key, 7))))(jax.random.split(KEY, 4000))
    for found, wanted in zip(*map(jax.tree.leaves, (batches, density(network, few))), strict=True):
        assert (abs(found.mean(axis=0) - wanted) <= 4.5 * found.std(axis=0) / 4000**0.5 + 1e-9).all()


@pytest.mark.parametrize("neighbors", [None, 70])
def test_draws_have_the_joint_conditional_distribution(neighbors):
    field, new = GaussianField(MODEL, SITES, 2.0), np.vstack([NEW, NEW[:1] + 0.1, SITES[:1]])
    wanted = tinygp.GaussianProcess(KERNEL, SITES, diag=0.2, mean=2.0).condition(VALUES, new, diag=0.0).gp
    drawn = field.simulate(KEY, np.tile(VALUES, (40_000, 1)), new, target="signal", neighbors=neighbors)
    np.testing.assert_allclose(drawn.mean(axis=0), wanted.loc, atol=0.015)
    np.testing.assert_allclose(np.cov(drawn.T), wanted.covariance, atol=0.01)
    assert field.simulate(KEY, VALUES, new, neighbors=neighbors)[-1] == pytest.approx(VALUES[0], abs=1e-12)


def test_traced_sites_have_the_same_neighbours_in_space_and_time():
    stations, days = np.repeat(SITES[:12] * 100, 5, axis=0), np.tile(np.arange(5.0), 12) ** 1.1
    sites, new = np.column_stack([stations, days]), np.column_stack([NEW * 100, np.full(7, 2.3)])
    model = Separable(Exponential(1.0, 400.0), Exponential(1.0, 2.0))

    def answers(sites, new):
        field = GaussianField(model, sites, plan=terms)
        return *field.predict(VALUES, new, neighbors=20), field.simulate(KEY, VALUES, new, neighbors=20)

    terms = plan(sites, 20, covariance=model)
    np.testing.assert_allclose(jax.jit(answers)(sites, new), answers(sites, new), atol=1e-9)
    dense = GaussianField(model, sites)
    np.testing.assert_allclose(answers(sites, new)[0], dense.predict(VALUES, new)[0], atol=0.1)
    drawn = dense.sample(KEY, (200,))
    for terms in (plan(sites, 20), plan(sites, 20, covariance=model)):
        assert (dense.log_prob(drawn) - GaussianField(model, sites, plan=terms).log_prob(drawn)).mean() < 0.3


def test_kriging_takes_a_number_of_neighbours():
    rows = cdist(NEW, SITES).argsort(axis=1)[:, :16]
    found = jax.jit(lambda new: jg.kriging.predict(MODEL, SITES, VALUES, new, neighbors=16))(NEW)
    np.testing.assert_allclose(found, jg.kriging.predict(MODEL, SITES, VALUES, NEW, neighbors=rows))
    with pytest.raises(ValueError, match=r"a count, or whole numbers of the shape \(7, k\)"):
        jg.kriging.predict(MODEL, SITES, VALUES, NEW, neighbors=rows[:3])


def test_the_estimate_is_that_of_the_tables_and_has_the_derivatives_of_the_optimum(meuse):
    sites, design = meuse[["x", "y"]].to_numpy(), np.column_stack([np.ones(155), np.sqrt(meuse["dist"])])

    def fitted(scale):
        values = np.log(meuse["zinc"].to_numpy()) + scale * np.sin(sites[:, 0] / 300)
        return jnp.array(jax.tree.leaves(estimate(Exponential(1.0, 1.0) + Nugget(1.0), sites, values, design)))

    table = jg.kriging.fit("log(zinc) ~ sqrt(dist)", meuse, covariance="exponential", anisotropic=False).covariance
    behind, here, ahead = jax.vmap(fitted)(jnp.array([-0.01, 0, 0.01]))
    np.testing.assert_allclose(here, jax.tree.leaves(table), rtol=2e-3)
    slope, bend = jax.jit(jax.jacfwd(jax.value_and_grad(lambda scale: fitted(scale)[1])))(0.0)
    np.testing.assert_allclose(slope, (ahead - behind)[1] / 0.02, rtol=2e-3)
    np.testing.assert_allclose(bend, (ahead + behind - 2 * here)[1] / 1e-4, rtol=1e-2)


@pytest.mark.study
def test_the_estimate_with_a_plan_recovers_a_simulated_field():
    sites = np.random.default_rng(1).uniform(0, 4000, (3000, 2))
    terms = plan(sites, 10)
    values = GaussianField(Matern(400.0, 50.0, 1.5) + Nugget(40.0), sites, 70.0, terms).sample(KEY)
    found = estimate(MODEL, sites, values, plan=terms, fixed="smoothness")
    np.testing.assert_allclose(jax.tree.leaves(found), [400, 50, 1.5, 40], rtol=0.15)


def test_functionals_have_the_covariances_of_their_closed_forms():
    line = Functionals.lines(np.zeros((1, 2)), np.array([[3.0, 4.0]]), nodes=64, integral=True)
    assert GaussianField(Exponential(1.0, 2.0), line).variance == pytest.approx(8 * (1.5 + np.exp(-2.5)), rel=1e-3)
    square = np.array([[-1.0, -1.0], [1, -1], [1, 1], [-1, 1]])
    mixed = Functionals.join(
        [
            Functionals.blocks(np.zeros((1, 2)), 2.0, nodes=8),
            Functionals.polygons([square]),
            Functionals.slopes(np.zeros((1, 2)), np.array([0.6, 0.8])),
        ]
    )
    side = np.pi**0.5 * (2 * stats.norm.cdf(2**0.5) - 1) + np.exp(-1) - 1
    np.testing.assert_allclose(GaussianField(Gaussian(3.0, 2.0), mixed).variance, [3 * side**2] * 2 + [1.5], rtol=5e-3)
    slope = GaussianField(Matern(3.0, 2.0, 2.5), Functionals.slopes(np.zeros((1, 2)), np.array([0.6, 0.8])))
    np.testing.assert_allclose(slope.log_prob(np.ones(1)), stats.norm(0, 0.5).logpdf(1))


@pytest.mark.parametrize("neighbors", [None, 60])
def test_a_functional_of_the_predictions_is_the_prediction_of_the_functional(neighbors):
    lines = Functionals.lines(SITES, SITES[::-1] + 1, nodes=4)
    field = GaussianField(MODEL, lines, mean=lambda point: point[0] / 3)
    asked = Functionals.join([Functionals.blocks(NEW, 1.0, nodes=2), Functionals.slopes(NEW, np.array([0.0, 1.0]))])
    wanted = asked.of(lambda point: field.predict(VALUES, point[None])[0][0])
    mean, variance = field.predict(VALUES, asked, neighbors=neighbors)
    np.testing.assert_allclose(mean, wanted, atol=1e-9)
    drawn = field.simulate(KEY, np.tile(VALUES, (5000, 1)), asked, neighbors=neighbors and 80)
    np.testing.assert_allclose((drawn.mean(axis=0) - mean) / variance**0.5, 0, atol=0.06)
    np.testing.assert_allclose(drawn.var(axis=0), variance, rtol=0.08)


def test_a_covariance_may_hold_a_network_and_read_a_global_that_changes():
    class Deep(Covariance):
        network: eqx.nn.MLP

        def continuous(self, a, b):
            warp = jnp.vectorize(self.network, signature="(d)->(e)")
            return sills[0] * jnp.exp(-jnp.abs(warp(a) - warp(b)).sum(axis=-1))

    model = Deep(eqx.nn.MLP(2, 2, 4, 1, key=KEY)) + Nugget(0.1)
    for sills in ([1.0], [3.0]):  # noqa: B007
        wanted = stats.multivariate_normal(cov=model(SITES)).logpdf(VALUES)
        np.testing.assert_allclose(GaussianField(model, SITES).log_prob(VALUES), wanted)
    simple = jg.kriging.predict(model, SITES, VALUES, NEW, SITES[:, :0], NEW[:, :0])
    np.testing.assert_allclose(simple, GaussianField(model, SITES).predict(VALUES, NEW))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianField(MODEL, SITES[:50], plan=WHOLE), "plan is for 60 sites, and there are 50"),
        (lambda: GaussianField(MODEL, SITES, np.zeros(3)), "one for each of the 60 sites"),
        (lambda: GaussianField(MODEL, np.array([[0, 1], [np.nan, 2]])), "not finite in rows 1"),
        (lambda: GaussianField(Exponential(1, 1), SITES[[0, 1, 0]]), "rows 0, 2 are repeated"),
        (lambda: GaussianField(Linear(1.0), SITES), "no sill"),
        (lambda: GaussianField(Exponential(1, 1), Functionals.slopes(SITES, np.ones(2))), "too rough"),
        (lambda: GaussianField(Matern(1, 1, 0.9), SITES).predict(VALUES, Functionals.slopes(NEW, 1)), "too rough"),
        (lambda: GaussianField(MODEL, SITES).log_prob(VALUES[:9]), "must have the 60 sites"),
        (lambda: GaussianField(MODEL, SITES).log_prob(np.append(VALUES[1:], np.nan)), "NaN at the sites 59"),
        (lambda: GaussianField(MODEL, SITES).predict(VALUES, np.zeros(2)), "new points have 1"),
        (lambda: GaussianField(MODEL, SITES, VALUES).predict(VALUES, NEW), "Give it with mean="),
        (lambda: GaussianField(MODEL, SITES, plan=WHOLE.batch(KEY, 9)).sample(KEY), "give the whole plan"),
        (lambda: jax.jit(plan)(SITES), "outside jit"),
        (lambda: WHOLE.batch(KEY, 61), "at most 60"),
        (lambda: Functionals.polygons([np.array([[0, 0], [1, 0], [2, 0]])]), "Polygon 0 encloses no area"),
        (lambda: estimate(MODEL, SITES, VALUES, fixed="sil"), "Did you mean 'sill'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_singular_covariance_is_reported():
    with pytest.warns(jg.JaxgeoWarning, match="too near singular"):
        assert np.isnan(GaussianField(Gaussian(1.0, 500.0), SITES).log_prob(VALUES))
