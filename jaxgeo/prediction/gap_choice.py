"""Changes to a default model that improve predictions where the sites are dense in parts but leave wide gaps.

The likelihood of such data is decided by short lags. It can overlook a second, longer structure. It also estimates a
covariate's effect between close sites, which may be far from its effect between distant ones. So a second structure and
the least-squares trend are both tried, by cross-validation across the gaps.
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
from jaxgeo.core.linalg.solvers import orthonormaliser
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Covariance, Exponential, Nugget
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.families import Isotropic, in_closed_form
from jaxgeo.inference.estimation.covariance_fitting import CovarianceSearch
from jaxgeo.inference.estimation.forms import as_template
from jaxgeo.inference.estimation.likelihood_fitting import GaussianLikelihood
from jaxgeo.inference.nonstationary.sample_fit import residuals_under
from jaxgeo.latent.deviance import Deviance
from jaxgeo.prediction.crps import normal_crps
from jaxgeo.prediction.validation.block_validation import GapValidation

_HELD_OUT = 3000  # the most sites that are held out
_BRIDGED = 0.85  # the correlation across the gaps above which one structure is enough
_GAIN = 0.005  # the share of the score that each further step from the plain model must save


class GapChoice(NamedTuple):
    """A chosen covariance, with the way in which the trend is to be estimated."""

    model: Covariance
    least_squares: bool = False  # whether the trend is that of least squares
    gap: float | None = None  # the width of the gaps that it was chosen for

    @property
    def is_nested(self) -> bool:
        """Whether the model has a second structure besides its nugget."""
        return len(unstretched(self.model)[0].parts) > 2

    def __str__(self) -> str:
        return " and ".join(["a second structure"] * self.is_nested + ["the least-squares trend"] * self.least_squares)


def _single(likelihood: GaussianLikelihood, loss: Deviance, shown: SilentBar) -> Covariance:
    """Fit an exponential structure and a nugget."""
    problem = CovarianceSearch(as_template("exponential"), loss, likelihood.scales, (), log_sills=True)
    return problem.model_at(problem.search(1e-2, 1, shown).position)


def _nested(
    single: Covariance, gap: float, likelihood: GaussianLikelihood, loss: Deviance, shown: SilentBar
) -> Covariance:
    """Refit the `single` model with a second, exponential structure whose range is at least the `gap`."""
    first, nugget = single.parts
    scales = likelihood.scales
    assert isinstance(first, Isotropic)
    fixed = ["smoothness"] * hasattr(first, "smoothness")
    noise = max(float(nugget.nugget), 1e-3 * scales.variance)

    def start(shorter: float, length: float) -> list[float]:
        return [0.7 * float(first.sill) / shorter, float(first.range) / shorter, 0.4 * scales.variance, length, noise]

    problem = CovarianceSearch(first + Exponential(1.0, 1.0) + nugget, loss, scales, fixed, log_sills=True)
    # Coordinate 3 is the log of the second structure's range.
    problem.limits.low[3], problem.limits.high[3] = np.log([gap, 4 * scales.longest])
    starts = [start(shorter, length) for shorter in (1, 4) for length in np.geomspace(gap, scales.longest, 3)]
    problem.starts = np.array([problem.coordinates.locate(values) for values in starts])
    return problem.model_at(problem.search(1e-2, 2, shown).position)


def _without_trend(loss: Deviance) -> Deviance:
    """The same deviance with no trend. Every column of the design becomes padding, so the same compiled code serves."""
    data = loss.data
    padding = loss.data.padding
    assert padding is not None
    spare = padding._replace(terms=np.zeros_like(padding.terms))
    return Deviance(data._replace(design=0 * data.design, padding=spare), loss.restricted)


def _held_out(model: Covariance, data: tuple[Array, ...], held: Array, neighbours: Array) -> tuple[Array, Array]:
    """The errors and variances of kriging the `held` sites from their `neighbours`."""
    sites, design, values = (x[neighbours] for x in data)
    new, targets, observed = (x[held] for x in data)
    cross = model.continuous(new[:, None], sites)
    own = model.between(new, new)
    local = krige_locally(model.around(sites, neighbours >= 0), cross, own, design.mT, targets, values[:, None])
    return observed - local.mean[:, 0], local.variance


def _as_nested(choice: GapChoice) -> Covariance:
    """The chosen model as two structures and a nugget, so that all choices share their compiled code."""
    first, *rest = choice.model.parts
    second = rest[0] if choice.is_nested else Exponential(0.0, 1.0)
    return in_closed_form(jax.tree.map(float, first + second + Nugget(choice.model.nugget)))


def _score(
    choice: GapChoice, likelihood: GaussianLikelihood, loss: Deviance, trial: GapValidation, local_trend: bool
) -> float:
    """The mean continuous ranked probability score of a choice at the held-out sites."""
    model = _as_nested(choice)
    values = likelihood.residuals
    design = likelihood.design @ orthonormaliser(likelihood.design) * (local_trend and not choice.least_squares)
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
    shown: SilentBar,
    nested: bool = True,
) -> GapChoice | None:
    """The choice that predicts best across the gaps, or None if nothing improves on a `single` isotropic structure.

    That structure is by default exponential. With `local_trend` each neighbourhood estimates its own coefficients, as
    in kriging from neighbours. A second structure is tried only if `nested` is true.
    """
    exact = None if single else likelihood.deviance()
    single = single or _single(likelihood, exact.rough(), shown)  # type: ignore[union-attr]
    structure = single.parts[0]
    if np.exp(-gap / structure.range) > _BRIDGED:  # type: ignore[attr-defined]
        return None
    trial = GapValidation.of(likelihood.sites, gap, _HELD_OUT)
    if not trial:
        return None
    exact = exact or likelihood.deviance()

    def forms(plain: Covariance, loss: Deviance, least_squares: bool) -> Iterator[GapChoice]:
        yield GapChoice(plain, least_squares)
        if nested:
            yield GapChoice(_nested(plain, gap, likelihood, loss, shown), least_squares)

    def choices(loss: Deviance) -> Iterator[GapChoice]:
        yield from forms(single, loss, False)
        if likelihood.count and np.ptp(likelihood.design, axis=0).any():
            loss = _without_trend(loss)
            yield from forms(_single(likelihood, loss, shown), loss, True)

    def cost(choice: GapChoice) -> float:
        """The score, with a penalty for each departure from the plain model."""
        steps = choice.is_nested + 4 * choice.least_squares  # least squares predicts worse close to the sites
        return _score(choice, likelihood, exact, trial, local_trend) * (1 + _GAIN) ** steps

    best = min(choices(exact.rough()), key=cost)
    return best if best.model is not single else None
