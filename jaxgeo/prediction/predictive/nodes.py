"""The reduction of a posterior sample to a few weighted draws, or "nodes", that give nearly the same predictions.

The error is measured at "probes", a fixed set of test locations. At each probe a draw gives a vector of "features": its
distribution function at several quantiles and, if there is no transformation, its mean and variance. The features are
scaled so that an error of 1 is the tolerance. A draw's "position" is a point such that draws with close positions
predict alike. Its "variants" are the values of one further parameter that share its factorisation (see `engine`).

1. The posterior mean of the features is found from a growing subset of the draws, by kernel quadrature with randomly
   pivoted nodes (Epperly and Moreno 2023), until doubling the subset no longer moves it.
2. Draws of that subset are added one at a time, with positive weights on their variants, until they reproduce the mean.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.core.messages import warn
from jaxgeo.core.neighbours.search import Search
from jaxgeo.core.progress import SilentBar, estimated_bar
from jaxgeo.data.formulas.random_layout import WITHOUT_FIELD
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.predictive.engine import UNFACTORED, ComponentForm, Moments
from jaxgeo.prediction.predictive.mixture import Mixture
from jaxgeo.prediction.predictive.sparse_weights import sparse_weights_for

MEAN, SD = 0.005, 0.0025  # the tolerances of the mean and the sd, in predictive sds
_SCORES = np.array([-2.9, -1.96, 0, 1.96, 2.9])  # the normal scores of the quantiles that are compared
_SLACK = np.array([6, 1.4, 1, 1.4, 6])  # the tolerance of each of those quantiles, as a multiple of MEAN
_FIRST = 16  # the size of the first subset of draws
_MOST_COLUMNS = 1200  # about the most pairs of a draw and a variant among which step 2 chooses
_BATCH = 16  # the number of draws whose features are computed at a time
SPACING = 2  # the index, among the `lags`, of the spacing of the sites
Examine = Callable[[np.ndarray], Moments]  # a function from the numbers of some draws to their moments at the probes


class WeightedDraws(NamedTuple):
    """A posterior sample, as the position of each draw and the weight of each of its variants."""

    positions: np.ndarray  # (draws, d), on a scale on which predictions are nearly linear over a unit
    weights: np.ndarray  # (draws, variants)

    @property
    def usable(self) -> np.ndarray:
        """The numbers of the draws whose weight is not negligible."""
        totals = self.weights.sum(axis=1)
        return np.flatnonzero(totals > 1e-12 * totals.max())


class NodeBudget(NamedTuple):
    """The limits on the work of choosing nodes, and the accuracy to aim for."""

    most: int  # the most draws that may be examined
    free: int  # the number of nodes that cost too little to be worth saving
    aim: float = 1.0  # the error, in tolerances, down to which those free nodes are added
    slack: float = 1.0  # a factor on the tolerances

    @classmethod
    def of(cls, rows: int, dense: bool) -> "NodeBudget":
        """The budget for this many `rows` of data, with a `dense` covariance matrix or else with neighbours."""
        most = np.clip(2e9 / rows**2.5, 64, 1024) if dense else np.clip(2**19 // rows, 16, 256)
        # Beyond 20,000 rows a node is expensive, and the error of using only neighbours is larger than the tolerances.
        return cls(int(most), 2**15 // max(rows, 48) ** 2, slack=1 if dense or rows <= 20_000 else 2)

    @property
    def settled(self) -> float:
        """The change in the features' mean, in tolerances, below which the subset is not doubled again.

        The change measures the error of the smaller subset, which is more than that of the larger one that is kept.
        """
        if self.free > 4 and self.aim < 1:
            return 0.5
        return (1.2 if self.most >= 1024 or self.free else 2) * self.slack


class ChosenNodes(NamedTuple):
    """The draws that serve as nodes, and the weights of their variants."""

    draws: np.ndarray  # the numbers of the chosen draws
    weights: np.ndarray  # (responses, draws, variants)


def time_scaling(sample: Sample) -> np.ndarray:
    """The factor for each coordinate that makes one time step as long as the spacing of the sites."""
    factors = np.ones(sample.positions.shape[1])
    factors[-1] = sample.spacing / sample.times[0] if sample.times else 1
    return factors


def _marks(sample: Sample, rows: np.ndarray, target: str | None) -> np.ndarray:
    """The marks of some rows for this target. Marks are the extra columns of a site that random terms read.

    A quarter of the rows are given levels and times that the fit has not seen.
    """
    marks = sample.sites[rows, sample.marks]
    for own in sample.random if sample.mark_count else ():
        marks[::4, own.marks] = own.term.novel_marks
    marks[:, 1:] *= target != "effects"
    marks[:, :1] = WITHOUT_FIELD if target == "terms" else 1
    return marks


def probes(sample: Sample, count: int = 512, target: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The sites and design of the test locations, which lie close beside the data, among them and beyond them.

    They stand for any locations that may be asked for. The `target` may be the spatial "effects" alone, or the random
    "terms" without the main field.
    """
    random = np.random.default_rng(0)
    sites = sample.positions * time_scaling(sample)
    design = sample.design
    rows = random.permutation(np.linspace(0, len(sites) - 1, count).round().astype(int))
    distances = np.geomspace(sample.spacing / 30, 4 * sample.spacing, count)
    steps = random.normal(size=(count, sites.shape[1]))
    places = sites[rows] + distances[:, None] * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    spread = random.uniform(size=count) < 0.5
    margin = 0.5 if len(sites) <= 64 else 0.15
    within_box = random.uniform(-margin, 1 + margin, steps[spread].shape)
    places[spread] = sites.min(axis=0) + np.ptp(sites, axis=0) * within_box
    # Half the probes have the covariates of the nearest site, and half those of any site, exaggerated.
    nearest = Search(sites, 1).near(places)[:, 0]
    own = design[nearest]
    other = design[random.permutation(rows)]
    places /= time_scaling(sample)
    if sample.times:  # most maps are for times that have data
        places[:, -1] = np.where(random.uniform(size=count) < 0.7, sample.sites[rows, -1], places[:, -1])
    design = np.where(np.arange(count)[:, None] % 2 == 0, own, other + (other - design.mean(axis=0)) / 2)
    before, after = np.hsplit(places, [sample.marks.start])
    return np.hstack([before, _marks(sample, nearest, target), after]), design * (target != "effects")


def lags(sample: Sample) -> np.ndarray:
    """Seven distances that matter to predictions, from a thirtieth of the sites' spacing to half their diameter."""
    return np.append(sample.spacing * np.array([1 / 30, 1 / 4]), np.geomspace(sample.spacing, sample.diameter / 2, 5))


def by_variogram(variograms: np.ndarray) -> np.ndarray:
    """The positions of draws, from each one's semivariances at the `lags`.

    Parameters that differ widely along a ridge give much the same variogram, and so much the same predictions.
    """
    return np.log(np.maximum(variograms, 1e-300)).reshape(len(variograms), -1) / np.sqrt(variograms.shape[1])


def standardised(values: np.ndarray) -> np.ndarray:
    """The positions of draws, from (draws, k) parameters whose effect is unknown. Each is scaled by its own sd."""
    spread = values.std(axis=0)
    varying = spread > 1e-9 * np.abs(values).max(axis=0, initial=0)
    return values[:, varying] / spread[varying] / (3 * np.sqrt(max(varying.sum(), 1)))


def _kernel(centred: np.ndarray, row: int | slice) -> np.ndarray:
    """The quadrature's kernel between every position and that of one `row`, or its diagonal if `row` is a full slice.

    The kernel is the covariance of a plane plus a smooth surface plus a little roughness.
    """
    distances = np.sqrt(((centred - centred[row]) ** 2).sum(axis=1))
    rough = (1 + 2 * distances) * np.exp(-2 * distances)
    return 1 + (centred * centred[row]).sum(axis=1) / 10 + np.exp(-(distances**2) / 4) + rough / 1e4


def _quadratures(positions: np.ndarray, weights: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield ever larger subsets of the draws, with weights that make each subset stand for the whole posterior.

    Each subset begins with the one before. The draws are the pivots of a randomly pivoted Cholesky factorisation.
    """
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
        has_doubled = len(pivots) >= _FIRST and len(pivots).bit_count() == 1
        if not mass[-1] or len(pivots) == len(factor) or has_doubled:
            shares = solve_triangular(factor[: len(pivots), pivots], factor[: len(pivots)] @ weights)
            yield np.array(pivots), shares / shares.sum()
        if not mass[-1]:
            return
        pivot = int(np.searchsorted(mass, random.uniform() * mass[-1]))


def systematic(weights: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` indices in proportion to the weights, by systematic resampling with no randomness."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)


def mixture_of(moments: Moments, weights: np.ndarray, family: ComponentForm, response: int = 0) -> Mixture:
    """The mixture of one response, with its components along the axes (draws, variants)."""
    scale = np.sqrt(moments.variances[:, response, None] * moments.stretches[..., None])
    powers = None if moments.powers is None else moments.powers[..., None]
    return Mixture(weights[..., None], np.broadcast_to(moments.means[:, response], scale.shape), scale, *family, powers)


@quickly_compiled
def _cdfs(first: Mixture, batch: Mixture) -> jax.Array:
    """The distribution function of each component of `batch`, near the quantiles of `first` that `_SCORES` give."""
    return jax.vmap(batch.cdfs, out_axes=2)(first.near(jax.numpy.asarray(_SCORES)))


class _Features:
    """The features of one response for the draws examined so far.

    Attributes:
        parts: a (draws, variants, features, probes) array for each batch of draws.
        first: the mixture of the first batch, which fixes the values at which all draws are compared.
    """

    def __init__(self, family: ComponentForm, response: int):
        self.family = family
        self.response = response
        self.parts = list[np.ndarray]()
        self.first: Mixture | None = None

    def _of(self, moments: Moments, weights: np.ndarray) -> np.ndarray:
        count = len(weights)
        moments, weights = jax.tree.map(lambda x: with_copies(x, _BATCH), (moments, weights))
        batch = mixture_of(moments, weights / weights.sum(), self.family, self.response)
        self.first = self.first or batch
        features = [np.asarray(_cdfs(self.first, batch))]
        if self.family.transform is None:
            gaps = batch.location - self.first.location[0, 0]
            features += [np.stack([gaps, gaps**2 + batch.scale**2], axis=2)]
        return np.concatenate(features, axis=2)[:count]

    def batches(self, moments: Moments, weights: np.ndarray) -> list[np.ndarray]:
        """Compute the features of these draws, one batch at a time."""

        def batch(start: int) -> np.ndarray:
            return self._of(*jax.tree.map(lambda x: x[start : start + _BATCH], (moments, weights)))

        return [batch(0), *on_all_cores(batch, range(_BATCH, len(weights), _BATCH))]

    def mean(self, weights: np.ndarray) -> np.ndarray:
        """The (features, probes) mean over all the `parts`, with (draws, variants) weights."""
        shares = np.split(weights, np.cumsum([len(part) for part in self.parts])[:-1])
        return np.sum([np.tensordot(own, part, 2) for own, part in zip(shares, self.parts, strict=True)], axis=0)


def _errors(features: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The errors of (..., features, probes) about their posterior mean, in tolerances, with the last axes joined."""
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
    """Examine some draws, and return their moments and numbers.

    A draw whose matrix is too near singular is replaced by the first sound one.
    """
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
    posterior: WeightedDraws, examine: Examine, tables: list[_Features], effort: NodeBudget, shown: SilentBar
) -> _ExaminedDraws:
    """Take step 1: examine ever more draws, until the posterior mean of their features settles."""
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
    """Weight the parameter values of an `offer`, for one response. The result is None if they miss the tolerances."""
    moments = examine(offer)
    (table,) = survey.tables
    (mean,) = survey.means
    errors = _errors(np.concatenate(table.batches(moments, np.ones_like(moments.stretches))), mean)
    if not np.isfinite(errors).all():
        return None
    weights, error = sparse_weights_for(errors, np.arange(len(offer)), 0, 1)
    return ChosenNodes(offer, weights[None]) if error < 1 else None


def _fewest(survey: _ExaminedDraws, effort: NodeBudget) -> ChosenNodes:
    """Take step 2: pick few of the examined draws, and warn if they miss the tolerances widely.

    Each response reuses the nodes of the earlier ones, which cost nothing more.
    """
    variants = survey.tables[0].parts[0].shape[1]
    columns = _MOST_COLUMNS // (2 if effort.free > 4 and effort.aim == 1 else 1)
    pool = min(len(survey.draws), max(columns // variants, 2 * _FIRST))
    weights = np.zeros((len(survey.tables), pool, variants))
    error = 0.0
    for own, table, mean in zip(weights, survey.tables, survey.means, strict=True):
        errors = _errors(np.concatenate(table.parts[: -(-pool // _BATCH) + 1])[:pool], mean)
        own[:], left = sparse_weights_for(
            errors / effort.slack, np.flatnonzero(weights.any(axis=(0, 2))), effort.free, effort.aim
        )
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
    """Choose the nodes and their weights.

    Each of the `offers` holds the numbers, as `examine` takes them, of a set of parameter values that are cheaper to
    predict from than draws. The first offer that meets the tolerances is taken in place of step 2.
    """
    usable = posterior.usable
    cheap = effort.free > 4 or effort.most >= 1024
    if cheap and np.count_nonzero(posterior.weights[usable]) <= 64:  # the draws are too few to be worth reducing
        return ChosenNodes(usable, np.tile(posterior.weights[usable] / posterior.weights.sum(), (responses, 1, 1)))
    tables = [_Features(family, response) for response in range(responses)]
    with estimated_bar(progress, "choosing nodes", min(effort.most, 8 * _FIRST)) as shown, one_blas_thread():
        survey = _survey(posterior, examine, tables, effort, shown)
        accepted = filter(None, (_accepted(offer, examine, survey) for offer in offers))
        return next(accepted, None) or _fewest(survey, effort)
