"""Solving the kriging equations for a sample, from all its values or in moving neighbourhoods.

Several responses are stacked into one vector of values (see `Stacked`), so kriging and cokriging share their code.
`PredictionPoints` holds the prediction locations in that form. In array shapes, n counts the sites, c the prediction
locations and m the responses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.linalg.lapack import dpocon

from jaxgeo.core.compilation.parallel import apply_briefly, double_precision, map_chunks
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.execution import batch_size, chunk_size
from jaxgeo.core.hardware.machine import check_dense, one_blas_thread
from jaxgeo.core.hardware.padding import Padding, with_zeros
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.local_kriging import LocalPrediction
from jaxgeo.core.linalg.solvers import LARGEST_INVERTED, Dense, Kronecker, Solver, orthonormaliser
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.metrics import metric_of, plan_in
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.covariance.spacetime import without_spatial_nugget
from jaxgeo.covariance.unbounded import as_positive_definite
from jaxgeo.data import coincident
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import PredictionPoints, Stacked, at_places, by_response
from jaxgeo.inference.estimation.likelihood_fitting import usual_predecessors
from jaxgeo.kriging import change_of_support, compact_support, equations
from jaxgeo.kriging.choosing import LARGEST_GLOBAL
from jaxgeo.kriging.terms import with_term_values
from jaxgeo.latent.kriging import about_trend, from_all, from_neighbours
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.areas import blocks
from jaxgeo.prediction.areas.area_means import Part, supports
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.neighbourhoods import Neighbourhood, report_unpredictable
from jaxgeo.prediction.validation.reweighting import indispensable

_BLOCKS_AT_ONCE = 32
Moments = tuple[np.ndarray, np.ndarray]  # means and variances
_deleted = quickly_compiled(equations.deleted)
_deleted_rows = quickly_compiled(equations.deleted_rows)
_for_many = quickly_compiled(Conditioned.for_many)


def _reciprocal_condition(dense: Dense, count: int, standardised: bool) -> float:
    """The reciprocal condition number of the first `count` rows and columns of a matrix. The rest are padding.

    If `standardised`, the matrix is first scaled to a unit diagonal, so that the responses' units do not matter.
    """
    matrix, factor = (np.asarray(x)[:count, :count] for x in (dense.matrix, dense.factor))
    if standardised:
        scale = np.diagonal(matrix).clip(min=1e-300) ** -0.5
        matrix = matrix * scale * scale[:, None]
        factor = factor * scale[:, None]
    return dpocon(factor.T, np.abs(matrix).sum(axis=0).max())[0]


class NeighbourLimits(NamedTuple):
    """The limits of a moving neighbourhood, as `fit` describes them. With none, every prediction uses all sites.

    `layered` says whether sparser sites from farther off are added to the nearest ones.
    """

    neighbors: int | None
    radius: float | None
    layered: bool
    octant: int | None

    @property
    def moving(self) -> bool:
        return any(limit is not None for limit in (self.neighbors, self.radius, self.octant))


@dataclass(frozen=True, eq=False)
class Kriger:
    """The kriging equations of one sample with one covariance. Factorisations are made when first needed, and kept.

    Attributes:
        mean: the known coefficients of the trend, or None if they are estimated.
        places: the locations at which a model with no sill is to be simulated. The covariance that stands in for
            such a model must be valid there too.
        term_parameters: the parameters of the formula's random terms, by name.
    """

    sample: Sample
    covariance: Covariance
    mean: np.ndarray | None
    limits: NeighbourLimits
    places: np.ndarray | None = None
    term_parameters: Mapping[str, float] = field(default_factory=dict)

    def singular(self, where: str) -> ValueError:
        """The error to raise for an ill-conditioned covariance matrix. `where` is a phrase for its message."""
        cause = "some sites are too close for so smooth a model"
        remedy = "a small Nugget, such as a millionth of the sill"
        if self.covariance.responses:
            cause = f"{cause}, or its matrices make one response a copy of others"
            remedy = "a diagonal nugget matrix"
        return ValueError(
            f"The covariance matrix of {self.covariance} is too near singular (ill-conditioned) {where} to give a "
            f"right answer: {cause}. Add {remedy}."
        )

    @cached_property
    def _unstretched(self) -> tuple[Covariance, Anisotropic | None]:
        """The covariance without any anisotropy that all its structures share, and that anisotropy or None."""
        return (self.covariance, None) if self.sample.random else unstretched(self.covariance)

    def warp(self, points: np.ndarray) -> np.ndarray:
        """Map points to coordinates in which the shared anisotropy, if any, vanishes.

        This is cheaper than applying the anisotropy to the lag of every pair.
        """
        shape = self._unstretched[1]
        return points if shape is None else shape.warp(points, np)

    def trend(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split a design into the columns whose coefficients are unknown, and the known part of the mean."""
        if self.mean is None:
            return design, np.broadcast_to(0.0, design.shape[:-1])
        if not self.sample.random:
            return design[..., :0], design @ self.mean
        return design * (np.arange(design.shape[-1]) >= len(self.mean)), design[..., : len(self.mean)] @ self.mean

    def wanted(self, sites: np.ndarray, design: np.ndarray, signal: bool = False) -> PredictionPoints:
        """Prepare prediction locations for the equations. If `signal`, they share a nugget with no measurement."""
        points = self.warp(at_places(self.sample, sites, signal))
        return PredictionPoints(
            points[:, 0, : sites.shape[1]], points, *self.trend(by_response(design, self.sample.membership))
        )

    @cached_property
    def data(self) -> Stacked:
        """The stacked values less the known part of their mean, at points that have passed through `warp`."""
        whole = Stacked.of(self.sample)
        design, known = self.trend(whole.design)
        sites = self.warp(whole.sites)
        points = self.warp(whole.points)
        return whole._replace(sites=sites, points=points, design=design, values=whole.values - known)

    @cached_property
    @double_precision()
    def model(self) -> Covariance:
        """The covariance to compute with, including any random terms, for points that have passed through `warp`."""
        plain = self.sample.frame.centred(self._unstretched[0])
        plain = with_term_values(self.sample.with_terms(plain), self.term_parameters)
        points = self.data.points
        if self.places is not None:
            points = np.vstack([points, self.warp(at_places(self.sample, self.places, signal=True))[:, 0]])
        return as_positive_definite(in_closed_form(plain), points)

    def rows_at(self, sites: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The index in `data` of each of the (c, m) values at some locations, or −1 if it was not measured."""
        is_datum = ~np.isnan(coincident.data_at(self.sample, sites, design))
        found = np.full(is_datum.shape, -1)
        for index, (own, numbers) in enumerate(zip(self.sample.by_response, self.data.numbers.T, strict=True)):
            rows = coincident.any_row_at(own, sites[is_datum[:, index]])
            found[is_datum[:, index], index] = numbers[numbers >= 0][rows]
        return found

    @cached_property
    def observed(self) -> Observed:
        return self.data.observed()

    @cached_property
    def system(self) -> Conditioned:
        """The model conditioned on all values by an exact factorisation. An ill-conditioned matrix is refused."""
        check_dense(len(self.data.values), 5, "sites to krige from at once", "Give neighbors=32.")
        with one_blas_thread():
            system = equations.factor(self.observed, self.model)
            if not self._reciprocal_condition(system.solver) > 1e-14:
                raise self.singular("at these sites")
        return system

    def _reciprocal_condition(self, solver: Solver) -> float:
        if isinstance(solver, Kronecker):
            total = np.asarray(solver.spatial + solver.noise)
            across = np.linalg.det(total) / np.diagonal(total).prod().clip(min=1e-300)
            return across * np.min([_reciprocal_condition(own, len(self.data.sites), True) for own in solver.blocks])
        return _reciprocal_condition(cast(Dense, solver), len(self.data.values), bool(self.covariance.responses))

    @cached_property
    def _for_many(self) -> Conditioned:
        """The `system` in the form that is quickest for many predictions."""
        with one_blas_thread():
            small = len(self.observed.sites) <= LARGEST_INVERTED
            return jax.block_until_ready(_for_many(self.system)) if small else self.system

    def widened(self, design: np.ndarray) -> np.ndarray:
        """A design with columns of zeros added, to match the padded design of the data."""
        return with_zeros(design, len(design), self.observed.design.shape[1])

    @cached_property
    @double_precision()
    def neighbourhood(self) -> Neighbourhood:
        count, radius, layered, octant = self.limits
        data = self.data
        # A radius and sectors refer to the original coordinates, and not to the deformed plane of a deformation.
        grounded = (radius or octant) and varies_with_location(self.covariance) and not self.covariance.has_time
        metric = np.asarray if grounded else metric_of(self.model, data.sites)
        numbers = data.numbers if self.covariance.responses else None
        return Neighbourhood(
            sites=data.sites,
            count=count,
            radius=radius,
            warp=metric,
            layered=layered,
            octant=octant,
            axes=len(self.sample.coords),
            numbers=numbers,
        )

    def _given_all(self) -> Conditioned:
        """The model conditioned on all values, whatever the neighbourhood.

        For a large sample with a moving neighbourhood, this uses Vecchia's approximation.
        """
        data = self.data
        plan = None
        if self.limits.moving and len(data.values) > LARGEST_GLOBAL:
            count = max(round(max(20, usual_predecessors(self.sample)) * len(data.sites) / len(data.values)), 4)
            plan = plan_in(self.neighbourhood.warp, data.sites, count, data.numbers)
        return equations.factor(data.observed(plan), self.model) if self.limits.moving else self.system

    @cached_property
    @double_precision()
    def whole(self) -> Conditioned:
        """The model conditioned on all values, without the factored matrix, which takes much memory."""
        return jax.device_get(replace(self._given_all(), solver=None))  # type: ignore[arg-type]

    @property
    def is_local(self) -> bool:
        """Whether each neighbourhood estimates its own trend.

        A trend with random terms is always estimated from all the data.
        """
        return self.limits.moving and not self.sample.random

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of the unknown coefficients from all values, and the U for which U′U is its precision."""
        if not self.data.design.shape[1]:
            return np.zeros(0), np.zeros((0, 0))
        terms = slice(self.data.design.shape[1])
        return np.asarray(self.whole.coefficients[terms]), np.asarray(self.whole.coefficient_root[terms, terms])

    def _from_all(
        self, model: Covariance, wanted: PredictionPoints, offsets: np.ndarray | None, progress: bool
    ) -> Moments:
        sites = np.asarray(self.observed.sites)
        shape = wanted.known.shape
        new, design = (x.reshape(wanted.known.size, x.shape[2]) for x in (wanted.points, wanted.design))
        design = self.widened(design)
        found = compact_support.krige(self.system, model, sites, new, design, progress) if offsets is None else None
        if found is None:
            task = Partial(from_all, self._for_many, model, sites, offsets, None)
            size = min(chunk_size(len(sites)), 2048) if offsets is None or len(offsets) <= 64 else 128
            found = map_chunks(task, (new, design), size, progress, run=apply_briefly)
        return found[0].reshape(shape) + wanted.known, found[1].reshape(shape)

    def _for_neighbours(self, wanted: PredictionPoints) -> tuple[Observed, np.ndarray]:
        """The data, and the design at the prediction locations, for kriging from neighbours.

        The trend's columns are padded, and made orthonormal so that their rank in a neighbourhood can be judged.
        """
        data = self.data
        basis = orthonormaliser(data.design)
        padding = Padding.of(data.design, dense=False)
        errors = None if data.errors is None else with_zeros(data.errors, len(padding.rows))
        points, columns, values = padding.filled(data.points, data.design @ basis, data.values)
        design = with_zeros(wanted.design @ basis, *wanted.known.shape, len(padding.terms))
        return Observed(points, columns, values, errors=errors), design

    def _local_task(
        self, model: Covariance, wanted: PredictionPoints, offsets: np.ndarray | None
    ) -> tuple[Partial, tuple]:
        """The function that kriges from neighbours, and the arguments that it takes after their rows."""
        if not self.is_local:
            data = Observed(self.data.points, self.data.design, self.data.values, errors=self.data.errors)
            return Partial(about_trend, model, data, offsets, self.coefficients), (wanted.points, wanted.design)
        observed, design = self._for_neighbours(wanted)
        return Partial(from_neighbours, model, observed, offsets, None), (wanted.points, design)

    def _checked(self, local: LocalPrediction, empty: np.ndarray, wanted: PredictionPoints, quiet: bool) -> Moments:
        """The means and variances from neighbourhoods, with NaN where one is `empty` or does not determine the trend.

        An ill-conditioned neighbourhood raises an error.
        """
        if not local.stable.all():
            raise self.singular(f"in {(~local.stable).sum():,} neighbourhoods")
        # With a known mean and no neighbour, the mean and the sill are the right answer.
        gaps = report_unpredictable(empty & (self.mean is None), np.asarray(local.estimable), quiet)
        return np.where(gaps, np.nan, local.mean + wanted.known), np.where(gaps, np.nan, local.variance)

    def _warped(self, offsets: np.ndarray, wanted: PredictionPoints) -> np.ndarray:
        """A block's offsets after `warp`, with zeros for any further coordinates that the points have."""
        return with_zeros(self.warp(offsets), len(offsets), wanted.points.shape[2])

    def krige(
        self, wanted: PredictionPoints, progress: bool, offsets: np.ndarray | None = None, quiet: bool = False
    ) -> Moments:
        """The (c, m) kriging means and variances of new measurements, or of the blocks whose points are at `offsets`.

        If `quiet`, there is no warning about results that are NaN, and the caller must report them.
        """
        model = self.model
        if offsets is not None:
            model = without_spatial_nugget(model)
            offsets = self._warped(offsets, wanted)
        if not self.limits.moving:
            return self._from_all(model, wanted, offsets, progress)
        task, rest = self._local_task(model, wanted, offsets)
        local, empty = self.neighbourhood.map(task, wanted.sites, rest, None, progress)
        return self._checked(local, empty, wanted, quiet)

    def in_original_units(
        self,
        wanted: PredictionPoints,
        offsets: np.ndarray,
        scales: Sequence[Scale],
        nugget: bool,
        progress: bool,
        shift: np.ndarray | None,
    ) -> change_of_support.BlockDistributions:
        """The distributions of block means, for responses that are back-transformed before they are averaged.

        Args:
            offsets: the positions of a block's points, relative to its centre.
            scales: the back-transformation of each response.
            nugget: whether the values that are averaged include the nugget.
            shift: the (c, m) values of the formula's offset term, if it has one.
        """
        means, variances = self.krige(wanted, progress, offsets)
        linear = np.stack([means if shift is None else means + shift, variances], axis=-1)
        lost = np.isnan(linear[..., 0])
        linear[lost] = 0
        offsets, weights = blocks.thinned_offsets(offsets)
        found = []
        for index, scale in enumerate(scales):
            own = change_of_support.BlockSupport(
                model=without_spatial_nugget(self.model),
                whole=self.model,
                offsets=self._warped(offsets, wanted),
                weights=weights,
                nugget=float(nugget),
                scale=Scale("", scale.steps),
            )
            if self.limits.moving:
                observed, design = self._for_neighbours(wanted)
                rows = wanted.points[:, index], design[:, index], linear[:, index]
                task = Partial(change_of_support.from_neighbours, observed, own)
                found.append(self.neighbourhood.map(task, wanted.sites, rows, None, progress, _BLOCKS_AT_ONCE))
            else:
                rows = wanted.points[:, index], self.widened(wanted.design[:, index]), linear[:, index]
                task = Partial(change_of_support.from_all, self._for_many, self.observed.sites, own)
                found.append(map_chunks(task, rows, _BLOCKS_AT_ONCE, progress))
        return change_of_support.BlockDistributions.of(found, scales, lost)

    def over(self, cells: PredictionLocations, parts: list[Part], progress: bool) -> Moments:
        """The (areas, m) means and variances of the signal's averages over some areas, kriged from all values."""
        areas, known = supports(partial(self.wanted, signal=True), cells, parts)
        task = Partial(equations.over_areas, self._for_many, without_spatial_nugget(self.model), self.observed.sites)
        mean, variance = map_chunks(task, (areas._replace(design=self.widened(np.asarray(areas.design))),), 4, progress)
        return mean.reshape(known.shape) + known, variance.reshape(known.shape)

    @property
    def _own(self) -> tuple[PredictionPoints, np.ndarray]:
        """The data as prediction locations, one for each value, and the index of the site of each value."""
        data = self.data
        site, response = np.nonzero(self.data.numbers >= 0)
        known = self.sample.values[site, response] - data.values
        return PredictionPoints(data.sites[site], data.points[:, None], data.design[:, None], known[:, None]), site

    def _by_site(self, moments: Moments) -> Moments:
        """Arrange the results at `_own` as (n, m) arrays, and add each value's known error variance."""
        data = self.data
        mean, variance = moments
        return data.spread(mean[:, 0]), data.spread(variance[:, 0] + (0 if data.errors is None else data.errors))

    def in_folds(self, folds: np.ndarray, progress: bool) -> Moments:
        """The (n, m) means and variances of each site's values, kriged from neighbours in the other folds."""
        wanted, site = self._own
        task, rest = self._local_task(self.model, wanted, None)
        neighbours = self.neighbourhood.across(folds)[site]
        local, empty = map_chunks(task, (neighbours, *rest), batch_size(neighbours.shape[1]), progress)
        return self._by_site(self._checked(local, empty, wanted, quiet=True))

    def left_out(self, by_value: bool, progress: bool) -> Moments:
        """The (n, m) leave-one-out means and variances.

        If `by_value`, each value is left out alone. Otherwise all the responses of a row are left out together.
        """
        data = self.data
        several = bool(self.covariance.responses)
        if self.is_local:
            wanted, site = self._own
            own = np.arange(len(site))
            row = data.numbers[site]
            # `without` lists the values that each prediction may not use.
            if not several:
                without = own
            elif by_value:
                without = np.where(row == own[:, None], row, -1)
            else:
                without = row
            task, rest = self._local_task(self.model, wanted, None)
            local, empty = self.neighbourhood.map(task, wanted.sites, rest, without, progress)
            return self._by_site(self._checked(local, empty, wanted, quiet=True))
        with one_blas_thread():
            if by_value or not several:
                residual, variance = (data.spread(np.asarray(x)) for x in _deleted(self._given_all()))
            else:
                found = _deleted_rows(self._given_all(), data.padded_numbers)
                residual, variance = (np.asarray(x)[: len(data.sites)] for x in found)
        lost = indispensable(self.sample) & (self.mean is None)
        return np.where(lost[:, None], np.nan, self.sample.values - residual), variance
