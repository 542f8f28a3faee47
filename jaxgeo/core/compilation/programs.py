"""`Program`, which table-level calls use in place of `jax.jit`.

A program is compiled once for each form of its arguments, which means their structure, shapes and types. Unlike
`jax.jit`, it keeps the result in jaxgeo's cache on disk, and chooses how much effort the compiler spends.
"""

import os
import threading
from collections.abc import Callable, Hashable, Mapping
from functools import partial, update_wrapper
from itertools import count
from typing import Any
from weakref import WeakSet

import jax
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxgeo.core.arrays import Numeric, is_traced, precise
from jaxgeo.core.compilation import cache
from jaxgeo.core.hardware import execution, machine
from jaxgeo.core.linalg import lapack
from jaxgeo.core.linalg.vecchia import Plan

Options = Mapping[str, Any]
THOROUGH: Options = {"xla_cpu_prefer_vector_width": 512}  # the default options, with full optimisation
# These options suit work that already has a thread on each core, which XLA would otherwise split again.
ON_ONE_CORE: Options = {**THOROUGH, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These suit work that is mostly LAPACK's or takes milliseconds. They compile in a third of the time on a CPU.
BRIEF: Options = {**THOROUGH, "xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
BRIEF_ON_ALL_CORES: Options = {**BRIEF, "xla_cpu_parallel_codegen_split_count": 4}  # the same, for a large program
# These suit bookkeeping on a few numbers.
UNOPTIMISED: Options = {**BRIEF, "xla_backend_optimization_level": 0}
_MOST_FORMS = 256  # the most compiled versions that one program keeps in memory
# Each kernel of a compiled program takes memory mappings, some 600 in all for a sampler, and XLA crashes when Linux
# allows no more. Counting them takes milliseconds, so it is done for one new form in several.
_MOST_MAPPINGS = 0.75  # the share of the allowed mappings above which all compiled code is dropped
_FORMS_PER_COUNT = 16
_NEW_FORMS = count(1)
_PROGRAMS: "WeakSet[Program]" = WeakSet()
_LISTING = threading.Lock()
_TRACING = threading.RLock()  # all threads share NumPyro's handlers


def _build(lowered: Lowered, options: Options) -> Compiled:
    """Compile with these options, leaving out any that the installed version of XLA refuses."""
    try:
        return lowered.compile(dict(options) or None)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if f"'{name}'" not in str(error)}
        if len(known) == len(options):
            raise
        return _build(lowered, known)


def _is_quick() -> bool:
    """Whether the user has asked for code that compiles soonest, however slowly it runs."""
    if (chosen := os.environ.get("JAXGEO_COMPILE") or "optimised") not in ("optimised", "quick"):
        raise ValueError(f"JAXGEO_COMPILE is {chosen!r}. Set it to 'optimised' or 'quick', or leave it unset.")
    return chosen == "quick"


def _suited(options: Options, arguments: tuple) -> Options:
    """The options to compile with, given the device, the user's JAXGEO_COMPILE and the arguments.

    The options apply only to a CPU. `BRIEF` is overruled if an argument is a Vecchia `Plan`, because those loops are
    XLA's own work, not LAPACK's, and would run half again as long.
    """
    if not execution.on_cpu():
        return {}
    if _is_quick():
        return {**options, **UNOPTIMISED, "xla_llvm_disable_expensive_passes": True}
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Plan))
    return THOROUGH if options is BRIEF and any(isinstance(part, Plan) for part in parts) else options


def _form(leaf: PyTree) -> object:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else type(leaf)


class _PendingProgram:
    """A program that several threads may be waiting for."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None


class Program:
    """A compiled function, like `jax.jit(function)`, whose positional arguments are pytrees and keywords static."""

    def __init__(self, function: Callable, options: Options = THOROUGH):
        update_wrapper(self, function)
        self._function = function
        self._options = options
        self._entries: dict[Hashable, _PendingProgram] = {}
        self._jitted = jax.jit(lambda static, *arguments: self._trace(arguments, dict(static)), static_argnums=0)
        with _LISTING:
            _PROGRAMS.add(self)

    @precise()
    def _trace(self, arguments: tuple, static: Mapping[str, Hashable]) -> PyTree:
        with _TRACING:
            return self._function(*arguments, **static)

    def _compile(self, leaves: list, structure: PyTreeDef, static: Mapping[str, Hashable]) -> Compiled:
        def flat(*leaves: Numeric) -> PyTree:
            return self._trace(structure.unflatten(leaves), static)

        flat.__name__ = getattr(self._function, "__name__", "program")
        with _TRACING:
            lowered = jax.jit(flat, keep_unused=True).lower(*leaves)
        options = _suited(self._options, structure.unflatten(leaves))
        return cache.load_or_compile(lowered, options, partial(_build, lowered, options))

    def __call__(self, *arguments: PyTree, **static: Hashable) -> PyTree:
        if is_traced(arguments):
            # The call is inside another traced function. If that is a user's, it may be batched, or be meant for
            # another device.
            return self._jitted(tuple(static.items()), *arguments)
        with execution.forced(execution.current()), lapack.laid_out(True):
            return self._call(arguments, static)

    def _make_room(self) -> None:
        """Drop compiled code if this program has too many forms, or the process too many memory mappings."""
        if len(self._entries) >= _MOST_FORMS:
            self._entries.clear()
        if next(_NEW_FORMS) % _FORMS_PER_COUNT == 0 and machine.mappings_used() > _MOST_MAPPINGS:
            release()

    def _call(self, arguments: tuple, static: Mapping[str, Hashable]) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        placed = jax.device_count() > 1 or jax.default_device.value is not None
        if placed or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._jitted(tuple(static.items()), *arguments)
        settings = (jax.enable_x64.value, jax.default_matmul_precision.value, execution.forced.value, _is_quick())
        key = (structure, settings, *static.items(), *map(_form, leaves))
        if (entry := self._entries.get(key)) is None:
            self._make_room()
            entry = self._entries.setdefault(key, _PendingProgram())
        with entry.lock:
            if entry.compiled is None:
                entry.compiled = self._compile(leaves, structure, static)
        return entry.compiled(*leaves)


def release() -> None:
    """Drop all compiled code. Calls under way keep theirs; later ones load or compile it anew."""
    with _LISTING:
        programs = list(_PROGRAMS)
    for program in programs:
        program._entries.clear()
    with _TRACING:
        jax.clear_caches()  # JAX 0.12 holds on to our programs too


def quickly_compiled(function: Callable) -> Program:
    """A `Program` that compiles quickly, for work that is mostly LAPACK's or takes milliseconds."""
    return Program(function, BRIEF)


def unoptimised(function: Callable) -> Program:
    """A `Program` that is compiled without optimisation, for bookkeeping on a few numbers."""
    return Program(function, UNOPTIMISED)
