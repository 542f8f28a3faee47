"""The search space in which a covariance is fitted: coordinates for its parameters, their limits, and starting values.

The *template* is the covariance to be fitted. It gives the form of the model, the values of the parameters that stay
fixed, and one starting point.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.messages import check_choice
from jaxgeo.core.neighbours.search import spacing
from jaxgeo.core.numerics.optimising import Limits
from jaxgeo.core.parameter_transforms import Coordinates, Factor, Logarithm, Proportional, Root, RootThenLogarithm
from jaxgeo.core.parameters import Parameter, parameters_of, with_leaves
from jaxgeo.covariance.anisotropy import AZIMUTH
from jaxgeo.covariance.base import Covariance

LEAST_SHARE = 1e-8  # the smallest sill, as a share of the data's variance
FARTHEST = 100  # the factor by which a range may lie below the shortest lag, or above the longest


class Scales(NamedTuple):
    """The typical sizes in the data, such as their variance and lags, which set the limits and starts of a search."""

    variance: float
    shortest: float  # the shortest lag in space
    longest: float  # the longest lag in space
    dimension: int  # the number of spatial coordinates
    times: tuple[float, float] | None = None  # the shortest and longest lags in time
    matrix: np.ndarray | None = None  # a rough covariance matrix of several responses at one site
    units: Mapping[str, float] = MappingProxyType({})  # the typical variance of each random term, by its symbol

    def at(self, sites: np.ndarray) -> "Scales":
        """These scales with the lags of other sites: their spacing, and half the diagonal of their bounding box."""
        return self._replace(shortest=spacing(sites), longest=float(np.linalg.norm(np.ptp(sites, axis=0))) / 2)


def _transform(own: Parameter, scales: Scales, log_sills: bool) -> Proportional:
    """Choose the map from the search's coordinates to one parameter.

    With many sites, the likelihood has a thin ridge along which sill and range grow together. With `log_sills`, the
    search uses the logarithm of the sill, in which that ridge is straight.
    """
    declared = own.declared
    ones = np.ones(np.shape(own.value))
    if declared.matrix:
        assert scales.matrix is not None
        sds = np.sqrt(np.diagonal(scales.matrix))
        return Factor(np.outer(sds, sds))
    if declared.unit == "variance":
        unit = ones if own.relative else ones * scales.units.get(own.symbol, scales.variance)
        is_logged = log_sills and not own.is_nugget and not scales.times
        if scales.units:  # the variances of random terms can be far apart, and any of them can vanish
            return RootThenLogarithm(np.asarray(unit))
        return Logarithm(np.asarray(unit)) if is_logged else Root(np.asarray(unit))
    if declared.unit == "precision":
        return Root(np.asarray(1 / scales.variance if scales.matrix is None else 1.0))
    if declared.unit == "angle":
        return Proportional(np.asarray(np.rad2deg(ones)))
    if declared.support[0] == 0 and not declared.closed:
        return Logarithm(ones)
    return Proportional(np.asarray(ones * (np.abs(own.value).max() or 1.0)))


def _limits(own: Parameter, transform: Proportional, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits of one parameter, in the search's coordinates."""
    if own.declared.matrix:
        return transform.limits(LEAST_SHARE, 1e6)
    usual = dict.fromkeys(("variance", "precision"), (LEAST_SHARE, 1e6))
    usual["distance"] = scales.shortest / FARTHEST, scales.longest * FARTHEST
    if scales.times:
        soonest = scales.times[0] / FARTHEST
        latest = scales.times[1] * FARTHEST
        usual["speed"] = scales.shortest / latest, scales.longest / soonest
        if own.part == "time":
            usual["distance"] = soonest, latest
    least, most = own.declared.support
    low = transform.locate(least + 1e-9 * abs(least) if least > -np.inf else least)
    high = transform.locate(most)
    if bounds := own.declared.bounds or usual.get(own.declared.unit or ""):
        return tuple(np.clip(end, low, high) for end in transform.limits(*bounds))
    return low, high


class _Guess(NamedTuple):
    """One starting point of a search, described without reference to a particular model."""

    lengths: tuple[float, ...]  # the ranges in space
    share: float  # the nuggets' share of the variance
    azimuth: float
    span: float  # the range in time
    terms: float  # the factor on the typical variances of random terms

    def values(self, free: list[Parameter], transforms: list[Proportional], scales: Scales) -> Iterator[Numeric]:
        """Yield the starting value of each free parameter."""
        variances = [own for own in free if own.declared.unit == "variance"]
        sills = sum(not own.is_nugget and not own.declared.matrix for own in variances)
        matrices = sum(own.declared.matrix for own in variances)
        part = (1 - self.share) / max(sills, matrices - 1, 1)  # each structure's share of the variance
        nuggets = max(sum(own.is_nugget and not own.declared.matrix for own in variances), 1)
        length = np.sqrt(2 * scales.shortest * scales.longest)
        lengths = iter(self.lengths)
        slope = part * (scales.variance if scales.matrix is None else 1.0) / length
        for own, transform in zip(free, transforms, strict=True):
            match own.declared.unit:
                case "variance" if own.declared.matrix:
                    yield np.asarray(scales.matrix) * (self.share if own.is_nugget else part)
                case "variance" if own.symbol in scales.units:
                    yield transform.unit * part * self.terms
                case "variance":
                    yield transform.unit * (self.share / nuggets if own.is_nugget else part)
                case "distance" if own.part == "time":
                    yield self.span
                case "distance" if own.part == "joint":
                    yield 2 * length
                case "distance":
                    yield next(lengths)
                case "precision" | "slope" | "speed" as unit:
                    yield {"precision": transform.unit, "slope": slope, "speed": 2 * length / self.span}[unit]
                case _ if own.declared == AZIMUTH:
                    yield self.azimuth
                case _:
                    yield own.declared.start or own.value


def _guesses(free: list[Parameter], scales: Scales) -> Iterator[_Guess]:
    """The starting points: all combinations of a few ranges, nugget shares, directions and variances of terms."""
    count = sum(own.is_range and own.part != "joint" for own in free)
    ranges = np.geomspace(2 * scales.shortest, scales.longest, 3 + max(count, 1))
    spreads: list = list(itertools.permutations(ranges, count)) if count < 3 else [ranges[1:]]
    if scales.units and count > 1:  # each field has its own data, so their ranges need not differ
        spreads = [(length,) * count for length in ranges[1:-1]]
    shares = (0.05, 0.5) if any(own.is_nugget for own in free) else (0.0,)
    azimuths = (0.0, 45.0, 90.0, 135.0) if any(own.declared == AZIMUTH for own in free) else (0.0,)
    spans = np.geomspace(scales.times[0], scales.times[1] / 4, 4)[:3] * 2 if scales.times else [1.0]
    terms = (1.0, 0.003) if scales.units else (1.0,)  # the likelihood of a smooth can have a peak near each
    return map(_Guess._make, itertools.product(spreads, shares, azimuths, spans, terms))


def free_parameters(template: Covariance, dimension: int, fixed: Collection[str]) -> list[Parameter]:
    """The parameters of the template that a fit estimates, leaving out those named in `fixed`."""
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    for name in fixed:
        check_choice("parameter to fix", name, dict.fromkeys(own.name for own in parameters_of(template)))
    free = [own for own in parameters_of(template, dimension) if own.is_free and own.name not in fixed]
    if not free:
        raise ValueError("Every parameter is fixed, so there is nothing to fit. Use the covariance as it is.")
    return free


class SearchSpace(NamedTuple):
    """The space in which an optimiser searches for the free parameters of a covariance.

    Attributes:
        coordinates: the map from a position in this space to a covariance.
        starts: a row for each starting position. The first holds the template's own values.
        limits: the bounds of the coordinates, and the optimiser's limits on its steps.
    """

    coordinates: Coordinates
    starts: np.ndarray
    limits: Limits

    @classmethod
    def of(cls, template: Covariance, free: list[Parameter], scales: Scales, log_sills: bool = False) -> "SearchSpace":
        transforms = [_transform(own, scales, log_sills) for own in free]
        coordinates = Coordinates(with_leaves(template, {own.leaf: x for own, x in zip(free, transforms, strict=True)}))
        starts = [[own.value for own in free]]
        starts += [list(guess.values(free, transforms, scales)) for guess in _guesses(free, scales)]
        with np.errstate(all="ignore"):
            ends = [_limits(own, transform, scales) for own, transform in zip(free, transforms, strict=True)]
            low, high = map(np.concatenate, zip(*ends, strict=True))
            positions = np.clip([coordinates.locate(values) for values in starts], low, high)
        return cls(coordinates, positions, Limits(low, high, longest=1.0, steps=400))
