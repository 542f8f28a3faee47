"""Drawing from the posterior of a generalised linear model: exactly, or from its normal approximation."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgeo.core.compiling import unoptimised
from jaxgeo.core.parameters import Parameters
from jaxgeo.core.progress import bar
from jaxgeo.inference.diagnostics import check_mode
from jaxgeo.inference.hamiltonian import Hamiltonian
from jaxgeo.inference.latent import LatentMetropolis
from jaxgeo.inference.running import Monitor, Schedule, run_chains
from jaxgeo.inference.stepping import Sampler
from jaxgeo.regression import coordinates
from jaxgeo.regression.glm.approximating import ModeSearch
from jaxgeo.regression.glm.counts import Cavity
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.sampling import Drawn

LAPLACE = "the {}Laplace approximation, corrected by expectation propagation (not MCMC)"


class Found(NamedTuple):
    drawn: Drawn
    cavity: Cavity  # at the mode, with any spare rows
    effects: np.ndarray | None = None  # (chain, draw, s)


@unoptimised
def _parameters(posterior: LatentPosterior, positions: Array) -> Parameters:
    return jax.vmap(lambda position: posterior.prior(position)[1])(positions)


def approximately(posterior: LatentPosterior, schedule: Schedule) -> Found:
    with bar(schedule.progress, "fitting") as shown:
        search = ModeSearch.of(posterior, schedule.random(3), shown)
        mode = search.mode()
        root, beta_root = search.spread(mode)
    check_mode(mode.converged)
    shape, roots = (schedule.chains, schedule.draws or 1000), np.hstack([beta_root, mode.sweep.beta_root])
    normals = schedule.random(2).normal(size=(1 + math.prod(shape), roots.shape[1]))
    normals[0] = 0  # the mode itself
    draws = {"beta": mode.sweep.beta + normals @ roots.T}
    draws |= jax.device_get(_parameters(posterior, mode.position + normals[:, : len(root)] @ root.T))
    drawn = Drawn(
        sampler=LAPLACE.format("Vecchia–" * (posterior.counts.plan is not None)),
        draws={name: x[1:].reshape(*shape, *x.shape[1:]) for name, x in draws.items()},
        stats={"lp": -(normals[1:] ** 2).sum(axis=1).reshape(shape) / 2},
        mode={name: np.asarray(x[0]) for name, x in draws.items()},
    )
    return Found(drawn, mode.sweep.cavity)


def exactly(posterior: LatentPosterior, nuts: bool, schedule: Schedule, scalars: Monitor) -> Found:
    with bar(schedule.progress, "approximating") as shown:
        search = ModeSearch.of(posterior, schedule.random(3), shown)
        preconditioner = search.preconditioner(mode := search.mode())
    posterior = replace(
        posterior, centre=posterior.centre + mode.position, scale=mode.root, preconditioner=preconditioner
    )
    names = [name for name, _ in coordinates.layout(posterior.priors)] + ["white"] * (posterior.latent_size * nuts)
    kernel: Sampler = Hamiltonian(target_accept_prob=0.85) if nuts else LatentMetropolis()
    starts = schedule.random(0).uniform(-1, 1, (schedule.chains, len(names)))
    records = run_chains(kernel, posterior, starts, names, schedule, scalars)
    effects = records["draw"].pop("W")[..., posterior.counts.real]
    return Found(Drawn(kernel.name, records["draw"], records["stats"]), mode.sweep.cavity, effects)
