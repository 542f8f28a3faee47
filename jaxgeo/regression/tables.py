"""Labelled forms of a regression's posterior: the draws of each scalar parameter, and the table of the DIC."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxgeo.data.sample import Sample
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.regression.priors import in_order


def scalars(draws: Mapping[str, np.ndarray], masks: Mapping[str, np.ndarray], sample: Sample) -> Columns:
    """The elements that `masks` selects, as (chain, draw) arrays with labels such as "beta[dist]"."""
    named = {}
    for name in in_order(masks):
        size = max(np.shape(masks[name]), default=0)
        elements = sample.responses if size == len(sample.responses) else list(map(str, range(size)))
        labels = sample.terms if name == "beta" else elements
        for index in (tuple(index[::-1]) for index in np.argwhere(np.asarray(masks[name]).T)):
            label = f"{name}[{', '.join(labels[i] for i in index)}]" if index else name
            named[label] = draws[name][(slice(None), slice(None), *index)]
    return named


def dic_table(deviances: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """The table of the DIC. Each entry of `deviances` holds the mean deviance and the deviance at the mean."""
    table = pd.DataFrame.from_dict(deviances, orient="index", columns=["mean_deviance", "deviance_at_mean"])
    table["pD"] = table["mean_deviance"] - table["deviance_at_mean"]
    return table.assign(DIC=table["mean_deviance"] + table["pD"])
