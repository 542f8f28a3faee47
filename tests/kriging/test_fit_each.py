"""Each group must get what `fit` gives it alone, whose own answers are tested against the kriging equations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import jaxgeo as jg
from benchmarks.steps import counting
from jaxgeo.cli import main
from jaxgeo.core.messages import hushed, noted
from jaxgeo.inference.estimation import profile_likelihood


def group(seed, count, stretch=1.0, smooth=False):
    random = np.random.default_rng(seed)
    sites = random.uniform(0, 100, (count, 2))
    lags = cdist(*[sites * [1, stretch]] * 2) / (12 if smooth else 25)
    matrix = (1 + smooth * lags) * np.exp(-lags) + (0.002 if smooth else 0.05) * np.eye(count)
    u, field = random.normal(size=count), np.linalg.cholesky(matrix) @ random.normal(size=count)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": u, "z": np.exp(1 + u / 2 + field), "day": seed})


@pytest.fixture(scope="module")
def days():
    plain = [group(seed, 50 + 3 * seed, smooth=seed == 3) for seed in range(7)]
    return pd.concat([*plain, group(7, 90), group(8, 90, stretch=0.03)], ignore_index=True).sample(
        frac=1, random_state=0
    )


@pytest.fixture(scope="module")
def fits(days):
    with hushed():
        return jg.kriging.fit_each("log(z) ~ u", days, by="day")


@pytest.fixture(scope="module")
def places(days):
    return pd.concat([days[:4], days[:6].assign(x=lambda rows: rows["x"] + 3)]).drop(columns="day")


def test_each_group_has_the_choices_and_answers_of_its_own_fit(days, fits, places):
    assert fits.batched.tolist() == [True] * 8 + [False] and "azimuth" in str(fits[8].covariance)
    for options in ({"scale": "original", "exceed": [3], "quantiles": [0.1]}, {"target": "signal"}):
        maps = fits.predict(places, 0.9, **options)
        for day, rows in days.groupby("day"):
            with hushed():
                alone = jg.kriging.fit("log(z) ~ u", rows)
            assert (str(fits[day].covariance), fits[day].source) == (str(alone.covariance), alone.source)
            xr.testing.assert_allclose(maps.sel(day=day, drop=True), alone.predict(places, 0.9, **options), atol=1e-5)


def test_each_group_has_the_warnings_of_its_own_fit():
    noise = [group(seed, 50).assign(z=np.random.default_rng(seed).normal(size=50)) for seed in (1, 2)]
    table = pd.concat([group(0, 50).eval("z = log(z) - u / 2"), *noise])
    with pytest.warns(jg.JaxgeoWarning, match="pure nugget"):
        fits = jg.kriging.fit_each("z ~ 1", table, by="day")
    assert fits.batched.all() and not fits.notes[0]
    for day, rows in table.groupby("day"):
        with noted(alone := []):
            jg.kriging.fit("z ~ 1", rows)
        assert ["pure nugget" in note for note in fits.notes[day]] == ["pure nugget" in note for note in alone]


def test_the_two_ways_to_factor_agree_with_numpy():
    random = np.random.default_rng(0)
    bands, dofs = np.stack([2 + random.uniform(size=(30, 20)), random.uniform(size=(30, 20))], axis=1), np.full(30, 20)
    bands[:, 1, 0], bands[1, :, 15:], dofs[1], bands[2, 0, 5] = 0, 0, 15, -4
    logs = np.tile(np.log([9.0, 0.5]), (30, 1))
    for count in (3, 30):
        values = profile_likelihood._at_ratios(bands[:count], dofs[:count], logs[:count])[0]
        matrix = np.diag(bands[1, 0, :15] + 0.5) + sum(np.diag(bands[1, 1, 1:15], side) for side in (1, -1))
        wanted = (np.linalg.slogdet(matrix)[1] + 15 * (1 + np.log(np.linalg.inv(matrix)[0, 0]))) / 2
        assert values[1, 1] == pytest.approx(wanted) and np.isfinite(values[2]).tolist() == [True, False]


def test_a_group_that_fails_is_reported_and_stops_no_other(days, fits, places):
    spoilt = days.query("day < 6 and (day != 1 or u > 1.5)").copy()
    spoilt.loc[spoilt.index[spoilt["day"] == 2][0], "z"] = -1.0
    spoilt.loc[spoilt.index[spoilt["day"] == 4][0], "u"] = np.nan
    with hushed("with a warning"), pytest.warns(jg.JaxgeoWarning, match=r"3 of 6 groups could not be fitted.*1, 2, 4"):
        some = jg.kriging.fit_each("log(z) ~ u", spoilt, by="day")
    assert list(some) == [0, 3, 5] and "not finite" in some.failures[2] and 4 not in some
    maps = some.predict(places)
    assert maps["sd"].isnull().all("site").values.tolist() == [False, True, True, False, True, False]
    xr.testing.assert_allclose(maps.sel(day=[0, 3, 5]), fits.predict(places).sel(day=[0, 3, 5]), atol=1e-5)
    with pytest.raises(KeyError, match=r"could not be fitted. Too few sites"):
        some[1]
    with pytest.warns(jg.JaxgeoWarning, match="groups were fitted with a warning"), hushed("could not be"):
        assert 4 in jg.kriging.fit_each("log(z) ~ u", spoilt, by="day", missing="drop")


def test_rows_and_layers_that_name_their_group(days, fits):
    rows = days[:30].assign(x=days["x"] + 1)
    found, scored = fits.predict(rows), fits.validate(rows)
    for day, own in rows.groupby("day"):
        np.testing.assert_allclose(found["sd"].sel(site=own.index), fits[day].predict(own)["sd"])
        np.testing.assert_allclose(scored.query("day == @day")["crps"], fits[day].validate(own)["crps"])
    cells = jg.grid(days, 40).assign_coords(day=[2, 0]).assign(u=lambda grid: grid["day"] + 0 * grid["x"] * grid["y"])
    maps = fits.predict(cells)
    xr.testing.assert_allclose(maps.sel(day=2, drop=True), fits[2].predict(cells.sel(day=2, drop=True)))
    with pytest.raises(ValueError, match="No group has the day 77"):
        fits.predict(rows.assign(day=77))


def test_saving_and_cross_validation(days, fits, places, tmp_path):
    fits.save(tmp_path / "fits.nc")
    loaded = jg.load(tmp_path / "fits.nc")
    xr.testing.assert_allclose(loaded.predict(places), fits.predict(places), atol=1e-9)
    table = loaded.cross_validate()
    assert len(table) == len(days) and repr(loaded) == repr(fits)
    pd.testing.assert_frame_equal(table.query("day == 5").drop(columns="day"), fits[5].cross_validate())
    assert len(loaded[0].cross_validate(2, refit=True)) == 50


def test_the_wide_plan_gives_the_same_maps(days, fits, places):
    with jg.execution("wide"), hushed():
        wide = jg.kriging.fit_each("log(z) ~ u", days.query("day < 3"), by="day").predict(places)
    xr.testing.assert_allclose(wide, fits.predict(places).sel(day=[0, 1, 2]), atol=1e-5)


def test_the_wide_plan_takes_fewer_dispatches_than_there_are_groups():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 100, (120 * 24, 2)), columns=["x", "y"])
    table = table.assign(z=np.sin(table["x"] / 20) + 0.3 * random.normal(size=len(table)), day=table.index // 24)
    with jg.execution("wide"), hushed(), counting() as tally:
        jg.kriging.fit_each("z ~ 1", table, by="day").predict(table[["x", "y"]][:5])
    assert tally.dispatches < 60


def test_the_shell(days, fits, places, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days.query("day < 3").to_csv("days.csv", index=False)
    places.to_csv("places.csv", index=False)
    fit = ["kriging", "days.csv", "-f", "log(z) ~ u", "--by", "day"]
    for words in (
        ["predict", *fit, "--at", "places.csv", "-o", "map.nc", "-o", "map.csv", "--save", "fits.nc"],
        ["predict", "saved", "fits.nc", "--at", "places.csv", "-o", "again.nc"],
        ["cross-validate", *fit, "-o", "folds.csv"],
    ):
        with pytest.raises(SystemExit, match="0"):
            main(words)
    for name in ("map.nc", "again.nc"):
        np.testing.assert_allclose(xr.load_dataset(name)["sd"], fits.predict(places)["sd"][:3], atol=1e-5)
    assert len(pd.read_csv("map.csv")) == 30 and pd.read_csv("folds.csv")["day"].nunique() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "date"}, "no column 'date'"),
        ({"by": "u"}, "constant within each"),
        ({"by": "day", "neighbours": 9}, "Did you mean 'neighbors'"),
        ({"by": "day", "covariance": "sferical"}, "No group could be fitted.*Did you mean 'spherical'"),
    ],
)
def test_bad_input_is_named(days, options, message):
    with pytest.raises(ValueError, match=message):
        jg.kriging.fit_each("log(z) ~ u", days, **options)
