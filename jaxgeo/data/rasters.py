"""Grids and rasters as xarray holds them: which variables are the axes, in what CRS, and what the values mean."""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.machine import memory
from jaxgeo.core.problems import listing, warn
from jaxgeo.data import systems
from jaxgeo.data.columns import as_numbers, require
from jaxgeo.data.frames import MAPPING, Coords, georeference
from jaxgeo.data.terms import Parsed, columns_for

Layer = xr.Variable | xr.DataArray
Sizes = dict[Hashable, int]
SPARSE = 33  # cells along each dimension
_DEGREE_NAMES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat"))
_PLANE_NAMES = (("x", "y"), ("easting", "northing"), ("xc", "yc"))
_ALIAS = "alias_of"  # the attribute of a variable that is only a second name for a layer
_NAMING = " A raster of one covariate needs its name: raster.rename(name), or --raster name=FILE in the shell."


def _split_bands(array: xr.DataArray) -> xr.Dataset:
    """A variable for each band if the bands have names, as a GeoTIFF's descriptions give them."""
    names = array.attrs.get("long_name")
    if array.name or "band" not in array.dims or np.shape(names or "") != (array.sizes["band"],):
        if array.name or not isinstance(names, str) or names == "values":
            return array.to_dataset(name=array.name or "values")
        # An array with no name always answers to "values".
        return xr.Dataset({names: array, "values": array.assign_attrs({_ALIAS: names})})
    bands = {}
    for index, name in enumerate(names):  # type: ignore[arg-type]
        own = {key: value[index] for key, value in array.attrs.items() if isinstance(value, tuple | list)}
        bands[name or f"band_{index + 1}"] = array.isel(band=index, drop=True).assign_attrs(own)
    return xr.Dataset(bands)


def _stored(layer: Layer, *keys: str) -> np.ndarray:
    """Attributes in the values' own precision, since −3.4e38 is two different numbers in 32 and 64 bits."""
    if not layer.attrs.keys() & set(keys):
        return np.zeros(0)
    found = as_numbers(pd.Index([x for key in keys for x in np.ravel(layer.attrs.get(key, []))], dtype=object))
    with np.errstate(over="ignore"):
        return found[~np.isnan(found)].astype(layer.dtype if layer.dtype.kind == "f" else float)


def _factor(layer: Layer, keys: tuple[str, str], default: float) -> float:
    factors = set(np.ravel(next((layer.attrs[key] for key in keys if key in layer.attrs), default)).astype(float))
    if len(factors) > 1:
        raise ValueError("The raster's bands are scaled differently. Open it with band_as_variable=True.")
    return factors.pop()


def _out_of_range(layer: Layer, values: np.ndarray) -> np.ndarray:
    """The limits are those of the stored numbers, so they say nothing of values that have been unpacked."""
    whole = any(np.asarray(x).dtype.kind in "iu" for key, x in layer.attrs.items() if key.startswith("valid_"))
    if {"scale_factor", "add_offset"} & layer.encoding.keys() or (
        whole and layer.dtype.kind == "f" and not layer.encoding
    ):
        return np.zeros(values.shape, bool)
    low = np.max([*_stored(layer, "valid_min"), *_stored(layer, "valid_range")[:1], -np.inf])
    high = np.min([*_stored(layer, "valid_max"), *_stored(layer, "valid_range")[1:], np.inf])
    return (values < low) | (values > high)


def decoded(layer: Layer) -> np.ndarray:
    """The values, with NaN for nodata, and scaled. xarray drops these attributes once it has applied them."""
    values = np.asarray(layer.values)
    if values.dtype.kind not in "iuf":
        return values
    absent = np.isin(values, _stored(layer, "_FillValue", "missing_value", "nodata", "nodatavals"))
    if str(layer.attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(f"u{values.itemsize}")
    absent |= _out_of_range(layer, values)
    scale, offset = _factor(layer, ("scale_factor", "scales"), 1), _factor(layer, ("add_offset", "offsets"), 0)
    if (scale, offset) != (1, 0):
        # Arithmetic keeps the attributes, and drops the encoding that a file gave.
        if not layer.encoding and (values[~absent] % 1 > 0).any():
            warn(
                f"A raster's scale ({scale:g}) and offset ({offset:g}) are applied to values that are no longer whole "
                "numbers. If you have applied them already, remove them with raster.drop_attrs(deep=False)."
            )
        values = values.astype(float) * scale + offset
    return np.where(absent, np.nan, values) if absent.any() else values


def _mapping_name(cells: xr.Dataset) -> Hashable | None:
    """The variable that CF's `grid_mapping` points to, or else one that holds a CRS."""
    pointers = [x.attrs.get("grid_mapping", x.encoding.get("grid_mapping")) for x in cells.data_vars.values()]
    named = dict.fromkeys(re.split(r"[:\s]", p.strip())[0] for p in pointers if isinstance(p, str))
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    holders = [name for name, x in cells.variables.items() if x.size == 1 and keys & x.attrs.keys()]
    found = [name for name in named if name in holders] or holders
    if any(systems.differ(*(cells[n].attrs.get("crs_wkt") for n in (found[0], name))) for name in found[1:]):
        raise ValueError(f"The grid has several different CRS: {listing(found)}. Keep the variables of one.")
    return found[0] if found else None


def _in_km(axis: xr.Variable) -> bool:
    """CF lets the axes count in km under a CRS of metres."""
    return bool(re.fullmatch(r"(?i)km|kilomet(re|er)s?", str(axis.attrs.get("units"))))


def _declared(cells: xr.Dataset, mapping: systems.Attributes) -> str | None:
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return str(wkt)
    if "grid_mapping_name" in mapping:  # its false origin has the units of the axes
        axes = _by_attribute(cells, "standard_name", "projection_x_coordinate", "projection_y_coordinate")
        unit = 1e3 if axes and _in_km(cells.variables[axes[0]]) else 1
        return systems.from_mapping({k: v * unit if k.startswith("false_") else v for k, v in mapping.items()})
    given = [x.attrs["crs"] for x in (cells, *cells.data_vars.values()) if "crs" in x.attrs]
    try:
        return systems.as_wkt(given[0]) if given else None
    except ValueError:  # free text, which no convention forbids
        return None


def _by_attribute(cells: xr.Dataset, key: str, *patterns: str) -> tuple[str, ...]:
    found = [[str(n) for n, x in cells.variables.items() if re.fullmatch(p, str(x.attrs.get(key)))] for p in patterns]
    return tuple(names[0] for names in found) if all(found) else ()


def _by_name(cells: xr.Dataset, pairs: Iterable[Sequence[str]]) -> tuple[str, ...]:
    known = {str(name).lower(): str(name) for name in cells.variables}
    return next((tuple(known[name] for name in pair) for pair in pairs if set(pair) <= known.keys()), ())


def _marked_degrees(cells: xr.Dataset) -> tuple[str, ...]:
    by_units = _by_attribute(cells, "units", "degrees?_?(east|E)", "degrees?_?(north|N)")
    return by_units or _by_attribute(cells, "standard_name", "longitude", "latitude")


def _plane(cells: xr.Dataset) -> tuple[str, ...]:
    kinds = ("projection_x_coordinate|grid_longitude", "projection_y_coordinate|grid_latitude")
    marked = _by_attribute(cells, "standard_name", *kinds) or _by_attribute(cells, "axis", "X", "Y")
    return marked or _by_name(cells, _PLANE_NAMES)


def _axes(cells: xr.Dataset, coords: Coords, wkt: str | None) -> tuple[tuple[str, ...], str | None]:
    """The names of the two horizontal axes, and their CRS.

    A grid may have both its own axes and the longitude and latitude of each cell, and its CRS is that of only one
    pair. So the names of `coords` are followed only where they cannot mean the other pair.
    """
    named = coords[:2] if set(coords[:2]) <= cells.variables.keys() else ()
    marked, plane = _marked_degrees(cells), _plane(cells)
    degrees = marked or _by_name(cells, _DEGREE_NAMES)
    if wkt and systems.is_geographic(wkt):
        if plane and systems.is_rotated(wkt):
            return plane, wkt
        return (degrees or named or plane) if coords.system else (named or degrees or plane), wkt
    projected = plane if coords.geographic else named or plane
    if wkt and projected and projected != marked:
        return projected, wkt
    if named and named != marked and not (coords.geographic and marked):
        return named, None
    return (degrees, systems.WGS84) if degrees else (plane, None)


def _is_in_utc(times: xr.Variable) -> bool:
    """As those of a NetCDF file are, and zoned ones that `jg.grid` was given."""
    return times.dtype.kind == "M" and ("units" in times.encoding or "time_zone" in times.attrs)


def _flat(variable: xr.Variable, sizes: Sizes) -> np.ndarray:
    ordered = np.asarray(decoded(variable)).transpose(
        [variable.dims.index(dim) for dim in sizes if dim in variable.dims]
    )
    shape = [size if dim in variable.dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(ordered.reshape(shape), tuple(sizes.values())).flatten()


@dataclass(frozen=True, eq=False)
class Raster:
    """A grid whose axes and CRS are settled. Its values are read, and decoded, only when they are asked for."""

    cells: xr.Dataset
    axes: Coords  # its own, in the order of the coords that it serves
    unit: float = 1.0  # of the horizontal axes, in those of the CRS

    @classmethod
    def of(cls, source: xr.Dataset | xr.DataArray, coords: Coords) -> Self:
        """A grid that declares no CRS has that of `coords`."""
        cells = _split_bands(source) if isinstance(source, xr.DataArray) else source
        if 0 in cells.sizes.values():
            raise ValueError("The grid has no cells. If it is a selection, check the direction of its slices.")
        if cells.sizes.get("band") == 1:
            cells = cells.squeeze("band", drop=True)
        if len(coords) == 1:
            require(coords, cells.variables, "The grid")
            return cls(georeference(cells, coords), coords)
        holder = _mapping_name(cells)
        mapping = {} if holder is None else cells.variables[holder].attrs
        declared = _declared(cells, mapping)
        names, wkt = _axes(cells, coords, declared)
        require([*(names or coords[:2]), *coords[2:]], cells.variables, "The grid")
        axes = Coords.of((*names, *coords[2:])).within(wkt) if wkt else Coords.of((*names, *coords[2:]), **vars(coords))
        in_km = wkt and not axes.geographic and _in_km(cells.variables[names[0]])
        kept = {k: v for k, v in mapping.items() if k != "GeoTransform"} if wkt == declared else {}
        cells = georeference(cells.drop_vars([holder or MAPPING, MAPPING], errors="ignore"), axes, kept)
        return cls(cells, axes, 1e3 / systems.metres_per_unit(str(wkt)) if in_km else 1.0)

    def part(self, cells: xr.Dataset) -> Self:
        return replace(self, cells=cells)

    def timed(self, name: str) -> Self:
        """With its own time axis answering to this name too."""
        if name in self.cells.variables:
            return self
        labels = self.cells.coords.items()
        found = [own for own, x in labels if own == "time" or x.attrs.get("axis") == "T" or x.dtype.kind == "M"]
        found = [own for own in found if own in self.cells.dims] or found
        if len(found) != 1:
            raise ValueError(
                f"A space–time fit needs a grid with one axis of times, such as {name!r}. Make it with "
                "jg.grid(data, step, times=...), or give --times in the shell."
            )
        own = self.cells.variables[found[0]].to_base_variable().copy(deep=False)
        own.attrs[_ALIAS] = str(found[0])
        return self.part(self.cells.assign({name: own}))

    @property
    def horizontal(self) -> Self:
        return replace(self, axes=self.axes.horizontal)

    def spanning(self, coords: Coords) -> np.ndarray:
        """As `points`, at a few cells that span the grid, which can be had of any size."""
        picks = {dim: np.unique(np.linspace(0, n - 1, SPARSE).round().astype(int)) for dim, n in self.sizes().items()}
        few = [self.cells.variables[name].isel(picks, missing_dims="ignore") for name in self.axes]
        return self._placed(few, {dim: len(own) for dim, own in picks.items()}, coords)

    @property
    def layers(self) -> list[str]:
        """The variables that hold a value in each cell."""
        across = {dim for name in self.axes for dim in self.cells[name].dims}
        filled = {str(name): x for name, x in self.cells.data_vars.items() if across <= set(x.dims)}
        return [name for name, x in filled.items() if name not in self.axes and _ALIAS not in x.attrs]

    def sizes(self, layers: Iterable[str] = ()) -> Sizes:
        """The dimensions that the axes and these layers span. The axes come last, as GIS programs expect."""
        require(layers, self.cells.variables, "The grid", _NAMING)
        space = dict.fromkeys(dim for name in reversed(self.axes) for dim in self.cells.variables[name].dims)
        others = dict.fromkeys(dim for name in layers for dim in self.cells.variables[name].dims if dim not in space)
        return {dim: self.cells.sizes[dim] for dim in (*others, *space)}

    def flat(self, name: str, sizes: Sizes) -> np.ndarray:
        """A variable's value in each cell."""
        return _flat(self.cells.variables[name], sizes)

    def points(self, sizes: Sizes, coords: Coords) -> np.ndarray:
        """The centre of each cell, in the system of `coords` if both are known."""
        return self._placed([self.cells.variables[name] for name in self.axes], sizes, coords)

    def _placed(self, axes: list[xr.Variable], sizes: Sizes, coords: Coords) -> np.ndarray:
        points = np.column_stack([_flat(axis, sizes) for axis in axes])
        if points.dtype.kind not in "iuf":
            raise ValueError(f"The grid's axes {listing(self.axes)} must hold numbers. Convert them.")
        points = points * np.where(np.arange(len(self.axes)) < 2, self.unit if coords.system else 1.0, 1.0)
        return systems.reproject(points, self.axes.system, coords.system)

    def table(self, coords: Coords, layers: Sequence[str]) -> pd.DataFrame:
        """A row for each cell, numbered as they are stored, with the columns `coords` and these layers."""
        layers = [name for name in layers if name not in coords]
        sizes = self.sizes(layers)
        columns = dict(zip(coords, self.points(sizes, coords).T, strict=True))
        columns |= {name: self.flat(name, sizes) for name in layers}
        if coords.time in layers and _is_in_utc(self.cells.variables[coords.time]):
            columns[coords.time] = pd.DatetimeIndex(columns[coords.time], tz="UTC")
        return pd.DataFrame(columns, pd.RangeIndex(math.prod(sizes.values()), name="cell"), copy=False)

    def labels(self, sizes: Sizes) -> dict[Hashable, xr.Variable]:
        """The coordinates of a result on these cells."""
        names = [name for name, x in self.cells.coords.items() if set(x.dims) <= set(sizes) and name != "inside"]
        kept = dict.fromkeys([*names, *self.axes, *[MAPPING] * (MAPPING in self.cells.variables)])
        return {name: self.cells.variables[name] for name in kept}


def measurements(raster: Raster, coords: Coords, needs: Sequence[str]) -> pd.DataFrame:
    """The cells that hold a response. A raster with one layer is the response, whatever the formula calls it."""
    known = [*coords, *raster.cells.variables]
    formulas = [Parsed.of(need, known) for need in needs if "~" in str(need) and need not in known]
    responses = [name for formula in formulas for name in formula.response_columns]
    layers = [name for name in columns_for(needs, known) if name not in (*coords, *raster.axes)]
    distinct = raster.layers
    spare = not set(distinct) & {name for formula in formulas for name in formula.covariates}
    if len(distinct) == len(set(responses)) == 1 and responses[0] not in known and spare:
        raster = raster.part(raster.cells.assign({responses[0]: raster.cells[distinct[0]]}))
    layers = layers or distinct
    check_room(math.prod(raster.sizes(layers).values()), "Coarsen it, or cut out a part.")
    table = raster.table(coords, layers)
    held = table[[name for name in responses if name in layers] or layers].notna().any(axis=1) | (not layers)
    if "inside" in raster.cells.variables:
        held &= raster.flat("inside", raster.sizes(layers)).astype(bool)
    if not held.any():
        raise ValueError("Every cell of the raster is nodata. Check the file, and its nodata value.")
    return table[held]


def check_room(cells: int, advice: str, bytes_per_cell: int = 250) -> None:
    if bytes_per_cell * cells > memory():
        raise ValueError(f"A map of {cells:,} cells does not fit in memory. {advice}")
