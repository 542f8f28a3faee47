"""The other families and censored values: the default sampler beside the exact one, and dioxin beside plain NUTS."""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import data, measure, report

SEEDS = 3
KNOWN = 150
LIMIT = 0.0


def _dioxin() -> tuple[pd.DataFrame, dict]:
    import numpyro.distributions as dist

    priors = {"sigma2": dist.InverseGamma(2, 4), "tau2": dist.InverseGamma(2, 0.5), "phi": dist.Uniform(0.01, 1)}
    return data("dioxin.csv").eval("x = x / 100"), priors


def dioxin_job(seed: int) -> Callable:
    import jaxgeo as jg

    def work() -> dict[str, float]:
        table, priors = _dioxin()
        options: dict = {"priors": priors, "target_ess": 2000, "seed": seed, "progress": False}
        return {"ess": jg.regression.fit("log(tcdd) ~ 1", table, censored="below", **options).summary()["ess"].min()}

    return work


def plain_nuts() -> Callable:
    """One chain. The field is integrated out, and each censored value is a parameter below its limit."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from scipy.spatial.distance import cdist

    numpyro.enable_x64()
    table, priors = _dioxin()
    distances = cdist(table[["x", "y"]], table[["x", "y"]])
    logs = np.log(table["tcdd"])
    below = table["below"]

    def model() -> None:
        sigma2, tau2, phi = (numpyro.sample(name, prior) for name, prior in priors.items())
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), ()))
        gaps = numpyro.sample("gaps", dist.ImproperUniform(dist.constraints.positive, (), (int(below.sum()),)))
        values = jnp.asarray(logs.to_numpy()).at[np.flatnonzero(below)].add(-gaps)
        matrix = sigma2 * jnp.exp(-phi * distances) + tau2 * jnp.eye(len(table))
        numpyro.factor("data", dist.MultivariateNormal(jnp.full(len(table), beta), matrix).log_prob(values))

    def work() -> dict[str, float]:
        chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
        chain.run(jax.random.key(0))
        draws = chain.get_samples(group_by_chain=True)
        return {"ess": min(float(effective_sample_size(np.asarray(draws[name]))) for name in [*priors, "beta"])}

    return work


def dioxin() -> None:
    peer = measure(plain_nuts, repeats=0, threads=1)
    runs = [measure(dioxin_job, seed, repeats=0) for seed in range(SEEDS)]
    rate = peer["ess"] / peer["cold"]
    rates = [run["ess"] / run["cold"] for run in runs]
    row = {"NUTS ESS/s, one core": rate, "jaxgeo ESS/s by seed": ", ".join(f"{own:.0f}" for own in rates)}
    report([row | {"median ratio to two cores": statistics.median(rates) / (2 * rate), "cold s": runs[0]["cold"]}])


def true_families() -> dict[str, Any]:
    from jaxgeo import likelihoods
    from jaxgeo.likelihoods.additive import NormalErrors

    return {
        "gamma": likelihoods.Gamma(3.0),
        "lognormal": likelihoods.LogNormal(0.5),
        "tweedie": likelihoods.Tweedie(2.0, 1.5),
        "beta": likelihoods.Beta(12.0),
        "beta_binomial": likelihoods.BetaBinomial(0.15),
        "student_t": likelihoods.StudentT(0.3, 3.0),
        "zero_inflated_poisson": likelihoods.ZeroInflatedPoisson(0.25),
        "zero_inflated_negative_binomial": likelihoods.ZeroInflatedNegativeBinomial(0.25, 0.3),
        "gaussian": NormalErrors(0.2),  # censored below the LIMIT
    }


def simulated(name: str, count: int) -> tuple[pd.DataFrame, dict]:
    """A table with one site to a unit of area, and the options that fit it."""
    import jaxgeo as jg

    random = np.random.default_rng(0)
    family = true_families()[name]
    table = pd.DataFrame(random.uniform(0, count**0.5, (count, 2)), columns=["x", "y"])
    source = jg.kriging.fit("x ~ 1", table[:1], covariance=jg.covariance.Exponential(1, 4), mean=0)
    table["eta"] = source.simulate(table, 1, conditional=False, progress=False)[0].to_numpy()
    table["z"] = family.draw(random, table["eta"].to_numpy(), 8.0 if family.takes else 1.0)
    options = {"family": name, "progress": False} | ({family.takes: 8} if family.takes else {})
    if name == "gaussian":
        return table.assign(below=table["z"] < LIMIT, z=table["z"].clip(LIMIT)), options | {"censored": "below"}
    return table, options


def error(*names: str) -> None:
    """Compare each default fit with the exact sampler's draws at 100 other places, in units of the exact sd."""
    import jaxgeo as jg

    rows = []
    for name in names or true_families():
        table, options = simulated(name, KNOWN + 100)
        known = table[:KNOWN]
        held = table[KNOWN:]
        scale = {"target": "signal"} if name == "gaussian" else {"scale": "link"}
        exact = jg.regression.fit("z ~ 1", known, sampler="independence", **options)
        drawn = exact.simulate(held, 2000, progress=False, **scale)
        truth = exact.summary()
        fit = jg.regression.fit("z ~ 1", known, **options)
        own = fit.summary()
        result = fit.predict(held, progress=False, **scale)
        widths = (own["q975"] - own["q025"]) / (truth["q975"] - truth["q025"])
        shifts = (result["prediction"] - drawn.mean("draw")) / drawn.std("draw")
        rows.append(
            {
                "family": name,
                "interpolated": "interpolated" in fit.sampler,
                "largest shift of a median": ((own - truth)["q500"] / truth["sd"]).abs().max(),
                "ratios of the intervals' widths": f"{widths.min():.2f}–{widths.max():.2f}",
                "r.m.s. shift of predictions": float(np.sqrt((shifts**2).mean())),
                "ratio of their sds": float((result["sd"] / drawn.std("draw")).mean()),
            }
        )
    report(rows)


def large(*names: str) -> None:
    """Fit each family to 5,000 sites, and validate it on 1,000 more. The true sigma2 is 1, and phi 0.25."""
    import jaxgeo as jg

    rows = []
    for name in names or true_families():
        table, options = simulated(name, 6000)
        began = time.perf_counter()
        fit = jg.regression.fit("z ~ 1", table[:5000], **options)
        seconds = time.perf_counter() - began
        held = fit.validate(table[5000:])
        estimates = ", ".join(f"{key} {row['mean']:.2f} ± {row['sd']:.2f}" for key, row in fit.summary()[1:].iterrows())
        covered = held["pit"].between(0.025, 0.975).mean()
        rows.append({"family": repr(true_families()[name]), "fit s": seconds, "estimates": estimates, "95 %": covered})
    report(rows)


if __name__ == "__main__":
    studies: dict[str, Callable] = {"dioxin": dioxin, "error": error, "large": large}
    for study in sys.argv[1:2] or studies:
        studies[study](*sys.argv[2:])
