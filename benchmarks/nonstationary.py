"""Non-stationary covariances: Walker Lake, false alarms, the recovery of known surfaces, and the direction on MODIS."""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import jaxgeo as jg
from benchmarks.defaults import regional_coverage
from benchmarks.designs import field
from benchmarks.harness import data, measure, report
from benchmarks.scale import simulated

SIDE = 1000.0
SURVEYS = {300: 40, 800: 15, 3000: 10}  # of each kind, by the number of sites


def _scores(fit: jg.kriging.KrigingFit, new: pd.DataFrame) -> dict[str, float]:
    table = fit.validate(new)
    scores = jg.scores(table)
    regions = regional_coverage(table, fit.sample.coords)
    found = {"RMSE": scores["rmspe"], "CRPS": scores["crps"], "covered, %": 100 * scores["coverage"]}
    return found | {"least tile, %": regions.min(), "greatest tile, %": regions.max()}


def walker_job(covariance: str | None) -> Callable:
    table = data("walker_exhaustive.csv.gz")
    return lambda: _scores(jg.kriging.fit("V ~ 1", table[::7], covariance=covariance), table[3::7])


def walker() -> None:
    kinds = {"the default": None, "exponential": "exponential"}
    report([{"covariance": name} | measure(walker_job, own, repeats=0) for name, own in kinds.items()])


def _stationary(kind: str, count: int, random: np.random.Generator) -> pd.DataFrame:
    sites = random.uniform(0, SIDE, (count, 2))
    if kind == "clusters, two scales":
        sites = sites[: count // 10].repeat(10, axis=0) + random.normal(0, 10, (count, 2))
    if kind == "lines, two scales":
        sites[:, 1] = sites[:, 1] // 100 * 100
    values = field([200, 50] if kind == "anisotropic" else [100, 100], random)(sites)
    if kind == "smooth":
        lags = cdist(sites, sites) / 50
        values = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-8 * np.eye(count)) @ random.normal(size=count)
    values += 0.6 * field([8, 8], random)(sites) * ("two scales" in kind) + sites[:, 0] / 200 * (
        kind == "a trend left in"
    )
    noise = 0.2 * (random.standard_t(3, count) if kind == "heavy-tailed noise" else random.normal(size=count))
    noise += 5 * (random.uniform(size=count) < 0.02) * (kind == "2 % outliers")
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "v": values + noise})


def false_alarms() -> None:
    """How many stationary fields the default takes for non-stationary."""
    kinds = ["exponential", "smooth", "anisotropic", "clusters, two scales", "lines, two scales", "a trend left in"]
    rows = []
    for index, kind in enumerate([*kinds, "heavy-tailed noise", "2 % outliers"]):
        row = {"stationary field": kind}
        for count, surveys in SURVEYS.items():
            tables = (_stationary(kind, count, np.random.default_rng([index, count, seed])) for seed in range(surveys))
            fits = (jg.kriging.fit("v ~ 1", table, progress=False) for table in tables)
            row[f"{count:,} sites"] = f"{sum(not fit.covariance.is_stationary for fit in fits)} of {surveys}"
        rows.append(row)
    report(rows)


def _varying(count: int, random: np.random.Generator) -> pd.DataFrame:
    """An exponential field whose sd varies fourfold along one random direction, and its range sixfold across it."""
    sites = random.uniform(0, SIDE, (count, 2))
    angle = random.uniform(0, np.pi)
    along, across = (sites @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T
    sds = np.exp(0.7 * np.sin(along / 200))
    ranges = 30 * np.exp(0.9 * np.cos(across / 250))
    squares = (ranges[:, None] ** 2 + ranges**2) / 2
    matrix = np.outer(ranges, ranges) / squares * np.exp(-cdist(sites, sites) / np.sqrt(squares))
    values = sds * (np.linalg.cholesky(matrix + 0.01 * np.eye(count)) @ random.normal(size=count))
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "v": values, "sd": sds, "range": ranges})


def _recovered(count: int, seed: int) -> dict[str, float]:
    table = _varying(count + 2000, np.random.default_rng([count, seed]))
    known = table[:count]
    new = table[count:]
    fit, plain = (jg.kriging.fit("v ~ 1", known, covariance=own) for own in ("nonstationary", "exponential"))
    found = {"taken unasked, %": 100.0 * (not jg.kriging.fit("v ~ 1", known).covariance.is_stationary)}
    for name in ("sd", "range"):
        truth = np.log(new[name])
        estimate = np.log(fit.surfaces(new)[name].values)
        found[f"log {name}: correlation"] = np.corrcoef(truth, estimate)[0, 1]
        found[f"log {name}: r.m.s. error"] = np.sqrt(np.mean((estimate - truth) ** 2))
    ours = _scores(fit, new)
    theirs = _scores(plain, new)
    found |= {"CRPS over the stationary": ours["CRPS"] / theirs["CRPS"], "covered, %": ours["covered, %"]}
    return found | {"least tile, %": ours["least tile, %"], "the same, stationary": theirs["least tile, %"]}


def recovery() -> None:
    """The means over eight fields of each size."""
    means = {count: pd.DataFrame([_recovered(count, seed) for seed in range(8)]).mean() for count in (300, 1000, 3000)}
    report([{"sites": f"{count:,}", **found} for count, found in means.items()])


def direction() -> None:
    """The default fit to MODIS, with its rows in five random orders."""
    table = data("modis_temperature.csv.gz")
    rows = []
    known = table.query("set == 'fit'")
    held = table.query("set != 'fit'")
    for seed in range(5):
        fit = jg.kriging.fit("temp ~ 1", known.sample(frac=1, random_state=seed), jg.lonlat())
        shape = fit.covariance.parts[0]
        scores = _scores(fit, held)
        rows.append({"order": seed, "azimuth": shape.azimuth, "ratio": shape.ratio} | scores)  # type: ignore[attr-defined]
    report(rows)


def growth() -> None:
    """Warm seconds to fit a field whose sd rises tenfold from west to east."""
    rows = []
    for count in (3000, 10_000, 30_000, 100_000, 300_000):
        table = simulated(count).eval("z = (z - 5) * 10 ** (x / x.max())")
        jg.kriging.fit("z ~ 1", table)
        began = time.perf_counter()
        fit = jg.kriging.fit("z ~ 1", table)
        rows.append({"sites": f"{count:,}", "warm s": time.perf_counter() - began, "source": fit.source})
    report(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.JaxgeoWarning)
    for study in (walker, false_alarms, recovery, direction, growth):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
