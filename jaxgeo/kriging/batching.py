"""Fitting and kriging many small samples as one computation, for `fit_each`.

Samples of similar size are padded to a common number of rows, their "room", so that their arrays can be stacked. Only
the commonest case is handled here: one isotropic structure plus a nugget. A group that may need more is left to `fit`.
"""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks, on_all_cores
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.hardware import execution
from jaxgeo.core.hardware.loops import map_blocks, map_items
from jaxgeo.core.hardware.machine import cores
from jaxgeo.core.hardware.padding import Padding, with_copies
from jaxgeo.core.messages import noted
from jaxgeo.core.neighbours.gap_width import wide_gap
from jaxgeo.core.progress import SilentBar, bar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.data.field_covariates import NONSTATIONARY
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import is_tried, may_be_stretched
from jaxgeo.inference.estimation.covariance_fitting import extreme_lags
from jaxgeo.inference.estimation.forms import Families
from jaxgeo.inference.estimation.likelihood_fitting import FittedCovariance, GaussianLikelihood
from jaxgeo.inference.estimation.profile_likelihood import Profiles
from jaxgeo.kriging.choosing import anisotropy_for, candidates_for, without_search
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.defaults import CovarianceChooser

LARGEST = 400  # the most sites in a group that is batched; a larger one keeps the machine busy by itself
_ENTRIES = 2**23  # the most entries in the matrices of one slab
_PLACES = 1024  # the most locations that are predicted at a time, so that their covariances stay in the cache


class GroupSample(NamedTuple):
    """The sample of one group, with that group's number among all the groups."""

    number: int
    sample: Sample
    notes: list[str]  # the warnings about this group


def _of_like_size(sizes: Sequence[int]) -> Iterator[tuple[np.ndarray, int]]:
    """Yield the indices of samples that can be padded to one size without much waste, and that size."""
    left = np.argsort(sizes, kind="stable")[::-1]
    while len(left):
        room = 8 * -(-sizes[left[0]] // 8)
        count = sum(sizes[index] >= room / 1.6 - 16 for index in left)
        yield np.sort(left[:count]), room
        left = left[count:]


def _slabs(sizes: Sequence[int]) -> Iterator[tuple[np.ndarray, int]]:
    """Cut each set from `_of_like_size` into slabs of equal length, which are fitted one at a time on each core.

    A slab's matrices take little memory. The last slab of a set is filled up by repeating an index.
    """
    for numbers, room in _of_like_size(sizes):
        parts_for_memory = -(-len(numbers) * room**2 // _ENTRIES)
        parts_for_cores = 1 if execution.current().wide else min(cores(), len(numbers))
        parts = max(parts_for_memory, parts_for_cores)
        length = -(-len(numbers) // parts)
        for start in range(0, len(numbers), length):
            yield with_copies(numbers[start : start + length], length), room


def _searched(group: GroupSample, family: Families | None, anisotropic: bool | None) -> GaussianLikelihood | None:
    """The likelihood to maximise for a group, or None if the group must be left to `fit`.

    It is left if it is large, if `fit` would refuse it or need no search, or if `fit` would try more than one structure
    in the plane.
    """
    sample = group.sample
    if len(sample) > LARGEST or anisotropic or len(sample.coords) == 3 or sample.coords.time or family == NONSTATIONARY:
        return None
    try:
        with noted(group.notes):
            if without_search(sample, family, anisotropic):
                return None
    except ValueError:
        return None
    likelihood = GaussianLikelihood.of(sample)
    has_gaps = not family and wide_gap(likelihood.sites, likelihood.scales.shortest, bool(sample.coords.geographic))
    return None if has_gaps else likelihood


def _may_vary(
    sample: Sample, likelihood: GaussianLikelihood, fitted: FittedCovariance, anisotropic: bool | None
) -> bool:
    """Whether `fit` would go on to try a non-stationary model."""
    return CovarianceChooser(sample, likelihood, "never", anisotropic is not False, SilentBar()).seems_nonstationary(
        fitted.model
    )


def covariances(
    groups: Sequence[GroupSample], family: Families | None, anisotropic: bool | None, progress: bool
) -> dict[int, Covariance]:
    """The covariance that `fit` would choose for each group, by the group's number.

    A group is left out if it needs, or may need, more than one isotropic structure and a nugget.
    """
    found = [(group, own) for group in groups if (own := _searched(group, family, anisotropic))]
    if not found or not found[0][1].is_profiled(candidates_for(found[0][0].sample, family)):
        return {}

    def search(slab: tuple[np.ndarray, int]) -> list[FittedCovariance | None]:
        """The best model for each group of a slab, or None if it may be anisotropic or non-stationary."""
        indices, room = slab
        samples = [found[index][0].sample for index in indices]
        likelihoods = [found[index][1] for index in indices]
        profiles = Profiles([own.design for own in likelihoods], [own.residuals for own in likelihoods], room)
        candidates = zip(*(candidates_for(sample, family) for sample in samples), strict=True)
        handicaps = [(same[0].template, np.array([own.handicap for own in same])) for same in candidates]
        sites = [own.sites for own in likelihoods]
        scales = [own.scales for own in likelihoods]
        fitted = [FittedCovariance(*own) for own in profiles.most_likely(handicaps, sites, scales, SilentBar())]
        doubtful = np.array([is_tried(anisotropy_for(x, family, anisotropic), len(x), len(x.coords)) for x in samples])
        if doubtful.any() and sites[0].shape[1] == 2:
            doubtful &= may_be_stretched(profiles, sites, [own.model for own in fitted])
        if not family:
            doubtful |= [_may_vary(*own, anisotropic) for own in zip(samples, likelihoods, fitted, strict=True)]
        return [None if is_doubtful else own for own, is_doubtful in zip(fitted, doubtful, strict=True)]

    slabs = list(_slabs([len(group.sample) for group, _ in found]))
    results = dict[int, FittedCovariance | None]()
    with bar(progress, "fitting", len(found)) as shown:
        for (numbers, _), fitted in zip(slabs, on_all_cores(lambda slab: _Opaque(search(slab)), slabs), strict=True):
            results |= zip(numbers.tolist(), fitted.value, strict=True)
            shown.update(len(results) - shown.n)
    return _checked([(*own, best) for index, own in enumerate(found) if (best := results[index])])


@unoptimised
@jax.vmap
def _variograms(model: "SwitchedCovariance", lags: Array) -> Array:
    """The semivariances of each group's model at that group's lags.

    `Covariance.variogram` cannot be used, since `SwitchedCovariance.discrete` treats any two points as the same point.
    """
    origin = jnp.zeros(lags.shape[-1])
    return model.continuous(origin, origin) + model.discrete(origin, origin, 1.0) - model.continuous(lags, origin)


def _checked(found: Sequence[tuple[GroupSample, GaussianLikelihood, FittedCovariance]]) -> dict[int, Covariance]:
    """Add any warning about a fitted model to its group's notes, and return the models by group number."""
    if not found:
        return {}
    lags = np.array([extreme_lags(likelihood.scales) for _, likelihood, _ in found])
    variograms = np.asarray(_variograms(SwitchedCovariance.of_each([best.model for *_, best in found]), lags))
    for (group, likelihood, best), variogram in zip(found, variograms, strict=True):
        with noted(group.notes):
            likelihood.check(best, variogram)
    return {group.number: best.model for group, _, best in found}


class _Opaque:
    """A wrapper that hides a result from JAX, so that `on_all_cores` does not turn its numbers into arrays."""

    def __init__(self, value: list[FittedCovariance | None]):
        self.value = value


class SwitchedCovariance(Covariance):
    """A covariance that acts as `models[index]`.

    The index is an array, so one compiled program serves groups whose models are of different families.
    """

    models: tuple[Covariance, ...]
    index: AnyArray = eqx.field()

    def continuous(self, a: Array, b: Array) -> Array:
        return jax.lax.switch(self.index, [lambda own=own: own.continuous(a, b) for own in self.models])

    def discrete(self, a: Array, b: Array, own: float) -> Array:  # type: ignore[override]
        nuggets = jnp.stack([model.nugget for model in self.models])
        return nuggets[self.index] * own

    @classmethod
    def of_each(cls, models: Sequence[Covariance]) -> "SwitchedCovariance":
        """Stack the models of several groups, so that every leaf has the groups along its first axis.

        Each family has a row for every group. In the rows of the other families' groups, it holds filler values.
        """
        kinds = [str(jax.tree.structure(model)) for model in models]
        names, firsts, index = np.unique(kinds, return_index=True, return_inverse=True)
        leaves = [jax.tree.leaves(model) for model in models]
        stacks = []
        for name, first in zip(names, firsts, strict=True):
            table = np.array([own if kind == name else leaves[first] for own, kind in zip(leaves, kinds, strict=True)])
            closed = in_closed_form(models[first])
            # A Matérn in closed form no longer has its smoothness, the third parameter, as a leaf.
            if len(jax.tree.leaves(closed)) < table.shape[1]:
                table = np.delete(table, 2, axis=1)
            stacks.append(jax.tree.unflatten(jax.tree.structure(closed), table.T))
        return cls(tuple(stacks), index)


def _kriged(
    sites: Array, design: Array, signal: bool, models: SwitchedCovariance, observed: Observed
) -> tuple[Array, Array]:
    """The means and variances at the prediction locations `sites`, for each of some stacked groups."""

    def one(group: tuple[SwitchedCovariance, Observed]) -> tuple[Array, Array]:
        model, data = group
        system = data.given(model).for_many()

        def block(places: tuple[Array, Array]) -> tuple[Array, Array]:
            own = model.continuous(places[0], places[0]) + model.discrete(places[0], places[0], 1.0 - signal)
            return system.predict(model.continuous(places[0][:, None], jnp.asarray(data.sites)), own, places[1])

        block_count = -(-len(sites) // _PLACES)
        block_size = -(-len(sites) // block_count)
        return map_blocks(block, (sites, design), block_size, shard=False)

    return map_items(one, (models, observed))


def _observed(sample: Sample, room: int) -> Observed:
    """A sample's arrays, padded to `room` rows."""
    padding = Padding(np.arange(room) < len(sample), np.ones(sample.design.shape[1], bool))
    sites, design, values = padding.filled(sample.sites, sample.design, sample.values[:, 0])
    return Observed(sites, design, values, padding=padding)


def kriged(
    samples: Sequence[Sample],
    models: Sequence[Covariance],
    sites: np.ndarray,
    design: np.ndarray,
    signal: bool,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The (G, c) kriging means and variances of G groups at c prediction locations.

    They are those of new measurements, or without the nugget if `signal` is true. The `models` come from `covariances`.
    """
    found = np.empty((2, len(samples), len(sites)))
    every = SwitchedCovariance.of_each(models)
    for numbers, room in _of_like_size([len(sample) for sample in samples]):
        observed = jax.tree.map(lambda *x: np.stack(x), *(_observed(samples[index], room) for index in numbers))
        rows = jax.tree.map(itemgetter(numbers), every), observed
        size = int(np.clip(2**17 // len(sites), 1, 16))  # the number of groups in a chunk
        found[:, numbers] = map_chunks(Partial(_kriged, sites, design, signal), rows, size, progress, run=apply_briefly)
    return found[0], found[1]
