"""Fitting a deformation, and predicting from it."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

import jaxgeo as jg
from tests.outcomes import check_distribution

QUIET = pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")


@pytest.fixture(scope="module")
def fit(truth):
    return jg.deformation.fit(truth.series, truth.sites, progress=False)


def test_the_truth_is_recovered_with_honest_intervals(fit, truth):
    # The truth, moved by the similarity that puts the two fixed sites in their places.
    every, pair = np.vstack([truth.points, truth.others]), list(fit.fixed)
    images, places = truth.image(every) @ [1, 1j], every @ [1, 1j]
    images = places[pair[0]] + (images - images[pair[0]]) * np.diff(places[pair]) / np.diff(images[pair])
    position, variance = fit.position(every), fit.variance(every)
    for result, exact in ((position, np.array([images.real, images.imag])), (variance, truth.variance(every))):
        assert ((result["lower"] - 1e-6 <= exact) & (exact <= result["upper"] + 1e-6)).mean() > 0.88
    assert np.abs(position["prediction"] - [images.real, images.imag]).mean() < 0.45 * np.abs(places - images).mean()
    assert np.corrcoef(variance["prediction"], truth.variance(every))[0, 1] > 0.9
    row = fit.summary().loc["nugget"]
    assert row["q025"] < 0.2 < row["q975"] and fit.fold_probability < 0.1


def test_correlations_at_new_sites_beat_the_best_stationary_model(fit, truth):
    exact, points = truth.correlation(truth.others), truth.others

    def errors(p):
        warped = points @ [[p[0], p[1]], [0, p[2]]]
        return (np.exp(-(cdist(warped, warped) ** p[3])) - exact).ravel()

    best = least_squares(errors, [0.02, 0, 0.02, 1], x_scale="jac")  # anisotropic, and fitted to the truth itself
    assert np.linalg.norm(fit.correlation(points) - exact) < np.linalg.norm(best.fun)
    row = fit.correlation_with(points[0], points)
    np.testing.assert_allclose(row["prediction"], fit.correlation(points)[0], atol=0.01)


def test_time_slices_are_calibrated(fit, truth):
    results = [fit.predict(truth.others, time=time) for time in range(25)]
    errors = (truth.unseen[:25] - [r["prediction"] for r in results]) / [r["sd"] for r in results]
    assert errors.std() == pytest.approx(1, abs=0.15)
    assert fit.predict(jg.grid(truth.sites, 20), time=3)["prediction"].dims == ("y", "x")
    with pytest.raises(ValueError, match="time must label one row"):
        fit.predict(truth.others, time=400)


def test_leaving_out_a_site(fit):
    table = fit.cross_validate()
    scores = jg.scores(table)
    assert len(table) == 8000 and scores["coverage"] == pytest.approx(0.95, abs=0.02) and scores["r2"] > 0.4


def test_kriging_takes_the_covariance(fit, truth, tmp_path, x64):
    matrix = np.asarray(fit.covariance(truth.others)) - fit.covariance.nugget * np.eye(12)
    sd = np.sqrt(matrix.diagonal())
    np.testing.assert_allclose(matrix / np.outer(sd, sd), fit.correlation(truth.others), atol=0.01)
    data, new = truth.sites.assign(z=truth.series.iloc[0].to_numpy())[3:], dict(zip("xy", truth.others.T, strict=True))
    kriging = jg.kriging.fit("z ~ 1", data, covariance=fit.covariance, mean=10)
    weights = np.linalg.solve(fit.covariance(truth.points[3:]), fit.covariance(truth.points[3:], truth.others))
    np.testing.assert_allclose(kriging.predict(new)["prediction"], 10 + (data["z"].to_numpy() - 10) @ weights)
    kriging.save(tmp_path / "k.nc")
    assert jg.load(tmp_path / "k.nc").predict(new).equals(kriging.predict(new)) and "Deformed" in repr(kriging)


def test_figures_and_arviz(fit):
    assert [len(figure.axes) for figure in (fit.plot(), fit.plot_correlation(), fit.plot_variance())] == [2, 2, 4]
    assert fit.idata.posterior["xi"].dims == ("chain", "draw", "site", "axis")


@QUIET
def test_saved_chains_go_on_as_one_run(truth, tmp_path):
    short, long = (jg.deformation.fit(truth.series, truth.sites, draws=n, chains=2, progress=False) for n in (10, 20))
    short.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(jg.load(tmp_path / "fit.nc").resume(10, progress=False).draws["xi"], long.draws["xi"])


def test_units_and_covariance_input_only_rescale(truth):
    first = jg.deformation.fit(truth.series, truth.sites, sampler="map")
    moved = truth.sites.assign(x=truth.sites["x"] * 1000 + 5e6, y=truth.sites["y"] * 1000)
    second = jg.deformation.fit(100 * truth.series.cov(), moved, times=400, sampler="map")
    np.testing.assert_allclose(second.correlation(), first.correlation(), atol=1e-3)
    np.testing.assert_allclose(second.parameters["nu"], 100 * first.parameters["nu"], rtol=3e-3)
    np.testing.assert_allclose(second.parameters["xi"], 1000 * first.parameters["xi"] + [5e6, 0], atol=100)


@QUIET
def test_gaps_and_fewer_times_than_sites(truth):
    series = truth.series[:15].mask(np.random.default_rng(0).uniform(size=(15, 20)) < 0.1)
    fit = jg.deformation.fit(series, truth.sites, sampler="map", variance="constant", correlation="exponential")
    assert np.abs(fit.correlation() - truth.correlation(truth.points)).mean() < 0.15
    assert np.isfinite(fit.predict(truth.others, time=0).to_dataarray()).all()


@pytest.mark.study
@QUIET
def test_both_samplers_give_the_same_posterior(truth):
    few = {"series": truth.series.iloc[:60, [0, 2, 4, 11, 15, 19]], "sites": truth.sites, "progress": False}
    nuts = jg.deformation.fit(**few, draws=1000, chains=2).summary()
    walk = jg.deformation.fit(**few, sampler="metropolis", draws=1500, thin=20, chains=2).summary()
    errors = (nuts["mean"] - walk["mean"]) / np.sqrt(nuts["sd"] ** 2 / nuts["ess"] + walk["sd"] ** 2 / walk["ess"])
    assert walk["ess"].min() > 100 and errors.abs().max() < 4
    np.testing.assert_allclose(walk["q975"] - walk["q025"], nuts["q975"] - nuts["q025"], rtol=0.25)


def test_the_kernel_runs_under_numpyro(truth, x64):
    network, priors = jg.deformation.prepare(
        truth.series.iloc[:, :8], truth.sites, variance="constant", correlation="exponential"
    )
    kernel = jg.deformation.MetropolisWithinGibbs(jg.deformation.model)
    mcmc = MCMC(kernel, num_warmup=1500, num_samples=500, num_chains=2, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), network, priors, extra_fields=("accept_prob",))
    draws = mcmc.get_samples()
    assert draws["xi"].shape == (1000, 8, 2) and 0.2 < mcmc.get_extra_fields()["accept_prob"].mean() < 0.6
    assert np.exp(draws["log_nu"]).mean() + draws["nugget"].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.study
def test_four_chains_converge_on_the_ozone_network():
    series, sites = jg.datasets.ozone()
    with pytest.warns(jg.JaxgeoWarning, match="folds over"):
        fit = jg.deformation.fit(series.dropna(axis=1), sites, jg.lonlat(), progress=False)
    assert fit.draws["xi"].shape[::2] == (4, 67) and fit.summary()["rhat"].max() < 1.02


def test_a_variance_field_copes_with_a_constant_variance(truth):
    series = truth.series / np.sqrt(truth.variance(truth.points) + 0.2)
    variance = jg.deformation.fit(series, truth.sites, progress=False).variance()
    assert float(variance["prediction"].std()) < 0.05


def test_the_verbs_of_a_distribution(fit, truth):
    new, grid = pd.DataFrame(truth.others, columns=["x", "y"]), jg.grid(truth.sites, 5)
    check_distribution(fit, new, grid, [(10, 10, 50, 50), (60, 20, 90, 90)], time=3)
    replicates, observed = fit.idata.posterior_predictive["variance"], fit.idata.observed_data["variance"]
    assert 0.25 < (replicates < observed).mean() < 0.75


def test_a_small_area_is_as_uncertain_as_its_one_cell(fit, truth):
    grid = jg.grid(truth.sites, 5)
    cell = fit.predict(grid.isel(x=[6], y=[7]), time=3, target="signal").squeeze()
    x, y = cell["x"].item(), cell["y"].item()
    area = fit.aggregate([(x - 1, y - 1, x + 1, y + 1)], grid, time=3).squeeze()
    for name in ("prediction", "sd", "lower", "upper"):
        assert abs(area[name] - cell[name]) < (0.05 if name == "sd" else 0.15) * cell["sd"]
