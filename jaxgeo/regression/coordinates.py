"""The unconstrained coordinates of a regression's priors, and changes of them that make the posterior elliptical.

Data tell the sum of a response's spatial and noise variances far better than either, so their two logarithms can be
exchanged for the log of the sum and the logit of the spatial share. That map preserves volume.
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

_NEGLIGIBLE = 0.01  # as a share of a prior's mean


def _elements(element: int | None, prior: Distribution) -> list[int | None]:
    """For each coordinate of a site, the response whose log variance it may be."""
    shape = prior.shape()
    if len(shape) == 2:
        return [int(i) if i == j else None for i, j in zip(*np.triu_indices(shape[0]), strict=True)]
    logarithmic = isinstance(biject_to(prior.support), ExpTransform)
    return [(element or 0) + i if logarithmic else None for i in range(math.prod(shape))]


def layout(priors: Priors) -> list[tuple[str, int | None]]:
    return [(name, e) for name, element, prior in priors.sites().values() for e in _elements(element, prior)]


def _pairs(priors: Priors) -> list[tuple[int, int]]:
    place = {entry: index for index, entry in enumerate(layout(priors)) if entry[1] is not None}
    partner = {"sigma2": "tau2", "K": "Psi"}
    return [(i, place[partner[name], e]) for (name, e), i in place.items() if (partner.get(name), e) in place]


def to_shares(priors: Priors, position: np.ndarray) -> np.ndarray:
    position = position.copy()
    for i, j in _pairs(priors):
        position[[i, j]] = np.logaddexp(position[i], position[j]), position[i] - position[j]
    return position


def from_shares(priors: Priors, position: Array) -> Array:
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
    """The value of each sample site, and the log Jacobian."""
    coordinates = _coordinates(priors)
    return dict(zip(priors.sites(), coordinates(position), strict=True)), coordinates.log_jacobian(position)


def ridge(priors: Priors, position: Array, spacing: Numeric) -> Array:
    """2ν log(φ · spacing) at each log spatial variance of a position, and zero elsewhere.

    Dense sites tell σ²φ^2ν far better than either factor, so the posterior is a thin ridge. Adding this
    to the position makes the ridge straight. It depends on no variance, and so preserves volume.
    """
    places = {i: e for i, (name, e) in enumerate(layout(priors)) if name in ("sigma2", "K") and e is not None}
    if not places or "phi" not in priors.terms:
        return jnp.zeros_like(position)
    parameters = priors.assemble(constrain(priors, position)[0])
    shifts = jnp.ravel(2 * parameters.get("nu", 0.5) * jnp.log(parameters["phi"] * spacing))
    return jnp.stack([shifts[places[i] % len(shifts)] if i in places else 0.0 for i in range(len(position))])


@unoptimised
def unconstrain(priors: Priors, parameters: Mapping[str, Array]) -> Array:
    """The position of whole parameters; not finite where they lie outside the priors' support."""
    values = [
        parameters[name] if index is None else parameters[name][index] for name, index, _ in priors.sites().values()
    ]
    return _coordinates(priors).locate(values, jnp)


def _negligible(prior: Distribution) -> Numeric:
    """A small value, if the prior is one that lets a parameter come arbitrarily near zero; and otherwise zero."""
    prior = prior.base_dist if isinstance(prior, dist.Independent | dist.ExpandedDistribution) else prior
    if isinstance(prior, dist.Gamma):
        return _NEGLIGIBLE * prior.mean * (prior.concentration <= 1)
    return _NEGLIGIBLE * prior.mean if isinstance(prior, dist.HalfNormal | dist.Exponential) else 0.0


def logarithms(priors: Priors, position: Array, values: Mapping[str, Array], shifted: bool = False) -> Array:
    """The position, with the logarithm of each positive parameter in place of its coordinate.

    A likelihood is smooth in these, and its ridges are straight, wherever the priors have their bounds. As a variance
    falls to zero the likelihood levels off, over an endless range of logarithms. If `shifted`, a small value is added
    to such a parameter first, which makes that range short.
    """
    parts = [position[:0]]
    for (site, (_, _, prior)), (_, own) in zip(
        priors.sites().items(), _coordinates(priors).split(position), strict=True
    ):
        support = getattr(prior.support, "base_constraint", prior.support)
        is_positive = jnp.ravel(jnp.asarray(getattr(support, "lower_bound", -1.0)) >= 0)
        logs = jnp.log(jnp.ravel(values[site] + shifted * _negligible(prior))) if len(prior.shape()) < 2 else own
        parts.append(jnp.where(is_positive, logs, own))
    return jnp.concatenate(parts)
