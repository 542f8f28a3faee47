"""The linear predictor η as a sum of terms."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.latent.terms import Field, Term, Trend


class LatentModel(eqx.Module):
    """The linear predictor η = mean + columns · γ + W, as a sum of terms of which the trend is the first.

    `mean` is the known part, γ holds the unknown coefficients, and W is a Gaussian field. Each of the three collects
    the contributions of all the terms.
    """

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, covariance: Covariance, prior: NormalPrior | None = None) -> Self:
        """Build the model with a trend and one field. `prior` is that of the coefficients, and None means flat."""
        return cls((Trend(prior), Field(covariance)))

    def at(self, parameters: Parameters) -> "LatentModel":
        """The model at one value of its parameters, such as a draw from their posterior."""
        return LatentModel(tuple(term.at(parameters) for term in self.terms))

    @property
    def covariance(self) -> Covariance:
        """The covariance of the latent field W."""
        first, *others = filter(None, (term.covariance() for term in self.terms))
        return sum(others, first)

    def mean(self, design: AnyArray) -> Numeric:
        """The known part of η in each row of the design."""
        return sum(term.mean(design) for term in self.terms)

    def columns(self, design: AnyArray) -> Array:
        """The matrix that multiplies the unknown coefficients γ."""
        return jnp.concatenate([term.columns(design) for term in self.terms], axis=-1)

    def prior(self, design: AnyArray) -> NormalPrior | None:
        """The prior of the coefficients γ, or None if all of it is flat.

        A formula's random terms add the priors of their columns to that of the trend.
        """
        given = self._own_priors(design)
        covariance = self.covariance
        penalty = covariance.penalty(self.columns(design).shape[-1]) if isinstance(covariance, WithTerms) else None
        if given is None or penalty is None:
            return given or penalty
        return given._replace(root=given.root + penalty.root)

    def _own_priors(self, design: AnyArray) -> NormalPrior | None:
        """The priors of all the `terms` as one block-diagonal prior, or None if all are flat."""
        counts = [term.columns(design).shape[-1] for term in self.terms]
        priors = [term.prior(count) for term, count in zip(self.terms, counts, strict=True)]
        if not any(priors):
            return None
        parts = [own or NormalPrior.flat(count, design.dtype) for own, count in zip(priors, counts, strict=True)]
        return NormalPrior(jnp.concatenate([own.mean for own in parts]), block_diag(*(own.root for own in parts)))
