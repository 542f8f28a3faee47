"""Covariates of every pandas type, and rows that lack one."""

import pickle
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgeo as jg
from jaxgeo.data.sample import Sample
from jaxgeo.files.saved_fits import encoding
from jaxgeo.prediction.locations import PredictionLocations
from tests.outcomes import result_or_clear_error

XY = ("x", "y")
MODEL = jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.2)
CODES = pd.Series(np.arange(40) % 3)
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(CODES, "D")
CATEGORIES = {
    "digit strings": CODES.astype(str).astype(object),
    "padded digits": "0" + CODES.astype("string"),
    "arrow text": CODES.astype(str).astype("string[pyarrow]"),
    "integer categorical": CODES.astype("category"),
    "float categorical": (CODES / 10).astype("category"),
    "ordered, with an unused level": pd.Series(pd.Categorical.from_codes(CODES, ["low", "mid", "high", "top"], True)),
    "cut": pd.cut(CODES, 3),
    "intervals": pd.cut(CODES, 3).astype("interval"),
    "date categorical": DAYS.astype("category"),
    "date objects": DAYS.dt.date,
    "tuples": CODES.map(lambda code: (code, "a")),
    "mixed": CODES.map({0: 1, 1: "b", 2: "c"}),
}
NUMBERS = {
    **{dtype: CODES.astype(dtype) for dtype in ("uint8", "float32", "Int64", "Float64", "int16[pyarrow]", "object")},
    "sparse": CODES.astype(pd.SparseDtype(int, 0)),
    "decimals": CODES.map(Decimal),
    "text with a point": CODES.astype(float).astype(str),
    "dates": DAYS,
    "old dates": DAYS.dt.as_unit("s") - np.timedelta64(200_000 * 86400, "s"),
    "dates in a zone": DAYS.dt.tz_localize("Asia/Tokyo"),
    "arrow dates": DAYS.astype("timestamp[ms][pyarrow]"),
    "periods": DAYS.dt.to_period("D"),
    "durations": DAYS - DAYS[0],
}
FLAGS = {dtype: (CODES > 0).astype(dtype) for dtype in ("bool", "boolean", "bool[pyarrow]")}


@pytest.mark.parametrize("name", [*CATEGORIES, *NUMBERS, *FLAGS])
@pytest.mark.filterwarnings("ignore:Column 'kind' holds dates as text")
def test_every_type_works_and_survives_saving(field, tmp_path, name):
    data = field.assign(kind=(CATEGORIES | NUMBERS | FLAGS)[name], code=CODES)
    term = "C(code)" if name in CATEGORIES else "code" if name in NUMBERS else "I(code > 0)"
    new = data.assign(x=data.x + 0.1)[7:9]
    truth = jg.kriging.fit(f"z ~ {term}", data, covariance=MODEL).predict(new).to_dataarray()
    fit = jg.kriging.fit("z ~ kind", data, covariance=MODEL)
    fit.save(tmp_path / "fit.nc")
    for other in (fit, jg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(other.predict(new).to_dataarray(), truth, atol=1e-8)
        assert other.summary().equals(fit.summary())


@pytest.mark.parametrize("name", ["padded digits", "float categorical", "cut", "dates in a zone", "durations", "bool"])
def test_new_places_may_come_from_a_csv_file(field, tmp_path, name):
    data = field.assign(kind=(CATEGORIES | NUMBERS | FLAGS)[name])
    data.to_csv(tmp_path / "new.csv", index=False)
    sample = Sample.of("z ~ kind", data, XY)
    np.testing.assert_array_equal(PredictionLocations.of(tmp_path / "new.csv", sample).design, sample.design)


def test_what_text_dates_and_orders_mean_in_a_term(field):
    data = field.assign(code=CODES.astype(str), day=DAYS, grade=CATEGORIES["ordered, with an unused level"])
    formula = "z ~ 0 + I(code * 2) + I(code == '1') + I(day > '2021-03-02') + I(grade >= 'mid') + center(day)"
    expected = np.column_stack([2 * CODES, CODES == 1, CODES == 2, CODES > 0, CODES - CODES.mean()])
    sample = Sample.of(formula, data, XY)
    np.testing.assert_allclose(sample.design, expected, atol=1e-9)
    np.testing.assert_allclose(PredictionLocations.of(data.astype({"grade": str}), sample).design, expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"'day' are ambiguous: '01/03/2021' in row 0"):
        PredictionLocations.of(data[:1].assign(day="01/03/2021"), sample)
    with pytest.warns(jg.JaxgeoWarning, match="too many to be categories"):
        assert Sample.of("z ~ n", field.assign(n=field.index.astype(str)), XY).terms == ["Intercept", "n"]


def test_a_file_of_format_1_keeps_its_digit_strings_as_numbers(field):
    arrays = {}
    texts, table, coords, *_ = encoding.encode(Sample.of("z ~ n", field.assign(n=CODES), XY), arrays)["sample"]
    table["table"][2]["dict"]["n"] = {"text": CODES.astype(str).tolist()}
    old = encoding.decode({"sample": [texts, table, coords]}, {name: array for name, (_, array) in arrays.items()})
    np.testing.assert_array_equal(old.design[:, 1:], CODES.to_frame())


METHODS = {
    "kriging": lambda *a, **k: jg.kriging.fit(*a, covariance=MODEL, **k).cross_validate(),
    "rbf": lambda *a, **k: jg.rbf.fit(*a, kernel="M", eta=1, rho=0, **k).cross_validate(),
    "btg": lambda *a, **k: jg.btg.fit(*a, priors={"theta1": 0.1, "theta2": 1}, lambda_range=1, **k).sample.table,
    "regression": lambda *a, **k: pd.DataFrame(jg.regression.prepare(*a, **k)[0].design),
    "variogram": lambda *a, **k: jg.variogram.estimate(*a, estimators="classic", **k).table,
}


@pytest.fixture(scope="module")
def gappy(field):
    data = field.copy()
    data.loc[1, "z"], data.loc[2, "x"], data.loc[3, "u"], data.loc[4, "soil"], data.loc[5, "w"] = (
        *[np.nan] * 3,
        " ",
        None,
    )
    return data


@pytest.mark.parametrize("method", METHODS)
def test_incomplete_rows_are_dropped_on_request(gappy, method):
    with pytest.raises(ValueError, match=r"missing .* row 2.*missing='drop' \(--missing drop"):
        METHODS[method]("z ~ u + soil", gappy)
    with pytest.warns(
        jg.JaxgeoWarning, match="4 of 40 rows are left out because they lack x, u, soil, z: rows 1, 2, 3, 4"
    ):
        result = METHODS[method]("z ~ u + soil", gappy, missing="drop")
    pd.testing.assert_frame_equal(result, METHODS[method]("z ~ u + soil", gappy.drop([1, 2, 3, 4])))


@pytest.mark.filterwarnings("ignore:.*rows are left out")
def test_what_dropping_means_elsewhere(gappy, tmp_path):
    assert Sample.of(["z ~ 1", "w ~ 1"], gappy, XY, "drop").table.index.tolist() == [0, 1, *range(3, 40)]
    jg.kriging.fit("z ~ u", gappy, covariance=MODEL, missing="drop").save(tmp_path / "fit.nc")
    fit = jg.load(tmp_path / "fit.nc")
    with pytest.warns(jg.JaxgeoWarning, match="2 of 40 places lack x, u, and are NaN: rows 2, 3"):
        assert np.flatnonzero(fit.predict(gappy)["sd"].isnull()).tolist() == [2, 3]
    assert fit.cross_validate(CODES)["fold"].groupby(CODES).nunique().tolist() == [1, 1, 1]
    series, sites = jg.datasets.irish_wind()
    sites = sites.assign(lat=sites.lat.mask(sites.station == "DUB"))
    assert len(jg.deformation.prepare(series[:50], sites, jg.lonlat(), missing="drop")[0].sites) == 11
    with pytest.raises(ValueError, match="Choose from: raise, drop"):
        jg.check("z ~ 1", gappy, missing="omit")


ENTRIES = st.one_of(
    st.floats(),
    st.integers(),
    st.sampled_from(
        [None, pd.NA, pd.NaT, "", " ", "<0.5", "1 000", "１", "a", "A", "1", -9999, True, 1j, b"x", [1], {}]
    ),
    st.sampled_from([DAYS[0], pd.Timedelta(days=1), pd.Interval(0, 1), Decimal("NaN"), 10**400, 1e-320]),
    st.text(max_size=3),
)


@st.composite
def tables(draw):
    count, random = draw(st.sampled_from([12, 12, 12, 12, 0, 1, 2, 5])), np.random.default_rng(draw(st.integers(0, 9)))
    columns = {name: list(random.normal(size=count)) for name in ("x", "y", "z", "u")}
    for name in draw(st.lists(st.sampled_from("xyzuuu"), max_size=2)):
        match draw(st.integers(0, 3)):
            case 0:
                columns[name] = draw(st.sampled_from([*(CATEGORIES | NUMBERS | FLAGS).values()])).array[:count]
            case 1:
                columns[name] = [draw(ENTRIES)] * count
            case _ if count:
                columns[name] = list(columns[name])
                columns[name][draw(st.integers(0, count - 1))] = draw(ENTRIES)
    indexes = [range(count), [0] * count, DAYS[:count], pd.MultiIndex.from_arrays([range(count)] * 2), ["a"] * count]
    table = pd.DataFrame({name: pd.Series(x, dtype=getattr(x, "dtype", object)) for name, x in columns.items()})
    with suppress(OverflowError):
        table = table.infer_objects()
    return table.set_axis(pd.Index(draw(st.sampled_from(indexes))))


@given(
    data=tables(),
    new=st.none() | tables(),
    formula=st.sampled_from(["z ~ 1", "z ~ u", "log(abs(z)) ~ C(u)", "z ~ x + scale(u)"]),
    missing=st.sampled_from(["raise", "drop"]),
)
def test_any_table_gives_a_result_or_a_clear_error(tmp_path_factory, data, new, formula, missing):
    file = tmp_path_factory.getbasetemp() / "generated.nc"
    with result_or_clear_error():
        fit = jg.kriging.fit(formula, data, covariance=MODEL, missing=missing)
        result = fit.predict(new := data if new is None else new)
        assert missing == "drop" or np.isfinite(result.to_dataarray()).all()
        fit.save(file)
        np.testing.assert_array_equal(jg.load(file).predict(new).to_dataarray(), result.to_dataarray())
        jg.write(result, file)
