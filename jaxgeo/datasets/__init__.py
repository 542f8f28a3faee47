"""Small public data sets. Their terms are in the README beside this file."""

from pathlib import Path

import pandas as pd

from jaxgeo.files.reading import read_table

__all__ = ["coalash", "irish_wind", "jura", "meuse", "meuse_grid", "ozone", "pm10", "sic97", "walker_sample"]


def _read(name: str, packed: str = "") -> pd.DataFrame:
    return read_table(Path(__file__).with_name(f"{name}.csv{packed}"))


def meuse() -> pd.DataFrame:
    """Metals (mg/kg) in 155 topsoil samples by the Meuse, in metres (Rikken and van Rijn 1993).

    `dist` is the distance to the river, scaled to [0, 1]; `ffreq` and `soil` are class codes.

    Examples:
        >>> jg.datasets.meuse().shape
        (155, 10)
    """
    return _read("meuse")


def meuse_grid() -> pd.DataFrame:
    """The 3,103 cells of 40 m that cover the Meuse flood plain (Burrough and McDonnell 1998).

    Examples:
        >>> list(jg.datasets.meuse_grid())
        ['x', 'y', 'dist', 'ffreq', 'soil']
    """
    return _read("meuse_grid")


def coalash() -> pd.DataFrame:
    """Ash (%) in 208 coal cores on a lattice (Gomez and Hazen 1970; Cressie 1993).

    Examples:
        >>> list(jg.datasets.coalash())
        ['x', 'y', 'coalash']
    """
    return _read("coalash")


def irish_wind() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Daily mean wind speeds (knots) at 12 stations, 1961 to 1978, and the stations (Haslett and Raftery 1989).

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> series.shape, list(sites)
        ((6574, 12), ['station', 'lon', 'lat'])
    """
    return _read("irish_wind", ".gz").set_index("date"), _read("irish_wind_sites")


def ozone() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Daily ozone (ppb) at 153 Midwest stations in the summer of 1987, with gaps, and the stations (US EPA).

    Examples:
        >>> series, sites = jg.datasets.ozone()
        >>> series.shape
        (89, 153)
    """
    return _read("ozone", ".gz").set_index("date"), _read("ozone_sites")


def pm10() -> pd.DataFrame:
    """23,230 daily means of PM10 (µg/m³) at 69 rural German stations in 2005, in metres of UTM zone 32N.

    From the European Environment Agency, by way of Gräler, Pebesma and Heuvelink (2016).

    Examples:
        >>> list(jg.datasets.pm10())
        ['station', 'x', 'y', 'date', 'altitude', 'pm10']
    """
    return _read("pm10", ".gz")


def jura() -> pd.DataFrame:
    """Seven metals (mg/kg) at 359 sites, in km (Goovaerts 1997). `set` is the published split.

    Examples:
        >>> len(jg.datasets.jura().query("set == 'fit'"))
        259
    """
    return _read("jura")


def sic97() -> pd.DataFrame:
    """Swiss rainfall (0.1 mm), in metres (Spatial Interpolation Comparison 1997). `set` is its split.

    Examples:
        >>> len(jg.datasets.sic97().query("set == 'fit'"))
        100
    """
    return _read("sic97")


def walker_sample() -> pd.DataFrame:
    """470 clustered samples from Walker Lake; `U` has gaps (Isaaks and Srivastava 1989).

    Examples:
        >>> int(jg.datasets.walker_sample()["U"].isna().sum())
        195
    """
    return _read("walker_sample")
