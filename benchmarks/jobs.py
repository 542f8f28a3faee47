"""Whole jobs as users run them, from the table to the map, beside spBayes, gstat and PyKrige."""

import importlib.util
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, SHARED, at_best, data, has_r, measure, report, run_r, whole_process

BARTLETT_CELLS = 123_709
PEER_ITERATIONS = 10_000
ROUNDS = 5
MEUSE = "import jaxgeo as jg; sites = jg.datasets.meuse(); "
FIRST_MAP = MEUSE + "jg.kriging.fit('log(zinc) ~ sqrt(dist)', sites).predict(jg.datasets.meuse_grid())"
FIRST_RBF = MEUSE + "jg.rbf.fit('log(zinc) ~ 1', sites)"


def bartlett_job(file: str | None = None) -> Callable:
    import jaxgeo as jg

    def work() -> None:
        table = data("bartlett.csv")
        fit = jg.regression.fit("log(biomass) ~ 1", table)
        assert fit.predict(jg.grid(table, 12))["sd"].size == BARTLETT_CELLS
        if file:
            fit.save(file)

    return work


def map_job(file: str) -> Callable:
    """The Bartlett map alone. Each run chooses its representative posterior draws anew."""
    import jaxgeo as jg

    return lambda: (fit := jg.load(file)).predict(jg.grid(fit.sample.table, 12))


def map_errors(file: str) -> dict[str, float]:
    """The largest at 1,000 cells, for the fit thinned to 2,000 draws, against their mixture in NumPy."""
    import jaxgeo as jg
    from benchmarks import stand_ins

    fit = jg.load(file)
    step = max((length := fit.draws["phi"].shape[1]) // 500, 1)
    fit = fit.thin(step, burn=max(length - 500 * step, 0))
    grid = jg.grid(fit.sample.table, 12).stack(cell=("x", "y"))
    cells = grid["cell"].to_index().to_frame(index=False).sample(1000, random_state=0)
    draws = zip(*(fit.draws[name].ravel() for name in ("sigma2", "tau2", "phi")), strict=True)
    known = (fit.sample.table[["x", "y"]].to_numpy(), fit.sample.values[:, 0], cells.to_numpy())
    means, variances = np.array([stand_ins.exponential_kriging(*known, *draw) for draw in draws]).swapaxes(0, 1)
    sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    ours = fit.predict(cells)
    return {
        "mean off by, sd": float(np.abs((ours["prediction"] - means.mean(axis=0)) / sd).max()),
        "sd off by, %": float(100 * np.abs(ours["sd"] / sd - 1).max()),
    }


def _spbayes(threads: int) -> dict[str, float]:
    from benchmarks.regression import least_ess

    with tempfile.TemporaryDirectory() as folder:
        sampling, cell = run_r("spbayes_map.R", PEER_ITERATIONS, file := Path(folder) / "d.csv", threads=threads)["all"]
        ess = least_ess(np.loadtxt(file, delimiter=",", skiprows=1))
    return {"fit": sampling * 1000 / ess, "map": cell * BARTLETT_CELLS}


def _like_spbayes(threads: int) -> dict[str, float]:
    from benchmarks import stand_ins
    from benchmarks.regression import stand_in

    chain = measure(stand_in, "bartlett", repeats=1, threads=threads)
    cells = measure(stand_ins.bartlett_cells, 2000, repeats=1, threads=threads)
    return {"fit": chain["warm"] * 1000 / chain["ess"], "map": cells["warm"] * BARTLETT_CELLS / 2000}


def bartlett() -> None:
    name, run = ("spBayes", _spbayes) if has_r("spBayes") else ("stand-in", _like_spbayes)
    runs = [run(threads) for threads in (1, 2)]
    fitting, mapping = (min(run[part] for run in runs) for part in ("fit", "map"))
    with tempfile.TemporaryDirectory() as folder:
        measure(bartlett_job, file := str(Path(folder) / "fit.nc"), repeats=0)
        whole = [measure(bartlett_job, repeats=0) for _ in range(ROUNDS)]
        alone = measure(map_job, file, repeats=2)
        errors = map_errors(file)
    rows = [
        ("Bartlett, fit and map, cold", fitting + mapping, statistics.median(run["cold"] for run in whole), whole[0]),
        ("the map alone, warm", mapping, alone["warm"], alone),
    ]
    report(
        [{"work": w, f"{name} s": a, "jaxgeo s": b, "faster by": a / b, "peak MB": x["memory"]} for w, a, b, x in rows]
    )
    report([errors])


def cells_job(*methods: str) -> Callable:
    """The methods take turns, so that a slow spell of the machine falls on all."""
    import jaxgeo as jg

    warnings.simplefilter("ignore", jg.JaxgeoWarning)
    gauges = jg.datasets.sic97().query("set == 'fit'")
    series, stations = jg.datasets.irish_wind()

    def mapper(method: str) -> Callable:
        if method == "deformation":
            fit = jg.deformation.fit(series[:365], stations, jg.lonlat())
            options = {"time": series.index[0]}
        else:
            fit = getattr(jg, method).fit("rainfall ~ 1", gauges)
            options = {}
        places = fit.sample.table[list(fit.sample.coords)]

        def seconds(side: int) -> float:
            grid = jg.grid(places, (np.ptp(places, axis=0) / (side - 1)).tolist(), fit.sample.coords)
            began = time.time()
            fit.predict(grid, **options)
            return time.time() - began

        return seconds

    def work() -> dict[str, list[float]]:
        mappers = [mapper(method) for method in methods]
        times = np.array([[seconds(side) for seconds in mappers] for side in (100, 316, 316, 1000, 1000, 1000)])
        return {"first": times[0].tolist(), "tenth": times[2].tolist(), "million": times[3:].min(axis=0).tolist()}

    return work


def cells() -> None:
    methods = ("kriging", "rbf", "regression", "btg", "deformation")
    run = measure(cells_job, *methods, repeats=0)
    report(
        [
            {
                "method": method,
                "first 10⁴ cells s": first,
                "10⁵ s": tenth,
                "10⁶ s": million,
                "× kriging": million / run["million"][0],
            }
            for method, first, tenth, million in zip(methods, run["first"], run["tenth"], run["million"], strict=True)
        ]
    )
    report([{"peak MB, with all five fits": run["memory"]}])


def first() -> None:
    """Whole processes, from launch to exit, taking turns."""
    peer = [sys.executable, "-m", "benchmarks.stand_ins"]
    if installed := has_r("gstat"):
        peer = ["Rscript", str(ROOT / "benchmarks/peers/gstat_map.R"), str(SHARED / "data")]
    rounds = []
    for _ in range(ROUNDS + 1):
        with tempfile.TemporaryDirectory() as cache:
            ours = [whole_process([sys.executable, "-c", code], cache) for code in (FIRST_MAP, FIRST_MAP, FIRST_RBF)]
            rounds.append([min(whole_process(peer, cache, threads) for threads in (1, 2)), *ours])
    theirs, cold, second, rbf = np.median(rounds[1:], axis=0).tolist()  # the first round writes Python's bytecode
    name = "gstat" if installed else "stand-in"
    rows = [
        ("first Meuse map, cold", name, theirs, cold),
        ("in a second process", name, theirs, second),
        ("rbf.fit on Meuse, cold", "the first map", cold, rbf),
    ]
    report([{"work": w, "beside": n, "its s": a, "jaxgeo s": b, "times as long": b / a} for w, n, a, b in rows])


def days_job(program: str) -> Callable:
    table = data("pm10.csv.gz").astype({"x": float, "y": float})
    axes = [np.arange(table[name].min(), table[name].max() + 10_000, 10_000) for name in "xy"]
    warnings.simplefilter("ignore")
    if program in ("loop", "fit_each"):
        import jaxgeo as jg

        grid = jg.grid(table, 10_000)
        if program == "fit_each":
            return lambda: jg.kriging.fit_each("pm10 ~ 1", table, by="date").predict(grid)
        return lambda: [jg.kriging.fit("pm10 ~ 1", day).predict(grid) for _, day in table.groupby("date")]
    if program == "PyKrige":
        from pykrige import OrdinaryKriging

        return lambda: [
            OrdinaryKriging(day["x"], day["y"], day["pm10"], "exponential").execute("grid", *axes)
            for _, day in table.groupby("date")
        ]
    from benchmarks import stand_ins

    cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return lambda: [stand_ins.automatic(day[["x", "y"]], day["pm10"], cells) for _, day in table.groupby("date")]


def days() -> None:
    name = "PyKrige" if importlib.util.find_spec("pykrige") else "stand-in"
    if name == "stand-in":
        print("PyKrige is not installed; a NumPy/SciPy version of its algorithm stands in.")
    theirs = at_best(lambda threads: measure(days_job, name, repeats=1, threads=threads), lambda run: run["cold"])
    loop = measure(days_job, "loop", repeats=0)
    batched = measure(days_job, "fit_each")
    rows = [
        ("a plain loop, cold", theirs["cold"], loop["cold"]),
        ("fit_each, cold", theirs["cold"], batched["cold"]),
        ("fit_each, warm", theirs["warm"], batched["warm"]),
    ]
    report([{"pm10, 365 fits and maps": w, f"{name} s": a, "jaxgeo s": b, "times as long": b / a} for w, a, b in rows])


def walker_job(method: str) -> Callable:
    import jaxgeo as jg

    table = data("walker_exhaustive.csv.gz")[::53]
    return lambda: getattr(jg, method).fit("V ~ 1", table)


def walker() -> None:
    """Default fits to 1,472 sites, cold, taking turns."""
    runs = [[measure(walker_job, method, repeats=0)["cold"] for method in ("kriging", "regression")] for _ in range(3)]
    kriging, regression = np.median(runs, axis=0).tolist()
    report([{"kriging s": kriging, "regression s": regression, "times as long": regression / kriging}])


if __name__ == "__main__":
    for study in (bartlett, cells, first, days, walker):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
