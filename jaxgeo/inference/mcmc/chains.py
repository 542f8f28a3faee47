"""The driver that advances several Markov chains at once, and the interface that a sampler offers to it.

Each chain runs on its own core or device. Under the wide execution plan, which suits a GPU, they run as one batch. A
chain's *position* is a flat vector of unconstrained parameters, and its *draw* is whatever the density asks to have
recorded there.
"""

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
Record = dict[str, PyTree]  # the output of one step, or of many as (chain, step, ...) arrays
# A pytree that maps a chain's state to its next state and a record with the keys "draw" and "stats".
Step = Callable[[PyTree], tuple[PyTree, Record]]
Tried = Sequence[np.ndarray]  # by chain and step: the candidates, their log densities, and which were local moves

UNDEFINED = "The posterior density is zero or undefined wherever it was tried. Check the priors."
UNDEFINED_AT_START = "The posterior density is zero or undefined at the starting values. Give others."
_BUFFER = 256  # the most steps in one call to compiled code
_SECONDS_PER_ROUND = 0.5  # the time to aim for in one such call, so that the progress bar moves and Ctrl-C responds


@jax.jit
def evaluate(density: Density, position: Array) -> tuple[Array, PyTree]:
    """Compute `density(position)`, which is traced only once however many kernels and shape queries ask for it."""
    return density(position)


def blank_draw(density: Density, position: np.ndarray) -> PyTree:
    """A draw filled with zeros, which has the right shapes and is made without evaluating the density."""
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, density, position)[1])


def next_key(key: AnyArray) -> tuple[Array, Array]:
    """Split a random key into a raw key to keep in the state, and a typed key to use now.

    A raw key is an array of integers, and so can be converted to NumPy and back.
    """
    keep, use = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"))
    return jax.random.key_data(keep), use


def _run(step: Step, count: int, states: PyTree) -> tuple[PyTree, PyTree]:
    """Take `count` steps, at most `_BUFFER`, in some chains. The count is traced, so one compilation serves any."""
    if len(jax.tree.leaves(states)[0]) > 1:
        return jax.vmap(partial(_run_one, step, count))(states)
    return jax.tree.map(lambda x: x[None], _run_one(step, count, jax.tree.map(itemgetter(0), states)))


def _run_one(step: Step, count: int, state: PyTree) -> tuple[PyTree, PyTree]:
    """Take `count` steps in one chain. Only the first `count` of the `_BUFFER` records are filled."""
    step = jax.jit(lambda state, step=step: step(state))
    shapes = jax.eval_shape(step, state)[1]

    def body(index: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, record = step(carry[0])
        store = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, jax.tree.map(store, carry[1], record)

    buffers = jax.tree.map(lambda x: jnp.zeros((_BUFFER, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (state, buffers))


def join(records: Sequence[PyTree]) -> PyTree:
    """Concatenate successive (chain, step, ...) records along their steps."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *records)


class Chains:
    """The states of several chains, and the step that advances them.

    The draws do not depend on how the steps are grouped or threaded. `tick` tells a progress bar how many steps were
    taken, and `run` is the function that compiles and calls them.
    """

    def __init__(self, step: Step, states: Sequence[PyTree], tick: Callable[[int], object], run: Callable = apply):
        self.step = step
        self.states = list(states)
        self.tick = tick
        self._run = run
        self._round = 8  # the number of steps in the next call to compiled code
        self.pace = 1.0  # the number of steps in a second

    def snapshot(self) -> list[np.ndarray]:
        """The states as plain (chain, ...) arrays, for saving."""
        return [np.stack(leaves) for leaves in zip(*map(jax.tree.leaves, self.states), strict=True)]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        """Replace the states by those of a `snapshot`."""
        leaves, structure = jax.tree.flatten(self.states[0])
        if [np.shape(x) for x in leaves] != [x.shape[1:] for x in snapshot]:
            raise ValueError("The saved chains were made by another sampler or version of NumPyro. Start a new run.")
        self.states = [jax.tree.unflatten(structure, chain) for chain in zip(*snapshot, strict=True)]

    def update(self, **fields: PyTree) -> None:
        """Set these fields in the state of every chain."""
        self.states = [state._replace(**fields) for state in self.states]

    def check_defined(self, message: str) -> None:
        """Raise an error with this message unless every chain has a finite log density."""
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


class SamplerInputs(NamedTuple):
    """The inputs from which any sampler starts its chains."""

    density: Density
    starts: np.ndarray  # (chain, d)
    names: Sequence[str]  # the NumPyro sample site of each coordinate
    keys: np.ndarray  # a raw random key for each chain
    steps: int | None  # the number of warm-up steps, or None for the sampler's default
    tick: Callable[[int], object]  # the function that counts steps for the progress bar

    def unevaluated(self) -> list[tuple]:
        """Each chain's position, log density, draw and key, before the density has been evaluated."""
        draw = blank_draw(self.density, self.starts[0])
        unknown = np.asarray(-np.inf, self.starts.dtype)
        return [(start, unknown, draw, key) for start, key in zip(self.starts, self.keys, strict=True)]

    def rounds(self, count: int, usual_steps: int) -> list[int]:
        """The lengths of up to `count` rounds of warm-up, which have `usual_steps` in all unless `steps` is set."""
        ends = np.linspace(0, usual_steps if self.steps is None else self.steps, count + 1).astype(int)
        return [int(length) for length in np.diff(ends) if length]


class Sampler(Protocol):
    """The interface through which `run_chains` starts and tunes the chains of any sampler."""

    name: str
    most_draws: int  # the limit for each chain, when sampling until an effective size is reached

    def begin(self, launch: SamplerInputs) -> Chains:
        """Make untuned chains, into which saved states can be restored."""

    def warm_up(self, launch: SamplerInputs) -> Chains:
        """Make the same chains and tune them, so that they are ready to sample."""


@runtime_checkable
class Retunable(Protocol):
    """A sampler that can be tuned again from the candidates that its records list under "tried"."""

    def retune(self, chains: Chains, tried: Tried) -> None: ...
