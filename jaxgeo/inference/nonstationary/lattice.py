"""The lattice of the surfaces, and the modes in which their prior and the data are both uncorrelated."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from jaxgeo.covariance.surfaces import stencil

_PER_CELL = 12  # sites, on average
_FEWEST_CELLS, _MOST_READ, _MOST_NODES = 25, 900, 30_000  # cells that hold sites; nodes that sites read; all nodes
_MARGIN = 2  # nodes beyond the outermost site
_RATIO = 2.5  # between the prior's ranges that are compared


class Lattice(NamedTuple):
    corner: np.ndarray
    step: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def with_step(cls, places: np.ndarray, step: np.ndarray) -> "Lattice":
        """An axis along which the places span less than half a step has a single node."""
        extent = np.ptp(places, axis=0)
        counts = np.where(extent < step / 2, 1, np.ceil(extent / step) + 1 + 2 * _MARGIN).astype(int)
        middle = places.min(axis=0) + extent / 2
        return cls(middle - step * (counts - 1) / 2, step, tuple(counts.tolist()))

    @classmethod
    def over(cls, places: np.ndarray, stretch: np.ndarray) -> "Lattice":
        """The finest lattice that so many places can inform. A unit along each axis counts as `stretch` units."""
        some = places[np.random.default_rng(0).permutation(len(places))[:5000]]
        size = float((np.ptp(places, axis=0) * stretch).max()) / 2
        found = cls.with_step(places, size / stretch)
        for _ in range(60):
            finer = cls.with_step(places, (size := size / 1.15) / stretch)
            nodes = stencil((some - finer.corner) / finer.step, finer.shape, np)[0]
            cells, read = (len(pd.unique(np.ravel(own))) for own in (nodes[:, nodes.shape[1] // 2], nodes))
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
        """The (n, K) matrix that takes the coefficients to the values at some places."""
        nodes, weights = stencil((places - self.corner) / self.step, self.shape, np)
        starts = np.arange(len(places) + 1) * nodes.shape[1]
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(places), int(np.prod(self.shape))))


def _correlation(first: np.ndarray, second: np.ndarray, length: float) -> np.ndarray:
    """The prior's correlation between nodes, which is a Matérn with a smoothness of 3/2."""
    distances = cdist(first, second) / length
    return (1 + distances) * np.exp(-distances)


class Modes(NamedTuple):
    """Surfaces that are orthonormal over the sites, and independent under a prior with one range.

    Attributes:
        length: that range, in steps of the lattice.
        vectors: (A + f, M) the coefficients of the nodes that are read, and then of the unpenalised columns.
        variances: for each mode after the f unpenalised ones, its variance under a prior of unit variance.
        dual: (A, M − f) what multiplies the prior's correlations with those nodes, to extend a mode to any other.
    """

    length: float
    vectors: np.ndarray
    variances: np.ndarray
    dual: np.ndarray


@dataclass(frozen=True, eq=False)
class Basis:
    """The surfaces at n sites, as linear functions of the nodes that those read, of a constant and of covariates.

    Attributes:
        unpenalised: (n, f) the constant, and the covariates less their means.
        own: the sites that have a term of the likelihood.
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
        """The nodes that some site reads."""
        return np.flatnonzero(self._splines.sum(axis=0) > 0)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The (n, A + f) values of all the functions."""
        return sparse.hstack([self._splines[:, self.read], sparse.csr_array(self.unpenalised)], format="csr")

    @cached_property
    def gram(self) -> np.ndarray:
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
        size = len(self.read)
        nodes = self.lattice.nodes[self.read]
        fixed = np.linalg.inv(np.linalg.cholesky(self.gram[size:, size:])).T
        overlap = self.gram[:size, size:] @ fixed
        root = np.linalg.cholesky(_correlation(nodes, nodes, length))
        variances, axes = linalg.eigh(root.T @ (self.gram[:size, :size] - overlap @ overlap.T) @ root, driver="evd")
        kept = np.flatnonzero(variances > 1e-3)[::-1]  # the sites tell nothing of the others
        axes = axes[:, kept] / np.sqrt(variances[kept])
        splines = root @ axes
        vectors = np.block([[np.zeros((size, len(fixed))), splines], [fixed, -fixed @ overlap.T @ splines]])
        return Modes(length, vectors, variances[kept], linalg.solve_triangular(root, axes, lower=True, trans=1))

    def at_all_nodes(self, modes: Modes, amplitudes: np.ndarray) -> np.ndarray:
        """The (K, p) coefficients that the penalised modes give. Away from the sites the prior fills them in."""
        nodes = self.lattice.nodes
        weights = modes.dual @ amplitudes
        parts = np.array_split(nodes, 1 + len(nodes) // 4000)
        return np.vstack([_correlation(part, nodes[self.read], modes.length) @ weights for part in parts])
