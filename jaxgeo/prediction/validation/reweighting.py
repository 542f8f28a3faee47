"""Leave-one-out validation of a posterior sample, by reweighting its draws for each row that is left out."""

import numpy as np

from jaxgeo.core.messages import warn
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample


def indispensable(sample: Sample) -> np.ndarray:
    """A mask of the rows without which the trend cannot be estimated, such as the only site of a category."""
    result = np.zeros(len(sample), bool)
    for index in range(len(sample.formulas)):
        leverage = (np.linalg.qr(sample.observed(index)[0])[0] ** 2).sum(axis=1)
        result[~np.isnan(sample.values[:, index])] |= leverage > 1 - 1e-9
    return result


def check_reweighting(sample: Sample, weak: np.ndarray) -> None:
    """Warn of the `weak` rows, whose leave-one-out weights rest on too few draws."""
    if weak.any():
        warn(
            f"Leaving out {rows(sample.table, weak)} moves the posterior too far for reweighting, "
            "so their predictions are rough. Check them for outliers, or refit without them."
        )


def reweighted(sample: Sample, log_density: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The (draws, n) importance weights that take each row out of the posterior.

    `log_density` is that of each row given the others. The `lost` rows cannot be predicted, and get equal weights.
    """
    # Capping the weights at √S times their mean bounds their variance (Ionides 2008).
    weights = np.exp(np.where(lost, 0, log_density.min(axis=0) - log_density))
    weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
    weights /= weights.sum(axis=0)
    check_reweighting(sample, 1 / (weights**2).sum(axis=0) < 0.02 * len(weights))
    return weights
