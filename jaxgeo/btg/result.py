"""The result of a BTG fit, and the summaries of its posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from jaxgeo.btg import simulating
from jaxgeo.btg.anisotropy import in_words
from jaxgeo.btg.densities import PredictiveDensities
from jaxgeo.btg.equations import Nodes
from jaxgeo.btg.families import notice_edited_functions
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.inference.diagnostics import check_mode, summarise
from jaxgeo.inference.idata import InferenceData, by_draw, by_site, inference_data, not_mcmc
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.predictive.nodes import systematic
from jaxgeo.prediction.validation.reweighting import indispensable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BTGFit(PredictiveDensities):
    """A fitted Bayesian transformed Gaussian model, which `jg.btg.fit` returns.

    `predict` gives the median as its `prediction`, an interval from `lower` to `upper`, and a quarter of the 95 %
    interval's width as its `uncertainty`. The results of `quantile` are not cut to `z_range`, and can be 0 or infinite.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> new = {"x": [0.0], "y": [0.0]}
        >>> list(fit.predict(new))
        ['prediction', 'uncertainty', 'lower', 'upper']
    """

    kind = "btg"

    @property
    def failed(self) -> int:
        """The number of values of θ that were left out because their matrices could not be factored."""
        return int((~np.isfinite(self.log_posterior).any(axis=1)).sum())

    def _as_paper(self, thetas: np.ndarray) -> np.ndarray:
        """Convert the rate −log θ₁ back to θ₁, if the fit stores the rate."""
        return np.concatenate([np.exp(-thetas[..., :1]), thetas[..., 1:]], axis=-1) if self.rated else thetas

    def _describe(self) -> str:
        transform, correlation = (getattr(x, "__name__", x) for x in (self.transform, self.correlation))
        fixed = [(name, x) for (name, free), x in zip(self.free.items(), self.mode, strict=True) if not free]
        return (
            f"Bayesian transformed Gaussian model: {transform}, {correlation} correlation in units of "
            f"{self.units[0]:.6g}"
            + "".join(f"; {name} fixed at {x:.4g}" for name, x in fixed if x or name != "nugget")
            + (f"; Vecchia likelihood with {self.neighbors} neighbors" if self.neighbors else "")
            + (f"; {in_words(self.anisotropy)}, fixed at that estimate" if self.anisotropy else "")
            + "; with the least-squares trend to predict across wide gaps" * self.least_squares
            + f"\n{len(self.log_posterior):,} {self.method} draws of effective size {self.effective_size:,.0f}; "
            f"{self.failed} could not be factored; predictions use {np.isfinite(self.nodes.log_weights).sum()} "
            "components"
        )

    @cached_property
    def _draws(self) -> Columns:
        """Draws of the free parameters, resampled by weight and arranged like four chains of 1,000."""
        nodes = Nodes(*self.sampled)
        random = np.random.default_rng(0)
        weights = softmax(self.log_posterior)
        # With λ as the slow index, the systematic picks reproduce its marginal distribution.
        column, row = np.divmod(random.permutation(systematic(weights.T.ravel(), 4000)), len(weights))
        powers = nodes.rows[1][row, column]
        if weights.shape[1] > 1:  # Spread λ between the points of the trapezoid rule, and keep its variance.
            spread = np.interp(column + random.uniform(-0.5, 0.5, 4000), np.arange(weights.shape[1]), nodes.powers[0])
            rescaled = powers.mean() + (spread - spread.mean()) * powers.std() / spread.std()
            powers = np.clip(rescaled, *nodes.powers[0, [0, -1]])
        table = np.vstack([self._as_paper(nodes.thetas[row]).T, powers])
        values = dict(zip(self.free, table.reshape(-1, 4, 1000), strict=True))
        return {name: values[name] for name in ("lambda", *self.free) if self.free[name]}

    def summary(self) -> pd.DataFrame:
        """A table of the posterior mean, sd and quantiles of each free parameter: λ, θ and the nugget's share.

        `ess` is the effective size of the importance sample. `rhat` is NaN, since there are no chains.

        Examples:
            >>> list(fit.summary().index)
            ['lambda', 'theta1', 'theta2']
        """
        table = summarise(self._draws, chained=False).assign(ess=self.effective_size)
        weights = softmax(self.log_posterior)
        thetas, powers = Nodes(*self.sampled).rows
        for name, values in zip(self.free, [*self._as_paper(thetas).T[..., None], powers], strict=True):
            if self.free[name]:
                table.loc[name, "mean"] = mean = (weights * values).sum()
                table.loc[name, "sd"] = np.sqrt((weights * (values - mean) ** 2).sum())
        return table

    @cached_property
    def idata(self) -> InferenceData:
        """The posterior for ArviZ, as draws that are resampled by weight.

        Its posterior predictive group holds a replicate of each site's value, conditional on all the other sites.
        """
        scored = np.flatnonzero(~indispensable(self.sample))

        @double_precision()
        def replicates() -> np.ndarray:
            check_memory(
                24 * 4000 * len(self.sample),
                "A replicate of every site for every draw does not fit in memory. Use plot_diagnostics.",
            )
            values = simulating.replicates(self._padded, self._resampled(4000))[:, scored].clip(*self._far)
            return values[np.random.default_rng(0).permutation(4000)].reshape(4, 1000, -1)

        return inference_data(
            posterior=by_draw(self._draws, {}, {}).assign_attrs(not_mcmc("resampled by importance weight")),
            posterior_predictive=by_site(replicates, (4, 1000), {"site": scored}),
            observed_data=xr.Dataset({"y": ("site", self.sample.values[scored, 0])}, {"site": scored}),
        )

    def estimate(self) -> pd.Series:
        """The maximum a posteriori (MAP) estimate of each free parameter.

        As in Bindel, De Oliveira and Kedem (1997), the default priors count as flat. With those priors, the estimates
        maximise the likelihood p(z | θ, λ).

        Examples:
            >>> fit.estimate().round(1).to_dict()
            {'lambda': 0.5, 'theta1': 0.0, 'theta2': 1.4}
        """
        check_mode(self.mode_found, "Fix a parameter, or use summary().")
        return pd.Series(self._as_paper(self.mode), list(self.free), name="MAP")[list(self._draws)]

    @double_precision()
    def _examples(self) -> Columns:
        """A few values of any functions of the user's own, by which a saved fit can tell if they have changed."""
        found = {}
        if callable(self.transform):
            found["transform"] = self.transform(jax.numpy.asarray(self.sample.values[:8, 0]), self.mode[-1])
        if callable(self.correlation):
            found["correlation"] = self.correlation(jax.numpy.geomspace(1e-3, 1, 8), self.mode[:-2])
        return {name: np.asarray(values) for name, values in found.items()}

    def _notice_edits(self) -> None:
        notice_edited_functions(self.transform, self.correlation, len(self.mode) - 2)

    def plot_posterior(self) -> "Figure":
        """Draw the posterior of each free parameter with its MAP estimate, and return the figure.

        Examples:
            >>> figure = fit.plot_posterior()
        """
        from jaxgeo.btg.figures import posterior_figure

        if not self._draws:
            raise ValueError("Every parameter is fixed, so there is no posterior to draw.")
        return posterior_figure(self._draws, self.estimate())
