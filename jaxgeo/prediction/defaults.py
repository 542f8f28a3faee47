"""The choice of a default covariance for one response in space, which kriging and regression share.

The choice starts from a "pilot", a quick preliminary fit of one structure and a nugget to a few thousand terms of
Vecchia's likelihood. Smoothness, anisotropy, a second structure and "surfaces" (the spatially varying parameters of a
non-stationary model) are then added if the data clearly favour them. The "gap" is the typical distance from a location
between the sites to the nearest site.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.neighbours.gap_width import NOTABLE, WIDE, wide_gap
from jaxgeo.core.progress import SilentBar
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
from jaxgeo.prediction.crps import normal_crps
from jaxgeo.prediction.gap_choice import GapChoice, across_gaps
from jaxgeo.prediction.validation.block_validation import GapValidation

_HELD_OUT = 3000  # the most sites that are held out to test prediction across gaps
_NEAREST = 6  # the nearest neighbours from which each is predicted, besides a few farther ones
_LEAST_GAIN = 0.005  # the gain in log-likelihood for each site that makes surfaces worth their cost
_MOST_LOSS = 1.02  # the factor by which surfaces may raise the RMSE across gaps
_SMOOTHEST = 2.5  # the greatest Matérn smoothness that is tried
_FEWEST_SITES = 200  # fewer sites hardly ever show non-stationarity clearly
_MOST_TESTED = 15_000  # the most terms of the likelihood that the score test uses
_MOST_TIED = 1 / 3  # the share of the rows that may have one value
_SURFACES = 5  # the number of surfaces in the plane; each counts as one parameter when evidence is weighed


def _crps(pilot: Pilot, rows: np.ndarray) -> float:
    """The pilot's mean CRPS in predicting the last site in each of these `rows` from the sites before it."""
    found = innovations(pilot.every.only(rows), pilot.model, stretchings(("range",), len(pilot.model.matrix)))
    sds = 1 / found.weights[:, -1]
    return float(normal_crps(found.values * sds, sds).mean())


def _is_better(old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether the `new` errors and sds have a lower CRPS than the `old`, with an RMSE that is hardly larger."""
    is_as_near = np.linalg.norm(new[0]) < _MOST_LOSS * np.linalg.norm(old[0])
    return bool(is_as_near and normal_crps(*new).mean() < normal_crps(*old).mean())


@dataclass(frozen=True, eq=False)
class CovarianceChooser:
    """The steps by which a default covariance is chosen. Each is taken once, and only if it is needed.

    Attributes:
        anisotropy: the forms of anisotropy that are tried.
        may_turn: whether the anisotropy of a non-stationary model may vary with location.
        shown: the progress bar.
    """

    sample: Sample
    likelihood: GaussianLikelihood
    anisotropy: Anisotropy
    may_turn: bool
    shown: SilentBar

    @cached_property
    def _exponential(self) -> Pilot:
        """The first pilot fit, which is exponential.

        In three dimensions the anisotropy of the layers is first found from a few hundred sites, since the ratio of the
        vertical range to the horizontal one may be far from one.
        """
        likelihood = self.likelihood
        has_layers = likelihood.scales.dimension == 3 and is_tried(self.anisotropy, len(self.sample), 3)
        layers = likelihood.shape(self.anisotropy, self.shown) if has_layers else None
        anisotropy: Anisotropy = "clear" if self.anisotropy == "always" else self.anisotropy
        return Pilot.of(values_of(self.sample), likelihood.scales, anisotropy, layers)

    @cached_property
    def _plain(self) -> GaussianLikelihood:
        """The likelihood in coordinates that make the first pilot isotropic."""
        return self.likelihood.warped(self._exponential.shape)

    def _gap(self, least: float) -> float | None:
        """The gap in the coordinates of `_plain`, or None unless it is over `least` times the spacing of the sites."""
        on_sphere = bool(self.sample.coords.geographic) and self._exponential.shape is None
        return wide_gap(self._plain.sites, self._plain.scales.shortest, on_sphere, least)

    @cached_property
    def _trial(self) -> np.ndarray | None:
        """The rows of Vecchia terms that predict held-out sites across wide gaps, or None if there are no such gaps.

        Each row holds the numbers of some neighbours, and then that of the held-out site.
        """
        gap = self._gap(WIDE)
        trial = GapValidation.of(self._plain.sites, gap, _HELD_OUT, _NEAREST) if gap else None
        if trial is None:
            return None
        spare = self._exponential.every.rows.shape[1] - 1 - trial.neighbours.shape[1]
        neighbours = np.pad(trial.neighbours, ((0, 0), (0, spare)), constant_values=-1)
        return np.column_stack([neighbours, trial.held]).astype(np.int32)

    def _fails_across_gaps(self, smooth: Pilot, rough: Pilot) -> bool:
        """Whether the sites leave gaps, across which the smooth model does worse than the rough one.

        It fails if it is clearly less likely in the terms whose nearest neighbour lies farther away than the gap. If
        the gaps are wide, it also fails unless it predicts better across them.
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

        Among dense sites the likelihood depends mostly on the shortest lags, and can favour a smooth model that
        overshoots in gaps. So a smoother model is taken only if it does not fail at the lags that span the gaps.
        """
        best = self._exponential
        while (best.model.smoothness or 0) < _SMOOTHEST and (smoother := best.smoother()):
            if self._fails_across_gaps(smoother, best):
                break
            best = smoother
        return best if best.shape is None else best.steadied()

    @cached_property
    def single(self) -> Covariance:
        """The pilot's covariance, refitted by REML with an anisotropy if the user has asked for one.

        A non-stationary fit starts from this model. Where the variance changes with location, REML's own choice of a
        family is unreliable.
        """
        if self.anisotropy != "always":
            return self.pilot.covariance
        return self.likelihood.fit([as_candidate(self.pilot.model.smoothness)], "always", self.shown).model

    @cached_property
    def warped(self) -> GaussianLikelihood:
        """The likelihood in coordinates that make the pilot isotropic, with the pilot's neighbours."""
        plain = self.likelihood.warped(self.pilot.shape)
        return replace(plain, plan=Plan(self.pilot.every.rows)) if plain.count else plain

    def seems_nonstationary(self, model: Covariance | None = None) -> bool:
        """Whether a score test rejects stationarity, under a `model` of one structure and a nugget, or else the pilot.

        The answer is no if many rows share one value, as in an indicator, since the variance then only follows the
        mean. Surfaces would shrink to nothing among those rows, and make the predictions worse.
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

    def across_gaps(self, model: Covariance | None, local_trend: bool) -> GapChoice | None:
        """A choice that predicts better across wide gaps than `model`, or None if there is none or the gaps are narrow.

        `model` has one structure, and is by default exponential. `gap_choice.across_gaps` explains `local_trend`.
        """
        single, shape = unstretched(model) if model else (None, None)
        if not self.likelihood.is_plain:
            return None
        plain = self.likelihood.warped(shape)
        gap = wide_gap(plain.sites, plain.scales.shortest, bool(self.sample.coords.geographic) and shape is None)
        choice = across_gaps(plain, single, gap, local_trend, self.shown) if gap else None
        return choice and choice._replace(model=stretched(choice.model, shape), gap=gap)

    def surfaces(self, stationary: GapChoice, insisting: bool) -> SurfaceFit | None:
        """Fit a non-stationary model about a stationary one.

        Unless the user is `insisting` on it, the result is None if the evidence is not clear, the fit has not
        converged, or it predicts no better across wide gaps.
        """
        form = usual_form(self.may_turn, stationary.model)
        terms = self._exponential.every
        terms = terms._replace(design=terms.design[:, :0]) if stationary.least_squares else terms
        layout = layout_of(self.sample, form.base)
        found = fit_surfaces(form, terms, layout, self.shown, trial=None if insisting else self._trial)
        if insisting:
            return check_converged(found)
        is_clear = found.evidence > max(clear_evidence(_SURFACES, found.terms), _LEAST_GAIN * found.terms)
        return found if is_clear and found.converged and (not found.trials or _is_better(*found.trials)) else None
