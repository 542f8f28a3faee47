"""`jg.check`, which runs the checks on data and prediction locations without fitting."""

import math
from collections.abc import Sequence

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.data.censoring import Censored, column_names
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.responses import Family, ResponseLikelihood, Size
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.files.opening import open_sample
from jaxgeo.prediction.locations import PredictionLocations, layers_for, open_locations


@double_precision()
def check(
    formula: str | Sequence[str],
    data: Places,
    coords: str | Sequence[str] = ("x", "y"),
    new: Places | None = None,
    *,
    missing: str = "raise",
    time: str | None = None,
    error_variance: ErrorColumns = None,
    family: Family | Sequence[Family] = "gaussian",
    trials: Size | Sequence[Size] = None,
    exposure: Size | Sequence[Size] = None,
    censored: Censored = None,
) -> None:
    """Check data and prediction locations without fitting a model.

    The function raises the errors and gives the warnings that `fit` would about the table's columns, and that `predict`
    would about `new`. It returns nothing.

    Args:
        formula: the model, such as "log(zinc) ~ sqrt(dist)", or a list with a formula for each response.
        data: a table with the coordinates, responses and covariates.
        coords: the names of one, two or three coordinate columns.
        new: the prediction locations, as a table or a grid. If a grid has more than a million cells, only its axes and
            the names of its layers are checked.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out.
        time: the name of a column of dates or numbers, for a space–time model.
        error_variance: the name of a column with each row's known measurement variance, or one for each formula.
        family: the distribution of the response, as in `jg.regression.fit`.
        trials: for a binomial response, the column that says what each count is out of, or one number.
        exposure: for other counts, the column of time, area or population that multiplies the rate, or one number.
        censored: the column that marks censored values, or two columns of limits, as in `jg.regression.fit`.

    Examples:
        >>> jg.check("log(zinc) ~ sqrt(dist)", jg.datasets.meuse(), new=jg.datasets.meuse_grid())  # all is well
        >>> jg.check("log(zinc) ~ elev", jg.datasets.meuse(), new=jg.datasets.meuse_grid())
        Traceback (most recent call last):
        ValueError: The table has no column 'elev'. It has: x, y, dist, ffreq, soil.
    """
    counting = ResponseLikelihood.of(family, trials, exposure)
    limits = column_names(censored)
    sample = open_sample(formula, data, coords, missing, time, error_variance, counting, limits, takes_terms=True)
    if new is None:
        return
    found = open_locations(new, sample)
    if not isinstance(found, Raster) or math.prod(found.sizes(layers_for(sample)).values()) <= 10**6:
        PredictionLocations.at(found, sample)
