"""The field inside NumPyro, where a normal likelihood gives the posterior in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, reparam
from numpyro.infer.util import log_density
from scipy import stats

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget
from jaxgeo.field import GaussianField, Guide, Reparam

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)
SITES = np.random.default_rng(0).uniform(0, 10, (40, 2))
MEASURED = 1 + np.sin(SITES[:, 0]) + np.random.default_rng(1).normal(0, 0.5, 40)
PLAN = jg.field.plan(SITES, 12)


def model(plan, centered, measured=MEASURED):
    level = numpyro.sample("level", dist.Normal(0, 2))
    field = jg.field.sample("f", Exponential(1.0, 2.0), SITES, plan, centered, mean=level)
    numpyro.sample("y", dist.Normal(field, 0.5), obs=measured)


def exact():
    prior = 4 + np.asarray(Exponential(1.0, 2.0)(SITES))
    gain = np.linalg.solve(prior + 0.25 * np.eye(40), prior)
    return gain.T @ MEASURED, np.sqrt(np.diagonal(prior - prior @ gain))


@pytest.mark.parametrize("plan", [None, PLAN], ids=["dense", "vecchia"])
@pytest.mark.parametrize("how", [Reparam(0), Reparam(0.4), reparam.TransformReparam()])
def test_a_reparameterised_site_has_the_density_that_the_change_of_variables_gives(plan, how):
    field = GaussianField(Exponential(3.0, 2.0), SITES, 1.0, plan)
    changed = handlers.reparam(lambda: numpyro.sample("f", field), {"f": how})
    name, site = next(iter(handlers.trace(handlers.seed(changed, 0)).get_trace().items()))

    def values(latent):
        return handlers.substitute(changed, {name: latent})()

    wanted = field.log_prob(values(site["value"])) + jnp.linalg.slogdet(jax.jacfwd(values)(site["value"]))[1]
    np.testing.assert_allclose(log_density(changed, (), {}, {name: site["value"]})[0], wanted)


@pytest.mark.parametrize(("plan", "centered"), [(None, True), (PLAN, False)])
def test_nuts_finds_the_exact_posterior(plan, centered):
    chain = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    chain.run(KEY, plan, centered)
    drawn, (mean, sd) = chain.get_samples()["f"], exact()
    assert abs((drawn.mean(axis=0) - mean) / sd).max() < 0.12
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.1)
    again = Predictive(model, chain.get_samples())(KEY, plan, centered, None)["y"]
    assert (again - drawn).std() == pytest.approx(0.5, rel=0.02)


@pytest.mark.study(but="Guide-plan")
@pytest.mark.parametrize(
    ("guide", "plan", "centered"),
    [(Guide, None, False), (Guide, PLAN, True), (Guide, PLAN, 0.5), (autoguide.AutoMultivariateNormal, PLAN, True)],
)
def test_a_guide_finds_the_exact_posterior(guide, plan, centered):
    guide = guide(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.03, 4000)), Trace_ELBO())
    fitted = svi.run(KEY, 4000, plan, centered, progress_bar=False)
    if centered == 0.5:
        predictive = Predictive(model, guide=guide, params=fitted.params, num_samples=4000, return_sites=["f"])
        drawn = predictive(KEY, plan, centered)["f"]
    else:
        arguments = (plan, centered) if isinstance(guide, Guide) else ()
        drawn = guide.sample_posterior(KEY, fitted.params, *arguments, sample_shape=(4000,))["f"]
    mean, sd = exact()
    assert abs((drawn.mean(axis=0) - mean) / sd).max() < 0.15
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.12)
    evidence = stats.multivariate_normal(cov=4 + (Exponential(1.0, 2.0) + Nugget(0.25))(SITES)).logpdf(MEASURED)
    assert -fitted.losses[-300:].mean() == pytest.approx(evidence, abs=0.7)


def test_fields_in_a_plate_are_independent():
    def replicated():
        with numpyro.plate("years", 3):
            jg.field.sample("f", Exponential(4.0, 2.0), SITES, PLAN)

    drawn = Predictive(replicated, num_samples=3000)(KEY)["f"]
    assert drawn.shape == (3000, 3, 40)
    np.testing.assert_allclose(np.cov(drawn[..., 0].T), 4 * np.eye(3), atol=0.35)
    with pytest.raises(ValueError, match="no latent field outside a plate"):
        handlers.seed(Guide(replicated), 0)()
