"""Random-walk Metropolis in blocks, with an optional Gibbs update. A *sweep* updates every block once."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.loops import choose
from jaxgeo.core.messages import check_choice, listing
from jaxgeo.inference.mcmc.chains import (
    UNDEFINED_AT_START,
    Chains,
    Density,
    Record,
    SamplerInputs,
    Step,
    evaluate,
    next_key,
)
from jaxgeo.inference.mcmc.kernel import Kernel, on_host, walk
from jaxgeo.inference.priors import Values


class WalkState(NamedTuple):
    """The state of one random-walk chain, with its tuning."""

    position: AnyArray
    log_density: AnyArray
    draw: PyTree
    key: AnyArray
    scales: AnyArray  # the size of each block's proposals, along the first axis


class TunedInRounds(Kernel):
    """A Metropolis sampler whose warm-up is a few rounds, after each of which its proposals are rescaled."""

    _rounds: int  # the number of rounds of warm-up
    _usual_warmup: int  # the default number of steps in all the rounds together
    _first_sweeps: int  # the number of steps after which the density must be finite

    @abstractmethod
    def _first_scales(self, names: Sequence[str], dtype: np.dtype) -> np.ndarray: ...

    @abstractmethod
    def _retuned(self, names: Sequence[str], scales: np.ndarray, history: Sequence[PyTree]) -> np.ndarray:
        """Compute better scales. `history` holds, for each round so far, what its steps recorded as "tried"."""

    def tuned(self, density: Density, start: Array, names: Sequence[str], key: Array, steps: int) -> WalkState:
        @jax.jit
        def advance(state: WalkState) -> tuple[WalkState, PyTree]:
            state, record = walk(self.step(density, names), state, -(-steps // self._rounds))
            return state, record["tried"]

        def retuned(scales: np.ndarray, history: PyTree, last: np.ndarray) -> np.ndarray:
            return self._retuned(names, scales, [jax.tree.map(itemgetter(index), history) for index in range(last + 1)])

        def one_round(index: Array, carry: tuple[WalkState, PyTree]) -> tuple[WalkState, PyTree]:
            state, tried = advance(carry[0])
            history = jax.tree.map(lambda rounds, new: rounds.at[index].set(new), carry[1], tried)
            return state._replace(scales=on_host(retuned, state.scales, state.scales, history, index)), history

        log_density = density(start)[0].astype(start.dtype)
        state = WalkState(start, log_density, (), key, self._first_scales(names, start.dtype))
        if not steps:
            return state
        blank = jax.tree.map(lambda x: jnp.zeros((self._rounds, *x.shape), x.dtype), jax.eval_shape(advance, state)[1])
        return jax.lax.fori_loop(0, self._rounds, one_round, (state, blank))[0]

    def begin(self, launch: SamplerInputs) -> Chains:
        scales = self._first_scales(launch.names, launch.starts.dtype)
        states = [WalkState._make((*fresh, scales)) for fresh in launch.unevaluated()]
        return Chains(self.step(launch.density, launch.names), states, launch.tick)

    def warm_up(self, launch: SamplerInputs) -> Chains:
        chains = self.begin(launch)
        chains.advance(self._first_sweeps)
        chains.check_defined(UNDEFINED_AT_START)
        history = []
        for count in launch.rounds(self._rounds, self._usual_warmup):
            history.append(chains.advance(count)["tried"])
            chains.update(scales=self._retuned(launch.names, np.asarray(chains.states[0].scales), history))
        return chains


def _step(density: Density, gibbs: Callable | None, state: WalkState) -> tuple[WalkState, Record]:
    """Make one sweep: a Metropolis update of each block, and then any Gibbs update."""

    def update(state: WalkState, block: Array) -> tuple[WalkState, tuple[Array, Array]]:
        key, now = next_key(state.key)
        noise = jax.random.normal(now, (len(state.position) + 1,), state.position.dtype)
        candidate = state.position + jnp.asarray(state.scales)[block] @ noise[1:]
        is_gibbs = block == len(state.scales)
        if gibbs is not None:
            candidate = jnp.where(is_gibbs, gibbs(state.position, state.draw, noise[1:]), candidate)
        # A new chain spends its first update on evaluating its starting values.
        candidate = jnp.where(state.log_density == -jnp.inf, state.position, candidate)
        log_density, draw = evaluate(density, candidate)
        failed = ~(log_density < jnp.inf)
        accepted = ~failed & (is_gibbs | (jax.scipy.special.log_ndtr(noise[0]) < log_density - state.log_density))
        kept = choose(accepted, (candidate, log_density, draw), state[:3])
        return WalkState._make((*kept, key, state.scales)), (accepted, failed)

    blocks = len(state.scales)
    scanned: tuple[WalkState, tuple[Array, Array]] = jax.lax.scan(
        update, state, jnp.arange(blocks + (gibbs is not None))
    )
    state, (accepted, failed) = scanned
    stats = {"lp": state.log_density, "accepted": accepted[:blocks].mean(), "failed": failed.mean()}
    return state, {"draw": state.draw, "stats": stats, "tried": (state.position, accepted[:blocks])}


def tuning_matrix(name: str, tuning: ArrayLike, size: int) -> np.ndarray:
    """Make a proposal's covariance matrix from one variance, a variance for each element, or a matrix."""
    matrix = np.asarray(tuning, dtype=float)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size) or not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(
            f"The tuning of {name!r} must be a positive variance, {size} of them, or a positive definite "
            f"{size} × {size} matrix, not {tuning!r}."
        )
    return matrix


class BlockMetropolis(TunedInRounds):
    """A NumPyro kernel that updates blocks of parameters in turn, each by a normal random walk.

    The walks are on the parameters' unconstrained scales.

    Args:
        model: a NumPyro model. Leave it out if you give `potential_fn`.
        potential_fn: minus the log density, as a function of unconstrained parameters. `MCMC.run` then needs
            `init_params`.
        order: the blocks in the order of updating. Each is the name of a sample site, or a sequence of names. By
            default every site is a block.
        tuning: the proposal variances by name: a number, a vector or a covariance matrix. Blocks that have none are
            tuned during warm-up.
        gibbs: a site's name, and a callable pytree `f(position, draw, normals)`, such as a `jax.tree_util.Partial`. It
            returns the flat `position` with that site redrawn from its full conditional, using the standard `normals`.
            Under NumPyro's MCMC, `draw` is empty. This update comes after those of all the blocks.

    Examples:
        >>> from numpyro.infer import MCMC
        >>> kernel = jg.inference.BlockMetropolis(potential_fn=lambda z: (z["a"] - 3) ** 2 / 2, tuning={"a": 5.0})
        >>> chain = MCMC(kernel, num_warmup=100, num_samples=1000, progress_bar=False)
        >>> chain.run(jax.random.key(0), init_params={"a": jnp.array(0.0)})
        >>> round(float(chain.get_samples()["a"].mean()))
        3
    """

    name = "block Metropolis"
    most_draws = 50_000
    _rounds = 10
    _usual_warmup = 1000
    _first_sweeps = 2

    def __init__(
        self,
        model: Callable | None = None,
        *,
        potential_fn: Callable | None = None,
        order: Sequence[str | Sequence[str]] | None = None,
        tuning: Values | None = None,
        gibbs: tuple[str, Callable] | None = None,
    ):
        super().__init__(model, potential_fn=potential_fn)
        self._order = order
        self._tuning = dict(tuning or {})
        self._gibbs = gibbs

    def _blocks(self, names: Sequence[str]) -> list[list[str]]:
        """The names of the sites in each block, checked against the sites that the random walk must move."""
        walkers = [name for name in dict.fromkeys(names) if not self._gibbs or name != self._gibbs[0]]
        blocks = [[entry] if isinstance(entry, str) else list(entry) for entry in self._order or walkers]
        listed = [name for block in blocks for name in block]
        for name in [*listed, *self._tuning]:
            check_choice("Metropolis parameter", name, walkers)
        if left := [name for name in walkers if name not in listed]:
            raise ValueError(f"The block order leaves out {listing(left)}, which would never move. Add them.")
        return blocks

    def _members(self, names: Sequence[str]) -> list[np.ndarray]:
        """The indices of the coordinates in each block."""
        return [np.flatnonzero(np.isin(names, block)) for block in self._blocks(names)]

    def _first_scales(self, names: Sequence[str], dtype: np.dtype) -> np.ndarray:
        """The (block, d, d) Cholesky factors of the proposals, each of which is zero outside its block."""
        members = self._members(names)
        variances = 0.1 * np.eye(len(names))
        for name, tuning in self._tuning.items():
            own = np.flatnonzero(np.isin(names, [name]))
            variances[np.ix_(own, own)] = tuning_matrix(name, tuning, len(own))
        factors = np.zeros((len(members), *variances.shape), dtype)
        for factor, own in zip(factors, members, strict=True):
            factor[np.ix_(own, own)] = np.linalg.cholesky(variances[np.ix_(own, own)])
        return factors

    def _retuned(self, names: Sequence[str], scales: np.ndarray, history: Sequence[PyTree]) -> np.ndarray:
        """Retune each block for which no tuning was given.

        The shape comes from the positions of the later rounds, and the length from the last round's acceptance rate.
        """
        recent = np.concatenate([visited.reshape(-1, len(names)) for visited, _ in history[len(history) // 2 :]])
        accepted = history[-1][1]
        factors = scales.copy()
        for index, (block, own) in enumerate(zip(self._blocks(names), self._members(names), strict=True)):
            if not self._tuning.keys() & block:
                square: tuple = (index, *np.ix_(own, own))
                factors[square] = _retune(factors[square], own, accepted[..., index].mean(), recent)
        return factors

    def step(self, density: Density, names: Sequence[str]) -> Step:
        return jax.tree_util.Partial(_step, density, self._gibbs and self._gibbs[1])


def _retune(factor: np.ndarray, own: np.ndarray, accepted: float, visited: np.ndarray) -> np.ndarray:
    """Retune one block's Cholesky factor, to the shape of its conditional covariance and the best acceptance rate."""
    size = len(own)
    if len(np.unique(visited[:, own[0]])) > 10 * visited.shape[1]:
        precision = np.linalg.pinv(np.atleast_2d(np.cov(visited.T)), hermitian=True)
        shape = np.linalg.cholesky(np.linalg.inv(precision[np.ix_(own, own)]))
        factor = shape * np.exp(np.mean(np.log(np.diag(factor) / np.diag(shape))))
    return factor * rescaling(accepted, size)


def rescaling(accepted: float, size: int) -> float:
    """The factor by which to multiply the steps of a block of this size, to reach the best acceptance rate."""
    best = 0.234 + 0.206 / size
    # For a normal target, the acceptance rate is about 2Φ(−c · length).
    return float(np.clip(ndtri(best / 2) / ndtri(np.clip(accepted, 1e-6, 0.99) / 2), 0.2, 3))
