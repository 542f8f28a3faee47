"""Each method with no options, judged on rows that it never saw: python -m benchmarks.defaults [method|design ...]."""

import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxgeo as jg
from benchmarks.designs import REAL, SIMULATED, Design
from benchmarks.harness import has_r, report, run_r


def _normal(prediction: np.ndarray, sd: np.ndarray) -> pd.DataFrame:
    radius = stats.norm.ppf(0.975) * sd
    return pd.DataFrame(
        {"prediction": prediction, "sd": sd, "lower": prediction - radius, "upper": prediction + radius}
    )


def least_squares(design: Design) -> list[pd.DataFrame]:
    def one(known: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        terms = [term for term in design.trend.split(" + ") if term != "1"]
        x, at = (np.column_stack([np.ones(len(table)), *map(table.eval, terms)]) for table in (known, new))
        beta, (misfit,) = np.linalg.lstsq(x, known["v"].to_numpy())[:2]
        leverage = (at @ np.linalg.inv(x.T @ x) * at).sum(axis=1)
        return _normal(at @ beta, np.sqrt(misfit / (len(x) - len(beta)) * (1 + leverage)))

    return [one(*split) for split in design.splits]


def gstat(design: Design) -> list[pd.DataFrame]:
    with tempfile.TemporaryDirectory() as folder:
        for index, split in enumerate(design.splits):
            for name, table in zip(("known", "new"), split, strict=True):
                table.to_csv(Path(folder, f"{name}{index}.csv"), index=False)
        run_r("gstat_auto.R", folder, len(design.splits), design.trend, *design.coords, threads=1)
        maps = [pd.read_csv(Path(folder, f"map{index}.csv")) for index in range(len(design.splits))]
    return [_normal(own["prediction"].to_numpy(), own["sd"].to_numpy()) for own in maps]


def ours(method: str, design: Design) -> list[pd.DataFrame]:
    def one(known: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        # The default transform refuses values that are not positive, and advises these.
        advised = {"transform": "yeo_johnson"} if method == "btg" and (known["v"] <= 0).any() else {}
        advised |= {"z_range": (0, np.inf), "lambda_range": (0, 1)} if advised and known["v"].min() == 0 else {}
        fit = getattr(jg, method).fit(f"v ~ {design.trend}", known, design.coords, progress=False, **advised)
        return fit.validate(new)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.JaxgeoWarning)
        return [one(*split) for split in design.splits]


METHODS: dict[str, Callable[[Design], list[pd.DataFrame]]] = {"gstat": gstat, "least squares": least_squares}
METHODS |= {name: partial(ours, name) for name in ("kriging", "regression", "btg", "rbf")}


def regional_coverage(table: pd.DataFrame, coords: Sequence[str]) -> pd.Series:
    """The per cent covered in each of 4 × 4 tiles, or of fewer for few rows. Those with under 20 rows are left out."""
    side = int(np.clip((len(table) / 40) ** 0.5, 2, 4))
    inside = table["observed"].between(table["lower"], table["upper"])
    tiles = inside.groupby([pd.cut(table[name], side) for name in coords[:2]], observed=True)
    return 100 * tiles.mean()[tiles.size() >= 20]


def scored(design: Design, maps: list[pd.DataFrame]) -> dict[str, float]:
    """The scores of one method over all the held-out rows of a design."""
    held = pd.concat([new for _, new in design.splits], ignore_index=True)
    table = pd.concat(maps, ignore_index=True).assign(observed=held["v"], **held[list(design.coords)])
    scores = jg.scores(table).reindex(["rmspe", "crps", "coverage"])
    worst = regional_coverage(table, design.coords).min() if "lower" in table else np.nan
    return {"RMSE": scores["rmspe"], "CRPS": scores["crps"], "coverage": 100 * scores["coverage"], "worst": worst}


def _cell(scores: dict[str, float], peer: dict[str, float]) -> str:
    cell = f"{scores['RMSE'] / peer['RMSE']:.2f}"
    return (
        cell if np.isnan(scores["CRPS"]) else f"{cell}, {scores['CRPS'] / peer['CRPS']:.2f}, {scores['coverage']:.0f}"
    )


def _worst(scores: dict[str, dict[str, float]]) -> dict[str, str]:
    """The column of the least coverage in any region, for each of the methods that is run."""
    shown = {name: own["worst"] for name, own in scores.items() if name in ("gstat", "kriging", "regression", "btg")}
    return {f"worst region: {', '.join(shown)}": ", ".join(f"{x:.0f}" for x in shown.values() if not np.isnan(x))}


def main(words: list[str]) -> None:
    designs = {name: make for name, make in (REAL | SIMULATED).items() if name in words} or REAL | SIMULATED
    peer = "gstat" if has_r("gstat") else "least squares"
    methods = [name for name in METHODS if name in words] or [name for name in METHODS if name != "gstat"]
    rows = []
    results = {name: list[dict[str, float]]() for name in (peer, *methods)}
    for name, make in designs.items():
        design = make()
        for method, found in results.items():
            found.append(scored(design, METHODS[method](design)))
        base = results[peer][-1]
        row = {"design": name, "held out": f"{sum(len(new) for _, new in design.splits):,}"}
        row[peer] = f"{base['RMSE']:.3g}, {base['CRPS']:.3g}, {base['coverage']:.0f}"
        row |= {method: _cell(results[method][-1], base) for method in methods if method != peer}
        rows.append(row | _worst({method: found[-1] for method, found in results.items()}))
        print(rows[-1], file=sys.stderr)
        jax.clear_caches()
    means = {method: np.exp(np.log(pd.DataFrame(found)).mean()) for method, found in results.items()}
    print(f"RMSE, CRPS and per cent covered by 95 % intervals; the first two as multiples of those of {peer}.\n")
    last = {"design": "geometric mean"} | {method: _cell(means[method], means[peer]) for method in means}
    report([*rows, last | _worst(means)])


if __name__ == "__main__":
    main(sys.argv[1:])
