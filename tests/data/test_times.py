"""Columns of times."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxgeo as jg
from jaxgeo.data.times import Clock

DAYS = pd.to_datetime(["2005-01-02", "2005-01-31", "2005-02-01"])


def clock(values):
    return Clock.of(pd.DataFrame({"t": values}), "t")


def counted(values, fitted=None):
    return clock(values if fitted is None else fitted).count(pd.DataFrame({"t": values}))


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        DAYS.as_unit("s").tz_localize("Asia/Tokyo"),
        DAYS.to_period("D"),
        [day.date() for day in DAYS],
        [20050102, 20050131, 20050201],
        DAYS - DAYS[0],
        [3.5, 32.5, 33.5],
        ["3.5", "32.5", "33.5"],
        pd.Categorical(DAYS.astype(str)),
        *(
            DAYS.strftime(form)
            for form in (
                "%Y-%m-%d",
                "%Y/%m/%d",
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%d.%m.%Y %H:%M",
                "%d %b %Y",
                "%B %d, %Y",
                "%FT%TZ",
            )
        ),
    ],
    ids=lambda values: str(values[1]),
)
def test_every_form_counts_in_days(values):
    np.testing.assert_array_equal(counted(values), [0, 29, 30])


def test_time_zones():
    np.testing.assert_allclose(counted(["2024-03-31T00:00+01:00", "2024-04-01T00:00+02:00"]), [0, 23 / 24])
    local = pd.to_datetime(["2024-10-26"]).tz_localize("Europe/Berlin")
    np.testing.assert_allclose(counted(["2024-10-28"], local), 2 + 1 / 24)
    np.testing.assert_allclose(counted([datetime.datetime(2024, 10, 26, tzinfo=datetime.UTC)], local), 2 / 24)
    with pytest.raises(ValueError, match="row 0 fall in a change of the clocks"):
        counted(["2024-10-27 02:30"], local)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2005", "03/02/2005"], "ambiguous: '01/02/2005' in row 0 may be 1 February or 2 January"),
        (["2005-01-01", "2005-02-30", "soon"], "'2005-02-30' in rows 1, 2"),
        (["13/01/2005", "01/13/2005", "14/01/2005"], "'01/13/2005' in row 1"),
        (["01/02/05", "13/02/05"], "must hold dates or numbers"),
        (["2005-01-01", None], "missing .* row 1"),
        (["2005-01-01 10:00Z", "2005-01-01 11:00", "2005-01-01 12:00"], "without, as in row 0"),
        ([1, np.inf], "infinite in row 1"),
    ],
)
def test_times_that_cannot_be_read(values, message):
    with pytest.raises(ValueError, match=message):
        clock(values)


def test_dates_and_numbers_do_not_mix():
    with pytest.raises(ValueError, match="held dates in the fit, and holds numbers"):
        counted([1, 2], DAYS)
    with pytest.raises(ValueError, match="held numbers in the fit, and holds dates"):
        counted(DAYS, [1, 2])


def test_dates_with_no_century_are_pointed_out(field):
    with pytest.warns(jg.JaxgeoWarning, match="no century, such as 870628"):
        jg.check("z ~ 1", field.assign(t=np.resize([870628, 870629, 870630, 870701, 870702], 40)), time="t")
    jg.check("z ~ 1", field.assign(t=870601 + np.arange(40)), time="t")


HOURS = pd.to_datetime(["2021-06-13 00:00", "2021-06-13 12:00", "2021-06-13 23:00", "2021-06-14 01:00"])


@pytest.mark.parametrize(
    "values",
    [
        *(HOURS.strftime(form).astype(int) for form in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")),
        [2021061224, 2021061312, 2021061323, 2021061401],
        *(HOURS.strftime(form) for form in ("%Y%m%d%H", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%d %I:%M%p", "%d %b %Y %I %p")),
        ["6/13/2021 12:00 a.m.", "6/13/2021 12:00 p.m.", "6/13/2021 11:00 pm", "6/14/2021 1:00 AM"],
    ],
)
def test_packed_hours_and_twelve_hour_clocks(values):
    assert clock(values).origin == HOURS[0]
    np.testing.assert_allclose(24 * counted(values), [0, 12, 23, 25])


def test_seconds_since_1970_stay_numbers_and_hours_with_no_century_are_questioned(field):
    assert not clock(2_000_000_000 + 3600 * np.arange(9)).is_dated
    with pytest.warns(jg.JaxgeoWarning, match="no century.*%y%m%d%H'"):
        jg.check("z ~ 1", field.assign(t=87060300 + field.index % 24), time="t")
