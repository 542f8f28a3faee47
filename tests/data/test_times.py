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
