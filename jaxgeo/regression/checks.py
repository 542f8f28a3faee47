"""Checks on a regression: whether its model suits the sample, and whether its posterior can be trusted."""

from collections.abc import Collection
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.covariance import Covariance
from jaxgeo.covariance.families import FAMILIES, Isotropic
from jaxgeo.covariance.unbounded import check_sill
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.checks.distances import check_range
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample
from jaxgeo.inference.diagnostics import LEAST_ESS, check_convergence, is_piled, report_piled
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.regression.covariance_model import Structure
from jaxgeo.regression.priors import (
    Priors,
    arbitrary_bounds,
)
from jaxgeo.regression.result import RegressionFit
from jaxgeo.regression.tables import scalars


def check_repeats(sample: Sample, priors: Priors) -> None:
    """Refuse repeated measurements at one site if the nugget of their response is absent or fixed at zero."""
    noise = priors.terms.get("Psi", priors.terms.get("tau2", np.zeros(())))
    for index, response in enumerate(sample.responses):
        own = noise[index] if isinstance(noise, tuple) or np.ndim(noise) == 1 else noise
        if isinstance(own, np.ndarray | float) and not np.any(own):
            measured = sample.by_response[index]
            if (repeats := measured.exact_repeats()).any():
                raise ValueError(
                    f"{response} is measured more than once at a site, in {rows(measured.table, repeats)}, "
                    "which a model with no nugget cannot explain. Use a model with a nugget, or average the repeats."
                )


def check_decay(sample: Sample, priors: Priors, correlation: str) -> None:
    """Warn if the decay φ is fixed, or bounded below, at a value so large that no two sites are correlated."""
    term = priors.terms.get("phi", ())
    for prior in term if isinstance(term, tuple) else [term]:
        support = getattr(prior, "support", None)
        constraint = getattr(support, "base_constraint", support)
        bound = prior if support is None else getattr(constraint, "lower_bound", 0)  # a fixed value has no support
        if (least := float(np.max(bound))) > 0:
            given = FAMILIES[correlation](1.0, 1 / least)
            check_range(f"phi ≥ {least:g}", partial(_correlation, given), sample.spacing, sample.coords, 1 / least)


def _correlation(model: Isotropic, distance: float) -> Array:
    return model.correlation(jnp.asarray(distance / model.range))


def check_template(sample: Sample, model: int | None, template: Covariance | None) -> None:
    """Refuse a model number that conflicts with a given covariance, or a covariance that does not suit the sample."""
    if model not in (None, 3) or (model and len(sample.formulas) > 1):
        raise ValueError("A covariance, anisotropy or time takes the place of model. Leave one out.")
    if template is not None:
        check_form(template, sample)
        check_sill(template, "A regression", "Use jg.kriging.fit, or a family with a long range.")


def check_bounds(result: RegressionFit, structure: Structure, priors: Priors, given: Collection[str]) -> None:
    """Warn of parameters whose draws crowd against a bound that the user did not choose."""
    for name in [name for name in structure.parameters if name not in given]:
        declared = structure.parameters[name].declared
        for label, draws in scalars(result.draws, {name: result.free[name]}, result.sample).items():
            for bound in arbitrary_bounds(declared, priors.terms[name]):
                if is_piled(np.abs(np.log(np.maximum(draws, 1e-300) / bound))):
                    wider = np.sort([bound * 100, bound / 100] if declared.symbol != "nu" else [0.1, 10])
                    example = f"priors={{{name!r}: LogUniform({wider[0]:.2g}, {wider[1]:.2g})}}"
                    report_piled(label, bound, f"Give it a wider prior, such as {example}")


def check_chains(result: RegressionFit, schedule: Schedule) -> None:
    """Warn, with advice, if the chains have not converged."""
    if schedule.draws:
        advice = "Raise draws, or leave it out to sample for as long as needed"
    elif schedule.target_ess < LEAST_ESS:
        advice = "Raise target_ess"
    else:
        advice = "The sampler has reached its own limit on draws. Raise draws beyond it"
    other = "auto" if result.sampler == "NUTS" else "nuts"
    check_convergence(
        result.summary(), result.stats, f"{advice}; failing that, narrow the priors or try sampler={other!r}."
    )
