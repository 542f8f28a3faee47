"""The unconstrained coordinates of a regression's parameters, and changes of them that make the posterior elliptical.

A position is the vector of these coordinates for all sampled parameters, in the order of `Priors.sites`. In this module
a site is a NumPyro sample site, and not a location.

Data determine the sum of a response's spatial and noise variances far better than either one. So their two logarithms
can be exchanged for "shares": the log of the sum, and the logit of the spatial share. That map preserves volume.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.transforms import ExpTransform

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.parameter_transforms import Coordinates, OntoSupport, PartialCorrelations
from jaxgeo.regression.priors import Priors

_NEGLIGIBLE = 0.01  # the share of its prior's mean below which a parameter acts much as zero does


def _elements(element: int | None, prior: Distribution) -> list[int | None]:
    """The response whose log variance each coordinate of a sample site could be, or None where it cannot be one."""
    shape = prior.shape()
    if len(shape) == 2:
        return [int(i) if i == j else None for i, j in zip(*np.triu_indices(shape[0]), strict=True)]
    logarithmic = isinstance(biject_to(prior.support), ExpTransform)
    return [(element or 0) + i if logarithmic else None for i in range(math.prod(shape))]


def layout(priors: Priors) -> list[tuple[str, int | None]]:
    """List the coordinates of a position. Each has its parameter's name and its entry of `_elements`."""
    return [(name, e) for name, element, prior in priors.sites().values() for e in _elements(element, prior)]


def _pairs(priors: Priors) -> list[tuple[int, int]]:
    """The indices in a position of each response's log spatial variance and log nugget, where both are sampled."""
    place = {entry: index for index, entry in enumerate(layout(priors)) if entry[1] is not None}
    partner = {"sigma2": "tau2", "K": "Psi"}
    return [(i, place[partner[name], e]) for (name, e), i in place.items() if (partner.get(name), e) in place]


def to_shares(priors: Priors, position: np.ndarray) -> np.ndarray:
    """Replace each pair of log variances by the log of their sum and the logit of the spatial share."""
    position = position.copy()
    for i, j in _pairs(priors):
        position[[i, j]] = np.logaddexp(position[i], position[j]), position[i] - position[j]
    return position


def from_shares(priors: Priors, position: Array) -> Array:
    """Undo `to_shares`."""
    entries = list(position)
    for i, j in _pairs(priors):
        total = entries[i]
        logit = entries[j]
        entries[i] = total - jax.nn.softplus(-logit)
        entries[j] = total - jax.nn.softplus(logit)
    return jnp.stack(entries) if entries else position


def _coordinates(priors: Priors) -> Coordinates:
    each = [prior for _, _, prior in priors.sites().values()]
    return Coordinates([PartialCorrelations(x.shape()[0]) if len(x.shape()) == 2 else OntoSupport(x) for x in each])


def constrain(priors: Priors, position: Array) -> tuple[dict[str, Array], Array]:
    """The value of each sample site at a position, and the log Jacobian of that map."""
    coordinates = _coordinates(priors)
    return dict(zip(priors.sites(), coordinates(position), strict=True)), coordinates.log_jacobian(position)


def ridge(priors: Priors, position: Array, spacing: Numeric) -> Array:
    """The shift that straightens the posterior's ridge: 2ν log(φ · spacing) at each log spatial variance, else zero.

    Dense sites determine σ²φ^2ν far better than either factor, so the posterior is a thin ridge. Adding this shift to
    the position makes the ridge straight. The shift depends on no variance, and so preserves volume.
    """
    places = {i: e for i, (name, e) in enumerate(layout(priors)) if name in ("sigma2", "K") and e is not None}
    if not places or "phi" not in priors.terms:
        return jnp.zeros_like(position)
    parameters = priors.assemble(constrain(priors, position)[0])
    shifts = jnp.ravel(2 * parameters.get("nu", 0.5) * jnp.log(parameters["phi"] * spacing))
    return jnp.stack([shifts[places[i] % len(shifts)] if i in places else 0.0 for i in range(len(position))])


@unoptimised
def unconstrain(priors: Priors, parameters: Mapping[str, Array]) -> Array:
    """The position at which the parameters have these values. It is not finite outside the priors' support."""
    values = [
        parameters[name] if index is None else parameters[name][index] for name, index, _ in priors.sites().values()
    ]
    return _coordinates(priors).locate(values, jnp)


def _negligible(prior: Distribution) -> Numeric:
    """A hundredth of the mean of a half-normal, exponential or gamma (shape ≤ 1) prior, and zero for any other."""
    prior = prior.base_dist if isinstance(prior, dist.Independent | dist.ExpandedDistribution) else prior
    if isinstance(prior, dist.Gamma):
        return _NEGLIGIBLE * prior.mean * (prior.concentration <= 1)
    return _NEGLIGIBLE * prior.mean if isinstance(prior, dist.HalfNormal | dist.Exponential) else 0.0


def logarithms(priors: Priors, position: Array, values: Mapping[str, Array], shifted: bool = False) -> Array:
    """The position, with the logarithm of each positive parameter in place of its coordinate.

    A likelihood is smooth in these logarithms, and its ridges are straight, wherever the priors have their bounds. As a
    variance falls to zero the likelihood levels off, over an endless range of logarithms. If `shifted` is true, a small
    value is first added to such a parameter, which makes that range short.
    """
    parts = [position[:0]]
    pieces = _coordinates(priors).split(position)
    for (site, (_, _, prior)), (_, own) in zip(priors.sites().items(), pieces, strict=True):
        support = getattr(prior.support, "base_constraint", prior.support)
        is_positive = jnp.ravel(jnp.asarray(getattr(support, "lower_bound", -1.0)) >= 0)
        logs = jnp.log(jnp.ravel(values[site] + shifted * _negligible(prior))) if len(prior.shape()) < 2 else own
        parts.append(jnp.where(is_positive, logs, own))
    return jnp.concatenate(parts)
