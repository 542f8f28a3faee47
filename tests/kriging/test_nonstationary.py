"""Kriging with a non-stationary covariance."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.core.geometry.sphere import unit_vectors
from jaxgeo.covariance import Exponential, Matern, Nonstationary, Nugget, Separable, Spherical
from tests.surveys import anywhere, convolved, drawn, error, kriged, measured, rising, surface, uneven

BASE = Exponential(1.0, 80.0) + Nugget(0.02)


@pytest.fixture(scope="module")
def survey():
    table = uneven(anywhere(2000), rising)
    return table[:800], table[800:]


@pytest.fixture(scope="module")
def fit(survey):
    return jg.kriging.fit("v ~ 1", survey[0])


def coverage(fit, new, by):
    table = fit.validate(new)
    return table["observed"].between(table["lower"], table["upper"]).groupby(pd.cut(new[by], 3), observed=True).mean()


def test_the_default_covers_evenly_where_one_variance_does_not(survey, fit):
    known, new = survey
    plain = jg.kriging.fit("v ~ 1", known, covariance="exponential")
    assert isinstance(fit.covariance, Nonstationary) and "penalised" in repr(fit)
    assert coverage(fit, new, "x").between(0.92, 0.98).all() and coverage(plain, new, "x").min() < 0.88
    assert jg.scores(fit.validate(new))["crps"] < 0.96 * jg.scores(plain.validate(new))["crps"]
    assert fit.aic < plain.aic - 100 and fit.aic > 2 * (4 + 3 - fit.log_likelihood)


def test_predictions_are_the_kriging_equations(survey, fit, x64):
    known, new = survey
    sites, places = known[["x", "y"]].to_numpy(), new[["x", "y"]].to_numpy()[:30]
    matrix = np.asarray(jax.jit(fit.covariance.__call__)(np.vstack([sites, places])))
    blocks = matrix[:800, :800], matrix[:800, 800:], matrix[800:, 800:]
    mean, covariance = kriged(*blocks, np.ones((800, 1)), np.ones((30, 1)), known["v"].to_numpy())
    found, sd = fit.predict(new[:30]), np.sqrt(np.diagonal(covariance))
    np.testing.assert_allclose([found["prediction"], found["sd"]], [mean, sd], atol=1e-8)
    near = jg.kriging.fit("v ~ 1", known, covariance=fit.covariance, neighbors=32).predict(new[:30])
    assert np.abs(near["prediction"] - mean).max() < 0.25 * sd.max() and np.allclose(near["sd"], sd, rtol=0.02)
    np.testing.assert_allclose(fit.simulate(new[:30], 2000).std("draw"), sd, rtol=0.08)


def test_known_surfaces_of_variance_and_range_are_recovered():
    def sd(points):
        return np.exp(0.7 * np.sin(points[:, 0] / 200))

    def ranges(points):
        return np.exp(0.9 * np.cos(points[:, 1] / 250))

    table = uneven(anywhere(3000), sd, ranges, noise=0.05, length=30)
    found = jg.kriging.fit("v ~ 1", table, covariance="nonstationary").surfaces(table)
    for name in ("sd", "range"):
        truth, estimate = np.log(table[name]), np.log(found[name].values)
        assert np.corrcoef(truth, estimate)[0, 1] > 0.95 and np.sqrt(np.mean((estimate - truth) ** 2)) < 0.25
    assert np.median(found["ratio"]) > 0.85


def test_a_direction_that_turns_is_recovered():
    sites = anywhere(1500)
    angles = np.deg2rad(azimuths := 0.15 * sites[:, 0])
    along = np.column_stack([np.sin(angles), np.cos(angles)])
    matrices = 40**2 * np.eye(2) + (140**2 - 40**2) * along[:, None] * along[..., None]
    table = measured(sites, np.sum).assign(v=drawn(convolved(sites, 1.0, matrices) + 0.01 * np.eye(1500)))
    found = jg.kriging.fit("v ~ 1", table).surfaces(table)
    assert np.median(np.abs((found["azimuth"] - azimuths + 90) % 180 - 90)) < 8
    assert np.median(found["ratio"]) == pytest.approx(40 / 140, abs=0.12)


def test_only_what_is_asked_for_varies(survey):
    def surfaces(**options):
        return jg.kriging.fit("v ~ 1", survey[0], covariance=Nonstationary(BASE, **options)).surfaces(survey[0])

    some = surfaces(vary="variance")
    assert np.ptp(some["nugget_sd"].values) < 1e-9 and np.allclose(some["ratio"], 1) and some["sd"].std() > 0.3
    assert surfaces(penalty=1e6)["sd"].std() < 0.1 * some["sd"].std()
    assert np.allclose(jg.kriging.fit("v ~ 1", survey[0], anisotropic=False).surfaces(survey[0])["ratio"], 1)


@pytest.mark.unoptimised
def test_a_spherical_model_may_vary_in_its_variance(survey):
    form = Nonstationary(Spherical(1, 200) + Nugget(0.1), vary=("variance", "nugget"))
    found = jg.kriging.fit("v ~ 1", survey[0][:300], covariance=form).surfaces(survey[1])
    assert np.corrcoef(np.log(found["sd"]), np.log(survey[1]["sd"]))[0, 1] > 0.9


def test_programs_that_use_the_covariance_go_on_working(survey, fit):
    known, model = survey[0], fit.covariance
    variogram = jg.variogram.estimate("v ~ 1", known, max_distance=120, lags=6)
    np.testing.assert_allclose(model.variogram(variogram.lags(variogram.table)), variogram.table["classic"], rtol=0.3)
    assert variogram.plot(model).axes and variogram.fit(model).is_stationary
    assert fit.summary()["value"][["sill", "range", "nugget"]].tolist() == [
        model.parts[0].sill,
        model.parts[0].range,
        model.nugget,
    ]
    sd = jg.network.design(model, (0, 0, 1000, 1000), 25, cells=400).sd
    assert sd.sel(x=slice(800, None)).mean() > 3 * sd.sel(x=slice(None, 200)).mean()
    far = (1e5, 1e5, 1e5 + 1000, 1e5 + 1000)
    np.testing.assert_allclose(*(jg.network.design(own, far, 25, cells=400).sd for own in (model, model.base)))


def test_a_network_puts_its_stations_where_the_field_varies(fit):
    stations = jg.network.place(fit.covariance, (0, 0, 1000, 1000), 12, cells=400).stations
    assert stations["x"].mean() > 600


@pytest.mark.unoptimised
def test_areas_and_blocks_are_less_certain_where_the_field_varies(fit):
    areas = fit.aggregate([(50, 400, 150, 500), (850, 400, 950, 500)])
    blocks = fit.predict(pd.DataFrame({"x": [100, 900], "y": 450}), block=100)
    np.testing.assert_allclose(blocks["prediction"], areas["prediction"], atol=0.3 * areas["sd"].max().item())
    np.testing.assert_allclose(blocks["sd"], areas["sd"], rtol=0.15)
    assert areas["sd"][1] > 3 * areas["sd"][0]


def test_it_is_saved_whole(survey, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jg.load(tmp_path / "fit.nc")
    assert loaded.covariance == fit.covariance and loaded.predict(survey[1]).equals(fit.predict(survey[1]))


def test_figures_show_the_surfaces_and_uneven_coverage(survey, fit):
    figure = fit.plot_surfaces()
    assert [axes.get_title().split("\n")[0] for axes in figure.axes[:2]] == ["v: sd", "v: range"]
    assert len(figure.axes[1].collections[-1].get_segments()) == 64
    plain = jg.kriging.fit("v ~ 1", survey[0], covariance="exponential")
    for own, verdict in ((plain, "uneven"), (fit, "no clear difference")):
        assert own.plot_diagnostics().axes[4].get_title().startswith(f"Coverage by region:\n{verdict}")
    skewed = survey[0].assign(v=np.exp(survey[0]["v"] / survey[0]["sd"]))
    figure = jg.kriging.fit("v ~ 1", skewed, covariance="exponential").plot_diagnostics()
    assert figure.axes[5].get_title().startswith("Coverage by predicted level:\nuneven")
    with pytest.raises(ValueError, match="covariance='nonstationary'"):
        plain.surfaces()


@pytest.mark.parametrize("high", [(1000,), (1000, 1000, 500)])
def test_on_a_transect_and_in_three_dimensions(high):
    table, coords = uneven(anywhere(1400, high), rising, length=200), list("xyz")[: len(high)]
    fit = jg.kriging.fit("v ~ 1", table[:600], coords)
    assert coverage(fit, table[600:], "x").between(0.9, 0.99).all() and fit.plot_surfaces().axes


@pytest.mark.parametrize("west, south, side", [(170, 40, 20), (-180, -90, 360)])
def test_on_the_globe(west, south, side):
    places = anywhere(1500, (side, min(side, 180))) + np.array([west, south])
    points = 500 * unit_vectors(places) * max(100 / side, 1)
    sd = 10 ** ((places[:, 1] - south) / min(side, 180))
    values = sd * drawn(np.exp(-cdist(points, points) / 150) + 0.02 * np.eye(1500))
    table = pd.DataFrame({"lon": (places[:, 0] + 180) % 360 - 180, "lat": places[:, 1], "v": values})
    fit = jg.kriging.fit("v ~ 1", table[:700], jg.lonlat())
    assert 0.92 < jg.scores(fit.validate(table[700:]))["coverage"] < 0.98 and fit.plot_surfaces(table).axes
    assert np.corrcoef(np.log(fit.surfaces(table)["sd"]), np.log(sd))[0, 1] > 0.9
    # Other sites are measured from another origin, and must meet the same surfaces.
    other = jg.kriging.fit("v ~ 1", table.nlargest(200, "lat"), jg.lonlat(), covariance=fit.covariance)
    for name in ("sd", "range", "ratio"):
        np.testing.assert_allclose(other.surfaces(table)[name], fit.surfaces(table)[name], rtol=1e-6)
    # Like any covariance, it takes km in a pure function.
    with jax.enable_x64(True):
        variances = fit.covariance.continuous(fit.sample.sites, fit.sample.sites)
    np.testing.assert_allclose(np.sqrt(variances), fit.surfaces(table[:700])["sd"])
    with pytest.warns(jg.JaxgeoWarning, match="stationary average"):
        assert jg.network.design(fit.covariance, (0, 0, 1000, 1000), 9, cells=100).sd.min() > 0


@pytest.mark.parametrize(
    "formula, covariance", [("v ~ 1", Nonstationary(BASE, covariates="u")), ("v ~ 1 + nonstationary(u)", None)]
)
def test_the_variance_follows_a_covariate(formula, covariance, tmp_path):
    table = uneven(anywhere(1200), lambda points: 1.0, length=30).assign(u=surface([15, 15])(anywhere(1200)))
    table["v"] *= np.exp(0.6 * table["u"])
    fit, new = jg.kriging.fit(formula, table[:600], covariance=covariance), table[600:]
    assert np.polyfit(new["u"], np.log(fit.surfaces(new)["sd"]), 1)[0] == pytest.approx(0.6, abs=0.1)
    assert coverage(fit, new[new["u"].abs() < 2], "u").between(0.9, 0.99).all()
    fit.save(tmp_path / "fit.nc")
    for same in (jg.load(tmp_path / "fit.nc"), jg.kriging.fit("v ~ 1", table[:600], covariance=fit.covariance)):
        np.testing.assert_allclose(same.predict(new)["sd"], fit.predict(new)["sd"], rtol=1e-9)
    with pytest.raises(ValueError, match="'u'"):
        fit.predict(new[["x", "y"]])


@pytest.mark.unoptimised
@pytest.mark.parametrize("term", ["(1 | g)", "spatial(u)"])
def test_with_random_terms_and_known_errors(survey, term):
    random, table = np.random.default_rng(0), pd.concat(survey)[:1100]
    table = table.assign(g=table.index % 12, u=random.normal(size=1100), known=random.uniform(0, 0.05, 1100))
    table["v"] += np.sqrt(table["known"]) * random.normal(size=1100)
    table["v"] += (
        random.normal(size=12)[table["g"]] if "g" in term else table["u"] * surface([300, 300])(table[["x", "y"]]) / 2
    )
    fit = jg.kriging.fit(f"v ~ u + {term}", table[:400], covariance="nonstationary", error_variance="known")
    assert 0.9 < jg.scores(fit.validate(table[400:]))["coverage"] < 0.98
    assert np.corrcoef(np.log(fit.surfaces(table)["sd"]), np.log(table["sd"]))[0, 1] > 0.85


def test_fit_each_and_variograms_agree_with_fit(survey):
    table = pd.concat([survey[0][:400].assign(day=0), measured(anywhere(400), surface([80, 80])).assign(day=1)])
    fits = jg.kriging.fit_each("v ~ 1", table, by="day")
    assert (
        fits[0].covariance == jg.kriging.fit("v ~ 1", survey[0][:400]).covariance and fits[1].covariance.is_stationary
    )
    found = jg.variogram.estimate("v ~ 1", survey[0][:400]).fit("nonstationary", "reml")
    places = np.array([[100.0, 500.0], [900.0, 500.0]])
    np.testing.assert_allclose(np.diagonal(found(places)), np.diagonal(fits[0].covariance(places)), rtol=0.3)


@pytest.mark.parametrize(
    "formula, options, words",
    [
        (["v ~ 1", "sd ~ 1"], {"covariance": "nonstationary"}, "one response in space"),
        ("v ~ 1", {"covariance": "nonstationary", "time": "sd"}, "one response in space"),
        ("v ~ 1", {"covariance": Nonstationary(BASE) + Nugget(1)}, "whole covariance"),
        ("v ~ 1", {"covariance": Separable(Nonstationary(BASE), BASE), "time": "sd"}, "whole covariance"),
        ("v ~ nonstationary(sd)", {"covariance": "spherical"}, r"Leave out the nonstationary\(\) terms"),
        ("v ~ nonstationary(range)", {}, "is constant"),
        ("v ~ nonstationary(x) + nonstationary(log(sd))", {}, "collinear"),
        ("v ~ nonstationary(sd, x)", {}, "once for each covariate"),
        ("v ~ 1", {"covariance": Nonstationary(BASE, covariates="depth")}, "depth"),
    ],
)
def test_faults_are_named(survey, formula, options, words):
    with pytest.raises(ValueError, match=words):
        jg.kriging.fit(formula, survey[0][:50], **options)


@pytest.mark.study
def test_many_sites_of_a_smooth_field_get_a_smooth_model():
    table = measured(anywhere(9000), np.sum)
    source = jg.kriging.fit("v ~ 1", table[:1], covariance=Matern(1.0, 25.0, 1.5) + Nugget(0.005), mean=0)
    table["v"] = source.simulate(table, 1, conditional=False)[0]
    fit, rough = (jg.kriging.fit("v ~ 1", table[:6000], covariance=own) for own in (None, "exponential"))
    assert fit.covariance.parts[0].smoothness == 1.5 and error(fit, table[6000:]) < 0.97 * error(rough, table[6000:])


@pytest.mark.study
def test_walker_lake_is_covered_in_every_tile(shared):
    table = pd.read_csv(shared / "data/walker_exhaustive.csv.gz")
    checked = jg.kriging.fit("V ~ 1", table[::7]).validate(table[3::7])
    inside = checked["observed"].between(checked["lower"], checked["upper"])
    tiles = inside.groupby([pd.cut(checked["x"], 4), pd.cut(checked["y"], 4)], observed=True).mean()
    assert jg.scores(checked)["crps"] <= 50 and tiles.between(0.88, 0.99).all()


@pytest.mark.study
def test_modis_is_predicted_as_well_as_by_one_variance(shared):
    table = pd.read_csv(shared / "data/modis_temperature.csv.gz")
    fit = jg.kriging.fit("temp ~ 1", table.query("set == 'fit'"), jg.lonlat())
    scores = jg.scores(fit.validate(table.query("set != 'fit'")))
    assert scores["rmspe"] <= 1.33 and scores["crps"] <= 0.71
