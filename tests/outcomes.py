"""What counts as a clear error."""

import warnings
from contextlib import contextmanager

import numpy as np

import jaxgeo as jg
from jaxgeo.core.messages import is_refusal


@contextmanager
def result_or_clear_error():
    """Let pass only a ValueError that jaxgeo's own code words and raises, and only jaxgeo's own warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", jg.JaxgeoWarning)
            yield
    except ValueError as error:
        if not is_refusal(error):
            raise


def check_distribution(fit, new, grid, areas, **options):
    """What every fit with a predictive distribution promises of its verbs."""
    result, ends = fit.predict(new, 0.8, scale="original", **options), fit.quantile(new, [0.1, 0.5, 0.9], **options)
    assert {"prediction", "median", "sd", "lower", "upper"} <= set(result) and ends.dims == ("site", "probability")
    np.testing.assert_allclose(ends.T, result[["lower", "median", "upper"]].to_dataarray(), rtol=1e-5)
    np.testing.assert_allclose(fit.cdf(new[:1], ends.values[0], **options)[0], [0.1, 0.5, 0.9], atol=1e-5)
    np.testing.assert_allclose(fit.exceedance(new[:1], ends.values[0, 0], **options), 0.9, atol=1e-5)
    for target in ("measurement", "signal"):
        drawn = fit.simulate(new, 400, scale="original", target=target, **options)
        below = (drawn < fit.quantile(new, [0.1, 0.5, 0.9], target=target, **options)).mean(["draw", "site"])
        np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.06)
    signal = fit.predict(grid, target="signal", **options)
    assert (
        signal["upper"] - signal["lower"]
        <= 1.01 * np.ptp(fit.quantile(grid, [0.025, 0.975], target="measurement", **options).values, axis=-1)
    ).all()
    means, totals = (fit.aggregate(areas, grid, statistic, **options) for statistic in ("mean", "total"))
    np.testing.assert_allclose(totals["prediction"], means["prediction"] * means["extent"])
    assert (means["lower"] < means["prediction"]).all() and (means["prediction"] < means["upper"]).all()
    assert (means["upper"] - means["lower"]).max() < (signal["upper"] - signal["lower"]).max()
    shares = fit.aggregate(areas, grid, "share_above", threshold=means["prediction"].values[0], **options)
    assert 0.3 < shares["prediction"][0] < 0.7 and shares["lower"].min() >= 0 and shares["upper"].max() <= 1
