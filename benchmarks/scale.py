"""Many sites: MODIS beside GPBoost, growth with n, memory, and the error of the approximation."""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxgeo as jg
from benchmarks.harness import data, measure, report

TRUTH = {"beta[Intercept]": 5.0, "sigma2": 2.0, "tau2": 0.3, "phi": 0.2}


def _scored(result: Any, observed: Any) -> dict[str, float]:
    return jg.scores(result, observed)[["rmspe", "crps", "coverage"]].to_dict()


def modis_job(method: str) -> Callable:
    table = data("modis_temperature.csv.gz")
    module, setting = method.split(": ")
    known = table.query("set == 'fit'")
    held = table.query("set != 'fit'")

    def gpboost() -> dict[str, float]:
        from gpboost import GPModel

        places = [part[["lon", "lat"]].to_numpy() for part in (known, held)]
        designs = [np.column_stack([np.ones(len(x)), x - places[0].mean(axis=0)]) for x in places]
        # Ten neighbours and a trend were both quicker and more accurate than 15 without one, or 20 with.
        model = GPModel(gp_coords=places[0], cov_function="exponential", gp_approx="vecchia", num_neighbors=10)
        model.fit(y=known["temp"].to_numpy(), X=designs[0])
        model.set_prediction_data(num_neighbors_pred=int(setting.split()[-1]))
        result = model.predict(gp_coords_pred=places[1], X_pred=designs[1], predict_var=True)
        mean = result["mu"]
        sd = np.sqrt(result["var"])
        return _scored(
            {"prediction": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}, held["temp"]
        )

    if module == "GPBoost":
        return gpboost
    formula, *named = setting.split(", ")
    options = {"correlation": named[0]} if named else {}
    return lambda: _scored(getattr(jg, module).fit(formula, known, jg.lonlat(), **options).predict(held), held["temp"])


def modis() -> None:
    methods = [f"{module}: temp ~ {trend}" for module in ("regression", "kriging") for trend in ("lon + lat", "1")]
    methods.insert(0, "regression: temp ~ 1, exponential")
    if importlib.util.find_spec("gpboost"):
        methods += ["GPBoost: predicting from 20", "GPBoost: predicting from 100"]
    else:
        print("GPBoost is not installed, so there is no peer. Install it with pip install gpboost.")
    report([{"method": method} | measure(modis_job, method, repeats=0) for method in methods])


def simulated(count: int) -> pd.DataFrame:
    """One site to a unit of area, whatever their number."""
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, count**0.5, (count, 2)), columns=["x", "y"])
    model = jg.covariance.Exponential(TRUTH["sigma2"], 1 / TRUTH["phi"]) + jg.covariance.Nugget(TRUTH["tau2"])
    source = jg.kriging.fit("x ~ 1", table[:1], covariance=model, mean=TRUTH["beta[Intercept]"])
    return table.assign(z=source.simulate(table, 1, conditional=False)[0])


def growth_job(file: str) -> Callable:
    table = pd.DataFrame(np.load(file), columns=["x", "y", "z"])

    def work() -> dict[str, Any]:
        began = time.perf_counter()
        fit = jg.regression.fit("z ~ 1", table, sampler="laplace")
        fitted = time.perf_counter()
        fit.predict(jg.grid(table, 1))
        estimates = {name: f"{row['mean']:.4f} ± {row['sd']:.4f}" for name, row in fit.summary().iterrows()}
        return {"fit s": fitted - began, "predict s": time.perf_counter() - fitted, **estimates}

    return work


def growth() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**4, 10**5, 10**6):
            np.save(file := str(Path(folder) / "sites.npy"), simulated(count))
            rows.append({"sites and cells": f"{count:,}"} | measure(growth_job, file, repeats=0))
    report([*rows, {"sites and cells": "truth", **TRUTH}])


def error() -> None:
    """Against the dense model on 2,000 sites: the MAP estimates, and predictions in units of the dense sd."""
    table = simulated(3000)
    rows = []
    known = table[:2000]
    held = table[2000:]
    dense = jg.regression.fit("z ~ 1", known, sampler="laplace", neighbors="all")
    exact = dense.predict(held)
    spread = dense.summary()["sd"]
    for count in (5, 10, 15, 30):
        fit = jg.regression.fit("z ~ 1", known, sampler="laplace", neighbors=count)
        result = fit.predict(held)
        rows.append(
            {
                "neighbors": count,
                "largest shift of a posterior mean, in sd": ((fit.summary() - dense.summary())["mean"] / spread)
                .abs()
                .max(),
                "r.m.s. shift of predictions, in sd": float(
                    np.sqrt((((result - exact)["prediction"] / exact["sd"]) ** 2).mean())
                ),
                "mean ratio of sd": f"{float((result['sd'] / exact['sd']).mean()):.4f}",
            }
        )
    report(rows)


if __name__ == "__main__":
    for study in (modis, growth, error):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
