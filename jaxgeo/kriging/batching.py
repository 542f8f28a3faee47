"""Fitting and kriging many small samples as one computation."""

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
from jaxgeo.core.progress import Unseen, bar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.data.field_covariates import NONSTATIONARY
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import is_tried, may_be_stretched
from jaxgeo.inference.estimation.covariance_fitting import extreme_lags
from jaxgeo.inference.estimation.forms import Families
from jaxgeo.inference.estimation.likelihood_fitting import Fitted, GaussianLikelihood
from jaxgeo.inference.estimation.profile_likelihood import Profiles
from jaxgeo.kriging.choosing import anisotropy_for, candidates_for, without_search
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.defaults import Chooser

LARGEST = 400  # sites; a larger sample fills the machine by itself
_ENTRIES = 2**23  # of the matrices that are held at a time
_PLACES = 1024  # that are predicted at a time, so that their covariances stay in the cache


class GroupSample(NamedTuple):
    number: int
    sample: Sample
    notes: list[str]  # the warnings about it


def _of_like_size(sizes: Sequence[int]) -> Iterator[tuple[np.ndarray, int]]:
    """The numbers of samples that can share a size without much waste, and that size."""
    left = np.argsort(sizes, kind="stable")[::-1]
    while len(left):
        room = 8 * -(-sizes[left[0]] // 8)
        count = sum(sizes[index] >= room / 1.6 - 16 for index in left)
        yield np.sort(left[:count]), room
        left = left[count:]


def _slabs(sizes: Sequence[int]) -> Iterator[tuple[np.ndarray, int]]:
    """The same in parts of one length, with at least one for each core. The last repeats a number if it must."""
    for numbers, room in _of_like_size(sizes):
        parts = max(
            -(-len(numbers) * room**2 // _ENTRIES), 1 if execution.current().wide else min(cores(), len(numbers))
        )
        length = -(-len(numbers) // parts)
        for start in range(0, len(numbers), length):
            yield with_copies(numbers[start : start + length], length), room


def _searched(group: GroupSample, family: Families | None, anisotropic: bool | None) -> GaussianLikelihood | None:
    """The group's likelihood, unless `fit` would refuse the group, or try more than one structure in the plane."""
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


def _may_vary(sample: Sample, likelihood: GaussianLikelihood, fitted: Fitted, anisotropic: bool | None) -> bool:
    """Whether `fit` would go on to try a non-stationary model."""
    return Chooser(sample, likelihood, "never", anisotropic is not False, Unseen()).seems_nonstationary(fitted.model)


def covariances(
    groups: Sequence[GroupSample], family: Families | None, anisotropic: bool | None, progress: bool
) -> dict[int, Covariance]:
    """By number, the covariance that `fit` would choose for each group. Any that needs more than that is left out."""
    found = [(group, own) for group in groups if (own := _searched(group, family, anisotropic))]
    if not found or not found[0][1].is_profiled(candidates_for(found[0][0].sample, family)):
        return {}

    def search(slab: tuple[np.ndarray, int]) -> list[Fitted | None]:
        samples, each = zip(*((found[index][0].sample, found[index][1]) for index in slab[0]), strict=True)
        profiles = Profiles([own.design for own in each], [own.residuals for own in each], slab[1])
        candidates = zip(*(candidates_for(sample, family) for sample in samples), strict=True)
        handicaps = [(same[0].template, np.array([own.handicap for own in same])) for same in candidates]
        sites = [own.sites for own in each]
        fitted = [
            Fitted(*own) for own in profiles.most_likely(handicaps, sites, [own.scales for own in each], Unseen())
        ]
        doubtful = np.array([is_tried(anisotropy_for(x, family, anisotropic), len(x), len(x.coords)) for x in samples])
        if doubtful.any() and sites[0].shape[1] == 2:
            doubtful &= may_be_stretched(profiles, sites, [own.model for own in fitted])
        if not family:
            doubtful |= [_may_vary(*own, anisotropic) for own in zip(samples, each, fitted, strict=True)]
        return [None if left else own for own, left in zip(fitted, doubtful, strict=True)]

    slabs = list(_slabs([len(group.sample) for group, _ in found]))
    results = dict[int, Fitted | None]()
    with bar(progress, "fitting", len(found)) as shown:
        for (numbers, _), fitted in zip(slabs, on_all_cores(lambda slab: _Opaque(search(slab)), slabs), strict=True):
            results |= zip(numbers.tolist(), fitted.value, strict=True)
            shown.update(len(results) - shown.n)
    return _checked([(*own, best) for index, own in enumerate(found) if (best := results[index])])


@unoptimised
@jax.vmap
def _variograms(model: "OneOf", lags: Array) -> Array:
    """`Covariance.variogram` would not do, since `OneOf.discrete` takes any two places for the same one."""
    origin = jnp.zeros(lags.shape[-1])
    return model.continuous(origin, origin) + model.discrete(origin, origin, 1.0) - model.continuous(lags, origin)


def _checked(found: Sequence[tuple[GroupSample, GaussianLikelihood, Fitted]]) -> dict[int, Covariance]:
    """The models by number, with any warning about each added to its group's notes."""
    if not found:
        return {}
    lags = np.array([extreme_lags(likelihood.scales) for _, likelihood, _ in found])
    variograms = np.asarray(_variograms(OneOf.of_each([best.model for *_, best in found]), lags))
    for (group, likelihood, best), variogram in zip(found, variograms, strict=True):
        with noted(group.notes):
            likelihood.check(best, variogram)
    return {group.number: best.model for group, _, best in found}


class _Opaque:
    """A result that is no pytree, and so crosses from a thread with its plain numbers."""

    def __init__(self, value: list[Fitted | None]):
        self.value = value


class OneOf(Covariance):
    """Whichever of several models has the `index`, so that one program serves them all."""

    models: tuple[Covariance, ...]
    index: AnyArray = eqx.field()

    def continuous(self, a: Array, b: Array) -> Array:
        return jax.lax.switch(self.index, [lambda own=own: own.continuous(a, b) for own in self.models])

    def discrete(self, a: Array, b: Array, own: float) -> Array:  # type: ignore[override]
        nuggets = jnp.stack([model.nugget for model in self.models])
        return nuggets[self.index] * own

    @classmethod
    def of_each(cls, models: Sequence[Covariance]) -> "OneOf":
        """With the models along the first axis of every leaf."""
        kinds = [str(jax.tree.structure(model)) for model in models]
        names, firsts, index = np.unique(kinds, return_index=True, return_inverse=True)
        leaves = [jax.tree.leaves(model) for model in models]
        stacks = []
        for name, first in zip(names, firsts, strict=True):
            table = np.array([own if kind == name else leaves[first] for own, kind in zip(leaves, kinds, strict=True)])
            closed = in_closed_form(models[first])
            if len(jax.tree.leaves(closed)) < table.shape[1]:  # its smoothness, the third, is no longer a leaf
                table = np.delete(table, 2, axis=1)
            stacks.append(jax.tree.unflatten(jax.tree.structure(closed), table.T))
        return cls(tuple(stacks), index)


def _kriged(sites: Array, design: Array, signal: bool, models: OneOf, observed: Observed) -> tuple[Array, Array]:
    def one(group: tuple[OneOf, Observed]) -> tuple[Array, Array]:
        model, data = group
        system = data.given(model).for_many()

        def block(places: tuple[Array, Array]) -> tuple[Array, Array]:
            own = model.continuous(places[0], places[0]) + model.discrete(places[0], places[0], 1.0 - signal)
            return system.predict(model.continuous(places[0][:, None], jnp.asarray(data.sites)), own, places[1])

        return map_blocks(block, (sites, design), -(-len(sites) // -(-len(sites) // _PLACES)), shard=False)

    return map_items(one, (models, observed))


def _observed(sample: Sample, room: int) -> Observed:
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
    """The (G, c) means and variances of new measurements, or of the `signal`, under the models of `covariances`."""
    found = np.empty((2, len(samples), len(sites)))
    every = OneOf.of_each(models)
    for numbers, room in _of_like_size([len(sample) for sample in samples]):
        observed = jax.tree.map(lambda *x: np.stack(x), *(_observed(samples[index], room) for index in numbers))
        rows = jax.tree.map(itemgetter(numbers), every), observed
        size = int(np.clip(2**17 // len(sites), 1, 16))
        found[:, numbers] = map_chunks(Partial(_kriged, sites, design, signal), rows, size, progress, run=apply_briefly)
    return found[0], found[1]
