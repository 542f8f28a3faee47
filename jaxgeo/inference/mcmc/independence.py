"""Independence Metropolis, which proposes from a mixture that is fitted to the posterior during warm-up.

A share of the steps are *local* moves instead, which are those of a random walk. Warm-up runs in rounds. Each round
proposes a batch of points, and the mixture is then refitted to the importance-weighted points of the last few rounds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import apply_briefly, apply_unoptimised
from jaxgeo.core.hardware.loops import choose
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.inference.mcmc.chains import (
    UNDEFINED,
    Chains,
    Density,
    Record,
    SamplerInputs,
    Step,
    Tried,
    evaluate,
    next_key,
)
from jaxgeo.inference.mcmc.kernel import Kernel, on_host, walk
from jaxgeo.inference.mcmc.proposal import DOF, Proposal, effective_size, fit_mixture, pool

_MOST_ROUNDS = 60
_KEPT_ROUNDS = 8  # the number of rounds that warm-up remembers inside compiled code
_FIRST_LOCAL_SHARE = 0.1  # the probability of a local move until the proposal has settled
Round = tuple[Proposal, np.ndarray, np.ndarray]  # a proposal, the points that it gave, and their log densities


class IndependenceState(NamedTuple):
    """The state of one chain, with the proposal that it uses."""

    position: Array
    log_density: Array
    draw: PyTree
    key: Array
    proposal: Proposal
    local_share: AnyArray  # the probability of a random-walk move


class Proposed(NamedTuple):
    """A candidate for the next position, with what is needed to accept or reject it."""

    candidate: Array
    local: Array  # whether it is a random-walk move
    correction: Array  # the log ratio of the proposal's densities
    threshold: Array  # the log of a uniform variable, which the log acceptance ratio must exceed


def propose(proposal: Proposal, position: Array, local_share: AnyArray, noise: Array) -> Proposed:
    """Propose a draw from the mixture, or a local move. `noise` holds 3 + d + max(DOF) standard normals."""
    size = len(position)
    kind, component, threshold = ndtr(noise[:3])
    normals = noise[3 : 3 + size]
    local = kind < local_share
    # Steps of varied length, in the shape of the whole posterior, free a chain that the mixture neglects.
    walk = position + 1.5 * component * (proposal.factors[0] @ normals) / size**0.5
    candidate = jnp.where(local, walk, proposal.draw(component, normals, noise[3 + size :]))
    old, new = jax.nn.logsumexp(proposal.terms(jnp.stack([position, candidate]), jnp)[0], axis=0)
    return Proposed(candidate, local, jnp.where(local, 0, old - new), jnp.log(threshold))


def _step(density: Density, state: IndependenceState) -> tuple[IndependenceState, Record]:
    key, now = next_key(state.key)
    noise = jax.random.normal(now, (3 + len(state.position) + int(DOF.max()),), state.position.dtype)
    candidate, local, correction, threshold = propose(state.proposal, state.position, state.local_share, noise)
    log_density, draw = evaluate(density, candidate)
    failed = ~(log_density < jnp.inf)
    log_density = jnp.where(failed, -jnp.inf, log_density)
    accepted = threshold < log_density - state.log_density + correction
    kept = choose(accepted, (candidate, log_density, draw), state[:3])
    return IndependenceState._make((*kept, key, state.proposal, state.local_share)), {
        "draw": kept[2],
        "stats": {"lp": kept[1], "accepted": accepted, "failed": failed},
        "tried": (candidate, log_density, local),
    }


def _caster(starts: AnyArray) -> Callable[[PyTree], PyTree]:
    """Make a function that converts every array of a pytree to the dtype of `starts`."""
    return lambda value: jax.tree.map(lambda x: np.asarray(x, starts.dtype), value)


def _first_proposal(starts: np.ndarray) -> Proposal:
    return Proposal.around(starts.mean(axis=0, dtype=float), np.eye(starts.shape[1]))


def _round(chains: Chains, tried: Tried) -> Round:
    """The chains' proposal, with the points that it gave and their log densities. Local moves are left out."""
    points, values, local = tried
    proposal = jax.tree.map(lambda x: x.astype(float), chains.states[0].proposal)
    return proposal, points[~local].astype(float), values[~local].astype(float)


class _WarmupProgress(NamedTuple):
    """The counts of warm-up rounds so far, and whether warm-up is done."""

    rounds: AnyArray | int = 0
    settled: AnyArray | int = 0  # rounds with enough effective points to fit to
    done: AnyArray | int = 0


def _batch(size: int) -> int:
    """The basic number of proposals in a round of warm-up, for `size` parameters."""
    return 80 + 40 * size


def _refitted(
    history: Sequence[Round], progress: _WarmupProgress, best: IndependenceState
) -> tuple[Proposal, _WarmupProgress]:
    """Refit the proposal to the latest rounds, as one step of adaptive importance sampling.

    `best` is the state of the chain with the highest density. If too few points have a finite density, the next
    proposal is centred there.
    """
    size = len(best.position)
    rounds = int(progress.rounds) + 1
    settled = int(progress.settled)
    enough = 100 + 25 * size**2
    least = 15 + 5 * size
    with one_blas_thread():
        points, values, proposed = pool(history[-(4 + settled) :])
        if len(points) < 2 * least:  # Most points have zero density: close in on the best, or widen if none is finite.
            width = 0.1 if np.isfinite(best.log_density) else 4.0 ** min(rounds, 3)
            proposal = Proposal.around(np.asarray(best.position, float), width * np.eye(size))
            return proposal, _WarmupProgress(rounds, settled, rounds >= _MOST_ROUNDS)
        support = effective_size(values - proposed)
        settled += support >= least
        done = (support >= enough and settled >= 3) or settled >= 12
        proposal = fit_mixture(points, values, proposed, least, tail_share=0.25 if done else 0.6)
    return proposal, _WarmupProgress(rounds, settled, done or rounds >= _MOST_ROUNDS)


def _local_share(accepted: AnyArray) -> AnyArray:
    """The probability of a local move, which is higher the fewer proposals were accepted."""
    return (0.5 - accepted.mean()).clip(0.05, 0.5)


def _adapt(chains: Chains, history: list[Round], steps: int) -> None:
    """Run rounds of warm-up, after any in `history`, until the proposal has settled. Then call `_settle`."""
    cast = _caster(chains.states[0].position)
    progress = _WarmupProgress()
    while not progress.done:
        if progress.rounds == len(history):
            count = _batch(len(chains.states[0].position)) * (1 + int(progress.settled) // 2)
            history.append(_round(chains, chains.advance(-(-count // len(chains.states)))["tried"]))
        proposal, progress = _refitted(history, progress, max(chains.states, key=lambda state: state.log_density))
        chains.update(proposal=cast(proposal))
    _settle(chains, steps)


def _settle(chains: Chains, steps: int) -> None:
    """Take the last steps of warm-up, whose acceptance rate sets the share of local moves."""
    accepted = chains.advance(max(steps, -(-100 // len(chains.states))))["stats"]["accepted"]
    chains.check_defined(UNDEFINED)
    chains.update(local_share=_caster(chains.states[0].position)(_local_share(accepted)))


def _refitted_from_arrays(
    latest: Round, progress: _WarmupProgress, state: IndependenceState
) -> tuple[Proposal, _WarmupProgress]:
    """Call `_refitted` on rounds that compiled code has stacked into arrays.

    A log density of NaN marks a point to leave out, which is a local move or belongs to a round that has not been run.
    """
    rounds = [jax.tree.map(lambda x, index=index: x[index].astype(float), latest) for index in range(_KEPT_ROUNDS)]
    history = [
        (proposal, points[own], values[own]) for proposal, points, values in rounds if (own := ~np.isnan(values)).any()
    ]
    return _refitted(history, progress, state)


class IndependenceMetropolis(Kernel):
    """A NumPyro kernel that gives nearly independent draws, with no gradient and no tuning by hand.

    Warm-up fits a mixture of t densities to the posterior by adaptive importance sampling, for as long as that takes.
    The proposal is then frozen, so the chain is exact. Each draw costs one evaluation of the density. The kernel suits
    up to about twenty parameters.

    Args:
        model: a NumPyro model. Leave it out if you give `potential_fn`.
        potential_fn: minus the log density, as a function of unconstrained parameters. `MCMC.run` then needs
            `init_params`.

    Examples:
        >>> from numpyro.infer import MCMC
        >>> kernel = jg.inference.IndependenceMetropolis(potential_fn=lambda z: ((z - 3) ** 2).sum() / 2)
        >>> chain = MCMC(kernel, num_warmup=100, num_samples=1000, progress_bar=False)
        >>> chain.run(jax.random.key(0), init_params=jnp.zeros(1))
        >>> round(float(chain.get_samples().mean()))
        3
    """

    name = "independence Metropolis"
    most_draws = 50_000
    _proposal: Proposal | None = None

    def proposing(self, proposal: Proposal) -> Self:
        # A fit whose density is an interpolant has a proposal already, and so skips adaptation. Its steps are cheap.
        self._proposal = proposal
        return self

    def step(self, density: Density, names: Sequence[str]) -> Step:
        return jax.tree_util.Partial(_step, density)

    def tuned(self, density: Density, start: Array, names: Sequence[str], key: Array, steps: int) -> IndependenceState:
        def one_round(carry: tuple[IndependenceState, Round, _WarmupProgress, AnyArray]) -> tuple:
            state, latest, progress, _ = carry
            state, record = walk(self.step(density, names), state, count)
            points, values, local = record["tried"]
            new = state.proposal, points, jnp.where(local, jnp.nan, values)
            latest = jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), latest, new)
            proposal, progress = on_host(_refitted_from_arrays, (state.proposal, progress), latest, progress, state)
            return state._replace(proposal=proposal), latest, progress, record["stats"]["accepted"]

        cast = _caster(start)
        count = 2 * _batch(len(start))
        size = len(start)
        proposal = cast(_first_proposal(np.zeros((1, size))))
        state = IndependenceState(
            position=start,
            log_density=cast(-np.inf),
            draw=(),
            key=key,
            proposal=proposal._replace(means=proposal.means + start),
            local_share=cast(_FIRST_LOCAL_SHARE),
        )
        blank = cast((proposal, np.zeros((count, size)), np.full(count, np.nan)))
        first = (
            state,
            jax.tree.map(lambda x: np.stack([x] * _KEPT_ROUNDS), blank),
            _WarmupProgress(*np.zeros(3, np.int32)),
        )
        carry: tuple = (*first, np.ones(count, bool))
        # The loop carries the state, the latest rounds, the progress, and the last round's acceptances.
        state, *_, accepted = jax.lax.while_loop(lambda carry: carry[2].done == 0, one_round, carry)
        return state._replace(local_share=_local_share(accepted).astype(start.dtype))

    def begin(self, launch: SamplerInputs) -> Chains:
        cast = _caster(launch.starts)
        proposal = cast(self._proposal or _first_proposal(launch.starts))
        states = [
            IndependenceState._make((*fresh, proposal, cast(_FIRST_LOCAL_SHARE))) for fresh in launch.unevaluated()
        ]
        run = apply_briefly if self._proposal is None else apply_unoptimised
        return Chains(self.step(launch.density, launch.names), states, launch.tick, run)

    def warm_up(self, launch: SamplerInputs) -> Chains:
        chains = self.begin(launch)
        if self._proposal is None:
            _adapt(chains, [], launch.steps or 0)
        else:
            _settle(chains, launch.steps or 0)
        return chains

    def retune(self, chains: Chains, tried: Tried) -> None:
        # Refit the proposal to the points that were tried while sampling, which show the regions that it neglects.
        _adapt(chains, [_round(chains, tried)], 0)
