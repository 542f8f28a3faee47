"""jaxgeo's kernels do what NumPyro's own do."""

import os
import pickle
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

from jaxgeo.inference import BlockMetropolis, IndependenceMetropolis

pytestmark = pytest.mark.threaded

KERNELS = [BlockMetropolis, IndependenceMetropolis]
each_kernel = pytest.mark.parametrize("kernel", KERNELS)
ZEROS = np.zeros(50)


def model(y, scale=1.0):
    mu = numpyro.sample("mu", dist.Normal(0, 100))
    numpyro.deterministic("gap", mu - y.mean())
    numpyro.sample("y", dist.Normal(mu, scale), obs=y)


def chains(kernel, **options):
    return MCMC(kernel(model), num_warmup=200, num_samples=2000, **{"progress_bar": False} | options)


def assert_posterior(mcmc, mean, scale=1.0):
    draws, sd = mcmc.get_samples(), scale / 50**0.5
    assert draws["mu"].mean() == pytest.approx(mean, abs=0.2 * sd) and draws["mu"].std() == pytest.approx(sd, rel=0.15)
    np.testing.assert_allclose(draws["gap"], draws["mu"] - mean, atol=1e-5)


@each_kernel
def test_a_second_run_samples_the_second_posterior(kernel):
    mcmc = chains(kernel, jit_model_args=True)
    for mean, scale in ((0, 1.0), (7, 0.1)):
        mcmc.run(jax.random.key(0), ZEROS + mean, scale=scale)
        assert_posterior(mcmc, mean, scale)


@each_kernel
def test_warm_up_then_run_and_go_on(kernel, x64):
    mcmc = chains(kernel, jit_model_args=True)
    mcmc.warmup(jax.random.PRNGKey(0), ZEROS)
    mcmc.run(jax.random.key(1), ZEROS, extra_fields=("potential_energy", "accept_prob"))
    assert_posterior(mcmc, 0)
    first, extra = mcmc.get_samples()["mu"], mcmc.get_extra_fields()
    assert np.ptp(extra["potential_energy"] - 25.00005 * first**2) < 1e-9 and 0.2 < extra["accept_prob"].mean() < 1
    mcmc = pickle.loads(pickle.dumps(mcmc))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(2), ZEROS + 0.1 + np.resize([-1, 1], 50))  # every density is now far below the last
    assert_posterior(mcmc, 0.1)


@each_kernel
def test_vectorised_chains(kernel, method="vectorized"):
    mcmc = chains(kernel, num_chains=2, chain_method=method)
    mcmc.run(jax.random.key(0), ZEROS + 2, init_params={"mu": jnp.array([-3.0, 3.0])})
    assert_posterior(mcmc, 2)
    assert abs(np.corrcoef(mcmc.get_samples(group_by_chain=True)["mu"])[0, 1]) < 0.2


def test_parallel_chains():
    assert subprocess.run([sys.executable, __file__], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}).returncode == 0


if __name__ == "__main__":
    warnings.filterwarnings("error", "There are not enough devices")
    for kernel in KERNELS:
        test_vectorised_chains(kernel, "parallel")
