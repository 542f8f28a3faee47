"""What makes a jaxgeo sampler a NumPyro kernel."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import initialize_model

from jaxgeo.inference.stepping import Chains, Density


class KernelState(NamedTuple):
    z: Any
    chain: Any
    stats: Any


class Kernel(MCMCKernel):
    """A sampler on a flat vector, offered to `numpyro.infer.MCMC` for a model or a potential.

    Tuning happens in `init`, between compiled runs, so several chains need `chain_method="sequential"`.
    """

    sample_field = "z"

    def __init__(self, model: Callable | None = None, *, potential_fn: Callable | None = None):
        self._model, self._potential_fn = model, potential_fn
        self._postprocess: Callable = lambda z: z

    @property
    def model(self) -> Callable | None:
        return self._model

    @abstractmethod
    def warm_up(
        self,
        density: Density,
        starts: np.ndarray,
        names: Sequence[str],
        keys: np.ndarray,
        steps: int | None,
        tick: Callable[[int], Any],
    ) -> Chains: ...

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> KernelState:
        key = jax.random.key_data(rng_key)
        if isinstance(key, jax.core.Tracer) or key.ndim > 1:
            raise ValueError(f"{type(self).__name__} tunes outside jit. Give MCMC chain_method='sequential'.")
        potential: Any = self._potential_fn
        if self._model is not None:
            found = initialize_model(
                rng_key,
                self._model,
                init_strategy=init_to_median,
                model_args=model_args,
                model_kwargs=model_kwargs,
            )
            potential, self._postprocess = found.potential_fn, found.postprocess_fn
            init_params = found.param_info.z if init_params is None else init_params
        if potential is None or init_params is None:
            raise ValueError("Give the kernel a model, or give it potential_fn and give MCMC.run init_params.")
        start, self._unravel = ravel_pytree(init_params)
        sites = init_params if isinstance(init_params, dict) else {"z": start}
        names = [name for name in sorted(sites) for _ in range(np.size(sites[name]))]
        unravel = self._unravel
        density = jax.tree_util.Partial(lambda position: (-potential(unravel(position)), ()))
        chains = self.warm_up(density, np.array([start]), names, np.array([key]), num_warmup, lambda _: None)
        stats = jax.tree.map(lambda x: x[0, 0], chains.advance(1)["stats"])
        self._step = chains.step
        return KernelState(unravel(chains.states[0].position), chains.states[0], stats)

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        chain, record = self._step(state.chain)
        return KernelState(self._unravel(chain.position), chain, record["stats"])

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable:
        return self._postprocess
