"""Simulation-based calibration of the default sampler (Talts et al. 2018).

Parameters are drawn from the prior and data from the model, both by SciPy. If the sampler is right, the rank
of each true value among the posterior draws is uniform.
"""

import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import jaxgeo as jg
from benchmarks.harness import report
from jaxgeo.regression.result import scalars

SITES, KEPT, BINS = 30, 99, 10


def ranks(responses: int, seed: int) -> dict[str, int]:
    random = np.random.default_rng([responses, seed])
    sites = random.uniform(0, 10, (SITES, 2))
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": random.normal(size=SITES)})
    beta, phi = random.normal(0, 2, 2 * responses), random.uniform(0.2, 2, responses)
    noise = stats.invgamma(3, scale=1).rvs(responses, random_state=random)
    spatial = np.atleast_2d(stats.invwishart(5, 4 * np.eye(responses)).rvs(random_state=random))
    fields = [np.linalg.cholesky(np.exp(-p * cdist(sites, sites))) @ random.normal(size=SITES) for p in phi]
    for j, effect in enumerate(np.linalg.cholesky(spatial) @ fields):
        table[f"z{j}"] = beta[2 * j] + beta[2 * j + 1] * table["u"] + effect + random.normal(0, noise[j] ** 0.5, SITES)
    priors = {"beta": dist.Normal(0, 2), "phi": dist.Uniform(0.2, 2)}
    if responses == 1:
        truth = {"beta": beta, "sigma2": spatial[0, 0], "tau2": noise[0], "phi": phi[0]}
        priors |= {"sigma2": dist.InverseGamma(2.5, 2), "tau2": dist.InverseGamma(3, 1)}
    else:
        truth = {"beta": beta, "K": spatial, "Psi": noise, "phi": phi}
        priors |= {"K": dist.InverseWishart(5, 4 * np.eye(2)), "Psi": dist.InverseGamma(3, 1)}
    fit = jg.regression.fit([f"z{j} ~ u" for j in range(responses)], table, priors=priors, seed=seed, progress=False)
    below = scalars({name: fit.draws[name] < value for name, value in truth.items()}, fit.free, fit.sample)
    picks = np.linspace(0, fit.stats["lp"].size - 1, KEPT).astype(int)
    return {name: int(flags.ravel()[picks].sum()) for name, flags in below.items()}


def main(simulations: int = 300) -> None:
    rows = []
    for responses in (1, 2):
        for name, column in pd.DataFrame([ranks(responses, seed) for seed in range(simulations)]).items():
            counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
            rows.append(
                {
                    "responses": responses,
                    "parameter": name,
                    "ranks by tenth": " ".join(map(str, counts)),
                    "χ² p-value": f"{stats.chisquare(counts).pvalue:.2f}",
                }
            )
    report(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
