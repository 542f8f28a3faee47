"""The running of NUTS or Metropolis chains, and the conversion of their draws to the user's units."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpyro.distributions import Distribution

from jaxgeo.deformation.density import Posterior, names, parameters_at, start_position
from jaxgeo.deformation.inputs import Setup
from jaxgeo.deformation.metropolis import MetropolisWithinGibbs
from jaxgeo.inference.mcmc.chains import Record, Sampler
from jaxgeo.inference.mcmc.hamiltonian import Hamiltonian
from jaxgeo.inference.mcmc.running import Schedule, run_chains
from jaxgeo.prediction.predictive.distributions import Columns


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run(Setup):
    """A `Setup` with its draws, in the model's internal units, and everything needed to continue the chains."""

    sampler: str
    steps: dict[str, float]  # the sizes of Metropolis proposals that were given, and so not tuned
    warmup: int | None
    thin: int
    # The coordinates that NUTS samples in: their centre (the mode) and scale (a root of the inverse Hessian there).
    chart: tuple[np.ndarray, np.ndarray]
    draws: Columns
    stats: Columns
    states: Sequence[np.ndarray] | None  # the last states of the chains, or None for a MAP fit


def in_user_units(setup: Setup, draws: Columns) -> Columns:
    """The draws in the user's units, with sigma2 in place of precision and nu in place of log_nu."""
    unit, variance = setup.units
    named = {"theta1": draws["theta1"] / unit ** draws.get("theta2", 1)}
    named |= {"theta2": draws["theta2"]} if "theta2" in draws else {}
    named["nugget"] = draws["nugget"] * variance
    if "mu" in draws:
        named |= {
            "mu": draws["mu"] + np.log(variance),
            "sigma2": 1 / draws["precision"],
            "thetat": draws["thetat"] / unit,
        }
    return named | {"nu": np.exp(draws["log_nu"]) * variance, "xi": draws["xi"] * unit + setup.shift}


def scalars(setup: Setup, draws: Columns) -> Columns:
    """Every scalar that is not fixed, as a (chain, draw) array in the user's units, under a name such as nu[DUB]."""
    fixed_parameters = {name for name, prior in setup.all_priors.items() if not isinstance(prior, Distribution)}
    named = {}
    labels = setup.sample.table.index
    for name, values in in_user_units(setup, draws).items():
        prior_name = {"sigma2": "precision", "nu": "log_nu"}.get(name, name)
        if values.ndim == 2 and prior_name not in fixed_parameters:
            named[name] = values
        elif values.ndim == 3:
            named |= {f"{name}[{label}]": values[..., i] for i, label in enumerate(labels)}
        elif values.ndim == 4:
            free = [i for i in range(len(labels)) if i not in setup.fixed]
            named |= {
                f"xi[{labels[i]}, {axis}]": values[..., i, j]
                for i in free
                for j, axis in enumerate(setup.sample.coords)
            }
    return named


def sample(
    setup: Setup,
    sampler: str,
    steps: Mapping[str, float],
    posterior: Posterior,
    schedule: Schedule,
    start: np.ndarray | None,
    states: Sequence[np.ndarray] | None = None,
) -> Record:
    """Run the chains of `sampler`, or continue them from their `states`.

    Metropolis chains begin at `start`, if there is one. Other chains begin at points scattered about the mode.
    """
    starts = schedule.random(0).normal(0, 0.5, (schedule.chains, len(posterior.centre)))
    labels = names(setup.network, setup.all_priors)
    for scattered in starts:
        while np.vdot(setup.network.side, parameters_at(posterior, scattered)["xi"]) <= 0:
            scattered /= 2  # this start gives a reflected map, so it is moved towards the mode
    kernel: Sampler = Hamiltonian(target_accept_prob=0.85)
    if sampler == "metropolis":
        kernel = MetropolisWithinGibbs(steps=steps).on(setup.network, setup.all_priors)
        starts = np.array(
            [start_position(setup, parameters_at(posterior, x)) if start is None else start for x in starts]
        )
        posterior = Posterior(posterior.network, posterior.priors, 0 * posterior.centre, None)
    return run_chains(kernel, posterior, starts, labels, schedule, partial(scalars, setup), states)
