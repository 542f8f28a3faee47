"""The files that the examples read."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import jaxgeo as jg

TUTORIAL = ("gauges.csv", "catchment.geojson", "elevation.tif")
_CRS = "EPSG:32632"
_MIDDLE = np.array([520_000.0, 5_170_000.0])


def _waves(points: np.ndarray, length: float, seed: int) -> np.ndarray:
    """A field of unit variance, with a correlation of about exp(−distance / length)."""
    random = np.random.default_rng(seed)
    frequencies = random.normal(size=(2, 300)) / np.abs(random.normal(size=300)) / length
    return np.cos((points - _MIDDLE) @ frequencies + random.uniform(0, 2 * np.pi, 300)).sum(axis=-1) / 150**0.5


def _elevation(points: np.ndarray) -> np.ndarray:
    """A winding valley between two ridges, in metres."""
    east, north = np.moveaxis(points - _MIDDLE, -1, 0)
    across = north - 5000 * np.sin(east / 9000)
    return 1700 - 1100 * np.exp(-((across / 7000) ** 2)) + 0.01 * east + 130 * _waves(points, 12_000, 1)


def _outline(angles: np.ndarray, share: np.ndarray | float = 1.0) -> np.ndarray:
    radii = share * (1 + 0.12 * np.sin(3 * angles + 1) + 0.06 * np.cos(5 * angles))
    return _MIDDLE + radii[:, None] * np.column_stack([30_000 * np.cos(angles), 18_000 * np.sin(angles)])


def write_tutorial(folder: Path) -> None:
    """An invented catchment, whose rainfall rises with height. Two of its gauges have failed."""
    x, y = (middle + np.arange(-reach, reach, 250.0) for middle, reach in zip(_MIDDLE, (37_000, 23_000), strict=True))
    heights = _elevation(np.stack(np.meshgrid(x, y), axis=-1)).round()
    raster = xr.DataArray(heights, {"y": y, "x": x}, name="elevation")
    jg.write(jg.grid(raster, coords=jg.planar("x", "y", crs=_CRS)), folder / "elevation.tif")

    ring = _outline(np.linspace(0, 2 * np.pi, 121))
    degrees = np.column_stack(pyproj.Transformer.from_crs(_CRS, "EPSG:4326", always_xy=True).transform(*ring.T))
    (folder / "catchment.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [degrees.round(6).tolist()]})
    )

    random = np.random.default_rng(0)
    sites = _outline(random.uniform(0, 2 * np.pi, 130), random.uniform(size=130) ** 0.5).round()
    logs = 6.4 + 4e-4 * _elevation(sites) + 0.18 * _waves(sites, 15_000, 2) + random.normal(0, 0.04, len(sites))
    gauges = pd.DataFrame(sites.astype(int), columns=["x", "y"]).assign(rain=np.exp(logs).round().astype(int))
    gauges.loc[[17, 58], "rain"] = -9999
    gauges.insert(0, "gauge", [f"G{number:03d}" for number in range(1, len(sites) + 1)])
    gauges.to_csv(folder / "gauges.csv", index=False)


def write_all(folder: Path) -> None:
    write_tutorial(folder)
    jg.write(jg.datasets.meuse(), folder / "meuse.csv")
    jg.write(jg.datasets.meuse_grid()[::20], folder / "cells.csv")
    jg.write(jg.datasets.jura()[["x", "y", "Cd", "Co", "Ni"]], folder / "jura.dat")
    jg.write(jg.datasets.pm10().query("date < '2005-01-08'"), folder / "pm10.csv")
    np.savetxt(folder / "rain.dat", jg.datasets.sic97().query("set == 'fit'")[["x", "y", "rainfall"]])
