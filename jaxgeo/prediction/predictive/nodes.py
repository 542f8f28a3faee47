"""Reducing a posterior sample to the few nodes that prediction needs, by an error measured at probe places.

At each probe a draw gives a vector of features: its distribution function at several quantiles, and without a
transform its mean and variance. They are scaled so that an error of 1 is the tolerance.

1. The posterior mean of the features is found from a growing subset of the draws, by kernel quadrature with randomly
   pivoted nodes (Epperly and Moreno 2023), until doubling the subset no longer moves it.
2. Draws of that subset are added one at a time, with positive weights on their variants, until they reproduce it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import brief
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.core.messages import warn
from jaxgeo.core.neighbours.search import Search
from jaxgeo.core.progress import Unseen, estimated_bar
from jaxgeo.data.formulas.random_layout import WITHOUT_FIELD
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.predictive.engine import UNFACTORED, ComponentForm, Moments
from jaxgeo.prediction.predictive.mixture import Mixture
from jaxgeo.prediction.predictive.sparse_weights import fewest

MEAN, SD = 0.005, 0.0025  # the tolerances, in predictive sds; that of the mean, times a slack, holds for quantiles too
_SCORES = np.array([-2.9, -1.96, 0, 1.96, 2.9])
_SLACK = np.array([6, 1.4, 1, 1.4, 6])
_FIRST = 16
_MOST_COLUMNS = 1200
_BATCH = 16
SPACING = 2  # which of the lags is the spacing of the sites
Examine = Callable[[np.ndarray], Moments]  # gives the moments of some draws, by number, at the probes


class WeightedDraws(NamedTuple):
    positions: np.ndarray  # (draws, d), on a scale on which predictions are nearly linear over a unit
    weights: np.ndarray  # (draws, variants)

    @property
    def usable(self) -> np.ndarray:
        totals = self.weights.sum(axis=1)
        return np.flatnonzero(totals > 1e-12 * totals.max())


class NodeBudget(NamedTuple):
    most: int  # draws that may be examined
    free: int  # nodes that cost too little to be worth saving
    aim: float = 1.0  # the error, in tolerances, down to which those are added
    slack: float = 1.0  # multiplies the tolerances

    @classmethod
    def of(cls, rows: int, dense: bool) -> "NodeBudget":
        most = np.clip(2e9 / rows**2.5, 64, 1024) if dense else np.clip(2**19 // rows, 16, 256)
        # Among so many sites a node is dear, and the neighbours' own error is larger than the tolerances.
        return cls(int(most), 2**15 // max(rows, 48) ** 2, slack=1 if dense or rows <= 20_000 else 2)

    @property
    def settled(self) -> float:
        """How far doubling the subset may move its mean. That is the smaller one's error, more than the larger's."""
        if self.free > 4 and self.aim < 1:
            return 0.5
        return (1.2 if self.most >= 1024 or self.free else 2) * self.slack


class ChosenNodes(NamedTuple):
    draws: np.ndarray  # their numbers
    weights: np.ndarray  # (responses, draws, variants)


def evenness(sample: Sample) -> np.ndarray:
    """What to multiply each coordinate by for the next time to be as far as the next site."""
    factors = np.ones(sample.positions.shape[1])
    factors[-1] = sample.spacing / sample.times[0] if sample.times else 1
    return factors


def _marks(sample: Sample, rows: np.ndarray, target: str | None) -> np.ndarray:
    """The marks of some rows for this target. A quarter of them have levels and times that the fit has not seen."""
    marks = sample.sites[rows, sample.marks]
    for own in sample.random if sample.mark_count else ():
        marks[::4, own.marks] = own.term.novel_marks
    marks[:, 1:] *= target != "effects"
    marks[:, :1] = WITHOUT_FIELD if target == "terms" else 1
    return marks


def probes(sample: Sample, count: int = 512, target: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Sites and designs that stand for any that may be asked for: beside the data, among them, and beyond.

    The `target` may be the spatial "effects" alone, or the random "terms" without the main field.
    """
    random = np.random.default_rng(0)
    sites = sample.positions * evenness(sample)
    design = sample.design
    rows = random.permutation(np.linspace(0, len(sites) - 1, count).round().astype(int))
    distances = np.geomspace(sample.spacing / 30, 4 * sample.spacing, count)
    steps = random.normal(size=(count, sites.shape[1]))
    places = sites[rows] + distances[:, None] * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    spread = random.uniform(size=count) < 0.5
    margin = 0.5 if len(sites) <= 64 else 0.15
    places[spread] = sites.min(axis=0) + np.ptp(sites, axis=0) * random.uniform(
        -margin, 1 + margin, steps[spread].shape
    )
    # Half have the covariates of the nearest site, and half those of any site, exaggerated.
    nearest = Search(sites, 1).near(places)[:, 0]
    own = design[nearest]
    other = design[random.permutation(rows)]
    places /= evenness(sample)
    if sample.times:  # most maps are for times that have data
        places[:, -1] = np.where(random.uniform(size=count) < 0.7, sample.sites[rows, -1], places[:, -1])
    design = np.where(np.arange(count)[:, None] % 2 == 0, own, other + (other - design.mean(axis=0)) / 2)
    before, after = np.hsplit(places, [sample.marks.start])
    return np.hstack([before, _marks(sample, nearest, target), after]), design * (target != "effects")


def lags(sample: Sample) -> np.ndarray:
    """The distances that matter to predictions."""
    return np.append(sample.spacing * np.array([1 / 30, 1 / 4]), np.geomspace(sample.spacing, sample.diameter / 2, 5))


def by_variogram(variograms: np.ndarray) -> np.ndarray:
    """Positions from each draw's semivariances at the `lags`.

    Parameters that differ widely along a ridge give much the same variogram, and so much the same predictions.
    """
    return np.log(np.maximum(variograms, 1e-300)).reshape(len(variograms), -1) / np.sqrt(variograms.shape[1])


def standardised(values: np.ndarray) -> np.ndarray:
    """Positions from parameters of which nothing more is known."""
    spread = values.std(axis=0)
    varying = spread > 1e-9 * np.abs(values).max(axis=0, initial=0)
    return values[:, varying] / spread[varying] / (3 * np.sqrt(max(varying.sum(), 1)))


def _kernel(centred: np.ndarray, row: int | slice) -> np.ndarray:
    """Between every position and one, or each and itself: a plane, a smooth surface, and a little roughness."""
    distances = np.sqrt(((centred - centred[row]) ** 2).sum(axis=1))
    rough = (1 + 2 * distances) * np.exp(-2 * distances)
    return 1 + (centred * centred[row]).sum(axis=1) / 10 + np.exp(-(distances**2) / 4) + rough / 1e4


def _quadratures(positions: np.ndarray, weights: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever larger sets of draws, each beginning with the last, and weights on them that stand for all draws."""
    centred = positions - weights @ positions
    random = np.random.default_rng(0)
    factor = np.zeros((min(most, len(weights)), len(weights)))
    left = _kernel(centred, slice(None))
    pivots = []
    pivot = int(((centred**2).sum(axis=1) - np.log(weights)).argmin())
    for done in range(len(factor)):
        column = _kernel(centred, pivot) - factor[:done, pivot] @ factor[:done]
        factor[done] = column / np.sqrt(column[pivot])
        left -= factor[done] ** 2
        pivots.append(pivot)
        mass = np.cumsum(weights * left * (left > 1e-11))
        if not mass[-1] or len(pivots) == len(factor) or (len(pivots) >= _FIRST and len(pivots).bit_count() == 1):
            shares = solve_triangular(factor[: len(pivots), pivots], factor[: len(pivots)] @ weights)
            yield np.array(pivots), shares / shares.sum()
        if not mass[-1]:
            return
        pivot = int(np.searchsorted(mass, random.uniform() * mass[-1]))


def systematic(weights: np.ndarray, count: int) -> np.ndarray:
    """Indices that occur in proportion to the weights."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)


def mixture_of(moments: Moments, weights: np.ndarray, family: ComponentForm, response: int = 0) -> Mixture:
    """With components along (draws, variants)."""
    scale = np.sqrt(moments.variances[:, response, None] * moments.stretches[..., None])
    powers = None if moments.powers is None else moments.powers[..., None]
    return Mixture(weights[..., None], np.broadcast_to(moments.means[:, response], scale.shape), scale, *family, powers)


@brief
def _cdfs(first: Mixture, batch: Mixture) -> jax.Array:
    return jax.vmap(batch.cdfs, out_axes=2)(first.near(jax.numpy.asarray(_SCORES)))


class _Features:
    """Of one response, as (draws, variants, features, probes)."""

    def __init__(self, family: ComponentForm, response: int):
        self.family = family
        self.response = response
        self.parts = list[np.ndarray]()
        self.first: Mixture | None = None

    def _of(self, moments: Moments, weights: np.ndarray) -> np.ndarray:
        count = len(weights)
        (moments, weights) = jax.tree.map(lambda x: with_copies(x, _BATCH), (moments, weights))
        batch = mixture_of(moments, weights / weights.sum(), self.family, self.response)
        self.first = self.first or batch
        features = [np.asarray(_cdfs(self.first, batch))]
        if self.family.transform is None:
            gaps = batch.location - self.first.location[0, 0]
            features += [np.stack([gaps, gaps**2 + batch.scale**2], axis=2)]
        return np.concatenate(features, axis=2)[:count]

    def batches(self, moments: Moments, weights: np.ndarray) -> list[np.ndarray]:
        def batch(start: int) -> np.ndarray:
            return self._of(*jax.tree.map(lambda x: x[start : start + _BATCH], (moments, weights)))

        return [batch(0), *on_all_cores(batch, range(_BATCH, len(weights), _BATCH))]

    def mean(self, weights: np.ndarray) -> np.ndarray:
        shares = np.split(weights, np.cumsum([len(part) for part in self.parts])[:-1])
        return np.sum([np.tensordot(own, part, 2) for own, part in zip(shares, self.parts, strict=True)], axis=0)


def _errors(features: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """How far (..., features, probes) lie from their posterior mean, in tolerances, with the last two axes joined."""
    gaps = features - mean
    count = len(_SCORES)
    density = np.exp(-(ndtri(np.clip(mean[:count], 2e-3, 1 - 2e-3)) ** 2) / 2) / np.sqrt(2 * np.pi)
    gaps[..., :count, :] /= density * MEAN * _SLACK[:, None]
    if len(mean) > count:
        variance = np.maximum(mean[-1] - mean[-2] ** 2, 1e-10 * mean[-1].max() + 1e-300)
        gaps[..., -1, :] = (gaps[..., -1, :] - 2 * mean[-2] * gaps[..., -2, :]) / (2 * SD * variance)
        gaps[..., -2, :] /= MEAN * np.sqrt(variance)
    return gaps.reshape(*gaps.shape[:-2], -1)


def _sound(examine: Examine, draws: np.ndarray) -> tuple[Moments, np.ndarray]:
    """The moments and the draws, with another standing in for any that rounding has left too near singular."""
    moments = examine(draws)
    sound = np.isfinite(moments.means.sum(axis=(1, 2, 3)) + moments.variances.sum(axis=(1, 2)))
    if not sound.any():
        raise ValueError(UNFACTORED)
    rows = np.where(sound, np.arange(len(draws)), sound.argmax())
    return jax.tree.map(lambda x: x[rows], moments), draws[rows]


class _ExaminedDraws(NamedTuple):
    """The draws that have been examined, and for each response their features and the posterior mean of those."""

    draws: np.ndarray
    tables: list[_Features]
    means: list[np.ndarray]


def _survey(
    posterior: WeightedDraws, examine: Examine, tables: list[_Features], effort: NodeBudget, shown: Unseen
) -> _ExaminedDraws:
    totals = posterior.weights.sum(axis=1)
    usable = posterior.usable
    examined = list[int]()
    means = list[np.ndarray]()
    for subset, shares in _quadratures(posterior.positions[usable], totals[usable] / totals.sum(), effort.most):
        draws = usable[subset]
        variants = posterior.weights[draws] / totals[draws, None]
        for start in range(len(examined), len(draws), 4 * _BATCH):
            moments, new = _sound(examine, draws[start : start + 4 * _BATCH])
            examined += new.tolist()
            for table in tables:
                table.parts += table.batches(moments, variants[start : start + len(new)])
            shown.update(len(new))
        if np.abs(shares[draws != examined]).sum() > 0.02:
            raise ValueError(UNFACTORED)
        last = means
        means = [table.mean(shares[:, None] * variants) for table in tables]
        if last and max(np.abs(_errors(old, new)).max() for old, new in zip(last, means, strict=True)) < effort.settled:
            break
    return _ExaminedDraws(np.array(examined), tables, means)


def _accepted(offer: np.ndarray, examine: Examine, survey: _ExaminedDraws) -> ChosenNodes | None:
    """Weights on the draws of one response that are on offer, if any meet the tolerances."""
    moments = examine(offer)
    (table,) = survey.tables
    (mean,) = survey.means
    errors = _errors(np.concatenate(table.batches(moments, np.ones_like(moments.stretches))), mean)
    if not np.isfinite(errors).all():
        return None
    weights, error = fewest(errors, np.arange(len(offer)), 0, 1)
    return ChosenNodes(offer, weights[None]) if error < 1 else None


def _fewest(survey: _ExaminedDraws, effort: NodeBudget) -> ChosenNodes:
    variants = survey.tables[0].parts[0].shape[1]
    columns = _MOST_COLUMNS // (2 if effort.free > 4 and effort.aim == 1 else 1)
    pool = min(len(survey.draws), max(columns // variants, 2 * _FIRST))
    weights = np.zeros((len(survey.tables), pool, variants))
    error = 0.0
    for own, table, mean in zip(weights, survey.tables, survey.means, strict=True):
        errors = _errors(np.concatenate(table.parts[: -(-pool // _BATCH) + 1])[:pool], mean)
        own[:], left = fewest(errors / effort.slack, np.flatnonzero(weights.any(axis=(0, 2))), effort.free, effort.aim)
        error = max(error, left)
    if error > 5:
        warn(
            f"The posterior is too wide to be summed up in {pool} nodes, so predictions may be off by about "
            f"{error * MEAN:.2g} of their sd. Narrow the priors, or fix a parameter."
        )
    used = weights.any(axis=(0, 2))
    return ChosenNodes(survey.draws[:pool][used], weights[:, used])


def choose(
    posterior: WeightedDraws,
    examine: Examine,
    family: ComponentForm,
    responses: int,
    effort: NodeBudget,
    progress: bool,
    offers: Sequence[np.ndarray] = (),
) -> ChosenNodes:
    """`offers` number sets of values that are cheaper to predict from than draws; the first that serves is taken."""
    usable = posterior.usable
    cheap = effort.free > 4 or effort.most >= 1024
    if cheap and np.count_nonzero(posterior.weights[usable]) <= 64:  # too few to be worth reducing
        return ChosenNodes(usable, np.tile(posterior.weights[usable] / posterior.weights.sum(), (responses, 1, 1)))
    tables = [_Features(family, response) for response in range(responses)]
    with estimated_bar(progress, "choosing nodes", min(effort.most, 8 * _FIRST)) as shown, one_blas_thread():
        survey = _survey(posterior, examine, tables, effort, shown)
        accepted = filter(None, (_accepted(offer, examine, survey) for offer in offers))
        return next(accepted, None) or _fewest(survey, effort)
