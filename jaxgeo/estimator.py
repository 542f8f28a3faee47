"""A scikit-learn regressor that wraps kriging, radial basis functions, BTG or regression."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.messages import check_choice, optional
from jaxgeo.data.columns import Table, as_table

_base = optional("sklearn.base", "sklearn", package="scikit-learn")
_validation = import_module("sklearn.utils.validation")
_RESPONSE = "response_"


def _table(X: Table | ArrayLike) -> pd.DataFrame:
    """Convert X to a table, with unnamed columns called x0, x1, ... A vector is one coordinate, along a transect.

    Missing values are left for the fit to refuse, since its errors name their rows.
    """
    if hasattr(X, "columns"):
        table = as_table(X)
    else:
        array = _validation.check_array(X, dtype=None, ensure_all_finite=False, ensure_2d=False, input_name="X")
        if array.dtype == object and not all(map(pd.api.types.is_scalar, array.flat)):
            raise TypeError("Each entry of the X argument must be a string, a date or a number.")
        table = pd.DataFrame(array)
    return table.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")


@contextmanager
def _prefaced(cause: str) -> Iterator[None]:
    """Begin the message of any ValueError with `cause`, a likely reason in scikit-learn's terms, unless it is empty."""
    try:
        yield
    except ValueError as error:
        if cause:
            raise ValueError(f"{cause} {error}") from None
        raise


class Regressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A jaxgeo method as a scikit-learn regressor, for use in `Pipeline` and `GridSearchCV`.

    After `fit`, the attribute `fit_` holds the jaxgeo fit.

    Args:
        method: "kriging", "rbf", "btg" or "regression".
        trend: the part of the formula after the ~. The columns of an array are named x0, x1, ...
        coords: the names of the coordinate columns. By default they are the first two.
        neighbors: the `neighbors` argument of the method's `fit`.
        options: further arguments of the method's `fit`, such as {"kernel": "TPS"}.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> X, y = data[["x", "y", "dist"]], np.log(data["zinc"])
        >>> regressor = jg.Regressor("kriging", trend="sqrt(dist)")
    """

    def __init__(
        self,
        method: str = "kriging",
        trend: str = "1",
        coords: Sequence[str] | None = None,
        neighbors: int | None = None,
        options: dict[str, object] | None = None,
    ):
        self.method = method
        self.trend = trend
        self.coords = coords
        self.neighbors = neighbors
        self.options = options

    def fit(self, X: Table | ArrayLike, y: ArrayLike) -> Self:
        """Fit the method to the responses `y`, and return the regressor.

        `X` is a table or an array that holds the coordinates and any covariates.

        Examples:
            >>> type(regressor.fit(X, y).fit_).__name__
            'KrigingFit'
        """
        check_choice("method", self.method, ("kriging", "rbf", "btg", "regression"))
        table = _table(X)
        quiet = {"progress": False} if self.method == "regression" else {}
        values = _validation.column_or_1d(y, warn=True)
        _validation.check_consistent_length(table, values)
        with _prefaced("X has 1 sample." * (len(table) == 1)):
            self.fit_ = import_module(f"jaxgeo.{self.method}").fit(
                f"{_RESPONSE} ~ {self.trend}",
                table.assign(**{_RESPONSE: values}),
                tuple(table.columns[:2]) if self.coords is None else self.coords,
                **{"neighbors": self.neighbors} | quiet | (self.options or {}),
            )
        self.n_features_in_ = table.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_ = np.asarray(X.columns, object)
        return self

    def _mismatch(self, X: Table | ArrayLike, width: int) -> str:
        """The message for an array with another number of columns than in `fit`, and otherwise an empty text."""
        if hasattr(X, "columns") or width == self.n_features_in_:
            return ""
        return (
            f"X has {width} features, but {type(self).__name__} is expecting {self.n_features_in_} features as input. "
            "Reshape your data to a row for each place."
        )

    def predict(self, X: Table | ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict at the rows of `X`.

        Args:
            X: a table or an array. It needs only the columns that the model uses, and those of a table are found by
                name.
            return_std: whether to return standard deviations too. BTG gives its `uncertainty` in their place, and
                radial basis functions have none.

        Returns:
            An array of predictions, or with `return_std` a pair of that and the standard deviations.

        Examples:
            >>> mean, sd = regressor.fit(X[5:], y[5:]).predict(X[:5], return_std=True)
            >>> mean.round(1).tolist()
            [6.8, 6.6, 6.1, 5.9, 5.6]
        """
        _validation.check_is_fitted(self)
        if return_std and self.method == "rbf":
            raise ValueError("A radial basis function has no standard deviation. Use method='kriging'.")
        table = _table(X)
        with _prefaced(self._mismatch(X, table.shape[1])):
            result = self.fit_.predict(table)
        prediction = result["prediction"].to_numpy()
        if not return_std:
            return prediction
        return prediction, result["sd" if "sd" in result else "uncertainty"].to_numpy()
