"""A BTG fit, and everything that can be asked of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtr, softmax

from jaxgeo.btg import equations, predicting, simulating
from jaxgeo.btg.anisotropy import evened, in_words
from jaxgeo.btg.distributions import Skewed
from jaxgeo.btg.equations import Model, Nodes
from jaxgeo.btg.families import CORRELATIONS, TRANSFORMS, Function, by_rate, notice_edited_functions
from jaxgeo.core.compilation.parallel import apply_briefly, double_precision, map_chunks
from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.progress import each
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.stacking import Stacked, Wanted
from jaxgeo.inference.diagnostics import check_mode, summarise
from jaxgeo.inference.idata import InferenceData, by_draw, by_site, inference_data, not_mcmc
from jaxgeo.inference.mcmc.proposal import effective_size
from jaxgeo.prediction.distribution_methods import as_vector
from jaxgeo.prediction.predictive.distributions import Ask, Columns, Distributions
from jaxgeo.prediction.predictive.engine import Engine, Predictive, ask_of
from jaxgeo.prediction.predictive.mixture import Mixture, Query, at_each
from jaxgeo.prediction.predictive.nodes import mixture_of, systematic
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.simulation.signal_draws import Drawing, Signals
from jaxgeo.prediction.simulation.simulator import Simulator
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.validation.folds import check_reweighting, indispensable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def model_of(
    sample: Sample,
    transform: Function,
    correlation: Function,
    units: tuple[float, float],
    positive: bool,
    neighbors: int | None,
    rated: bool,
    least_squares: bool,
) -> Model:
    return Model(
        sites=sample.sites,
        design=sample.design,
        values=sample.values[:, 0],
        distance_unit=units[0],
        value_unit=units[1],
        transform=transform if callable(transform) else TRANSFORMS[transform],
        correlation=by_rate if rated else correlation if callable(correlation) else CORRELATIONS[correlation],
        positive=positive,
        plan=Plan.of(sample.sites, neighbors) if neighbors else None,
        least_squares=least_squares,
    )


def _density_and_error(mixture: Mixture, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """With the standard error that it has if the values of θ are an importance sample."""
    density = mixture.density(z)
    by_theta = (mixture.weights * (mixture.densities(z) - density)).sum(axis=0)
    return density, (by_theta**2).sum(axis=0) ** 0.5


@dataclass(frozen=True, eq=False, repr=False)
class BTGFit(Probabilistic):
    """The result of `jg.btg.fit`. `predict` gives the median, an interval, and a quarter of the 95 % one's width.

    Quantiles are not cut to `z_range`, and can be 0 or infinite.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> new = {"x": [0.0], "y": [0.0]}
        >>> list(fit.predict(new))
        ['prediction', 'uncertainty', 'lower', 'upper']
    """

    kind = "btg"
    transform: str | Callable
    correlation: str | Callable
    units: tuple[float, float]  # of distance and of the values
    positive: bool
    rated: bool  # whether the nodes hold −log θ₁ in place of θ₁
    neighbors: int | None
    interval: str
    z_range: tuple[float, float] | None
    mesh: int
    method: str
    free: dict[str, bool]
    mode: np.ndarray
    mode_found: bool
    sampled: tuple  # the Nodes of the whole sample, with its `positions` and `log_posterior`
    positions: np.ndarray
    log_posterior: np.ndarray
    rule: tuple  # the Nodes that predictions use
    least_squares: bool = False  # whether the trend is that of least squares, for the sake of wide gaps
    anisotropy: tuple | None = None  # the arguments of `Covariance.anisotropic`, which are held at their estimates

    @cached_property
    def _even(self) -> Sample:
        """With the sites where the correlation is isotropic."""
        return replace(self.sample, sites=evened(self.sample.sites, self.anisotropy))

    @cached_property
    def model(self) -> Model:
        """For the pure functions. Its sites are measured from `fit.sample.frame.origin`, after any anisotropy."""
        options = self.units, self.positive, self.neighbors, self.rated, self.least_squares
        return model_of(self._even, self.transform, self.correlation, *options)

    @property
    def nodes(self) -> Nodes:
        """The few values of θ and λ that stand for the whole sample in predictions.

        Under the default correlation and prior, the first column of θ holds −log θ₁.
        """
        return Nodes(*self.rule)

    @property
    def effective_size(self) -> float:
        """Of the weighted sample of θ."""
        return effective_size(logsumexp(self.log_posterior, axis=1))

    @property
    def failed(self) -> int:
        """How many values of θ were left out because their matrices could not be factored."""
        return int((~np.isfinite(self.log_posterior).any(axis=1)).sum())

    def _as_paper(self, thetas: np.ndarray) -> np.ndarray:
        return np.concatenate([np.exp(-thetas[..., :1]), thetas[..., 1:]], axis=-1) if self.rated else thetas

    def _describe(self) -> str:
        transform, correlation = (getattr(x, "__name__", x) for x in (self.transform, self.correlation))
        fixed = [(name, x) for (name, free), x in zip(self.free.items(), self.mode, strict=True) if not free]
        return (
            f"Bayesian transformed Gaussian model: {transform}, {correlation} correlation in units of "
            f"{self.units[0]:.6g}"
            + "".join(f"; {name} fixed at {x:.4g}" for name, x in fixed if x or name != "nugget")
            + (f"; Vecchia likelihood with {self.neighbors} neighbors" if self.neighbors else "")
            + (f"; {in_words(self.anisotropy)}, held at that estimate" if self.anisotropy else "")
            + "; with the least-squares trend for the sake of wide gaps" * self.least_squares
            + f"\n{len(self.log_posterior):,} {self.method} draws of effective size {self.effective_size:,.0f}; "
            f"{self.failed} could not be factored; predictions use {np.isfinite(self.nodes.log_weights).sum()} "
            "components"
        )

    @cached_property
    def _draws(self) -> Columns:
        """The free parameters as four sets of draws, resampled by weight."""
        nodes, random = Nodes(*self.sampled), np.random.default_rng(0)
        weights = softmax(self.log_posterior)
        # With λ as the slow index, the systematic picks reproduce its marginal distribution.
        column, row = np.divmod(random.permutation(systematic(weights.T.ravel(), 4000)), len(weights))
        powers = nodes.rows[1][row, column]
        if weights.shape[1] > 1:  # spread between the nodes of the trapezoid rule, with the variance kept
            spread = np.interp(column + random.uniform(-0.5, 0.5, 4000), np.arange(weights.shape[1]), nodes.powers[0])
            rescaled = powers.mean() + (spread - spread.mean()) * powers.std() / spread.std()
            powers = np.clip(rescaled, *nodes.powers[0, [0, -1]])
        table = np.vstack([self._as_paper(nodes.thetas[row]).T, powers])
        values = dict(zip(self.free, table.reshape(-1, 4, 1000), strict=True))
        return {name: values[name] for name in ("lambda", *self.free) if self.free[name]}

    def summary(self) -> pd.DataFrame:
        """The posterior of λ, θ and the nugget's share. `ess` is that of the importance sample, and `rhat` is NaN.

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
        """Draws resampled by weight, for ArviZ. Each site's replicate is conditional on all other sites."""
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
        """The MAP estimates. As in the paper, the default priors count as flat, so they maximise p(z | θ, λ).

        Examples:
            >>> fit.estimate().round(1).to_dict()
            {'lambda': 0.5, 'theta1': 0.0, 'theta2': 1.4}
        """
        check_mode(self.mode_found, "Fix a parameter, or use summary().")
        return pd.Series(self._as_paper(self.mode), list(self.free), name="MAP")[list(self._draws)]

    @cached_property
    def _padded(self) -> Model:
        return self.model.padded()

    @cached_property
    def _engine(self) -> Engine:
        return predicting.engine_of(self._padded, self._even, self.neighbors)

    def _with_rule(self, progress: bool) -> Self:
        posterior = (Nodes(*self.sampled), self.log_posterior)
        return replace(
            self, rule=tuple(predicting.reduced(self._engine, self._padded, self._even, *posterior, progress))
        )

    @cached_property
    def _predictive(self) -> Predictive:
        # As many values of λ as the fit had, so that the code that it compiled serves here.
        nodes, room = self.nodes, max(Nodes(*self.sampled).powers.shape[1], self.nodes.powers.shape[1])
        padded = Nodes(nodes.thetas, with_copies(nodes.powers.T, room).T, np.zeros((len(nodes.thetas), room)))
        log_likelihood = equations.evaluate(self._padded, padded)[:, : nodes.powers.shape[1]]
        return predicting.predictive(self._engine, nodes, log_likelihood)

    def _places(self, sites: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return predicting.places(self._padded, evened(sites, self.anisotropy), design)

    def _ask(
        self, query: Query, sites: np.ndarray, design: np.ndarray, progress: bool = True, target: str | None = None
    ) -> np.ndarray:
        # A few sites on a whole mesh are not worth a large chunk, at the price of a second compilation.
        meshed = len(sites) <= 64 and any(np.size(leaf) > 50 for leaf in jax.tree.leaves(query))
        predictive = self._predictive.in_chunks_of(16) if meshed else self._predictive
        predictive = predictive.of_signal() if target == "signal" else predictive
        return predictive.ask(query, self._places(sites, design), progress)

    @property
    def _far(self) -> tuple[float, float]:
        """Where distributions are cut for scores and areas, since some probability can lie at infinity."""
        values, (low, high) = self.sample.values, self.z_range or (-np.inf, np.inf)
        return max(low, values.min() - 100 * np.ptp(values)), min(high, values.max() + 100 * np.ptp(values))

    def _skewed(self, ask: Ask, data: np.ndarray | None = None, lost: np.ndarray | None = None) -> Skewed:
        ends = self.z_range or (0 if self.positive else -np.inf, np.inf)
        return Skewed(
            ask, data, lost, interval=self.interval, ends=ends, far=self._far, ranged=self.z_range is not None
        )

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        ask = partial(self._ask, sites=sites, design=design, progress=progress, target=target)
        return self._skewed(ask, self._data_at(sites, design, target))

    def _require_field(self) -> None:
        raise ValueError(
            "BTG's spatial effects are on another scale for each λ. Draw the signal, with target='signal'."
        )

    def _resampled(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws of θ and λ, by weight."""
        (thetas, powers), weights = Nodes(*self.sampled).rows, softmax(self.log_posterior)
        column, row = np.divmod(systematic(weights.T.ravel(), count), len(weights))
        return thetas[row], powers[row, column]

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: Drawing
    ) -> Iterator[Signals]:
        sites, draws = evened(sites, self.anisotropy), self._resampled(len(sizes))
        scenarios = simulating.scenarios(self._padded, self._even, draws, sizes, self._far, drawing.random)
        simulator = Simulator(Stacked.of(self._even), predecessors=self.neighbors)
        return simulator.signals(scenarios, Wanted.of(sites, sites[:, None], design[:, None]), drawing)

    @double_precision()
    def _examples(self) -> Columns:
        found = {}
        if callable(self.transform):
            found["transform"] = self.transform(jax.numpy.asarray(self.sample.values[:8, 0]), self.mode[-1])
        if callable(self.correlation):
            found["correlation"] = self.correlation(jax.numpy.geomspace(1e-3, 1, 8), self.mode[:-2])
        return {name: np.asarray(values) for name, values in found.items()}

    def _notice_edits(self) -> None:
        notice_edited_functions(self.transform, self.correlation, len(self.mode) - 2)

    def _given(self, sample: Sample) -> Self:
        other, nodes = replace(self, sample=sample), Nodes(*self.sampled)
        log_posterior = nodes.log_weights + equations.evaluate(other._padded, nodes)
        return replace(other, log_posterior=log_posterior)._with_rule(False)

    def _left_out(self, progress: bool) -> Distributions:
        # Deleting a site can move the posterior, so the whole sample is reweighted; among thousands it cannot.
        nodes = Nodes(*self.sampled) if len(self.sample) <= 1000 else self.nodes
        size = self._padded.nodes_at_once
        parts = map_chunks(Partial(equations.deleted, self._padded), nodes.rows, size, progress, run=apply_briefly)
        parts, lost = tuple(x.transpose(1, 2, 0)[: len(self.sample)] for x in parts), indispensable(self.sample)
        if len(self.sample) <= 1000 and self.effective_size > 30:
            weights = logsumexp(np.where(np.isfinite(parts[0]), parts[0] + nodes.log_weights.T, -np.inf), axis=1)
            weak = [not gone and effective_size(own) < 10 for own, gone in zip(weights, lost, strict=True)]
            check_reweighting(self.sample, np.array(weak))
        build = Partial(equations.mixture, self.model.family(left_out=1), nodes)
        return self._skewed(lambda query: ask_of(query, build, parts, progress)[:, None], lost=lost)

    def _mesh(self, new: Places) -> np.ndarray:
        if self.z_range is not None and np.isfinite(self.z_range).all():
            return np.linspace(*self.z_range, self.mesh)
        # About half of the points follow the quantiles, which crowd where a skewed density has its peak.
        ends = self.quantile(new, ndtr(np.linspace(-3.3, 3.3, 45))).values.reshape(-1, 45)
        ends = ends[:: 1 + len(ends) // 1000]
        knots = np.unique(ends[np.isfinite(ends) & ((ends > 0) | (not self.positive))])
        shares = np.linspace(0, 1, len(knots))
        bulk = min(np.ptp(knots), 3 * np.ptp(self.sample.values)) or 1.0
        shares += np.clip((knots - np.median(knots)) / bulk, -1, 1)
        return np.interp(np.linspace(shares[0], shares[-1], self.mesh), shares, knots)

    @double_precision()
    def density(self, new: Places, z: ArrayLike | None = None) -> xr.DataArray:
        """The predictive density at each `z`; by default on the mesh over `z_range`, or over the likely values.

        Examples:
            >>> curve = fit.density(new)
            >>> round(curve.integrate("z").item(), 2)
            1.0
        """
        z = self._mesh(new) if z is None else z
        vector = as_vector("z", z)

        def density(found: Distributions, _: object) -> np.ndarray:
            values = found.ask(Partial(at_each, Partial(Mixture.density), vector))
            return found.settled(values, lambda datum: np.where(vector == datum, np.inf, 0))

        return self._table(new, density, "density", (self._axis(), z), "model", None, True)

    def _of_whole_sample(self, query: Query, target: Target) -> np.ndarray:
        weights = softmax(self.log_posterior)
        engine = replace(self._engine, size=16)
        answers = []
        kept = weights.any(axis=1)
        draws = tuple(x[kept] for x in Nodes(*self.sampled).rows)
        for start in each(True, "sites", range(0, len(target.sites), engine.size)):
            places = self._places(*(x[start : start + engine.size] for x in (target.sites, target.design)))
            whole = mixture_of(engine.examine(draws, places), weights[kept], engine.family)
            whole = replace(whole, powers=whole.powers[: len(Nodes(*self.sampled).powers)])
            weighted, powers, *parts = (
                x.swapaxes(0, 1) for x in (whole.weights, whole.powers, whole.location, whole.scale)
            )
            build = Partial(Mixture, weighted, student=whole.student, transform=whole.transform, powers=powers)
            answers.append(ask_of(query, build, tuple(np.moveaxis(x, -1, 0) for x in parts)))
        return np.concatenate(answers, axis=1)

    @double_precision()
    def density_error(self, new: Places) -> xr.DataArray:
        """The largest Monte Carlo standard error of the density over the mesh.

        It includes the difference between the few nodes in use and the whole sample.

        Examples:
            >>> fit.density_error(new).item() < 0.05 * fit.density(new).max().item()
            True
        """
        target, mesh = Target.of(new, self.sample), self._mesh(new)
        used = self._ask(Partial(at_each, Partial(Mixture.density), mesh), target.sites, target.design)[:, 0]
        whole, error = self._of_whole_sample(Partial(at_each, Partial(_density_and_error), mesh), target)
        largest = np.hypot(error, used - whole).max(axis=1, keepdims=True)
        at_datum = ~np.isnan(self.sample.data_at(target.sites, target.design))
        return target.array(np.where(at_datum, 0, largest)).rename("density_error")

    def plot_density(self, new: Places) -> "Figure":
        """Draw the predictive density at a few sites, with their medians and 95 % intervals.

        Examples:
            >>> figure = fit.plot_density(new)
        """
        from jaxgeo.btg.figures import density_figure

        if (count := len(Target.of(new, self.sample).sites)) > 10 or isinstance(new, xr.Dataset | xr.DataArray):
            raise ValueError(f"plot_density takes a table of at most 10 sites, not {count:,}. Pick a few.")
        return density_figure(self.density(new), self.predict(new), self.sample.coords)

    def plot_posterior(self) -> "Figure":
        """Draw the posterior of each parameter, with its MAP estimate.

        Examples:
            >>> figure = fit.plot_posterior()
        """
        from jaxgeo.btg.figures import posterior_figure

        if not self._draws:
            raise ValueError("Every parameter is fixed, so there is no posterior to draw.")
        return posterior_figure(self._draws, self.estimate())
