"""Counts and presence: beside spGLM and GPBoost, growth with the number of sites, and the approximations' errors.

spGLM starts at the posterior median and is not charged for adapting. jaxgeo is charged from launching Python.
"""

import importlib.util
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import cases
from benchmarks.harness import at_best, data, has_r, measure, report, run_r
from benchmarks.regression import least_ess

SEEDS = 3
BATCHES = {"gambia": 1500, "rongelap": 700}
COVARIATES = ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"]
SIZES = (300, 800, 1500, 1999, 2001, 5000, 20_000)
TRUTH = {"beta[Intercept]": -1.0, "sigma2": 2.0, "phi": 0.2}


def sampling_job(case: str, seed: int) -> Callable:
    import jaxgeo as jg

    def work() -> dict[str, float]:
        fit = jg.regression.fit(**cases.counts(case), target_ess=4000, seed=seed, progress=False)
        return {"ess": fit.summary()["ess"].min()}

    return work


def spglm(case: str, threads: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        result = run_r("spbayes_counts.R", case, BATCHES[case], file := Path(folder) / "draws.csv", threads=threads)
        return result | {"ess": least_ess(np.loadtxt(file, delimiter=",", skiprows=1))}


def stand_in(case: str) -> Callable:
    """spGLM's algorithm: adaptive random-walk Metropolis on each parameter and each site's effect in turn."""
    from scipy.spatial.distance import cdist

    given = cases.counts(case)
    table = given["data"]
    decay = given["priors"]["phi"]
    binomial = case == "gambia"
    y, sizes = (table[name].to_numpy() for name in (("positive", "tested") if binomial else ("count", "seconds")))
    design = np.column_stack([np.ones(len(y)), table[["netuse", "phc"] * binomial]])
    distances = cdist(table[["x", "y"]], table[["x", "y"]])
    low, high = (float(decay.low), float(decay.high))

    def likelihood(eta: np.ndarray) -> np.ndarray:
        return y * eta - sizes * (np.logaddexp(0, eta) if binomial else np.exp(eta))

    def density(z: np.ndarray, effects: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = np.exp(z[0] - (low + (high - low) * expit(z[1])) * distances)
        precision = np.linalg.inv(matrix)
        prior = np.log(expit(z[1]) * expit(-z[1])) - 2 * z[0] - 0.5 * np.exp(-z[0])
        process = -(np.linalg.slogdet(matrix)[1] + effects @ precision @ effects) / 2
        return prior + process + likelihood(design @ z[2:] + effects).sum(), precision

    def work() -> dict[str, float]:
        random = np.random.default_rng(1)
        z = np.array([-0.2, -2, 0.3, -0.9, -0.4] if binomial else [-1.2, -1.5, 1.83])
        effects = np.log((y + 0.5) / (sizes - y * binomial + 1)) - design @ z[2:]
        steps = 0 * z + 0.1
        draws = []
        for count in range(50 * BATCHES[case]):
            level, precision = density(z, effects)
            for index, axis in enumerate(np.eye(len(z))):
                tried = density(moved := z + axis * steps * random.normal(), effects)
                if accepted := np.log(random.random()) < tried[0] - level:
                    z = moved
                    level, precision = tried
                steps[index] *= np.exp((accepted - 0.43) / np.sqrt(1 + count))
            jumps = 2.4 * random.normal(size=len(y)) / np.sqrt(precision.diagonal() + y * (1 - binomial * y / sizes))
            eta = design @ z[2:] + effects
            room = likelihood(eta + jumps) - likelihood(eta) - np.log(random.random(len(y)))
            for site, jump in enumerate(jumps):
                effects[site] += jump * (
                    jump * (precision[site] @ effects + jump * precision[site, site] / 2) < room[site]
                )
            draws.append(z)
        return {"ess": least_ess(np.array(draws))}

    return work


def sampling() -> None:
    installed = has_r("spBayes")
    rows = []
    for case in BATCHES:
        peer = at_best(
            lambda n, case=case: spglm(case, n) if installed else measure(stand_in, case, repeats=1, threads=n),
            cost=lambda result: result["warm"] / result["ess"],
        )
        runs = [measure(sampling_job, case, seed, repeats=int(seed == 0)) for seed in range(SEEDS)]
        rate = peer["ess"] / peer["warm"]
        rates = [run["ess"] / run["cold"] for run in runs]
        rows.append(
            {
                "problem": case,
                "spGLM ESS/s" if installed else "stand-in ESS/s": rate,
                "cold ESS/s by seed": ", ".join(f"{value:.0f}" for value in rates),
                "median ratio": statistics.median(rates) / rate,
                "cold s, seed 0": runs[0]["cold"],
                "warm s": runs[0]["warm"],
                "peak MB": max(run["memory"] for run in runs),
            }
        )
    report(rows)


def hemlock_job(method: str) -> Callable:
    table = data("hemlock.csv.gz")
    known = table.query("set == 'fit'")
    held = table.query("set != 'fit'")

    def gpboost() -> np.ndarray:
        from gpboost import GPModel

        places = [part[["x", "y"]].to_numpy() for part in (known, held)]
        designs = [np.column_stack([np.ones(len(part)), part[COVARIATES]]) for part in (known, held)]
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 15}
        model = GPModel(gp_coords=places[0], likelihood="bernoulli_logit", **options)
        model.fit(y=known["present"].to_numpy(), X=designs[0])
        return model.predict(gp_coords_pred=places[1], X_pred=designs[1], predict_response=True)["mu"]

    def ours() -> np.ndarray:
        import jaxgeo as jg

        fit = jg.regression.fit(f"present ~ {' + '.join(COVARIATES)}", known, family="binomial", progress=False)
        return fit.predict(held, progress=False)["prediction"].to_numpy()

    def work() -> dict[str, str]:
        probability = gpboost() if method == "GPBoost" else ours()
        return {"log loss": f"{-np.log(np.where(held['present'], probability, 1 - probability)).mean():.4f}"}

    return work


def hemlock() -> None:
    rows = [{"method": "jaxgeo"} | measure(hemlock_job, "jaxgeo", repeats=0)]
    if importlib.util.find_spec("gpboost"):
        peer = at_best(lambda n: measure(hemlock_job, "GPBoost", repeats=0, threads=n), lambda result: result["cold"])
        rows.append({"method": "GPBoost"} | peer)
    else:
        print("GPBoost is not installed, so there is no peer. Install it with pip install gpboost.")
    report(rows)


def simulated(count: int, family: str) -> pd.DataFrame:
    """One site to a unit of area, with one trial or a unit of exposure."""
    import jaxgeo as jg

    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, count**0.5, (count, 2)), columns=["x", "y"])
    model = jg.covariance.Exponential(TRUTH["sigma2"], 1 / TRUTH["phi"])
    source = jg.kriging.fit("x ~ 1", table[:1], covariance=model, mean=TRUTH["beta[Intercept]"])
    eta = source.simulate(table, 1, conditional=False, progress=False)[0].to_numpy()
    if family == "gaussian":
        return table.assign(z=random.normal(eta, 0.5), eta=eta)
    z = random.binomial(1, expit(eta)) if family == "binomial" else random.poisson(np.exp(eta))
    return table.assign(z=z, eta=eta)


def growth_job(file: str, family: str) -> Callable:
    import jaxgeo as jg

    table = pd.DataFrame(np.load(file), columns=["x", "y", "z", "eta"])

    def work() -> dict[str, Any]:
        began = time.perf_counter()
        fit = jg.regression.fit("z ~ 1", table, family=family, progress=False)
        fitted = time.perf_counter()
        fit.predict(jg.grid(table, 1), progress=False)
        estimates = {name: f"{row['mean']:.3f} ± {row['sd']:.3f}" for name, row in fit.summary().iterrows()}
        return {"fit s": fitted - began, "predict s": time.perf_counter() - fitted, **estimates}

    return work


def growth() -> None:
    """Beside each fit is the REML estimate from the field itself, which shows how typical that one field is."""
    import jaxgeo as jg

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (20_000, 200_000):
            np.save(file := str(Path(folder) / "sites.npy"), table := simulated(count, "binomial"))
            rows.append({"sites and cells": f"{count:,}"} | measure(growth_job, file, "binomial", repeats=0))
            own = jg.kriging.fit("eta ~ 1", table, covariance="exponential", progress=False).covariance.parts[0]
            rows.append({"sites and cells": "their field", "sigma2": float(own.sill), "phi": 1 / float(own.range)})
    report([*rows, {"sites and cells": "truth", **TRUTH}])


def neighbours() -> None:
    """The bias that Vecchia's approximation of the field gives to the parameters, in closed form.

    Presences are taken as normal values with an error variance of 7, at 3,000 sites. The bias is one step of Fisher
    scoring from the truth, with the score averaged over the true model. It hardly depends on the number of sites.
    """
    from scipy.spatial.distance import cdist

    import jaxgeo as jg

    sites = np.random.default_rng(0).uniform(0, 3000**0.5, (3000, 2))
    distances = cdist(sites, sites)
    rows = []

    def approximated(plan: np.ndarray, phi: float) -> np.ndarray:
        factor = np.zeros_like(distances)
        for own in (row[row >= 0] for row in plan):
            last = np.linalg.inv(np.exp(-phi * distances[np.ix_(own, own)]))[-1]
            factor[own[-1], own] = last / np.sqrt(last[-1])
        return TRUTH["sigma2"] * np.linalg.inv(factor.T @ factor)

    for count in (15, 21, 30):
        plan = np.asarray(jg.field.plan(sites, count).rows)
        matrix, nearby = (approximated(plan, TRUTH["phi"] * np.exp(step)) for step in (0, 0.01))
        precision = np.linalg.inv(matrix + 7 * np.eye(len(sites)))
        slopes = [precision @ own for own in (matrix, (nearby - matrix) / 0.01)]
        error = precision @ (TRUTH["sigma2"] * np.exp(-TRUTH["phi"] * distances) - matrix)
        information = [[(a * b.T).sum() for a in slopes] for b in slopes]
        bias = 100 * np.linalg.solve(information, [(own * error.T).sum() for own in slopes])
        product = 100 * np.sqrt(2 * np.linalg.inv(information).sum() * len(sites) / 20_000)
        rows.append({"neighbours": count, "sigma2, %": bias[0], "phi, %": bias[1], "sd of σ²φ at 20,000, %": product})
    report(rows)


def size_job(file: str, family: str) -> Callable:
    import jaxgeo as jg

    table = pd.DataFrame(np.load(file), columns=["x", "y", "z", "eta"])
    return lambda: jg.regression.fit("z ~ 1", table, family=family, progress=False)


def sizes() -> None:
    """Seconds for a default fit, cold, on both sides of each size at which the method changes."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for family in ("gaussian", "binomial", "poisson"):
            rows.append(row := dict[str, Any](family=family))
            for count in SIZES:
                np.save(file := str(Path(folder) / "sites.npy"), simulated(count, family))
                row[f"{count:,}"] = measure(size_job, file, family, repeats=0)["cold"]
    report(rows)


def error() -> None:
    """Compare fits to 800 sites with the exact sampler's draws at 300 other places, in units of the exact sd."""
    import jaxgeo as jg

    rows = []
    for family in ("binomial", "poisson"):
        table = simulated(1100, family)
        known = table[:800]
        held = table[800:]
        quiet = {"progress": False}
        exact = jg.regression.fit("z ~ 1", known, family=family, sampler="independence", **quiet)
        drawn = exact.simulate(held, exact.stats["lp"].size, **quiet)
        truth = exact.summary()
        mean = drawn.mean("draw")
        sd = drawn.std("draw")
        near = jg.regression.fit("z ~ 1", known, family=family, neighbors=15, **quiet)
        default = jg.regression.fit("z ~ 1", known, family=family, **quiet)
        for name, fit in {"exact": exact, "default": default, "15 neighbours": near}.items():
            result = fit.predict(held, **quiet)
            own = fit.summary()
            rows.append(
                {
                    "family": family,
                    "fit": name,
                    "largest shift of a posterior median": ((own - truth)["q500"] / truth["sd"]).abs().max(),
                    "ratios of posterior sds": ", ".join(f"{ratio:.2f}" for ratio in own["sd"] / truth["sd"]),
                    "r.m.s. shift of predictions": float(np.sqrt((((result["prediction"] - mean) / sd) ** 2).mean())),
                    "its Monte Carlo error": len(drawn) ** -0.5,
                    "mean ratio of sd": float((result["sd"] / sd).mean()),
                }
            )
    report(rows)


if __name__ == "__main__":
    for study in (sampling, hemlock, growth, neighbours, sizes, error):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
