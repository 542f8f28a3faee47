"""Networks whose correlations say little about the map."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import jaxgeo as jg

pytestmark = pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")


@pytest.fixture(scope="module")
def network():
    """Twelve stations with a nugget of 0.8 and no deformation."""
    random = np.random.default_rng(1)
    sites = random.uniform(0, 1000, (12, 2))
    covariance = 0.2 * np.exp(-cdist(sites, sites) / 200) + 0.8 * np.eye(12)
    series = random.multivariate_normal(np.zeros(12), covariance, 200, method="cholesky")
    return pd.DataFrame(series), pd.DataFrame(sites, columns=["x", "y"])


@pytest.fixture(scope="module")
def mode(network):
    with pytest.warns(jg.JaxgeoWarning, match="takes two sites to one point.*variance='constant'"):
        return jg.deformation.fit(*network, sampler="map", progress=False)


@pytest.mark.study
def test_the_chains_do_not_stay_in_a_spike_of_the_density(network, mode):
    assert pdist(mode.parameters["xi"][0, 0]).min() < 1e-3
    fit = jg.deformation.fit(*network, chains=2, warmup=200, draws=200, progress=False)
    assert np.median([pdist(images).min() for images in fit.parameters["xi"][0]]) > 5
    assert fit.parameters["theta2"].std() > 0.3  # the prior's is 0.58


def test_a_power_near_zero_is_simulated(mode):
    fit = dataclasses.replace(mode, draws=mode.draws | {"theta2": np.full((1, 1), 1e-3)})
    places = [[200.0, 300.0], [700.0, 600.0]]
    draws, exact = fit.simulate(places, 4000, time=0), fit.predict(places, time=0)
    np.testing.assert_allclose(draws.std("draw"), exact["sd"], rtol=0.05)
    np.testing.assert_allclose(draws.mean("draw"), exact["prediction"], atol=0.07)
