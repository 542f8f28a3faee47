"""The basis in which the surfaces of a non-stationary covariance are estimated.

Each surface is a quadratic B-spline with a coefficient at each of the K *nodes* of a regular lattice. A site *reads*
the three nearest nodes along each axis, and A nodes are read by some site. A surface also has f unpenalised
coefficients, for a constant and any covariates. The search works with M *modes*, which are combinations of these A + f
functions in which both the prior and the data are uncorrelated. A mode's coefficient is its *amplitude*.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from jaxgeo.covariance.surfaces import stencil

_PER_CELL = 12  # the fewest sites in an occupied cell, on average
_FEWEST_CELLS = 25  # the number of occupied cells that is allowed however few the sites are
_MOST_READ = 900  # the most nodes that the sites may read
_MOST_NODES = 30_000
_MARGIN = 2  # the number of nodes beyond the outermost site
_RATIO = 2.5  # the approximate ratio between successive ranges of the prior that are compared


class Lattice(NamedTuple):
    """A regular lattice: the location of its first node, and its spacing and number of nodes along each axis."""

    corner: np.ndarray
    step: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def with_step(cls, places: np.ndarray, step: np.ndarray) -> "Lattice":
        """The lattice with this spacing that covers the points, with a margin.

        An axis along which the points span less than half a step has a single node.
        """
        extent = np.ptp(places, axis=0)
        counts = np.where(extent < step / 2, 1, np.ceil(extent / step) + 1 + 2 * _MARGIN).astype(int)
        middle = places.min(axis=0) + extent / 2
        return cls(middle - step * (counts - 1) / 2, step, tuple(counts.tolist()))

    @classmethod
    def over(cls, places: np.ndarray, stretch: np.ndarray) -> "Lattice":
        """The finest lattice that these points can inform. A unit along each axis counts as `stretch` units."""
        some = places[np.random.default_rng(0).permutation(len(places))[:5000]]
        size = float((np.ptp(places, axis=0) * stretch).max()) / 2
        found = cls.with_step(places, size / stretch)
        for _ in range(60):
            size = size / 1.15
            finer = cls.with_step(places, size / stretch)
            nodes = stencil((some - finer.corner) / finer.step, finer.shape, np)[0]
            cells = len(pd.unique(np.ravel(nodes[:, nodes.shape[1] // 2])))  # The middle node is a site's nearest.
            read = len(pd.unique(np.ravel(nodes)))
            if cells > max(len(places) / _PER_CELL, _FEWEST_CELLS) or read > _MOST_READ:
                break
            if np.prod(finer.shape) > _MOST_NODES:
                break
            found = finer
        return found

    @property
    def nodes(self) -> np.ndarray:
        """The (K, d) positions of all nodes, in steps."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def weights(self, places: np.ndarray) -> sparse.csr_array:
        """The (n, K) matrix that takes the coefficients to the values at n points."""
        nodes, weights = stencil((places - self.corner) / self.step, self.shape, np)
        starts = np.arange(len(places) + 1) * nodes.shape[1]
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(places), int(np.prod(self.shape))))


def _correlation(first: np.ndarray, second: np.ndarray, length: float) -> np.ndarray:
    """The prior's correlation between nodes, which is a Matérn with a smoothness of 3/2."""
    distances = cdist(first, second) / length
    return (1 + distances) * np.exp(-distances)


class Modes(NamedTuple):
    """Functions that are orthonormal over the sites, and independent under a prior with one range.

    Attributes:
        length: that range, in steps of the lattice.
        vectors: (A + f, M) each mode's coefficients, for the nodes that are read and then the unpenalised columns.
        variances: for each mode after the f unpenalised ones, its variance under a prior of unit variance.
        dual: (A, M − f) the weights that extend a mode to any node, when they multiply the prior's correlations between
            that node and those that are read.
    """

    length: float
    vectors: np.ndarray
    variances: np.ndarray
    dual: np.ndarray


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions of which a surface is a combination at n sites: the splines, a constant and any covariates.

    Attributes:
        places: the spatial coordinates of the sites.
        unpenalised: (n, f) the constant, and the covariates less their means.
        own: the indices of the sites that have a term of the likelihood. The others are only neighbours.
    """

    lattice: Lattice
    places: np.ndarray
    unpenalised: np.ndarray
    own: np.ndarray
    _known: dict[float, Modes] = field(default_factory=dict)

    @cached_property
    def _splines(self) -> sparse.csr_array:
        return self.lattice.weights(self.places)

    @cached_property
    def read(self) -> np.ndarray:
        """The indices of the nodes that some site reads."""
        return np.flatnonzero(self._splines.sum(axis=0) > 0)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The (n, A + f) values of all the functions."""
        return sparse.hstack([self._splines[:, self.read], sparse.csr_array(self.unpenalised)], format="csr")

    @cached_property
    def gram(self) -> np.ndarray:
        """The cross-products of the functions, over the sites that have a term."""
        return (self.matrix[self.own].T @ self.matrix[self.own]).toarray()

    @property
    def lengths(self) -> list[float]:
        """The ranges of the prior that are compared, from below one step to a good part of the region."""
        longest = max(max(self.lattice.shape) - 2 * _MARGIN, 4) / 3
        return np.geomspace(0.6, longest, int(np.clip(1.5 + np.log(longest / 0.6) / np.log(_RATIO), 2, 5))).tolist()

    def modes(self, length: float) -> Modes:
        """The modes of a prior with this range."""
        if length not in self._known:
            self._known[length] = self._decomposed(length)
        return self._known[length]

    def _decomposed(self, length: float) -> Modes:
        """Compute the modes: eigenvectors of the prior's covariance over the sites, less its unpenalised part."""
        size = len(self.read)
        nodes = self.lattice.nodes[self.read]
        fixed = np.linalg.inv(np.linalg.cholesky(self.gram[size:, size:])).T
        overlap = self.gram[:size, size:] @ fixed
        root = np.linalg.cholesky(_correlation(nodes, nodes, length))
        variances, axes = linalg.eigh(root.T @ (self.gram[:size, :size] - overlap @ overlap.T) @ root, driver="evd")
        kept = np.flatnonzero(variances > 1e-3)[::-1]  # The sites say nothing about the other modes.
        axes = axes[:, kept] / np.sqrt(variances[kept])
        splines = root @ axes
        vectors = np.block([[np.zeros((size, len(fixed))), splines], [fixed, -fixed @ overlap.T @ splines]])
        return Modes(length, vectors, variances[kept], linalg.solve_triangular(root, axes, lower=True, trans=1))

    def at_all_nodes(self, modes: Modes, amplitudes: np.ndarray) -> np.ndarray:
        """The (K, p) coefficients from the amplitudes of the penalised modes. The prior fills in unread nodes."""
        nodes = self.lattice.nodes
        weights = modes.dual @ amplitudes
        parts = np.array_split(nodes, 1 + len(nodes) // 4000)
        return np.vstack([_correlation(part, nodes[self.read], modes.length) @ weights for part in parts])
