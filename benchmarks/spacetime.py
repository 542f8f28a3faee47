"""Each PM10 station from all the others, beside gstat's krigeST; and cokriging of the Jura metals."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks.harness import at_best, compare, data, has_r, measure, report, run_r

MODEL = "SumMetric(Spherical(16.4, 67e3), Exponential(9.3, 0.9), Spherical(91.5, 999e3) + Nugget(7.3), 185e3)"


def some_stations() -> list[str]:
    return list(data("pm10.csv.gz")["station"].unique()[::23])


def rmse(table: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((table["observed"] - table["prediction"]) ** 2)))


def given_job() -> Callable:
    import jaxgeo as jg

    table = data("pm10.csv.gz")
    model = jg.covariance.parse(MODEL)
    few = table["station"].isin(some_stations())

    def work() -> dict[str, float]:
        held = jg.kriging.fit("pm10 ~ 1", table, time="date", covariance=model, neighbors=50).cross_validate()
        return {"all": rmse(held), "few": rmse(held[few])}

    return work


def stand_in_job() -> Callable:
    table = data("pm10.csv.gz")
    days = (pd.to_datetime(table["date"]) - pd.Timestamp("2005")).dt.days
    points = np.column_stack([table["x"], table["y"], 185e3 * days])
    values = table["pm10"].to_numpy()

    def spherical(h: np.ndarray) -> np.ndarray:
        return 1 - np.minimum(h, 1) * (1.5 - 0.5 * np.minimum(h, 1) ** 2)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        h = cdist(a[:, :2], b[:, :2])
        u = cdist(a[:, 2:], b[:, 2:]) / 185e3
        joint = cdist(a, b)
        return (
            16.4 * spherical(h / 67e3) + 9.3 * np.exp(-u / 0.9) + 91.5 * spherical(joint / 999e3) + 7.3 * (joint == 0)
        )

    def work() -> dict[str, float]:
        errors = []
        for held in (table["station"].to_numpy() == station for station in some_stations()):
            sites = points[~held]
            known = values[~held]
            for place, value, near in zip(
                points[held], values[held], KDTree(sites).query(points[held], 50)[1], strict=True
            ):
                system = np.pad(covariance(sites[near], sites[near]), (0, 1), constant_values=1)
                system[-1, -1] = 0
                errors.append(
                    value
                    - np.linalg.solve(system, np.append(covariance(sites[near], place[None]), 1))[:-1] @ known[near]
                )
        return {"few": float(np.sqrt(np.mean(np.square(errors)))), "values": len(errors)}

    return work


def _peer(threads: int, installed: bool) -> dict[str, float]:
    """The peer's seconds for each value, and its error at a few stations."""
    if not installed:
        run = measure(stand_in_job, repeats=1, threads=threads)
        return run | {"warm": run["warm"] / run["values"]}
    with tempfile.TemporaryDirectory() as folder:
        run = run_r("gstat_spacetime.R", file := Path(folder) / "held.csv", *some_stations(), threads=threads)
        return run | {"few": rmse(pd.read_csv(file))}


def fitted_job(formula: str) -> Callable:
    import jaxgeo as jg

    def work() -> dict[str, float]:
        began = time.perf_counter()
        table = data("pm10.csv.gz")
        fit = jg.kriging.fit(formula, table, time="date")
        seconds = time.perf_counter() - began
        return {"fit s": seconds, **jg.scores(fit.cross_validate(scale="original"))[["rmspe", "coverage"]]}

    return work


def jura_job(*metals: str) -> Callable:
    import jaxgeo as jg

    def work() -> dict[str, float]:
        began = time.perf_counter()
        table = data("jura.csv")
        known = table.assign(Cd=table["Cd"].where(table["set"] == "fit"))
        formulas = [f"{metal} ~ 1" for metal in ("Cd", *metals)]
        fit = jg.kriging.fit(formulas, known if metals else known.dropna(subset="Cd"))
        seconds = time.perf_counter() - began
        held = table.loc[table["set"] != "fit", ["x", "y", "Cd"]]
        return {
            "fit s": seconds,
            **jg.scores(fit.validate(held).drop(columns="response", errors="ignore"))[["rmspe", "coverage"]],
        }

    return work


def main() -> None:
    installed = has_r("gstat") and has_r("spacetime")
    peer = at_best(lambda threads: _peer(threads, installed))
    ours = measure(given_job)
    whole = {"warm": peer["warm"] * len(data("pm10.csv.gz"))}
    report([compare("each station from the others", "gstat" if installed else "stand-in", whole, ours)])
    report([{"RMSE": ours["all"], "at three stations": ours["few"], "the peer's there": peer["few"]}])
    runs = {formula: measure(fitted_job, formula, repeats=0) for formula in ("pm10 ~ 1", "pm10 ~ altitude")}
    runs |= {"Cd alone": measure(jura_job, repeats=0), "Cd with Ni and Zn": measure(jura_job, "Ni", "Zn", repeats=0)}
    report(
        [{"no options": name} | {key: run[key] for key in ("fit s", "rmspe", "coverage")} for name, run in runs.items()]
    )


if __name__ == "__main__":
    main()
