"""Running and stopping Markov chains."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxgeo.files.saved_fits import storage
from jaxgeo.inference import IndependenceMetropolis
from jaxgeo.inference.mcmc import checkpoints
from jaxgeo.inference.mcmc.proposal import Proposal
from jaxgeo.inference.mcmc.running import Schedule, run_chains

pytestmark = pytest.mark.threaded


def standard_normal(position):
    return -(position**2).sum() / 2, {"x": position[0]}


class Narrow(IndependenceMetropolis):
    """Its warm-up misses both tails."""

    retunings = 0

    def warm_up(self, *arguments):
        chains = super().warm_up(*arguments)
        chains.update(proposal=Proposal.around(np.zeros(2), 0.2 * np.eye(2)))
        return chains

    def retune(self, chains, tried):
        self.retunings += 1
        super().retune(chains, tried)


def run(sampler, checkpoint=None):
    schedule = Schedule(4, None, None, 2000, 1, 0, False, checkpoint)
    return run_chains(sampler, Partial(standard_normal), np.zeros((4, 2)), ["x", "y"], schedule, dict)["draw"]["x"]


def test_chains_that_stick_get_a_new_proposal(x64):
    draws = run(sampler := Narrow())
    assert sampler.retunings == 1 and draws.size < 5000
    assert np.mean(jnp.abs(draws) > 1.96) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("stop", [1, 2])
def test_a_run_resumes_to_the_same_draws_before_and_after_that(x64, tmp_path, monkeypatch, stop):
    write, writes = storage.write, []

    def interrupt(path, kind, state):
        write(path, kind, state)
        writes.extend([path] * bool(state["records"]))
        if len(writes) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "_SECONDS", 1e6)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage, "write", interrupt)
        run(Narrow(), tmp_path / "run.nc")
    np.testing.assert_array_equal(run(Narrow(), tmp_path / "run.nc"), run(Narrow()))
