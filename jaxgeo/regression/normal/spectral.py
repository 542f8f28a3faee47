"""Quick prediction of one response from a few ranges, each of which serves many sills and nuggets.

If the correlation matrix of the sites is R = VΛV′, their covariance is Σ = V(σ²Λ + τ²I)V′. The expensive step is the
product of V′ with the correlations between the sites and the prediction locations, and that depends on φ alone.

A lattice is a set of parameter values with a few φ, and six pairs of sill and nugget for each. It can replace the
representative draws (nodes) that `predicting.reduce` would otherwise choose.
"""

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.hardware.padding import isolate_spare_rows
from jaxgeo.core.linalg.gaussian import condition
from jaxgeo.core.linalg.solvers import Solver
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance import Covariance
from jaxgeo.prediction.predictive.engine import Conditional, Engine, Moments
from jaxgeo.regression.normal.composition import DrawContext

_SHARES = np.array([0, 0.05, 0.3, 0.7, 0.95, 1])  # quantiles of the nugget's share, among the draws near each range
_MOST_RANGES = 6
_FEWEST_ROWS = 256  # with fewer observations, ordinary nodes cost less than compiling this module's programs


def lattices(setting: DrawContext, draws: Parameters) -> list[dict[str, np.ndarray]]:
    """Lattices of growing size for a numbered model, or an empty list if the method does not apply."""
    data = setting.data
    varying = {name for name, x in draws.items() if np.ptp(x) > 0}
    if data.plan is not None or setting.numbers.shape[1] > 1 or len(data.values) < _FEWEST_ROWS:
        return []
    if data.errors is not None or not {"sigma2", "tau2", "phi"} <= draws.keys() or "beta" in draws or "nu" in varying:
        return []
    phi = draws["phi"].ravel()
    ratio = (draws["tau2"] / draws["sigma2"]).ravel()

    def around(value: float) -> np.ndarray:
        """The indices of six draws with about this φ, at the quantiles `_SHARES` of the nugget's share."""
        near = np.argsort(np.abs(np.log(phi / value)), kind="stable")[: max(len(phi) // 5, 20)]
        return near[np.argsort(ratio[near], kind="stable")][(_SHARES * (len(near) - 1)).astype(int)]

    def lattice(count: int) -> dict[str, np.ndarray]:
        values = np.quantile(phi, ndtr(hermegauss(count)[0]))
        chosen = {name: x[np.concatenate([around(value) for value in values])] for name, x in draws.items()}
        return chosen | {"phi": values.repeat(len(_SHARES)).reshape(chosen["phi"].shape)}

    return [lattice(count) for count in (range(3, _MOST_RANGES + 1) if "phi" in varying else [1])]


class _Spectrum(Solver):
    """A solver for Σ from its eigenvectors and eigenvalues."""

    vectors: Array
    values: Array

    def whiten(self, columns: Array) -> Array:
        return self.vectors.T @ columns / jnp.sqrt(self.values)[:, None]

    def gram(self, columns: Array) -> tuple[Array, Array]:
        white = self.whiten(columns)
        return white.T @ white, jnp.log(self.values).sum()


class FromSpectra(Conditional):
    """Kriging from one eigendecomposition for each node. A node is a row of a lattice, whose values share φ."""

    serves_several: ClassVar[bool] = True
    is_factored_by_lapack: ClassVar[bool] = True
    setting: DrawContext
    noise: bool
    stretches: np.ndarray

    def _correlation(self, draws: Parameters) -> Covariance:
        """The field's correlation function at the φ that these draws share."""
        first = {name: x[0] for name, x in draws.items()}
        return self.setting.model.at(first | {"sigma2": 1.0}).covariance.parts[0]

    def factor(self, draw: Parameters) -> tuple:
        data = self.setting.data
        real = jnp.asarray(data.padding.rows)  # type: ignore[union-attr]
        values, vectors = jnp.linalg.eigh(
            isolate_spare_rows(self._correlation(draw)(data.sites), real), symmetrize_input=False
        )

        def given(variances: tuple[Array, Array]) -> tuple:
            sill, nugget = variances
            solver = _Spectrum(vectors, sill * values + nugget)
            system = condition(solver, data.design, data.values, self.setting.model.prior(data.design), data.padding)
            known = sill * jnp.column_stack([system.basis, system.residual]).T @ vectors / solver.values
            return replace(system, solver=None), known, sill**2 / solver.values  # type: ignore[arg-type]

        return draw, vectors.T * real, *map_items(given, (draw["sigma2"].ravel(), draw["tau2"].ravel()))

    def moments(self, node: tuple, sites: Array, points: Array, design: Array) -> Moments:  # type: ignore[override]
        draw, rotation, systems, known, gains = node
        known_sites = jnp.asarray(self.setting.data.sites)
        turned = rotation @ self._correlation(draw).continuous(known_sites[:, None], sites[None])
        products = (jnp.concatenate(known) @ turned).reshape(len(known), -1, len(sites))
        means, trends = map_items(lambda own: own[0].from_products(own[1], design[:, 0]), (systems, products))
        own = (draw["sigma2"] + self.noise * draw["tau2"]).reshape(-1, 1)
        variances = jnp.maximum(own - gains @ turned**2 + (trends**2).sum(axis=1), 0)
        return Moments(means[:, None, None], variances[:, None], jnp.tile(self.stretches, (len(own), 1)))


def rows(lattice: Parameters) -> Parameters:
    """Reshape a lattice so that it has a row for each φ."""
    return {name: x.reshape(-1, len(_SHARES), *x.shape[1:]) for name, x in lattice.items()}


def engine(usual: Engine, setting: DrawContext, noise: bool, stretches: np.ndarray) -> Engine:
    """The `usual` prediction engine, changed to predict from the rows of a lattice."""
    conditional = jax.device_put(FromSpectra(setting, noise, stretches))
    return replace(usual, conditional=conditional, bank=min(usual.bank, _MOST_RANGES))
