"""The posterior density on a flat vector, the search for its mode, and the coordinates in which NUTS samples it.

A position is a vector of all free parameters on their unconstrained scales. A sample site is NumPyro's term for a
named random variable, and has nothing to do with the stations. Two changes of coordinates make the posterior close to
a standard normal: `_straighten` removes its funnels and curved ridges, and `find_mode` whitens it by the curvature at
the mode.
"""

import math
from collections.abc import Collection, Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to, constraints
from scipy.spatial.distance import pdist

from jaxgeo.core.compilation.programs import quickly_compiled, unoptimised
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.numerics.optimising import Limits, Objective, SearchState
from jaxgeo.core.progress import each
from jaxgeo.deformation.inputs import Setup
from jaxgeo.deformation.posterior import AllPriors, Draw, SiteNetwork, model
from jaxgeo.inference import laplace
from jaxgeo.inference.estimation.host_optimiser import minimise_stepwise
from jaxgeo.inference.mcmc.chains import evaluate

_MERGED = 0.02  # two sites count as merged if their images are closer than this share of their distance


def layout(network: SiteNetwork, priors: AllPriors) -> dict[str, tuple[int, ...]]:
    """The shape of each sample site, in the order in which NumPyro flattens them."""
    shapes = {name: prior.shape() for name, prior in priors.items() if isinstance(prior, Distribution)}
    shapes |= {"bend": (len(network.sites) - 3, 2)} | ({"log_nu": (len(network.sites),)} if "mu" in priors else {})
    return dict(sorted(shapes.items()))


def names(network: SiteNetwork, priors: AllPriors) -> list[str]:
    """The name of the parameter to which each element of a position belongs."""
    return [name for name, shape in layout(network, priors).items() for _ in range(math.prod(shape))]


def constrain(network: SiteNetwork, priors: AllPriors, position: PyTree) -> tuple[dict[str, Array], PyTree]:
    """Split a position into the constrained value of each sample site. Return these and the log Jacobian."""
    values = {}
    log_jacobian = 0.0
    start = 0
    for name, shape in layout(network, priors).items():
        end = start + math.prod(shape)
        values[name] = free = position[start:end].reshape(shape)
        start = end
        if name in priors:
            transform = biject_to(priors[name].support)
            values[name] = transform(free)
            log_jacobian += transform.log_abs_det_jacobian(free, values[name]).sum()
    return values, log_jacobian


def _has(priors: AllPriors, name: str, support: constraints.Constraint) -> bool:
    """Whether a parameter is free, and its prior has this support."""
    return isinstance(priors.get(name), Distribution) and priors[name].support is support


def _straighten(network: SiteNetwork, priors: AllPriors, values: dict[str, Array]) -> tuple[dict[str, Array], PyTree]:
    """Convert from coordinates in which the posterior has no funnel or curved ridge to the model's sample sites.

    Return their values and the log Jacobian.
    """
    assert network.series is not None
    values = dict(values)
    every = {**priors, **values}  # the incoming values, with those of the fixed parameters
    log_jacobian = jnp.zeros(())
    if _has(priors, "nugget", constraints.positive):
        # The nugget trades off linearly against the variance, so its coordinate is logarithmic only near zero.
        knee = 0.01 * jnp.diagonal(network.series.scatter).mean() / network.series.count
        values["nugget"] = knee * jnp.log1p(every["nugget"] / knee)
        log_jacobian = -jnp.log1p(every["nugget"] / knee)
    if "mu" in priors:
        # A flat field has unbounded density as θ̃ falls to 0. So the differences between sites are shrunk by the
        # ratio of their posterior spread to that of the data alone, which is near 1 where the field is strong.
        free = values["log_nu"]
        local = -jnp.expm1(-every["thetat"] * network.spacing) / every["precision"]
        shrinkage = jnp.sqrt(local / (local + 2 / network.series.count))
        values["log_nu"] = free.mean() + shrinkage * (free - free.mean())
        log_jacobian += (len(free) - 1) * jnp.log(shrinkage)
    if _has(priors, "mu", constraints.real):
        # The flatter the field, the closer μ is to its average. So μ is measured from that, in the field's sds.
        values["mu"] = values["log_nu"].mean() + every["mu"] / jnp.sqrt(every["precision"])
        log_jacobian -= jnp.log(every["precision"]) / 2
    return values, log_jacobian


class Posterior(eqx.Module):
    """The log density of `model` at centre + scale · position. A call returns it together with the parameters there.

    With a `scale`, that point is in the coordinates that `_straighten` takes. With none, it is in NumPyro's own.
    """

    network: SiteNetwork
    priors: AllPriors
    centre: Float[np.ndarray, " d"]
    scale: PyTree  # a (d, d) matrix, or None

    def __call__(self, position: Array) -> tuple[Array, dict[str, Array]]:
        shift = position if self.scale is None else self.scale @ position
        values, log_density = constrain(self.network, self.priors, self.centre + shift)
        if self.scale is not None:
            values, log_jacobian = _straighten(self.network, self.priors, values)
            log_density += log_jacobian
        with handlers.trace() as trace, handlers.substitute(data=values):
            draw = model(self.network, self.priors)
        sites = [site for site in trace.values() if site["type"] == "sample"]
        return log_density + sum(site["fn"].log_prob(site["value"]).sum() for site in sites), draw


@quickly_compiled
def _energy(posterior: Posterior, position: Array) -> tuple[Array, Array, dict[str, Array]]:
    """Minus the log density, its gradient, and the parameters at a position."""
    (value, draw), gradient = jax.value_and_grad(partial(evaluate, posterior), has_aux=True)(position)
    return -value, -gradient, draw


def _objective(posterior: Posterior) -> Objective:
    """Minus the log density and its gradient, as the optimiser takes them."""
    on_device = jax.device_put(posterior)
    return lambda position: _energy(on_device, position)[:2]


def start_position(setup: Setup, given: Draw) -> np.ndarray:
    """The starting position, in NumPyro's coordinates: by default the identity map and the moment estimates.

    The `given` values, which are in the model's internal units, replace these defaults.
    """
    network = setup.network
    priors = setup.all_priors
    mu, spread = setup.moment_estimates
    own = np.log(0.9 * setup.variances / setup.units[1]) if "mu" in priors else mu
    values = {"linear": network.axis, "bend": np.zeros((len(network.sites) - 3, 2)), "log_nu": own, "mu": mu}
    values |= {"precision": 1 / spread, "theta1": 1.0, "theta2": 1.0, "thetat": 1.0, "nugget": 0.1 * np.exp(mu)}
    values |= given
    if "xi" in given:
        free = np.linalg.lstsq(np.column_stack([network.lever, network.bends]), given["xi"] - network.sites)[0]
        values |= {"linear": network.axis + free[0], "bend": free[1:] / np.sqrt(setup.tau)}
    parts = _unconstrain({name: priors[name] for name in layout(network, priors) if name in priors}, values)
    position = np.concatenate([np.ravel(parts.get(name, values[name])) for name in layout(network, priors)])
    return np.where(np.abs(position) < 700, position, 0)


@unoptimised
def _unconstrain(priors: Mapping[str, Distribution], values: Draw) -> dict[str, Array]:
    return {name: biject_to(prior.support).inv(jnp.asarray(values[name])) for name, prior in priors.items()}


def climb(posterior: Posterior, steps: int, tolerance: float = 1e-4) -> tuple[Posterior, SearchState]:
    """Maximise the posterior by L-BFGS. Return it centred on the best point found, and the state of the search."""
    limits = Limits(tolerance=tolerance, longest=3.0, steps=steps)
    with one_blas_thread():
        search = minimise_stepwise(_objective(posterior), np.zeros(len(posterior.centre)), limits)
    return eqx.tree_at(lambda p: p.centre, posterior, posterior.centre + posterior.scale @ search.position), search


def parameters_at(posterior: Posterior, position: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """The parameters at a position, by default at the centre of the posterior."""
    return jax.device_get(_energy(jax.device_put(posterior), 0 * posterior.centre if position is None else position)[2])


def find_mode(
    setup: Setup, start: np.ndarray, progress: bool = False, held: Collection[str] = ()
) -> tuple[Posterior, bool]:
    """The posterior centred on its mode and scaled by its curvature there, and whether the search converged.

    Rounds of L-BFGS alternate with rescaling by the Hessian, until the log density gains less than 0.05. The
    parameters named in `held` are fixed at their `start`.
    """
    labels = names(setup.network, setup.all_priors)
    if _has(setup.all_priors, "mu", constraints.real):
        start = np.where(np.isin(labels, ["mu"]), 0, start)
    free = ~np.isin(labels, list(held))
    posterior = Posterior(setup.network, setup.all_priors, start, np.eye(len(start)))
    last = np.inf
    for _ in each(progress, "fitting", range(10)):
        posterior, search = climb(_scaled(posterior, free[:, None] * posterior.scale), steps=150)
        if not np.isfinite(search.value):
            raise ValueError(
                "The posterior density is undefined at the starting values: their map is reflected, or their "
                "covariance singular. Give others."
            )
        plain = _objective(_scaled(posterior, np.eye(len(start))))
        with one_blas_thread():
            # Sites that the map draws together put kinks in the density, which a longer step smooths over.
            hessian = laplace.curvature(plain, 0 * start, floor=0.5, length=1e-3)
            posterior = _scaled(posterior, np.linalg.inv(np.linalg.cholesky(hessian)).T)
        if last - search.value < 0.05:
            return posterior, True
        last = search.value
    return posterior, False


def _scaled(posterior: Posterior, scale: np.ndarray) -> Posterior:
    return eqx.tree_at(lambda p: p.scale, posterior, scale)


def merges_sites(posterior: Posterior) -> bool:
    """Whether the map at the posterior's centre takes two sites to what is in effect one point.

    The density of a variance field is unbounded there, so a search ends in such a spike unless the data prevent it.
    The spike has almost no mass, and its curvature says nothing about the rest of the posterior.
    """
    return bool((pdist(parameters_at(posterior)["xi"]) < _MERGED * pdist(posterior.network.sites)).any())
