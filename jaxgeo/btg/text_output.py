"""The results of a BTG fit as the plain text files that the original btg program wrote."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.files.atomic import PathLike, atomic
from jaxgeo.prediction.scoring import scores


def _write(path: Path, values: np.ndarray, header: str = "", footer: str = "") -> None:
    np.savetxt(path, values, fmt="%.10g", header=header, footer=footer, encoding="utf-8")


def write_map(result: xr.Dataset, prediction: PathLike, uncertainty: PathLike, triples: bool = False) -> None:
    """Write a map's prediction and uncertainty as two text files.

    Args:
        result: the result of `predict`.
        prediction: the path of the file for the medians.
        uncertainty: the path of the file for the uncertainties.
        triples: True writes lines of x y z. Otherwise each file is a matrix whose first row is the bottom of the map,
            and the prediction must be on a grid.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> jg.btg.write_map(fit.predict(jg.grid(fit.sample.table, 50_000)), "median.txt", "uncertainty.txt")
        >>> np.loadtxt("median.txt").shape
        (5, 7)
    """
    axes = {result[name].attrs.get("axis"): name for name in result.coords}
    x, y = axes.get("X"), axes.get("Y")
    gridded = set(result["prediction"].dims) == {x, y}
    if y is None or not (gridded or triples):
        raise ValueError("Matrices need a prediction on a grid of two coordinates. Write triples, or use jg.write.")
    result = result.sortby([x, y]).transpose(y, x) if gridded else result
    with ExitStack() as stack:  # neither file appears until both are whole
        for path, layer in ((prediction, result["prediction"]), (uncertainty, result["uncertainty"])):
            columns = [part.broadcast_like(layer).values.ravel() for part in (result[x], result[y], layer)]
            _write(stack.enter_context(atomic(path)), np.column_stack(columns) if triples else layer.to_numpy())


def write_density(density: xr.DataArray, path: PathLike) -> None:
    """Write the result of `BTGFit.density` to a text file at `path`.

    Each line holds a value of the response, and then the density of that value at each location.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> jg.btg.write_density(fit.density({"x": [0.0], "y": [0.0]}), "density.txt")
        >>> np.loadtxt("density.txt").shape
        (1000, 2)
    """
    with atomic(path) as scratch:
        _write(scratch, np.column_stack([density[density.dims[-1]], density.values.reshape(-1, density.shape[-1]).T]))


def validation_summary(table: pd.DataFrame) -> str:
    """Summarise a table from `cross_validate` in two lines of text: the mean square residual and the coverage.

    This is the summary of Bindel, De Oliveira and Kedem (1997).

    Examples:
        >>> table = {"observed": [1.0, 4.0], "prediction": [2.0, 2.0], "lower": [0.0, 1.0], "upper": [4.0, 3.0]}
        >>> print(jg.btg.validation_summary(pd.DataFrame(table)))
        mean square residual 2.5
        coverage of the intervals 0.5000
    """
    result = scores(table)
    return f"mean square residual {result['rmspe'] ** 2:.6g}\ncoverage of the intervals {result['coverage']:.4f}"


def write_validation(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table from `cross_validate` to a text file at `path`.

    The columns are those of Bindel, De Oliveira and Kedem (1997): the coordinates, the observed value, the prediction,
    the ends of the interval, the residual and the scaled residual. The last two lines begin with #, and hold the
    `validation_summary`.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> jg.btg.write_validation(fit.cross_validate(), "validation.txt")
        >>> np.loadtxt("validation.txt").shape
        (100, 8)
    """
    names = [*table.columns[: list(table).index("observed")], "observed", "prediction", "lower", "upper", "residual"]
    header = " ".join([*("_".join(name.split()) for name in names), "scaled_residual"])
    with atomic(path) as scratch:
        _write(scratch, table[[*names, "zscore"]].to_numpy(), header, validation_summary(table))
