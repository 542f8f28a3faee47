import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxgeo as jg

OPTIONS = {"covariance": jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.16)}


def test_a_grid_search_in_a_pipeline(field):
    scaling = make_column_transformer(("passthrough", ["x", "y"]), (StandardScaler(), ["u"]))
    pipeline = make_pipeline(scaling, jg.Regressor(options=OPTIONS))
    search = GridSearchCV(pipeline, {"regressor__trend": ["1", "x2"]}, cv=4, error_score="raise").fit(
        field[4:], field["z"][4:]
    )
    assert search.best_params_ == {"regressor__trend": "x2"}
    expected = jg.kriging.fit("z ~ u", field[4:], **OPTIONS).predict(field[:4])
    np.testing.assert_allclose(
        search.best_estimator_.predict(field[:4], return_std=True), expected[["prediction", "sd"]].to_dataarray()
    )
    with pytest.raises(NotFittedError):
        jg.Regressor().predict(field)
