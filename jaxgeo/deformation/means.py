"""The long-run mean at locations that have no series.

The deformation model says nothing about it, so it is kriged from the means of the sites.
"""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.covariance import Covariance, Nugget
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.forms import as_template
from jaxgeo.inference.estimation.likelihood_fitting import Candidate, fit_by_likelihood
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.simulation.sequential import Path

_delete = quickly_compiled(Conditioned.delete)


@quickly_compiled
def _for_many(data: Observed, model: Covariance) -> Conditioned:
    return data.given(model).for_many()


def _krige(system: Conditioned, model: Covariance, sites: Array, noise: Array, new: Array) -> tuple[Array, Array]:
    """The ordinary kriging mean and variance at `new` points. `noise` is 1 to include the nugget, and 0 not to."""

    def between(a: Array, b: Array) -> Array:
        return noise * model.between(a, b) + (1 - noise) * model.continuous(a, b)

    return system.predict(between(new[:, None], sites), between(new, new), 1 + 0 * new[:, :1])


class KrigedMeans:
    """Ordinary kriging of the sites' long-run means, with an exponential covariance that is fitted to them.

    `variance` is the mean variance of the series. It serves only to recognise means that are all equal.
    """

    def __init__(self, sample: Sample, means: np.ndarray, variance: float):
        self.sample = sample
        self.means = means
        if means.var() < 1e-16 * variance:  # the series were centred beforehand
            self.model: Covariance = Nugget(1e-16 * variance)
        else:
            candidates = [Candidate(as_template("exponential"))]
            self.model = fit_by_likelihood(replace(sample, values=means[:, None]), candidates, quiet=True)
        self.system = _for_many(Observed(sample.sites, sample.design, means), self.model)

    def at(self, sites: np.ndarray, noise: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The kriging means and variances at some locations. The nugget is included if `noise` is true."""
        task = Partial(_krige, self.system, self.model, self.sample.sites, float(noise))
        return map_chunks(task, (sites,), 4096, run=apply_briefly)

    def signals(self, path: Path, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the mean surface `count` times at the c locations of a sequential simulation, as (count, c)."""
        system = jax.device_get(self.system)
        levels = system.coefficients + random.standard_normal((count, 1)) / system.coefficient_root[0]
        return levels + path.signals(self.model, self.means - levels, random)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The kriging mean and variance of each site's long-run mean, given those of the other sites."""
        deleted = jax.device_get(_delete(self.system, np.arange(len(self.means))[:, None]))
        return self.means - deleted.residual[:, 0], deleted.covariance[:, 0, 0]
