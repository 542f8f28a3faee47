"""A Gaussian field at a set of sites, as a NumPyro distribution."""

from collections.abc import Callable
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Int, PyTree
from numpyro.distributions import constraints

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.declarations import Function
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.messages import check_choice, check_count
from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS
from jaxgeo.core.neighbours.traced import neighbours_of
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.covariance.metrics import neighbour_rows, places_of
from jaxgeo.covariance.unbounded import check_sill
from jaxgeo.field import conditioning, process
from jaxgeo.field.checks import check_field, check_new, checked_values
from jaxgeo.field.functionals import Functionals
from jaxgeo.field.process import Process, mean_at
from jaxgeo.field.sites import Sites, as_rows, centres_of, checked
from jaxgeo.field.tracing import factoring

Mean: TypeAlias = Numeric | Callable[[Array], Array]
"""A field's mean: one number, one for each site, or a JAX function or Equinox module of one point."""

_LARGEST_EXACT = 3000  # new points that are drawn from their joint covariance by default


class GaussianField(dist.TransformedDistribution):
    """The joint normal distribution of a field's values at n sites. It is a NumPyro distribution, and a pytree.

    A `Nugget` in the covariance is part of each value, so `log_prob` is then the likelihood of noisy measurements.
    Every method takes further axes before that of the sites, such as one of posterior draws.

    Args:
        covariance: any covariance. Its numbers may be traced.
        sites: (n, d) coordinates, with any time last; or `Functionals`.
        mean: one number, one for each site, or a function of one point.
        plan: from `jg.field.plan`, for Vecchia's approximation. Without one the field is dense and exact. With
            `plan.batch(key, size)`, `log_prob` is an unbiased estimate that costs in proportion to the size.

    Examples:
        >>> sites = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
        >>> field = jg.field.GaussianField(jg.covariance.Exponential(1.0, 2.0), sites, mean=5.0)
        >>> values = jnp.array([5.5, 6.0, 4.0])
        >>> round(float(field.log_prob(values)), 3)
        -3.948
    """

    support = constraints.real_vector
    has_rsample = True

    def __init__(self, covariance: Covariance, sites: Sites, mean: Mean = 0.0, plan: Plan | None = None):
        sites = checked(sites, "sites")
        mean = Function.of(mean) if callable(mean) else mean if isinstance(mean, float | Array) else np.asarray(mean)
        check_field(covariance, sites, mean, plan)
        check_sill(covariance, "A GaussianField", "Use jg.kriging.predict, or a family with a long range.")
        self._process = Process(covariance, sites, mean, plan)
        dist.Distribution.__init__(self, event_shape=(len(sites),))

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], tuple]:
        return (self._process,), self.event_shape

    @classmethod
    def tree_unflatten(cls, aux_data: tuple, params: tuple[PyTree, ...]) -> Self:
        field = cls.__new__(cls)
        (field._process,) = params
        dist.Distribution.__init__(field, event_shape=aux_data, validate_args=False)
        return field

    @property
    def covariance(self) -> Covariance:
        return self._process.covariance

    @property
    def sites(self) -> Sites:
        return self._process.sites

    @property
    def plan(self) -> Plan | None:
        return self._process.plan

    @property
    def mean(self) -> Float[Array, " n"]:
        return mean_at(self._process.mean, self.sites)

    @property
    @precise()
    def variance(self) -> Float[Array, " n"]:
        """That of the covariance at each site. Vecchia's approximation has nearly the same."""
        model, (points,) = as_rows(self.covariance, self.sites)
        return model.continuous(points, points) + model.discrete(points, points, 1.0)

    @property
    def base_dist(self) -> dist.Distribution:  # type: ignore[override]
        """Independent standard normals, which NumPyro's `TransformReparam` samples in the field's place."""
        return dist.Normal(jnp.zeros(self.event_shape), 1.0, validate_args=False).to_event(1)

    @property
    def transforms(self) -> list[dist.transforms.Transform]:  # type: ignore[override]
        return [_FromWhite(self)]

    def _along_sites(self, function: Callable, values: AnyArray, *further: PyTree) -> PyTree:
        """Apply a function of (r, n) rows, whose results begin with the axis r, to values of any leading shape."""
        values = checked_values(values, self.event_shape[0])
        results = factoring(function, self._process, values.reshape(-1, values.shape[-1]), *further)
        return jax.tree.map(lambda x: x.reshape(*values.shape[:-1], *x.shape[1:]), results)

    def log_prob(self, value: Float[AnyArray, "*draws n"], intermediates: object = None) -> Float[Array, " *draws"]:
        """The log density, with all its constants.

        Examples:
            >>> def at_range(length):
            ...     return jg.field.GaussianField(jg.covariance.Exponential(1.0, length), sites, 5.0).log_prob(values)
            >>> round(float(jax.grad(at_range)(2.0)), 3)
            -0.166
        """
        return self._along_sites(process.log_density, value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*draws n"]:  # type: ignore[override]
        """Independent draws, which can be differentiated in the parameters.

        Examples:
            >>> field.sample(jax.random.key(0), (10,)).shape
            (10, 3)
        """
        return self.from_white(jax.random.normal(key, self.shape(sample_shape), self._process.dtype))

    rsample = sample  # type: ignore[assignment]

    def sample_with_intermediates(self, key: Array, sample_shape: tuple[int, ...] = ()) -> tuple[Array, list]:  # type: ignore[override]
        return self.sample(key, sample_shape), []

    def from_white(self, z: Float[AnyArray, "*draws n"]) -> Float[Array, "*draws n"]:
        """The values that independent standard normals stand for. The i-th normal is the i-th site's own innovation.

        Examples:
            >>> print(field.from_white(jnp.array([1.0, 0.0, 0.0])))
            [6.    5.607 5.368]
        """
        return self._along_sites(process.from_white, z)

    def to_white(self, values: Float[AnyArray, "*draws n"]) -> Float[Array, "*draws n"]:
        """The inverse of `from_white`. If the model holds, these are independent standard normals.

        Examples:
            >>> print(field.from_white(field.to_white(values)))
            [5.5 6.  4. ]
        """
        return self._along_sites(process.to_white, values)

    def _asked(
        self, values: AnyArray, new: Sites, mean: Numeric | None, target: str | None
    ) -> tuple[Array, Sites, Array, str]:
        """The (r, n) values less their mean, the checked new points and their mean, and what is wanted there."""
        check_choice("target", target, (None, "measurement", "signal"))
        new = checked(new, "The new points")
        check_new(self._process, new, mean)
        residuals = checked_values(values, self.event_shape[0]) - self.mean
        if isinstance(new, Functionals) or isinstance(self.sites, Functionals):
            target = target or "signal"
        elif target is None or lacks_nugget(self.covariance):
            target = "datum"
        new_mean = mean_at(self._process.mean, new) if mean is None else jnp.asarray(mean)
        return residuals.reshape(-1, residuals.shape[-1]), new, new_mean, target

    def _usual_neighbours(self) -> int | None:
        return self.plan and max(2 * (self.plan.rows.shape[1] - 1), AUTOMATIC_NEIGHBOURS)  # type: ignore[return-value]

    @precise()
    def predict(
        self,
        values: Float[AnyArray, "*draws n"],
        new: Sites,
        *,
        mean: Numeric | None = None,
        target: str | None = None,
        neighbors: int | Int[AnyArray, "c k"] | None = None,
    ) -> tuple[Float[Array, "*draws c"], Float[Array, "*draws c"]]:
        """The mean and the variance at c new points or functionals, given the values at the sites: simple kriging.

        Args:
            mean: the field's mean at the new points, if it was given by site.
            target: "signal" leaves any nugget out, and "measurement" includes it. By default a point is a
                measurement, and a site gives its own value back. With functionals the default is the signal.
            neighbors: how many of the nearest sites to use, or their (c, k) rows. By default a dense field uses all
                sites, and one with a plan 32, or twice the plan's neighbours if that is more.

        Examples:
            >>> print(*field.predict(values, np.array([[1.0, 0.0], [50.0, 50.0]])))
            [6. 5.] [0. 1.]
        """
        residuals, new, new_mean, target = self._asked(values, new, mean, target)
        near = self._usual_neighbours() if neighbors is None else neighbors
        if near is not None:
            metrics = self.plan and self.plan.metrics
            near = neighbour_rows(near, centres_of(new), centres_of(self.sites), self.covariance, metrics)
        found = factoring(conditioning.moments, self.covariance, self.sites, residuals, new, near, target=target)
        means = new_mean + found[0].reshape(*np.shape(values)[:-1], len(new))
        return means, jnp.broadcast_to(found[1], means.shape)

    @precise()
    def simulate(
        self,
        key: Array,
        values: Float[AnyArray, "*draws n"],
        new: Sites,
        *,
        mean: Numeric | None = None,
        target: str | None = None,
        neighbors: int | None = None,
    ) -> Float[Array, "*draws c"]:
        """One joint draw at the new points for each set of values, with `mean` and `target` as in `predict`.

        A dense field draws up to 3,000 points exactly. Otherwise each point in turn is given its `neighbors` among
        the sites and the earlier points. Each point has the share 10⁻⁸ of its variance to itself, or 4 · 10⁻⁵ in
        float32, so that points may lie arbitrarily close.

        Examples:
            >>> field.simulate(jax.random.key(0), jnp.tile(values, (100, 1)), np.ones((4, 2))).shape
            (100, 4)
        """
        residuals, new, new_mean, target = self._asked(values, new, mean, target)
        normals = jax.random.normal(key, (len(residuals), len(new)), residuals.dtype)
        given = self.covariance, self.sites, residuals, new, normals
        if neighbors is None:
            neighbors = self._usual_neighbours() or (AUTOMATIC_NEIGHBOURS if len(new) > _LARGEST_EXACT else None)
        if neighbors is None:
            drawn = factoring(conditioning.drawn_exactly, *given, target=target)
        else:
            check_count("neighbors", neighbors)
            known, points = (places_of(centres_of(own), self.covariance) for own in (self.sites, new))
            metrics = self.plan and self.plan.metrics
            near = neighbours_of(points[conditioning.path(len(new))], known, neighbors, metrics, in_turn=True)
            drawn = factoring(conditioning.drawn_in_turn, *given, near, target=target)
        return new_mean + drawn.reshape(*np.shape(values)[:-1], len(new))


class _FromWhite(dist.transforms.Transform):
    """`from_white`, in the form that NumPyro composes."""

    domain = constraints.real_vector
    codomain = constraints.real_vector

    def __init__(self, field: GaussianField):
        self.field = field

    def __call__(self, x: Array) -> Array:  # type: ignore[override]
        return self.field.from_white(x)

    def _inverse(self, y: Array) -> Array:  # type: ignore[override]
        return self.field.to_white(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:  # type: ignore[override]
        return self.field.base_dist.log_prob(x) - self.field.log_prob(y)

    def tree_flatten(self) -> tuple:
        return (self.field,), (("field",), {})
