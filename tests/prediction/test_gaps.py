"""The choice of a model where the sites leave wide gaps."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.core.neighbours.gap_width import wide_gap
from jaxgeo.core.neighbours.search import Layers, Sectors, spacing
from jaxgeo.covariance import Exponential, Nugget
from jaxgeo.prediction.validation.block_validation import GapValidation
from tests.surveys import anywhere, boreholes, error, lines, measured, surface


@pytest.mark.parametrize("axes, radius", [(2, np.inf), (2, 150), (3, np.inf)])
def test_the_octant_search_is_that_of_a_full_sort(axes, radius):
    sites, points = anywhere(400, [1000] * axes), anywhere(60, [1200] * axes, seed=5) - 100
    found = Sectors(sites, 3 * 2**axes - 2, radius, limit=3, axes=axes).near(points)
    for point, own, distances in zip(points, found, cdist(points, sites), strict=True):
        sectors, kept = [tuple(side) for side in sites > point], []
        for row in np.argsort(distances):
            if distances[row] <= radius and sum(sectors[other] == sectors[row] for other in kept) < 3:
                kept.append(row)
        assert list(own[own >= 0]) == kept[: len(own)]


def test_kriging_by_octants_uses_just_those_sites(tmp_path):
    data, model = measured(lines(2, 100), surface([300, 300])), Exponential(1, 300) + Nugget(0.04)
    place = {"x": [500.0], "y": [100.0]}
    jg.kriging.fit("v ~ 1", data, covariance=model, octant=2).save(tmp_path / "fit.nc")
    by_hand = jg.kriging.fit("v ~ 1", data[abs(data["x"] - 500) < 20], covariance=model).predict(place)
    result = jg.load(tmp_path / "fit.nc").predict(place)
    np.testing.assert_allclose(result.to_array(), by_hand.to_array(), rtol=1e-9)


@pytest.mark.parametrize("each", [300, 20_000])
def test_automatic_neighbours_reach_the_lines_on_both_sides(each):
    sites, places = lines(3, each), anywhere(300)
    offsets = sites[Layers(sites, 32).near(places), 1] - places[:, 1:]
    assert (offsets.min(axis=1) < 0).all() and (offsets.max(axis=1) > 0).all()


def test_automatic_neighbours_reach_several_boreholes():
    sites = boreholes(12, 400)
    holes = Layers(sites, 32).near(anywhere(200, (500, 500, 400)) + np.array([250, 250, 0])) // 400
    assert min(len(set(own)) for own in holes) >= 3


def test_only_gaps_far_above_the_spacing_count():
    even, sites = anywhere(1000), lines(5, 500)
    assert wide_gap(even, spacing(even)) is None
    assert wide_gap(sites, spacing(sites)) == pytest.approx(125 / 3**0.5, rel=0.25)


def test_held_out_sites_are_about_as_far_from_their_neighbours_as_a_map_is():
    sites = lines(5, 500)
    held, near = GapValidation.of(sites, 72, 500)
    nearest = np.linalg.norm(sites[near] - sites[held, None], axis=2).min(axis=1)
    assert 0.5 < np.sqrt(np.mean(nearest**2)) / 72 < 1.5


@pytest.mark.study
def test_a_thin_plate_between_survey_lines_stays_near_the_surface():
    def truth(points):
        return np.sin(points[:, 0] / 300) * np.cos(points[:, 1] / 430)

    fit = jg.rbf.fit("v ~ x + y", measured(lines(4, 260), truth, noise=0.02), kernel="TPS")
    assert error(fit, measured(anywhere(300), truth, noise=0)) < 0.05 and "across gaps" in repr(fit)


def test_simulation_between_lines_is_conditioned_on_both():
    data = measured(lines(2, 400), lambda points: points[:, 1] / 250, noise=0)
    fit = jg.kriging.fit("v ~ 1", data, covariance=Exponential(1, 3000) + Nugget(0.01), mean=0)
    place = {"x": [500.0], "y": [300.0]}
    draws = fit.simulate(place, 2000, neighbors=32)
    assert abs(draws.mean() - fit.predict(place)["prediction"].item()) < 0.06


@pytest.mark.study(but="kriging")
@pytest.mark.parametrize("method, options", [("kriging", {}), ("regression", {"sampler": "laplace"})])
def test_a_second_structure_is_found_in_clusters(method, options):
    short, long = surface([4, 4], 1), surface([500, 500], 2)

    def truth(points):
        return 1.5 * short(points) + 1.2 * long(points)

    sites = anywhere(45, seed=3).repeat(14, axis=0) + np.random.default_rng(0).normal(0, 2.5, (630, 2))
    data, new = measured(sites, truth, 0.1), measured(anywhere(1500), truth, 0.1)
    fit = getattr(jg, method).fit("v ~ 1", data, **options)
    true = Exponential(2.25, 4) + Exponential(1.44, 500) + Nugget(0.01)
    assert "a second structure" in repr(fit)
    assert error(fit, new) < 1.03 * error(jg.kriging.fit("v ~ 1", data, covariance=true), new)


@pytest.mark.study(but="regression")
@pytest.mark.parametrize(
    "method, options",
    [
        ("kriging", {}),
        ("regression", {"sampler": "laplace", "neighbors": 10}),
        ("btg", {"transform": "yeo_johnson", "lambda_range": 1}),
    ],
)
def test_a_covariate_that_acts_only_over_long_distances_is_used_across_gaps(method, options, tmp_path):
    regional, rough = surface([60, 60], 1), surface([15, 15], 2)

    def survey(points):
        table = measured(points, lambda x: 2 * regional(x) + 0.7 * rough(x), 0.1)
        return table.assign(u=regional(points) + 0.4 * np.random.default_rng(1).normal(size=len(points)))

    data, new = survey(lines(4, 400)), survey(anywhere(1000))
    getattr(jg, method).fit("v ~ u", data, **options).save(tmp_path / "fit.nc")
    fit, plain = jg.load(tmp_path / "fit.nc"), np.polyval(np.polyfit(data["u"], data["v"], 1), new["u"])
    assert "least-squares trend" in repr(fit) and (method == "btg" or "beta[u]" in fit.summary().index)
    assert error(fit, new) < 1.03 * np.sqrt(np.mean((plain - new["v"]) ** 2))
    assert jg.scores(fit.predict(new), new["v"])["coverage"] > 0.85
