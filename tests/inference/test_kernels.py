"""The Metropolis kernels and their proposals."""

import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel
from scipy import signal, stats

import jaxgeo as jg
from jaxgeo.inference import BlockMetropolis, IndependenceMetropolis
from jaxgeo.inference.diagnostics import check_convergence, ess_and_rhat, summarise
from jaxgeo.inference.mcmc.proposal import Proposal


def curved(centre):
    scale = numpyro.sample("scale", dist.Gamma(3, 2))
    numpyro.sample("offset", dist.Normal(centre + scale, 0.5 * jnp.ones(2)))


@pytest.mark.parametrize("kernel", [IndependenceMetropolis, BlockMetropolis])
def test_kernels_sample_any_numpyro_model(kernel):
    assert issubclass(kernel, MCMCKernel)
    mcmc = MCMC(kernel(curved), num_warmup=500, num_samples=20_000, progress_bar=False)
    mcmc.run(jax.random.key(0), 30.0)
    draws = mcmc.get_samples()
    assert stats.kstest(draws["scale"][::40], stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert stats.kstest((draws["offset"][:, 1] - draws["scale"])[::40], stats.norm(30, 0.5).cdf).pvalue > 0.01


def test_independence_weighs_two_modes_correctly():
    def potential(z):
        return -jnp.logaddexp(np.log(0.9) - ((z + 2) ** 2).sum() / 2, np.log(0.1) - ((z - 3) ** 2).sum() / 2)

    mcmc = MCMC(IndependenceMetropolis(potential_fn=potential), num_warmup=0, num_samples=20_000, progress_bar=False)
    mcmc.run(jax.random.key(1), init_params=jnp.zeros(2))
    assert (mcmc.get_samples().sum(axis=1) > 1).mean() == pytest.approx(0.1, abs=0.012)


def test_the_proposal_density_is_a_mixture_of_t_densities():
    centre, scale = np.array([1.0, -1]), np.array([[2.0, 0.5], [0.5, 1]])
    mixture, points = Proposal.around(centre, scale), np.random.default_rng(0).normal(0, 3, (9, 2))
    parts = [stats.multivariate_t(centre, s, df).pdf(points) for s, df in ((2.25 * scale, 3), (scale, 10))]
    np.testing.assert_allclose(np.exp(mixture.log_density(points)), mixture.weights[:2] @ parts)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_diagnostics_agree_with_arviz(correlation):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    chains = np.exp(signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 2000))))
    ess, rhat = ess_and_rhat(chains)
    assert ess == pytest.approx(float(arviz.ess(chains)), rel=0.02)
    assert rhat == pytest.approx(float(arviz.rhat(chains)), abs=1e-4)


def test_stuck_separate_and_failing_chains_warn():
    noise = np.random.default_rng(0).normal(size=(4, 500))
    for draws in (np.ones((4, 500)), noise + np.arange(4)[:, None]):
        with pytest.warns(jg.ConvergenceWarning, match="not converged for a.*Do this"):
            check_convergence(summarise({"a": draws}), {}, "Do this.")
    for name, message in (("diverging", "diverged"), ("failed", "singular")):
        with pytest.warns(jg.ConvergenceWarning, match=message):
            check_convergence(summarise({"a": noise}), {name: noise > 1}, "")


def test_models_work_when_arviz_was_imported_first():
    code = "import arviz, jaxgeo.deformation, numpyro; numpyro.factor('a', 0.0)"
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", code]).returncode == 0
