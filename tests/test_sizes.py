"""Counts that no machine could reach are refused before the work begins."""

import pytest

import jaxgeo as jg

HUGE = 10**10
MODEL = jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.1)
CALLS = {
    **{
        f"{method.__name__} {name}": lambda data, method=method, name=name: method.fit(*data, **{name: HUGE})
        for method in (jg.regression, jg.deformation)
        for name in ("draws", "warmup", "chains", "thin")
    },
    **{f"btg {name}": lambda data, name=name: jg.btg.fit(*data, **{name: HUGE}) for name in ("draws", "mesh", "order")},
    **{
        f"ppmt {name}": lambda data, name=name: jg.ppmt.fit(data[1], ["z", "w"], **{name: HUGE})
        for name in ("order", "iterations", "extra")
    },
    "realisations": lambda data: jg.kriging.fit(*data, covariance=MODEL).simulate(data[1][:1], HUGE),
    "joint realisations": lambda data: jg.simulate(data[1], ["z", "w"], data[1][:1], draws=HUGE),
    "lags": lambda data: jg.variogram.estimate(*data, lags=HUGE),
    "time lags": lambda data: jg.variogram.estimate(*data, time="u", time_lags=HUGE),
    "prior draws": lambda data: jg.deformation.prior_draws(data[1], draws=HUGE),
    "stations": lambda _: jg.network.design(MODEL, (0, 0, 9, 9), stations=(10**5, 10**5)),
    "placed stations": lambda _: jg.network.place(MODEL, (0, 0, 9, 9), stations=HUGE),
    "cells": lambda _: jg.network.place(MODEL, (0, 0, 9, 9), stations=2, cells=HUGE),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_is_refused(name, field):
    with pytest.raises(ValueError, match=r"at most|fit in memory|the limit is|too many"):
        CALLS[name](("z ~ 1", field))
