"""Fitting covariances by maximum likelihood or REML, with the dense likelihood or Vecchia's approximation.

A *template* is a covariance whose form is to be fitted. Vecchia's likelihood has a term for each value, given a few
earlier neighbours, its *predecessors*. A *plan* lists those neighbours, which are the nearest in some *metric*: a map
of the sites after which plain distance reflects the covariance.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.hardware.machine import check_dense
from jaxgeo.core.linalg.vecchia import ROUGH_TERMS, Plan
from jaxgeo.core.neighbours.search import AUTOMATIC_PREDECESSORS, likelihood_neighbours
from jaxgeo.core.numerics.optimising import SearchState
from jaxgeo.core.parameters import parameters_of, with_leaves
from jaxgeo.core.progress import SilentBar, estimated_bar
from jaxgeo.covariance import Anisotropic, Covariance, Matern, Nugget
from jaxgeo.covariance.anisotropy import stretched
from jaxgeo.covariance.metrics import Metric, SpaceTimeMetric, metric_of, plan_in, spatial_metric
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.covariance.searching import Scales
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.covariance.unbounded import check_sill
from jaxgeo.data.checks.adequacy import check_directions
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import Stacked
from jaxgeo.inference.estimation import profile_likelihood
from jaxgeo.inference.estimation.anisotropy import Anisotropy, find_shape, is_tried, pilot_rows
from jaxgeo.inference.estimation.covariance_fitting import CovarianceSearch, check_fitted
from jaxgeo.inference.estimation.forms import Families, Template, as_template
from jaxgeo.inference.estimation.responses import detrended, rough_covariance, thinned
from jaxgeo.latent.deviance import Deviance
from jaxgeo.latent.observed import Observed

LARGEST_DENSE = 1000  # the most sites that are fitted with a dense matrix by default
USUAL_STEPS = 80  # the number of steps that a fit's progress bar expects
_MOST_PLANS = 4  # the most times that `settled` chooses the neighbours
_WITH_MARKS = 23  # the number of neighbours if the model has further fields or group effects
_AMONG_SEVERAL = 20  # the number of values that a term is conditioned on, if there are several responses


class Candidate(NamedTuple):
    """A template to be fitted and compared with others, with the names of any parameters that stay fixed."""

    template: Covariance
    fixed: Collection[str] = ()
    handicap: float = 0.0  # the log-likelihood by which it must beat the others


def as_candidate(smoothness: float | None) -> Candidate:
    """The candidate that is a nugget plus a Matérn with this fixed smoothness. None gives the exponential."""
    if smoothness is None or smoothness == 0.5:
        return Candidate(as_template("exponential"))
    return Candidate(Matern(1.0, 1.0, smoothness) + Nugget(1.0), ["smoothness"])


def usual_predecessors(sample: Sample) -> int:
    """The default number of neighbours in Vecchia's likelihood.

    More are needed if they must also tell a further field or a group's effect from the main field.
    """
    marks = sample.sites[:, sample.marks]
    return _WITH_MARKS if any(marks[:, own.marks].any() for own in sample.random.effects) else AUTOMATIC_PREDECESSORS


def predecessors_for(sample: Sample, neighbors: int | str | None, largest_dense: int = LARGEST_DENSE) -> int | None:
    """How many sites each term of Vecchia's likelihood is conditioned on, or None for the dense likelihood."""
    values = int((~np.isnan(sample.values)).sum())
    count = likelihood_neighbours(neighbors, values, largest_dense, usual_predecessors(sample))
    if count is None or neighbors is not None:
        return count
    return max(round(_AMONG_SEVERAL * len(sample) / values), 4) if sample.values.shape[1] > 1 else count


def approximation(sample: Sample) -> str | None:
    """Describe in words the approximations that this sample's likelihood gets by default, or return None."""
    few = thinned(sample)
    words = []
    for whole, part in zip(sample.by_response, few.by_response, strict=True):
        words += [f"that of {len(part):,} of the values of {whole.responses[0]}"] * (len(part) < len(whole))
    if count := predecessors_for(few, None):
        words.append(f"Vecchia's approximation with {count} neighbors")
    return ", in ".join(words) or None


class FittedCovariance(NamedTuple):
    """A fitted covariance, and its loss."""

    model: Covariance
    value: float  # minus the log-likelihood, up to a constant


@dataclass(frozen=True, eq=False)
class GaussianLikelihood:
    """The normal likelihood of a sample's covariance, and the searches for its maximum.

    Attributes:
        residuals: the values less their least-squares trend.
        scales: the variance and the lags of the data, which set the starting values and the bounds.
        count: the number of neighbours in Vecchia's likelihood, or None for the dense likelihood.
        restricted: whether to use REML.
        quiet: whether to omit the warning that a search did not converge.
        errors: the known variances of the measurement errors, if there are any.
        stacked: the data of several responses, if there are several. The last column of `sites` then says which
            response each value belongs to.
        plan: the neighbours by plain distance, if they are known already.
    """

    sites: np.ndarray
    design: np.ndarray
    residuals: np.ndarray
    scales: Scales
    count: int | None
    restricted: bool = True
    quiet: bool = False
    errors: np.ndarray | None = None
    stacked: Stacked | None = None
    plan: Plan | None = None

    @classmethod
    def of(cls, sample: Sample, neighbors: int | str | None = None, **options: bool) -> Self:
        """The likelihood of a sample. Unless `neighbors` is given, a far denser response is thinned first."""
        sample = detrended(thinned(sample) if neighbors is None else sample)
        data = Stacked.of(sample)
        count = predecessors_for(sample, neighbors)
        several = len(sample.formulas) > 1
        if count is None:
            check_dense(len(data.values), 8, "sites", "Give neighbors=15.")
        scales = Scales(
            variance=float(np.mean(data.values**2)),
            shortest=sample.spacing,
            longest=sample.diameter / 2,
            dimension=len(sample.coords),
            times=sample.times and (sample.times[0], sample.times[1] / 2),
            matrix=rough_covariance(sample.without_terms()) if several else None,
            units=sample.random.units(np.nanmean(sample.values**2, axis=0)),
        )
        fields = {"errors": data.errors, "stacked": data if several else None}
        return cls(data.points, data.design, data.values, scales, count, **options, **fields)  # type: ignore[arg-type]

    @property
    def places(self) -> np.ndarray:
        """The sites with their times, without a separate row for each response."""
        return self.sites if self.stacked is None else self.stacked.sites

    @property
    def is_plain(self) -> bool:
        """Whether one response is measured in space alone, with no known errors."""
        return self.errors is None and self.stacked is None and self.scales.times is None

    @property
    def _terms(self) -> int:
        """The number of terms in the subsample on which a search starts. Space–time terms cost more, so are fewer."""
        return ROUGH_TERMS // 2 if self.scales.times else ROUGH_TERMS

    def warped(self, shape: Anisotropic | None) -> Self:
        """The likelihood with the sites mapped to coordinates in which this anisotropy vanishes."""
        if shape is None:
            return self
        sites = shape.warp(self.sites, np)
        return replace(self, sites=sites, scales=self.scales.at(sites), plan=None)

    @cached_property
    def profile(self) -> profile_likelihood.Profiles:
        """The restricted likelihood with the sill and the nugget profiled out."""
        return profile_likelihood.of_one(self.design, self.residuals)

    def deviance(self, metric: Metric = np.asarray) -> Deviance:
        """The loss to minimise, as a function of the covariance. Any neighbours are the nearest in this metric."""
        numbers = self.stacked and self.stacked.numbers
        plan = self.plan if metric is np.asarray else None
        if plan is None and self.count:
            plan = plan_in(metric, self.places, self.count, numbers)
        if self.stacked is not None:
            return Deviance(self.stacked.observed(plan), self.restricted)
        return Deviance(Observed.padded(self.sites, self.design, self.residuals, plan, self.errors), self.restricted)

    def _first_metric(self, template: Covariance) -> Metric:
        """The metric for choosing neighbours before anything is fitted.

        The usual interval between times counts as twice the usual distance between neighbouring sites.
        """
        if isinstance(template, WithTerms) and template.mark_count:
            return metric_of(template, self.places)
        space = spatial_metric(template)
        times = self.scales.times
        return space if times is None else SpaceTimeMetric(space, 2 * self.scales.shortest / times[0])

    def _result(self, problem: CovarianceSearch, search: SearchState) -> FittedCovariance:
        return FittedCovariance(problem.result(search._replace(converged=search.converged or self.quiet)), search.value)

    def _descend(self, candidates: Sequence[Candidate], shown: SilentBar) -> tuple[CovarianceSearch, SearchState]:
        """Fit each candidate by its gradient, and return the search of the best by Akaike's criterion.

        If there are many sites, the searches run on a subsample of the likelihood's terms first.
        """
        exact = self.deviance(self._first_metric(candidates[0].template))
        loss = exact.rough(self._terms)
        few = loss is not exact
        problems = [CovarianceSearch(own.template, loss, self.scales, own.fixed, log_sills=few) for own in candidates]
        # Several responses, times and random terms bring many parameters and expensive steps, and get a rougher search.
        joint = self.stacked is not None or self.scales.times is not None
        joint |= bool(self.scales.units and self.count)
        loose, tight = (0.02, 2e-3) if joint else (1e-3, 1e-8)
        tolerance = loose if few else tight
        tries = 1 if joint or few else 2
        searches = list(on_all_cores(lambda own: own.search(tolerance, tries, shown), problems))
        costs = [x.value + len(x.position) + own.handicap for x, own in zip(searches, candidates, strict=True)]
        index = int(np.argmin(costs))
        problem = problems[index]
        best = searches[index]
        # A space–time model is refined later, by `settled`, once its neighbours have been chosen again.
        refined = few and np.isfinite(best.value) and not self.scales.times
        return problem, problem.refine(best, exact, shown) if refined else best

    def is_profiled(self, candidates: Sequence[Candidate]) -> bool:
        """Whether all the candidates can be fitted by the quick search of `profile_likelihood`."""
        dense = self.count is None and self.restricted and self.is_plain
        return dense and all(profile_likelihood.can_be_profiled(*own[:2]) for own in candidates)

    def best(self, candidates: Sequence[Candidate], shown: SilentBar) -> FittedCovariance:
        """Fit the candidates, and return the best by Akaike's criterion with their handicaps."""
        if self.is_profiled(candidates):
            handicaps = [(own.template, own.handicap) for own in candidates]
            return FittedCovariance(*self.profile.most_likely(handicaps, [self.sites], [self.scales], shown)[0])
        problem, search = self._descend(candidates, shown)
        if (problem.turns or (self.scales.times and self.count)) and np.isfinite(search.value):
            return self.settled(problem.model_at(search.position), candidates[0].fixed, shown)
        return self._result(problem, search)

    def settled(self, model: Covariance, fixed: Collection[str], shown: SilentBar) -> FittedCovariance:
        """Optimise an anisotropic or space–time model, choosing the neighbours again until they suit its metric."""
        corners = self.places.mean(axis=0) + np.vstack([0 * self.places[0], np.eye(self.places.shape[1])]) * 1e-3

        def slopes(metric: Metric) -> np.ndarray:
            """The Jacobian of a metric at the centre of the sites, up to a factor."""
            return (moved := metric(corners))[1:] - moved[0]

        for _ in range(_MOST_PLANS if self.count else 1):
            metric = metric_of(model, self.places)
            exact = self.deviance(metric)
            loss = exact.rough(self._terms)
            problem = CovarianceSearch(model, loss, self.scales, fixed)
            search = problem.polish(shown, 0.02 if self.scales.times else 1e-4)
            if problem.loss is not exact and np.isfinite(search.value):
                search = problem.refine(search, exact, shown)
            model = problem.model_at(search.position)
            if np.linalg.cond(np.linalg.pinv(slopes(metric)) @ slopes(metric_of(model, self.places))) < 2:
                break
        return self._result(problem, search)

    def shape(self, anisotropy: Anisotropy, shown: SilentBar) -> Anisotropic | None:
        """Estimate the anisotropy of an exponential structure, or return None if none is kept.

        If there are many sites, only a few hundred of them are used.
        """
        rows = pilot_rows(self.sites) if len(self.sites) > LARGEST_DENSE else np.arange(len(self.sites))
        if not np.ptp(self.residuals[rows]):
            return None
        sites = self.sites[rows]
        profile = profile_likelihood.of_one(_spanning(self.design[rows]), self.residuals[rows])
        model = profile.most_likely([(as_template("exponential"), 0)], [sites], [self.scales], shown)[0][0]
        return find_shape(profile, sites, model, self.scales, anisotropy, shown)

    def fit(self, candidates: Sequence[Candidate], anisotropy: Anisotropy, shown: SilentBar) -> FittedCovariance:
        """Fit the candidates and return the best, with whatever anisotropy is tried and kept."""
        if not is_tried(anisotropy, len(self.sites), self.scales.dimension):
            return self.best(candidates, shown)
        plain = self.best(candidates, shown) if self.is_profiled(candidates) else None
        if plain:
            shape = find_shape(self.profile, self.sites, plain.model, self.scales, anisotropy, shown)
        else:
            shape = self.shape(anisotropy, shown)
        if shape is None and anisotropy != "always":
            return plain or self.best(candidates, shown)
        model, value = self.warped(shape).best(candidates, shown)
        if anisotropy != "always":
            return FittedCovariance(stretched(model, shape), value)
        fixed = next(own.fixed for own in candidates if type(own.template.parts[0]) is type(model.parts[0]))
        return self.settled(stretched(model, shape or Anisotropic(model, 0.0, 1.0)), fixed, shown)

    def check(self, fitted: FittedCovariance, variogram: np.ndarray | None = None) -> None:
        """Warn if the fit is no better than a pure nugget, or never levels off. See `check_fitted`."""
        if self.stacked is not None or self.errors is not None:
            return check_fitted(fitted.model, self.scales)
        dof = len(self.sites) - self.restricted * self.design.shape[1]
        # This is the deviance of a pure nugget.
        flat = dof * (np.log(self.residuals @ self.residuals / dof) + 1)
        flat += self.restricted * 2 * np.log(np.abs(np.diagonal(np.linalg.qr(self.design, mode="r")))).sum()
        # By Akaike's criterion, a sill and a range must lower the deviance by four to earn their place.
        check_fitted(fitted.model, self.scales, flat - 2 * fitted.value > 4, variogram)


def _spanning(design: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span a design. It may have lost rank, since a subset of rows may lack a category."""
    basis, sizes, _ = np.linalg.svd(design / np.maximum(np.abs(design).max(axis=0), 1e-300), full_matrices=False)
    return basis[:, sizes > 1e-11 * sizes.max(initial=0)]


def fit_by_likelihood(
    sample: Sample,
    candidates: Sequence[Candidate],
    restricted: bool = True,
    neighbors: int | str | None = None,
    quiet: bool = False,
    anisotropy: Anisotropy = "never",
) -> Covariance:
    """Fit the candidates to a sample, and return the best covariance.

    `restricted` chooses REML. `quiet` omits the warnings about the fit, such as that it is a pure nugget.
    """
    likelihood = GaussianLikelihood.of(sample, neighbors, restricted=restricted, quiet=quiet)
    given = candidates[0].template
    if not restricted:
        check_sill(given, "Maximum likelihood", "Use method='reml'.")
    centred = sample.frame.centred(given)
    if varies_with_location(given) and not given.responses:
        likelihood = replace(likelihood, scales=likelihood.scales.at(spatial_metric(centred)(sample.places)))
    candidates = [candidates[0]._replace(template=centred), *candidates[1:]]
    with estimated_bar(True, "fitting", USUAL_STEPS) as shown:
        fitted = likelihood.fit(candidates, anisotropy, shown)
    if not quiet:
        likelihood.check(fitted)
    if given.is_stationary or anisotropy != "never":
        return fitted.model
    # The fitted values go into the template as it was given, for sites in the table's own coordinates.
    pairs = zip(parameters_of(given), parameters_of(fitted.model), strict=True)
    return with_leaves(given, {old.leaf: new.value for old, new in pairs})


def joint_candidates(sample: Sample, family: Template | None, anisotropic: bool) -> list[Candidate]:
    """The candidates for a sample with times or several responses: the `family`, or else the default forms."""
    if anisotropic:
        check_directions(sample)
    responses = len(sample.formulas)
    timed = bool(sample.coords.time)
    usual: list[Families] = ["exponential"] if anisotropic else ["exponential", ["exponential", "spherical"]]
    if timed:
        usual = ["sum_metric", "product_sum", "separable"] if responses == 1 else ["separable"]
    return [Candidate(as_template(own, True, anisotropic, responses, timed)) for own in ([family] if family else usual)]
