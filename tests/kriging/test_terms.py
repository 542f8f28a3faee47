"""Kriging with random terms, against the textbook equations, a likelihood that is written apart, mgcv and spmodel."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget, Separable
from tests import terms
from tests.surveys import anywhere, kriged, network, surface
from tests.terms import NUGGET, RANGE, SILL, TERMS, design, elsewhere, survey, with_values

MAIN = Exponential(SILL, RANGE) + Nugget(NUGGET)
MIXED = ["(u | vessel)", "(1 | haul)", "spatial(u)", "spatial(by=year, dynamics='ar1')", "walk(year)"]

pytestmark = pytest.mark.unoptimised


def held(chosen, data, **options):
    formula = " + ".join(["z ~ u", *chosen])
    return jg.kriging.fit(formula, data, covariance=MAIN, term_parameters=terms.parameters(chosen), **options)


def by_equations(chosen, data, new, wanted=None):
    """The mean and covariance of the signal; or of the `wanted` term alone."""
    matrix = terms.covariance(chosen, data, data) + NUGGET * np.eye(len(data))
    between = TERMS[wanted][1] if wanted else lambda a, b: terms.covariance(chosen, a, b)
    trend = design(new) * (not wanted)
    return kriged(matrix, between(data, new), between(new, new), design(data), trend, data["z"].to_numpy())


def assert_same(result, mean, covariance, **tolerance):
    np.testing.assert_allclose(result["prediction"], mean, **tolerance or {"atol": 1e-8})
    np.testing.assert_allclose(result["sd"], np.sqrt(np.diagonal(covariance)), **tolerance or {"atol": 1e-8})


@pytest.fixture(scope="module")
def mixed():
    data = with_values(MIXED, survey(90))
    return data, held(MIXED, data)


@pytest.mark.parametrize("term", TERMS)
def test_held_parameters_give_the_kriging_equations(term):
    data, new = with_values([term], survey(90)), elsewhere()
    assert_same(held([term], data).predict(new, target="signal"), *by_equations([term], data, new))


def test_a_walk_with_more_times_than_columns_is_exact_too():
    data, new = with_values([], survey(90)), elsewhere().assign(day=np.linspace(-20, 130, 24))
    fit = jg.kriging.fit("z ~ u + walk(day)", data, covariance=MAIN, term_parameters={"sigma2[walk(day)]": 0.1})
    per_day = 0.1 / np.median(np.diff(np.sort(data["day"])))

    def between(a, b):
        return terms.covariance([], a, b) + per_day * terms.walk(a, b, "day", 50)

    matrix = between(data, data) + NUGGET * np.eye(90)
    expected = kriged(matrix, between(data, new), between(new, new), design(data), design(new), data["z"].to_numpy())
    assert_same(fit.predict(new, target="signal"), *expected, atol=1e-6)


def test_terms_combine_and_each_can_be_shown_alone(mixed):
    (data, fit), new = mixed, elsewhere()
    assert_same(fit.predict(new, target="signal"), *by_equations(MIXED, data, new))
    for term in MIXED[1:4]:
        assert_same(fit.term(term, new), *by_equations(MIXED, data, new, term), atol=1e-7)
    assert_same(fit.term(["(1|vessel)", "(u | vessel)"], new), *by_equations(MIXED, data, new, MIXED[0]), atol=1e-7)
    without_field = fit.term(["Intercept", "u", "(1 | vessel)", *MIXED], new)["prediction"]
    matrix = terms.covariance(MIXED, data, data) + NUGGET * np.eye(90)
    field = kriged(matrix, terms.covariance([], data, new), 0, design(data), 0 * design(new), data["z"].to_numpy())[0]
    np.testing.assert_allclose(without_field + field, fit.predict(new)["prediction"], atol=1e-7)


def test_a_term_needs_only_its_own_columns(mixed):
    fit, new = mixed[1], elsewhere()
    alone = fit.term("(1 | haul)", new[["haul"]])
    assert "x" not in alone.coords and alone["haul"].values.tolist() == new["haul"].tolist()
    np.testing.assert_allclose(alone["sd"], fit.term("(1 | haul)", new)["sd"], atol=1e-7)
    np.testing.assert_allclose(alone["sd"][new["haul"].to_numpy() > 100], 0.7**0.5, atol=1e-7)
    slope = fit.term("spatial(u)", jg.grid(new, 5), coefficient=True)
    at_one = fit.term(["u", "spatial(u)"], jg.grid(new, 5).assign(u=1.0))
    xr.testing.assert_allclose(slope, at_one)
    with pytest.raises(ValueError, match=r"spatial\(u\)"):
        fit.term("spatial(v)", new)
    with pytest.raises(ValueError, match="coefficient=True is for terms that multiply one covariate"):
        fit.term("u", new, coefficient=True)


def test_places_without_a_group_leave_its_effects_out(mixed):
    (data, fit), new = mixed, elsewhere()
    matrix = terms.covariance(MIXED, data, data) + NUGGET * np.eye(90)
    cross, own = (terms.covariance(MIXED[2:], table, new) for table in (data, new))
    expected = kriged(matrix, cross, own, design(data), design(new), data["z"].to_numpy())
    assert_same(fit.predict(new.drop(columns=["vessel", "haul"]), target="signal"), *expected)
    assert np.isfinite(fit.predict(jg.grid(data, 5).assign(u=0.0, year=2004))["sd"]).all()
    with pytest.raises(ValueError, match="no column 'year'"):
        fit.predict(new.drop(columns="year"))


def test_simulations_totals_and_validation_follow_the_equations(mixed):
    (data, fit), new = mixed, elsewhere()
    mean, covariance = by_equations(MIXED, data, new)
    sds = np.sqrt(np.diagonal(covariance))
    for neighbors in ("all", 113):  # the second draws in sequence, from the data and all earlier places
        draws = fit.simulate(new, 4000, target="signal", neighbors=neighbors).values
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sds, 0, atol=0.15)
        np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sds, sds), 0, atol=0.12)
    total = fit.aggregate({"all": (-1, -1, 11, 11)}, new.assign(size=1.0), "total", weights="size", target="signal")
    np.testing.assert_allclose([total["prediction"].item(), total["sd"].item() ** 2], [mean.sum(), covariance.sum()])
    alone = by_equations(MIXED, data[1:], data[:1])
    np.testing.assert_allclose(
        fit.cross_validate()[["prediction", "sd"]].iloc[0], [alone[0][0], (alone[1][0, 0] + NUGGET) ** 0.5]
    )
    folds = fit.cross_validate(data["vessel"])
    out = data["vessel"] == "A"
    np.testing.assert_allclose(folds["prediction"][out], by_equations(MIXED, data[~out], data[out])[0])
    np.testing.assert_array_equal(fit.predict(data[:3])["prediction"], data["z"][:3])


def test_a_fit_is_saved_and_drawn(mixed, tmp_path):
    fit = mixed[1]
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(jg.load(tmp_path / "fit.nc").predict(elsewhere()), fit.predict(elsewhere()))
    titles = [axes.get_title().replace("\n", " ") for axes in fit.plot_terms().axes if axes.get_title()]
    assert titles[:3] == ["u", "(1 | vessel)", "(u | vessel): coefficient of u"] and "walk(year)" in titles
    assert "spatial(u): coefficient of u" in titles and "spatial(by=year), year 2008" in titles
    slope = fit.term("spatial(u)", jg.grid(elsewhere(), 5), coefficient=True)
    assert (
        jg.plot.maps(slope).axes[0].get_title().replace("\n", " ") == "the coefficient of spatial(u) in z: prediction"
    )


def test_a_known_mean_leaves_the_terms_to_be_predicted():
    chosen, new = ["(1 | vessel)"], elsewhere()
    data = with_values(chosen, survey(90))
    matrix, cross = terms.covariance(chosen, data, data) + NUGGET * np.eye(90), terms.covariance(chosen, data, new)
    weights = np.linalg.solve(matrix, cross)
    mean = design(new) @ [2, 0.5] + weights.T @ (data["z"] - design(data) @ [2, 0.5])
    result = held(chosen, data, mean=[2, 0.5]).predict(new, target="signal")
    assert_same(result, mean, terms.covariance(chosen, new, new) - cross.T @ weights)


def test_with_times_anisotropy_and_several_responses():
    chosen, new = ["(1 | haul)", "spatial(u)"], elsewhere()
    data = with_values(chosen, survey(60)).assign(w=lambda table: np.cos(table["x"]).where(table.index % 3 > 0))
    main = Separable(Exponential(SILL, RANGE), Exponential(1.0, 30.0))
    ties = np.array([[1, 0.5], [0.5, 2]])
    model = Coregional(ties, main) + Coregional(NUGGET * np.eye(2), Nugget(1.0))
    values = {name.replace("[", "[z: "): x for name, x in terms.parameters(chosen).items()} | {"sigma2[w: vessel]": 0.4}
    formulas = ["z ~ u + (1 | haul) + spatial(u)", "w ~ 1 + (1 | vessel)"]
    fit = jg.kriging.fit(formulas, data, time="day", covariance=model, term_parameters=values)

    def between(a, b):
        shared = terms.covariance([], a, b) * np.exp(-np.abs(a["day"].to_numpy()[:, None] - b["day"].to_numpy()) / 30)
        own = [sum(TERMS[term][1](a, b) for term in chosen), 0.4 * terms.same(a, b, "vessel")]
        return np.block([[ties[i, j] * shared + (i == j) * own[i] for j in range(2)] for i in range(2)])

    def trend(table):
        return np.block([[design(table), np.zeros((len(table), 1))], [0 * design(table), np.ones((len(table), 1))]])

    seen = ~np.isnan(stacked := np.append(data["z"], data["w"]))
    matrix = (between(data, data) + NUGGET * np.eye(120))[np.ix_(seen, seen)]
    mean, covariance = kriged(
        matrix, between(data, new)[seen], between(new, new), trend(data)[seen], trend(new), stacked[seen]
    )
    result = fit.predict(new, target="signal")
    assert_same({name: result[name].values.ravel() for name in result}, mean, covariance)

    stretched = Exponential(SILL, RANGE).anisotropic(90, 0.5) + Nugget(NUGGET)
    options = {"covariance": stretched, "term_parameters": terms.parameters(chosen)}
    result = jg.kriging.fit("z ~ u + (1 | haul) + spatial(u)", data, **options).predict(new, target="signal")
    assert_same(result, *by_equations(chosen, data.eval("y = 2 * y"), new.eval("y = 2 * y")))


@pytest.mark.parametrize(
    "term", ["(u | vessel)", "spatial(by=year)", "spatial(by=year, dynamics='walk')", "(1 | haul)", "spatial(u)"]
)
def test_neighbours_come_close_to_all_the_data(term):
    table = survey(660)
    if "walk" in term:  # fixed stations
        table[["x", "y", "year"]] = network(110, 6) / [100, 100, 1] + [0, 0, 2001]
    table = with_values([term], table).sample(frac=1, random_state=0)
    data, new = table[60:], table[:60]
    mean, covariance = by_equations([term], data, new)
    sds = np.sqrt(np.diagonal(covariance) + NUGGET)
    result = held([term], data, neighbors=32).predict(new, target="measurement")
    ratios = result["sd"].values / sds
    # Fewer data can only widen an interval, and the mean must move by no more than that allows for.
    assert ratios.min() > 0.98 and ratios.mean() < 1.1
    assert np.mean(((result["prediction"].values - mean) / sds) ** 2) < 1.5 * np.mean(ratios**2 - 1) + 0.005


def restricted_deviance(matrix, trend, values):
    solved = np.linalg.solve(matrix, np.column_stack([trend, values]))
    gram = np.column_stack([trend, values]).T @ solved
    misfit = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    return np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram[:-1, :-1])[1] + misfit


def test_the_estimates_and_their_errors_are_those_of_reml():
    data = with_values(["(1 | vessel)", "spatial(by=year)"], survey(240, vessels=8))
    fit = jg.kriging.fit("z ~ u + (1 | vessel) + spatial(by=year)", data)
    table = fit.summary().loc[["sill", "range", "nugget", "sigma2[vessel]", "sigma2[by=year]", "range[by=year]"]]

    def matrix(logs):
        sill, length, nugget, vessels, yearly, reach = np.exp(logs)
        fields = sill * terms.field(data, data, length) + yearly * terms.field(data, data, reach) * terms.same(
            data, data, "year"
        )
        return fields + nugget * np.eye(240) + vessels * terms.same(data, data, "vessel")

    def half_deviance(logs):
        return restricted_deviance(matrix(logs), design(data), data["z"]) / 2

    logs, steps = np.log(table["value"].to_numpy()), 1e-3 * np.eye(6)
    assert half_deviance(logs) - optimize.minimize(half_deviance, logs).fun < 1e-5
    corners = [[[half_deviance(logs + a * i + b * j) for j in steps] for i in steps] for a in (1, -1) for b in (1, -1)]
    curvature = np.tensordot([1, -1, -1, 1], corners, 1) / 4e-6
    np.testing.assert_allclose(table["se"], table["value"] * np.sqrt(np.diagonal(np.linalg.inv(curvature))), rtol=0.02)
    residuals = data["z"] - design(data) @ fit.summary()["value"][-2:]
    level = np.linalg.slogdet(2 * np.pi * matrix(logs))[1] + residuals @ np.linalg.solve(matrix(logs), residuals)
    assert fit.log_likelihood == pytest.approx(-level / 2) and fit.aic == pytest.approx(level + 16)


def test_some_parameters_are_held_and_the_others_estimated():
    data = with_values(["spatial(by=year)"], survey(90))
    fit = jg.kriging.fit("z ~ u + spatial(by=year)", data, covariance=MAIN, term_parameters={"range[by=year]": 3.0})
    assert fit.covariance == MAIN and fit.term_parameters["range[by=year]"] == 3
    assert fit.summary()["se"].dropna().index.tolist() == ["sigma2[by=year]", "beta[Intercept]", "beta[u]"]
    with pytest.raises(ValueError, match=r"sigma2\[by=year\]"):
        jg.kriging.fit("z ~ spatial(by=year)", data, term_parameters={"sigma2[year]": 1.0})
    with pytest.raises(ValueError, match=r"'range\[by=year\]' must be a number in"):
        jg.kriging.fit("z ~ spatial(by=year)", data, term_parameters={"range[by=year]": -1.0})


def test_a_shared_range_is_estimated_from_both_fields():
    term = "spatial(by=year, range='shared')"
    data = with_values([term], survey(90))
    found = jg.kriging.fit(f"z ~ u + {term}", data, covariance="exponential").summary()["value"][:4]

    def deviance(logs):
        sill, length, nugget, yearly = np.exp(logs)
        matrix = terms.field(data, data, length) * (sill + yearly * terms.same(data, data, "year")) + nugget * np.eye(
            90
        )
        return restricted_deviance(matrix, design(data), data["z"])

    assert deviance(np.log(found)) - optimize.minimize(deviance, np.log([SILL, RANGE, NUGGET, 0.6])).fun < 1e-4
    with pytest.raises(ValueError, match=r"spatial\(by=year\) is to share the main field's range, and that has none"):
        jg.kriging.fit(f"z ~ u + {term}", data, covariance="nugget")


def test_a_term_that_vanishes_is_reported():
    data = with_values([], survey(90))
    both = pd.concat([data.assign(lab="A"), data.assign(lab="B")], ignore_index=True)  # the two agree exactly
    with pytest.warns(jg.JaxgeoWarning, match=r"sigma2\[lab\] is estimated as zero, so \(1 \| lab\) adds nothing"):
        jg.kriging.fit("z ~ u + (1 | lab)", both, covariance=MAIN)


def test_each_group_of_many_fits_keeps_its_terms(tmp_path):
    data = with_values(["(1 | vessel)"], survey(180)).assign(half=np.arange(180) % 2)
    jg.kriging.fit_each("z ~ u + (1 | vessel)", data, by="half", covariance=MAIN).save(tmp_path / "fits.nc")
    alone = jg.kriging.fit("z ~ u + (1 | vessel)", data[1::2], covariance=MAIN)
    pd.testing.assert_frame_equal(jg.load(tmp_path / "fits.nc")[1].summary(), alone.summary())


def test_smooths_agree_with_mgcv(meuse):
    """mgcv 1.8-41 gave these for gam(log(zinc) ~ s(dist) + s(elev), method = "REML"), by predict(type = "terms")."""
    fit = jg.kriging.fit("log(zinc) ~ s(dist) + s(elev)", meuse, covariance="nugget")
    places = pd.DataFrame({"dist": [0, 0.1, 0.3, 0.5, 0.8], "elev": [5.5, 7, 8, 9, 10.4]})
    expected = {
        "s(dist)": [[0.8022, 0.2767, -0.3920, -0.3821, -0.7087], [0.0699, 0.0421, 0.0473, 0.0758, 0.1648]],
        "s(elev)": [[0.6954, 0.2953, 0.0329, -0.2096, -0.5413], [0.1006, 0.0390, 0.0160, 0.0282, 0.0903]],
    }
    for term, values in expected.items():
        np.testing.assert_allclose(fit.term(term, places)[["prediction", "sd"]].to_dataarray(), values, atol=3e-4)
    assert fit.covariance.nugget == pytest.approx(0.1272923, rel=1e-4)
    assert fit.anova()["df"].tolist() == [1, 6, 2] and fit.anova()["p"].max() < 1e-8  # its Ref.df are 5.43 and 1.63


def test_a_cyclic_smooth_agrees_with_mgcv(meuse):
    """The same for s(angle, bs = "cc", k = 40), with even knots from 0 to 360. Its basis differs from ours."""
    data = meuse.assign(angle=np.degrees(np.arctan2(meuse["y"] - 331_600, meuse["x"] - 180_000)) % 360)
    fit = jg.kriging.fit("log(zinc) ~ s(angle, k=40, period=360)", data, covariance="nugget")
    result = fit.term("s(angle)", pd.DataFrame({"angle": [0, 60, 150, 230, 300]}))
    errors = np.array([0.2686, 0.0751, 0.2603, 0.0953, 0.2216])
    np.testing.assert_allclose(
        (result["prediction"] - [-0.6852, 0.2946, 0.2572, -0.0177, -0.6487]) / errors, 0, atol=0.05
    )
    np.testing.assert_allclose(result["sd"], errors, rtol=0.02)


def test_moss_agrees_with_spmodel(shared):
    data = pd.read_csv(shared / "data/moss.csv")
    table = jg.kriging.fit("log_zinc ~ log_distance + (1 | sample)", data).summary()
    theirs = [0.3153, 10_834, 0.02094, 0.07995]
    np.testing.assert_allclose(table["value"][:2], theirs[:2], rtol=0.05)
    assert table.loc["nugget", "value"] == pytest.approx(theirs[2], rel=0.01)
    np.testing.assert_allclose(table[["value", "se"]][4:], [[9.661, 0.268], [-0.5503, 0.0207]], rtol=0.01)

    def deviance(sill, length, nugget, samples):
        matrix = (
            sill * terms.field(data, data, length) + nugget * np.eye(365) + samples * terms.same(data, data, "sample")
        )
        return restricted_deviance(matrix, np.column_stack([np.ones(365), data["log_distance"]]), data["log_zinc"])

    # spmodel stops a little short of the optimum, at which the variance of the samples is 1.04 % above its own.
    best = optimize.minimize(lambda logs: deviance(*np.exp(logs)), np.log(theirs))
    np.testing.assert_allclose(table["value"][:4], np.exp(best.x), rtol=2e-3)
    assert deviance(*table["value"][:4]) < deviance(*theirs)


@pytest.mark.study
def test_thousands_of_levels_are_estimated_and_predicted_through_neighbours():
    random = np.random.default_rng(0)
    table = pd.DataFrame(anywhere(12_000), columns=["x", "y"]).assign(lab=random.integers(3000, size=12_000))
    table["z"] = (
        surface([80, 80])(table[["x", "y"]]) + random.normal(0, 0.7, 3000)[table["lab"]] + random.normal(0, 0.3, 12_000)
    )
    fit = jg.kriging.fit("z ~ (1 | lab)", table[2000:])
    assert fit.term_parameters["sigma2[lab]"] == pytest.approx(0.49, rel=0.1)
    assert fit.covariance.nugget == pytest.approx(0.09, rel=0.25)
    assert jg.scores(fit.validate(table[:2000]))["coverage"] == pytest.approx(0.95, abs=0.015)
