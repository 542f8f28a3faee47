"""Advancing several Markov chains at once, a chain to a core or device, or under the wide plan in one batch."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import apply, map_chunks

# A pytree that maps a flat position to its log density and to the draw that should be recorded there.
# Kernels expect the bulk of the density near the origin, on a scale of about one or less.
Density = Callable[[Array], tuple[Array, PyTree]]
Record = dict[str, PyTree]  # of one step, or with (chain, step, ...) arrays
# A pytree that maps a chain's state to its next state and a record with the keys "draw" and "stats".
Step = Callable[[PyTree], tuple[PyTree, Record]]
Tried = Sequence[np.ndarray]  # by chain and step: the candidates, their log densities, and which were local moves

UNDEFINED = "The posterior density is zero or undefined wherever it was tried. Check the priors."
UNDEFINED_AT_START = "The posterior density is zero or undefined at the starting values. Give others."
_BUFFER = 256
_SECONDS_PER_ROUND = 0.5  # keeps the progress bar moving and Ctrl-C prompt


@jax.jit
def evaluate(density: Density, position: Array) -> tuple[Array, PyTree]:
    """`density(position)`, traced only once however many kernels and shape queries ask for it."""
    return density(position)


def blank_draw(density: Density, position: np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, density, position)[1])


def next_key(key: AnyArray) -> tuple[Array, Array]:
    """The raw key to keep in the state, and a typed key to use now. Raw keys survive a trip through NumPy."""
    keep, use = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"))
    return jax.random.key_data(keep), use


def _run(step: Step, count: int, states: PyTree) -> tuple[PyTree, PyTree]:
    """Up to `_BUFFER` steps of some chains. The count is traced, so all rounds share one compilation."""
    if len(jax.tree.leaves(states)[0]) > 1:
        return jax.vmap(partial(_run_one, step, count))(states)
    return jax.tree.map(lambda x: x[None], _run_one(step, count, jax.tree.map(itemgetter(0), states)))


def _run_one(step: Step, count: int, state: PyTree) -> tuple[PyTree, PyTree]:
    step = jax.jit(lambda state, step=step: step(state))
    shapes = jax.eval_shape(step, state)[1]

    def body(index: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, record = step(carry[0])
        store = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, jax.tree.map(store, carry[1], record)

    buffers = jax.tree.map(lambda x: jnp.zeros((_BUFFER, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (state, buffers))


def join(records: Sequence[PyTree]) -> PyTree:
    """Successive (chain, step, ...) records as one."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *records)


class Chains:
    """The states of several chains. The draws do not depend on how the steps are grouped or threaded."""

    def __init__(self, step: Step, states: Sequence[PyTree], tick: Callable[[int], object], run: Callable = apply):
        self.step = step
        self.states = list(states)
        self.tick = tick
        self._run = run
        self._round, self.pace = 8, 1.0  # steps a second

    def snapshot(self) -> list[np.ndarray]:
        """The states as plain (chain, ...) arrays, for saving."""
        return [np.stack(leaves) for leaves in zip(*map(jax.tree.leaves, self.states), strict=True)]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        leaves, structure = jax.tree.flatten(self.states[0])
        if [np.shape(x) for x in leaves] != [x.shape[1:] for x in snapshot]:
            raise ValueError("The saved chains were made by another sampler or version of NumPyro. Start a new run.")
        self.states = [jax.tree.unflatten(structure, chain) for chain in zip(*snapshot, strict=True)]

    def update(self, **fields: PyTree) -> None:
        self.states = [state._replace(**fields) for state in self.states]

    def check_defined(self, message: str) -> None:
        if not all(np.isfinite(state.log_density) for state in self.states):
            raise ValueError(message)

    def advance(self, count: int) -> Record:
        """Take `count` steps in every chain, and return their records as (chain, step, ...) arrays."""
        records = []
        states = jax.tree.map(lambda *x: np.stack(x), *self.states)
        while count > 0:
            size = min(count, self._round)
            began = time.perf_counter()
            states, record = map_chunks(jax.tree_util.Partial(_run, self.step, size), (states,), 1, run=self._run)
            records.append(jax.tree.map(itemgetter((slice(None), slice(size))), record))
            # Several hosts must agree on the rounds, so they cannot go by their clocks.
            self.pace = size / (time.perf_counter() - began) if jax.process_count() == 1 else _BUFFER
            self._round = int(np.clip(self.pace * _SECONDS_PER_ROUND, 1, _BUFFER))
            self.tick(size)
            count -= size
        self.states = [jax.tree.map(itemgetter((index, ...)), states) for index in range(len(self.states))]
        return join(records)


class Launch(NamedTuple):
    """What any sampler starts from."""

    density: Density
    starts: np.ndarray  # (chain, d)
    names: Sequence[str]  # the sample site of each coordinate
    keys: np.ndarray  # a raw one for each chain
    steps: int | None  # of warm-up, or None for the sampler's own number
    tick: Callable[[int], object]  # counts the steps

    def unevaluated(self) -> list[tuple]:
        """Each chain's position, log density, draw and key, before the density has been evaluated."""
        draw = blank_draw(self.density, self.starts[0])
        unknown = np.asarray(-np.inf, self.starts.dtype)
        return [(start, unknown, draw, key) for start, key in zip(self.starts, self.keys, strict=True)]

    def rounds(self, count: int, usual_steps: int) -> list[int]:
        """The lengths of up to `count` rounds of warm-up."""
        ends = np.linspace(0, usual_steps if self.steps is None else self.steps, count + 1).astype(int)
        return [int(length) for length in np.diff(ends) if length]


class Sampler(Protocol):
    name: str
    most_draws: int  # per chain, when sampling until an effective size is reached

    def begin(self, launch: Launch) -> Chains:
        """Untuned chains."""

    def warm_up(self, launch: Launch) -> Chains:
        """The same chains, ready to sample."""


@runtime_checkable
class Retunable(Protocol):
    """A sampler whose records also say what it "tried", and which can learn from that."""

    def retune(self, chains: Chains, tried: Tried) -> None: ...
