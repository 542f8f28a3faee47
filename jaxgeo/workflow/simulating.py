"""`jg.simulate`, the joint conditional simulation of several variables.

The projection pursuit multivariate transform (PPMT) turns the variables into independent normal "factors". Each factor
gets its own variogram model and is simulated alone, and the realisations are then transformed back.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo import kriging, ppmt, variogram
from jaxgeo.core.messages import check_choice, check_count, hushed
from jaxgeo.core.neighbours.search import Search
from jaxgeo.core.progress import each
from jaxgeo.covariance.base import Covariance
from jaxgeo.data.columns import complete_rows
from jaxgeo.data.spatial.coordinates import Coords, Frame
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate, open_sample
from jaxgeo.inference.estimation.forms import Template
from jaxgeo.ppmt.result import PPMTFit
from jaxgeo.ppmt.variables import Weights
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.simulation.simulator import check_room

FACTOR = "factor"


def _model(data: pd.DataFrame, coords: Coords, diameter: float, family: Template, anisotropic: bool) -> Covariance:
    """Fit a covariance with a total sill of 1 to the sample variogram of one factor."""
    directions = [0, 30, 60, 90, 120, 150] if len(coords) == 2 else [(0, 0), (45, 0), (90, 0), (135, 0), (0, 90)]
    few = data.iloc[np.random.default_rng(0).permutation(len(data))[:30_000]]
    edges = diameter / 60 * np.array([0, 0.25, 0.5, *range(1, 21)])  # the shortest lags settle the nugget
    estimate = variogram.estimate(
        f"{FACTOR} ~ 1", few, coords, lags=edges, estimators="classic", directions=directions if anisotropic else None
    )
    with hushed("pure nugget"):  # a factor may well be pure nugget
        return estimate.fit(family, anisotropic=anisotropic, sill=1.0)


def _rotation(sites: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The rotation to min/max autocorrelation factors (Switzer and Green 1984).

    The transform leaves its factors uncorrelated at lag zero only. The rotation makes them uncorrelated at short lags
    too. They stay normal, and lose less continuity when each is simulated alone.
    """
    near = Search(sites, 1).near(sites, np.arange(len(sites)))[:, 0]
    gaps = np.linalg.norm(sites[near] - sites, axis=1)
    differences = (factors[near] - factors)[gaps <= np.quantile(gaps, 0.5 if len(sites) > 200 else 1)]
    vectors = np.linalg.eigh(differences.T @ differences)[1]
    return vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)


def _cell_weights(table: pd.DataFrame, columns: Sequence[str], coords: Coords) -> np.ndarray:
    """The cell-declustering weight of each row, computed from only the rows that have every variable."""
    usable = table.reindex(columns=list(columns)).notna().all(axis=1).to_numpy()
    weights = np.ones(len(table))
    if usable.any():
        weights[usable] = ppmt.decluster(table.loc[usable, list(coords)], coords)
    return weights


def _factors(transform: PPMTFit, table: pd.DataFrame, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, k) rotated factors, with NaN in incomplete rows, and the rotation."""
    with hushed("keep their place"):  # `ppmt.fit` has warned of this already
        factors = transform.transform(table).to_numpy()
    complete = ~np.isnan(factors).any(axis=1)
    rotation = _rotation(sites[complete], factors[complete])
    return factors @ rotation, rotation


def _back(transform: PPMTFit, fields: list[xr.DataArray], rotation: np.ndarray, method: str) -> xr.Dataset:
    """Transform realisations of the rotated factors back to the variables, a few realisations at a time."""
    form = fields[0]
    inside = form[0].notnull().to_numpy()
    result = {name: np.full(form.shape, np.nan) for name in transform.columns}
    for part in np.array_split(np.arange(len(form)), min(1 + form.size // 2_000_000, len(form))):
        flat = np.column_stack([field.values[part][:, inside].ravel() for field in fields]) @ rotation.T
        for name, values in transform.inverse(flat, method).items():
            result[name][part[0] : part[-1] + 1][:, inside] = values.to_numpy().reshape(len(part), -1)
    return xr.Dataset({name: (form.dims, values) for name, values in result.items()}, form.coords)


def simulate(
    data: Places,
    columns: Sequence[str],
    new: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    draws: int = 100,
    weights: Weights = "cell",
    model: Template = ("spherical", "spherical"),
    anisotropic: bool = False,
    neighbors: int | None = None,
    inverse: str = "steps",
    seed: int = 0,
    progress: bool = True,
    missing: str = "raise",
    **options: Any,
) -> xr.Dataset:
    """Simulate several variables jointly, honouring the data, their histograms and the relations between them.

    The projection pursuit multivariate transform (PPMT) turns the variables into independent normal factors. Each
    factor is simulated from its own fitted variogram, and the results are transformed back.

    Args:
        data: a table with the coordinates and the variables.
        columns: the names of the variables.
        new: the locations to simulate, as a grid or a table.
        coords: the names of one, two or three coordinate columns.
        draws: the number of realisations.
        weights: "cell" for cell declustering, None for no declustering, or the weights or their column's name.
        model: the families to fit to each factor's variogram, with a nugget and a total sill of 1.
        anisotropic: fit geometric anisotropy too.
        neighbors: the number of neighbours in sequential simulation. By default small problems are simulated exactly,
            and others from 32 neighbours.
        inverse: the back-transformation: "steps" reverses the steps of the transform, and "nearest" interpolates
            between the observations whose factors are nearest.
        seed: the same seed gives the same realisations.
        progress: show progress bars.
        missing: "raise" to refuse rows that lack a coordinate, or "drop" to leave them out. Rows that lack a variable
            are always left out.
        options: any other arguments of `jg.ppmt.fit`, such as `total`, `limits` or `extra`.

    Returns:
        A Dataset with a variable for each column, whose first dimension is `draw`. Its attributes describe the
        transform and the covariance of each factor.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> maps = jg.simulate(data, ["zinc", "lead"], jg.grid(data, 400), draws=3, iterations=5)
        >>> dict(maps["zinc"].sizes)
        {'draw': 3, 'y': 11, 'x': 8}
    """
    check_count("draws", draws)
    check_choice("inverse", inverse, ("steps", "nearest"))
    table, names = locate(data, coords, columns)
    table = complete_rows(table, missing, names)
    names = Frame.of(table, names).coords
    places = table[list(names)]
    sample = open_sample(f"{FACTOR} ~ 1", places.assign(**{FACTOR: 0.0}), names)
    check_room(draws, PredictionLocations.of(new, sample).layout.size)
    if isinstance(weights, str) and weights == "cell":
        weights = _cell_weights(table, columns, names)
    transform = ppmt.fit(table, columns, weights=weights, seed=seed, progress=progress, **options)
    factors, rotation = _factors(transform, table, sample.sites)
    fields = []
    attrs = {"transform": str(transform)}
    seeds = np.random.SeedSequence(seed).generate_state(len(rotation))
    for index, factor_seed in each(progress, "factors", list(enumerate(seeds))):
        known = places.assign(**{FACTOR: factors[:, index]}).dropna()
        covariance = _model(known, names, sample.diameter, model, anisotropic)
        with hushed("The range of"):  # the range was fitted, and so has the right units
            fit = kriging.fit(f"{FACTOR} ~ 1", known, names, covariance=covariance, mean=0, neighbors=neighbors)
        fields.append(fit.simulate(new, draws, seed=int(factor_seed), neighbors=neighbors, progress=progress))
        attrs[f"covariance of factor {index + 1}"] = str(covariance)
    return _back(transform, fields, rotation, inverse).assign_attrs(attrs)
