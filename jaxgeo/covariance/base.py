"""The base class of all covariances, the nugget, and sums of covariances.

A covariance has two pieces. The `continuous` piece depends only on where two points are. The `discrete` piece is the
nugget, which belongs to one measurement, so two measurements at the same site do not share it. A *structure* is one
component of a sum, other than its nugget.

A *point* is a vector along the last axis of an array. It holds the spatial coordinates, then any time, and then, if
there are several responses, the number of its response.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.declarations import Declaration, Parametric, with_functions_hidden
from jaxgeo.core.geometry.distance import as_points, squared_distance
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.linalg.local_kriging import NeighbourhoodCovariances
from jaxgeo.core.linalg.small_systems import with_variances
from jaxgeo.core.linalg.solvers import Dense, Solver
from jaxgeo.core.linalg.vecchia import Plan, Vecchia

Scalar = float | Array
SILL = Declaration(closed=True, unit="variance", symbol="sigma2")
NUGGET = SILL._replace(name="nugget", symbol="tau2")
RANGE = Declaration(unit="distance", symbol="phi", inverted=True)
SMOOTHNESS = Declaration((0.0, 100.0), bounds=(0.05, 20), uniform=(0.0, 2.0), start=0.8, symbol="nu")
# In a user's class, an undeclared field with one of these names has its usual meaning.
_UNDECLARED = {"sill": SILL, "nugget": NUGGET, "range": RANGE, "smoothness": SMOOTHNESS}


def gathered(sites: AnyArray, rows: Array) -> Array:
    """The (k, b, d) coordinates of the sites in (k, b) rows, for a batch of b sets of k sites.

    They are gathered one coordinate at a time, so that the batch is the last axis in memory.
    """
    return jnp.moveaxis(jnp.take(jnp.asarray(sites).T, rows, axis=1, mode="clip"), 0, -1)


class Covariance(Parametric):
    """The base class of covariance models. A model is a spatially continuous covariance plus a nugget.

    Models combine as `a + b`, `a * b` and `2 * a`. Calling a model on sites gives their covariance matrix. To write a
    model of your own, subclass this one, define `continuous`, and declare each parameter with `parameter`.

    Examples:
        >>> from jaxgeo.covariance import Exponential, Nugget
        >>> model = Exponential(2.0, 100.0) + Nugget(0.5)
        >>> sites = jnp.array([[0.0, 0.0], [100.0, 0.0]])
        >>> print(model(sites))
        [[2.5   0.736]
         [0.736 2.5  ]]
    """

    def __check_init__(self) -> None:
        """Wrap the functions in the fields of a user's class, so that the model can pass through `jax.jit`.

        A neural network in an undeclared field has functions among its leaves, which `jax.jit` would refuse.
        """
        for field in () if is_builtin(self) else dataclasses.fields(self):
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, with_functions_hidden(getattr(self, field.name)))

    @abstractmethod
    def continuous(self, a: Float[Array, "*batch d"], b: Float[Array, "*batch d"]) -> Float[Array, " *batch"]:
        """The covariance between the points `a` and `b`, without the nugget.

        The last axis of `a` and `b` holds the coordinates. Their other axes broadcast to the shape of the result.

        Examples:
            >>> float(model.continuous(sites[0], sites[0]))
            2.0
        """

    @property
    def nugget(self) -> Scalar:
        return 0.0

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        """The covariance that the nugget adds between measurements at the points `a` and `b`.

        `own` is 1 where the two are the same measurement, and 0 elsewhere.

        Examples:
            >>> model.discrete(sites[0], sites[0], 1.0)
            0.5
        """
        return self.nugget * own

    @property
    def has_time(self) -> bool:
        """Whether this is a space–time model, in which a point's last coordinate is its time."""
        return False

    @property
    def responses(self) -> int | None:
        """The number of variables in a multivariate model, or None in a model of one variable.

        In a multivariate model, a point's last coordinate is the number of its variable.
        """
        return None

    @property
    def reach(self) -> float:
        """The distance beyond which the covariance is exactly zero, or infinity if none is known."""
        return np.inf

    @property
    def is_stationary(self) -> bool:
        """Whether the covariance is known to depend only on the lag between two points."""
        return False

    @property
    def parts(self) -> tuple["Covariance", ...]:
        """The components of a sum. Any other model is its own single component."""
        return (self,)

    @property
    def _summands(self) -> tuple["Covariance", ...]:
        """The components that this model contributes when it is added to another."""
        return self.parts

    @precise()
    def between(self, a: Array, b: Array) -> Array:
        """The covariance between the points `a` and `b`, including the nugget wherever the two coincide.

        The shapes are those of `continuous`.

        Examples:
            >>> float(model.between(sites[0], sites[0]))
            2.5
        """
        return self.continuous(a, b) + self.discrete(a, b, (squared_distance(a, b) == 0).astype(a.dtype))

    @precise()
    def __call__(self, a: Float[AnyArray, "*batch n d"], b: Float[AnyArray, "m d"] | None = None) -> Array:
        """The covariance matrix between the (..., n, d) sites `a` and the (m, d) sites `b`.

        Without `b`, it is the matrix of measurements at `a`. The nugget then lies on the diagonal only, so repeated
        measurements of a site differ.
        """
        a = as_points(a)
        if b is None:
            pairs = a[..., None, :], a[..., None, :, :]
            return self.continuous(*pairs) + self.discrete(*pairs, jnp.eye(a.shape[-2], dtype=a.dtype))
        b = as_points(b)
        if a.shape[-1] != b.shape[-1]:
            raise ValueError(f"The two sets of sites have {a.shape[-1]} and {b.shape[-1]} coordinates.")
        return self.between(a[..., None, :], b[..., None, :, :])

    @precise()
    def among(self, sites: Float[AnyArray, "n d"], rows: Int[Array, "k b"]) -> Float[Array, "k k b"]:
        """The covariance matrices of measurements at many small sets of sites, as a (k, k, b) array.

        Args:
            sites: the (n, d) coordinates of all the sites.
            rows: (k, b) row numbers of `sites`. Each of the b columns lists one set of k sites.

        Examples:
            >>> model.among(sites, jnp.array([[0, 1, 1], [1, 0, 1]])).shape
            (2, 2, 3)
        """
        return self._among(gathered(sites, rows))

    def _among(self, points: Array) -> Array:
        """The (k, k, b) covariance matrices of measurements at (k, b, d) points."""
        own = jnp.eye(len(points), dtype=points.dtype)[..., None]
        return self.continuous(points[:, None], points) + self.discrete(points[:, None], points, own)

    def around(self, points: Array, present: Array, errors: Array | None = None) -> NeighbourhoodCovariances:
        # This sets up c neighbourhoods to krige from, each of k measurements at (c, k, d) points. `present` is false
        # where a neighbourhood has fewer than k, and `errors` holds any (c, k) known error variances.

        def matrices(points: Array, errors: Array | None) -> Array:
            return with_variances(self._among(points.mT), errors)

        variances = self.continuous(points, points) + self.discrete(points, points, 1.0)
        return NeighbourhoodCovariances(
            matrices, (points, errors), variances if errors is None else variances + errors, present
        )

    @precise()
    def solver(self, sites: Array, plan: Plan | None = None) -> Solver:
        """Factor the covariance matrix of measurements at the sites, and return an object that solves systems with it.

        Args:
            sites: the (n, d) coordinates.
            plan: the ordering and neighbours of Vecchia's approximation, from `jg.field.plan`. Without a plan, the full
                matrix is factored.

        Examples:
            >>> gram, log_det = model.solver(sites).gram(jnp.ones((2, 1)))  # 1′Σ⁻¹1 and log |Σ|
            >>> round(float(log_det), 3)
            1.742
        """
        return Dense(self(sites)) if plan is None else Vecchia(partial(self.among, sites), plan)

    @precise()
    def variogram(self, lags: Numeric | Sequence) -> Array:
        """The semivariance C(0) − C(h) at each of the `lags`, which are n distances or (n, d) lag vectors.

        Examples:
            >>> print(model.variogram([0, 100, 10_000]))
            [0.    1.764 2.5  ]
        """
        lags = as_points(jnp.atleast_1d(jnp.asarray(lags)))
        origin = jnp.zeros_like(lags)
        return self.between(origin, origin) - self.between(origin, lags)

    def anisotropic(
        self,
        azimuth: Scalar,
        ratio: Scalar,
        dip: Scalar = 0.0,
        vertical_ratio: Scalar = 1.0,
        plunge: Scalar | None = None,
    ) -> "Covariance":
        """This model with a range that depends on the direction. Along the main axis, the range is unchanged.

        Nothing varies along an axis whose ratio is infinite.

        Args:
            azimuth: the direction of the main axis, in degrees clockwise from north.
            ratio: the range across the main axis, as a multiple of the range along it.
            dip: in three dimensions, the angle in degrees by which the main axis rises.
            vertical_ratio: in three dimensions, the range along the third axis, as a multiple of the main range.
            plunge: in three dimensions, the rotation in degrees of the other two axes about the main one. This is
                GSLIB's third angle.

        Examples:
            >>> north_south = Exponential(2.0, 100.0).anisotropic(azimuth=0, ratio=0.5)
            >>> print(north_south.variogram([[0, 100], [50, 0]]))  # the range to the east is half as long
            [1.264 1.264]
        """
        from jaxgeo.covariance.anisotropy import Anisotropic

        return Anisotropic(
            base=self, azimuth=azimuth, ratio=ratio, dip=dip, vertical_ratio=vertical_ratio, plunge=plunge
        )

    def zonal(self, azimuth: Scalar = 0.0, dip: Scalar = 0.0) -> "Covariance":
        """This model with variation along one direction only.

        The direction is `azimuth` degrees clockwise from north, and rises by `dip` degrees. With `dip=90`, the model
        varies only with depth.

        Examples:
            >>> print(Exponential(2.0, 100.0).zonal(azimuth=0).variogram([[0, 100], [5000, 0]]))
            [1.264 0.   ]
        """
        return self.anisotropic(azimuth, np.inf, dip, np.inf)

    def warped(self, function: Callable) -> "Covariance":
        """This model in transformed coordinates: the covariance of s and t becomes that of f(s) and f(t).

        The `function` f is a JAX function or an Equinox module that maps one point to another. A fit gives it the
        table's own coordinates, with any time last, and estimates the parameters of a module.

        Examples:
            >>> print(Exponential(2.0, 100.0).warped(lambda point: point / 2).variogram([200]))
            [1.264]
        """
        from jaxgeo.covariance.place_dependent import Warped

        return Warped(self, function)  # type: ignore[arg-type]

    def scaled(self, function: Callable) -> "Covariance":
        """This model with a variance that depends on location: the covariance of s and t is multiplied by f(s) f(t).

        The `function` f returns one number for one point. It may be of the same kinds, and gets the same coordinates,
        as in `warped`.

        Examples:
            >>> print(Exponential(2.0, 100.0).scaled(lambda point: 1 + point[0] / 50)(sites).diagonal())
            [ 2. 18.]
        """
        from jaxgeo.covariance.place_dependent import Scaled

        return Scaled(self, function)  # type: ignore[arg-type]

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> "Covariance":
        """The same model for sites whose coordinates are measured from `origin`. A stationary model is unchanged.

        Args:
            origin: the point that becomes zero, in the table's own coordinates.
            geographic: whether those are longitude and latitude. A class of your own is then given km east, north and
                up from the origin, so that it can measure distances.

        Examples:
            >>> model.centred_on(np.array([180_000.0, 331_000.0]))
            Exponential(sill=2, range=100) + Nugget(sill=0.5)
        """
        from jaxgeo.covariance.place_dependent import Shifted

        return self if self.is_stationary or geographic else Shifted(self, origin=Origin.of(origin, False))

    def _declaration(self, field: str) -> Declaration | None:
        """The declaration of a field, or None if the field is not a parameter.

        In a user's class, an undeclared single number counts as a parameter. If it starts positive, it stays so.
        """
        value = getattr(self, field)
        is_number = isinstance(value, int | float | np.ndarray | Array) and not np.ndim(value)
        declared = super()._declaration(field)
        if declared or is_builtin(self) or not is_number:
            return declared
        positive = isinstance(value, jax.core.Tracer) or value > 0
        return _UNDECLARED.get(field, Declaration((0.0 if positive else -np.inf, np.inf), assumed=True))

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum(self._summands + other._summands) if isinstance(other, Covariance) else NotImplemented

    def __radd__(self, other: int) -> "Covariance":
        return self if other == 0 else NotImplemented  # so that the built-in sum works

    def __mul__(self, other: "Covariance | Scalar") -> "Covariance":
        from jaxgeo.covariance.products import Product, multiple

        if isinstance(other, Covariance):
            return Product(self, other)
        return multiple(self, other) if eqx.is_array_like(other) and not np.ndim(other) else NotImplemented

    __rmul__ = __mul__


class Nugget(Covariance):
    """Variation with no spatial correlation: measurement error, or structure finer than the sampling.

    Attributes:
        sill: the variance.

    Examples:
        >>> print(jg.covariance.Nugget(0.5).variogram([0, 1]))
        [0.  0.5]
    """

    sill: Scalar = NUGGET.field()

    def continuous(self, a: Array, b: Array) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(a.shape, b.shape)[:-1], a.dtype)

    @property
    def nugget(self) -> Scalar:
        return self.sill

    @property
    def reach(self) -> float:
        return 0.0

    @property
    def is_stationary(self) -> bool:
        return True


class Sum(Covariance):
    """A sum of covariances, also called nested structures. `a + b` makes one.

    Attributes:
        terms: the covariances that are added.

    Examples:
        >>> (jg.covariance.Spherical(1, 300) + jg.covariance.Nugget(0.1)).parts
        (Spherical(sill=1, range=300), Nugget(sill=0.1))
    """

    terms: tuple[Covariance, ...]

    def __check_init__(self) -> None:
        if len({term.responses for term in self.terms}) > 1:
            raise ValueError(
                "The terms of a sum must describe the same number of variables. Write each as Coregional(matrix, "
                "model) with matrices of one size, and a nugget as Coregional(matrix, Nugget(1))."
            )
        if len({term.has_time for term in self.terms if not is_noise(term)}) > 1:
            raise ValueError(
                "A space–time model can be added only to others, or to a Nugget. A structure in space alone goes "
                "into the first argument of SumMetric or ProductSum."
            )

    def continuous(self, a: Array, b: Array) -> Array:
        return sum((term.continuous(a, b) for term in self.terms[1:]), self.terms[0].continuous(a, b))

    @property
    def nugget(self) -> Scalar:
        return sum(term.nugget for term in self.terms)

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return sum((term.discrete(a, b, own) for term in self.terms if not lacks_nugget(term)), 0 * own)

    def variogram(self, lags: Numeric | Sequence) -> Array:
        return sum((term.variogram(lags) for term in self.terms[1:]), self.terms[0].variogram(lags))

    @property
    def has_time(self) -> bool:
        return any(term.has_time for term in self.terms)

    @property
    def responses(self) -> int | None:
        return self.terms[0].responses

    @property
    def parts(self) -> tuple[Covariance, ...]:
        return self.terms

    @property
    def reach(self) -> float:
        return max(term.reach for term in self.terms)

    @property
    def is_stationary(self) -> bool:
        return all(term.is_stationary for term in self.terms)

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        return Sum(tuple(term.centred_on(origin, geographic) for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def nested_models(model: Covariance) -> Iterator[Covariance]:
    """Yield the model, and every covariance that is nested in it at any depth."""
    yield model
    for inner in jax.tree.leaves(model, is_leaf=lambda node: node is not model and isinstance(node, Covariance)):
        if isinstance(inner, Covariance):
            yield from nested_models(inner)


def is_builtin(model: Covariance) -> bool:
    """Whether the model's own class is one of jaxgeo's. Models that are nested in it are not examined."""
    return type(model).__module__.startswith("jaxgeo.")


def bracketed(model: Covariance) -> str:
    """The model's repr, in brackets if it is a sum or a product, for use as a factor or before a method's name."""
    return f"({model})" if len(model.parts) > 1 or hasattr(model, "second") else repr(model)


def lacks_nugget(model: Covariance) -> bool:
    """Whether the model is known to have no nugget. This can be asked while JAX traces its parameters."""
    overrides_discrete = not is_builtin(model) and type(model).discrete is not Covariance.discrete
    if overrides_discrete:
        return False
    nugget = model.nugget
    return isinstance(nugget, float) and nugget == 0


def depends_on_place(model: Covariance, dimension: int) -> bool:
    """Whether the covariance changes when two points are moved together, in a space of this dimension.

    A model that is not known to be stationary is tested numerically, on scales from 2⁻⁶ to 2²¹.
    """
    if model.is_stationary:
        return False
    concrete = jax.tree.map(lambda x: np.ones(x.shape) if isinstance(x, jax.core.Tracer) else x, model)
    # At each scale, three irregularly placed points are compared with a shifted copy of themselves.
    points = 2.0 ** np.arange(-6, 22, 3)[:, None, None] * (1 + np.arange(3 * dimension).reshape(3, -1) ** 2 % 7 / 4)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        here, there = (np.nan_to_num(concrete(own)) for own in (points, points + 3 * points[:, :1]))
    return not np.allclose(here, there, rtol=1e-6, atol=1e-9 * np.abs(here).max())


def is_noise(model: Covariance) -> bool:
    """Whether the model is a pure nugget, of one variable or of several."""
    inner = getattr(model, "model", None) if model.responses else model
    return isinstance(inner, Nugget)


def on_host(model: Covariance) -> Covariance:
    """The model with Python numbers and NumPy arrays in place of JAX arrays, which is how a fit stores it."""
    return jax.tree.map(lambda x: float(x) if np.ndim(x) == 0 else np.asarray(x), model)
