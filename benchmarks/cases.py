"""The problems that the benchmarks and the reference tests share."""

from typing import Any

from benchmarks.harness import SHARED, data


def regression(case: str) -> dict[str, Any]:
    """Arguments for `jg.regression.fit`."""
    import numpy as np
    from numpyro.distributions import InverseGamma, InverseWishart, Uniform

    if case == "bartlett":
        return {
            "formula": "log(biomass) ~ elev + tc1 + tc2 + tc3",
            "data": data("bartlett.csv"),
            "priors": {
                "sigma2": InverseGamma(2, 0.08),
                "tau2": InverseGamma(2, 0.02),
                "phi": Uniform(0.0015, 0.06),
            },
        }
    return {
        "formula": ["y1 ~ 1", "y2 ~ 1"],
        "data": data("fbc07.csv").query("set == 'fit'"),
        "priors": {
            "K": InverseWishart(2, np.diag([3.0, 6.0])),
            "Psi": [InverseGamma(2, 7), InverseGamma(2, 5)],
            "phi": Uniform(0.06, 3),
        },
    }


def paper_priors(model: int) -> dict[str, Any]:
    """Priors for the paper's seven models. It prints only those of model 6; the others follow them."""
    import numpy as np
    from numpyro.distributions import InverseGamma, InverseWishart

    priors = regression("fbc07")["priors"]
    shared = {"sigma2": InverseGamma(2, 4.5), "tau2": InverseGamma(2, 6), "phi": priors["phi"]}
    return {
        1: {"tau2": shared["tau2"]},
        2: {name: shared[name] for name in ("sigma2", "phi")},
        3: shared,
        4: priors | {"K": [InverseGamma(2, 3), InverseGamma(2, 6)]},
        7: priors | {"Psi": InverseWishart(2, np.diag([7.0, 5.0]))},
    }.get(model, priors)


def walker() -> Any:
    return data("walker_exhaustive.csv.gz")


def croatia_cells() -> Any:
    """About 70,000 cells of a regular grid inside Croatia."""
    import jaxgeo as jg

    grid = jg.grid(step=896, boundary=SHARED / "data" / "croatia_border.geojson")
    return grid["inside"].to_series().loc[lambda inside: inside].reset_index()[["x", "y"]]


def counts(case: str) -> dict[str, Any]:
    """Arguments for `jg.regression.fit`, for "gambia" or "rongelap"."""
    from numpyro.distributions import InverseGamma, Uniform

    if case == "gambia":
        own = {"formula": "positive ~ netuse + phc", "family": "binomial", "trials": "tested"}
        table = data("gambia_villages.csv")
        decay = Uniform(1e-5, 1e-3)
    else:
        own = {"formula": "count ~ 1", "family": "poisson", "exposure": "seconds"}
        table = data("rongelap.csv")
        decay = Uniform(1e-3, 5e-2)
    return own | {"data": table, "priors": {"sigma2": InverseGamma(2, 0.5), "phi": decay}}
