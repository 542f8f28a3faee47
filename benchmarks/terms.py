"""Random terms beside sdmTMB and spBayes, the calibration of yearly totals, and how the cost grows with the times."""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.harness import at_best, data, has_r, measure, report, run_r

COD = "density ~ 0 + C(year) + s(log(depth)) + spatial(by=year, range='shared')"
SURVEY = "density ~ 0 + C(year) + s(depth) + spatial(by=year)"
DYNAMIC = "temp ~ elev + walk(month) + walk(month, elev) + spatial(by=month, dynamics='walk')"
SEEDS = 3


def totals(fit: Any, cells: pd.DataFrame, years: list[int], area: float) -> xr.Dataset:
    every = cells.merge(pd.DataFrame({"year": years}), how="cross").assign(size=area)
    box = (*(cells[["x", "y"]].min() - 1), *(cells[["x", "y"]].max() + 1))
    return fit.aggregate([box], every, "total", weights="size", by="year", progress=False).squeeze("area")


def cod_totals() -> xr.Dataset:
    import jaxgeo as jg

    tows = data("cod.csv")
    fit = jg.regression.fit(COD, tows, family="tweedie", progress=False)
    with warnings.catch_warnings(action="ignore", category=jg.JaxgeoWarning):  # some cells are shallower than any tow
        return totals(fit, data("cod_cells.csv"), sorted(set(tows["year"])), 4.0)


def cod_job() -> Callable:
    return cod_totals


def cod() -> None:
    import jaxgeo as jg

    tows = data("cod.csv")
    ours = measure(cod_job, repeats=1)
    fit = jg.regression.fit(COD, tows.query("set == 'fit'"), family="tweedie", progress=False)
    score = fit.validate(tows.query("set != 'fit'"))["log_score"].mean()
    row = {"cold s": ours["cold"], "warm s": ours["warm"], "peak MB": ours["memory"], "log score": score}
    if has_r("sdmTMB"):
        seconds = at_best(lambda threads: run_r("sdmtmb.R", "totals", threads=threads))["warm"]
        row |= {"sdmTMB s": seconds, "its log score": run_r("sdmtmb.R", "score", threads=1)["warm"]}
    report([row])


def varying_coefficient(seed: int) -> Any:
    import numpyro.distributions as dist

    import jaxgeo as jg

    stations = data("pm10_europe.csv").dropna().eval("excess = modelled - 5")
    priors = {name: dist.InverseGamma(2, x) for name, x in (("sigma2", 0.5), ("sigma2[excess]", 0.1), ("tau2", 0.2))}
    priors |= dict.fromkeys(("phi", "phi[excess]"), dist.Uniform(0.001, 0.02))
    options: dict = {"priors": priors, "target_ess": 2000, "seed": seed, "progress": False}
    return jg.regression.fit("observed ~ excess + spatial(excess)", stations, **options)


def two_species(seed: int) -> Any:
    import numpyro.distributions as dist

    import jaxgeo as jg

    priors = {"K": dist.InverseWishart(3, np.eye(2)), "phi": dist.Uniform(3e-4, 0.015)}
    options: dict = {"family": "binomial", "priors": priors, "seed": seed, "progress": False}
    return jg.regression.fit(["hemlock ~ elev", "spruce ~ elev"], data("bartlett_species.csv")[::3], **options)


def sampling_job(peer: str, seed: int) -> Callable:
    fit = varying_coefficient if peer == "spSVC" else two_species
    return lambda: {"ess": fit(seed).summary()["ess"].min()}


def sampling() -> None:
    rows = []
    for peer, iterations in (("spSVC", 2500), ("spMvGLM", 5000)):
        runs = [measure(sampling_job, peer, seed, repeats=0) for seed in range(SEEDS)]
        rates = [run["ess"] / run["cold"] for run in runs]
        row = {"peer": peer, "cold s": runs[0]["cold"], "ESS/s by seed": ", ".join(f"{own:.0f}" for own in rates)}
        if has_r("spBayes"):
            seconds, ess = run_r("spbayes_terms.R", peer, iterations, threads=1)["all"]
            row |= {"its ESS/s": ess / seconds, "median ratio": statistics.median(rates) * seconds / ess}
        rows.append(row)
    report(rows)


def dynamic_job(method: str) -> Callable:
    import jaxgeo as jg

    def work() -> dict[str, float]:
        table = data("northeast_temperature.csv.gz")
        held = np.arange(1, len(table) + 1) % 10 == 0
        with warnings.catch_warnings(action="ignore", category=jg.JaxgeoWarning):
            fit = getattr(jg, method).fit(DYNAMIC, table[~held], progress=False)
        return jg.scores(fit.validate(table[held]))[["rmspe", "coverage"]].to_dict()

    return work


def dynamic() -> None:
    runs = {method: measure(dynamic_job, method, repeats=0) for method in ("regression", "kriging")}
    rows = [
        {"by": name, "s": run["cold"], "RMSE": run["rmspe"], "coverage": run["coverage"]} for name, run in runs.items()
    ]
    if has_r("spBayes"):
        seconds, error = run_r("spbayes_terms.R", "spDynLM", 200, threads=1)["all"]
        rows.append({"by": "spDynLM, 200 iterations", "s": seconds, "RMSE": error})
    report(rows)


def simulated_survey(seed: int, years: int, tows: int) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Tweedie catches in random cells of a 25 × 25 grid; the cells; and the true total of each year."""
    from scipy.spatial.distance import cdist

    import jaxgeo as jg

    random = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([np.arange(2.0, 100, 4)] * 2, names=["x", "y"]).to_frame(index=False)
    lasting, yearly = (np.linalg.cholesky(np.exp(-cdist(cells, cells) / length)) for length in (20, 12))
    cells["depth"] = 60 + 2.4 * cells["x"] + 25 * np.sin(cells["y"] / 9)
    eta = 3 - ((cells["depth"].to_numpy() - 160) / 70) ** 2 + 0.9 * lasting @ random.normal(size=len(cells))
    eta = eta + random.normal(0, 0.4, (years, 1)) + 0.7 * random.normal(size=(years, len(cells))) @ yearly.T
    year = np.arange(years).repeat(tows)
    cell = random.integers(len(cells), size=years * tows)
    catches = jg.likelihoods.Tweedie(5.0, 1.4).draw(random, eta[year, cell])
    return (
        cells.iloc[cell].assign(year=year, density=catches).reset_index(drop=True),
        cells,
        16 * np.exp(eta).sum(axis=1),
    )


def surveys(count: int = 24) -> None:
    """Check the yearly totals of simulated surveys, each fitted with no options, against the truth."""
    import jaxgeo as jg

    ratios = []
    covered = []
    for seed in range(count):
        tows, cells, truth = simulated_survey(seed, years=8, tows=150)
        with warnings.catch_warnings(action="ignore", category=jg.JaxgeoWarning):
            fit = jg.regression.fit(SURVEY, tows, family="tweedie", progress=False)
            found = totals(fit, cells, list(range(8)), 16.0)
        ratios.append(np.mean(found["prediction"].values / truth))
        covered.append(np.mean((found["lower"].values < truth) & (truth < found["upper"].values)))
    errors = np.std([ratios, covered], axis=1, ddof=1) / np.sqrt(count)
    report(
        [
            {
                "totals": 8 * count,
                "estimate / truth": np.mean(ratios),
                "se": errors[0],
                "covered": np.mean(covered),
                "its se": errors[1],
            }
        ]
    )


def growth() -> None:
    """A fit by REML of 150 stations, with a level and a field that walk."""
    from scipy.spatial.distance import cdist

    import jaxgeo as jg

    random = np.random.default_rng(0)
    rows = []
    sites = random.uniform(0, 100, (150, 2))
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 25))
    for times in (80, 160, 320, 640):
        steps = 0.3 * random.normal(size=(times, 150)) @ root.T + random.normal(0, 0.5, (times, 1))
        values = steps.cumsum(axis=0) + root @ random.normal(size=150) + random.normal(0, 0.3, steps.shape)
        table = pd.DataFrame(np.tile(sites, (times, 1)), columns=["x", "y"]).assign(
            t=np.arange(times).repeat(150), z=values.ravel()
        )
        began = time.perf_counter()
        fit = jg.kriging.fit("z ~ walk(t) + spatial(by=t, dynamics='walk')", table, progress=False)
        rows.append({"times": times, "rows": len(table), "s": time.perf_counter() - began} | fit.term_parameters)
    report(rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["cod", "sampling", "dynamic", "surveys", "growth"]:
        globals()[name]()
