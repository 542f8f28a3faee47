"""The samplers, approximations and optimisers that estimate the parameters of jaxgeo's models.

Two of the samplers are public. They are Markov chain kernels that work with `numpyro.infer.MCMC` on any model with
continuous parameters.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxgeo.inference.mcmc.independence import IndependenceMetropolis
    from jaxgeo.inference.mcmc.metropolis import BlockMetropolis

__all__ = ["BlockMetropolis", "IndependenceMetropolis"]
_HOMES = {"BlockMetropolis": "mcmc.metropolis", "IndependenceMetropolis": "mcmc.independence"}


def __getattr__(name: str) -> type:
    # The kernels are imported on first use, because the methods that only optimise do not need NumPyro.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
