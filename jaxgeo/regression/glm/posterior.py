"""The exact posterior, in coordinates in which it is nearly a standard normal (Christensen, Roberts and Sköld 2006).

Given the parameters, a vector of standard normals, called "white", is mapped to β and W so that these follow their
normal approximation by pseudo-observations. The density is that approximation's evidence, times the ratio of the true
likelihood to that of the pseudo-observations. So the approximation decides only how quickly a sampler mixes.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, solve_triangular
from jaxgeo.core.parameters import Parameters
from jaxgeo.field.factors import DenseField, DenseNoisy
from jaxgeo.likelihoods import Likelihood
from jaxgeo.regression.glm.expectation_propagation import PseudoData, Smoother
from jaxgeo.regression.glm.model import Counts, LinkedModel
from jaxgeo.regression.glm.preconditioning import Preconditioner
from jaxgeo.regression.interpolating import PriorAt
from jaxgeo.regression.priors import Priors


def latent_size(counts: Counts, priors: Priors) -> int:
    """The number of standard normals in "white": two for each site, and one for each integrated coefficient."""
    return 2 * len(counts.real) + ("beta" not in priors.terms) * counts.design.shape[1]


class Transport(eqx.Module):
    """The map from 2s + p standard normals to the coefficients γ and the field W, under the normal approximation.

    It makes a draw from the prior, and corrects that by the data (Matheron's rule).
    """

    prior_root: Array  # the Cholesky factor of the field's covariance K
    noisy_root: Array  # the Cholesky factor of Σ = K + D
    noise: Array  # the diagonal of D: the variance of each site's pooled pseudo-observations
    coefficients: Array  # the mean of γ
    factor: Array  # the Cholesky factor of γ's precision
    effects: Array  # the mean of W
    slopes: Array  # the derivatives of that mean with respect to γ

    def __call__(self, white: Array) -> tuple[Array, Array]:
        field, noise, trend = jnp.split(white, [len(self.noise), 2 * len(self.noise)])
        shift = solve_triangular(self.factor, trend, trans=1, lower=True)
        noise = jnp.sqrt(self.noise) * noise
        error = self.noise * cholesky_solve(self.noisy_root, self.prior_root @ field + noise) - noise
        return self.coefficients + shift, self.effects + self.slopes @ shift + error


class Whitened(eqx.Module):
    """The posterior of β and W at one value of the parameters, as a function of standard normals."""

    transport: Transport
    pseudo: PseudoData
    beta: Array
    likelihood: Likelihood
    log_evidence: Array

    def __init__(self, model: LinkedModel, pseudo: PseudoData):
        field = model.field()
        smoother = Smoother(model, field, pseudo)
        assert isinstance(field, DenseField) and isinstance(smoother.noisy, DenseNoisy)
        estimate = smoother.estimate(*smoother.observed)
        noise = smoother.noise[:, None]
        residual = smoother.pooled(smoother.observed[0] - model.basis @ estimate.coefficients)
        self.transport = Transport(
            prior_root=cholesky(field.matrix),
            noisy_root=smoother.noisy.dense.factor,
            noise=smoother.noise,
            coefficients=estimate.coefficients[:, 0],
            factor=estimate.factor,
            effects=(residual - noise * estimate.weights)[:, 0],
            slopes=noise * estimate.solved_basis - smoother.pooled(model.basis),
        )
        self.pseudo = pseudo
        self.beta = model.beta
        self.likelihood = model.measured.likelihood
        self.log_evidence = smoother.log_evidence(estimate) + jnp.sum(model.measured.normaliser() * model.counts.rows)

    def at(self, counts: Counts, white: Array) -> tuple[Array, dict[str, Array]]:
        """The log-likelihood of the parameters and these normals, up to a constant, and the β and W that they give."""
        coefficients, effects = self.transport(white)
        beta = self.beta + counts.unmix[:, : len(coefficients)] @ coefficients
        eta = counts.design @ beta + effects[counts.site]
        values, precision = self.pseudo
        levels = replace(counts.measured, likelihood=self.likelihood).kernel(eta)
        ratio = jnp.where(counts.rows, levels, 0) + precision * (eta - values) ** 2 / 2
        return self.log_evidence + ratio.sum(), {"beta": beta, "W": effects}


def model(counts: Counts, priors: Priors) -> None:
    """The NumPyro model of a response that is not normal.

    It samples the parameters and the standard normal "white". The sites "beta" and "W" follow from those.
    """
    parameters = priors.sample()
    own = counts.at(parameters)
    normal = dist.Normal(validate_args=False).expand((latent_size(counts, priors),))
    log_likelihood, latent = Whitened(own, PseudoData.of(own, counts.cavity)).at(
        counts, numpyro.sample("white", normal)
    )
    numpyro.factor("likelihood", log_likelihood)
    for name in latent.keys() - parameters.keys():
        numpyro.deterministic(name, latent[name])


class LatentPosterior(eqx.Module):
    """The log density of `model`, for the samplers.

    The parameters' unconstrained coordinates are centre + scale · position. A call takes the position and then "white".
    """

    counts: Counts
    priors: Priors
    centre: AnyArray
    scale: AnyArray
    preconditioner: Preconditioner | None = None  # the density needs this, and the search for the mode does not

    @classmethod
    def held(cls, counts: Counts, parameters: Parameters) -> "LatentPosterior":
        """The posterior of β and W alone, with the parameters fixed at these values."""
        return cls(counts, Priors(dict(parameters)), np.zeros(0), np.eye(0))

    @property
    def prior_at(self) -> PriorAt:
        return PriorAt(self.priors, self.centre, self.scale, shifted=True)

    def prior(self, position: Array) -> tuple[Array, Parameters]:
        """The log prior density at a position, and the parameters' values there."""
        located, parameters = self.prior_at(position)
        return jnp.asarray(located.log_prior), parameters

    def model(self, position: Array) -> LinkedModel:
        return self.counts.at(self.prior(position)[1])

    @property
    def latent_size(self) -> int:
        return latent_size(self.counts, self.priors)

    def given(self, position: Array) -> tuple[Whitened, Array, Parameters]:
        """All that depends on the parameters alone: the map from the normals, the log prior, and their values."""
        log_prior, parameters = self.prior(position)
        assert self.preconditioner is not None
        return (
            Whitened(self.counts.at(parameters), self.preconditioner.at(position, self.counts.rows)),
            log_prior,
            parameters,
        )

    def at(self, given: tuple[Whitened, Array, Parameters], white: Array) -> tuple[Array, dict[str, Array]]:
        """The log density, without that of the normals themselves, and the draw to record.

        W is recorded in single precision, since it is long.
        """
        whitened, log_prior, parameters = given
        log_likelihood, latent = whitened.at(self.counts, white)
        return log_prior + log_likelihood, {**parameters, **latent, "W": latent["W"].astype(jnp.float32)}

    def __call__(self, position: Array) -> tuple[Array, dict[str, Array]]:
        position, white = jnp.split(position, [len(self.centre)])
        log_density, draw = self.at(self.given(position), white)
        return log_density - white @ white / 2, draw
