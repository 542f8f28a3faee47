"""Estimation of the surfaces of a non-stationary covariance by penalised likelihood.

Two steps alternate. The penalty is chosen from a quadratic approximation of the likelihood, and the surfaces are then
optimised on the likelihood itself, with its gradient. The quadratic also scales that search, which therefore needs only
a few steps.

A *form* is a `Nonstationary` model that gives the stationary base and says which surfaces may vary. If the base has a
far longer range than the surfaces, only its fine part varies: its variation over distances below the *cutoff*.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxgeo.core.compilation.parallel import compiling_ahead
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.parameters import parameters_of, with_leaves
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Covariance, Nonstationary
from jaxgeo.covariance.base import nested_models, on_host
from jaxgeo.covariance.convolution import DIVISIBLE
from jaxgeo.covariance.metrics import spatial_metric
from jaxgeo.covariance.surfaces import NUGGET, RANGE, VARIANCE, Surfaces
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms, dispersion
from jaxgeo.inference.nonstationary.lattice import Basis, Lattice, Modes
from jaxgeo.inference.nonstationary.likelihood import SurfaceLikelihood
from jaxgeo.inference.nonstationary.penalty import USUAL_SPREAD, Penalty, Quadratic, entries_of_root
from jaxgeo.inference.nonstationary.posterior import SINGULAR, SurfaceMode, SurfacePosterior

MOST_TERMS = 30_000
_MOST_ROUNDS = 6
_SETTLED = 0.05  # the gain in log marginal likelihood for each effective parameter below which the rounds stop
_ROUGH, _FINE = 0.05, 0.005  # the tolerances of the search, in each round and at the end
_LEAST_NUGGET = 0.03  # the least starting nugget, as a share of the usual variance of a term's prediction


class SurfaceLayout(NamedTuple):
    """The meaning of the columns of the terms' points, and the geometry of the sites.

    Attributes:
        places: the columns of the spatial coordinates, which are measured from `origin`.
        covariates: the columns of any covariates that the surfaces depend on.
        is_flat: whether anisotropy is confined to the first two coordinates, as it is in a region of the globe.
        gap: the width of the gaps between the sites, as the base measures distances, or infinity if they are small.
    """

    places: slice
    covariates: list[int]
    origin: Origin
    is_flat: bool
    gap: float


class SurfaceFit(NamedTuple):
    """Fitted surfaces, and how they compare with flat ones.

    Attributes:
        evidence: the log of the marginal likelihood, less that of flat surfaces.
        terms: the number of terms of Vecchia's likelihood that were used.
        optimism: the log of the factor by which squared errors at new locations are expected to exceed their variances,
            because the surfaces were fitted to the present data (Takeuchi 1976).
        trials: the errors and sds of any trial terms, first under flat surfaces and then under the fitted ones.
    """

    model: Nonstationary
    evidence: float
    terms: int
    optimism: float
    converged: bool
    trials: list[tuple[np.ndarray, np.ndarray]]

    @property
    def for_prediction(self) -> Nonstationary:
        """The model with its variances raised by the `optimism`."""
        surfaces = self.model.surfaces
        assert isinstance(surfaces, Surfaces)
        raised = np.isin(np.arange(surfaces.coefficients.shape[-1]), (VARIANCE, NUGGET)) * self.optimism
        surfaces = dataclasses.replace(surfaces, coefficients=surfaces.coefficients + raised)
        return dataclasses.replace(self.model, surfaces=surfaces)


def _varying(form: Nonstationary, dimension: int, is_flat: bool) -> np.ndarray:
    """A flag for each surface, in the order of their columns, that says whether it varies."""
    if dimension == 1 or "anisotropy" not in form.vary:
        shapes = 0
    elif dimension == 2 or is_flat:
        shapes = 2  # the two stretchings of the plane
    else:
        shapes = 5  # those, the vertical range and the two slopes of the layers
    return np.array([*(name in form.vary for name in ("variance", "range", "nugget")), *[True] * shapes])


def _multiplied(base: Covariance, factors: np.ndarray) -> Covariance:
    """The model with its sills, ranges and nugget multiplied by three `factors`, in the order of the surfaces."""
    values = {}
    for own in parameters_of(base):
        if own.is_variance or own.is_range:
            surface = NUGGET if own.is_nugget else RANGE if own.is_range else VARIANCE
            values[own.leaf] = float(own.value * factors[surface])
    return with_leaves(base, values)


class _SurfaceSearch:
    """The search for the surfaces of one form on some terms."""

    def __init__(
        self, form: Nonstationary, terms: LocalTerms, layout: SurfaceLayout, rest: Covariance | None, shown: SilentBar
    ):
        self.form = form
        self.layout = layout
        places = terms.points[:, layout.places]
        covariates = terms.points[:, layout.covariates]
        stretch = np.linalg.norm(spatial_metric(form.base)(np.eye(places.shape[1])), axis=1)
        lattice = Lattice.over(places[terms.own], stretch)
        self.step = float(lattice.step[0] * stretch[0])  # the lattice's spacing, as the base measures distances
        self.limits = np.array([covariates.min(axis=0), covariates.mean(axis=0), covariates.max(axis=0)])
        self.basis = Basis(lattice, places, np.insert(covariates - self.limits[1], 0, 1.0, axis=1), terms.own)
        self.varies = _varying(form, places.shape[1], layout.is_flat)
        self.likelihood = SurfaceLikelihood(terms, self.basis, form.base, rest, shown)
        self.flat = np.zeros((self.basis.matrix.shape[1], len(self.varies)))

    def _cutoff(self, length: float) -> float:
        """The cutoff for surfaces whose range is `length` lattice steps. It is infinite if no structure exceeds it.

        The surfaces are learnt from the shortest lags, so the variation that spans gaps is left stationary too.
        """
        ranges = [own.range for own in nested_models(self.form.base) if isinstance(own, DIVISIBLE)]
        cutoff = 2 * length * self.step
        return min(cutoff, self.layout.gap) if max(ranges, default=0) > cutoff else np.inf

    def _begin(self) -> SurfaceMode:
        """Start from flat surfaces, and set up the likelihood's variance floors and trend.

        Another core computes the first modes while the likelihood is compiled.
        """
        likelihood = self.likelihood
        lengths = self.basis.lengths
        likelihood.cutoff = self._cutoff(lengths[0])
        with compiling_ahead(lambda: [self.basis.modes(length) for length in lengths[:2]]):
            found = likelihood(self.flat)
        if not np.isfinite(found.value):
            raise ValueError(SINGULAR)
        # The nugget varies by factors, and could not grow from nothing.
        least = _LEAST_NUGGET / np.median(np.asarray(found.weights)[:, -1]) ** 2
        nugget = float(likelihood.base.nugget)
        if 0 < nugget < least:
            likelihood.base = _multiplied(likelihood.base, np.array([1.0, 1.0, least / nugget]))
        likelihood.hold_floors(found)
        likelihood.update_trend(found)
        return SurfaceMode(self.flat, self.flat, self.flat, likelihood(self.flat), 0.0, False)

    def _unpenalised_roots(self) -> np.ndarray:
        """The roots of the wide prior covariances of the surfaces' constants, and of their slopes on covariates.

        If only the fine part of the base varies, its mean range and anisotropy are fixed at those of the whole.
        """
        free = np.ones(len(self.varies))
        if np.isfinite(self.likelihood.cutoff):
            free = np.isin(np.arange(len(free)), (VARIANCE, NUGGET)) * free
        spreads = np.array([2 * free, *[self.varies] * len(self.layout.covariates)]) * USUAL_SPREAD[: len(free)]
        return np.array(list(map(np.diag, spreads))) * len(self.basis.own) ** 0.5

    def _posterior(self, mode: SurfaceMode) -> SurfacePosterior:
        """Approximate the likelihood by a quadratic at these surfaces, and return the posterior under the best penalty.

        The prior's ranges are tried from the shortest, until one is clearly worse than the best so far.
        """
        spread = dispersion(np.asarray(mode.scores.innovations))
        draws = self.likelihood.score_draws(mode.scores) / spread
        fitted = self.basis.gram @ mode.coefficients
        gradient = mode.scores.gradient / spread

        def tried(modes: Modes) -> tuple[float, Penalty]:
            amplitudes = modes.vectors.T @ fitted
            score = -modes.vectors.T @ gradient
            quadratic = Quadratic.of(amplitudes, score, np.tensordot(modes.vectors, draws, (0, 0)))
            penalty = Penalty.best(modes, quadratic, entries_of_root(self.varies))
            # Each quadratic is exact at the present surfaces, and so they are compared by what they gain from there.
            reached = (amplitudes * (quadratic.linear + score))[len(self.layout.covariates) + 1 :].sum() / 2
            return penalty.evidence - reached, penalty

        gain, best = tried(self.basis.modes(self.basis.lengths[0]))
        for length in self.basis.lengths[1:]:
            other, penalty = tried(self.basis.modes(length))
            if other < gain - 2:
                break
            gain, best = max((gain, best), (other, penalty), key=lambda pair: pair[0])
        spatial = np.sqrt(best.modes.variances / self.form.penalty)[:, None, None] * best.root
        return SurfacePosterior(best, np.concatenate([self._unpenalised_roots(), spatial]), spread)

    def run(self) -> tuple[SurfacePosterior, SurfaceMode]:
        """Alternate between the penalty and the surfaces while the marginal likelihood rises, and return the best.

        In the first rounds the cutoff follows the surfaces' range.
        """
        likelihood = self.likelihood
        mode = self._begin()
        best: tuple[SurfacePosterior, SurfaceMode] | None = None
        for count in range(_MOST_ROUNDS):
            posterior = self._posterior(mode)
            # Far from the mode the quadratic overshoots, so the first search starts halfway.
            mode = posterior.mode(likelihood, posterior.peak * (1 if count else 0.5), _ROUGH)
            gain = best[1].loss(posterior.dispersion) - mode.loss(posterior.dispersion) if best else np.inf
            # The first penalty is chosen before the surfaces have explained any of the dispersion, and is never kept.
            if count and gain > 0:
                best = posterior, mode
            cutoff = self._cutoff(posterior.penalty.modes.length)
            likelihood.update_trend(mode.scores)
            if cutoff != likelihood.cutoff and count < _MOST_ROUNDS // 2:
                likelihood.cutoff = cutoff
                mode = mode._replace(scores=likelihood(mode.coefficients))
                best = None
            elif gain < _SETTLED * max(posterior.freedom, 10):
                break
        posterior, mode = best or (posterior, mode)
        return posterior, posterior.mode(likelihood, mode.position, _FINE)

    def tried(self, rows: np.ndarray, mode: SurfaceMode, optimism: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """The errors of prediction and the sds of trial terms, under the stationary model and under the fitted one."""
        errors, sds = self.likelihood.errors_of(self.likelihood.base, mode.coefficients, rows)
        return [self.likelihood.errors_of(self.form.base, self.flat, rows), (errors, sds * np.exp(optimism / 2))]

    def model(self, posterior: SurfacePosterior, mode: SurfaceMode) -> Nonstationary:
        """The fitted covariance. The surfaces' averages over the sites are moved into its base wherever possible."""
        basis = self.basis
        cutoff = self.likelihood.cutoff
        constant, *slopes = mode.coefficients[len(basis.read) :]
        nodes = basis.at_all_nodes(posterior.penalty.modes, mode.amplitudes[1 + len(slopes) :]) + constant
        factors = np.exp((basis.matrix @ mode.coefficients)[basis.own, :3])
        averages = factors.mean(axis=0)
        # This average of the range keeps the mean of sill / range, which sets the variogram's slope.
        averages[RANGE] = averages[VARIANCE] / np.mean(factors[:, VARIANCE] / factors[:, RANGE])
        if np.isfinite(cutoff):
            averages[[VARIANCE, RANGE]] = 1
        nodes[:, :3] -= np.log(averages)
        surfaces = Surfaces(
            coefficients=nodes.reshape(*basis.lattice.shape, -1),
            corner=basis.lattice.corner,
            step=basis.lattice.step,
            origin=self.layout.origin,
            slopes=np.reshape(slopes, (-1, len(constant))),
            limits=self.limits,
            cutoff=cutoff if np.isfinite(cutoff) else None,
            freedom=posterior.freedom,
        )
        base = on_host(_multiplied(self.likelihood.base, averages))
        return dataclasses.replace(self.form, base=base, surfaces=surfaces)


def fit_surfaces(
    form: Nonstationary,
    every: LocalTerms,
    layout: SurfaceLayout,
    shown: SilentBar,
    rest: Covariance | None = None,
    trial: np.ndarray | None = None,
) -> SurfaceFit:
    """Fit the surfaces of a `form` whose base is the stationary fit, on at most `MOST_TERMS` of the terms.

    `rest` is a covariance that is added and does not vary. `trial` holds the rows of further terms, which are not
    fitted but predicted, so that the caller can compare the result with the stationary model.
    """
    rows = every.some_rows(MOST_TERMS)
    terms = every.only(rows if trial is None else np.vstack([rows, trial]))
    with one_blas_thread():
        search = _SurfaceSearch(form, terms._replace(rows=terms.rows[: len(rows)]), layout, rest, shown)
        posterior, mode = search.run()
        optimism = min(2 * posterior.dispersion * posterior.freedom / len(rows), 1.0)
        model = search.model(posterior, mode)
        trials = [] if trial is None else search.tried(terms.rows[len(rows) :], mode, optimism)
    return SurfaceFit(model, posterior.penalty.evidence, len(rows), optimism, mode.converged, trials)
