"""Sampling a field inside a NumPyro model, in a centred, non-centred or partly centred form.

A centred sampler moves the field's values. A non-centred one moves its *white* form: the independent standard normals
from which the values are built. A partly centred one moves a mix of the two, in which the values have some `share`.
"""

from numbers import Real

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer import reparam

from jaxgeo.core.arrays import Numeric, precise
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.covariance import Covariance
from jaxgeo.field import process
from jaxgeo.field.distribution import GaussianField, Mean
from jaxgeo.field.sites import Sites


class Decentred(dist.Distribution):
    """The distribution of share · (values − mean) + (1 − share) · normals, where the normals are `to_white(values)`."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("field", "share")
    pytree_aux_fields = ("is_white",)

    def __init__(self, field: GaussianField, share: Numeric):
        self.field = field
        self.share = share
        self.is_white = isinstance(share, Real) and share == 0
        super().__init__(event_shape=field.event_shape)

    def to_values(self, mixed: Array) -> Array:
        """The field's values that give this mix."""
        if self.is_white:
            return self.field.from_white(mixed)
        return self.field._along_sites(process.from_mixed, mixed, self.share)[0]

    @precise()
    def mixed(self, values: Array, normals: Array) -> Array:
        """The mix of some values and their normals."""
        return self.share * (values - self.field.mean) + (1 - self.share) * normals

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        normals = jax.random.normal(key, self.shape(sample_shape), self.field._process.dtype)
        return normals if self.is_white else self.mixed(self.field.from_white(normals), normals)

    def log_prob(self, value: Array, intermediates: object = None) -> Array:  # type: ignore[override]
        if self.is_white:
            return jax.scipy.stats.norm.logpdf(value).sum(axis=-1)
        values, log_jacobian = self.field._along_sites(process.from_mixed, value, self.share)
        return self.field.log_prob(values) + log_jacobian


class Reparam(reparam.Reparam):
    """A NumPyro reparameteriser that samples a `GaussianField` through its standard normals, wholly or partly.

    It does for a field what `LocScaleReparam` does for a normal variable.

    Args:
        centered: what the sampler moves, for a sample site called `name`. With 0 it moves the independent standard
            normals, in the site `name_white`, and with 1 the field's values. A share between 0 and 1 gives that mix of
            the two, in the site `name_decentered`. None makes the share a parameter for variational inference to learn,
            called `name_centered`.

    Examples:
        >>> import numpyro
        >>> def model():
        ...     numpyro.sample("f", jg.field.GaussianField(jg.covariance.Exponential(1, 2), np.arange(5.0)))
        >>> changed = numpyro.handlers.reparam(model, config={"f": jg.field.Reparam(0.5)})
        >>> list(numpyro.handlers.trace(numpyro.handlers.seed(changed, 0)).get_trace())
        ['f_decentered', 'f']
    """

    def __init__(self, centered: float | None = 0.0):
        if centered is not None and not (isinstance(centered, Real) and 0 <= centered <= 1):
            raise ValueError(f"centered must be True, False, a share between 0 and 1, or None, not {centered!r}.")
        self.centered = centered

    def __call__(
        self, name: str, fn: dist.Distribution, obs: Array | None
    ) -> tuple[dist.Distribution | None, Array | None]:
        field, shape, event_dim = self._unwrap(fn)
        if not isinstance(field, GaussianField):
            raise ValueError(f"The site {name!r} is a {type(field).__name__}, and this Reparam is for a GaussianField.")
        if self.centered == 1 or obs is not None:
            return fn, obs
        if self.centered is None:
            share = numpyro.param(f"{name}_centered", jnp.array(0.5), constraint=dist.constraints.unit_interval)
        else:
            share = float(self.centered)
        decentred = Decentred(field, share)
        site = f"{name}_white" if decentred.is_white else f"{name}_decentered"
        return None, decentred.to_values(numpyro.sample(site, self._wrap(decentred, shape, event_dim)))


def sample(
    name: str,
    covariance: Covariance,
    sites: Sites,
    plan: Plan | None = None,
    centered: bool | float = False,
    *,
    mean: Mean = 0.0,
) -> Float[Array, " n"]:
    """Sample a `GaussianField` inside a NumPyro model.

    Args:
        name: the name under which the posterior holds the field's values.
        covariance: the field's covariance, whose parameters may be sampled by the model.
        sites: (n, d) coordinates, with any time last; or `Functionals`.
        plan: the result of `jg.field.plan`, for Vecchia's approximation. Without one the field is exact.
        centered: what the sampler moves. By default it moves the independent standard normals from which the field is
            built. That mixes well where each measurement says little, as a presence or a small count does. True moves
            the values, which mixes better where measurements are precise. A share between 0 and 1 blends the two, as in
            `Reparam`.
        mean: the field's mean: one number, one for each site, or a function of one point.

    Returns:
        The field's n values.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(sites, counts=None):
        ...     length = numpyro.sample("range", dist.LogNormal(0, 1))
        ...     field = jg.field.sample("field", jg.covariance.Exponential(1.0, length), sites)
        ...     numpyro.sample("counts", dist.Poisson(jnp.exp(field)), obs=counts)
        >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(np.arange(5.0)))
        ['range', 'field_white', 'field', 'counts']
    """
    with handlers.reparam(config=lambda site: Reparam(centered) if _is_field(site) else None):
        return numpyro.sample(name, GaussianField(covariance, sites, mean, plan))  # type: ignore[return-value]


def _is_field(site: dict) -> bool:
    return isinstance(site["fn"], GaussianField)
