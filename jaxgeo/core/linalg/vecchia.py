"""Vecchia's (1988) approximation, in which each observation is conditioned on a few that precede it, not on all.

The joint density is then a product of *terms*, one for each observation. A *plan* lists the terms. Each is a row of
observation numbers: first those that it is conditioned on, padded with −1, and last its own. A spare term, which is
only padding, has −1 throughout. An observation's *innovation* is its standardised error given those earlier ones.
"""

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

# A function from (k, b) row numbers to the b covariance matrices of those observations, as (k, k, b).
Matrices = Callable[[Array], Array]
ROUGH_TERMS = 6000  # the size of the sample of terms on which an optimiser starts


class Waves(NamedTuple):
    """The terms of a plan, arranged in waves: groups of equal width whose terms do not depend on each other.

    A field can be drawn a whole wave at a time. A site's *place* is its position in this arrangement. Spare places fill
    the waves up, and `room` is the number of all places.
    """

    rows: Int[AnyArray, "waves width k"]  # the terms, with sites numbered by place; a spare one has −1 throughout
    places: Int[AnyArray, " n"]  # the place of each site
    sites: Int[AnyArray, " room"]  # the site at each place; a spare place repeats the first site

    @classmethod
    def of(cls, rows: AnyArray, sites: np.ndarray) -> "Waves":
        """Arrange the rows of a plan that has one term for each of the sites."""
        rows = np.asarray(rows)
        term = np.append(np.argsort(rows[:, -1]), -1)
        # The width is the same under either execution plan, since random numbers are assigned by place.
        width = NARROW.wave(len(sites))
        # This ranking keeps sites that are near in space near in memory.
        nearby = np.argsort(KDTree(sites[rows[:, -1]], balanced_tree=False).indices)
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
        rows: a row for each term. It holds the indices of the values that the term is conditioned on, padded with −1,
            and then the index of the term's own value.
        weights: how many terms each one stands for, if they are a sample of all the terms; otherwise None.
        waves: the same terms, arranged in groups that do not depend on each other, for drawing a field.
        metrics: linear maps that are applied to the coordinates before the neighbours of new points are sought.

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
        """Draw a random batch of the terms, weighted so that the log density and its gradient are unbiased.

        The terms are divided into `size` equal runs, and one is taken from each, so that every batch has terms at all
        scales of distance.

        Args:
            key: a JAX random key.
            size: the number of terms to draw.

        Returns:
            A plan for `GaussianField.log_prob` and `estimate`. It cannot be used to draw or whiten a field.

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
        # Build the plan that conditions each site on `count` earlier ones, which the function `earlier` finds.
        # `observations` is an (n, m) table of the number of each response's value at each site, with −1 for gaps.
        order = coarse_to_fine(sites) if order is None else order
        table = (np.arange(len(sites))[:, None] if observations is None else observations)[order].astype(np.int32)
        near = earlier(sites[order], min(count, len(sites) - 1), 0)
        return cls.among(table, near)

    @classmethod
    def among(cls, table: np.ndarray, near: np.ndarray) -> "Plan":
        # Build the terms of the last sites of an (n, m) table of observation numbers, given the sites `near` each.
        around = np.where(near[..., None] >= 0, table[near], -1).reshape(len(near), -1)
        return cls.given(around, table[-len(near) :])

    @classmethod
    def given(cls, around: np.ndarray, own: np.ndarray) -> "Plan":
        # Build the terms of the (c, m) observations `own`. Each is conditioned on the observations `around` its site,
        # and on the earlier responses at that site.
        earlier = np.where(np.tri(own.shape[1], k=-1, dtype=bool), own[:, None], -1)[..., :-1]
        rows = np.dstack([np.broadcast_to(around[:, None], (*own.shape, around.shape[1])), earlier, own])
        return cls(rows[own >= 0])

    def padded(self) -> "Plan":
        # Pad the plan to a standard size with spare terms, which have no observation of their own.
        room = row_room(len(self.rows))
        weights = None if self.weights is None else with_zeros(self.weights, room)
        return Plan(np.pad(self.rows, ((0, room - len(self.rows)), (0, 0)), constant_values=-1), weights)

    def rough(self, terms: int = ROUGH_TERMS) -> "Plan | None":
        # Take a weighted sample of the terms to start an optimiser on, or give None if there are too few for that.
        # It favours early terms, which span long distances and so tell most about the range.
        rows = self.rows[self.rows[:, -1] >= 0]
        if len(rows) < 2 * terms:
            return None
        shares = np.arange(1, len(rows) + 1) ** -0.5
        shares = np.minimum(shares * terms / shares.sum(), 1)
        kept = np.diff(np.floor(np.cumsum(shares)), prepend=0) > 0
        return Plan(rows[kept], len(rows) / (shares[kept] * (1 / shares[kept]).sum())).padded()


def plus_errors(matrices: Array, errors: AnyArray | None, rows: Array) -> Array:
    """The (k, k, b) matrices of (k, b) rows, with each row's known error variance added, if there are any."""
    return matrices if errors is None else small_systems.with_variances(matrices, jnp.take(errors, rows, mode="clip"))


def innovation_weights(matrices: Array, scale: Array) -> Array:
    """The (k, b) weights that give the last variable's innovation, for each of the (k, k, b) covariance matrices."""
    last = small_systems.solve(matrices, jnp.zeros_like(scale).at[-1].set(1), scale, whole=True)[0]
    return last * jax.lax.rsqrt(jnp.where(scale[-1] != 0, last[-1], 1))


def inverse_factor(matrices: Matrices, rows: AnyArray) -> Array:
    """The weights that turn each term's observations into its innovation. They are the rows of the sparse L⁻¹."""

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
    """A solver for the approximation Σ⁻¹ ≈ U′U, with a sparse triangular U that has a row for each term.

    It is exact if each observation is conditioned on all earlier ones.
    """

    plan: Plan
    factor: Array  # the entries of U, in the columns that `plan.rows` lists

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
