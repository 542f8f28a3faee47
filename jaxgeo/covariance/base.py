"""What every covariance can do, and the ways to combine them."""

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
from jaxgeo.core.linalg.local_kriging import Around
from jaxgeo.core.linalg.small_systems import with_variances
from jaxgeo.core.linalg.solvers import Dense, Solver
from jaxgeo.core.linalg.vecchia import Plan, Vecchia

Scalar = float | Array
SILL = Declaration(closed=True, unit="variance", symbol="sigma2")
NUGGET = SILL._replace(name="nugget", symbol="tau2")
RANGE = Declaration(unit="distance", symbol="phi", inverted=True)
SMOOTHNESS = Declaration((0.0, 100.0), bounds=(0.05, 20), uniform=(0.0, 2.0), start=0.8, symbol="nu")
# Version 0.2 had no declarations, and gave these fields of a user's class their meaning by name.
_UNDECLARED = {"sill": SILL, "nugget": NUGGET, "range": RANGE, "smoothness": SMOOTHNESS}


def gathered(sites: AnyArray, rows: Array) -> Array:
    """The (k, b, d) sites at (k, b) rows, stored with the batch last."""
    return jnp.moveaxis(jnp.take(jnp.asarray(sites).T, rows, axis=1, mode="clip"), 0, -1)


class Covariance(Parametric):
    """A spatially continuous covariance plus a nugget. Subclasses define `continuous`, and declare each `parameter`.

    Models combine as `a + b`, `a * b` and `2 * a`.

    Examples:
        >>> from jaxgeo.covariance import Exponential, Nugget
        >>> model = Exponential(2.0, 100.0) + Nugget(0.5)
        >>> sites = jnp.array([[0.0, 0.0], [100.0, 0.0]])
        >>> print(model(sites))
        [[2.5   0.736]
         [0.736 2.5  ]]
    """

    def __check_init__(self) -> None:
        """A network in an undeclared field has functions among its leaves, which `jax.jit` would refuse."""
        for field in () if is_builtin(self) else dataclasses.fields(self):
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, with_functions_hidden(getattr(self, field.name)))

    @abstractmethod
    def continuous(self, a: Float[Array, "*batch d"], b: Float[Array, "*batch d"]) -> Float[Array, " *batch"]:
        """The covariance without its nugget between (..., d) points, whose leading axes broadcast.

        Examples:
            >>> float(model.continuous(sites[0], sites[0]))
            2.0
        """

    @property
    def nugget(self) -> Scalar:
        return 0.0

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        """What the nugget adds between measurements at two points; `own` is 1 where they are one, and otherwise 0.

        Examples:
            >>> model.discrete(sites[0], sites[0], 1.0)
            0.5
        """
        return self.nugget * own

    @property
    def has_time(self) -> bool:
        """Whether a point's last coordinate is its time."""
        return False

    @property
    def responses(self) -> int | None:
        """For several variables, how many. A point's last coordinate then says which."""
        return None

    @property
    def reach(self) -> float:
        """The distance beyond which the covariance is exactly zero."""
        return np.inf

    @property
    def is_stationary(self) -> bool:
        """Whether it is known to depend on the lag alone."""
        return False

    @property
    def parts(self) -> tuple["Covariance", ...]:
        """The terms of a sum; any other model is its own single part."""
        return (self,)

    @property
    def _summands(self) -> tuple["Covariance", ...]:
        """What it brings to a larger sum."""
        return self.parts

    @precise()
    def between(self, a: Array, b: Array) -> Array:
        """As `continuous`, with the nugget wherever the two points coincide.

        Examples:
            >>> float(model.between(sites[0], sites[0]))
            2.5
        """
        return self.continuous(a, b) + self.discrete(a, b, (squared_distance(a, b) == 0).astype(a.dtype))

    @precise()
    def __call__(self, a: Float[AnyArray, "*batch n d"], b: Float[AnyArray, "m d"] | None = None) -> Array:
        """The covariance matrix between (..., n, d) and (m, d) sites, or of the measurements at `a` alone.

        In the second form the nugget lies on the diagonal only, so repeated measurements of a site differ.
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
        """The matrices of the measurements at (k, b) rows of the sites, with the batch last: (k, k, b).

        Examples:
            >>> model.among(sites, jnp.array([[0, 1, 1], [1, 0, 1]])).shape
            (2, 2, 3)
        """
        return self._among(gathered(sites, rows))

    def _among(self, points: Array) -> Array:
        own = jnp.eye(len(points), dtype=points.dtype)[..., None]
        return self.continuous(points[:, None], points) + self.discrete(points[:, None], points, own)

    def around(self, points: Array, present: Array, errors: Array | None = None) -> Around:
        # The measurements at (c, k, d) points, with their (c, k) known errors, as neighbourhoods to krige from.

        def matrices(points: Array, errors: Array | None) -> Array:
            return with_variances(self._among(points.mT), errors)

        variances = self.continuous(points, points) + self.discrete(points, points, 1.0)
        return Around(matrices, (points, errors), variances if errors is None else variances + errors, present)

    @precise()
    def solver(self, sites: Array, plan: Plan | None = None) -> Solver:
        """The factored covariance of measurements at the sites: dense, or approximated as the plan lays out.

        Examples:
            >>> gram, log_det = model.solver(sites).gram(jnp.ones((2, 1)))  # 1′Σ⁻¹1 and log |Σ|
            >>> round(float(log_det), 3)
            1.742
        """
        return Dense(self(sites)) if plan is None else Vecchia(partial(self.among, sites), plan)

    @precise()
    def variogram(self, lags: Numeric | Sequence) -> Array:
        """The semivariance C(0) − C(h) at a vector of distances, or at (n, d) lag vectors.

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
        """Keep the range along `azimuth` (degrees clockwise from north) and scale it by `ratio` across.

        In three dimensions the main axis rises by `dip` degrees, and `vertical_ratio` scales the third. `plunge`,
        GSLIB's third angle, turns the other two axes about the main one. Along an axis whose ratio is infinite
        nothing varies.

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
        """A structure that varies only along one direction; with `dip=90`, only with depth.

        Examples:
            >>> print(Exponential(2.0, 100.0).zonal(azimuth=0).variogram([[0, 100], [5000, 0]]))
            [1.264 0.   ]
        """
        return self.anisotropic(azimuth, np.inf, dip, np.inf)

    def warped(self, function: Callable) -> "Covariance":
        """This model at f(s) and f(t), for a JAX function or an Equinox module f that maps one point to another.

        A fit gives f the table's own coordinates, with any time last, and fits the numbers of a module.

        Examples:
            >>> print(Exponential(2.0, 100.0).warped(lambda point: point / 2).variogram([200]))
            [1.264]
        """
        from jaxgeo.covariance.place_dependent import Warped

        return Warped(self, function)  # type: ignore[arg-type]

    def scaled(self, function: Callable) -> "Covariance":
        """This model times f(s) · f(t), for an f that gives a number for one point. Otherwise it is as in `warped`.

        Examples:
            >>> print(Exponential(2.0, 100.0).scaled(lambda point: 1 + point[0] / 50)(sites).diagonal())
            [ 2. 18.]
        """
        from jaxgeo.covariance.place_dependent import Scaled

        return Scaled(self, function)  # type: ignore[arg-type]

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> "Covariance":
        """The same model for sites measured from `origin`; a stationary one is unchanged.

        On the globe, a class of your own is given km east, north and up from there, so that it can measure distances.

        Examples:
            >>> model.centred_on(np.array([180_000.0, 331_000.0]))
            Exponential(sill=2, range=100) + Nugget(sill=0.5)
        """
        from jaxgeo.covariance.place_dependent import Shifted

        return self if self.is_stationary or geographic else Shifted(self, origin=Origin.of(origin, False))

    def _declaration(self, field: str) -> Declaration | None:
        """A single number that a user's class does not declare is a parameter, and stays positive if it is so."""
        value = getattr(self, field)
        is_number = isinstance(value, int | float | np.ndarray | Array) and not np.ndim(value)
        if (declared := super()._declaration(field)) or is_builtin(self) or not is_number:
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
    """Nested structures, made by `+`.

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


def within(model: Covariance) -> Iterator[Covariance]:
    """The model, and all those that it is made of."""
    yield model
    for inner in jax.tree.leaves(model, is_leaf=lambda node: node is not model and isinstance(node, Covariance)):
        if isinstance(inner, Covariance):
            yield from within(inner)


def is_builtin(model: Covariance) -> bool:
    return type(model).__module__.startswith("jaxgeo.")


def bracketed(model: Covariance) -> str:
    """The model as a factor, or before a method's name."""
    return f"({model})" if len(model.parts) > 1 or hasattr(model, "second") else repr(model)


def lacks_nugget(model: Covariance) -> bool:
    """Whether it is known to have none, even while its numbers are traced."""
    has_own = not is_builtin(model) and type(model).discrete is not Covariance.discrete
    return not has_own and isinstance(nugget := model.nugget, float) and nugget == 0


def depends_on_place(model: Covariance, dimension: int) -> bool:
    """Whether moving two points together changes it. A class that does not say is tried, on scales from 2⁻⁶ to 2²¹."""
    if model.is_stationary:
        return False
    concrete = jax.tree.map(lambda x: np.ones(x.shape) if isinstance(x, jax.core.Tracer) else x, model)
    points = 2.0 ** np.arange(-6, 22, 3)[:, None, None] * (1 + np.arange(3 * dimension).reshape(3, -1) ** 2 % 7 / 4)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        here, there = (np.nan_to_num(concrete(own)) for own in (points, points + 3 * points[:, :1]))
    return not np.allclose(here, there, rtol=1e-6, atol=1e-9 * np.abs(here).max())


def is_noise(model: Covariance) -> bool:
    """Whether it is a nugget and nothing more, of one variable or of several."""
    inner = getattr(model, "model", None) if model.responses else model
    return isinstance(inner, Nugget)


def on_host(model: Covariance) -> Covariance:
    """With Python numbers and NumPy arrays, as a fit keeps it."""
    return jax.tree.map(lambda x: float(x) if np.ndim(x) == 0 else np.asarray(x), model)
