"""Building and fitting the model of a response that is not normal: its covariance, priors, neighbours and sampler."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpyro.distributions import Distribution

from jaxgeo.core.hardware.machine import check_dense, cores
from jaxgeo.core.messages import check_choice
from jaxgeo.core.neighbours.search import likelihood_neighbours
from jaxgeo.core.parameters import parameters_of
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Anisotropic, Coregional, Covariance, Exponential, Nonstationary, Nugget, Separable
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.data.checks.adequacy import check_directions, check_random_terms
from jaxgeo.data.delta_sample import TwoPartSample
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import Coords, Frame
from jaxgeo.inference.estimation.anisotropy import with_mild_anisotropy
from jaxgeo.inference.estimation.likelihood_fitting import usual_predecessors
from jaxgeo.inference.mcmc.checkpoints import saved_draws
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.inference.priors import PriorsByName, Values
from jaxgeo.latent.model import LatentModel
from jaxgeo.likelihoods.additive import NormalErrors
from jaxgeo.likelihoods.base import Likelihood, Linearised
from jaxgeo.regression import choosing
from jaxgeo.regression.covariance_model import Structure
from jaxgeo.regression.glm import sampling
from jaxgeo.regression.glm.approximating import ModeSearch
from jaxgeo.regression.glm.censored import CensoredFit
from jaxgeo.regression.glm.delta import PARTS, DeltaFit
from jaxgeo.regression.glm.joint import JointFit
from jaxgeo.regression.glm.model import Cavity, Counts, latent_sites
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.glm.result import CountFit
from jaxgeo.regression.glm.trends import check_informative, open_sides
from jaxgeo.regression.interpolating import is_too_large_for_exact, should_interpolate
from jaxgeo.regression.normal.sampling import starting_position
from jaxgeo.regression.priors import Priors, free_elements, resolve
from jaxgeo.regression.tables import scalars

Setting = TypeVar("Setting")  # a prior or a starting value
LARGEST_EXACT = 2000  # the most distinct sites that an exact sampler takes without neighbors="all"
_LARGEST_DENSE = 1000  # the most sites for a dense fit by the default sampler; beyond, neighbours are quicker
_MOST_FOR_USUAL = 20_000  # the most sites for which the usual number of neighbours is enough


def _enough_neighbours(usual: int, sites: int) -> int:
    """The number of neighbours that keeps Vecchia's bias in the parameters at about half their posterior sd.

    The approximation overstates σ²φ, by about 3 % with 15 neighbours, and that bias falls as their number to the power
    3.5. The sd falls as the root of the number of sites. `python -m benchmarks.counts neighbours` measures both.
    """
    return round(usual * max(sites / _MOST_FOR_USUAL, 1) ** (1 / 7))


def _linearised(sample: Sample) -> Linearised:
    """Express the values of one response as noisy measurements of η."""
    assert sample.counting is not None
    offset = 0.0 if sample.offset is None else sample.offset[:, 0]
    found = sample.counting.family._linearised(sample.values[:, 0], sample.sizes, sample.trend, offset)
    if sample.limits is None:
        return found
    # A value that is censored on one side is put beyond its limit, by about one sd.
    values = found.values + open_sides(sample) * found.variance**0.5
    trend = sample.trend @ np.linalg.lstsq(sample.trend, values)[0]
    return Linearised(values, found.errors, trend, max(found.variance, float(np.var(values - trend))))


class _Working(NamedTuple):
    """The data as a normal sample on the scale of η, so that priors and starts are chosen as for a normal response."""

    sample: Sample
    variances: np.ndarray  # a rough variance of each response's field
    cavity: Cavity

    @classmethod
    def of(cls, sample: Sample) -> "_Working":
        present = ~np.isnan(sample.values)
        found = list(map(_linearised, sample.by_response))
        values, errors, trend = np.full((3, *present.shape), np.nan)
        for index, own in enumerate(found):
            for table, column in zip((values, errors, trend), own[:3], strict=True):
                table[present[:, index], index] = column
        variances = np.array([own.variance for own in found])
        normal = replace(sample, values=values, errors=errors, counting=None, offset=None, limits=None)
        return cls(normal, variances, Cavity(trend[present], (present * variances)[present]))


def _family_priors(sample: Sample, variances: np.ndarray) -> tuple[Likelihood, PriorsByName]:
    """The family at its starting values, and the default priors that follow the data's scale."""
    assert sample.counting is not None
    starts = {}
    priors = {}
    for own, part, variance in zip(sample.by_response, sample.counting.each, variances, strict=True):
        suffix = f"[{own.responses[0]}]" * bool(sample.counting.parts)
        for name, default in part.family._defaults(own.values[:, 0], own.sizes, variance).items():
            priors[name + suffix] = default.prior
            if getattr(part.family, name) == getattr(type(part.family)(), name):
                starts[name + suffix] = default.start
    return sample.counting.family._at(starts) if starts else sample.counting.family, priors


def _without_nugget(template: Covariance, given: PriorsByName, sample: Sample) -> tuple[Covariance, PriorsByName]:
    """Remove the nugget from the covariance of a censored response, whose likelihood has it as its own error.

    If no field is left, one with a negligible fixed variance is put in. The priors are returned with the covariance.
    """
    if "tau2" in given and not isinstance(given["tau2"], Distribution) and not np.any(given["tau2"]):
        raise ValueError("Censored values need a nugget. Leave tau2 free, or fix it at a small positive value.")
    if isinstance(template, Nonstationary):
        return replace(template, base=_without_nugget(template.base, given, sample)[0]), given
    if parts := [part for part in template.parts if not isinstance(part, Nugget)]:
        return sum(parts[1:], parts[0]), given
    negligible = {"sigma2": 1e-6 * _Working.of(sample).variances[0], "phi": 1 / sample.spacing}
    return Exponential(negligible["sigma2"], sample.spacing), {**negligible, **given}


def chosen_form(sample: Sample, correlation: str, anisotropic: bool | None, progress: bool) -> Covariance | None:
    """The covariance to start from for space–time data or for anisotropy, and otherwise None. It has no nugget."""
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    space: Covariance = FAMILIES[correlation](1.0, np.sqrt(sample.diameter * sample.spacing) / 2)
    if anisotropic:
        check_directions(sample)
        first = _in_space(_Working.of(sample).sample.without_terms().by_response[0])
        found = choosing.for_one_response(first, correlation, "always", False, progress).template
        shape = unstretched(found or space)[1] or Anisotropic(space, 0.0, 0.5)
        space = space.anisotropic(shape.azimuth, float(np.clip(shape.ratio, 0.2, 0.8)), shape.dip, shape.vertical_ratio)
        space = with_mild_anisotropy(space) if sample.random else space
    if sample.times:
        space = Separable(space, Exponential(1.0, float(np.sqrt(np.prod(sample.times)))))
    elif not anisotropic:
        return None
    return Coregional(np.eye(len(sample.formulas)), space) if len(sample.formulas) > 1 else space


def _in_space(sample: Sample) -> Sample:
    """The sample without its times."""
    if not sample.coords.time:
        return sample
    return replace(sample, sites=sample.places, frame=Frame.of(sample.table, Coords.of(sample.coords, time=None)))


@dataclass(frozen=True, eq=False)
class CountModel:
    """A checked model of a response that is not normal."""

    sample: Sample
    correlation: str
    structure: Structure
    priors: Priors
    neighbors: int | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        correlation: str,
        template: Covariance | None,
        given: PriorsByName,
        neighbors: int | str | None,
        is_exact: bool,
    ) -> "CountModel":
        """Choose the neighbours, covariance structure and priors, and check that the data can support them.

        `is_exact` says whether an exact sampler has been asked for.
        """
        assert sample.counting is not None
        family = sample.counting.family
        sites = len(latent_sites(sample)[0])
        check_random_terms(sample, has_nugget=isinstance(family, NormalErrors))
        largest = LARGEST_EXACT if is_exact or not family._may_be_approximated else _LARGEST_DENSE
        count = likelihood_neighbours(neighbors, sites, largest, usual_predecessors(sample))
        if count is None:
            check_dense(sites, 10 * min(cores(), 4), "sites", "Give neighbors=15.")
        elif neighbors is None:
            count = _enough_neighbours(count, sites)
        variances = _Working.of(sample).variances
        has_own_nugget = isinstance(family, NormalErrors)
        if has_own_nugget:
            form, given = _without_nugget(template or Exponential(1.0, 1.0), given, sample)
            template = template and form
        nugget = "tau2" in given and not has_own_nugget and len(variances) == 1
        if nugget and template is not None and not any(own.symbol == "tau2" for own in parameters_of(template)):
            template += Nugget(variances[0] / 10)
        family, defaults = _family_priors(sample, variances)
        model = None
        if len(variances) == 1:
            model = 3 if nugget else 2  # the numbered models of a field with a nugget and without
        structure = Structure.of(sample, given, model, correlation, template, variances)
        structure = structure.adding(family._parameters(), reserved=() if has_own_nugget else ("tau2",))
        priors = resolve(sample, {**defaults, **given}, structure)
        for own in sample.by_response:
            check_informative(own, flat=priors.normal is None and "beta" not in priors.terms)
        return cls(sample, correlation, structure, priors, count)

    @cached_property
    def free(self) -> dict[str, np.ndarray]:
        """A mask of each parameter's sampled elements."""
        return {"beta": np.ones(len(self.sample.terms), bool)} | free_elements(self.priors)

    def posterior(self, start: Values, padded: bool = True) -> LatentPosterior:
        """The posterior, in coordinates that are centred on the starting values."""
        working = _Working.of(self.sample)
        centre = starting_position(working.sample, self.priors, self.structure, start)[0]
        latent = LatentModel.of(self.sample.frame.centred(self.structure.form), self.priors.normal)
        counts = Counts.of(self.sample, latent, self.neighbors, working.cavity, padded)
        return LatentPosterior(counts, self.priors, centre, np.eye(len(centre)))

    def _check_log_concave(self) -> None:
        assert self.sample.counting is not None
        if not (family := self.sample.counting.family)._may_be_approximated:
            raise ValueError(
                f"The {family._name} likelihood is not known to be log-concave, so its posterior may be far from the "
                f"normal approximation that neighbors, sampler='laplace' or more than {LARGEST_EXACT:,} sites call "
                "for. Give neighbors='all' to sample exactly; or if its log density is concave in η, say so with "
                "log_concave=True."
            )

    def _check_exact(self, what: str) -> None:
        """Refuse neighbours where an exact, dense calculation has been asked for. `what` names it in the error."""
        if self.neighbors:
            raise ValueError(
                f"{what} is exact and dense, and with neighbors, or beyond {LARGEST_EXACT:,} sites, this family is "
                "fitted by the Vecchia–Laplace approximation. Give neighbors='all', or leave the sampler to jaxgeo."
            )

    def prepared(self) -> tuple[Counts, Priors]:
        """The arguments of the NumPyro model, with the normal approximation found at the posterior mode."""
        self._check_exact("The NumPyro model")
        posterior = self.posterior({}, padded=False)
        mode = ModeSearch.of(posterior, np.random.default_rng(0), SilentBar()).mode()
        return replace(posterior.counts, cavity=mode.swept.cavity, correlation=self.structure.correlation), self.priors

    def fit(self, sampler: object, start: Values, schedule: Schedule) -> CountFit:
        """Sample the posterior by interpolation, by the Laplace approximation or exactly, and build the result."""
        check_choice("sampler for this family", sampler, ("auto", "interpolated", "independence", "nuts", "laplace"))
        if sampler in ("independence", "nuts"):
            self._check_exact(f"sampler={sampler!r}")
        posterior = self.posterior(start)
        named = partial(scalars, masks=self.free, sample=self.sample)
        if self.neighbors or sampler in ("laplace", "interpolated"):
            self._check_log_concave()
        family = posterior.counts.measured.likelihood
        sites = int(posterior.counts.real.sum())
        found = None
        may_approximate = family._may_be_approximated
        avoids_exact = sampler == "auto" and may_approximate and is_too_large_for_exact(self.sample, sites)
        is_laplace = bool(self.neighbors) or sampler == "laplace"
        if not is_laplace and may_approximate and should_interpolate(sampler, sites, saved_draws(schedule.checkpoint)):
            found = sampling.interpolated(posterior, schedule, named, leniently=avoids_exact)
        if found is None and (is_laplace or avoids_exact):
            found = sampling.approximately(posterior, schedule)
        drawn, cavity, effects = found or sampling.exactly(posterior, sampler == "nuts", schedule, named)
        single = CountFit if self.sample.is_linked else CensoredFit
        kind = JointFit if len(self.sample.formulas) > 1 else single
        return kind(
            sample=self.sample,
            correlation=str(self.correlation),
            sampler=drawn.sampler,
            draws=drawn.draws,
            stats=drawn.stats,
            free=self.free,
            integrated="beta" not in self.priors.terms,
            normal=self.priors.normal,
            neighbors=self.neighbors,
            mode=drawn.mode,
            covariance=self.structure.template,
            cavity=np.array(cavity)[:, posterior.counts.rows],
            sampled_effects=effects,
        )


def _for_part(given: Mapping[str, Setting], part: str, others: Collection[str]) -> dict[str, Setting]:
    """The priors or starting values for one `part` of a delta model.

    They are those given for both parts, apart from the names in `others`, and then those given for this part alone.
    """
    own: Setting | Mapping[str, Setting] = given.get(part, {})
    if not isinstance(own, Mapping):
        raise TypeError(f"{part!r} must hold a dictionary by parameter, as in {{{part!r}: {{'phi': 0.1}}}}.")
    return {name: x for name, x in given.items() if name not in (*PARTS, *others)} | dict(own)


def fit_parts(
    fit: Callable[[Sample, PriorsByName, Values, Schedule], CountFit],
    sample: TwoPartSample,
    priors: PriorsByName,
    start: Values,
    schedule: Schedule,
) -> DeltaFit:
    """Fit both parts of a delta model, by calling `fit` for each.

    Each part has its own random numbers and its own checkpoint. The name of the second checkpoint ends in .positive.
    """
    assert sample.counting is not None
    of_amounts = [own.symbol for own in sample.counting.family._parameters()]
    checkpoint = None if schedule.checkpoint is None else f"{os.fspath(schedule.checkpoint)}.positive"
    later = replace(schedule, seed=schedule.seed + 2**20, checkpoint=checkpoint)
    settings = _for_part(priors, "presence", of_amounts), _for_part(start, "presence", of_amounts)
    presence = fit(sample.presence, *settings, schedule)
    positive = fit(sample.positive, _for_part(priors, "positive", ()), _for_part(start, "positive", ()), later)
    return DeltaFit(sample=sample, presence=presence, positive=positive)
