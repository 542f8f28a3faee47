"""Fitting covariances by maximum likelihood, dense or in Vecchia's approximation."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxgeo.core.mapping import check_dense, on_all_cores
from jaxgeo.core.neighbours import likelihood_neighbours
from jaxgeo.core.progress import Unseen, bar
from jaxgeo.core.vecchia import Plan
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.base import stretched
from jaxgeo.covariance.metrics import metric_of
from jaxgeo.covariance.observed import Observed
from jaxgeo.data.sample import Sample
from jaxgeo.inference import profiling
from jaxgeo.inference.anisotropy import Anisotropy, find_shape, is_tried, pilot_rows
from jaxgeo.inference.covariance_fitting import Problem, Scales, as_template, check_fitted
from jaxgeo.inference.optimising import Search

LARGEST_DENSE = 1000  # sites
_MOST_PLANS = 4


class Candidate(NamedTuple):
    template: Covariance
    fixed: Collection[str] = ()
    handicap: float = 0.0  # the log-likelihood by which it must beat the others


class Deviance(eqx.Module):
    """Minus the log-likelihood of a covariance, restricted (REML) or with β at its best (ML), but for a constant."""

    data: Observed
    restricted: bool = eqx.field(static=True)

    def __call__(self, model: Covariance) -> Array:
        system = self.data.given(model)
        log_det = system.log_det if self.restricted else system.solver.gram(system.basis[:, :0])[1]
        return (log_det + system.misfit) / 2

    def rough(self) -> "Deviance":
        """On a sample of the terms, if there are enough for that to pay."""
        few = self.data.plan and self.data.plan.rough()
        return Deviance(self.data._replace(plan=few), self.restricted) if few else self


def approximation(sample: Sample) -> str | None:
    """What stands for the likelihood of this many sites by default, if anything does."""
    count = likelihood_neighbours(None, len(sample), LARGEST_DENSE)
    return f"Vecchia's approximation with {count} neighbors" if count else None


class Fitted(NamedTuple):
    model: Covariance
    value: float  # minus the log-likelihood, but for a constant


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of residuals from a least-squares trend, with `count` neighbours or dense."""

    sites: np.ndarray
    design: np.ndarray
    residuals: np.ndarray
    scales: Scales
    count: int | None
    restricted: bool = True
    quiet: bool = False

    @classmethod
    def of(cls, sample: Sample, neighbors: int | str | None = None, **options: bool) -> Self:
        count = likelihood_neighbours(neighbors, len(sample), LARGEST_DENSE)
        if count is None:
            check_dense(len(sample), 8, "sites", "Give neighbors=15.")
        residuals = sample.least_squares()[1]
        scales = Scales(float(np.mean(residuals**2)), sample.spacing, sample.diameter / 2, len(sample.coords))
        return cls(sample.sites, sample.design, residuals, scales, count, **options)

    def warped(self, shape: Anisotropic | None) -> Self:
        """Where that anisotropy is none."""
        if shape is None:
            return self
        return replace(self, sites=(sites := shape.warp(self.sites, np)), scales=self.scales.at(sites))

    @cached_property
    def profile(self) -> profiling.Profile:
        return profiling.Profile(self.design, self.residuals)

    def deviance(self, metric: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Deviance:
        plan = Plan.of(metric(self.sites), self.count) if self.count else None
        return Deviance(Observed.padded(self.sites, self.design, self.residuals, plan), self.restricted)

    def _result(self, problem: Problem, search: Search) -> Fitted:
        return Fitted(problem.result(search._replace(converged=search.converged or self.quiet)), search.value)

    def _descend(self, candidates: Sequence[Candidate], shown: Unseen) -> tuple[Problem, Search]:
        """Along the gradient; among many sites, on a sample of the likelihood's terms first."""
        exact = self.deviance(metric_of(candidates[0].template))
        loss = exact.rough()
        few = loss is not exact
        problems = [Problem(own.template, loss, self.scales, own.fixed, log_sills=few) for own in candidates]
        searches = list(on_all_cores(lambda own: own.search(1e-3 if few else 1e-8, 1 if few else 2, shown), problems))
        costs = [x.value + len(x.position) + own.handicap for x, own in zip(searches, candidates, strict=True)]
        problem, best = problems[index := int(np.argmin(costs))], searches[index]
        return problem, problem.refine(best, exact, shown) if few and np.isfinite(best.value) else best

    def _is_profiled(self, candidates: Sequence[Candidate]) -> bool:
        return self.count is None and self.restricted and all(profiling.suits(*own[:2]) for own in candidates)

    def best(self, candidates: Sequence[Candidate], shown: Unseen) -> Fitted:
        """By Akaike's criterion."""
        if self._is_profiled(candidates):
            handicaps = [(own.template, own.handicap) for own in candidates]
            return Fitted(*self.profile.most_likely(handicaps, self.sites, self.scales, shown))
        problem, search = self._descend(candidates, shown)
        if "azimuth" in problem.chart.names and np.isfinite(search.value):
            return self.settled(problem.model_at(search.position), candidates[0].fixed, shown)
        return self._result(problem, search)

    def settled(self, model: Covariance, fixed: Collection[str], shown: Unseen) -> Fitted:
        """An anisotropic model at its optimum. Neighbours are chosen anew until they suit its metric."""
        axes = np.eye(self.sites.shape[1])
        for _ in range(_MOST_PLANS if self.count else 1):
            exact = self.deviance(metric := metric_of(model))
            problem = Problem(model, exact.rough(), self.scales, fixed)
            search = problem.polish(shown)
            if problem.loss is not exact and np.isfinite(search.value):
                search = problem.refine(search, exact, shown)
            model = problem.model_at(search.position)
            if np.linalg.cond(np.linalg.solve(metric(axes), metric_of(model)(axes))) < 2:
                break
        return self._result(problem, search)

    def shape(self, anisotropy: Anisotropy, shown: Unseen) -> Anisotropic | None:
        """The anisotropy of an exponential structure; among many sites, at a few hundred of them."""
        rows = pilot_rows(self.sites) if len(self.sites) > LARGEST_DENSE else np.arange(len(self.sites))
        if not np.ptp(self.residuals[rows]):
            return None
        sites, profile = self.sites[rows], profiling.Profile(_spanning(self.design[rows]), self.residuals[rows])
        model = profile.most_likely([(as_template("exponential"), 0)], sites, self.scales, shown)[0]
        return find_shape(profile, sites, model, self.scales, anisotropy, shown)

    def fit(self, candidates: Sequence[Candidate], anisotropy: Anisotropy, shown: Unseen) -> Fitted:
        """The best of the candidates, to which `anisotropy` may add a shape."""
        if not is_tried(anisotropy, len(self.sites), self.scales.dimension):
            return self.best(candidates, shown)
        plain = self.best(candidates, shown) if self._is_profiled(candidates) else None
        if plain:
            shape = find_shape(self.profile, self.sites, plain.model, self.scales, anisotropy, shown)
        else:
            shape = self.shape(anisotropy, shown)
        if shape is None and anisotropy != "always":
            return plain or self.best(candidates, shown)
        model, value = self.warped(shape).best(candidates, shown)
        if anisotropy != "always":
            return Fitted(stretched(model, shape), value)
        fixed = next(own.fixed for own in candidates if type(own.template.parts[0]) is type(model.parts[0]))
        return self.settled(stretched(model, shape or Anisotropic(model, 0.0, 1.0)), fixed, shown)

    def check(self, fitted: Fitted) -> None:
        dof = len(self.sites) - self.restricted * self.design.shape[1]
        flat = dof * (np.log(self.residuals @ self.residuals / dof) + 1)
        flat += self.restricted * 2 * np.log(np.abs(np.diagonal(np.linalg.qr(self.design, mode="r")))).sum()
        # By Akaike's criterion, a sill and a range must lower the deviance by four to earn their place.
        check_fitted(fitted.model, self.scales, evident=flat - 2 * fitted.value > 4)


def _spanning(design: np.ndarray) -> np.ndarray:
    """Orthonormal columns for the same trend, since some of the rows may lack a category."""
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
    """The best of several templates. `quiet` accepts a pure nugget."""
    likelihood = Likelihood.of(sample, neighbors, restricted=restricted, quiet=quiet)
    with bar(True, "fitting") as shown:
        fitted = likelihood.fit(candidates, anisotropy, shown)
    if not quiet:
        likelihood.check(fitted)
    return fitted.model
