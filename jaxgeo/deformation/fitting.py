"""The entry points of the deformation: `fit`, and `prepare` for users who run the NumPyro model themselves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, warn
from jaxgeo.data.spatial.locations import Places
from jaxgeo.deformation import chains
from jaxgeo.deformation.density import find_mode, merges_sites, parameters_at, start_position
from jaxgeo.deformation.inputs import Setup, Site, TimeSeries, setup
from jaxgeo.deformation.metropolis import MetropolisWithinGibbs
from jaxgeo.deformation.posterior import AllPriors, SiteNetwork
from jaxgeo.deformation.result import DeformationFit
from jaxgeo.files.atomic import PathLike
from jaxgeo.inference.diagnostics import check_mode
from jaxgeo.inference.mcmc.chains import Record
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.inference.priors import PriorsByName, Values


def run(data: Setup, sampler: str | MetropolisWithinGibbs, schedule: Schedule, given: Values) -> DeformationFit:
    """Find the mode, sample if asked to, and check the fit. `given` holds starting values in the internal units."""
    name, steps = ("metropolis", sampler.steps) if isinstance(sampler, MetropolisWithinGibbs) else (sampler, {})
    check_choice("sampler", name, ("nuts", "metropolis", "map"))
    start = start_position(data, given)
    posterior, converged = find_mode(data, start, schedule.progress)
    if name == "map":
        check_mode(converged, "Lower tau, or use sampler='nuts'.")
        if merges_sites(posterior):
            warn(
                "The MAP estimate takes two sites to one point, where the density has a spike that the data do not "
                "support. The correlations are too weak to determine the map. Use variance='constant', or "
                "sampler='nuts'."
            )
        draws = {key: value[None, None] for key, value in parameters_at(posterior).items()}
        records: Record = {"draw": draws, "stats": {"lp": np.zeros((1, 1))}, "states": None}
    else:
        if merges_sites(posterior):  # such a mode is a poor centre for the chains, so search again with the map fixed
            posterior = find_mode(data, start, schedule.progress, held=("bend", "linear"))[0]
        records = chains.sample(data, name, steps, posterior, schedule, start if given else None)
    result = DeformationFit(
        **{field.name: getattr(data, field.name) for field in dataclasses.fields(data)},
        sampler=name,
        steps=steps,
        warmup=schedule.warmup,
        thin=schedule.thin,
        chart=(posterior.centre, posterior.scale),
        draws=records["draw"],
        stats=records["stats"],
        states=records["states"],
    )
    result.check()
    return result


@double_precision()
def prepare(
    series: TimeSeries,
    sites: Places,
    coords: Sequence[str] = ("x", "y"),
    *,
    times: int | None = None,
    correlation: str = "powered_exponential",
    variance: str = "field",
    tau: float = 0.01,
    fixed: Sequence[Site] | None = None,
    priors: PriorsByName | None = None,
    missing: str = "raise",
) -> tuple[SiteNetwork, AllPriors]:
    """Make the arguments of the NumPyro `model`, checked, scaled and completed with default priors as in `fit`.

    Every argument has the same meaning as in `fit`.

    Returns:
        The `Network` of sites and series, and the priors by name. Both are in the model's internal units, in which the
        coordinates span [−1, 1] and the mean variance is 1.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> network, priors = jg.deformation.prepare(series[::30], sites, jg.lonlat("lon", "lat"), variance="constant")
        >>> sorted(priors)
        ['linear', 'log_nu', 'nugget', 'tau', 'theta1', 'theta2']
    """
    data = setup(series, sites, coords, times, fixed, correlation, variance, tau, priors, missing=missing)
    return data.network, data.all_priors


@double_precision()
def fit(
    series: TimeSeries,
    sites: Places,
    coords: Sequence[str] = ("x", "y"),
    *,
    times: int | None = None,
    correlation: str = "powered_exponential",
    variance: str = "field",
    tau: float = 0.01,
    fixed: Sequence[Site] | None = None,
    priors: PriorsByName | None = None,
    sampler: str | MetropolisWithinGibbs = "nuts",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_ess: float = 500,
    thin: int | None = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    missing: str = "raise",
) -> DeformationFit:
    """Fit a deformation of the plane in which the correlation between a network's series depends on distance alone.

    Args:
        series: a table with a row for each time and a column for each site, which may have gaps and a first column of
            dates. It may instead be a sample covariance matrix, with `times`.
        sites: a table with a row for each series, matched by name if it has the names, and otherwise by position.
        coords: the names of its two coordinate columns.
        times: the number of replicates T, if `series` is a sample covariance (with divisor T − 1).
        correlation: the correlation function in the deformed plane, "powered_exponential" or "exponential".
        variance: "field" for a log-Gaussian variance field, or "constant".
        tau: the prior variance of the bending. The smaller it is, the nearer the map is to a linear one.
        fixed: two sites, by name or position, that the map leaves in place. By default they are the two farthest apart.
        priors: a NumPyro distribution or a fixed value for any of linear, theta1, theta2 and nugget, and of log_nu
            or mu, precision and thetat. They apply with the coordinates scaled to [−1, 1] and the mean variance to 1.
        sampler: "nuts" for the No-U-Turn Sampler, "metropolis" or a `MetropolisWithinGibbs` for the scheme of Sampson
            and Guttorp's program, or "map" for the posterior mode alone.
        chains: the number of chains. They share the machine's cores.
        warmup: the number of steps per chain that tune the sampler and are then discarded.
        draws: the number of draws to keep per chain. By default sampling goes on until `target_ess` is reached.
        target_ess: the bulk effective sample size that every parameter and every site's position must reach.
        thin: keep one step in this many. The default is 1 for NUTS and 20 for Metropolis.
        seed: the random seed. The same seed gives the same draws.
        progress: whether to show progress bars.
        checkpoint: a file in which the run keeps its state. The same call resumes from it after an interruption.
        missing: "raise" refuses sites that lack a coordinate, and "drop" leaves them out with their series.

    Returns:
        The fit, which describes the deformed plane and predicts at any time of the series.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> fit = jg.deformation.fit(series[::30] ** 0.5, sites, jg.lonlat("lon", "lat"), sampler="map")
        >>> fit.fold_probability
        0.0
    """
    if thin is None:
        thin = 1 if sampler == "nuts" else 20
    schedule = Schedule(
        chains=chains,
        warmup=warmup,
        draws=draws,
        target_ess=target_ess,
        thin=thin,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
        target_rhat=1.015,
    )
    data = setup(series, sites, coords, times, fixed, correlation, variance, tau, priors, missing=missing)
    return run(data, sampler, schedule, {})
