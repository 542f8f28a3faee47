"""The posterior of a regression with a normal response, as a NumPyro model and as a density for the samplers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Normal

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.lapack import solve_triangular
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.observed import Observed
from jaxgeo.regression import coordinates
from jaxgeo.regression.priors import Priors


def model(latent: LatentModel, data: Observed, priors: Priors) -> Conditioned:
    """The NumPyro model of a normal response, with W integrated out. It returns the conditioned Gaussian model."""
    system = data.conditioned(latent.at(priors.sample()))
    numpyro.factor("likelihood", system.log_likelihood)
    if len(system.coefficients):
        white = numpyro.sample("beta_white", Normal(validate_args=False).expand(system.coefficients.shape))
        numpyro.deterministic("beta", system.coefficients + solve_triangular(system.coefficient_root, white))
    return system


class NormalPosterior(eqx.Module):
    """The log density of `model`, as a function of a position. The coordinates are centre + scale · position.

    A call also returns the draw to record. An integrated β is recorded as its conditional mean and root precision.

    Attributes:
        correlation: the name of the correlation function of a numbered model, or None for any other model.
        shares: whether the coordinates are those of `coordinates.to_shares`.
        explicit: how many leading coordinates hold β, if the sampler updates it though it could be integrated out.
        spacing: the spacing of the sites, if the coordinates include the shift of `coordinates.ridge`.
    """

    latent: LatentModel
    data: Observed
    priors: Priors
    centre: np.ndarray
    scale: np.ndarray
    correlation: str | None = eqx.field(static=True)
    shares: bool = eqx.field(static=True)
    explicit: int = eqx.field(static=True)
    spacing: Numeric | None = None

    def _constrain(self, position: Array) -> tuple[Array, dict[str, Array], Array]:
        """The explicit β, the value of each NumPyro sample site, and the log Jacobian."""
        beta, rest = jnp.split(self.centre + self.scale @ position, [self.explicit])
        if self.spacing is not None:
            rest -= coordinates.ridge(self.priors, rest, self.spacing)
        if self.shares:
            rest = coordinates.from_shares(self.priors, rest)
        return beta, *coordinates.constrain(self.priors, rest)

    def parameters(self, positions: Array) -> dict[str, Array]:
        return jax.vmap(lambda position: self.priors.assemble(self._constrain(position)[1]))(positions)

    def __call__(self, position: Array) -> tuple[Array, dict[str, Array]]:
        beta, values, log_density = self._constrain(position)
        white = jnp.zeros(self.data.design.shape[1])
        with handlers.trace() as trace, handlers.substitute(data=values | {"beta_white": white}):
            system = model(self.latent, self.data, self.priors)
        log_density += sum(trace[site]["fn"].log_prob(trace[site]["value"]).sum() for site in [*values, "likelihood"])
        draw = self.priors.assemble(values)
        if "beta" not in draw:
            draw |= {"beta_mean": system.coefficients, "beta_root": system.coefficient_root}
        if self.explicit:
            own = slice(self.explicit)
            draw["beta"] = beta
            root = system.coefficient_root[own, own]
            gap = beta - system.coefficients[own]
            log_density += jnp.log(jnp.abs(jnp.diagonal(root))).sum() - ((root @ gap) ** 2).sum() / 2
        return log_density, draw

    def redraw_beta(self, position: Array, draw: dict[str, Array], normals: Array) -> Array:
        """Take a Gibbs step: replace the explicit β of a position by a draw from its conditional distribution."""
        own = slice(self.explicit)
        beta = draw["beta_mean"][own] + solve_triangular(draw["beta_root"][own, own], normals[own])
        return position.at[own].set(solve_triangular(self.scale[own, own], beta - self.centre[own]))
