"""What kriging and regression ask of the data of one response in space, when they are given no covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.neighbours.gap_width import NOTABLE, WIDE, wide_gap
from jaxgeo.core.progress import Unseen
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.anisotropy import stretched, unstretched
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import Anisotropy, clear_evidence, is_tried
from jaxgeo.inference.estimation.innovations import innovations
from jaxgeo.inference.estimation.likelihood_fitting import GaussianLikelihood, as_candidate
from jaxgeo.inference.estimation.pilot import Pilot, as_pilot, stretchings
from jaxgeo.inference.nonstationary.sample_fit import check_converged, layout_of, terms_of, usual_form, values_of
from jaxgeo.inference.nonstationary.stationarity_test import p_value
from jaxgeo.inference.nonstationary.surfaces import SurfaceFit, fit_surfaces
from jaxgeo.prediction.gap_choice import Choice, across_gaps
from jaxgeo.prediction.scoring import normal_crps
from jaxgeo.prediction.validation.block_validation import Trial

_HELD_OUT, _NEAREST = 3000, 6  # sites of a trial across gaps, and the nearest neighbours of each
_LEAST_GAIN = 0.005  # in log-likelihood for each site, for surfaces to be worth their cost
_MOST_LOSS = 1.02  # the factor by which surfaces may raise the RMSE across gaps
_SMOOTHEST = 2.5
_FEWEST_SITES = 200  # fewer hardly ever show non-stationarity clearly
_MOST_TESTED = 15_000  # terms of the likelihood
_MOST_TIED = 1 / 3  # the share of the rows that may have one value
_SURFACES = 5  # in the plane; clear evidence for them is that for as many parameters


def _crps(pilot: Pilot, rows: np.ndarray) -> float:
    """The pilot's mean score in predicting the last of each of these rows from those before it."""
    found = innovations(pilot.every.only(rows), pilot.model, stretchings(("range",), len(pilot.model.matrix)))
    sds = 1 / found.weights[:, -1]
    return float(normal_crps(found.values * sds, sds).mean())


def _is_better(old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether the new errors and sds have the lower CRPS, with errors that are hardly larger."""
    is_as_near = np.linalg.norm(new[0]) < _MOST_LOSS * np.linalg.norm(old[0])
    return bool(is_as_near and normal_crps(*new).mean() < normal_crps(*old).mean())


@dataclass(frozen=True, eq=False)
class Chooser:
    """The steps by which a default covariance is chosen. Each is taken once, and only if it is needed.

    Attributes:
        anisotropy: what is tried.
        may_turn: whether the anisotropy of a non-stationary model may vary.
    """

    sample: Sample
    likelihood: GaussianLikelihood
    anisotropy: Anisotropy
    may_turn: bool
    shown: Unseen

    @cached_property
    def _exponential(self) -> Pilot:
        """The first pilot fit. Layers are found at a few hundred sites, since their ratio may be far from one."""
        likelihood = self.likelihood
        has_layers = likelihood.scales.dimension == 3 and is_tried(self.anisotropy, len(self.sample), 3)
        layers = likelihood.shape(self.anisotropy, self.shown) if has_layers else None
        anisotropy: Anisotropy = "clear" if self.anisotropy == "always" else self.anisotropy
        return Pilot.of(values_of(self.sample), likelihood.scales, anisotropy, layers)

    @cached_property
    def _plain(self) -> GaussianLikelihood:
        """The likelihood where the first pilot's anisotropy is none."""
        return self.likelihood.warped(self._exponential.shape)

    def _gap(self, least: float) -> float | None:
        """The width of the gaps in that metric, if it is over so many spacings."""
        on_sphere = bool(self.sample.coords.geographic) and self._exponential.shape is None
        return wide_gap(self._plain.sites, self._plain.scales.shortest, on_sphere, least)

    @cached_property
    def _trial(self) -> np.ndarray | None:
        """If the gaps are wide, the rows of terms that predict sites across them."""
        trial = Trial.of(self._plain.sites, gap, _HELD_OUT, _NEAREST) if (gap := self._gap(WIDE)) else None
        if trial is None:
            return None
        spare = self._exponential.every.rows.shape[1] - 1 - trial.neighbours.shape[1]
        neighbours = np.pad(trial.neighbours, ((0, 0), (0, spare)), constant_values=-1)
        return np.column_stack([neighbours, trial.held]).astype(np.int32)

    def _fails_across_gaps(self, smooth: Pilot, rough: Pilot) -> bool:
        """Whether there are gaps, and the smooth model is clearly the less likely where neighbours lie beyond them.

        Across wide gaps it must also predict better.
        """
        if (gap := self._gap(NOTABLE)) is None:
            return False
        if self._trial is not None and _crps(smooth, self._trial) >= _crps(rough, self._trial):
            return True
        shape = self._exponential.shape
        terms = rough.terms
        lags = terms.points[terms.rows[:, 0]] - terms.points[terms.own]
        is_far = np.linalg.norm(lags if shape is None else shape.warp(lags, np), axis=1) > gap
        return (smooth.found.losses - rough.found.losses)[is_far].sum() > rough.needed(1)

    @cached_property
    def pilot(self) -> Pilot:
        """The pilot fit, with the smoothness and the anisotropy that the data show clearly.

        Among dense sites the likelihood sees little but the shortest lags, and can favour a smooth model that
        overshoots in gaps. So a smoother model must not fail at the lags that span those.
        """
        best = self._exponential
        while (best.model.smoothness or 0) < _SMOOTHEST and (smoother := best.smoother()):
            if self._fails_across_gaps(smoother, best):
                break
            best = smoother
        return best if best.shape is None else best.steadied()

    @cached_property
    def single(self) -> Covariance:
        """The pilot's covariance, with an anisotropy by REML if one has been asked for.

        Surfaces start from this. Where the variance changes with place, REML's own choice of a family is unreliable.
        """
        if self.anisotropy != "always":
            return self.pilot.covariance
        return self.likelihood.fit([as_candidate(self.pilot.model.smoothness)], "always", self.shown).model

    @cached_property
    def warped(self) -> GaussianLikelihood:
        """The likelihood where the pilot's anisotropy is none, with the pilot's neighbours."""
        plain = self.likelihood.warped(self.pilot.shape)
        return replace(plain, plan=Plan(self.pilot.every.rows)) if plain.count else plain

    def seems_nonstationary(self, model: Covariance | None = None) -> bool:
        """Whether a score test rejects a fitted model of one structure and a nugget, or else the pilot.

        Where many rows share one value, as in an indicator, the variance only follows the mean. Surfaces would shrink
        to nothing among those rows, and make the predictions worse.
        """
        sample = self.sample
        if len(sample) < _FEWEST_SITES:
            return False
        if pd.Series(sample.values[:, 0]).value_counts(normalize=True).max() > _MOST_TIED:
            return False
        has_directions = self.may_turn and len(sample.coords) > 1 and bool(sample.frame.is_regional(sample.sites))
        terms = (self.pilot.every if model is None else terms_of(sample, model)).at_most(_MOST_TESTED)
        fitted = self.pilot.model if model is None else as_pilot(model, sample.sites.shape[1])
        return p_value(terms, fitted, has_directions) < np.exp(-clear_evidence(_SURFACES, len(terms.rows)))

    def across_gaps(self, model: Covariance | None, local_trend: bool) -> Choice | None:
        """If the gaps are wide, anything that predicts better than one structure. By default that is exponential."""
        single, shape = unstretched(model) if model else (None, None)
        if not self.likelihood.is_plain:
            return None
        plain = self.likelihood.warped(shape)
        gap = wide_gap(plain.sites, plain.scales.shortest, bool(self.sample.coords.geographic) and shape is None)
        choice = across_gaps(plain, single, gap, local_trend, self.shown) if gap else None
        return choice and choice._replace(model=stretched(choice.model, shape), gap=gap)

    def surfaces(self, stationary: Choice, insisting: bool) -> SurfaceFit | None:
        """The surfaces about a stationary model; unless `insisting`, only if the evidence for them is clear."""
        form = usual_form(self.may_turn, stationary.model)
        terms = self._exponential.every
        terms = terms._replace(design=terms.design[:, :0]) if stationary.least_squares else terms
        layout = layout_of(self.sample, form.base)
        found = fit_surfaces(form, terms, layout, self.shown, trial=None if insisting else self._trial)
        if insisting:
            return check_converged(found)
        is_clear = found.evidence > max(clear_evidence(_SURFACES, found.terms), _LEAST_GAIN * found.terms)
        return found if is_clear and found.converged and (not found.trials or _is_better(*found.trials)) else None
