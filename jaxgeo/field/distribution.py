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
from jaxgeo.field.tracing import call_factoring

Mean: TypeAlias = Numeric | Callable[[Array], Array]
"""A field's mean: one number, one for each site, or a JAX function or Equinox module of one point."""

_LARGEST_EXACT = 3000  # the most new points that are drawn from their exact joint covariance by default


class GaussianField(dist.TransformedDistribution):
    """The joint normal distribution of a field's values at n sites. It is a NumPyro distribution, and a pytree.

    A `Nugget` in the covariance is part of each value, so `log_prob` is then the likelihood of noisy measurements.
    Every method takes values with further axes before that of the sites, such as one of posterior draws.

    Args:
        covariance: any covariance that has a sill. Its numbers may be traced by JAX.
        sites: (n, d) coordinates, with any time last; or `Functionals`.
        mean: the field's mean: one number, one for each site, or a function of one point.
        plan: the result of `jg.field.plan`, for Vecchia's approximation. Without one the field is dense and exact. With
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
        needs_no_conversion = callable(mean) or isinstance(mean, float | Array)
        field_mean = Function.of(mean) if needs_no_conversion else np.asarray(mean)
        check_field(covariance, sites, field_mean, plan)
        check_sill(covariance, "A GaussianField", "Use jg.kriging.predict, or a family with a long range.")
        self._process = Process(covariance, sites, field_mean, plan)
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
        """The exact variance at each site, with any nugget. Vecchia's approximation has nearly the same."""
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
        results = call_factoring(function, self._process, values.reshape(-1, values.shape[-1]), *further)
        return jax.tree.map(lambda x: x.reshape(*values.shape[:-1], *x.shape[1:]), results)

    def log_prob(self, value: Float[AnyArray, "*draws n"], intermediates: object = None) -> Float[Array, " *draws"]:
        """The log density of each set of n values in `value`, with all its constants.

        `intermediates` is part of NumPyro's interface, and is ignored.

        Examples:
            >>> def at_range(length):
            ...     return jg.field.GaussianField(jg.covariance.Exponential(1.0, length), sites, 5.0).log_prob(values)
            >>> round(float(jax.grad(at_range)(2.0)), 3)
            -0.166
        """
        return self._along_sites(process.log_density, value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*draws n"]:  # type: ignore[override]
        """Draw the field's values. The draws are independent, and can be differentiated in the parameters.

        Args:
            key: a JAX random key.
            sample_shape: the shape of the draws, which comes before the axis of the sites in the result.

        Examples:
            >>> field.sample(jax.random.key(0), (10,)).shape
            (10, 3)
        """
        return self.from_white(jax.random.normal(key, self.shape(sample_shape), self._process.dtype))

    rsample = sample  # type: ignore[assignment]

    def sample_with_intermediates(self, key: Array, sample_shape: tuple[int, ...] = ()) -> tuple[Array, list]:  # type: ignore[override]
        return self.sample(key, sample_shape), []

    def from_white(self, z: Float[AnyArray, "*draws n"]) -> Float[Array, "*draws n"]:
        """Turn independent standard normals `z` into the field's values, of the same shape.

        The i-th normal is the i-th site's innovation: its standardised error, given the sites that are drawn before it.

        Examples:
            >>> print(field.from_white(jnp.array([1.0, 0.0, 0.0])))
            [6.    5.607 5.368]
        """
        return self._along_sites(process.from_white, z)

    def to_white(self, values: Float[AnyArray, "*draws n"]) -> Float[Array, "*draws n"]:
        """Turn the field's `values` back into the normals that `from_white` takes.

        If the model holds, these are independent standard normals.

        Examples:
            >>> print(field.from_white(field.to_white(values)))
            [5.5 6.  4. ]
        """
        return self._along_sites(process.to_white, values)

    def _asked(
        self, values: AnyArray, new: Sites, mean: Numeric | None, target: str | None
    ) -> tuple[Array, Sites, Array, str]:
        """Check the arguments of `predict` or `simulate`.

        Return the (r, n) values less their mean, the new points, their mean, and one of `conditioning.TARGETS`.
        """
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
        """The default number of neighbours of a new point, or None for a dense field, which uses all sites."""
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
        """Predict the field at c new points or functionals by simple kriging.

        Args:
            values: the field's values at the n sites.
            new: the (c, d) coordinates of the new points, or `Functionals`.
            mean: the field's mean at the new points. It is needed if the mean was given for each site.
            target: "signal" leaves any nugget out, and "measurement" includes it. By default a new point is predicted
                as a measurement, and a point that is a site gets its own value back. With functionals the default is
                the signal.
            neighbors: how many of the nearest sites to use, or their (c, k) row numbers. By default a dense field uses
                all sites. A field with a plan uses 32, or twice the plan's neighbours if that is more.

        Returns:
            The means and the variances. Each has any leading axes of `values`, and then one of the new points.

        Examples:
            >>> print(*field.predict(values, np.array([[1.0, 0.0], [50.0, 50.0]])))
            [6. 5.] [0. 1.]
        """
        residuals, new, new_mean, target = self._asked(values, new, mean, target)
        near = self._usual_neighbours() if neighbors is None else neighbors
        if near is not None:
            metrics = self.plan and self.plan.metrics
            near = neighbour_rows(near, centres_of(new), centres_of(self.sites), self.covariance, metrics)
        found = call_factoring(conditioning.moments, self.covariance, self.sites, residuals, new, near, target=target)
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
        """Draw the field jointly at c new points or functionals, once for each set of values at the sites.

        So that points may lie arbitrarily close, each gets independent noise of 10⁻⁸ times its variance, or 4 · 10⁻⁵
        times in float32.

        Args:
            key: a JAX random key.
            values: the field's values at the n sites.
            new: the (c, d) coordinates of the new points, or `Functionals`.
            mean: the field's mean at the new points. It is needed if the mean was given for each site.
            target: "signal" or "measurement", with the same meaning and default as in `predict`.
            neighbors: the points are drawn one after another, each given so many of the nearest sites and earlier
                points. By default a dense field draws up to 3,000 points exactly instead, and uses 32 neighbours for
                more. A field with a plan uses as many as `predict` does.

        Returns:
            The draws, with any leading axes of `values`, and then one of the new points.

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
            drawn = call_factoring(conditioning.drawn_exactly, *given, target=target)
        else:
            check_count("neighbors", neighbors)
            known, points = (places_of(centres_of(own), self.covariance) for own in (self.sites, new))
            metrics = self.plan and self.plan.metrics
            near = neighbours_of(points[conditioning.path(len(new))], known, neighbors, metrics, in_turn=True)
            drawn = call_factoring(conditioning.drawn_in_turn, *given, near, target=target)
        return new_mean + drawn.reshape(*np.shape(values)[:-1], len(new))


class _FromWhite(dist.transforms.Transform):
    """A field's `from_white`, as a NumPyro transform."""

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
