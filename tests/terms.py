"""A survey for every kind of random term, and the terms' covariances as their definitions give them."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tests.surveys import anywhere, drawn

YEARS = [2001, 2002, 2003, 2005, 2006, 2008]


def survey(count, seed=0, years=YEARS, vessels=5):
    """Rows with a few vessels, many hauls of two or three rows each, years with gaps, and a day of their own."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(anywhere(count, (10, 10), seed), columns=["x", "y"])
    return table.assign(
        u=random.normal(1, 1, count),
        vessel=random.choice(list("ABCDEFGH")[:vessels], count),
        haul=random.integers(count * 2 // 5, size=count),
        year=random.choice(years, count),
        day=random.uniform(0, 100, count),
    )


def field(a, b, length):
    return np.exp(-cdist(a[["x", "y"]], b[["x", "y"]]) / length)


def same(a, b, name):
    return 1.0 * (a[name].to_numpy()[:, None] == b[name].to_numpy())


def times(a, b, name="u"):
    return np.outer(a[name], b[name])


def lags(a, b):
    return np.abs(a["year"].to_numpy()[:, None] - b["year"].to_numpy())


def walk(a, b, name, start):
    """Of a walk that is zero at the `start`, and runs both ways from there."""
    first, second = a[name].to_numpy()[:, None] - start, b[name].to_numpy() - start
    return np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)


# For each term: its parameters, and its covariance between the rows of two tables.
TERMS = {
    "(1 | vessel)": ({"sigma2[vessel]": 0.7}, lambda a, b: 0.7 * same(a, b, "vessel")),
    "(1 | haul)": ({"sigma2[haul]": 0.7}, lambda a, b: 0.7 * same(a, b, "haul")),
    "(u | vessel)": (
        {"sigma2[vessel]": 0.7, "sigma2[u|vessel]": 0.3},
        lambda a, b: (0.7 + 0.3 * times(a, b)) * same(a, b, "vessel"),
    ),
    "(0 + u | haul)": ({"sigma2[u|haul]": 0.3}, lambda a, b: 0.3 * times(a, b) * same(a, b, "haul")),
    "(1 | vessel/year)": (
        {"sigma2[vessel]": 0.7, "sigma2[vessel:year]": 0.2},
        lambda a, b: (0.7 + 0.2 * same(a, b, "year")) * same(a, b, "vessel"),
    ),
    "spatial(u)": ({"sigma2[u]": 0.4, "range[u]": 4.0}, lambda a, b: 0.4 * times(a, b) * field(a, b, 4)),
    "spatial(by=year)": (
        {"sigma2[by=year]": 0.6, "range[by=year]": 3.0},
        lambda a, b: 0.6 * field(a, b, 3) * same(a, b, "year"),
    ),
    "spatial(by=year, range='shared')": (
        {"sigma2[by=year]": 0.6},
        lambda a, b: 0.6 * field(a, b, RANGE) * same(a, b, "year"),
    ),
    "spatial(by=year, dynamics='ar1')": (
        {"sigma2[by=year]": 0.6, "range[by=year]": 3.0, "rho[by=year]": 0.7},
        lambda a, b: 0.6 * field(a, b, 3) * 0.7 ** lags(a, b),
    ),
    "spatial(u, by=year, dynamics='ar1')": (
        {"sigma2[u, by=year]": 0.3, "range[u, by=year]": 3.0, "rho[u, by=year]": -0.5},
        lambda a, b: 0.3 * times(a, b) * field(a, b, 3) * (-0.5) ** lags(a, b),
    ),
    "spatial(by=year, dynamics='walk')": (
        {"sigma2[by=year]": 0.2, "range[by=year]": 3.0},
        lambda a, b: 0.2 * field(a, b, 3) * (1 + walk(a, b, "year", 2001)),
    ),
    "walk(year)": ({"sigma2[walk(year)]": 0.3}, lambda a, b: 0.3 * walk(a, b, "year", 2001)),
    "walk(year, u)": ({"sigma2[walk(year, u)]": 0.1}, lambda a, b: 0.1 * times(a, b) * walk(a, b, "year", 2001)),
}
SILL, RANGE, NUGGET = 0.8, 2.0, 0.2


def covariance(terms, a, b):
    """That of the signal: the main field and some terms."""
    return SILL * field(a, b, RANGE) + sum(TERMS[term][1](a, b) for term in terms)


def parameters(terms):
    return {name: value for term in terms for name, value in TERMS[term][0].items()}


def as_priors(values):
    """A regression has phi where kriging has a range."""
    return {name.replace("range", "phi"): 1 / x if "range" in name else x for name, x in values.items()}


def with_values(terms, table, seed=0):
    """The table with a signal `eta`, and a normal response `z`."""
    eta = 2 + 0.5 * table["u"] + drawn(covariance(terms, table, table) + 1e-9 * np.eye(len(table)), seed)
    return table.assign(eta=eta, z=eta + np.random.default_rng(seed + 1).normal(0, NUGGET**0.5, len(table)))


def elsewhere(count=24):
    """Rows with known and unseen vessels and hauls, and years that were seen, missed, earlier or later."""
    return survey(count, seed=9, years=[1999, 2002, 2004, 2007, 2008, 2011], vessels=7).assign(
        haul=np.resize([3, 8, 9000, 9000, 9001], count)
    )


def design(table):
    return np.column_stack([np.ones(len(table)), table["u"]])
