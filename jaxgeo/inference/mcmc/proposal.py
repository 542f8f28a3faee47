"""A mixture of multivariate t densities, fitted to a posterior from importance-weighted points.

The mixture serves as the proposal of independence Metropolis and of importance sampling. Some components cover the body
of the posterior, and some its tails. The first is the *safeguard*, a wide component with heavy tails that spans all the
others.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy.special import gammaln, logsumexp, ndtri, softmax

from jaxgeo.core.arrays import AnyArray

_BODY = 8  # the most components for the posterior's body
_TAILS = 5  # the most components for its tails
COMPONENTS = 1 + _BODY + _TAILS  # Every proposal is padded to this many, so that a refit never recompiles.
DOF = np.array([3] + [10] * (COMPONENTS - 1))  # the degrees of freedom, with the safeguard's first
_SAFEGUARD_WEIGHT = 0.04
_SAFEGUARD_WIDTH = 1.5
Components = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, means and scale matrices


class Proposal(NamedTuple):
    """A mixture of k multivariate t densities in d dimensions, with the degrees of freedom in `DOF`."""

    weights: np.ndarray  # (k,)
    means: np.ndarray  # (k, d)
    factors: np.ndarray  # (k, d, d), Cholesky factors of the scale matrices
    inverses: np.ndarray  # (k, d, d), the inverses of those factors
    constants: np.ndarray  # log weight plus log normalising constant

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, scales: np.ndarray) -> "Proposal":
        """Make a proposal from the components that are used. It is padded to `COMPONENTS` with others of no weight."""
        used, size = means.shape
        pad = np.minimum(np.arange(COMPONENTS), used - 1)
        weights = np.where(np.arange(COMPONENTS) < used, weights[pad], 0) / weights.sum()
        factors = np.linalg.cholesky(scales[pad])
        constants = gammaln((DOF + size) / 2) - gammaln(DOF / 2) - size / 2 * np.log(DOF * np.pi)
        with np.errstate(divide="ignore"):
            constants += np.log(weights) - np.linalg.slogdet(factors)[1]
        return cls(weights, means[pad], factors, np.linalg.inv(factors), constants)

    @classmethod
    def guarded(cls, *groups: tuple[float, Components]) -> "Proposal":
        """Make a proposal from groups of components, each with its share of the weight, and add the safeguard."""
        weights = np.concatenate([share * group[0] for share, group in groups])
        means, scales = (np.concatenate([group[index] for _, group in groups]) for index in (1, 2))
        centre, spread = _moments(means, weights)
        spread = _SAFEGUARD_WIDTH**2 * (spread + np.tensordot(weights, scales, 1))
        return cls.of(np.append(_SAFEGUARD_WEIGHT, weights), np.vstack([centre, means]), np.vstack([[spread], scales]))

    @classmethod
    def around(cls, centre: np.ndarray, scale: np.ndarray) -> "Proposal":
        """Make a proposal of one component with this centre and scale matrix, and the safeguard."""
        return cls.guarded((1, (np.ones(1), centre[None], scale[None])))

    def terms(self, points: AnyArray, xp: ModuleType = np) -> tuple[PyTree, PyTree]:
        """Each component's weighted log density and squared Mahalanobis distance at (n, d) points, both as (k, n)."""
        distances = (((points - self.means[:, None]) @ self.inverses.mT) ** 2).sum(axis=-1)
        dof = DOF[:, None].astype(distances.dtype)
        return self.constants[:, None] - (dof + points.shape[1]) / 2 * xp.log1p(distances / dof), distances

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self.terms(points)[0], axis=0)

    def quasi_random(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Make evenly spread draws: a scrambled Sobol sequence for each component, in proportion to its weight."""
        from scipy.stats import chi2, qmc  # slow to import

        counts = np.diff(np.floor(np.cumsum(self.weights) * count + random.uniform(0.01, 0.99)), prepend=0).astype(int)
        parts = []
        for k in np.flatnonzero(counts):
            sobol = qmc.Sobol(self.means.shape[1] + 1, seed=random).random_base2(int(np.ceil(np.log2(counts[k]))))
            uniform = sobol[: counts[k]] + 2.0**-32
            steps = ndtri(uniform[:, :-1]) * np.sqrt(DOF[k] / chi2.ppf(uniform[:, -1:], DOF[k]))
            parts.append(self.means[k] + steps @ self.factors[k].T)
        return np.concatenate(parts)

    def random(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Make independent draws."""
        k = random.choice(COMPONENTS, count, p=self.weights / self.weights.sum())
        steps = (
            random.normal(size=(count, self.means.shape[1], 1))
            * np.sqrt(DOF[k] / random.chisquare(DOF[k]))[:, None, None]
        )
        return self.means[k] + (self.factors[k] @ steps)[..., 0]

    def draw(self, uniform: Array, normals: Array, chi_normals: Array) -> Array:
        """Make one draw in JAX, from one uniform variable, d `normals` and max(DOF) `chi_normals`.

        The χ² variable is a sum of squared normals, because a gamma sampler would be slow to compile.
        """
        component = (uniform * jnp.sum(self.weights) > jnp.cumsum(self.weights)[:-1]).sum()
        dof = jnp.asarray(DOF, normals.dtype)[component]
        chi_square = jnp.where(jnp.arange(len(chi_normals)) < dof, chi_normals**2, 0).sum()
        step = jnp.asarray(self.factors)[component] @ normals
        return jnp.asarray(self.means)[component] + step * jnp.sqrt(dof / chi_square)


def effective_size(log_weights: np.ndarray) -> float:
    """The effective sample size of importance weights, (Σw)² / Σw², from their logarithms."""
    return float(1 / (softmax(log_weights) ** 2).sum())


def _temper(log_weights: np.ndarray, least: float) -> float:
    """The largest power, up to 1, to which finite weights can be raised and keep an effective size of `least`."""
    if effective_size(log_weights) >= least:
        return 1.0
    low, high = -60.0, 0.0
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_size(np.exp(middle) * log_weights) >= least else (low, middle)
    return float(np.exp(low))


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance matrix of points, with weights that sum to 1."""
    centre = weights @ points
    return centre, (points - centre).T * weights @ (points - centre)


def _fit(points: np.ndarray, log_weights: np.ndarray, most: int) -> Components:
    """Fit up to `most` components by weighted EM, taking as many as the effective size of the points supports."""
    size = points.shape[1]
    support = effective_size(log_weights)
    weights = softmax(log_weights)
    keep = weights > 1e-2 / len(weights)
    points = points[keep]
    weights = weights[keep] / weights[keep].sum()
    centre, spread = _moments(points, weights)
    count = int(np.clip(support / (size * (size + 3) / 2 + 25), 1, most))
    if count == 1:
        return np.ones(1), centre[None], spread[None]
    # Start by splitting the heaviest group in two along its widest direction, until there are enough.
    groups = np.zeros(len(points), int)
    for new in range(1, count):
        members = np.flatnonzero(groups == np.bincount(groups, weights).argmax())
        middle, scatter = _moments(points[members], weights[members] / weights[members].sum())
        axis = np.linalg.eigh(scatter)[1][:, -1]
        groups[members[(points[members] - middle) @ (axis * np.sign(axis.sum())) > 0]] = new
    pull = shares = (groups == np.arange(count)[:, None]) * weights
    shrink = (size + 2) / support  # a few imaginary points keep a component from collapsing on one weight
    for _ in range(15):
        mass = shares.sum(axis=1)
        means = (pull @ points + 1e-9 * centre) / (pull.sum(axis=1)[:, None] + 1e-9)
        offsets = points - means[:, None]
        scales = ((offsets * pull[..., None]).mT @ offsets + shrink * spread / 2) / (mass + shrink)[:, None, None]
        distances = ((offsets @ np.linalg.inv(scales)) * offsets).sum(axis=-1)
        levels = np.log(mass + 1e-300) - np.linalg.slogdet(scales)[1] / 2
        shares = softmax(levels[:, None] - (DOF[-1] + size) / 2 * np.log1p(distances / DOF[-1]), axis=0) * weights
        pull = shares * (DOF[-1] + size) / (DOF[-1] + distances)
    return mass, means, scales


def fit_mixture(
    points: np.ndarray, log_density: np.ndarray, log_proposal: np.ndarray, least: float, tail_share: float
) -> Proposal:
    """Fit a proposal to points, from the log densities of the posterior and of the proposal that they came from.

    The components for the tails get `tail_share` of the weight, and are fitted to the density to the power 0.4. That
    raises the minor modes and long ridges in which an independence sampler would otherwise stick. The importance
    weights are tempered until their effective size is at least `least`.
    """
    body = log_density - log_proposal
    tails = 0.4 * log_density - log_proposal
    return Proposal.guarded(
        (1 - tail_share, _fit(points, _temper(body, least) * body, _BODY)),
        (tail_share, _fit(points, _temper(tails, max(least, len(points) / 10)) * tails, _TAILS)),
    )


def pool(history: Sequence[tuple[Proposal, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pool several rounds of importance sampling, each of which is a proposal, its points and their log densities.

    The results are the points of finite density, their log densities, and the log density of all the proposals
    together, with each weighted by its number of points.
    """
    points, values = (np.concatenate([entry[index] for entry in history]) for index in (1, 2))
    points = points[np.isfinite(values)]
    values = values[np.isfinite(values)]
    proposed = [np.log(len(tried)) + proposal.log_density(points) for proposal, tried, _ in history]
    return points, values, logsumexp(proposed, axis=0)
