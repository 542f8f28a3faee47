"""A fit that is made of a user's own posterior draws of a latent field."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxgeo.covariance.metrics import plan_in
from jaxgeo.data.sample import Sample
from jaxgeo.likelihoods.link_only import NEEDS_FAMILY, LinkOnly
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.predictive.distributions import Columns, Distributions
from jaxgeo.prediction.predictive.new_values import MeasuredValues
from jaxgeo.regression.glm.model import Cavity, Counts
from jaxgeo.regression.glm.result import CountFit


@dataclass(frozen=True, eq=False, repr=False)
class DrawsFit(CountFit):
    """The result of `jg.from_draws`. Its methods predict the inverse link of the trend plus the field.

    With a family it can do all that a `CountFit` can. Without one, `validate` compares new values with that inverse
    link itself, and whatever needs the distribution of a measurement is refused.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> model = jg.covariance.Exponential(0.6, 400)
        >>> effects = jg.field.GaussianField(model, data[["x", "y"]]).sample(jax.random.key(0), (50,))
        >>> type(jg.from_draws(model, effects, data)).__name__
        'DrawsFit'
    """

    kind = "draws"

    @property
    def _rests_on_draws(self) -> bool:
        return True

    @cached_property
    def _counts(self) -> Counts:
        """The data and the model, with the sites in the order of the user's draws.

        No field is drawn here, so Vecchia's plan need not be regrouped into waves of independent sites.
        """
        counts = Counts.of(self.sample, self._model, None, Cavity(*self.cavity))
        if not self.neighbors:
            return counts
        sites = np.asarray(counts.points)[counts.real, :-2]
        return replace(counts, plan=plan_in(self._metric, sites, self.neighbors).padded())

    @property
    def _at_mode(self) -> Columns:
        return self._medians

    def _require_family(self) -> None:
        if isinstance(self._family, LinkOnly):
            raise ValueError(NEEDS_FAMILY)

    def _new_values(self, link: Distributions, sizes: np.ndarray) -> MeasuredValues:
        self._require_family()
        return super()._new_values(link, sizes)

    def _scored(self, found: Distributions, held: Sample, asked: PredictionOptions) -> Columns:
        if not isinstance(self._family, LinkOnly):
            return super()._scored(found, held, asked)
        found = found.shifted(held.offset)
        scales = self._scales(asked.scale)
        low, high = scales[0].ends
        if not ((held.measured > low) & (held.measured < high)).all():
            raise ValueError(f"Some values lie outside the range that the {self._family._name} allows. {NEEDS_FAMILY}")
        return self._answers(found, asked) | found.scores(scales[0].forward(held.measured), scales)

    def _left_out(self, progress: bool) -> Distributions:
        self._require_family()
        return super()._left_out(progress)

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        self._require_family()
        if self.neighbors and not self._family._may_be_approximated:
            raise ValueError(
                "Folds of so many sites need a log-concave likelihood. Leave out one site at a time, with no folds; "
                "or sample your model without some rows, and give those to validate."
            )
        return super()._apart(held, rest)
