"""What keeps an accelerator waiting, counted with no accelerator: launches, waits for results, and loop steps.

Each program of a job is lowered for CUDA, and then run on the CPU with a counter in every loop.
"""

import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxgeo.core.compilation.programs import Program


def _bodies(part: object) -> list:
    """The jaxprs among an equation's parameters."""
    if isinstance(part, list | tuple):
        return [body for own in part for body in _bodies(own)]
    return [part] if hasattr(part, "eqns") else []


def _inner(equation) -> list:
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve]
    return _bodies(list(equation.params.values()))


def _fixed_steps(equation) -> int | None:
    """None if they depend on the values."""
    each = [[_fixed_steps(own) for own in body.eqns] for body in _inner(equation)]
    if equation.primitive.name == "while" or any(None in steps for steps in each):
        return None
    if equation.primitive.name == "cond" and len(set(map(sum, each))) > 1:
        return None
    steps = sum(each[0]) if each else 0
    return equation.params["length"] * max(steps, 1) if equation.primitive.name == "scan" else steps


def _while(values: Sequence, cond_jaxpr, body_jaxpr, cond_nconsts: int, body_nconsts: int) -> tuple:
    tested = values[:cond_nconsts]
    known = values[cond_nconsts : (end := cond_nconsts + body_nconsts)]

    def body(state: tuple) -> tuple:
        carry, steps = _run(body_jaxpr, *known, *state[0])
        if (going := _run(cond_jaxpr, *tested, *state[0])[0][0]).ndim:  # under vmap, some rows have finished
            carry = [jnp.where(going.T, new.T, old.T).T for new, old in zip(carry, state[0], strict=True)]
        return carry, state[1] + jnp.maximum(steps, 1)

    first = list(values[end:]), jnp.int32(0)
    return jax.lax.while_loop(lambda state: jnp.any(_run(cond_jaxpr, *tested, *state[0])[0][0]), body, first)


def _scan(values: Sequence, jaxpr, num_consts: int, num_carry: int, length: int, reverse: bool, **_: object) -> tuple:
    def body(carry: list, items: list) -> tuple:
        results, steps = _run(jaxpr, *values[:num_consts], *carry, *items)
        return results[:num_carry], (results[num_carry:], jnp.maximum(steps, 1))

    end = num_consts + num_carry
    carry, (results, steps) = jax.lax.scan(body, list(values[num_consts:end]), list(values[end:]), length, reverse)
    return [*carry, *results], steps.sum(dtype=jnp.int32)


def _apply(equation, values: list) -> tuple:
    name = equation.primitive.name
    parameters = equation.params
    if (steps := _fixed_steps(equation)) is not None:
        results = equation.primitive.bind(*values, **equation.primitive.get_bind_params(parameters))
        return results if equation.primitive.multiple_results else [results], steps
    if name in ("while", "scan"):
        return (_while if name == "while" else _scan)(values, **parameters)
    if name == "cond":
        return jax.lax.switch(values[0], [partial(_run, branch) for branch in parameters["branches"]], *values[1:])
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        values = values[start : start + lengths.solve] + values[sum(lengths) :]
    return _run(_inner(equation)[0], *values)


def _run(body, *arguments) -> tuple[list, jax.Array]:
    """The results of a jaxpr, and how many steps its innermost loops took."""
    jaxpr = getattr(body, "jaxpr", body)
    total = jnp.int32(0)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(body, "consts", ()), *arguments], strict=True))

    def read(variables: Sequence) -> list:
        return [x.val if isinstance(x, Literal) else known[x] for x in variables]

    for equation in jaxpr.eqns:
        results, steps = _apply(equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
        total += steps
    return read(jaxpr.outvars), total


@dataclass
class Tally:
    dispatches: int = 0
    steps: int = 0
    _passed_on: set[int] = field(default_factory=set)
    _fetched: set[int] = field(default_factory=set)

    @property
    def synchronisations(self) -> int:
        """The host waits for a program, unless its results only go to other programs."""
        return self.dispatches - len(self._passed_on - self._fetched)


@contextmanager
def counting() -> Iterator[Tally]:
    """Count all programs that jaxgeo launches meanwhile."""
    tally = Tally()
    lock = threading.RLock()
    makers = dict[int, int]()
    fetch = jax.device_get

    def origins(arrays: object) -> set[int]:
        return {makers[id(leaf)] for leaf in jax.tree.leaves(arrays) if id(leaf) in makers}

    @cache
    def counted(program: Program, static: tuple):
        def run(*arguments):
            jaxpr, shapes = jax.make_jaxpr(partial(program._jitted, static), return_shape=True)(*arguments)
            program._jitted.trace(static, *arguments).lower(lowering_platforms=("cuda",))
            results, steps = _run(jaxpr, *jax.tree.leaves(arguments))
            return jax.tree.structure(shapes).unflatten(results), steps

        return jax.jit(run)

    def call(program: Program, arguments: tuple, static: dict) -> object:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return program._jitted(tuple(static.items()), *arguments)
        with lock:
            results, steps = counted(program, tuple(static.items()))(*arguments)
            tally._passed_on |= origins(arguments)
            tally.dispatches, tally.steps = tally.dispatches + 1, tally.steps + int(steps)
            for leaf in jax.tree.leaves(results):
                makers[id(leaf)] = tally.dispatches
                weakref.finalize(leaf, makers.pop, id(leaf), None)
        return results

    def device_get(arrays: object) -> object:
        with lock:
            tally._fetched |= origins(arrays)
        return fetch(arrays)

    with patch.object(Program, "_call", call), patch.object(jax, "device_get", device_get):
        yield tally
