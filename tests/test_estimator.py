"""The scikit-learn regressor."""

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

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


@pytest.mark.filterwarnings("ignore")  # the checks fit noise
def test_the_checks_of_scikit_learn():
    exempt = {"check_fit1d": "a vector of coordinates is a transect"}
    results = check_estimator(jg.Regressor(), expected_failed_checks=exempt, on_fail=None)
    assert len(results) > 40 and not [r["check_name"] for r in results if r["status"] == "failed"]


def test_a_transect_and_a_table_with_other_columns(field):
    along = jg.Regressor(options=OPTIONS).fit(field["x"].to_numpy(), field["z"])
    expected = jg.kriging.fit("z ~ 1", field, "x", **OPTIONS).predict({"x": [1.0, 2]})
    np.testing.assert_allclose(along.predict([1.0, 2]), expected["prediction"])
    named = jg.Regressor(options=OPTIONS).fit(field, field["z"])
    assert list(named.feature_names_in_) == list(field)
    np.testing.assert_allclose(named.predict(field[["y", "x"]]), field["z"])
