"""The deformation's posterior as a NumPyro model, and the parametrisation of its map.

The map is the thin-plate spline f(s) = c + As + W′σ(s), whose knots are the sites. Two sites are fixed, which
determines c and one column of A. The parameters have these names throughout the package:

- linear: the other, free column of A.
- bend: W in a basis in which its prior is white noise, divided by √tau so that it is standard normal.
- xi: the images ξ of the sites in the D-plane, which follow from those two.
- theta1, theta2: the correlation is exp(−θ₁ d^θ₂) at a distance d in the D-plane.
- nugget: the variance of the noise.
- log_nu: the log variance of the process, as one number or as one for each site.
- mu, precision, thetat: if log ν is a Gaussian field, its mean μ, its precision 1/σ̃², and the θ̃ of its correlation
  exp(−θ̃d).
"""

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
from jaxgeo.core.hardware.padding import isolate_spare_rows
from jaxgeo.core.linalg.solvers import Dense
from jaxgeo.core.neighbours.search import spacing
from jaxgeo.core.numerics.special import log
from jaxgeo.deformation.likelihood import Series, log_likelihood

# A distribution or a fixed value for each parameter, and the number tau.
AllPriors: TypeAlias = Mapping[str, Any]
Draw: TypeAlias = Mapping[str, PyTree]  # the value of each parameter, by name


class SiteNetwork(NamedTuple):
    """The sites and their series, with the arrays that turn the map's parameters into positions in the D-plane.

    `prepare` makes one, as the first argument of `model`. The images of the sites are
    ξ = sites + bends · (whitened W) + lever ⊗ (a − axis), where W holds the spline's weights and a is the free column
    of its linear part A. Both `bends` and `lever` are zero at the two fixed sites.

    Attributes:
        sites: the scaled coordinates of the sites in the G-plane.
        bends: how far each whitened weight moves each site's image.
        lever: how far a change in the free column of A moves each site's image.
        axis: the value of that column in the identity map.
        side: an array whose inner product with ξ is positive unless the D-plane is reflected.
        spacing: the median distance from a site to its nearest neighbour.
        series: the sufficient statistics of the data, or None for the prior alone.
        active: whether each site's series counts in the likelihood. Cross-validation turns one site off at a time.
    """

    sites: Float[np.ndarray, "N 2"]
    bends: Float[np.ndarray, "N N-3"]
    lever: Float[np.ndarray, " N"]
    axis: Float[np.ndarray, " 2"]
    side: Float[np.ndarray, "N 2"]
    spacing: float
    series: Series | None
    active: Bool[np.ndarray, " N"]

    @classmethod
    def of(cls, sites: np.ndarray, fixed: tuple[int, int], series: Series | None) -> "SiteNetwork":
        offsets = sites - sites[fixed[0]]
        line = offsets[fixed[1]]
        # The free column of A is the second, unless the fixed pair runs more north than east.
        axis = np.eye(2)[int(abs(line[0]) >= abs(line[1]))]
        # Each site's offset is written as along · line + lever · axis.
        along, lever = np.linalg.solve(np.column_stack([line, axis]), offsets.T)
        radial = thin_plate.terms(sites, sites)[:, :-3] @ thin_plate.white_weights(sites)
        # A linear map is subtracted, so that bending leaves the two fixed sites where they are.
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
        # This gives the images ξ. Here `bend` is the whitened W itself: √tau times the parameter of that name.
        return self.sites + self.bends @ bend + self.lever[:, None] * (linear - self.axis)[..., None, :]


def correlation(distances: Array, parameters: Draw) -> Array:
    """The correlation exp(−θ₁ d^θ₂) at distances d in the D-plane, with θ₂ = 1 if the parameters lack it."""
    if "theta2" in parameters:
        apart = distances > 0
        distances = jnp.where(apart, jnp.exp(parameters["theta2"] * log(jnp.where(apart, distances, 1))), 0)
    return jnp.exp(-parameters["theta1"] * distances)


def site_covariance(distances: Array, parameters: Draw) -> Array:
    """The covariance matrix of one time's values, with the nugget, from the sites' distances in the D-plane."""
    sd = jnp.broadcast_to(jnp.exp(parameters["log_nu"] / 2), len(distances))
    signal = sd[:, None] * sd * correlation(distances, parameters)
    return signal + parameters["nugget"] * jnp.eye(len(sd), dtype=sd.dtype)


@precise()
def model(network: SiteNetwork, priors: AllPriors) -> dict[str, Array]:
    """The NumPyro model of the deformation. `prepare` makes its arguments.

    Args:
        network: the sites and their series.
        priors: the number tau, and a distribution or a fixed value for linear, theta1, nugget and perhaps theta2.
            A constant variance also needs one for log_nu. A variance field needs mu, precision and thetat instead.

    Returns:
        The parameters by name, with the positions of the sites in the D-plane as "xi".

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
        # The sample site has no density of its own. The factor "field" below supplies that of the Gaussian field.
        values["log_nu"] = numpyro.sample(
            "log_nu", dist.Normal(validate_args=False).expand((size,)).to_event(1).mask(False)
        )
        residual = values["log_nu"] - values["mu"]
        precision = values["precision"]
        misfit, log_det = Dense(jnp.exp(-values["thetat"] * distances)).gram(residual[:, None])
        numpyro.factor("field", (size * jnp.log(precision) - log_det - precision * misfit[0, 0]) / 2)
    if network.series is not None:
        covariance = isolate_spare_rows(site_covariance(distances, values), network.active)
        numpyro.factor("likelihood", log_likelihood(covariance, network.series))
    return values | {"xi": images}
