"""Any predictor as a scikit-learn regressor."""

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
    """A vector is a transect. Missing values are left to the fit, whose errors name their rows."""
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
    """Begin a refusal with its likely cause in scikit-learn's terms, if there is one."""
    try:
        yield
    except ValueError as error:
        if cause:
            raise ValueError(f"{cause} {error}") from None
        raise


class Regressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A jaxgeo predictor for `Pipeline` and `GridSearchCV`. After `fit`, `fit_` is the jaxgeo fit.

    Args:
        method: "kriging", "rbf", "btg" or "regression".
        trend: the right side of the formula. The columns of an array are named x0, x1, ...
        coords: the coordinate columns; by default the first two.
        neighbors: as for the method's `fit`.
        options: its other arguments, such as {"kernel": "TPS"}.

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
        """Fit to a table or an array that holds the coordinates and any covariates.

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
        if hasattr(X, "columns") or width == self.n_features_in_:
            return ""
        return (
            f"X has {width} features, but {type(self).__name__} is expecting {self.n_features_in_} features as input. "
            "Reshape your data to a row for each place."
        )

    def predict(self, X: Table | ArrayLike, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictions, and with `return_std` their standard deviations (for BTG, its `uncertainty`).

        X needs only the columns that the model uses. Those of a table are found by name.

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
        return (prediction, result["sd" if "sd" in result else "uncertainty"].to_numpy()) if return_std else prediction
