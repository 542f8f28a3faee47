"""Random-walk Metropolis in blocks, with an optional Gibbs update."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.problems import check_choice, listing
from jaxgeo.inference.kernel import Kernel, on_host, walk
from jaxgeo.inference.priors import Values
from jaxgeo.inference.stepping import (
    UNDEFINED_AT_START,
    Chains,
    Density,
    Launch,
    Record,
    Step,
    choose,
    evaluate,
    next_key,
)

_ROUNDS = 10


class State(NamedTuple):
    position: Array
    log_density: AnyArray
    draw: PyTree
    key: Array
    factors: AnyArray  # (block, d, d): the proposal's Cholesky factor, zero outside the block


def _step(density: Density, gibbs: Callable | None, state: State) -> tuple[State, Record]:
    def update(state: State, block: Array) -> tuple[State, tuple[Array, Array]]:
        key, now = next_key(state.key)
        noise = jax.random.normal(now, (len(state.position) + 1,), state.position.dtype)
        candidate = state.position + jnp.asarray(state.factors)[block] @ noise[1:]
        exact = block == len(state.factors)
        if gibbs is not None:
            candidate = jnp.where(exact, gibbs(state.position, state.draw, noise[1:]), candidate)
        # A new chain spends its first update on evaluating its starting values.
        candidate = jnp.where(state.log_density == -jnp.inf, state.position, candidate)
        log_density, draw = evaluate(density, candidate)
        failed = ~(log_density < jnp.inf)
        accepted = ~failed & (exact | (jax.scipy.special.log_ndtr(noise[0]) < log_density - state.log_density))
        kept = choose(accepted, (candidate, log_density, draw), state[:3])
        return State._make((*kept, key, state.factors)), (accepted, failed)

    blocks = len(state.factors)
    scanned: tuple[State, tuple[Array, Array]] = jax.lax.scan(update, state, jnp.arange(blocks + (gibbs is not None)))
    state, (accepted, failed) = scanned
    stats = {"lp": state.log_density, "accepted": accepted[:blocks].mean(), "failed": failed.mean()}
    return state, {"draw": state.draw, "stats": stats, "tried": (state.position, accepted[:blocks])}


def tuning_matrix(name: str, tuning: ArrayLike, size: int) -> np.ndarray:
    """A proposal covariance from a variance, a variance for each element, or a matrix."""
    matrix = np.asarray(tuning, dtype=float)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size) or not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(
            f"The tuning of {name!r} must be a positive variance, {size} of them, or a positive definite "
            f"{size} × {size} matrix, not {tuning!r}."
        )
    return matrix


class BlockMetropolis(Kernel):
    """Update groups of parameters in turn, each by a normal random walk on its unconstrained scale.

    Args:
        model: a NumPyro model, or leave it out and give `potential_fn`.
        order: the blocks in the order of updating; each is a site's name or a sequence of names. By default
            every site is a block.
        tuning: proposal variances by name: a number, a vector or a covariance matrix. Blocks that have none
            are tuned during warm-up.
        gibbs: a site's name, and a pytree `f(position, draw, normals)` that returns the flat position with
            that site redrawn from its full conditional. It ends each sweep.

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
        walkers = [name for name in dict.fromkeys(names) if not self._gibbs or name != self._gibbs[0]]
        blocks = [[entry] if isinstance(entry, str) else list(entry) for entry in self._order or walkers]
        listed = [name for block in blocks for name in block]
        for name in [*listed, *self._tuning]:
            check_choice("Metropolis parameter", name, walkers)
        if left := [name for name in walkers if name not in listed]:
            raise ValueError(f"The block order leaves out {listing(left)}, which would never move. Add them.")
        return blocks

    def _members(self, names: Sequence[str]) -> list[np.ndarray]:
        return [np.flatnonzero(np.isin(names, block)) for block in self._blocks(names)]

    def _first_factors(self, names: Sequence[str], dtype: np.dtype) -> np.ndarray:
        members, variances = self._members(names), 0.1 * np.eye(len(names))
        for name, tuning in self._tuning.items():
            own = np.flatnonzero(np.isin(names, [name]))
            variances[np.ix_(own, own)] = tuning_matrix(name, tuning, len(own))
        factors = np.zeros((len(members), *variances.shape), dtype)
        for factor, own in zip(factors, members, strict=True):
            factor[np.ix_(own, own)] = np.linalg.cholesky(variances[np.ix_(own, own)])
        return factors

    def _retuned(
        self, names: Sequence[str], factors: np.ndarray, visited: Sequence[np.ndarray], accepted: np.ndarray
    ) -> np.ndarray:
        """From the positions of each round so far, and whether each block's moves in the last were accepted."""
        factors, recent = factors.copy(), np.concatenate(visited[len(visited) // 2 :])
        for index, (block, own) in enumerate(zip(self._blocks(names), self._members(names), strict=True)):
            if not self._tuning.keys() & block:
                square: tuple = (index, *np.ix_(own, own))
                factors[square] = _retune(factors[square], own, accepted[..., index].mean(), recent)
        return factors

    def step(self, density: Density, names: Sequence[str]) -> Step:
        return jax.tree_util.Partial(_step, density, self._gibbs and self._gibbs[1])

    def tuned(self, density: Density, start: Array, names: Sequence[str], key: Array, steps: int) -> State:
        def retuned(factors: np.ndarray, visited: np.ndarray, accepted: np.ndarray, index: np.ndarray) -> np.ndarray:
            return self._retuned(names, factors, list(visited[: index + 1].astype(float)), accepted)

        def one_round(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, record = walk(self.step(density, names), carry[0], count)
            visited = carry[1].at[index].set(record["tried"][0])
            factors = on_host(retuned, state.factors, state.factors, visited, record["tried"][1], index)
            return state._replace(factors=factors), visited

        count, level = -(-steps // _ROUNDS), density(start)[0].astype(start.dtype)
        state = State(start, level, (), key, self._first_factors(names, start.dtype))
        first = state, jnp.zeros((_ROUNDS, count, len(start)), start.dtype)
        return jax.lax.fori_loop(0, _ROUNDS, one_round, first)[0] if count else state

    def begin(self, launch: Launch) -> Chains:
        factors = self._first_factors(launch.names, launch.starts.dtype)
        states = [State._make((*fresh, factors)) for fresh in launch.unevaluated()]
        return Chains(self.step(launch.density, launch.names), states, launch.tick)

    def warm_up(self, launch: Launch) -> Chains:
        chains = self.begin(launch)
        names = launch.names
        visited = []
        chains.advance(2)
        chains.check_defined(UNDEFINED_AT_START)
        for count in launch.rounds(_ROUNDS, usual_steps=1000):
            positions, accepted = chains.advance(count)["tried"]
            visited.append(positions.reshape(-1, len(names)))
            chains.update(factors=self._retuned(names, np.asarray(chains.states[0].factors), visited, accepted))
        return chains


def _retune(factor: np.ndarray, own: np.ndarray, accepted: float, visited: np.ndarray) -> np.ndarray:
    """Take the shape of the block's conditional covariance, and the length that gives the best acceptance."""
    size = len(own)
    if len(np.unique(visited[:, own[0]])) > 10 * visited.shape[1]:
        precision = np.linalg.pinv(np.atleast_2d(np.cov(visited.T)), hermitian=True)
        shape = np.linalg.cholesky(np.linalg.inv(precision[np.ix_(own, own)]))
        factor = shape * np.exp(np.mean(np.log(np.diag(factor) / np.diag(shape))))
    return factor * rescaling(accepted, size)


def rescaling(accepted: float, size: int) -> float:
    """What to multiply the steps in a block of this size by, to reach the best acceptance rate."""
    best = 0.234 + 0.206 / size
    # For a normal target, the acceptance rate is about 2Φ(−c · length).
    return float(np.clip(ndtri(best / 2) / ndtri(np.clip(accepted, 1e-6, 0.99) / 2), 0.2, 3))
