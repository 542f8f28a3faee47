"""Real and simulated surveys, each cut into rows to fit and rows to predict."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from benchmarks.harness import data

Split = tuple[pd.DataFrame, pd.DataFrame]
Field = Callable[[np.ndarray], np.ndarray]
FOLDS = 4
REPEATS = 3


class Design(NamedTuple):
    """The response is the column `v`."""

    splits: list[Split]
    trend: str = "1"
    coords: tuple[str, ...] = ("x", "y")


def _dealt(table: pd.DataFrame, response: str, folds: int = FOLDS) -> list[Split]:
    table = table.assign(v=table.eval(response)).dropna(subset="v")
    fold = np.random.default_rng(0).permutation(len(table)) % folds
    return [(table[fold != k], table[fold == k]) for k in range(folds)]


def _published(table: pd.DataFrame, *responses: str) -> list[Split]:
    tables = [table.assign(v=table.eval(response)).dropna(subset="v") for response in responses]
    return [(own[own["set"] == "fit"], own[own["set"] != "fit"]) for own in tables]


def _in_km(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(x=111.2 * np.cos(np.deg2rad(table["lat"].mean())) * table["lon"], y=111.2 * table["lat"])


def _days(series: pd.DataFrame, sites: pd.DataFrame, count: int) -> list[Split]:
    """Evenly spaced days, each with another fold held out."""
    days = series.drop(columns="date").iloc[np.linspace(0, len(series) - 1, count).astype(int)]
    tables = [sites.assign(value=day[sites["station"]].to_numpy()) for _, day in days.iterrows()]
    return [_dealt(table, "value")[index % FOLDS] for index, table in enumerate(tables)]


def _pm10() -> Design:
    table = data("pm10.csv.gz")
    series = table.pivot(index="date", columns="station", values="pm10").reset_index()
    return Design(_days(series, table.drop_duplicates("station"), 16))


def _calcium() -> Design:
    table = data("calcium.csv").rename(columns={"calcium": "v"})
    return Design([(table[table["fold"] != k], rows) for k, rows in table.groupby("fold")], "elevation")


def _walker() -> Design:
    tables = [data(name).rename(columns={"V": "v"}) for name in ("walker_sample.csv", "walker_exhaustive.csv.gz")]
    return Design([(tables[0], tables[1][::23])])


def flight_lines(table: pd.DataFrame) -> np.ndarray:
    """The number of each row's line. Steps of 100 m connect a piece, and pieces that are in line are joined."""
    cells, cell = np.unique((table[["x", "y"]].to_numpy() // 0.05).astype(int), axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(2, output_type="ndarray")
    piece = csgraph.connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(cells),) * 2))[1][cell]
    offsets = (table["y"] + table["x"] / 2).groupby(piece).median().sort_values()  # the lines run east-south-east
    return (offsets.diff() > 1.2).cumsum()[piece].to_numpy()


def _canopy() -> Design:
    table = data("canopy.csv.gz").rename(columns={"height": "v"})
    fold = flight_lines(table) % FOLDS
    return Design([(table[fold != k], table[fold == k][::10]) for k in range(FOLDS)], "cover")


def _thinned(splits: list[Split], step: int) -> list[Split]:
    return [(known, new[::step]) for known, new in splits]


REAL: dict[str, Callable[[], Design]] = {
    "bartlett": lambda: Design(_dealt(data("bartlett.csv"), "log(biomass)"), "elev"),
    "calcium": _calcium,
    "coalash": lambda: Design(_dealt(data("coalash.csv"), "coalash")),
    "croatia": lambda: Design(_dealt(data("croatia_january.csv"), "temp")),
    "fbc07": lambda: Design([split for name in ("y1", "y2") for split in _dealt(data("fbc07.csv"), name)]),
    "gambia": lambda: Design(_dealt(data("gambia_villages.csv"), "positive / tested")),
    "irish wind": lambda: Design(_days(data("irish_wind.csv"), _in_km(data("irish_wind_sites.csv")), 24)),
    "jura": lambda: Design(_published(data("jura.csv"), "log(Cd)", "log(Ni)", "log(Pb)", "log(Zn)")),
    "maas": lambda: Design(_dealt(data("maas.csv"), "zinc")),
    "meuse": lambda: Design(_dealt(data("meuse.csv"), "log(zinc)"), "sqrt(dist)"),
    "ozone": lambda: Design(_days(data("ozone.csv"), _in_km(data("ozone_sites.csv")), 8)),
    "pm10": _pm10,
    "preci": lambda: Design(_dealt(data("preci.csv"), "prec", 10)),
    "rongelap": lambda: Design(_dealt(data("rongelap.csv"), "count / seconds")),
    "sic97": lambda: Design(_published(data("sic97.csv"), "rainfall")),
    "walker": _walker,
    "hemlock": lambda: Design(_published(data("hemlock.csv.gz"), "present"), "MIN + MAX + SUP + WIP + AET + DEF"),
    "canopy": _canopy,
    "modis": lambda: Design(_thinned(_published(_in_km(data("modis_temperature.csv.gz")), "temp"), 4)),
}


def field(ranges: Sequence[float], random: np.random.Generator, waves: int = 1000) -> Field:
    """A function with unit variance and the correlation exp(−|lag / ranges|), as a sum of cosines."""
    frequencies = random.normal(size=(waves, len(ranges))) / np.abs(random.normal(size=(waves, 1))) / ranges
    phases = random.uniform(0, 2 * np.pi, waves)
    return lambda points: np.sqrt(2 / waves) * np.cos(points @ frequencies.T + phases).sum(axis=1)


def _survey(sites: np.ndarray, surface: Field, random: np.random.Generator, noise: float = 0.3) -> Split:
    """Measurements at the sites, and at 1,000 places anywhere in their box."""
    points = np.vstack([sites, random.uniform(sites.min(axis=0), sites.max(axis=0), (1000, sites.shape[1]))])
    table = pd.DataFrame(points, columns=list("xyz")[: sites.shape[1]])
    table["v"] = 10 + surface(points) + noise * random.normal(size=len(points))
    return table[: len(sites)], table[len(sites) :]


def clustered(random: np.random.Generator) -> Split:
    centres = random.uniform(0, 1000, (25, 2)).repeat(8, axis=0)
    return _survey(centres + random.normal(0, 15, centres.shape), field([200, 200], random), random)


def lines(random: np.random.Generator) -> Split:
    along, across = np.meshgrid(np.arange(0, 1000, 4.0), np.linspace(0, 1000, 6))
    return _survey(np.column_stack([along.ravel(), across.ravel()]), field([300, 300], random), random)


def boreholes(random: np.random.Generator) -> Split:
    sites = np.column_stack([random.uniform(0, 1000, (24, 2)).repeat(20, axis=0), np.tile(-np.arange(20.0), 24)])
    return _survey(sites, field([400, 400, 4], random), random)


def trend(random: np.random.Generator) -> Split:
    rough = field([80, 80], random)
    return _survey(random.uniform(0, 1000, (150, 2)), lambda points: rough(points) + points @ [0.006, 0.003], random)


def outliers(random: np.random.Generator) -> Split:
    """One measurement in fifty, fitted or predicted, is far off."""
    known, new = _survey(random.uniform(0, 1000, (200, 2)), field([200, 200], random), random)
    return known.assign(v=known["v"] + 5 * (known.index % 50 == 0)), new.assign(v=new["v"] + 5 * (new.index % 50 == 0))


def two_scales(random: np.random.Generator) -> Split:
    short = field([6, 6], random)
    long = field([400, 400], random)
    centres = random.uniform(0, 1000, (40, 2)).repeat(12, axis=0)
    return _survey(centres + random.normal(0, 6, centres.shape), lambda x: short(x) + long(x), random, 0.15)


def _simulated(make: Callable[[np.random.Generator], Split]) -> Callable[[], Design]:
    def design() -> Design:
        splits = [make(np.random.default_rng(seed)) for seed in range(REPEATS)]
        return Design(splits, coords=tuple(splits[0][0].columns[:-1]))

    return design


SIMULATED = {
    make.__name__.replace("_", " "): _simulated(make)
    for make in (clustered, lines, boreholes, trend, outliers, two_scales)
}
