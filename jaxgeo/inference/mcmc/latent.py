"""MCMC for a few parameters and many latent variables whose posterior is close to standard normal.

The parameters move by independence Metropolis while the latent variables, called `white`, stay fixed. The latent
variables move by Hamiltonian dynamics. The standard normal part of their density makes a rotation of them and their
momentum, which is solved exactly (Shahbaba et al. 2014). A *leap* is one leapfrog step of that rotation.
"""

from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import PyTree
from scipy.special import log_expit

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import apply_briefly
from jaxgeo.core.hardware.loops import choose
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.inference.mcmc.chains import UNDEFINED, Chains, Record, SamplerInputs, Tried, next_key
from jaxgeo.inference.mcmc.independence import propose
from jaxgeo.inference.mcmc.proposal import DOF, Proposal, fit_mixture

_MOVES = 2  # the number of moves of the parameters for each draw
_ROUNDS = (1, 2, 4)  # the relative lengths of the rounds of warm-up
_MOST_LEAPS = 24


class SplitDensity(Protocol):
    """A density of parameters and latent variables, as a pytree. Its expensive part needs only the parameters."""

    @property
    def latent_size(self) -> int: ...

    def given(self, position: Array) -> PyTree:
        """Do the expensive work that depends only on the parameters."""

    def at(self, given: PyTree, white: AnyArray) -> tuple[Array, PyTree]:
        """The log density, without the standard normal density of `white`, and the draw to record."""


class LatentState(NamedTuple):
    """The state of one chain, with its tuning."""

    position: AnyArray
    white: AnyArray
    key: AnyArray
    proposal: Proposal
    local_share: AnyArray  # the probability of a random-walk move
    leaps: AnyArray  # the number of leapfrog steps in a quarter turn


class _Point(NamedTuple):
    """A value of the latent variables, with the result of `SplitDensity.at` there."""

    white: AnyArray
    log_density: Array
    draw: PyTree


def _glide(density: SplitDensity, given: PyTree, start: _Point, leaps: AnyArray, noise: Array) -> tuple[_Point, Array]:
    """Make one Hamiltonian move of the latent variables, and return the new point and whether it was accepted.

    The move is about a quarter turn, which would give an independent draw if the posterior were standard normal.
    """
    momentum = noise[2:]
    threshold, jitter = ndtr(noise[:2])
    angle = np.pi / 2 * (0.6 + 0.6 * jitter) / leaps

    def leap(index: Array, state: tuple[_Point, Array]) -> tuple[_Point, Array]:
        (white, *_), momentum = state
        cos, sin = jnp.cos(angle * (index > 0)), jnp.sin(angle * (index > 0))
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        (log_density, draw), slope = jax.value_and_grad(density.at, argnums=1, has_aux=True)(given, white)
        return _Point(white, log_density, draw), momentum + jnp.where(index % leaps == 0, angle / 2, angle) * slope

    def energy(point: _Point, momentum: Array) -> Array:
        return (point.white @ point.white + momentum @ momentum) / 2 - point.log_density

    end = jax.lax.fori_loop(0, leaps + 1, leap, (start, momentum))
    accepted = jnp.log(threshold) < energy(start, momentum) - energy(*end)
    return choose(accepted, end[0], start), accepted


def _step(density: SplitDensity, state: LatentState) -> tuple[LatentState, Record]:
    """Make one draw, by `_MOVES` moves of the parameters that are each followed by a move of the latent variables.

    An extra first move stays at the chain's position and recomputes `given`, whose result is too large for the state.
    """
    own = 3 + len(state.position) + int(DOF.max())
    key, now = next_key(state.key)
    noises = jax.random.normal(now, (1 + _MOVES, own + 2 + len(state.white)), state.position.dtype)

    def visit(position: Array, white: AnyArray) -> tuple[Array, PyTree, _Point]:
        given = density.given(position)
        return position, given, _Point(white, *density.at(given, white))

    def move(here: tuple, part: tuple[Array, Array]) -> tuple[tuple, tuple]:
        position, _, point = here
        first, noise = part
        proposed = propose(state.proposal, position, state.local_share, noise[:own])
        there = visit(jnp.where(first, position, proposed.candidate), point.white)
        failed = ~(there[2].log_density < jnp.inf)
        ratio = jnp.where(failed, -jnp.inf, there[2].log_density - point.log_density + proposed.correction)
        accepted = first | (proposed.threshold < ratio)
        kept, given, point = choose(accepted, there, here)
        point, glided = _glide(density, given, point, state.leaps, noise[own:])
        return (kept, given, point), ((position, there[0], ratio), (accepted, failed, glided))

    visit = jax.jit(visit)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(visit, state.position, state.white))
    start = state.position, blank[1], blank[2]._replace(white=state.white)
    (position, _, point), moves = jax.lax.scan(move, start, (jnp.arange(1 + _MOVES) == 0, noises))
    tried, (accepted, failed, glided) = jax.tree.map(lambda x: x[1:], moves)
    stats = {
        "lp": point.log_density - point.white @ point.white / 2,
        "accepted": accepted.mean(),
        "failed": failed.mean(),
        "latent_accepted": glided.mean(),
    }
    onward = state._replace(position=position, white=point.white, key=key)
    return onward, {"draw": point.draw, "stats": stats, "tried": tried}


def _refitted(proposal: Proposal, tried: Tried) -> Proposal:
    """Refit the proposal to the moves that were tried.

    Each move's start and candidate both count as points of the posterior, with the weights that Barker's rule gives.
    """
    here, there, ratios = tried
    points = np.concatenate([here, there]).reshape(-1, here.shape[-1])
    weights = log_expit(np.concatenate([-ratios, ratios])).ravel()
    points = points[weights > -30]
    weights = weights[weights > -30]
    # The last proposal stands in for the posterior's density, which only says where the tails are.
    levels = proposal.log_density(points)
    return fit_mixture(points, levels, levels - weights, 15 + 5 * points.shape[1], 0.25)


class LatentMetropolis:
    """The sampler of a `SplitDensity` density. The parameters' posterior must be roughly standard normal too."""

    name = "independence Metropolis with Hamiltonian moves of the field"
    most_draws = 10_000

    def begin(self, launch: SamplerInputs) -> Chains:
        density = cast(SplitDensity, launch.density)
        size = launch.starts.shape[1]
        white = np.zeros(density.latent_size)
        proposal = Proposal.around(np.zeros(size), 1.5 * np.eye(size))
        pairs = zip(launch.starts, launch.keys, strict=True)
        states = [
            LatentState(
                position=start, white=white, key=key, proposal=proposal, local_share=np.array(0.3), leaps=np.array(3)
            )
            for start, key in pairs
        ]
        return Chains(jax.tree_util.Partial(_step, density), states, launch.tick, apply_briefly)

    def warm_up(self, launch: SamplerInputs) -> Chains:
        chains = self.begin(launch)
        count, size = launch.starts.shape
        batch = max((launch.steps or 0) // sum(_ROUNDS), -(-(40 + 10 * size**2) // count))
        self._pace(chains, chains.advance(4)["stats"])
        history = []
        for share in _ROUNDS:
            record = chains.advance(share * batch)
            if not np.isfinite(record["stats"]["lp"][:, -1]).all():
                raise ValueError(UNDEFINED)
            history.append(record["tried"])
            self._pace(chains, record["stats"])
            self.retune(chains, [np.concatenate(part, axis=1) for part in zip(*history[-2:], strict=True)])
        chains.update(local_share=np.clip(0.5 - record["stats"]["accepted"].mean(dtype=float), 0.05, 0.5))
        return chains

    def _pace(self, chains: Chains, stats: dict[str, np.ndarray]) -> None:
        """Set the number of leaps so that about a fifth of the Hamiltonian moves are rejected.

        The rejection rate falls as the square of the number of leaps.
        """
        rejected = max(1 - stats["latent_accepted"].mean(), 0.02)
        leaps = np.ceil(chains.states[0].leaps * (5 * rejected) ** 0.5)
        chains.update(leaps=np.clip(leaps, 2, _MOST_LEAPS).astype(int))

    def retune(self, chains: Chains, tried: Tried) -> None:
        if tried[0].shape[-1]:
            with one_blas_thread():
                chains.update(proposal=_refitted(chains.states[0].proposal, tried))
