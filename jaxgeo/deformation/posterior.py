"""The posterior as a NumPyro model."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxgeo.core.arrays import precise
from jaxgeo.core.geometry import thin_plate
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.hardware.padding import isolated
from jaxgeo.core.linalg.solvers import Dense
from jaxgeo.core.neighbours.search import spacing
from jaxgeo.core.numerics.special import log
from jaxgeo.deformation.likelihood import Series, log_likelihood

# For each parameter a distribution or a fixed value, and the number tau.
AllPriors: TypeAlias = Mapping[str, Any]
Draw: TypeAlias = Mapping[str, PyTree]  # numbers or arrays by parameter


class SiteNetwork(NamedTuple):
    """The data, and the D-plane as a linear function of its free coefficients.

    The images are ξ = sites + bends · (whitened W) + lever ⊗ (a − axis), where a is the free column of A. Both
    `bends` and `lever` vanish at the two fixed sites.
    """

    sites: Float[np.ndarray, "N 2"]
    bends: Float[np.ndarray, "N N-3"]
    lever: Float[np.ndarray, " N"]
    axis: Float[np.ndarray, " 2"]
    side: Float[np.ndarray, "N 2"]  # its product with ξ changes sign when the D-plane is reflected
    spacing: float  # between neighbouring sites
    series: Series | None
    active: Bool[np.ndarray, " N"]  # whether each site's series counts

    @classmethod
    def of(cls, sites: np.ndarray, fixed: tuple[int, int], series: Series | None) -> "SiteNetwork":
        offsets = sites - sites[fixed[0]]
        line = offsets[fixed[1]]
        # The free column of A is the second, unless the fixed pair runs more north than east.
        axis = np.eye(2)[int(abs(line[0]) >= abs(line[1]))]
        along, lever = np.linalg.solve(np.column_stack([line, axis]), offsets.T)
        radial = thin_plate.terms(sites, sites)[:, :-3] @ thin_plate.white_weights(sites)
        bends = radial - radial[fixed[0]] - np.outer(along, radial[fixed[1]] - radial[fixed[0]])
        bends[list(fixed)] = 0
        lever[list(fixed)] = 0
        normal = np.array([-line[1], line[0]])
        across = offsets @ normal
        basis = np.column_stack([np.ones(len(sites)), along])
        side = np.outer(across - basis @ np.linalg.lstsq(basis, across)[0], normal)
        return cls(
            sites=sites,
            bends=bends,
            lever=lever,
            axis=axis,
            side=side,
            spacing=spacing(sites),
            series=series,
            active=np.ones(len(sites), bool),
        )

    def images(self, bend: PyTree, linear: PyTree) -> PyTree:
        return self.sites + self.bends @ bend + self.lever[:, None] * (linear - self.axis)[..., None, :]


def correlation(distances: Array, parameters: Draw) -> Array:
    """exp(−θ₁ d^θ₂), with θ₂ = 1 if it is absent."""
    if "theta2" in parameters:
        apart = distances > 0
        distances = jnp.where(apart, jnp.exp(parameters["theta2"] * log(jnp.where(apart, distances, 1))), 0)
    return jnp.exp(-parameters["theta1"] * distances)


def site_covariance(distances: Array, parameters: Draw) -> Array:
    sd = jnp.broadcast_to(jnp.exp(parameters["log_nu"] / 2), len(distances))
    signal = sd[:, None] * sd * correlation(distances, parameters)
    return signal + parameters["nugget"] * jnp.eye(len(sd), dtype=sd.dtype)


@precise()
def model(network: SiteNetwork, priors: AllPriors) -> dict[str, Array]:
    """The deformation model; `prepare` makes its arguments. Returns all parameters, the images "xi" among them.

    `priors` holds the number tau, and a distribution or a fixed value for linear, theta1, nugget and perhaps theta2.
    A constant variance has a prior for log_nu; a variance field has mu, precision and thetat in its place.

    Examples:
        >>> from numpyro import handlers
        >>> series, sites = jg.datasets.irish_wind()
        >>> arguments = jg.deformation.prepare(series[::30], sites, jg.lonlat("lon", "lat"))
        >>> with jax.enable_x64(True):
        ...     draw = jax.jit(lambda: handlers.seed(jg.deformation.model, 0)(*arguments))()  # from the prior
        >>> draw["xi"].shape
        (12, 2)
    """
    size = len(network.sites)
    values = {
        name: numpyro.sample(name, prior) if isinstance(prior, dist.Distribution) else jnp.asarray(prior)
        for name, prior in priors.items()
        if name != "tau"
    }
    white = numpyro.sample("bend", dist.Normal(validate_args=False).expand((size - 3, 2)).to_event(2))
    images = numpyro.deterministic("xi", network.images(jnp.sqrt(priors["tau"]) * white, values["linear"]))
    numpyro.factor("orientation", jnp.where(jnp.vdot(network.side, images) > 0, 0, -jnp.inf))
    distances = distance(images[:, None], images)
    if "mu" in priors:
        values["log_nu"] = numpyro.sample(
            "log_nu", dist.Normal(validate_args=False).expand((size,)).to_event(1).mask(False)
        )
        residual = values["log_nu"] - values["mu"]
        precision = values["precision"]
        misfit, log_det = Dense(jnp.exp(-values["thetat"] * distances)).gram(residual[:, None])
        numpyro.factor("field", (size * jnp.log(precision) - log_det - precision * misfit[0, 0]) / 2)
    if network.series is not None:
        covariance = isolated(site_covariance(distances, values), network.active)
        numpyro.factor("likelihood", log_likelihood(covariance, network.series))
    return values | {"xi": images}
