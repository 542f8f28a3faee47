"""A covariance whose variance, range, anisotropy and nugget change smoothly over the region.

The model starts from a stationary *base*. Smooth functions of location, the *surfaces*, scale its variance and nugget
and stretch its distances. `surfaces.py` holds fitted surfaces, and `convolution.py` the formula of the covariance.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import Numeric, precise
from jaxgeo.core.declarations import Declaration, Function
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.linalg.local_kriging import NeighbourhoodCovariances
from jaxgeo.core.linalg.solvers import Solver
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.messages import check_choice, check_positive, listing, warn
from jaxgeo.covariance.anisotropy import Anisotropic, acts_as_stationary
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, Sum, nested_models
from jaxgeo.covariance.convolution import Kernels, WithKernels
from jaxgeo.covariance.families import Cubic, HoleEffect, Isotropic, Spherical
from jaxgeo.covariance.place_dependent import Varying
from jaxgeo.covariance.surfaces import Surfaces
from jaxgeo.covariance.unbounded import check_sill

PARTS = ("variance", "range", "anisotropy", "nugget")  # the properties of the base that may vary
_FACTORS = ("variance", "range", "nugget")
_OF_BASE = ("sill", "range", "smoothness", "azimuth", "ratio", "dip", "vertical_ratio", "plunge")
_REAL = Declaration((-np.inf, np.inf))


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _as_surfaces(given: Surfaces | Callable | None) -> Surfaces | Function | None:
    return given if isinstance(given, Surfaces) else Function.of(given)


def _from_factors(factors: object, dimension: int, vary: tuple[str, ...]) -> Array:
    """Convert the dictionary that a user's function returns for one point into the values of the surfaces."""
    if not isinstance(factors, Mapping):
        raise ValueError("The function for surfaces must give a dictionary, such as {'variance': 2.0, 'range': 0.5}.")
    for name in factors:
        check_choice("surface", name, (*_FACTORS, "azimuth", "ratio"))
        part = name if name in _FACTORS else "anisotropy"
        if part not in vary:
            raise ValueError(f"The surfaces give {name!r}, and vary does not let the {part} vary. Leave one out.")
    variance, length, nugget = (jnp.log(jnp.squeeze(factors.get(name, 1.0))) for name in _FACTORS)
    if "ratio" not in factors and "azimuth" not in factors:
        return jnp.stack([variance, length, nugget])
    if dimension < 2:
        raise ValueError("A transect has no anisotropy. Leave azimuth and ratio out of the surfaces.")
    ratio = jnp.squeeze(factors.get("ratio", 1.0))
    angle = 2 * jnp.deg2rad(jnp.squeeze(factors.get("azimuth", 0.0)))
    stretch = (1 / ratio - ratio) / 2
    return jnp.stack([variance, length, nugget, -stretch * jnp.cos(angle), stretch * jnp.sin(angle)])


def is_valid_in_every_dimension(model: Covariance) -> bool:
    """Whether the model is made of isotropic structures that are valid in every dimension."""
    allowed = (Sum, Anisotropic, Nugget, Isotropic)
    return all(
        isinstance(x, allowed) and not isinstance(x, Spherical | Cubic | HoleEffect) for x in nested_models(model)
    )


class Nonstationary(Varying):
    """A covariance whose variance, range, anisotropy and nugget vary with location (Paciorek and Schervish 2006).

    Smooth functions of location, the `surfaces`, modify a stationary `base`. Without surfaces, the model is still to be
    fitted: `kriging.fit` and `regression.fit` estimate the base and the surfaces, and `covariance="nonstationary"` also
    chooses the base. With surfaces it is used as it is, like any covariance. Its `variogram` is that of the base, which
    after a fit is the average over the sites.

    Attributes:
        base: a stationary covariance of one variable in space, with any nugget.
        surfaces: the surfaces of an earlier fit, or a JAX function or Equinox module. A function takes one point, in
            the table's own coordinates, and returns a dictionary. Its entries "variance", "range" and "nugget" multiply
            those of the base. Its "azimuth" and "ratio" stretch the plane without changing areas, so that the range
            along the azimuth is multiplied by 1 / √ratio.
        vary: which of "variance", "range", "anisotropy" and "nugget" a fit lets vary.
        covariates: the names of columns on which the surfaces also depend. In a pure function, their values follow the
            coordinates of each point.
        penalty: a factor on the penalty that smooths the surfaces. At the default of 1, the data choose its strength.

    Examples:
        >>> from jaxgeo.covariance import Exponential, Nonstationary
        >>> model = Nonstationary(Exponential(1.0, 10.0), lambda point: {"variance": 1 + point[0] / 10})
        >>> print(model(jnp.array([[0.0, 0.0], [30.0, 0.0]])))
        [[1.  0.1]
         [0.1 4. ]]
    """

    surfaces: Surfaces | Function | None = eqx.field(default=None, converter=_as_surfaces)
    vary: tuple[str, ...] = eqx.field(static=True, kw_only=True, default=PARTS, converter=_names)
    covariates: tuple[str, ...] = eqx.field(static=True, kw_only=True, default=(), converter=_names)
    penalty: float = eqx.field(static=True, kw_only=True, default=1.0)

    def __check_init__(self) -> None:
        base = self.base
        if not isinstance(base, Covariance) or base.has_time or base.responses or not acts_as_stationary(base):
            raise ValueError(
                f"The base of Nonstationary is a stationary covariance of one variable in space, such as "
                f"Exponential(1, 300) + Nugget(0.1), and not {base!r}. Put the Nonstationary inside a Separable or a "
                "Coregional."
            )
        check_sill(base, "Nonstationary")
        for name in self.vary or [None]:
            check_choice("entry of vary", name, PARTS)
        check_positive("penalty", self.penalty)
        if not isinstance(self.surfaces, Surfaces | Function | None):
            raise ValueError(f"surfaces must be a function of one point, or those of a fit, and not {self.surfaces!r}.")
        if self.is_stretched and not is_valid_in_every_dimension(base):
            raise ValueError(
                f"A range that varies needs a family that is valid in every dimension, and {base} is not. Use the "
                "exponential, Matérn, Gaussian, powered exponential or rational quadratic, or vary=('variance', "
                "'nugget')."
            )

    def _declaration(self, field: str) -> Declaration | None:
        """Declare the numbers in a user's module as parameters. Fitted surfaces stay fixed."""
        return _REAL if field == "surfaces" and isinstance(self.surfaces, Function) else None

    def __getattr__(self, name: str) -> Scalar:
        """Look up the sill, range, smoothness or anisotropy in the base, if it is a single structure."""
        if name not in _OF_BASE:
            raise AttributeError(f"'Nonstationary' object has no attribute {name!r}")
        return getattr(self.base, name)

    @property
    def is_stretched(self) -> bool:
        """Whether the range or the anisotropy may vary."""
        return "range" in self.vary or "anisotropy" in self.vary

    @property
    def parts(self) -> tuple[Covariance, ...]:
        """The components of the base, each with the same surfaces."""
        each = self.base.parts
        return tuple(dataclasses.replace(self, base=part) for part in each) if len(each) > 1 else (self,)

    @property
    def _summands(self) -> tuple[Covariance, ...]:
        return (self,)

    def _split(self, points: Array) -> tuple[Array, Array]:
        """Split points into their coordinates and any covariates.

        On the globe, a point with only two coordinates is put in the tangent plane at the origin.
        """
        size = points.shape[-1] - len(self.covariates)
        if isinstance(self.surfaces, Surfaces):
            size = len(self.surfaces.shape)
            if self.surfaces.is_geographic and points.shape[-1] == 2:
                points = jnp.concatenate([points, jnp.zeros_like(points[..., :1])], axis=-1)
        if points.shape[-1] not in (size, size + len(self.covariates)):
            further = f", and then {listing(self.covariates)}" if self.covariates else ""
            raise ValueError(
                f"These surfaces take {size} coordinates{further}, and the points have {points.shape[-1]} columns. For "
                "other places use the stationary model, which is the covariance's `base`."
            )
        return points[..., :size], points[..., size:]

    def _values(self, points: Array) -> Array:
        """The (..., p) values of the p surfaces at the points."""
        places, covariates = self._split(points)
        if isinstance(self.surfaces, Surfaces):
            return self.surfaces(places, covariates, self.origin)
        function: Callable = self.surfaces or (lambda _: {})
        own = self._restored(points)
        at_each = jax.vmap(lambda point: _from_factors(function(point), places.shape[-1], self.vary))
        return at_each(own.reshape(-1, own.shape[-1])).reshape(*points.shape[:-1], -1).astype(points.dtype)

    def _places(self, points: Array) -> Array:
        """The coordinates in which lags are measured. On the globe, they use the axes of the surfaces' own fit."""
        places = self._split(points)[0]
        return self.surfaces.turned(places, self.origin) if isinstance(self.surfaces, Surfaces) else places

    def _carried(self, points: Array) -> tuple[WithKernels, Array]:
        """Append the local parameters to each point, and return the covariance that reads them and those points."""
        points = as_points(jnp.asarray(points)[None])[0]  # a vector is one point here, and not a transect
        places = self._places(points)
        kernels = Kernels.of(jnp.unstack(self._values(points), axis=-1), places.shape[-1], self.is_stretched)
        return WithKernels.of(self.base, getattr(self.surfaces, "cutoff", None), places, kernels)

    def continuous(self, a: Array, b: Array) -> Array:
        model, a = self._carried(a)
        return model.continuous(a, self._carried(b)[1])

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        model, a = self._carried(a)
        return model.discrete(a, self._carried(b)[1], own)

    def _among(self, points: Array) -> Array:
        model, points = self._carried(points)
        return model._among(points)

    def around(self, points: Array, present: Array, errors: Array | None = None) -> NeighbourhoodCovariances:
        model, points = self._carried(points)
        return model.around(points, present, errors)

    @precise()
    def solver(self, sites: Array, plan: Plan | None = None) -> Solver:
        model, sites = self._carried(as_points(sites))
        return model.solver(sites, plan)

    def variogram(self, lags: Numeric | Sequence) -> Array:
        return self.base.variogram(lags)

    def anisotropic(self, *arguments: Scalar, **options: Scalar) -> Covariance:  # type: ignore[override]
        return dataclasses.replace(self, base=self.base.anisotropic(*arguments, **options))

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        surfaces = self.surfaces
        if isinstance(surfaces, Surfaces) and (
            surfaces.is_geographic != geographic or len(surfaces.origin.place) != len(origin)
        ):
            kind = "longitude and latitude" if surfaces.is_geographic else f"{len(surfaces.shape)} plain coordinates"
            warn(
                f"The surfaces of this covariance were fitted in {kind}, and cannot be placed among other "
                f"coordinates. Its stationary average, {self.base}, is used. To avoid this warning, give the "
                "covariance's `base`."
            )
            return self.base
        if self.origin is not None:
            return super().centred_on(origin, geographic)
        return dataclasses.replace(self, origin=Origin.of(origin, geographic))

    def __repr__(self) -> str:
        options = []
        if isinstance(self.surfaces, Function):
            options.append(repr(self.surfaces))
        elif self.surfaces is not None:
            options.append("fitted surfaces")
        if self.vary != PARTS:
            options.append(f"vary={self.vary}")
        if self.covariates:
            options.append(f"covariates={self.covariates}")
        if self.penalty != 1:
            options.append(f"penalty={self.penalty:g}")
        return f"Nonstationary({', '.join([repr(self.base), *options])})"


def is_unfitted(model: object) -> TypeGuard[Nonstationary]:
    """Whether the model is a `Nonstationary` whose surfaces have yet to be estimated."""
    return isinstance(model, Nonstationary) and model.surfaces is None


def on_average(model: Covariance) -> Covariance:
    """The model with each `Nonstationary` in it replaced by its stationary base."""

    def is_varying(part: object) -> TypeGuard[Nonstationary]:
        return isinstance(part, Nonstationary)

    return jax.tree.map(lambda part: part.base if is_varying(part) else part, model, is_leaf=is_varying)
