"""`jg.compare`, which scores several fits on the same cross-validation folds."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import hushed, listing, warn
from jaxgeo.core.progress import each
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.predictor import Predictor
from jaxgeo.prediction.scoring import scores
from jaxgeo.prediction.validation.folds import Folds, assign_folds

_SHOWN = ["rmspe", "mae", "mpe", "crps", "log_score", "brier", "auc", "coverage"]


def _shared_rows(sample: Sample, fullest: Sample) -> np.ndarray | None:
    """A mask of the rows of `fullest` that `sample` has, or None if the two are not of one table.

    A fit of one response may lack the rows in which `fullest` has only other responses.
    """
    masks = [np.ones(len(fullest), bool)]
    if len(sample.responses) == 1:
        masks += list(~np.isnan(fullest.values.T))
    return next((mask for mask in masks if np.array_equal(fullest.points[mask], sample.points)), None)


def _checked_rows(fits: Mapping[Hashable, Predictor]) -> tuple[Sample, dict[Hashable, np.ndarray]]:
    """The sample with the most rows, and for each fit a mask of the rows that it has among those.

    An error is raised unless the fits are named, are of one table, and take the same rows as censored.
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Predictor) for fit in fits.values()):
        raise ValueError("compare takes a dictionary of kriging, regression, BTG or RBF fits, by name.")
    samples = {name: fit.sample for name, fit in fits.items()}
    # Among equals, a sample with times is preferred, since it can make folds of times too.
    first = max(samples, key=lambda name: (len(samples[name]), bool(samples[name].coords.time)))
    masks = {}
    for name, sample in samples.items():
        mask = _shared_rows(sample, samples[first])
        if mask is None:
            raise ValueError(f"{name!r} and {first!r} were fitted to different rows. Fit all to one table.")
        if not np.array_equal(_is_censored(sample), _is_censored(samples[first])[mask]):
            raise ValueError(f"{name!r} and {first!r} take different rows as censored. Give both the same censored=.")
        masks[name] = mask
    return samples[first], masks


def _is_censored(sample: Sample) -> np.ndarray:
    return np.zeros(len(sample), bool) if sample.limits is None else ~np.isnan(sample.limits[:, 0])


def _comparable(tables: dict[Hashable, pd.DataFrame], samples: list[Sample]) -> dict[Hashable, pd.DataFrame]:
    """The tables, without their log scores if some are of probabilities and others of densities."""
    if len({own.counting.family._is_continuous for own in samples if own.counting}) < 2:
        return tables
    if _is_censored(samples[0]).any():
        raise ValueError("With censored values, compare families that are all for counts, or all for amounts.")
    return {name: table.drop(columns="log_score", errors="ignore") for name, table in tables.items()}


def _standard_error(differences: np.ndarray, groups: np.ndarray) -> float:
    """The standard error of the mean of the differences, if those in different `groups` are independent."""
    sums = np.bincount(pd.factorize(groups)[0], differences - differences.mean())
    return float(np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(differences))


def _differences(losses: dict[Hashable, np.ndarray], groups: np.ndarray, root: bool) -> pd.DataFrame:
    """Each fit's mean loss minus the best fit's, with the standard error of that paired difference.

    With `root`, the square roots of the means are compared, as for the RMSE.
    """
    means = {name: own.mean() ** (0.5 if root else 1) for name, own in losses.items()}
    best = min(means, key=means.__getitem__)

    def row(name: object) -> list[float]:
        divisor = (means[name] + means[best] or 1) if root else 1  # a − b = (a² − b²) / (a + b)
        return [means[name] - means[best], _standard_error(losses[name] - losses[best], groups) / divisor]

    return pd.DataFrame(
        [row(name) for name in losses], pd.Index(list(losses), tupleize_cols=False), ["diff", "diff_se"]
    )


def _different(samples: list[Sample]) -> ValueError:
    """The error for fits that do not predict the same values."""
    responses = listing(dict.fromkeys(name for sample in samples for name in sample.responses))
    return ValueError(f"The fits predict different values ({responses}). Fit one column, and use scale='original'.")


def _common_rows(tables: dict[Hashable, pd.DataFrame], samples: list[Sample]) -> np.ndarray:
    """A mask of the rows that every fit predicts. An error is raised if the fits' observed values differ."""
    observed = np.array([table["observed"] for table in tables.values()])
    if not np.allclose(observed, observed[0], rtol=1e-9, atol=0):
        raise _different(samples)
    common = np.all([np.isfinite(table["prediction"]) for table in tables.values()], axis=0)
    if not common.all():
        warn(f"{(~common).sum():,} rows that some fit cannot predict are left out of all scores.")
    return common


def _side_by_side(tables: dict[Hashable, pd.DataFrame], samples: list[Sample], groups: np.ndarray) -> pd.DataFrame:
    """The comparison for one response, with a row for each fit, from their cross-validation tables."""
    common = _common_rows(tables, samples)
    tables = _comparable(tables, samples)
    tables = {name: table[common] for name, table in tables.items()}
    groups = groups[common]
    index = pd.Index(list(tables), name="fit", tupleize_cols=False)
    result = pd.DataFrame([scores(table).reindex(_SHOWN) for table in tables.values()], index).dropna(axis=1, how="all")
    if "rmspe" in result:
        squares = {name: table["residual"].to_numpy() ** 2 for name, table in tables.items()}
        result = result.join(_differences(squares, groups, True).add_prefix("rmspe_"))
    for score in result.columns.intersection(["crps", "log_score"]):
        if losses := {name: table[score].to_numpy() for name, table in tables.items() if score in table}:
            result = result.join(_differences(losses, groups, False).add_prefix(f"{score}_"))
    return result


def _by_response(
    tables: dict[Hashable, pd.DataFrame], samples: list[Sample], groups: np.ndarray, scale: str
) -> pd.DataFrame:
    """The scores of each response that all the fits have."""
    names = [[own.name for own in scales_of(sample.asking("measurement"), scale)] for sample in samples]
    parts = {}
    for index, response in enumerate(names[0]):
        if all(response in own for own in names):
            rows = {
                name: x[x["response"] == response].drop(columns="response") if "response" in x else x
                for name, x in tables.items()
            }
            if len({len(table) for table in rows.values()}) > 1:
                raise _different(samples)
            parts[response] = _side_by_side(rows, samples, groups[~np.isnan(samples[0].values[:, index])])
    if not parts:
        raise _different(samples)
    return pd.concat(parts, names=["response"])


@filters_kept()
def compare(
    fits: Mapping[Hashable, Predictor],
    folds: Folds = None,
    *,
    block: float | None = None,
    leave_out: str | None = None,
    level: float = 0.95,
    scale: str | None = None,
    refit: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Cross-validate several fits to the same table on the same folds, and compare their scores.

    Args:
        fits: a dictionary of kriging, regression, BTG or RBF fits, by name. Beside a fit of several responses, a fit of
            one of them may lack the rows in which that response is missing.
        folds: a number of random folds, or a fold label for each row. By default each site is held out in turn.
        block: hold out whole squares of this side, one at a time or dealt into `folds` folds.
        leave_out: the unit that is held out: "site", "row", "time" or "value", as in `cross_validate`.
        level: the probability of the intervals whose coverage is scored.
        scale: "model" or "original". The default is "original" if the fits transform the response differently.
        refit: repeat each whole fit for each fold. A covariance that was given to kriging stays as it is.
        seed: the seed for dealing the folds.
        progress: show progress bars.

    Returns:
        A table with a row of scores for each fit. `rmspe_diff`, `crps_diff` and, with a `family`, `log_score_diff` say
        how far the fit is behind the best. Each has a column such as `rmspe_diff_se` with the standard error of that
        paired difference, in which rows that are held out together count as one observation. A difference below two
        standard errors means little.

        Censored values leave only the log score and the coverage. The log score is left out if some families are for
        counts and others for continuous amounts. If a fit has several responses, each response that all the fits have
        is scored, and the index has two levels: the response and the fit.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> plain = jg.kriging.fit("log(zinc) ~ 1", data, anisotropic=False)
        >>> river = jg.kriging.fit("log(zinc) ~ sqrt(dist)", data, anisotropic=False)
        >>> jg.compare({"plain": plain, "river": river})["rmspe"].round(2).to_dict()
        {'plain': 0.39, 'river': 0.37}
    """
    first, masks = _checked_rows(fits)
    samples = sorted((fit.sample for fit in fits.values()), key=len, reverse=True)
    fewest = min((set(sample.responses) for sample in samples), key=len)
    share_responses = all(fewest <= set(sample.responses) for sample in samples)
    scale = scale or ("model" if share_responses else "original")
    several = any(len(sample.responses) > 1 for sample in samples)
    by_value = leave_out == "value" and several and folds is None and block is None
    leave_out = "row" if by_value else leave_out
    groups = assign_folds(first, None, block, seed, leave_out)
    options: dict = {"level": level, "scale": scale, "refit": refit, "seed": seed, "progress": progress}
    with hushed("lie in tiny clusters"), hushed("Blocks of side"):  # `assign_folds` has warned of these already
        if folds is None and block is None and groups.max() + 1 == len(first):
            options["leave_out"] = "row"
        elif folds is None and block is None and not first.coords.time:
            options["leave_out"] = leave_out
        else:
            options["folds"] = assign_folds(first, folds, block, seed, leave_out)
        tables = {}
        for name, fit in each(progress, "fits", fits.items()):
            own = dict(options)
            if "folds" in own:
                own["folds"] = own["folds"][masks[name]]
            if by_value and len(fit.sample.responses) > 1:
                own["leave_out"] = "value"
            tables[name] = fit.cross_validate(**own)
    return _by_response(tables, samples, groups, scale) if several else _side_by_side(tables, samples, groups)
