"""What the likelihood misses where sites are dense in places and a map has wide gaps.

The likelihood is then all about short lags. It can overlook a second, longer structure; and it estimates a covariate's
effect between close sites, which may be far from its effect between distant ones. Both are tried across such gaps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.hardware.execution import batch_size
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.linalg.local_kriging import krige_locally
from jaxgeo.core.linalg.solvers import balanced
from jaxgeo.core.progress import Unseen
from jaxgeo.covariance import Covariance, Exponential, Nugget
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.families import Isotropic, in_closed_form
from jaxgeo.inference.estimation.covariance_fitting import CovarianceSearch
from jaxgeo.inference.estimation.forms import as_template
from jaxgeo.inference.estimation.likelihood_fitting import GaussianLikelihood
from jaxgeo.inference.nonstationary.sample_fit import residuals_under
from jaxgeo.latent.deviance import Deviance
from jaxgeo.prediction.scoring import normal_crps
from jaxgeo.prediction.validation.block_validation import Trial

_HELD_OUT = 3000  # sites
_BRIDGED = 0.85  # a correlation across the gaps at which one structure is enough
_GAIN = 0.005  # the share of the score that each further step from the plain model must save


class Choice(NamedTuple):
    model: Covariance
    least_squares: bool = False  # whether the trend is that of least squares
    gap: float | None = None  # the width of the gaps that it was chosen for

    @property
    def is_nested(self) -> bool:
        return len(unstretched(self.model)[0].parts) > 2

    def __str__(self) -> str:
        return " and ".join(["a second structure"] * self.is_nested + ["the least-squares trend"] * self.least_squares)


def _single(likelihood: GaussianLikelihood, loss: Deviance, shown: Unseen) -> Covariance:
    problem = CovarianceSearch(as_template("exponential"), loss, likelihood.scales, (), log_sills=True)
    return problem.model_at(problem.search(1e-2, 1, shown).position)


def _nested(
    single: Covariance, gap: float, likelihood: GaussianLikelihood, loss: Deviance, shown: Unseen
) -> Covariance:
    """With an exponential structure that reaches across the gaps."""
    (first, nugget) = single.parts
    scales = likelihood.scales
    assert isinstance(first, Isotropic)
    fixed = ["smoothness"] * hasattr(first, "smoothness")
    noise = max(float(nugget.nugget), 1e-3 * scales.variance)

    def start(shorter: float, length: float) -> list[float]:
        return [0.7 * float(first.sill) / shorter, float(first.range) / shorter, 0.4 * scales.variance, length, noise]

    problem = CovarianceSearch(first + Exponential(1.0, 1.0) + nugget, loss, scales, fixed, log_sills=True)
    problem.limits.low[3], problem.limits.high[3] = np.log([gap, 4 * scales.longest])
    starts = [start(shorter, length) for shorter in (1, 4) for length in np.geomspace(gap, scales.longest, 3)]
    problem.starts = np.array([problem.coordinates.locate(values) for values in starts])
    return problem.model_at(problem.search(1e-2, 2, shown).position)


def _without_trend(loss: Deviance) -> Deviance:
    """With every term made a spare one, so that the same code serves."""
    data = loss.data
    padding = loss.data.padding
    assert padding is not None
    spare = padding._replace(terms=np.zeros_like(padding.terms))
    return Deviance(data._replace(design=0 * data.design, padding=spare), loss.restricted)


def _held_out(model: Covariance, data: tuple[Array, ...], held: Array, neighbours: Array) -> tuple[Array, Array]:
    (sites, design, values), (new, targets, observed) = ([x[rows] for x in data] for rows in (neighbours, held))
    cross = model.continuous(new[:, None], sites)
    own = model.between(new, new)
    local = krige_locally(model.around(sites, neighbours >= 0), cross, own, design.mT, targets, values[:, None])
    return observed - local.mean[:, 0], local.variance


def _as_nested(choice: Choice) -> Covariance:
    """In one form for all choices, which then share their compiled code."""
    first, *rest = choice.model.parts
    second = rest[0] if choice.is_nested else Exponential(0.0, 1.0)
    return in_closed_form(jax.tree.map(float, first + second + Nugget(choice.model.nugget)))


def _score(choice: Choice, likelihood: GaussianLikelihood, loss: Deviance, trial: Trial, local_trend: bool) -> float:
    """The mean continuous ranked probability score."""
    model = _as_nested(choice)
    values = likelihood.residuals
    design = likelihood.design @ balanced(likelihood.design) * (local_trend and not choice.least_squares)
    if not local_trend and not choice.least_squares:
        with one_blas_thread():
            values = np.asarray(residuals_under(loss.data, model))[: len(values)]
    task = Partial(_held_out, model, (likelihood.sites, design, values))
    errors, variances = map_chunks(task, trial, batch_size(trial.neighbours.shape[1]), run=apply_briefly)
    return float(np.nan_to_num(normal_crps(errors, np.sqrt(variances)).mean(), nan=np.inf))


def across_gaps(
    likelihood: GaussianLikelihood,
    single: Covariance | None,
    gap: float,
    local_trend: bool,
    shown: Unseen,
    nested: bool = True,
) -> Choice | None:
    """What predicts better than a `single` isotropic structure, by default an exponential one, if anything does.

    With a `local_trend` each neighbourhood estimates its own coefficients, as in kriging from neighbours.
    """
    exact = None if single else likelihood.deviance()
    single = single or _single(likelihood, exact.rough(), shown)  # type: ignore[union-attr]
    structure = single.parts[0]
    if np.exp(-gap / structure.range) > _BRIDGED or not (trial := Trial.of(likelihood.sites, gap, _HELD_OUT)):  # type: ignore[attr-defined]
        return None
    exact = exact or likelihood.deviance()

    def forms(plain: Covariance, loss: Deviance, least_squares: bool) -> Iterator[Choice]:
        yield Choice(plain, least_squares)
        if nested:
            yield Choice(_nested(plain, gap, likelihood, loss, shown), least_squares)

    def choices(loss: Deviance) -> Iterator[Choice]:
        yield from forms(single, loss, False)
        if likelihood.count and np.ptp(likelihood.design, axis=0).any():
            loss = _without_trend(loss)
            yield from forms(_single(likelihood, loss, shown), loss, True)

    def cost(choice: Choice) -> float:
        steps = choice.is_nested + 4 * choice.least_squares  # that trend is worse beside the sites
        return _score(choice, likelihood, exact, trial, local_trend) * (1 + _GAIN) ** steps

    best = min(choices(exact.rough()), key=cost)
    return best if best.model is not single else None
