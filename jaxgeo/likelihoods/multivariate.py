"""Likelihoods for several responses, each with its own family, whose values are stored together in one vector."""

from collections.abc import Callable
from dataclasses import field

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.likelihoods.base import Likelihood, Tilted
from jaxgeo.likelihoods.measurements import Measurements


class OfResponse(eqx.Module):
    """One response's family, whose parameters are named after that response, as in dispersion[cod]."""

    family: Likelihood
    response: str = eqx.field(static=True)

    @property
    def _suffix(self) -> str:
        return f"[{self.response}]"


class JointLikelihood(Likelihood):
    """The families of several responses, as one likelihood that holds all their parameters.

    `JointMeasurements` passes each family the values of its own response.
    """

    members: tuple[OfResponse, ...]

    _is_builtin = True

    @property
    def families(self) -> list[Likelihood]:
        return [own.family for own in self.members]

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return all(own.log_concave for own in self.families)

    @property
    def _name(self) -> str:
        return " and ".join(dict.fromkeys(own._name for own in self.families))


class JointMeasurements(Measurements):
    """The values of several responses, under a `JointLikelihood` likelihood.

    Attributes:
        rows: the positions in `values` of each response's values.
        order: the position of each value in the concatenated `rows`, which puts results back in the order of `values`.
    """

    rows: tuple[AnyArray, ...] = field(kw_only=True)
    order: AnyArray = field(kw_only=True)

    def _each(self, function: Callable[..., PyTree], *arrays: AnyArray) -> PyTree:
        """Apply a method of `Measurements` to each response, and merge the results in the order of the values.

        The `arrays` are the method's arguments, and have an entry for each value along their last axis.
        """
        assert isinstance(self.likelihood, JointLikelihood)
        found = []
        for family, rows in zip(self.likelihood.families, self.rows, strict=True):
            values, sizes, offset, *own = (
                jnp.asarray(x)[..., rows] for x in (self.values, self.sizes, self.offset, *arrays)
            )
            answer = function(Measurements(family, values, sizes, offset), *own)
            found.append(jax.tree.map(lambda x, values=values: x + 0 * values, answer))
        return jax.tree.map(lambda *parts: _joined(parts)[..., self.order], *found)

    def kernel(self, eta: Array) -> Array:
        return self._each(Measurements.kernel, eta)

    def normaliser(self) -> Numeric:
        return self._each(Measurements.normaliser)

    def remainder(self) -> Numeric:
        return self._each(Measurements.remainder)

    def tilted(self, mean: AnyArray, variance: AnyArray) -> Tilted:
        return self._each(Measurements.tilted, mean, variance)


def _joined(parts: tuple[Array, ...]) -> Array:
    """Concatenate arrays along their last axis, broadcasting any axis of draws that only some of them have."""
    draws = jnp.broadcast_shapes(*(own.shape[:-1] for own in parts))
    return jnp.concatenate([jnp.broadcast_to(own, (*draws, own.shape[-1])) for own in parts], axis=-1)
