"""How often the 95 % intervals of area means, totals and blocks hold the truth.

Each survey has 150 random sites, unless it says otherwise, in a square of side 1,000, which is cut into 16 irregular
areas. The Gaussian field has an exponential correlation with range 200, and a nugget that takes a given share of its
unit variance. The truth is the mean of what would be measured at 230,400 points, each with a nugget of its own.
"""

import sys
import warnings
from collections.abc import Callable, Collection
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.path import Path
from scipy.spatial.distance import cdist

import jaxgeo as jg
from benchmarks.harness import report
from jaxgeo.covariance import Exponential, Nugget

SIDE = 1000.0
RANGE = 200.0
CELLS, POINTS = 32, 15  # along the square's side, and along a cell's
NUGGETS = (0.0, 0.4, 0.8)
TIMES, STATIONS = 200, 12  # of a series for the deformation
SCALES: dict[str, tuple[str, Callable]] = {
    "identity": ("z", lambda y: 10 + y),
    "log": ("log(z)", np.exp),
    "root": ("sqrt(z)", lambda y: np.maximum(4 + y, 0.01) ** 2),
}


def lattice(count: int) -> np.ndarray:
    return (np.indices((count, count)).reshape(2, -1).T + 0.5) * SIDE / count


class Survey(NamedTuple):
    sites: np.ndarray
    areas: list[np.ndarray]
    inside: np.ndarray  # (areas, points)
    in_block: np.ndarray  # the same for 25 square blocks
    cell: np.ndarray  # of each point
    root: np.ndarray  # of the correlation matrix of the sites and then the cells
    random: np.random.Generator

    @classmethod
    def drawn(cls, seed: int, count: int) -> "Survey":
        random = np.random.default_rng(seed)
        corners = np.moveaxis(np.indices((5, 5)), 0, -1) * SIDE / 4
        corners[1:-1, 1:-1] += random.uniform(-80, 80, (3, 3, 2))
        areas = [corners[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]] for i, j in product(range(4), repeat=2)]
        sites = random.uniform(0, SIDE, (count, 2))
        points = lattice(CELLS * POINTS)
        places = np.vstack([sites, lattice(CELLS)])
        return cls(
            sites=sites,
            areas=areas,
            inside=np.array([Path(area).contains_points(points) for area in areas]),
            in_block=(points // (SIDE / 5)) @ [5, 1] == np.arange(25)[:, None],
            cell=((points // (SIDE / CELLS)) @ [CELLS, 1]).astype(int),
            root=np.linalg.cholesky(np.exp(-cdist(places, places) / RANGE)),
            random=random,
        )

    def measured(self, nugget: float) -> tuple[np.ndarray, np.ndarray]:
        """A new field, at the sites and at the points."""
        signal = np.sqrt(1 - nugget) * self.root @ self.random.normal(size=len(self.root))
        count = len(self.sites)
        values = np.append(signal[:count], signal[count:][self.cell])
        values += np.sqrt(nugget) * self.random.normal(size=len(values))
        return values[:count], values[count:]

    def table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"x": self.sites[:, 0], "y": self.sites[:, 1], "z": values})


def outcomes(result: xr.Dataset, truth: np.ndarray) -> pd.DataFrame:
    lower, prediction, upper = (result[name].values for name in ("lower", "prediction", "upper"))
    return pd.DataFrame({"covered": (lower <= truth) & (truth <= upper), "estimate": prediction, "truth": truth})


def over_areas(aggregate: Callable, survey: Survey, values: np.ndarray, **options: object) -> pd.DataFrame:
    """Means or totals, as a coin decides."""
    statistic = survey.random.choice(["mean", "total"])
    totals = survey.inside @ values * SIDE**2 / len(values)
    extents = survey.inside.mean(axis=1) * SIDE**2
    result = aggregate(survey.areas, pd.DataFrame(lattice(CELLS), columns=["x", "y"]), statistic, **options)
    found = outcomes(result, totals if statistic == "total" else totals / extents)
    per_area = extents if statistic == "total" else 1
    return found.assign(estimate=found["estimate"] / per_area, truth=found["truth"] / per_area)


def transformed(method: str, survey: Survey, scale: str, nugget: float) -> pd.DataFrame:
    left, back = SCALES[scale]
    at_sites, everywhere = map(back, survey.measured(nugget))
    data = survey.table(at_sites)
    if method == "BTG":
        return over_areas(jg.btg.fit("z ~ 1", data, nugget=True).aggregate, survey, everywhere)
    if method == "regression":
        fit = jg.regression.fit(f"{left} ~ 1", data, target_ess=400)
        return over_areas(fit.aggregate, survey, everywhere, scale="original")
    options: dict = {"neighbors": 32} if method == "kriging, 32 neighbours" else {}
    if method == "kriging, true covariance":
        options["covariance"] = Exponential(1 - nugget, RANGE) + Nugget(nugget)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", jg.JaxgeoWarning)
        kriging = jg.kriging.fit(f"{left} ~ 1", data, **options)
    if warned and method == "kriging, fits with no warning":
        return pd.DataFrame()
    if method != "kriging, blocks":
        return over_areas(kriging.aggregate, survey, everywhere, scale="original")
    blocks = kriging.predict(pd.DataFrame(lattice(5), columns=["x", "y"]), block=SIDE / 5, scale="original")
    return outcomes(blocks, survey.in_block @ everywhere / survey.in_block.sum(axis=1))


def counts(method: str, survey: Survey, scale: str, nugget: float) -> pd.DataFrame:
    at_sites, everywhere = (5 * np.exp(y) for y in survey.measured(nugget))
    data = survey.table(survey.random.poisson(at_sites))
    fit = jg.regression.fit(
        "z ~ 1", data, family="poisson", covariance=Exponential(1, RANGE) + Nugget(0.1), target_ess=400
    )
    return over_areas(fit.aggregate, survey, everywhere)


def deformation(method: str, survey: Survey, scale: str, nugget: float) -> pd.DataFrame:
    """One time of a series at fewer sites."""
    fields = [survey.measured(nugget) for _ in range(TIMES)]
    series = pd.DataFrame([at_sites[:STATIONS] for at_sites, _ in fields])
    fit = jg.deformation.fit(series, survey.table(fields[0][0])[["x", "y"]][:STATIONS], chains=2, warmup=200, draws=200)
    return over_areas(fit.aggregate, survey, fields[0][1], time=0)


class Study(NamedTuple):
    run: Callable[[str, Survey, str, float], pd.DataFrame]
    scales: Collection[str] = tuple(SCALES)
    surveys: int = 40
    sites: int = 150


STUDIES = {
    "kriging, true covariance": Study(transformed),
    "kriging": Study(transformed),
    "kriging, fits with no warning": Study(transformed),
    "kriging, 400 sites": Study(transformed, sites=400),
    "kriging, 32 neighbours": Study(transformed),
    "kriging, blocks": Study(transformed),
    "regression": Study(transformed, surveys=20),
    "BTG": Study(transformed, surveys=25),
    "Poisson": Study(counts, ["log"], surveys=15),
    "deformation": Study(deformation, ["identity"], surveys=30),
}


def main(*chosen: str) -> None:
    warnings.simplefilter("ignore", jg.JaxgeoWarning)
    found: dict[tuple[str, str, float], list[pd.DataFrame]] = {}
    for method in chosen or STUDIES:
        study = STUDIES[method]
        for seed in range(study.surveys):
            survey = Survey.drawn(seed, study.sites)
            for (number, scale), nugget in product(enumerate(study.scales), NUGGETS):
                own = survey._replace(random=np.random.default_rng([seed, number, round(10 * nugget)]))
                if len(part := study.run(method, own, scale, nugget)):
                    found.setdefault((method, scale, nugget), []).append(part)
    rows: dict[tuple[str, str], dict] = {}
    for (method, scale, nugget), parts in sorted(found.items(), key=lambda item: item[0][2]):
        table = pd.concat(parts)
        row = rows.setdefault((method, scale), {"method": method, "scale": scale})
        error = np.std([part["covered"].mean() for part in parts], ddof=1) / len(parts) ** 0.5
        ratio = "" if method == "deformation" else f" ({table['estimate'].sum() / table['truth'].sum():.2f})"
        row[f"nugget {nugget:.0%}"] = f"{100 * table['covered'].mean():.1f} ± {100 * error:.1f}{ratio}"
    report(list(rows.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
