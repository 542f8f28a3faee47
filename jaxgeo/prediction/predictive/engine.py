"""The engine that turns draws of the parameters into predictive mixtures at any number of locations.

A method supplies a `Conditional`. The engine factors its covariance matrix once at each "node", which is one of a few
draws that stand for the whole posterior. It then predicts from them for one chunk of locations at a time, and hands
the mixture to a query, which computes whatever is wanted of it.

Once a node is factored, other values of one parameter cost almost nothing: the total variance in regression, or λ in
BTG. These values are the node's "variants", and each pair of a node and a variant can be a component of the mixture.
Nodes are stored in "banks" of a fixed size, so that the same compiled code serves any number of them.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import apply_briefly, in_stages, map_chunks, on_all_cores
from jaxgeo.core.compilation.programs import Program, quickly_compiled, unoptimised
from jaxgeo.core.hardware.execution import batch_size, chunk_size
from jaxgeo.core.hardware.loops import map_first, map_items
from jaxgeo.core.hardware.padding import with_copies, with_zeros
from jaxgeo.core.numerics.student_t import Student
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.predictive.mixture import Mixture, Query, Transformation

Draws: TypeAlias = PyTree  # a pytree of parameters, with the draws along each first axis
PlaceRows = tuple  # the sites, and whatever else a method needs at each location
_BLOCK = 512  # the number of locations that are mixed at a time, and the usual size of a chunk
_MANY = 50_000  # beyond this many locations, larger chunks are used
UNFACTORED = (
    "A covariance matrix is too near singular to predict from: some sites are too close for so smooth a correlation. "
    "Use a model with a nugget, or a rougher correlation."
)


class Moments(NamedTuple):
    """The predictive means and variances of m responses at c locations, from one node and its variants."""

    means: Float[AnyArray, "m variants c"]  # the axis of variants has length 1 if they share their means
    variances: Float[AnyArray, "m c"]
    stretches: Float[AnyArray, " variants"]  # the factor by which each variant multiplies the variance
    powers: Float[AnyArray, " variants"] | None = None  # each variant's λ, if there is a transformation

    @classmethod
    def side_by_side(cls, parts: list["Moments"], count: int | None = None) -> "Moments":
        """Join the moments of several chunks of locations, and keep the first `count` locations."""
        means, variances = (np.concatenate([part[i] for part in parts], axis=-1)[..., :count] for i in (0, 1))
        return parts[0]._replace(means=means, variances=variances)


class ComponentForm(NamedTuple):
    """The shape of a mixture's components: normal by default or Student's t, perhaps after a transformation."""

    student: Student | None = None
    transform: Transformation | None = None


class Conditional(eqx.Module):
    """A model and its data, to be conditioned on one draw of the parameters."""

    serves_several: ClassVar[bool] = False  # whether one factorisation serves several draws, along a first axis
    is_factored_by_lapack: ClassVar[bool] = False  # if so, `factor` is not worth optimising

    @abstractmethod
    def factor(self, draw: Draws) -> PyTree:
        """Do all the work for one draw that does not depend on the locations, and return it as a node."""

    def shared(self, *places: PyTree) -> tuple:
        """Put the locations in the form that `moments` takes, doing any work that all nodes share."""
        return places

    @abstractmethod
    def moments(self, node: PyTree, *places: PyTree) -> Moments:
        """Predict from a result of `factor`. With a neighbourhood, `places` begins with the (c, k) neighbours."""


class NodeBank(NamedTuple):
    """A fixed number of factored nodes, of which the first `used` are real and the rest are padding."""

    nodes: PyTree
    used: int


class ComponentWeights(NamedTuple):
    """The node, variant and weight of each component of one response's mixture. Those after `used` are padding."""

    node: np.ndarray
    variant: np.ndarray
    weights: np.ndarray
    used: int

    @classmethod
    def of(cls, weights: np.ndarray, most: int) -> "ComponentWeights":
        """Build the rule from (nodes, variants) weights, padded to fit the `most` components that any response has."""
        node, variant = np.nonzero(weights)
        room = max(64, 2 ** (most - 1).bit_length())
        padded = with_copies(node, room), with_copies(variant, room), with_zeros(weights[node, variant], room)
        return cls(*padded, len(node))


def _factor_first(conditional: Conditional, draws: Draws, count: int) -> PyTree:
    return map_first(lambda draw: conditional.factor(draw), draws, count)


_factor_briefly = quickly_compiled(_factor_first)
_factor_unoptimised = unoptimised(_factor_first)


def _factor(conditional: Conditional, draws: Draws, count: int) -> PyTree:
    """Factor the first `count` draws of a batch, which make one bank."""
    return (_factor_unoptimised if conditional.is_factored_by_lapack else _factor_briefly)(conditional, draws, count)


@Program
def _moments(conditional: Conditional, bank: NodeBank, places: PlaceRows) -> Moments:
    """The moments at a chunk of locations from each node of a bank, with the nodes along a new first axis."""
    places = conditional.shared(*places)
    moments = map_first(lambda node: conditional.moments(node, *places), *bank)
    return jax.tree.map(jnp.concatenate, moments) if conditional.serves_several else moments


@quickly_compiled
def _gather(found: tuple | None, moments: Moments, rule: ComponentWeights, response: int, first: int) -> tuple:
    """Fill in the mean, variance and λ of the components whose nodes are in one bank, which begins at node `first`.

    `found` holds what the earlier banks gave, or is None for the first bank.
    """
    node = rule.node - first
    nodes, _, columns, _ = moments.means.shape
    own = ((node >= 0) & (node < nodes))[:, None]
    node = jnp.clip(node, 0, nodes - 1)
    location = moments.means[node, response, jnp.minimum(rule.variant, columns - 1)]
    variance = moments.variances[node, response] * moments.stretches[node, rule.variant, None]
    powers = None if moments.powers is None else moments.powers[node, rule.variant, None]
    parts = location, variance, powers
    return parts if found is None else jax.tree.map(lambda new, old: jnp.where(own, new, old), parts, found)


@quickly_compiled
def _mix(query: Query, family: ComponentForm, rule: ComponentWeights, components: tuple) -> PyTree:
    """Evaluate the query on the mixture of these components. The locations come first in the result."""
    location, variance, powers = components
    # With few locations at a time, the components stay in the cache, and a slow search for a root delays few others.
    size = _BLOCK if location.shape[1] % _BLOCK == 0 else location.shape[1]

    def answer(start: Array) -> PyTree:
        own, spread = (jax.lax.dynamic_slice_in_dim(x, start, size, axis=1) for x in (location, variance))
        mixture = Mixture(rule.weights[:, None], own, jnp.sqrt(spread), *family, powers, rule.used)
        return jax.tree.map(lambda x: jnp.moveaxis(jnp.where(mixture.sound, x, jnp.nan), -1, 0), query(mixture))

    answers = map_items(answer, jnp.arange(0, location.shape[1], size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), answers)


def _answer(
    query: Query,
    family: ComponentForm,
    conditional: Conditional,
    banks: tuple[NodeBank, ...],
    rules: tuple[ComponentWeights, ...],
    offset: Array | None,
    *places: PyTree,
) -> list:
    """Evaluate the query at one chunk of locations, and return a result for each response."""
    moments = [_moments(conditional, bank, places) for bank in banks]
    answers = []
    for response, rule in enumerate(rules):
        found = None
        for index, own in enumerate(moments):
            found = _gather(found, own, rule, response, index * len(own.means))
        if offset is not None and found is not None:
            found = (found[0] + offset[:, response], *found[1:])
        answers.append(_mix(query, family, rule, found))
    return answers


@dataclass(frozen=True, eq=False)
class Engine:
    """A `Conditional`, with the form of its components and the sizes in which its work is batched."""

    conditional: Conditional
    family: ComponentForm
    size: int  # the number of locations in a chunk
    large: int  # the number in a chunk when there are very many locations
    bank: int  # the number of nodes in a bank
    neighbourhood: Neighbourhood | None = None

    @classmethod
    def of(
        cls,
        conditional: Conditional,
        family: ComponentForm,
        rows: int,
        responses: int,
        neighbourhood: Neighbourhood | None,
    ) -> "Engine":
        """Choose the sizes of chunks and banks for a model with this many `rows` of data, padding included."""
        conditional = jax.device_put(conditional)
        if neighbourhood is not None:
            size = batch_size(responses * neighbourhood.layers.count)
            return cls(
                conditional=conditional, family=family, size=size, large=size, bank=8, neighbourhood=neighbourhood
            )
        bank = int(np.clip(2**22 // rows**2, 1, 8))
        return cls(conditional, family, _BLOCK, chunk_size(rows * responses), bank)

    def _with_neighbours(self, sites: np.ndarray, *rest: PyTree) -> PlaceRows:
        return (sites, *rest) if self.neighbourhood is None else (self.neighbourhood.around(sites), sites, *rest)

    def _batches(self, draws: Draws) -> Iterator[tuple[Draws, int]]:
        """Yield the draws one bank at a time, padded with copies of the last, and the number that are real."""
        total = len(jax.tree.leaves(draws)[0])
        for start in range(0, total, self.bank):
            rows = np.minimum(np.arange(start, start + self.bank), total - 1)
            yield jax.tree.map(lambda x, rows=rows: x[rows], draws), min(self.bank, total - start)

    def examine(self, draws: Draws, places: PlaceRows) -> Moments:
        """The moments of many draws at a few locations, with the draws along the first axis. No factor is kept."""
        count = len(places[0])
        places = self._with_neighbours(*places)
        chunks = [
            jax.tree.map(lambda x, start=start: with_copies(x[start : start + self.size], self.size), places)
            for start in range(0, count, self.size)
        ]

        def visit(batch: tuple[Draws, int]) -> Moments:
            bank = NodeBank(_factor(self.conditional, *batch), batch[1])
            parts = jax.device_get([_moments(self.conditional, bank, chunk) for chunk in chunks])
            return jax.tree.map(lambda x: x[: bank.used], Moments.side_by_side(parts, count))

        return jax.tree.map(lambda *parts: np.concatenate(parts), *on_all_cores(visit, self._batches(draws)))

    def unfactored(self, draws: Draws, responses: int) -> "Predictive":
        """A mixture with no node in use. Querying it compiles all that the real one will need, and computes little."""
        bank = NodeBank(_factor(self.conditional, next(self._batches(draws))[0], 0), 0)
        return Predictive(self, jax.device_put((bank,)), (ComponentWeights.of(np.ones((1, 1)), 1),) * responses)

    def at(self, draws: Draws, weights: np.ndarray) -> "Predictive":
        """Factor these draws, and return their mixture with (responses, draws, variants) weights."""
        banks = on_all_cores(lambda batch: NodeBank(_factor(self.conditional, *batch), batch[1]), self._batches(draws))
        most = max(int(np.count_nonzero(own)) for own in weights)
        return Predictive(self, jax.device_put(tuple(banks)), tuple(ComponentWeights.of(own, most) for own in weights))


@dataclass(frozen=True, eq=False)
class Predictive:
    """A posterior reduced to a few factored nodes and their weights, ready to predict at any locations."""

    engine: Engine
    banks: tuple[NodeBank, ...]
    rules: tuple[ComponentWeights, ...]

    def in_chunks_of(self, size: int) -> "Predictive":
        return replace(self, engine=replace(self.engine, size=size))

    def of_signal(self) -> "Predictive":
        """The same mixture with the nugget filtered out.

        The conditional must have an attribute `noise`, on which its factors do not depend.
        """
        conditional = replace(self.engine.conditional, noise=0.0)  # type: ignore[call-arg]
        return replace(self, engine=replace(self.engine, conditional=conditional))

    def _chunk(self, places: PlaceRows) -> int:
        return self.engine.large if len(places[0]) > _MANY else self.engine.size

    def rehearse(self, query: Query, places: PlaceRows, offset: np.ndarray | None) -> None:
        """Compile what `ask` needs, by asking at one location."""
        first, shift = jax.tree.map(lambda x: x[:1], (places, offset))
        self.in_chunks_of(self._chunk(places)).ask(query, first, False, offset=shift)

    def ask(
        self,
        query: Query,
        places: PlaceRows,
        progress: bool,
        prepare: Callable[..., PlaceRows] | None = None,
        offset: np.ndarray | None = None,
    ) -> PyTree:
        """Evaluate the query at the locations, and return its results as (c, m, ...) arrays.

        `prepare` turns each chunk of locations into the conditional's arguments, and by default adds any neighbours. A
        (c, m) `offset` is added to the mean of every component.
        """
        engine = self.engine

        def prepared(offset: np.ndarray | None, *places: PyTree) -> tuple:
            return offset, *(prepare or engine._with_neighbours)(*places)

        task = Partial(_answer, query, engine.family, engine.conditional, self.banks, self.rules)
        answers = map_chunks(task, (offset, *places), self._chunk(places), progress, prepared, in_stages)
        if any(np.isnan(x).any() for x in jax.tree.leaves(answers)):
            raise ValueError(UNFACTORED)
        return jax.tree.map(lambda *responses: np.stack(responses, axis=1), *answers)


def _ask(query: Query, build: Callable[..., Mixture], *parts: Array) -> PyTree:
    answer = query(build(*(jnp.moveaxis(x, 0, -1) for x in parts)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), answer)


def ask_of(query: Query, build: Partial, parts: tuple[np.ndarray, ...], progress: bool = False) -> PyTree:
    """Evaluate a query on the mixtures that `build` makes from `parts`, which are arrays with the locations first.

    This serves when each location has components of its own, as in leave-one-out validation.
    """
    size = int(np.clip(2**16 // parts[0][0].size, min(len(parts[0]), 4), 4096))
    return map_chunks(Partial(_ask, query, build), parts, size, progress, run=apply_briefly)
