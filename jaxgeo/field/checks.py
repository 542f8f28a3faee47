"""The checks on a field's arguments. Shapes are always checked, and values wherever they are not traced."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric, is_traced
from jaxgeo.core.declarations import Function
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.messages import listing
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.field.functionals import Functionals
from jaxgeo.field.process import Process
from jaxgeo.field.sites import Sites, centres_of, check_slopes


def _check_distinct(sites: np.ndarray) -> None:
    if len(np.unique(sites[:, 0])) == len(sites):  # the usual case, and quicker to find out
        return
    place = distinct(sites)[1]
    if (repeated := np.bincount(place)[place] > 1).any():
        raise ValueError(
            f"The sites in rows {listing(np.flatnonzero(repeated))} are repeated, and a field with no nugget has one "
            "value at each place. Add a Nugget; or take sites, row = np.unique(sites, axis=0, return_inverse=True), "
            "and index the field's values by row."
        )


def check_field(covariance: Covariance, sites: Sites, mean: Numeric | Function, plan: Plan | None) -> None:
    """Refuse a covariance, mean or plan that does not suit the sites, and repeated sites if there is no nugget."""
    if not isinstance(covariance, Covariance):
        raise ValueError(
            f"covariance must be a model of jg.covariance, such as Exponential(1, 300), not {covariance!r}."
        )
    if not isinstance(mean, Function) and np.shape(mean) not in ((), (len(sites),)):
        raise ValueError(
            f"mean must be one number, one for each of the {len(sites):,} sites, or a function of a point. It has the "
            f"shape {np.shape(mean)}."
        )
    if plan is not None and not isinstance(plan, Plan):
        raise ValueError(f"plan must come from jg.field.plan(sites), and is {plan!r}.")
    if plan is not None:
        planned = len(plan.rows) if plan.weights is None else None
        if plan.weights is not None and not is_traced(plan):
            planned = round(float(np.sum(plan.weights)))
        if planned not in (None, len(sites)):
            raise ValueError(f"The plan is for {planned:,} sites, and there are {len(sites):,}. Make one for these.")
    check_slopes(covariance, sites)
    if not isinstance(sites, Functionals) and not is_traced(sites) and lacks_nugget(covariance):
        _check_distinct(np.asarray(sites))


def checked_values(values: AnyArray, count: int) -> Array:
    """Check that the last axis of the values has `count` sites, and return them as a floating JAX array.

    NaN is refused unless the values are JAX's already.
    """
    if np.shape(values)[-1:] != (count,):
        raise ValueError(
            f"The last axis of the values must have the {count:,} sites. Their shape is {np.shape(values)}."
        )
    if not is_traced(values) and not isinstance(values, Array):
        values = np.asarray(values)
        if (lacking := np.isnan(values).reshape(-1, count).any(axis=0)).any():
            raise ValueError(f"The values are NaN at the sites {listing(np.flatnonzero(lacking))}. Leave those out.")
    array = jnp.asarray(values)
    return array if array.dtype.kind == "f" else array.astype(float)


def check_new(process: Process, new: Sites, mean: Numeric | None) -> None:
    """Refuse new points that the field cannot be predicted at, or whose mean is unknown or of the wrong shape."""
    known, asked = (centres_of(own).shape[1] for own in (process.sites, new))
    if known != asked:
        raise ValueError(
            f"The sites have {known} coordinates, and the new points have {asked}. Give them as (c, {known})."
        )
    if mean is None and not isinstance(process.mean, Function) and np.ndim(process.mean):
        raise ValueError("The field's mean was given by site, so it is not known at new points. Give it with mean=.")
    if mean is not None and np.shape(mean)[-1:] not in ((), (1,), (len(new),)):
        raise ValueError(f"mean must be one number, or one for each of the {len(new):,} new points.")
    check_slopes(process.covariance, new)
