"""Least bulk ESS per second beside spBayes.

The peer starts at the posterior median with tuned proposals, and is charged for neither loading, burn-in nor
recovering β. jaxgeo is charged for everything, from launching Python.
"""

import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import cases
from benchmarks.harness import at_best, data, has_r, measure, report, run_r

TARGETS = {"bartlett": 4000, "fbc07": 2000}
SEEDS = 5
PEER_ITERATIONS = 20_000
# The factor on the peer's proposal variances that mixed best, of 0.5, 1 and 2.
PEER_SCALE = {"bartlett": 2.0, "fbc07": 0.5}


def ours(case: str, seed: int) -> Callable:
    import jaxgeo as jg

    def work() -> dict:
        fit = jg.regression.fit(**cases.regression(case), target_ess=TARGETS[case], seed=seed, progress=False)
        return {"ess": fit.summary()["ess"].min()}

    return work


def least_ess(draws) -> float:
    from jaxgeo.inference.diagnostics import ess_and_rhat

    return min(ess_and_rhat(column[None])[0] for column in draws.T)


def spbayes(case: str, threads: int) -> dict:
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "draws.csv"
        result = run_r("spbayes.R", case, PEER_ITERATIONS, file, PEER_SCALE[case], threads=threads)
        return result | {"ess": least_ess(np.loadtxt(file, delimiter=",", skiprows=1))}


def stand_in(case: str) -> Callable:
    """spBayes' algorithm: one random-walk block on log and logit scales, with β and W integrated out."""
    import numpy as np
    from scipy.linalg import block_diag, cholesky, solve_triangular
    from scipy.spatial.distance import cdist
    from scipy.special import expit, log_expit

    if case == "bartlett":
        table = data("bartlett.csv")
        columns = np.column_stack([np.ones(len(table)), table[["elev", "tc1", "tc2", "tc3"]], np.log(table["biomass"])])
        start = [-2.35, -3.65, -2.27]
        variances = [0.02, 0.25, 0.08]
    else:
        table = data("fbc07.csv").query("set == 'fit'")
        columns = np.column_stack([block_diag(*[np.ones((150, 1))] * 2), np.r_[table["y1"], table["y2"]]])
        start = [0.34, -1.3, 0.92, 2, 0.8, -0.6, -3.2]
        variances = [0.04, 0.15, 0.015, 0.02, 0.1, 1, 0.3]
    distances = cdist(table[["x", "y"]], table[["x", "y"]])

    def log_density(z: np.ndarray) -> float:
        logits = z[2:] if case == "bartlett" else z[5:]
        prior = (log_expit(logits) + log_expit(-logits)).sum()
        if case == "bartlett":
            matrix = np.exp(z[0] - (0.0015 + 0.0585 * expit(z[2])) * distances)
            noise = np.exp(z[1])
            prior -= (2 * z[:2] + [0.08, 0.02] * np.exp(-z[:2])).sum()
        else:
            a = np.array([[np.exp(z[0]), 0], [z[1], np.exp(z[2])]])
            first, second = (np.exp(-phi * distances) for phi in 0.06 + 2.94 * expit(logits))
            matrix = np.kron(np.outer(a[:, 0], a[:, 0]), first)
            noise = np.repeat(np.exp(z[3:5]), 150)
            matrix[150:, 150:] += a[1, 1] ** 2 * second
            prior -= 2 * z[0] + 3 * z[2] + (np.linalg.inv(a) ** 2 @ [3, 6]).sum() / 2
            prior -= (2 * z[3:5] + [7, 5] * np.exp(-z[3:5])).sum()
        matrix[np.diag_indices_from(matrix)] += noise
        factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        triangle = np.abs(np.diag(np.linalg.qr(solve_triangular(factor, columns, lower=True, check_finite=False), "r")))
        return prior - np.log(np.diag(factor)).sum() - np.log(triangle[:-1]).sum() - triangle[-1] ** 2 / 2

    def work() -> dict:
        random = np.random.default_rng(1)
        z = np.array(start)
        draws = []
        current = log_density(z)
        for _ in range(PEER_ITERATIONS):
            candidate = z + np.sqrt(PEER_SCALE[case] * np.array(variances)) * random.normal(size=len(z))
            if np.log(random.random()) < (value := log_density(candidate)) - current:
                z = candidate
                current = value
            draws.append(z)
        return {"ess": least_ess(np.array(draws))}

    return work


def main() -> None:
    installed = has_r("spBayes")
    rows = []
    for case in TARGETS:
        peer = at_best(
            lambda n, case=case: spbayes(case, n) if installed else measure(stand_in, case, repeats=1, threads=n),
            cost=lambda result: result["warm"] / result["ess"],
        )
        runs = [measure(ours, case, seed, repeats=int(seed == 0)) for seed in range(SEEDS)]
        rate = peer["ess"] / peer["warm"]
        rates = [run["ess"] / run["cold"] for run in runs]
        rows.append(
            {
                "problem": case,
                "spBayes ESS/s" if installed else "stand-in ESS/s": rate,
                "cold ESS/s by seed": ", ".join(f"{value:.0f}" for value in rates),
                "median ratio": statistics.median(rates) / rate,
                "least ratio": min(rates) / rate,
                "cold s, seed 0": runs[0]["cold"],
                "warm s": runs[0]["warm"],
                "peak MB": max(run["memory"] for run in runs),
            }
        )
    report(rows)


if __name__ == "__main__":
    main()
