"""Small public data sets for examples, each returned as one or two pandas tables.

They come from the R packages sp, gstat and fields, and keep their terms: the GNU General Public License, version 2 or
later. The README in the package's `datasets` folder credits each one.
"""

from pathlib import Path

import pandas as pd

from jaxgeo.files.reading import read_table

__all__ = ["coalash", "irish_wind", "jura", "meuse", "meuse_grid", "ozone", "pm10", "sic97", "walker_sample"]


def _read(name: str, packed: str = "") -> pd.DataFrame:
    return read_table(Path(__file__).with_name(f"{name}.csv{packed}"))


def meuse() -> pd.DataFrame:
    """Heavy metals (mg/kg) in 155 samples of topsoil beside the river Meuse (Rikken and van Rijn 1993).

    The coordinates are in metres. `dist` is the distance to the river, scaled to [0, 1]. `ffreq` and `soil` are class
    codes.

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
    """The ash content (%) of 208 coal cores on a lattice (Gomez and Hazen 1970; Cressie 1993).

    Examples:
        >>> list(jg.datasets.coalash())
        ['x', 'y', 'coalash']
    """
    return _read("coalash")


def irish_wind() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Daily mean wind speeds (knots) at 12 Irish stations from 1961 to 1978 (Haslett and Raftery 1989).

    Returns:
        The series, with a row for each date and a column for each station, and a table of the stations' coordinates.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> series.shape, list(sites)
        ((6574, 12), ['station', 'lon', 'lat'])
    """
    return _read("irish_wind", ".gz").set_index("date"), _read("irish_wind_sites")


def ozone() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Daily ozone (ppb) at 153 stations in the US Midwest in the summer of 1987, with gaps (US EPA).

    Returns:
        The series, with a row for each date and a column for each station, and a table of the stations' coordinates.

    Examples:
        >>> series, sites = jg.datasets.ozone()
        >>> series.shape
        (89, 153)
    """
    return _read("ozone", ".gz").set_index("date"), _read("ozone_sites")


def pm10() -> pd.DataFrame:
    """Daily means of PM10 (µg/m³) at 69 rural German stations in 2005, in 23,230 rows.

    The coordinates are in metres, in UTM zone 32N. The data come from the European Environment Agency, by way of
    Gräler, Pebesma and Heuvelink (2016).

    Examples:
        >>> list(jg.datasets.pm10())
        ['station', 'x', 'y', 'date', 'altitude', 'pm10']
    """
    return _read("pm10", ".gz")


def jura() -> pd.DataFrame:
    """Seven metals (mg/kg) at 359 sites in the Jura (Goovaerts 1997).

    The coordinates are in km. `set` gives the published split into sites for fitting and sites for validation.

    Examples:
        >>> len(jg.datasets.jura().query("set == 'fit'"))
        259
    """
    return _read("jura")


def sic97() -> pd.DataFrame:
    """Swiss rainfall, in tenths of a millimetre, from the Spatial Interpolation Comparison 1997.

    The coordinates are in metres. `set` gives the comparison's split into sites for fitting and sites for validation.

    Examples:
        >>> len(jg.datasets.sic97().query("set == 'fit'"))
        100
    """
    return _read("sic97")


def walker_sample() -> pd.DataFrame:
    """The 470 clustered samples of `U` and `V` from Walker Lake (Isaaks and Srivastava 1989). `U` has gaps.

    Examples:
        >>> int(jg.datasets.walker_sample()["U"].isna().sum())
        195
    """
    return _read("walker_sample")
