"""The entry point for a user's data, locations and boundaries, any of which may be given as a file.

An argument called `needs` lists the columns and formulas that will be used. It picks the right sheet of a workbook or
layer of a GIS file.
"""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.data.columns import as_table
from jaxgeo.data.delta_sample import TwoPartSample, joined_formula
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.joining import join_tables
from jaxgeo.data.measurement_errors import ErrorColumns, error_names
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.boundaries import FORMS, Boundary
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.grids import at_times, covering
from jaxgeo.data.spatial.locations import Places, as_sites
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.tidying import as_list, companion_columns
from jaxgeo.files import gis, gis_layers, gis_rasters
from jaxgeo.files.reading import read_table
from jaxgeo.files.tables.decoding import decode, read_bytes
from jaxgeo.likelihoods.delta import Delta


def opened(places: Places, coords: Coords, needs: Sequence[str] = ()) -> pd.DataFrame | Raster:
    """Convert locations in any accepted form, such as a file, GeoJSON or an xarray object, to a table or a `Raster`."""
    if isinstance(places, str | os.PathLike):
        raster = gis.driver(Path(places)) in gis.RASTERS
        places = gis_rasters.open_raster(Path(places)) if raster else read_table(places, columns=[*coords, *needs])
    elif isinstance(places, dict) and isinstance(places.get("type"), str) and "features" in places:
        places = gis_layers.geojson_table(places, "The GeoJSON")
    elif isinstance(places, pd.Series) and hasattr(places, "crs"):
        places = places.to_frame("geometry")
    return Raster.of(places, coords) if isinstance(places, xr.Dataset | xr.DataArray) else as_table(places)


def locate(data: Places, coords: str | Sequence[str], needs: Sequence[str] = ()) -> tuple[pd.DataFrame, Coords]:
    """Open data as a table of sites with coordinate columns. Return it, and its coordinates with their CRS.

    The table is in the CRS of `coords`, or else in its own. A raster's sites are the cells that hold a value.
    """
    names = Coords.of(coords)
    return as_sites(opened(data, names, needs), names, needs)


def _from_each(
    formulas: Sequence[str], sources: Sequence[Places], coords: Coords, columns: Sequence[str | None]
) -> tuple[pd.DataFrame, Coords]:
    """Open a table or raster for each formula, and join them into one table in the CRS of the first that has one.

    `columns` names further columns, such as trials or error variances. They go with the responses in turn, in the
    order that `companion_columns` gives.
    """
    if len(sources) != len(formulas):
        raise ValueError(f"A list of data needs a table or raster for each of the {len(formulas)} formulas.")
    found = [opened(source, coords, [text]) for text, source in zip(formulas, sources, strict=True)]
    known = [[*coords, *(own.cells.variables if isinstance(own, Raster) else own.columns)] for own in found]
    parsed = list(map(ParsedFormula.of, formulas, known))
    covariates = list(dict.fromkeys(name for formula in parsed for name in formula.covariates))
    further = [[*filter(None, columns[index :: len(parsed)])] for index in range(len(parsed))]
    measured = [[*formula.response_columns, *own] for formula, own in zip(parsed, further, strict=True)]
    tables = []
    for index, own in enumerate(found):
        others = [name for name in (*covariates, *further[index], coords.time) if name in known[index]]
        table, coords = as_sites(own, coords, [formulas[index], *map(str, others)])
        tables.append(table)
    groups = {name for formula in parsed for term in formula.random if term.is_optional for name in term.by}
    return join_tables(tables, measured, covariates, coords, sorted(groups)), coords


def open_sample(
    formulas: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str],
    missing: str = "raise",
    time: str | None = None,
    error_variance: ErrorColumns = None,
    counting: ResponseLikelihood | None = None,
    censored: tuple[str, ...] | None = None,
    takes_terms: bool = False,
) -> Sample:
    """Open a user's data and check them against the formulas, to give the `Sample` that a method fits.

    `data` may be a list, with a table or raster for each formula. Random terms are refused unless `takes_terms` is
    true, since few methods can estimate them.
    """
    sample = _sample(formulas, data, coords, missing, time, error_variance, counting, censored)
    if sample.random and not takes_terms:
        raise ValueError(
            f"{sample.random.placed[0].term.label} is a random term, which only jg.kriging.fit and jg.regression.fit "
            "can estimate. Here, write a group as C(g) and a smooth as cr(x, df=4)."
        )
    return sample


def _sample(
    formulas: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str],
    missing: str,
    time: str | None,
    error_variance: ErrorColumns,
    counting: ResponseLikelihood | None,
    censored: tuple[str, ...] | None,
) -> Sample:
    names = Coords.of(coords, time=time)
    texts = as_list(formulas)
    if time is not None and (not isinstance(time, str) or time in names):
        raise ValueError(f"time must name a column of dates or numbers that is not among the coords, not {time!r}.")
    is_delta = counting is not None and isinstance(counting.family, Delta)
    given = texts
    texts = [joined_formula(texts)] if is_delta else texts
    errors = error_names(error_variance, len(texts))
    if isinstance(data, list | tuple) and len(texts) > 1:
        columns = companion_columns(errors, counting and counting.for_responses(texts))
        table, names = _from_each(texts, data, names, columns)
        return Sample.of(formulas, table, names, missing, error_variance, counting, censored)
    needs = [text for text in texts if isinstance(text, str) and "~" in text]
    needs += filter(None, (time, *companion_columns(errors, counting), *(censored or ())))
    sample = Sample.of(texts, *locate(data, names, needs), missing, error_variance, counting, censored)  # type: ignore[arg-type]
    return TwoPartSample.split(sample, given) if is_delta else sample


def _from_file(path: Path) -> Boundary:
    """Read a boundary from a GIS file (preferring a layer of polygons), from GeoJSON, or from a table of vertices."""
    if (driver := gis.driver(path)) in gis.LAYERS:
        return gis_layers.read_layer(
            path, None, lambda _, geometry: ("Polygon" in geometry, geometry == "Unknown", bool(geometry))
        )
    if driver in gis.RASTERS:
        raise ValueError(f"{path} is a raster, not a boundary. {FORMS}")
    raw = read_bytes(path)
    if b"{" in raw[:200] or path.suffix.lower().endswith("json"):
        text = decode(raw, None, path)
        if gis_layers.is_json(text) or path.suffix.lower().endswith("json"):
            return gis_layers.parse_geojson(text, path)
    return read_table(path)


def open_boundary(boundary: Boundary) -> Boundary:
    """Read a boundary if it is given as a file, and otherwise return it unchanged."""
    return _from_file(Path(boundary)) if isinstance(boundary, str | os.PathLike) else boundary


@filters_kept()
def grid(
    data: Places | None = None,
    step: float | Sequence[float] | None = None,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    boundary: Boundary | None = None,
    margin: float = 0.0,
    times: ArrayLike | None = None,
) -> xr.Dataset:
    """Make a regular grid to predict on, which covers the sites of a table or a boundary.

    A grid over sites starts from their lowest coordinates, and has their CRS.

    Args:
        data: a table of sites, a raster or a file. A raster keeps its own cells and layers, unless a step or a
            margin is given.
        step: the spacing, or one spacing per coordinate. By default the longest side has 100 steps.
        coords: the names of the coordinates.
        boundary: the region to cut the grid to: a rectangle (xmin, ymin, xmax, ymax), vertices, Shapely or GeoPandas
            polygons, GeoJSON, a shapefile or a GeoPackage. The grid then covers it, and cells outside it are not
            predicted.
        margin: how far the grid reaches beyond the sites on every side.
        times: dates or numbers, for a space–time fit. The distinct ones, in order, make a dimension `time`.

    Returns:
        The grid as an xarray Dataset. With a boundary, its coordinate `inside` marks the cells within it.

    Examples:
        >>> dict(jg.grid({"x": [0, 30], "y": [0, 10]}, step=10).sizes)
        {'y': 2, 'x': 4}
        >>> int(jg.grid(boundary=[(0, 0), (4, 0), (0, 4)], step=1)["inside"].sum())
        15
    """
    names = Coords.of(coords)
    found = None if data is None and boundary is not None else opened(data, names)  # type: ignore[arg-type]
    cells = covering(found, step, names, None if boundary is None else open_boundary(boundary), margin)
    return cells if times is None else at_times(cells, times)
