"""From a sample of counts to a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxgeo.core.machine import check_dense, cores
from jaxgeo.core.neighbours import likelihood_neighbours
from jaxgeo.core.ordering import distinct
from jaxgeo.core.problems import check_choice
from jaxgeo.core.progress import Unseen
from jaxgeo.covariance import Covariance, Exponential, Separable
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.data.adequacy import check_directions
from jaxgeo.data.frames import Coords, Frame
from jaxgeo.data.sample import Sample
from jaxgeo.inference.priors import PriorsByName, Values
from jaxgeo.inference.running import Schedule
from jaxgeo.regression import choosing, templates
from jaxgeo.regression.glm import sampling
from jaxgeo.regression.glm.approximating import Search
from jaxgeo.regression.glm.counts import Cavity, Counts
from jaxgeo.regression.glm.posterior import Posterior
from jaxgeo.regression.glm.result import CountFit
from jaxgeo.regression.glm.trends import Working, check_informative
from jaxgeo.regression.priors import Priors, free_elements, resolve
from jaxgeo.regression.result import scalars
from jaxgeo.regression.sampling import starting_position

LARGEST_EXACT = 2000  # distinct sites


def chosen_form(sample: Sample, correlation: str, anisotropic: bool | None, progress: bool) -> Covariance | None:
    """The template that a time or a wish for anisotropy calls for. It has no nugget."""
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    space: Covariance = FAMILIES[correlation](1.0, np.sqrt(sample.diameter * sample.spacing) / 2)
    if anisotropic:
        check_directions(sample)
        found = choosing.choose(_in_space(Working.of(sample).sample), correlation, "always", False, progress).template
        shape = templates.values(found or space.anisotropic(0.0, 0.5), len(sample.coords))
        vertical = shape.get("dip", 0.0), shape.get("vertical_ratio", 1.0)
        space = space.anisotropic(shape["azimuth"], float(np.clip(shape["ratio"], 0.2, 0.8)), *vertical)
    if sample.times:
        return Separable(space, Exponential(1.0, float(np.sqrt(np.prod(sample.times)))))
    return space if anisotropic else None


def _in_space(sample: Sample) -> Sample:
    if not sample.coords.time:
        return sample
    return replace(sample, sites=sample.places, frame=Frame.of(sample.table, Coords.of(sample.coords, time=None)))


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model of counts."""

    sample: Sample
    working: Working
    correlation: str
    template: Covariance | None
    priors: Priors
    neighbors: int | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        correlation: str,
        template: Covariance | None,
        given: PriorsByName | None,
        neighbors: int | str | None,
    ) -> "Problem":
        assert sample.counting is not None
        sites = len(distinct(sample.sites)[0])
        if (count := likelihood_neighbours(neighbors, sites, LARGEST_EXACT)) is None:
            check_dense(sites, 10 * min(cores(), 4), "sites", "Give neighbors=15.")
        working, nugget = Working.of(sample), isinstance(given, Mapping) and given.get("tau2") is not None
        if nugget and template is not None:
            template = templates.with_nugget(template, working.variance / 10)
        dispersed = sample.counting.family == "negative_binomial"
        priors = resolve(
            sample, given, 3 if nugget else 2, correlation, template, np.array([working.variance]), dispersed
        )
        check_informative(sample, flat=priors.normal is None and "beta" not in priors.terms)
        return cls(
            sample=sample, working=working, correlation=correlation, template=template, priors=priors, neighbors=count
        )

    @cached_property
    def free(self) -> dict[str, np.ndarray]:
        return {"beta": np.ones(self.sample.design.shape[1], bool)} | free_elements(self.priors)

    def posterior(self, start: Values, padded: bool = True) -> Posterior:
        variance, trend = self.working.variance, self.working.trend
        known = {"sigma2": variance / 2, "tau2": variance / 10, "dispersion": 0.1}
        known |= {} if self.template is None else templates.start(self.template, len(self.sample.coords), variance)
        centre = starting_position(self.working.sample, self.priors, self.correlation, start, known)[0]
        cavity = Cavity(trend, np.full(len(trend), variance))
        counts = Counts.of(self.sample, self.neighbors, self.template, cavity, padded)
        return Posterior(counts, self.priors, centre, np.eye(len(centre)), self.correlation)

    def _check_exact(self, what: str) -> None:
        if self.neighbors:
            raise ValueError(
                f"{what} is exact and dense, and with neighbors, or beyond {LARGEST_EXACT:,} sites, counts are fitted "
                "by the Vecchia–Laplace approximation. Give neighbors='all', or leave the sampler to jaxgeo."
            )

    def prepared(self) -> tuple[Counts, Priors]:
        self._check_exact("The NumPyro model")
        posterior = self.posterior({}, padded=False)
        mode = Search.of(posterior, np.random.default_rng(0), Unseen()).mode()
        return replace(posterior.counts, cavity=mode.sweep.cavity), self.priors

    def fit(self, sampler: object, start: Values, schedule: Schedule) -> CountFit:
        check_choice("sampler for counts", sampler, ("auto", "independence", "nuts", "laplace"))
        if sampler in ("independence", "nuts"):
            self._check_exact(f"sampler={sampler!r}")
        posterior, named = self.posterior(start), partial(scalars, masks=self.free, sample=self.sample)
        if self.neighbors or sampler == "laplace":
            drawn, cavity, effects = sampling.approximately(posterior, schedule)
        else:
            drawn, cavity, effects = sampling.exactly(posterior, sampler == "nuts", schedule, named)
        return CountFit(
            sample=self.sample,
            correlation=self.correlation,
            sampler=drawn.sampler,
            draws=drawn.draws,
            stats=drawn.stats,
            free=self.free,
            integrated="beta" not in self.priors.terms,
            normal=self.priors.normal,
            neighbors=self.neighbors,
            mode=drawn.mode,
            covariance=self.template,
            cavity=np.array(cavity)[:, : len(self.sample)],
            effects=None if effects is None else effects[..., posterior.counts.real],
        )
