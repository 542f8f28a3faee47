"""All three samplers against spBayes' posteriors, and the DIC of the paper's seven models."""

import sys
import time

import numpy as np
import pandas as pd

import jaxgeo as jg
from benchmarks import cases
from benchmarks.harness import SHARED, report

FILES = {"bartlett": "bartlett_splm_posterior.csv", "fbc07": "fbc07_model6_posterior.csv"}
PRINTED_DIC = (993.013, 987.069, 979.409, 966.157, 958.586, 957.195, 957.882)
OF_COUNTS = {"gambia": "gambia_villages_posterior.csv", "rongelap": "rongelap_posterior.csv"}


def quantile_errors(fit, case: str) -> np.ndarray:
    """How far the share of draws below each reference quantile is from nominal, in standard errors."""
    reference = pd.read_csv(SHARED / "reference" / (FILES | OF_COUNTS)[case])
    summary = fit.summary()
    draws = np.array(
        [chains.ravel() for chains in jg.regression.result.scalars(fit.draws, fit.free, fit.sample).values()]
    )
    levels = np.array([0.025, 0.5, 0.975])
    below = (draws[:, None] < reference[["q025", "q500", "q975"]].to_numpy()[..., None]).mean(axis=-1)
    sizes = 1 / summary["ess"].to_numpy() + 1 / reference["ess"].to_numpy()
    return (below - levels) / np.sqrt(levels * (1 - levels) * sizes[:, None])


def samplers() -> None:
    rows = []
    for case in FILES:
        for sampler in ("auto", "nuts", "metropolis"):
            began = time.perf_counter()
            fit = jg.regression.fit(**cases.regression(case), sampler=sampler, chains=2, target_ess=600, progress=False)
            seconds = time.perf_counter() - began
            errors = quantile_errors(fit, case)
            rows.append(
                {
                    "problem": case,
                    "sampler": fit.sampler,
                    "least ESS": fit.summary()["ess"].min(),
                    "seconds": seconds,
                    "r.m.s. error": np.sqrt(np.mean(errors**2)),
                    "largest error": np.abs(errors).max(),
                }
            )
    report(rows)


def dic() -> None:
    rows = []
    for model, printed in enumerate(PRINTED_DIC, start=1):
        arguments = cases.regression("fbc07") | {"priors": cases.paper_priors(model)}
        row = jg.regression.fit(**arguments, model=model, progress=False).dic().loc["marginalised"]
        rows.append({"model": model, "pD": f"{row['pD']:.1f}", "DIC": f"{row['DIC']:.1f}", "paper": f"{printed:.1f}"})
    report(rows)


if __name__ == "__main__":
    for study in (samplers, dic):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
