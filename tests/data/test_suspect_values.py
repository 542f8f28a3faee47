"""Input that can be computed with but is probably wrong is named, and sound input is not."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget, Spherical

MODEL = Exponential(0.5, 400) + Nugget(0.05)


def warns(pattern):
    return pytest.warns(jg.JaxgeoWarning, match=pattern)


def spoil(table, column, value, rows=(3, 40)):
    return table.assign(**{column: table[column].mask(table.index.isin(rows), value)})


@pytest.mark.parametrize("code", [-99, -999, -9999, -99999, -999.9, -999.25, 9999, 99999, -32768, 1e30, -3.4028235e38])
@pytest.mark.parametrize("column", ["zinc", "elev"])
def test_codes_are_named(meuse, column, code):
    with warns(rf"'{column}' holds .* in rows 3, 40.*na_values.*missing='drop'"):
        jg.check("zinc ~ elev", spoil(meuse.astype(float), column, code))


def test_codes_are_named_wherever_numbers_enter(meuse):
    data, (series, sites) = spoil(meuse, "lead", -9999), jg.datasets.irish_wind()
    for call in (
        lambda: jg.check("zinc ~ lead", meuse, new=data),
        lambda: jg.variogram.estimate("lead ~ 1", data),
        lambda: jg.ppmt.fit(data, ["zinc", "lead"], iterations=0),
        lambda: jg.scores({"observed": data["lead"], "prediction": meuse["lead"]}),
        lambda: jg.deformation.prepare(spoil(series.reset_index(drop=True)[:99], "DUB", -9999), sites, jg.lonlat()),
    ):
        with warns("holds -9999 in rows 3, 40"):
            call()
    with warns("holds -9999"), pytest.raises(ValueError, match=r"not finite in rows 3, 40.*lead is -9999"):
        jg.check("log(lead) ~ 1", data)
    raster = xr.DataArray([[50.0, -9999], [60, 70]], {"y": [331e3, 332e3], "x": [179e3, 180e3]}, name="lead")
    with warns("holds -9999 in cell 1"):
        jg.check("zinc ~ lead", meuse, new=raster)


def test_values_that_only_resemble_codes_pass(meuse):
    for value in (99, 255, 999):
        jg.check("zinc ~ 1", spoil(meuse, "zinc", value))
    jg.check("z ~ 1", spoil(meuse.assign(z=meuse.zinc - 1200), "z", -999))
    jg.check("zinc ~ C(soil)", spoil(meuse, "soil", 99))
    jg.check("z ~ 1", meuse.assign(z=meuse.zinc * 1e21))


@pytest.mark.filterwarnings("ignore:Far from all")
@pytest.mark.parametrize(
    "last",
    [
        lambda t: t.sum(),
        lambda t: t.mean(),
        lambda t: t.median().to_dict() | {"zinc": t.zinc.sum()},
        lambda t: t.median().to_dict() | {"site": "Grand Total:"},
    ],
)
def test_a_row_of_totals(meuse, last):
    table = meuse[["x", "y", "zinc"]][:30]
    with warns("row 30 looks like a total or mean"):
        jg.check("zinc ~ 1", pd.concat([table, pd.DataFrame([dict(last(table))])], ignore_index=True))
    jg.check("zinc ~ part", table.assign(part=["total", "dissolved"] * 15))


@pytest.mark.parametrize(
    "place", [lambda x, y: (0, 0), lambda x, y: (y, x), lambda x, y: (x * 10, y), lambda x, y: (x / 1e3, y / 1e3)]
)
def test_a_stray_site(meuse, place):
    data = meuse.astype(float)
    data.loc[[7, 77], ["x", "y"]] = np.column_stack(np.broadcast_arrays(*place(data.x[[7, 77]], data.y[[7, 77]]), 0))[
        :, :2
    ]
    for call in (lambda: jg.check("zinc ~ 1", data), lambda: jg.ppmt.decluster(data)):
        with warns("Far from all the other sites: rows 7, 77"):
            call()


def test_a_stray_site_on_the_globe():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform([-10, 36, 0], [30, 60, 1], (90, 3)), columns=["lon", "lat", "z"])
    jg.check("z ~ 1", data.assign(lon=(data.lon + 350) % 360 - 180), jg.lonlat())  # across the date line
    data.loc[5, ["lon", "lat"]] = 0
    with warns("sites: row 5"):
        jg.check("z ~ 1", data, jg.lonlat())


@pytest.mark.parametrize(
    "odd", ["Long grass", "long grass ", "long  grass", "long\xa0grass", "ｌong grass", "long grass."]
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_spellings_of_a_category(meuse, odd, dtype):
    clean = meuse.assign(use=np.where(meuse.dist > 0.2, "long grass", "wood"))
    data = spoil(clean, "use", odd, [5]).astype({"use": dtype})
    with warns("differ only in case or spaces.*beside 'long grass', in row 5"):
        jg.check("zinc ~ use", data)
    with warns("in row 5"):
        jg.check("zinc ~ I(use == 'long grass')", clean, new=data)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.rename(columns={"x": "y", "y": "x"}), "swapped"),
        (lambda t: t / 1000, "seem to be in km"),
        (lambda t: t / 0.3048, "seem to be in feet"),
        (lambda t: t / 1e6 + [5.5, 50.6], "seem to be in degrees"),
        (lambda t: t + 5e5, "another CRS"),
    ],
)
def test_places_far_from_the_sites(meuse, change, cause, tmp_path):
    new, fit = change(meuse[["x", "y"]]), jg.kriging.fit("zinc ~ 1", meuse, covariance=MODEL)
    grid = jg.grid(new, coords=jg.planar("x", "y"))
    for call in (
        lambda: fit.predict(new),
        lambda: fit.predict(grid),
        lambda: fit.simulate(new[:3], 2),
        lambda: fit.predict_to(tmp_path / "map.nc", grid),
    ):
        with warns(f"far outside the sites.*{cause}") as caught:
            call()
        assert len(caught) == 1


def test_other_places_that_cannot_be_meant(field):
    rain, (_, stations) = jg.datasets.sic97(), jg.datasets.ozone()
    with warns("seem to be in km"):  # these sites surround the origin
        jg.check("rainfall ~ 1", rain, new=rain[["x", "y"]] / 1000)
    with warns("sign of their lon"):
        jg.check("z ~ 1", stations.assign(z=1), jg.lonlat(), new=stations.assign(lon=-stations.lon))
    with warns("far outside the sites along u"):
        jg.check("z ~ 1", field.assign(u=field.u / 100), ("x", "y", "u"), new=field.assign(u=0.9))


def test_places_that_are_near_in_part_pass(meuse):
    world = xr.Dataset(coords={"y": np.linspace(-1e7, 1e7, 900), "x": np.linspace(-1e7, 1e7, 900)})
    for new in (world, meuse[:1], {"x": [180e3, 0], "y": [331e3, 0]}, meuse.assign(x=meuse.x + 3000)):
        jg.check("zinc ~ 1", meuse, new=new)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: jg.kriging.fit("zinc ~ 1", t, covariance=Spherical(1, 0.9).anisotropic(30, 0.5) + Nugget(0.1)),
        lambda t: jg.regression.prepare("zinc ~ 1", t, priors={"phi": 2.5}),
        lambda t: jg.regression.prepare("zinc ~ 1", t, priors={"phi": dist.Uniform(0.5, 30)}),
        lambda t: jg.rbf.fit("zinc ~ 1", t, kernel="GAU", eta=2.0, rho=0),
        lambda t: jg.btg.fit("zinc ~ 1", t, priors={"theta1": 0.1, "theta2": 1}, lambda_range=0, distance_unit=1),
        lambda t: jg.network.design(Exponential(1, 0.4), (178e3, 329e3, 182e3, 334e3), 4, cells=100),
    ],
)
def test_a_range_in_other_units(meuse, call):
    with warns("range of .* is far below the spacing"):
        call(meuse)


def test_a_range_that_is_far_too_long_and_those_that_are_fair(meuse):
    with warns("far beyond the extent"):
        jg.kriging.fit("zinc ~ 1", meuse / 1000, jg.planar("x", "y"), covariance=MODEL)
    for model in (
        Nugget(1),
        MODEL + Exponential(1, 0.1),
        Exponential(1, 4).anisotropic(20, 100),
        Exponential(1e3, 1e6),
    ):
        jg.kriging.fit("zinc ~ 1", meuse, covariance=model)


def test_degrees_with_a_depth(field):
    with warns("look like degrees.*Project them first, into the units of depth"):
        jg.check("z ~ 1", field.rename(columns={"x": "lon", "y": "lat", "u": "depth"}), ("lon", "lat", "depth"))


def check_every_column(table):
    coords = jg.lonlat() if "lon" in table else ("x", "y")
    texts = [name for name in table.select_dtypes(exclude="number") if name not in ("date", "station")]
    table = table.assign(one=np.arange(len(table)) % 2)
    for name in table.select_dtypes("number").columns.difference(coords):
        known = table.dropna(subset=name)
        jg.check(
            f"{name} ~ {' + '.join(texts) or 1}",
            known,
            coords,
            new=jg.grid(known, coords=coords).assign(dict(known[texts].iloc[0])),
        )
        jg.check(f"one ~ {name}" if name != "one" else "one ~ 1", known[::2], coords, new=known)


@pytest.mark.study
def test_no_alarm_on_clean_data(shared):
    files = sorted((shared / "data").glob("*.csv*"))
    assert len(files) >= 23
    for file in files:
        table = jg.read_table(file)
        if file.stem in ("ozone", "irish_wind"):
            jg.deformation.prepare(table, jg.read_table(file.with_stem(f"{file.stem}_sites")), jg.lonlat())
            continue
        check_every_column(table)
        for _, part in table.groupby("set") if "set" in table else ():
            check_every_column(part.dropna(axis=1, how="all"))
    for _, day in jg.read_table(shared / "data/pm10.csv.gz").groupby("date"):
        jg.check("pm10 ~ altitude", day)
    croatia = jg.read_table(shared / "data/croatia_january.csv")
    for coords in (("x", "y"), jg.planar("x", "y", crs=32633)):
        jg.check(
            "temp ~ 1", croatia, coords, jg.grid(croatia, None, coords, boundary=shared / "data/croatia_border.geojson")
        )


@pytest.mark.parametrize("name", ["meuse", "coalash", "jura", "sic97", "walker_sample"])
def test_no_alarm_on_the_bundled_data(name):
    check_every_column(getattr(jg.datasets, name)())
