"""The data of a generalised linear model, and the model at one value of its parameters."""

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
from jaxgeo.core.linalg.solvers import balanced
from jaxgeo.core.linalg.vecchia import Plan, Waves
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance.metrics import metric_of_points, plan_in
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import Stacked
from jaxgeo.field.factors import DenseField, FieldPrior, SparseField
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.site_effects import WithSiteEffects, marked
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.censoring import CensoringLimits
from jaxgeo.likelihoods.measurements import Measurements
from jaxgeo.likelihoods.multivariate import JointMeasurements


class Cavity(NamedTuple):
    """The normal distribution of each row's η, given all other rows."""

    mean: AnyArray
    variance: AnyArray


def latent_sites(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each value of W, and the value that each row has. Each response's value is a row."""
    data = Stacked.of(sample)
    if data.errors is None:
        return distinct(data.points)
    return distinct(np.column_stack([data.points, (data.errors > 0) * np.arange(1, len(data.errors) + 1)]))


def measurements_of(sample: Sample, family: Likelihood, room: int | None = None) -> Measurements:
    """The sample's values under this family. The last is repeated until there are as many as the `room`."""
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
    """The trend's columns are made orthogonal. Penalised ones may depend on those, and are only scaled."""
    sizes = np.sqrt(np.mean(design[:, unpenalised:] ** 2, axis=0))
    trend = balanced(design[:, :unpenalised]) * np.sqrt(len(design))
    return block_diag(trend, np.diag(1 / np.where(sizes > 0, sizes, 1))) if len(sizes) else trend


class Counts(eqx.Module):
    """n values at s distinct sites, with their model. A row with a known error counts as a site of its own.

    Both may be padded: a spare row repeats the last, and a spare site has no row.

    Attributes:
        latent: the model of η, whose covariance is for centred sites.
        points: the (s, d + 2) marked sites.
        site: (n,) the site of each row.
        real: (s,) whether each site has a row.
        rows: (n,) whether each row is one of the data.
        design: (n, p) covariates.
        unmix: (p, p), which makes the design's columns orthogonal with unit mean square.
        cavity: where the posterior lies. It makes sampling efficient, and has no effect on what is sampled.
        width: how many sites each wave of Vecchia's `plan` has.
        correlation: the family of a numbered model, or None for any other.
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
        rows, room = (row_room(count) if padded else count for count in (len(site), len(first)))
        place = np.arange(len(first))
        plan = None
        width = 0
        if neighbors:
            sites = data.points[first]
            waves = Waves.of(plan_in(metric_of_points(latent.covariance, sites), sites, neighbors).rows, sites)
            place = np.asarray(waves.places)
            room = len(waves.sites)
            plan = Plan(waves.rows.reshape(room, -1))
            width = waves.rows.shape[1]
        points = with_copies(marked(data.points[:1]), room)
        points[place] = marked(data.points[first], errors=0.0 if data.errors is None else data.errors[first])
        return cls(
            latent=latent,
            measured=measurements_of(sample, sample.counting.family, rows),
            points=points,
            site=with_copies(place[site], rows),
            real=np.bincount(place, minlength=room) > 0,
            rows=np.arange(rows) < len(site),
            design=with_copies(data.design, rows),
            unmix=_unmixing(data.design, len(sample.terms)),
            cavity=Cavity(*(with_copies(np.asarray(x), rows) for x in cavity)),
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
        """The sum of each site's rows."""
        return jnp.zeros((len(self.real), *values.shape[1:]), values.dtype).at[self.site].add(values)


class LinkedModel(eqx.Module):
    """η = offset + basis · γ + W at one value of the parameters, where β = unmix · γ.

    If the parameters hold β it gives the offset, and γ is empty. The prior of γ is root · γ ~ N(target, I).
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
        counts = self.counts
        if counts.plan is None:
            return DenseField(self.covariance, counts.points, counts.real)
        return SparseField(self.covariance, counts.points, counts.plan, counts.width)
