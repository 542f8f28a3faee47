"""Any predictor as a scikit-learn regressor."""

from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxgeo.core.problems import check_choice, optional
from jaxgeo.data.columns import as_table

_base = optional("sklearn.base", "sklearn", package="scikit-learn")
_RESPONSE = "response_"


class Regressor(_base.RegressorMixin, _base.BaseEstimator):  # type: ignore[name-defined]
    """A jaxgeo predictor for `Pipeline` and `GridSearchCV`. After `fit`, `fit_` is the jaxgeo fit.

    Args:
        method: "kriging", "rbf", "btg" or "regression".
        trend: the right side of the formula. The columns of an array are named x0, x1, ...
        coords: the coordinate columns; by default the first two.
        neighbors: as for the method's `fit`.
        options: its other arguments, such as {"kernel": "TPS"}.
    """

    def __init__(
        self,
        method: str = "kriging",
        trend: str = "1",
        coords: Any = None,
        neighbors: int | None = None,
        options: dict[str, Any] | None = None,
    ):
        self.method, self.trend, self.coords, self.neighbors, self.options = method, trend, coords, neighbors, options

    @staticmethod
    def _table(X: Any) -> pd.DataFrame:
        table = as_table(X) if hasattr(X, "columns") else pd.DataFrame(np.asarray(X))
        return table.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")

    def fit(self, X: Any, y: Any) -> Self:
        check_choice("method", self.method, ("kriging", "rbf", "btg", "regression"))
        table, quiet = self._table(X), {"progress": False} if self.method == "regression" else {}
        self.fit_ = import_module(f"jaxgeo.{self.method}").fit(
            f"{_RESPONSE} ~ {self.trend}",
            table.assign(**{_RESPONSE: np.ravel(y)}),
            tuple(table.columns[:2]) if self.coords is None else self.coords,
            **{"neighbors": self.neighbors} | quiet | (self.options or {}),
        )
        self.n_features_in_ = table.shape[1]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions, and with `return_std` their standard deviations (for BTG, its `uncertainty`)."""
        import_module("sklearn.utils.validation").check_is_fitted(self)
        if return_std and self.method == "rbf":
            raise ValueError("A radial basis function has no standard deviation. Use method='kriging'.")
        result = self.fit_.predict(self._table(X))
        prediction = result["prediction"].to_numpy()
        return (prediction, result["sd" if "sd" in result else "uncertainty"].to_numpy()) if return_std else prediction
