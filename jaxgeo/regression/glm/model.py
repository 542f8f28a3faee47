"""The data of a generalised linear spatial model, and the model at one value of its parameters.

Each of n rows has a linear predictor η = Xβ + W, with p coefficients β. The field W has one value at each of s sites,
which several rows may share. A marked point is a site followed by the two coordinates that `latent.site_effects.marked`
adds: whether it includes the site's nugget, and the variance of any known error.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import row_room, with_copies
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.linalg.solvers import orthonormaliser
from jaxgeo.core.linalg.vecchia import Plan, Waves
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance.metrics import metric_of_points, plan_in
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import Stacked
from jaxgeo.field.factors import DenseField, FieldPrior, SparseField
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.site_effects import WithSiteEffects, with_site_columns
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.censoring import CensoringLimits
from jaxgeo.likelihoods.measurements import Measurements
from jaxgeo.likelihoods.multivariate import JointMeasurements


class Cavity(NamedTuple):
    """The normal distribution of each row's η given all other rows, which expectation propagation calls its cavity."""

    mean: AnyArray
    variance: AnyArray


def latent_sites(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct values of W. Return the first row at each, and each row's number.

    Each response's value counts as a row, and a row with a known error has a value of W to itself.
    """
    data = Stacked.of(sample)
    if data.errors is None:
        return distinct(data.points)
    return distinct(np.column_stack([data.points, (data.errors > 0) * np.arange(1, len(data.errors) + 1)]))


def measurements_of(sample: Sample, family: Likelihood, room: int | None = None) -> Measurements:
    """The sample's values under this family. The last is repeated as padding, until there are `room` values."""
    present = ~np.isnan(sample.values)
    room = room or int(present.sum())
    values, sizes = (with_copies(x.reshape(present.shape)[present], room) for x in (sample.values, sample.sizes))
    offset = 0.0 if sample.offset is None else with_copies(sample.offset[present], room)
    if present.shape[1] == 1:
        limits = None if sample.limits is None else CensoringLimits.of(with_copies(sample.limits, room), values)
        return Measurements(family, values, sizes, offset, limits)
    responses = with_copies(np.nonzero(present)[1], room)
    rows = [np.flatnonzero(responses == index) for index in range(present.shape[1])]
    padded = [with_copies(own, row_room(len(own))) for own in rows]
    order = np.empty(room, int)
    for start, own in zip(np.cumsum([0, *map(len, padded)]), rows, strict=False):
        order[own] = start + np.arange(len(own))
    return JointMeasurements(family, values, sizes, offset + 0 * values, rows=tuple(padded), order=order)


def _unmixing(design: np.ndarray, unpenalised: int) -> np.ndarray:
    """The matrix by which the design is multiplied to give columns of unit mean square.

    The first `unpenalised` columns, those of the trend, are also made orthogonal. The columns of random terms may be
    linearly dependent on them, and so are only scaled.
    """
    sizes = np.sqrt(np.mean(design[:, unpenalised:] ** 2, axis=0))
    trend = orthonormaliser(design[:, :unpenalised]) * np.sqrt(len(design))
    return block_diag(trend, np.diag(1 / np.where(sizes > 0, sizes, 1))) if len(sizes) else trend


class Counts(eqx.Module):
    """The data and model of a response that is not normal: n values at s distinct sites.

    A row with a known error counts as a site of its own. Rows and sites may both be padded: a spare row repeats the
    last, and a spare site has no row.

    Attributes:
        latent: the model of η, whose covariance is for centred sites.
        measured: the values, with their likelihood.
        points: the (s, d + 2) marked sites.
        site: the (n,) index of each row's site.
        real: an (s,) mask of the sites that have a row.
        rows: an (n,) mask of the rows that are data, and not padding.
        design: the (n, p) design matrix.
        unmix: the (p, p) matrix that makes the design's columns orthogonal, with unit mean square.
        cavity: a guess at where the posterior lies. It makes sampling efficient, and has no effect on what is sampled.
        plan: the order and neighbours of Vecchia's approximation, or None for a dense field.
        width: the number of sites in each wave of the plan. A wave is a group of sites that can be computed at once.
        correlation: the name of the correlation function of a numbered model, or None for any other model.
    """

    latent: LatentModel
    measured: Measurements
    points: AnyArray
    site: AnyArray
    real: AnyArray
    rows: AnyArray
    design: AnyArray
    unmix: AnyArray
    cavity: Cavity
    plan: Plan | None = None
    width: int = eqx.field(static=True, default=0)
    correlation: str | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls, sample: Sample, latent: LatentModel, neighbors: int | None, cavity: Cavity, padded: bool = True
    ) -> "Counts":
        assert sample.counting is not None
        data = Stacked.of(sample)
        first, site = latent_sites(sample)
        row_count = row_room(len(site)) if padded else len(site)
        site_count = row_room(len(first)) if padded else len(first)
        place = np.arange(len(first))  # where each site is stored
        plan = None
        width = 0
        if neighbors:
            sites = data.points[first]
            waves = Waves.of(plan_in(metric_of_points(latent.covariance, sites), sites, neighbors).rows, sites)
            place = np.asarray(waves.places)
            site_count = len(waves.sites)
            plan = Plan(waves.rows.reshape(site_count, -1))
            width = waves.rows.shape[1]
        points = with_copies(with_site_columns(data.points[:1]), site_count)
        points[place] = with_site_columns(data.points[first], errors=0.0 if data.errors is None else data.errors[first])
        return cls(
            latent=latent,
            measured=measurements_of(sample, sample.counting.family, row_count),
            points=points,
            site=with_copies(place[site], row_count),
            real=np.bincount(place, minlength=site_count) > 0,
            rows=np.arange(row_count) < len(site),
            design=with_copies(data.design, row_count),
            unmix=_unmixing(data.design, len(sample.terms)),
            cavity=Cavity(*(with_copies(np.asarray(x), row_count) for x in cavity)),
            plan=plan,
            width=width,
        )

    def at(self, parameters: Parameters) -> "LinkedModel":
        latent = self.latent.at(parameters)
        unmix = latent.columns(self.unmix)
        mean, root = latent.prior(self.design) or NormalPrior.flat(len(unmix), unmix.dtype)
        return LinkedModel(
            counts=self,
            measured=replace(self.measured, likelihood=self.measured.likelihood._at(parameters)),
            covariance=WithSiteEffects(latent.covariance),
            beta=jnp.zeros(len(unmix), unmix.dtype) + latent.mean(jnp.eye(len(unmix), dtype=unmix.dtype)),
            unmix=unmix,
            root=root @ unmix,
            target=jnp.asarray(root @ mean),
        )

    def by_site(self, values: AnyArray) -> Array:
        """Sum values over the rows at each site."""
        return jnp.zeros((len(self.real), *values.shape[1:]), values.dtype).at[self.site].add(values)


class LinkedModel(eqx.Module):
    """The model η = offset + basis · γ + W at one value of the parameters.

    γ holds the coefficients of the well-scaled design `basis`, so that β = unmix · γ. Its prior is root · γ ~
    N(target, I). If β is among the parameters, it gives the offset and γ is empty.
    """

    counts: Counts
    measured: Measurements
    covariance: WithSiteEffects
    beta: Array
    unmix: Array
    root: AnyArray
    target: Array

    @property
    def offset(self) -> Array:
        return jnp.matmul(self.counts.design, self.beta)

    @property
    def basis(self) -> Array:
        return jnp.matmul(self.counts.design, self.unmix)

    @property
    def is_penalised(self) -> bool:
        """Whether the prior of γ may depend on the parameters, as that of random terms does."""
        return isinstance(self.covariance.base, WithTerms)

    @property
    def log_pivots(self) -> Array:
        """The logarithms of the diagonal of the `root`, or zero for a coefficient whose prior is flat."""
        pivots = jnp.diagonal(jnp.asarray(self.root))
        return jnp.log(jnp.abs(pivots) + (pivots == 0))

    def field(self) -> FieldPrior:
        """The prior of W at the sites, with a dense covariance or with Vecchia's approximation."""
        counts = self.counts
        if counts.plan is None:
            return DenseField(self.covariance, counts.points, counts.real)
        return SparseField(self.covariance, counts.points, counts.plan, counts.width)
