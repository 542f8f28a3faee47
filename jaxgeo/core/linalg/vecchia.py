"""Vecchia's (1988) approximation: each observation is conditioned on a few that precede it, not on all."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.execution import NARROW
from jaxgeo.core.hardware.loops import map_blocks
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.hardware.sharding import varying_like
from jaxgeo.core.linalg import small_systems
from jaxgeo.core.linalg.solvers import Solver
from jaxgeo.core.linalg.sparse_recursion import slots
from jaxgeo.core.messages import check_count
from jaxgeo.core.neighbours.ordering import Predecessors, coarse_to_fine, predecessors

# From (k, b) row numbers to the b covariance matrices of those observations, as (k, k, b).
Matrices = Callable[[Array], Array]
ROUGH_TERMS = 6000


class Waves(NamedTuple):
    """The terms of a plan, in waves of terms that do not depend on each other. Sites are numbered by their places."""

    rows: Int[AnyArray, "waves width k"]  # a spare place has −1 throughout
    places: Int[AnyArray, " n"]  # of each site
    sites: Int[AnyArray, " room"]  # at each place; a spare place repeats the first site

    @classmethod
    def of(cls, rows: AnyArray, sites: np.ndarray) -> "Waves":
        """For the rows of a plan that has one term for each of the sites."""
        rows = np.asarray(rows)
        term = np.append(np.argsort(rows[:, -1]), -1)
        width = NARROW.wave(len(sites))  # under either execution plan, since random numbers follow the places
        nearby = np.argsort(KDTree(sites[rows[:, -1]], balanced_tree=False).indices)  # near sites, near in memory
        taken, room = slots(term[rows[:, :-1]], width, nearby)
        places = np.append(taken[term[:-1]], -1).astype(np.int32)
        terms = np.full((room, rows.shape[1]), -1, np.int32)
        terms[taken] = places[rows]
        occupants = np.zeros(room, np.int32)
        occupants[taken] = rows[:, -1]
        return cls(terms.reshape(-1, width, rows.shape[1]), places[:-1], occupants)


class Plan(NamedTuple):
    """The terms of Vecchia's approximation, each of which conditions one value on a few earlier ones.

    `jg.field.plan` makes one. It is a pytree of arrays, so it may be an argument of a compiled function.

    Attributes:
        rows: for each term, the numbers of the values that it is conditioned on, padded with −1, and then of its own.
        weights: how many terms each stands for, if they are a sample.
        waves: the same terms, arranged for drawing a field.
        metrics: the linear maps after which the neighbours of new points are sought.

    Examples:
        >>> sites = np.random.default_rng(0).uniform(size=(500, 2))
        >>> plan = jg.field.plan(sites, neighbors=10)
        >>> plan.rows.shape
        (500, 11)
    """

    rows: Int[AnyArray, "terms k"]
    weights: Float[AnyArray, " terms"] | None = None
    waves: Waves | None = None
    metrics: Float[AnyArray, "m d e"] | None = None

    def batch(self, key: Array, size: int) -> "Plan":
        """A random `size` of the terms, weighted so that the log density and its gradient are unbiased.

        One is taken from each of `size` equal runs, so that every batch has terms at all scales of distance.

        Examples:
            >>> few = plan.batch(jax.random.key(0), 50)
            >>> few.rows.shape, float(few.weights.sum())
            ((50, 11), 500.0)
        """
        count = len(self.rows)
        check_count("size", size, most=count)
        starts, remainders = np.divmod(np.arange(size, dtype=np.int64) * count, size)
        steps = jax.random.randint(key, (size,), 0, count, jnp.int32)
        terms = starts.astype(np.int32) + (remainders.astype(np.int32) + steps) // size
        weights = jnp.full(size, count / size)
        if self.weights is not None:
            weights *= jnp.asarray(self.weights)[terms]
        return Plan(jnp.asarray(self.rows)[terms], weights)

    @classmethod
    def of(
        cls,
        sites: np.ndarray,
        count: int,
        observations: np.ndarray | None = None,
        earlier: Predecessors = predecessors,
        order: np.ndarray | None = None,
    ) -> "Plan":
        # Condition on `count` sites. `observations` numbers the (n, m) responses at the sites, with −1 for gaps.
        order = coarse_to_fine(sites) if order is None else order
        table = (np.arange(len(sites))[:, None] if observations is None else observations)[order].astype(np.int32)
        near = earlier(sites[order], min(count, len(sites) - 1), 0)
        return cls.among(table, near)

    @classmethod
    def among(cls, table: np.ndarray, near: np.ndarray) -> "Plan":
        # The terms of the last sites of an (n, m) table of observations, given each one's predecessors.
        return cls.given(np.where(near[..., None] >= 0, table[near], -1).reshape(len(near), -1), table[-len(near) :])

    @classmethod
    def given(cls, around: np.ndarray, own: np.ndarray) -> "Plan":
        # The terms of (c, m) observations, each given those `around` its site and those before it there.
        earlier = np.where(np.tri(own.shape[1], k=-1, dtype=bool), own[:, None], -1)[..., :-1]
        rows = np.dstack([np.broadcast_to(around[:, None], (*own.shape, around.shape[1])), earlier, own])
        return cls(rows[own >= 0])

    def padded(self) -> "Plan":
        # With spare terms, which have no observation of their own.
        room = row_room(len(self.rows))
        weights = None if self.weights is None else with_zeros(self.weights, room)
        return Plan(np.pad(self.rows, ((0, room - len(self.rows)), (0, 0)), constant_values=-1), weights)

    def rough(self, terms: int = ROUGH_TERMS) -> "Plan | None":
        # A weighted sample of the terms to start an optimiser on, if there are enough terms for that to pay.
        # It favours early terms, which span long distances and so tell most about the range.
        rows = self.rows[self.rows[:, -1] >= 0]
        if len(rows) < 2 * terms:
            return None
        shares = np.arange(1, len(rows) + 1) ** -0.5
        shares = np.minimum(shares * terms / shares.sum(), 1)
        kept = np.diff(np.floor(np.cumsum(shares)), prepend=0) > 0
        return Plan(rows[kept], len(rows) / (shares[kept] * (1 / shares[kept]).sum())).padded()


def plus_errors(matrices: Array, errors: AnyArray | None, rows: Array) -> Array:
    """The (k, k, b) matrices of (k, b) rows, with each row's known variance if there are any."""
    return matrices if errors is None else small_systems.with_variances(matrices, jnp.take(errors, rows, mode="clip"))


def innovation_weights(matrices: Array, scale: Array) -> Array:
    """For (k, k, b) matrices, the (k, b) weights that give the last variable's standardised error given the others."""
    last = small_systems.solve(matrices, jnp.zeros_like(scale).at[-1].set(1), scale, whole=True)[0]
    return last * jax.lax.rsqrt(jnp.where(scale[-1] != 0, last[-1], 1))


def inverse_factor(matrices: Matrices, rows: AnyArray) -> Array:
    """For each row of a plan, the weights that turn its observations into a standard normal innovation."""

    def block(rows: Array) -> Array:
        present = rows >= 0
        safe = jnp.maximum(rows, 0)
        scale = small_systems.scale_of(matrices(safe.reshape(1, -1)).reshape(safe.shape), present)
        return innovation_weights(matrices(safe), scale)

    return map_blocks(block, rows, small_systems.block_size(rows.shape[1]), axis=-1)


def kriging_weights(matrices: Matrices, rows: AnyArray) -> tuple[Array, Array]:
    """The simple kriging weights and standard deviation of the last variable in each row; zeros for a spare row."""
    factor = inverse_factor(matrices, rows)
    real = rows[:, -1] >= 0
    sd = jnp.divide(real, jnp.where(real, factor[:, -1], 1))
    return -factor[:, :-1] * sd[:, None], sd


class Vecchia(Solver):
    """Σ⁻¹ ≈ U′U for a sparse triangular U. With all predecessors as neighbours it is exact."""

    plan: Plan
    factor: Array

    def __init__(self, matrices: Matrices, plan: Plan):
        self.plan = plan
        self.factor = inverse_factor(matrices, jnp.asarray(plan.rows))

    def whiten(self, columns: Array) -> Array:
        @jax.checkpoint
        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            return total + term[0][:, None] * jnp.take(columns, term[1], axis=0, mode="clip"), None

        zeros = jnp.zeros((len(self.factor), columns.shape[1]), self.factor.dtype)
        return jax.lax.scan(add, varying_like(zeros, self, columns), (self.factor.T, self.plan.rows.T))[0]

    def gram(self, columns: Array) -> tuple[Array, Array]:
        white = self.whiten(columns)
        weights = jnp.ones_like(self.factor[:, 0]) if self.plan.weights is None else self.plan.weights
        return (white.T * weights) @ white, -2 * weights @ jnp.log(self.factor[:, -1] + (self.plan.rows[:, -1] < 0))

    def solve(self, columns: Array) -> Array:
        def add(total: Array, term: tuple[Array, AnyArray]) -> tuple[Array, None]:
            return total.at[term[1]].add(term[0][:, None] * white), None

        white = self.whiten(columns)
        return jax.lax.scan(add, varying_like(jnp.zeros_like(columns), white), (self.factor.T, self.plan.rows.T))[0]

    def inverse_blocks(self, groups: Array, size: int) -> Array:
        # One spare entry at the end takes whatever is numbered −1.
        group, slot = (jnp.full(size + 1, -1).at[groups].set(x)[self.plan.rows] for x in jnp.indices(groups.shape))
        parts = self.factor[..., None] * jax.nn.one_hot(slot, groups.shape[1], dtype=self.factor.dtype)
        mates = parts if groups.shape[1] == 1 else (group[:, :, None] == group[:, None]).astype(parts.dtype) @ parts
        blocks = jnp.zeros((*groups.shape, groups.shape[1]), parts.dtype)
        return blocks.at[group].add(parts[..., None] * mates[..., None, :])
