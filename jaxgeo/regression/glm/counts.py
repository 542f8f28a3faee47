"""The data of a generalised linear model, and the model at one value of its parameters."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jaxgeo.core import execution, waves
from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.counts import Counted
from jaxgeo.core.gaussian import NormalPrior
from jaxgeo.core.ordering import distinct
from jaxgeo.core.padding import row_room, with_copies, with_zeros
from jaxgeo.core.vecchia import Plan
from jaxgeo.covariance import Covariance
from jaxgeo.data.sample import Sample
from jaxgeo.inference.metrics import metric_of, plan_in
from jaxgeo.prediction.neighbourhoods import balanced
from jaxgeo.regression.glm.fields import DenseField, Field, Latent, SparseField, marked
from jaxgeo.regression.process import Observations, Parameters, Process


class Cavity(NamedTuple):
    """The normal distribution of each row's η, given all other rows."""

    mean: AnyArray
    variance: AnyArray


def _in_waves(sites: np.ndarray, neighbors: int, template: Covariance | None) -> tuple[np.ndarray, Plan, int]:
    """The place of each site among the terms of a plan, the plan, and the width of its waves."""
    rows = plan_in(metric_of(template, sites), sites, neighbors).rows
    term = np.append(np.argsort(rows[:, -1]), -1)
    width = execution.NARROW.wave(len(sites))  # under either plan, since random numbers follow the places
    nearby = np.argsort(KDTree(sites[rows[:, -1]], balanced_tree=False).indices)  # near sites, near in memory
    slots, room = waves.slots(term[rows[:, :-1]], width, nearby)
    place, terms = np.append(slots[term[:-1]], -1), np.full((room, rows.shape[1]), -1, np.int32)
    terms[slots] = place[rows]
    return place[:-1], Plan(terms), width


class Counts(eqx.Module):
    """n counts at s distinct sites. Both may be padded: a spare row has size zero, and a spare site has no row.

    Attributes:
        places: the (s, d + 1) marked sites, with the covariance's template and any plan of Vecchia's.
        site: (n,) the site of each row.
        real: (s,) whether each site has a row.
        design: (n, p) covariates.
        unmix: (p, p), which makes the design's columns orthogonal with unit mean square.
        counted: the family, the counts, and their trials or exposure.
        cavity: where the posterior lies. It makes sampling efficient, and has no effect on what is sampled.
        width: how many sites each wave of a plan has.
    """

    places: Observations
    site: AnyArray
    real: AnyArray
    design: AnyArray
    unmix: AnyArray
    counted: Counted
    cavity: Cavity
    width: int = eqx.field(static=True, default=0)

    @classmethod
    def of(
        cls, sample: Sample, neighbors: int | None, template: Covariance | None, cavity: Cavity, padded: bool = True
    ) -> "Counts":
        assert sample.counting is not None
        first, site = distinct(sample.sites)
        template = template and sample.frame.centred(template)
        rows, room = (row_room(count) if padded else count for count in (len(site), len(first)))
        place = np.arange(len(first))
        plan = None
        width = 0
        if neighbors:
            place, plan, width = _in_waves(sample.sites[first], neighbors, template)
            room = len(plan.rows)
        points = with_copies(marked(sample.sites[:1]), room)
        points[place] = marked(sample.sites[first])
        return cls(
            places=Observations(points, np.zeros((room, 0)), np.zeros(room), plan=plan, template=template),
            site=with_copies(place[site], rows),
            real=np.bincount(place, minlength=room) > 0,
            design=with_zeros(sample.design, rows),
            unmix=balanced(sample.design) * np.sqrt(len(site)),
            counted=Counted(
                family=sample.counting.family,
                values=with_zeros(sample.values[:, 0], rows),
                sizes=with_zeros(sample.sizes, rows),
                offset=None if sample.offset is None else with_zeros(sample.offset[:, 0], rows),
            ),
            cavity=Cavity(*(with_copies(np.asarray(x), rows) for x in cavity)),
            width=width,
        )

    def by_site(self, values: AnyArray) -> Array:
        """The sum of each site's rows."""
        return jnp.zeros((len(self.real), *values.shape[1:]), values.dtype).at[self.site].add(values)


class Model(eqx.Module):
    """η = offset + basis · γ + W at one value of the parameters, where β = unmix · γ.

    If the parameters hold β it gives the offset, and γ is empty. The prior of γ is root · γ ~ N(target, I).
    """

    counts: Counts
    counted: Counted
    covariance: Latent
    beta: Array
    unmix: Array
    root: Array
    target: Array

    def __init__(self, parameters: Parameters, counts: Counts, correlation: str, prior: NormalPrior | None):
        known, zeros = "beta" in parameters, jnp.zeros_like(counts.unmix)
        self.counts = counts
        self.counted = replace(counts.counted, dispersion=parameters.get("dispersion", 0.0))
        self.covariance = Latent(Process.of(parameters, correlation, counts.places))
        self.beta = jnp.asarray(parameters["beta"]) if known else zeros.diagonal()
        self.unmix = jnp.asarray(counts.unmix[:, :0] if known else counts.unmix)
        mean, root = prior or (zeros.diagonal(), zeros)
        self.root, self.target = jnp.matmul(root, self.unmix), jnp.asarray(root @ mean)

    @property
    def offset(self) -> Array:
        return jnp.matmul(self.counts.design, self.beta)

    @property
    def basis(self) -> Array:
        return jnp.matmul(self.counts.design, self.unmix)

    def field(self) -> Field:
        places = self.counts.places
        if places.plan is None:
            return DenseField(self.covariance, places.sites, self.counts.real)
        return SparseField(self.covariance, places.sites, places.plan, self.counts.width)
