"""Unconstrained coordinates in which the posterior is close to elliptical.

A variance is held as its logarithm. A covariance matrix is held as log variances and the inverse
hyperbolic tangents of its partial correlations, in the order of its lower triangle by columns. Data tell
the sum of a response's spatial and noise variances far better than either, so those two logarithms can be
further exchanged for the log of the sum and the logit of the spatial share. That map preserves volume.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.transforms import ExpTransform

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compiling import unoptimised
from jaxgeo.core.solvers import cholesky
from jaxgeo.regression.priors import Priors


def _to_matrix(vector: Array, size: int) -> tuple[Array, Array]:
    """The covariance matrix and the log Jacobian."""
    entries: dict = dict(zip(zip(*np.triu_indices(size), strict=True), vector, strict=True))  # by (column, row)
    rows, log_jacobian = [], jnp.zeros((), vector.dtype)
    for i in range(size):
        log_left, row = entries[i, i], []
        log_jacobian += (size + 1) / 2 * log_left
        for j in range(i):
            row.append(jnp.tanh(entries[j, i]) * jnp.exp(log_left / 2))
            log_sech_squared = 2 * (math.log(2) - jnp.logaddexp(entries[j, i], -entries[j, i]))
            log_left += log_sech_squared
            log_jacobian += (size - j) / 2 * log_sech_squared
        rows.append(jnp.stack([*row, jnp.exp(log_left / 2), *[jnp.zeros_like(log_left)] * (size - 1 - i)]))
    factor = jnp.stack(rows)
    return factor @ factor.T, log_jacobian


def _from_matrix(matrix: Array) -> Array:
    factor = cholesky(matrix)
    left = jnp.sqrt(jnp.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    entries = jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.log(jnp.diagonal(matrix)), jnp.arctanh(factor / left))
    return entries.T[np.triu_indices(len(matrix))]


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
        total, logit = entries[i], entries[j]
        entries[i], entries[j] = total - jax.nn.softplus(-logit), total - jax.nn.softplus(logit)
    return jnp.stack(entries) if entries else position


def constrain(priors: Priors, position: Array) -> tuple[dict[str, Array], Array]:
    """The value of each sample site, and the log Jacobian."""
    values = {}
    log_jacobian = jnp.zeros((), position.dtype)
    start = 0
    for site, (_, element, prior) in priors.sites().items():
        shape, size = prior.shape(), len(_elements(element, prior))
        part, start = position[start : start + size], start + size
        if len(shape) == 2:
            values[site], term = _to_matrix(part, shape[0])
        else:
            transform = biject_to(prior.support)
            values[site] = transform(part.reshape(shape))
            term = transform.log_abs_det_jacobian(part.reshape(shape), values[site]).sum()
        log_jacobian += term
    return values, log_jacobian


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
    parts = [jnp.zeros(0)]
    for name, element, prior in priors.sites().values():
        value = parameters[name] if element is None else parameters[name][element]
        parts.append(_from_matrix(value) if value.ndim == 2 else jnp.ravel(biject_to(prior.support).inv(value)))
    return jnp.concatenate(parts)
