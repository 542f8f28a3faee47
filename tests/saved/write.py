"""Writes a fit of each kind, with its answers, into a folder for the present format. A folder is never rewritten."""

import warnings
from pathlib import Path

import numpy as np

import jaxgeo as jg
from jaxgeo.files.saved_fits.storage import FORMAT

NEW = {"x": [180_900.0, 181_200.0], "y": [333_200.0, 333_400.0], "dist": [0.1, 0.3], "ffreq": [1, 1]}

# Checkpoints after 10 draws of 2 chains on the first 20 rows of the Meuse data, each written by its format's release.
RUNS = {
    "format_1/run": {"formula": "zinc ~ dist"},
    "format_2/run": {"formula": ["log(zinc) ~ dist", "log(lead) ~ 1"], "sampler": "metropolis"},
    "format_2/nuts_run": {"formula": "log(zinc) ~ dist", "sampler": "nuts", "warmup": 30},
    "format_2/counts_run": {"formula": "zinc ~ dist", "family": "negative_binomial"},
}


def answers(name, fit):
    if name == "ppmt":
        return fit.inverse({"zinc": [-3.0, 0.5], "lead": [1.0, 0.2]}).to_numpy()
    return (fit.predict(NEW, time=2) if name == "deformation" else fit.predict(NEW)).to_dataarray().to_numpy()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(__file__).with_name(f"format_{FORMAT}")).mkdir()
    data, series = jg.datasets.meuse()[:20], np.random.default_rng(0).normal(size=(30, 6)).cumsum(axis=1)
    model = jg.covariance.Matern(0.5, 200, 0.8).anisotropic(30, 0.5) + jg.covariance.Nugget(0.05)
    fits = {
        "kriging": jg.kriging.fit("log(zinc) ~ sqrt(dist)", data, covariance=model, neighbors=9),
        "rbf": jg.rbf.fit("zinc ~ 1", data, kernel="M", eta=(10, 100)),
        "btg": jg.btg.fit("zinc ~ 1", data, lambda_range=(0, 1), draws=64),
        "regression": jg.regression.fit(["log(zinc) ~ dist", "log(lead) ~ 1"], data, draws=20, chains=2),
        "deformation": jg.deformation.fit(series, data[:6], draws=10, chains=2),
        "ppmt": jg.ppmt.fit(data, ["zinc", "lead"], iterations=3),
    }
    for name, fit in fits.items():
        fit.save(folder / f"{name}.nc")
        np.savetxt(folder / f"{name}.txt", answers(name, fit).ravel())
    jg.btg.Settings(str(folder / "rain.dat"), lambda_range=(0, 1)).save(folder / "settings.json")
