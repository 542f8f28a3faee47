"""The C program's sampler: Metropolis–Hastings block by block, with Gibbs steps for the variance field's μ and σ̃².

Each named parameter is a block, and a sweep updates every block once.
"""

import copy
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.stats import gamma
from jaxtyping import PyTree

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.hardware.loops import choose
from jaxgeo.core.linalg.solvers import Dense
from jaxgeo.core.messages import check_choice, check_positive
from jaxgeo.deformation.density import constrain, layout
from jaxgeo.deformation.posterior import AllPriors, SiteNetwork
from jaxgeo.inference.mcmc.chains import Density, Record, Step, evaluate, next_key
from jaxgeo.inference.mcmc.metropolis import TunedInRounds, WalkState, rescaling

_POSITIVE = ("theta1", "theta2", "nugget", "thetat")  # the parameters that have gamma proposals
_CONJUGATE = {"mu": dist.Normal, "precision": dist.Gamma}  # the priors that allow a Gibbs step


class _Sweep(eqx.Module):
    """One step of a chain, which updates each block in turn."""

    density: Density
    network: SiteNetwork
    priors: AllPriors
    blocks: tuple[tuple[str, int, int], ...] = eqx.field(static=True)  # each block's name, start and end

    def _conditional(self, name: str, position: Array, key: Array) -> Array:
        """Draw "mu" or the logarithm of "precision" from its full conditional, for a Gibbs step."""
        values = {**self.priors, **constrain(self.network, self.priors, position)[0]}
        images = self.network.images(jnp.sqrt(values["tau"]) * values["bend"], values["linear"])
        columns = jnp.column_stack([jnp.ones(len(images)), values["log_nu"] - values["mu"]])
        gram = Dense(jnp.exp(-values["thetat"] * distance(images[:, None], images))).gram(columns)[0]
        prior = self.priors[name]
        if name == "precision":
            return jnp.log(jax.random.gamma(key, prior.concentration + len(images) / 2) / (prior.rate + gram[1, 1] / 2))
        weight = values["precision"] * gram[0, 0] + prior.scale**-2
        pull = values["precision"] * gram[0, 1] + (prior.loc - values["mu"]) / prior.scale**2
        return values["mu"] + pull / weight + jax.random.normal(key) / jnp.sqrt(weight)

    def _propose(self, block: tuple[str, int, int], position: Array, step: Array, key: Array) -> tuple[Array, Array]:
        """A candidate position with one block moved, and the log of its Hastings factor.

        The factor is infinite for a Gibbs step, so that the candidate is always accepted.
        """
        name = block[0]
        now = position[block[1] : block[2]]
        factor: Numeric = 0.0
        if isinstance(self.priors.get(name), _CONJUGATE.get(name, ())):
            new = self._conditional(name, position, key)
            factor = jnp.inf
        elif name in _POSITIVE:  # the proposal is a gamma, with the present value as its mean and the step as its sd
            transform = dist.biject_to(self.priors[name].support)
            old = transform(now)
            value = jax.random.gamma(key, (old / step) ** 2) * step**2 / old
            new = transform.inv(value)

            def log_chance(start: Array, end: Array, free: Array) -> Array:
                density = gamma.logpdf(end, (start / step) ** 2, scale=step**2 / start)
                return (density + transform.log_abs_det_jacobian(free, end)).sum()

            inside = self.priors[name].support(value).all()
            factor = jnp.where(inside, log_chance(value, old, now) - log_chance(old, value, new), -jnp.inf)
            new = jnp.where(inside, new, now)
        elif name == "log_nu":  # each variance is multiplied by a uniform number between e^−step and e^step
            change = jnp.log(jax.random.uniform(key, now.shape, now.dtype, jnp.exp(-step), jnp.exp(step)))
            new = now + change
            factor = -2 * change.sum()
        else:
            new = now + step * jax.random.normal(key, now.shape, now.dtype)
        return position.at[block[1] : block[2]].set(new), jnp.asarray(factor, position.dtype)

    def __call__(self, state: WalkState) -> tuple[WalkState, Record]:
        proposals = [lambda *given, block=block: self._propose(block, *given) for block in self.blocks]

        def update(state: WalkState, index: Array) -> tuple[WalkState, Array]:
            key, now = next_key(state.key)
            moving, deciding = jax.random.split(now)
            candidate, factor = jax.lax.switch(index, proposals, state.position, state.scales[index], moving)
            fresh = state.log_density == -jnp.inf  # a new chain first evaluates its starting values
            candidate = jnp.where(fresh, state.position, candidate)
            log_density, draw = evaluate(self.density, candidate)
            accepted = fresh | (-jax.random.exponential(deciding) < log_density - state.log_density + factor)
            kept = choose(accepted & jnp.isfinite(log_density), (candidate, log_density, draw), state[:3])
            return WalkState._make((*kept, key, state.scales)), accepted

        state, accepted = jax.lax.scan(update, state, jnp.arange(len(self.blocks)))
        rates = {f"accepted_{name}": x for (name, _, _), x in zip(self.blocks, accepted, strict=True)}
        return state, {"draw": state.draw, "stats": {"lp": state.log_density, **rates}, "tried": accepted}


class MetropolisWithinGibbs(TunedInRounds):
    """The sampler of the Sampson–Guttorp program, as a kernel for `numpyro.infer.MCMC` on `jg.deformation.model`.

    It can also be given as the `sampler` of `jg.deformation.fit`.

    Args:
        model: `jg.deformation.model`. It is not needed for `jg.deformation.fit`.
        steps: the sizes of the proposals, by parameter name. They are standard deviations, which for "bend" are in
            units of its prior's. For "log_nu" the step is the log of the largest factor by which a variance may
            change. Steps that are left out are tuned during warm-up.

    Examples:
        >>> kernel = jg.deformation.MetropolisWithinGibbs(jg.deformation.model, steps={"theta1": 0.05})
    """

    name = "Metropolis within Gibbs"
    most_draws = 20_000
    _rounds = 15
    _usual_warmup = 3000
    _first_sweeps = 1

    def __init__(self, model: Callable | None = None, *, steps: Mapping[str, float] | None = None):
        super().__init__(model)
        self.steps = dict(steps or {})

    def on(self, network: SiteNetwork, priors: AllPriors) -> "MetropolisWithinGibbs":
        """Give the kernel the model's arguments, which its Gibbs steps need, and return the kernel.

        `network` and `priors` are the pair that `prepare` returns.

        Examples:
            >>> series, sites = jg.datasets.irish_wind()
            >>> kernel.on(*jg.deformation.prepare(series[::30], sites, jg.lonlat("lon", "lat"))).steps
            {'theta1': 0.05}
        """
        self._arguments = network, dict(priors)
        for name, step in self.steps.items():
            check_choice("parameter to step", name, layout(network, priors))
            check_positive(f"The step of {name}", step)
        return self

    def given(self, model_args: tuple, model_kwargs: dict | None) -> "MetropolisWithinGibbs":
        return copy.copy(self).on(*model_args, **model_kwargs or {})

    def _first_scales(self, names: Sequence[str], dtype: np.dtype) -> np.ndarray:
        return np.array([self.steps.get(name, 0.02) for name in dict.fromkeys(names)], dtype)

    def _retuned(self, names: Sequence[str], scales: np.ndarray, history: Sequence[PyTree]) -> np.ndarray:
        accepted = history[-1]
        factors = [
            1 if name in self.steps else rescaling(accepted[..., block].mean(), names.count(name))
            for block, name in enumerate(dict.fromkeys(names))
        ]
        return np.minimum(scales * factors, 100).astype(scales.dtype)

    def step(self, density: Density, names: Sequence[str]) -> Step:
        blocks = ((name, names.index(name), names.index(name) + names.count(name)) for name in dict.fromkeys(names))
        return _Sweep(density, *self._arguments, tuple(blocks))
