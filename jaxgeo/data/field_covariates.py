"""Matching a non-stationary covariance to a formula and a sample.

Such a covariance has *surfaces*: smooth functions that say how its variance, range, anisotropy and nugget change over
the region. They may depend on covariates, each of which is a term `nonstationary(x)` of the formula.
"""

from collections.abc import Sequence

import numpy as np

from jaxgeo.core.messages import listing
from jaxgeo.covariance import Covariance, Nonstationary
from jaxgeo.covariance.base import nested_models
from jaxgeo.covariance.nonstationary import is_unfitted
from jaxgeo.data.checks.adequacy import dependent_columns
from jaxgeo.data.sample import Sample

NONSTATIONARY = "nonstationary"


def with_covariates(formula: str | Sequence[str], covariance: object) -> str | Sequence[str]:
    """Add a term nonstationary(x) for each covariate of the covariance, unless the formula has such terms."""
    if not isinstance(covariance, Nonstationary) or not isinstance(formula, str) or f"{NONSTATIONARY}(" in formula:
        return formula
    spelt = [name if name.isidentifier() or name.endswith(")") else f"`{name}`" for name in covariance.covariates]
    return " + ".join([formula, *(f"{NONSTATIONARY}({name})" for name in spelt)])


def wants_surfaces(sample: Sample, covariance: object) -> bool:
    """Whether the covariance or the formula asks for surfaces to be estimated. An impossible request is refused."""
    named = tuple(own.term.name for own in sample.random.modifiers)
    is_asked = is_unfitted(covariance) or (isinstance(covariance, str) and covariance == NONSTATIONARY)
    inner = list(nested_models(covariance))[1:] if isinstance(covariance, Covariance) else []
    if any(is_unfitted(part) or getattr(part, "covariates", ()) for part in inner if isinstance(part, Nonstationary)):
        raise ValueError(
            "A Nonstationary that has covariates, or surfaces still to be fitted, must be the whole covariance. Put "
            "any further structures into its base; or fit it to one response in space, and use that fit's covariance."
        )
    if (is_asked or named) and (len(sample.formulas) > 1 or sample.coords.time):
        raise ValueError(
            "Non-stationary surfaces are estimated from one response in space. Fit one response at one time, and put "
            "that fit's covariance into a Separable or a Coregional."
        )
    marks = sample.sites[:, sample.marks]
    columns = [np.ones(len(sample)), *(marks[:, own.marks] for own in sample.random.modifiers)]
    if named and dependent_columns(np.column_stack(columns)):
        raise ValueError(f"The covariance's covariates {listing(named)} are collinear. Leave one out.")
    given = covariance.covariates if isinstance(covariance, Nonstationary) else ()
    if (is_asked and not given) or (named and covariance is None):
        return True
    if given != named and not (is_asked and len(given) == len(named)):
        raise ValueError(
            f"The formula lets the covariance vary with {listing(named) or 'nothing'}, and the covariance varies with "
            f"{listing(given) or 'nothing'}. Leave out the {NONSTATIONARY}() terms, or leave out the covariance."
        )
    return is_asked
