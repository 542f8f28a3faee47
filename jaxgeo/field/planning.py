"""Finding the order and the neighbours of Vecchia's approximation for a set of sites."""

import jax
import numpy as np

from jaxgeo.core.arrays import is_traced
from jaxgeo.core.linalg.vecchia import Plan, Waves
from jaxgeo.core.messages import check_count
from jaxgeo.core.neighbours.search import AUTOMATIC_PREDECESSORS, MOST_PREDECESSORS
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.metrics import Metric, SpaceTimeMetric, linear_metrics, metric_of, places_of, plan_in
from jaxgeo.field.sites import Sites, centres_of, checked


def _metric(covariance: Covariance | None, places: np.ndarray) -> Metric:
    """The map of the coordinates after which neighbours are sought. `np.asarray` stands for the identity."""
    if covariance is not None:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return metric_of(covariance, places)
    # A last coordinate of three or more may be time or depth, in which rows are often far closer than in the plane.
    return SpaceTimeMetric(np.asarray, 1.0) if places.shape[1] > 2 else np.asarray


def plan(sites: Sites, neighbors: int = AUTOMATIC_PREDECESSORS, *, covariance: Covariance | None = None) -> Plan:
    """Order the sites from coarse to fine, and find the nearest earlier ones of each (Vecchia 1988; Guinness 2018).

    With the resulting plan, a field costs time and memory in proportion to the number of sites. Make it once, outside
    `jit`.

    Args:
        sites: (n, d) coordinates, with any time last; or `Functionals`, whose centres are then used.
        neighbors: how many earlier sites each is conditioned on. Smooth fields need more than rough ones.
        covariance: a rough guess at the model. Its anisotropy, its warp and the distance that it makes of a unit of
            time then decide which sites are near. Without it, distances are those of the coordinates.

    Returns:
        A `Plan`, to pass to `GaussianField`, `sample` or `estimate` with the same sites.

    Examples:
        >>> sites = np.random.default_rng(0).uniform(0, 100, (2000, 2))
        >>> field = jg.field.GaussianField(jg.covariance.Exponential(1, 20), sites, plan=jg.field.plan(sites))
        >>> field.sample(jax.random.key(0)).shape
        (2000,)
    """
    if is_traced(sites, covariance):
        raise ValueError(
            "A plan needs the actual values of the sites and the covariance, and these are being traced by JAX. Make "
            "it once outside jit, grad or the model, and pass it in."
        )
    check_count("neighbors", neighbors, most=MOST_PREDECESSORS)
    places = np.asarray(places_of(centres_of(checked(sites, "sites")), covariance))
    if len(places) < 2:
        raise ValueError("A plan needs two sites or more. Leave it out, and the field is dense.")
    metric = _metric(covariance, places)
    rows = plan_in(metric, places, neighbors).rows
    return Plan(rows, None, Waves.of(rows, places), linear_metrics(metric, places))
