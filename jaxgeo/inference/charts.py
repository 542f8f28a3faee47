"""Coordinates in which to search for a covariance."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgeo.covariance import Covariance
from jaxgeo.covariance.parameters import ANGLES


class Free(eqx.Module):
    """Marks the place of a free parameter."""


def _is_free(node: object) -> bool:
    return isinstance(node, Free)


class Chart(eqx.Module):
    """Covariances of one form as points of a vector space."""

    held: Covariance  # with a mark for each free parameter
    variance: np.ndarray
    names: tuple[str, ...] = eqx.field(static=True)
    # With many sites the likelihood is a thin ridge along which sill and range grow together. Logarithms of both
    # make it straight.
    log_sills: bool = eqx.field(static=True)

    def __call__(self, position: Any, xp: Any = jnp) -> Covariance:
        def value(name: str, x: Any) -> Any:
            if name in ("sill", "nugget"):
                return self.variance * (xp.exp(x) if self.log_sills and name == "sill" else x**2)
            return xp.rad2deg(x) if name in ANGLES else xp.exp(x)

        values = map(value, self.names, position)
        return jax.tree.map(lambda x: next(values) if _is_free(x) else x, self.held, is_leaf=_is_free)

    def locate(self, values: Sequence[float]) -> np.ndarray:
        def place(name: str, value: float) -> Any:
            if name in ("sill", "nugget"):
                return (np.log if self.log_sills and name == "sill" else np.sqrt)(value / self.variance)
            return np.deg2rad(value) if name in ANGLES else np.log(value)

        return np.array([place(name, value) for name, value in zip(self.names, values, strict=True)])
