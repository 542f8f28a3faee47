"""Effective samples per second on the 67 complete ozone sites: NUTS beside the manual's Metropolis scheme."""

import warnings
from collections.abc import Callable

from benchmarks.harness import measure, report


def job(variance: str, options: dict) -> Callable:
    import jaxgeo as jg

    warnings.simplefilter("ignore", jg.JaxgeoWarning)
    series, sites = jg.datasets.ozone()

    def work() -> dict[str, float]:
        fit = jg.deformation.fit(
            series.dropna(axis=1), sites, jg.lonlat(), variance=variance, progress=False, **options
        )
        return {"ess": fit.summary()["ess"].min(), "rhat": fit.summary()["rhat"].max()}

    return work


if __name__ == "__main__":
    rows = []
    for variance, thin in (("constant", 100), ("field", 30)):
        peer = measure(job, variance, {"sampler": "metropolis", "draws": 500, "thin": thin}, repeats=0)
        for seed in (None, 0):
            run = peer if seed is None else measure(job, variance, {"seed": seed}, repeats=0)
            rate = run["ess"] / run["cold"]
            sampler = "Metropolis" if seed is None else "NUTS"
            rows.append(
                {
                    "variance": variance,
                    "sampler": sampler,
                    **run,
                    "ESS/s": rate,
                    "ratio": rate * peer["cold"] / peer["ess"],
                }
            )
    report(rows)
