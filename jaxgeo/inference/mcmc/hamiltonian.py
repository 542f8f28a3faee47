"""NumPyro's No-U-Turn sampler (NUTS), run by jaxgeo's chain driver."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.inference.mcmc.chains import Chains, Density, Record, SamplerInputs, evaluate

_WARMUP = 300


class _NutsStep(eqx.Module):
    """One transition of NUTS, as a `Step` for `Chains`. NumPyro adapts it during the first `warmup` steps."""

    density: Density
    warmup: int = eqx.field(static=True)
    options: tuple[tuple[str, object], ...] = eqx.field(static=True)

    def begin(self, position: Array, key: Array) -> tuple[NUTS, HMCState]:
        kernel = NUTS(potential_fn=lambda z: -evaluate(self.density, z)[0], **dict(self.options))
        return kernel, kernel.init(key, self.warmup, position, (), {})

    def __call__(self, state: HMCState) -> tuple[HMCState, Record]:
        # NumPyro builds its transition inside `init`; the compiler drops the unused initial state.
        state = self.begin(state.z, state.rng_key)[0].sample(state, (), {})
        stats = {
            "lp": -state.potential_energy,
            "accepted": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
        }
        return state, {"draw": evaluate(self.density, state.z)[1], "stats": stats}


@unoptimised
def _initial_state(step: _NutsStep, position: Array, key: Array) -> HMCState:
    return step.begin(position, key)[1]


class Hamiltonian:
    """The no-U-turn sampler; `options` are those of `numpyro.infer.NUTS`."""

    name = "NUTS"
    most_draws = 4_000

    def __init__(self, **options: object):
        self.options = tuple(options.items())

    def begin(self, launch: SamplerInputs) -> Chains:
        step = _NutsStep(launch.density, _WARMUP if launch.steps is None else launch.steps, self.options)
        pairs = zip(launch.starts, launch.keys, strict=True)
        states = jax.device_get([_initial_state(step, start, key) for start, key in pairs])
        if not all(np.isfinite(s.potential_energy) and np.isfinite(s.z_grad).all() for s in states):
            raise ValueError("The posterior density or its gradient is undefined at the starting values. Give others.")
        return Chains(step, states, launch.tick)

    def warm_up(self, launch: SamplerInputs) -> Chains:
        chains = self.begin(launch)
        warmup = _WARMUP if launch.steps is None else launch.steps
        if warmup:
            chains.advance(warmup)
        return chains
