"""The base class that lets `numpyro.infer.MCMC` run a jaxgeo sampler as one of its kernels."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import initialize_model
from numpyro.util import is_prng_key

from jaxgeo.core.arrays import precise
from jaxgeo.inference.mcmc.chains import Density, Record, Step

Result = TypeVar("Result")


class KernelState(NamedTuple):
    """The state that NumPyro's MCMC carries from step to step.

    Attributes:
        z: the unconstrained parameters, in NumPyro's structure.
        chain: the sampler's own state, whose position is a flat vector.
        own_key: the data of `rng_key` as the last step left it. The two differ once `MCMC.run` is called again with a
            new key. The model's data may have changed then too, so the density is evaluated afresh.
    """

    z: PyTree
    chain: PyTree
    stats: dict[str, Array]
    rng_key: Array
    own_key: Array

    @property
    def potential_energy(self) -> Array:
        return -self.stats["lp"]

    @property
    def accept_prob(self) -> Array:
        rates = [x for name, x in self.stats.items() if name.startswith("accepted")]
        return jnp.mean(jnp.array(rates, float), axis=0)


def on_host(function: Callable[..., Result], like: Result, *arguments: PyTree) -> Result:
    """Call a NumPy function from inside compiled code. Its result must have the shapes and types of `like`.

    Values are passed as bytes, because the callback's thread may not have double precision switched on.
    """

    def as_bytes(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.ravel(x).view(np.uint8), tree)

    def call(*given: PyTree) -> PyTree:
        values = jax.tree.map(lambda x, form: np.array(x).view(form.dtype).reshape(form.shape), given, inputs)
        return jax.tree.map(lambda x, form: np.ravel(x).astype(form.dtype).view(np.uint8), function(*values), outputs)

    inputs, outputs, raw = jax.eval_shape(lambda: (arguments, like, as_bytes(like)))
    result = jax.pure_callback(call, raw, *as_bytes(arguments), vmap_method="sequential")
    return jax.tree.map(lambda x, form: x.view(form.dtype).reshape(form.shape), result, outputs)


def walk(step: Step, state: PyTree, count: int) -> tuple[PyTree, Record]:
    """Take `count` steps inside compiled code, and return the last state and the records of all the steps."""
    return jax.lax.scan(lambda state, _: step(state), state, length=count)


def _names(z: PyTree) -> list[str]:
    """The name of the sample site of each coordinate of the flattened `z`."""
    sites = z if isinstance(z, dict) else {"z": ravel_pytree(z)[0]}
    return [name for name in sorted(sites) for _ in range(jnp.size(sites[name]))]


def _raw(key: Array) -> Array:
    """Draw a raw key, which is an array of two integers, from any kind of key."""
    return jax.random.bits(key, (2,), np.uint32)


class Kernel(MCMCKernel):
    """A sampler of a flat vector, which `numpyro.infer.MCMC` can run on a model or a potential function.

    Each chain is tuned in `init` and then frozen. Between rounds of tuning, compiled code calls back to NumPy.
    """

    sample_field = "z"

    def __init__(self, model: Callable | None = None, *, potential_fn: Callable | None = None):
        self._model = model
        self._potential_fn = potential_fn
        self._potential_for: Callable | None = None
        self._postprocess_for: Callable | None = None
        self._sample_fn: Callable | None = None  # MCMC calls `init` again while this is None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | dict.fromkeys(("_potential_for", "_postprocess_for", "_sample_fn"))

    @property
    def model(self) -> Callable | None:
        return self._model

    @abstractmethod
    def step(self, density: Density, names: Sequence[str]) -> Step:
        """Make the function that advances a chain by one step. `names` gives the sample site of each coordinate."""

    @abstractmethod
    def tuned(self, density: Density, start: Array, names: Sequence[str], key: Array, steps: int) -> PyTree:
        """Warm up one chain from a raw key, and return its state. This must work under `jit` and `vmap`."""

    def given(self, model_args: tuple, model_kwargs: dict | None) -> Self:
        # A subclass overrides this if it needs the model's arguments themselves, and not only the density.
        return self

    def _density(self, z: PyTree, model_args: tuple, model_kwargs: dict | None) -> Density:
        potential: PyTree = self._potential_fn
        if self._potential_for is not None:
            potential = self._potential_for(*model_args, **model_kwargs or {})
        unravel = ravel_pytree(z)[1]
        return jax.tree_util.Partial(lambda position: (-potential(unravel(position)), ()))

    def _start(self, rng_key: Array, init_params: PyTree, model_args: tuple, model_kwargs: dict | None) -> PyTree:
        """The starting parameters. If there is a model, this also initialises it and keeps its potential function."""
        if self._model is not None:
            options = {"model_args": model_args, "model_kwargs": model_kwargs, "dynamic_args": True}
            found = initialize_model(rng_key, self._model, init_strategy=init_to_median, validate_grad=False, **options)
            self._potential_for = found.potential_fn
            self._postprocess_for = found.postprocess_fn
            return found.param_info.z if init_params is None else init_params
        if self._potential_fn is None or init_params is None:
            raise ValueError("Give the kernel a model, or give it potential_fn and give MCMC.run init_params.")
        return init_params

    @precise()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: PyTree = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> KernelState:
        def one(key: Array, z: PyTree) -> KernelState:
            start, unravel = ravel_pytree(z)
            density = self._density(z, model_args, model_kwargs)
            key, now = jax.random.split(key)
            kernel = self.given(model_args, model_kwargs)
            names = _names(z)
            chain = kernel.tuned(density, start, names, _raw(now), num_warmup)
            forms = jax.eval_shape(lambda: kernel.step(density, names)(chain))[1]["stats"]
            stats = jax.tree.map(jnp.zeros_like, forms) | {"lp": chain.log_density}
            return KernelState(unravel(chain.position), chain, stats, key, jax.random.key_data(key))

        starts = self._start(rng_key, init_params, model_args, model_kwargs)
        initialise = one if is_prng_key(rng_key) else jax.vmap(one)  # Vectorised chains come with a batch of keys.
        state = jax.jit(initialise)(rng_key, starts)
        if not isinstance(state.stats["lp"], jax.core.Tracer) and not np.isfinite(state.stats["lp"]).all():
            raise ValueError("The posterior density is zero or undefined wherever it was tried. Give other starts.")
        self._sample_fn = self.sample
        return state

    @precise()
    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict | None) -> KernelState:
        def refreshed(state: KernelState) -> KernelState:
            position = ravel_pytree(state.z)[0]
            level = self._density(state.z, model_args, model_kwargs)(position)[0].astype(position.dtype)
            return state._replace(chain=state.chain._replace(position=position, log_density=level))

        def advanced(state: KernelState) -> KernelState:
            key, now = jax.random.split(state.rng_key)
            density = self._density(state.z, model_args, model_kwargs)
            step = self.given(model_args, model_kwargs).step(density, _names(state.z))
            chain, record = step(state.chain._replace(key=_raw(now)))
            z = ravel_pytree(state.z)[1](chain.position)
            return KernelState(z, chain, record["stats"], key, jax.random.key_data(key))

        if not is_prng_key(state.rng_key):
            refreshed = jax.vmap(refreshed)
            advanced = jax.vmap(advanced)
        resumed = (jax.random.key_data(state.rng_key) != state.own_key).any()
        return advanced(jax.lax.cond(resumed, refreshed, lambda state: state, state))

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict | None) -> Callable:
        if self._postprocess_for is None:
            return lambda z: z
        return self._postprocess_for(*model_args, **model_kwargs or {})
