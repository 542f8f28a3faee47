"""Simulation-based calibration of the default sampler (Talts et al. 2018).

Parameters are drawn from the prior and data from the model, both by SciPy. If the sampler is right, the rank
of each true value among the posterior draws is uniform.
"""

import sys
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import jaxgeo as jg
from benchmarks.harness import report
from jaxgeo.regression.tables import scalars

SITES, KEPT, BINS = 100, 99, 10  # with fewer sites the default sampler does not interpolate


def _below(fit: jg.regression.RegressionFit, truth: dict[str, np.ndarray | float]) -> dict[str, np.ndarray]:
    return scalars({name: fit.draws[name] < value for name, value in truth.items()}, fit.free, fit.sample)


def _ranks(below: dict[str, np.ndarray]) -> dict[str, int]:
    return {name: int(x.ravel()[np.linspace(0, x.size - 1, KEPT).astype(int)].sum()) for name, x in below.items()}


def ranks(responses: int, seed: int) -> dict[str, int]:
    random = np.random.default_rng([responses, seed])
    sites = random.uniform(0, 10, (SITES, 2))
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": random.normal(size=SITES)})
    beta = random.normal(0, 2, 2 * responses)
    phi = random.uniform(0.2, 2, responses)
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
    return _ranks(_below(fit, truth))


def count_ranks(family: str, seed: int) -> dict[str, int]:
    """Binary data of which about a quarter are presences, or counts whose exposures run from 0.1 to 1,000."""
    random = np.random.default_rng([len(family), seed])
    sites = random.uniform(0, 10, (SITES, 2))
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": random.normal(size=len(sites))})
    beta = random.normal([-1.5, 0], 1)
    phi = random.uniform(0.2, 2)
    sigma2 = stats.invgamma(3, scale=3).rvs(random_state=random)
    size = 10 ** random.uniform(-1, 3, len(sites))
    effects = np.linalg.cholesky(sigma2 * np.exp(-phi * cdist(sites, sites))) @ random.normal(size=len(sites))
    eta = beta[0] + beta[1] * table["u"] + effects
    table["z"] = random.binomial(1, expit(eta)) if family == "binomial" else random.poisson(size * np.exp(eta))
    priors = {
        "beta": dist.Normal(np.array([-1.5, 0]), 1),
        "sigma2": dist.InverseGamma(3, 3),
        "phi": dist.Uniform(0.2, 2),
    }
    options = {"family": family, "exposure": None if family == "binomial" else "size", "priors": priors}
    fit = jg.regression.fit("z ~ u", table.assign(size=size), **options, seed=seed, progress=False)
    below = _below(fit, {"beta": beta, "sigma2": sigma2, "phi": phi})
    return _ranks(below | {"W at a site": fit.effects[..., 0] < effects[0]})


def family_ranks(family: str, seed: int) -> dict[str, int]:
    """Tweedie amounts, Student t values, or normal values that are censored below limits that differ by row."""
    random = np.random.default_rng([len(family), seed])
    sites = random.uniform(0, 10, (SITES, 2))
    truth = {"beta": random.normal(size=1), "sigma2": 2 / random.gamma(3), "phi": random.uniform(0.2, 2)}
    priors = {"beta": dist.Normal(0, 1), "sigma2": dist.InverseGamma(3, 2), "phi": dist.Uniform(0.2, 2)}
    root = np.linalg.cholesky(truth["sigma2"] * np.exp(-truth["phi"] * cdist(sites, sites)))
    eta = truth["beta"] + root @ random.normal(size=SITES)
    table = pd.DataFrame(sites, columns=["x", "y"])
    options = {}
    if family == "tweedie":
        dispersion = random.gamma(4, 0.5)
        power = random.uniform(1.2, 1.8)
        number = random.poisson(np.exp((2 - power) * eta) / (dispersion * (2 - power)))
        scale = dispersion * (power - 1) * np.exp((power - 1) * eta)
        table["z"] = random.gamma(number * (2 - power) / (power - 1), scale)
        truth |= {"dispersion": dispersion, "power": power}
        priors |= {"dispersion": dist.Gamma(4, 2), "power": dist.Uniform(1.2, 1.8)}
    elif family == "student_t":
        truth |= {"scale": random.gamma(4, 0.1), "df": random.uniform(2, 10)}
        priors |= {"scale": dist.Gamma(4, 10), "df": dist.Uniform(2, 10)}
        table["z"] = eta + truth["scale"] * random.standard_t(truth["df"], SITES)
    else:
        truth["tau2"] = 0.5 / random.gamma(3)
        priors["tau2"] = dist.InverseGamma(3, 0.5)
        values = random.normal(eta, truth["tau2"] ** 0.5)
        limits = random.choice([-1.0, 0.0], SITES)
        table = table.assign(z=np.maximum(values, limits), below=values < limits)
        options = {"censored": "below"}
    fit = jg.regression.fit("z ~ 1", table, family=family, priors=priors, seed=seed, progress=False, **options)
    return _ranks(_below(fit, truth))


def main(simulations: int | str = 300, *chosen: str) -> None:
    models = {"normal": partial(ranks, 1), "bivariate": partial(ranks, 2)}
    models |= {"binary": partial(count_ranks, "binomial"), "Poisson": partial(count_ranks, "poisson")}
    families = {"Tweedie": "tweedie", "Student": "student_t", "censored": "gaussian"}
    models |= {label: partial(family_ranks, family) for label, family in families.items()}
    rows = []
    for model in chosen or models:
        for name, column in pd.DataFrame([models[model](seed) for seed in range(int(simulations))]).items():
            counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
            rows.append(
                {
                    "model": model,
                    "parameter": name,
                    "ranks by tenth": " ".join(map(str, counts)),
                    "χ² p-value": f"{stats.chisquare(counts).pvalue:.2f}",
                }
            )
    report(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
