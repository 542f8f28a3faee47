"""The long-run mean at places with no series. The model leaves it free, so it is kriged from the sites' means."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compiling import brief
from jaxgeo.core.gaussian import Conditioned
from jaxgeo.core.mapping import apply_briefly, map_chunks
from jaxgeo.covariance import Covariance, Nugget
from jaxgeo.covariance.observed import Observed
from jaxgeo.data.sample import Sample
from jaxgeo.inference.covariance_fitting import as_template
from jaxgeo.inference.likelihood_fitting import Candidate, fit_by_likelihood

_delete = brief(Conditioned.delete)


@brief
def _for_many(data: Observed, model: Covariance) -> Conditioned:
    return data.given(model).for_many()


def _krige(system: Conditioned, model: Covariance, sites: Array, new: Array) -> tuple[Array, Array]:
    return system.predict(model(new, sites), model.between(new, new), 1 + 0 * new[:, :1])


class Means:
    def __init__(self, sample: Sample, means: np.ndarray, variance: float):
        self.sample, self.means = sample, means
        if means.var() < 1e-16 * variance:  # series that were centred beforehand
            self.model: Covariance = Nugget(1e-16 * variance)
        else:
            candidates = [Candidate(as_template("exponential"))]
            self.model = fit_by_likelihood(replace(sample, values=means[:, None]), candidates, quiet=True)
        self.system = _for_many(Observed(sample.sites, sample.design, means), self.model)

    def at(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances."""
        return map_chunks(
            Partial(_krige, self.system, self.model, self.sample.sites), (sites,), 4096, run=apply_briefly
        )

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        deleted = jax.device_get(_delete(self.system, np.arange(len(self.means))[:, None]))
        return self.means - deleted.residual[:, 0], deleted.covariance[:, 0, 0]
