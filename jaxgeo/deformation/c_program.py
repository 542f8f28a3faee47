"""Fits that start from the C program's input files, and the writing of its output files.

Throughout, `p` holds the values of a parameter file, under the names that `parameter_file` explains.
"""

import contextlib
import time
from functools import partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.geometry import thin_plate
from jaxgeo.data.spatial.coordinates import planar
from jaxgeo.deformation import inputs
from jaxgeo.deformation.fitting import run
from jaxgeo.deformation.metropolis import MetropolisWithinGibbs
from jaxgeo.deformation.parameter_file import Settings, format_parameters, read_matrix, read_parameters
from jaxgeo.deformation.posterior import SiteNetwork
from jaxgeo.deformation.result import DeformationFit
from jaxgeo.files.atomic import PathLike, atomic, check_folder
from jaxgeo.inference.draws import picked
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.inference.priors import Prior, Values


def check_unused(folder: PathLike, overwrite: bool = False) -> Path:
    """Check that `write_files` would accept a folder, and return its path. Call this before a long fit.

    A `folder` that is not empty raises FileExistsError, unless `overwrite` is true.

    Examples:
        >>> jg.deformation.check_unused("run1").name
        'run1'
    """
    path = check_folder(folder)
    if path.exists() and (not path.is_dir() or (any(path.iterdir()) and not overwrite)):
        raise FileExistsError(f"{path} exists and may hold an earlier run. Name a new folder, or ask to overwrite it.")
    return path


def _priors(p: Settings, axis: np.ndarray) -> dict[str, Prior]:
    """The priors that a parameter file describes. `axis` is the prior mean of the free column of A."""
    priors = {
        "linear": dist.Normal(axis, np.sqrt([p["s1a"], p["s2a"]])),
        "theta1": dist.Exponential(p["ptheta"]),
        "nugget": dist.Exponential(p["pnugget"]),
        "log_nu" if p["V"] == "c" else "mu": dist.Normal(p["pmu"], np.sqrt(p["psigma2"])),
    }
    if p["V"] == "n":
        priors |= {"precision": dist.Gamma(p["palpha"], p["pbeta"]), "thetat": dist.Exponential(p["pthetat"])}
    return priors | ({"theta2": dist.Uniform(0.0, min(p["ptheta2"], 2.0))} if p["C"] == "p" else {})


def _step_scale(sites: np.ndarray, tau: float) -> float:
    """The size of a step in the parameter `bend` that moves the spline's weights W by 1, in root mean square."""
    return float(1 / np.sqrt(tau * (thin_plate.white_weights(sites) ** 2).sum(axis=0).mean()))


def _read_setup(p: Settings, coordinates: PathLike, covariance: PathLike) -> inputs.Setup:
    """The data and the form of the model, from the files of coordinates and of the sample covariance."""
    labels = [str(site) for site in range(1, p["N"] + 1)]
    sites = pd.DataFrame(read_matrix(coordinates, p["N"], 2), labels, ["x", "y"])
    matrix = read_matrix(covariance, p["N"], p["N"])
    inputs.check_covariance(matrix, labels, f"The covariance in {covariance}")
    try:
        sample = inputs.checked_sites(sites, planar("x", "y"))
    except ValueError as error:
        raise ValueError(f"{coordinates}: {error}") from None
    fixed = (p["i,j"][0] - 1, p["i,j"][1] - 1)
    return inputs.Setup(
        sample=sample,
        series=None,
        moments=((matrix + matrix.T) / 2, p["T"]),
        fixed=fixed,
        family="exponential" if p["C"] == "e" else "powered_exponential",
        variance_model="constant" if p["V"] == "c" else "field",
        tau=p["tau"],
        priors=_priors(p, SiteNetwork.of(sample.sites, fixed, None).axis),
        literal=True,
    )


def _read_start(p: Settings, data: inputs.Setup, variances: PathLike, start: PathLike | None) -> Values:
    """The starting values, from the parameter file, the file of variances and any file of D-plane coordinates."""
    initial = read_matrix(variances, p["N"], 1)[:, 0]
    if (initial <= 0).any():
        raise ValueError(
            f"{variances}: the variance of site {np.argmax(initial <= 0) + 1} is not positive. Correct it."
        )
    given = {name: p[name] for name in ("theta2", "nugget", "thetat")}
    given |= {"theta1": p["theta"], "mu": p["imu"], "precision": 1 / p["isigma2"]}
    given["log_nu"] = np.log(initial if p["V"] == "n" else initial.mean())
    if start is not None:
        sample = data.sample
        fixed = list(data.fixed)
        given["xi"] = read_matrix(start, p["N"], 2) - sample.frame.origin
        if not np.allclose(given["xi"][fixed], sample.sites[fixed], atol=1e-4 * sample.diameter):
            raise ValueError(
                f"{start}: the fixed sites {p['i,j']} are not at their geographic coordinates. Correct them, or i,j."
            )
    return given


def _manuals_kernel(p: Settings, data: inputs.Setup) -> MetropolisWithinGibbs:
    """The C program's Metropolis sampler, with the step sizes of the parameter file."""
    lines = {"theta1": "theta_mcs", "theta2": "theta2_mcs", "nugget": "nugget_mcs", "thetat": "thetat_mcs"}
    steps = {name: p[line] for name, line in lines.items() if name in data.priors}
    steps["linear"] = p["mcsa"]
    steps["log_nu"] = np.log(100 / p["nu_lb"])
    steps["bend"] = p["w_mcs"] * _step_scale(data.sample.sites, p["tau"])
    return MetropolisWithinGibbs(steps=steps)


@double_precision()
def run_files(
    parameters: PathLike,
    coordinates: PathLike,
    covariance: PathLike,
    variances: PathLike,
    folder: PathLike,
    *,
    start: PathLike | None = None,
    sampler: str = "nuts",
    overwrite: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> DeformationFit:
    """Fit a deformation from the C program's input files, write its output files, and return the fit.

    As in the program, nothing is scaled, and the likelihood has T in place of T − 1.

    Args:
        parameters: the parameter file, of 31 lines.
        coordinates: a file with the two geographic coordinates of each site.
        covariance: a file with the sample covariance matrix of the sites.
        variances: a file with a starting value for the variance at each site.
        folder: a new or empty folder for the output files.
        start: a file with starting coordinates of the sites in the D-plane.
        sampler: "nuts", "metropolis" or "map". With "metropolis", one chain takes I × J steps of the sizes in the
            parameter file. NUTS needs neither those sizes nor I.
        overwrite: whether to write into a folder that is not empty.
        seed: the random seed.
        progress: whether to show progress bars.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> fit = jg.deformation.fit(series[::30] ** 0.5, sites, jg.lonlat("lon", "lat"), sampler="map")
        >>> jg.deformation.write_files(fit, "first")  # for its parameter file
        >>> np.savetxt("xy.txt", fit.sample.sites[:, :2])
        >>> np.savetxt("cov.txt", (series[::30] ** 0.5).cov())
        >>> files = "first/rev_input.txt", "xy.txt", "cov.txt", "first/last_varvalue.txt"
        >>> len(jg.deformation.run_files(*files, "second", sampler="map").sample)
        12
    """
    began = time.perf_counter()
    p = read_parameters(parameters)
    check_unused(folder, overwrite)
    data = _read_setup(p, coordinates, covariance)
    given = _read_start(p, data, variances, start)
    schedule = partial(Schedule, target_ess=1, seed=seed, progress=progress)
    if sampler == "metropolis":
        result = run(
            data, _manuals_kernel(p, data), schedule(chains=1, warmup=0, draws=max(p["J"], 4), thin=p["I"]), given
        )
    else:
        result = run(data, sampler, schedule(chains=4, warmup=None, draws=max(-(-p["J"] // 4), 250), thin=1), given)
    _write(result, folder, overwrite, p, f"Running time: {time.perf_counter() - began:.1f} s\n")
    return result


def _equivalent(fit: DeformationFit) -> Settings:
    """The values of a parameter file for a fit that was not made from one, with the default priors in the user's units.

    The starting values theta and nugget are left for `_write` to take from the last draw.
    """
    unit, variance = fit.units
    mu, spread = fit.moment_estimates
    spreads = {name: float(x.std()) or 0.02 * abs(float(x.mean())) for name, x in fit.parameters.items()}
    times = fit.moments[1] if fit.moments else len(pd.DataFrame(fit.series))
    level = mu + np.log(variance)
    return {
        "N": len(fit.sample),
        "T": times,
        "V": "c" if fit.variance_model == "constant" else "n",
        "C": fit.family[0],
        "i,j": (fit.fixed[0] + 1, fit.fixed[1] + 1),
        "I": 100,
        "J": fit.stats["lp"].size,
        "tau": fit.tau,
        "w_mcs": 0.02 / _step_scale(fit.network.sites * unit, fit.tau),
        "s1a": 10,
        "s2a": 10,
        "mcsa": 0.002,
        "ptheta": 0.1 * unit ** float(np.mean(fit.draws.get("theta2", 1))),
        "theta_mcs": spreads["theta1"] / 10,
        "theta2": 1,
        "ptheta2": 2,
        "theta2_mcs": 0.02,
        "pnugget": 1 / variance,
        "nugget_mcs": spreads["nugget"] or 1,
        "imu": level,
        "isigma2": spread,
        "pmu": level,
        "psigma2": 4,
        "palpha": 2,
        "pbeta": 2 * spread,
        "nu_lb": 98,
        "thetat": 1 / unit,
        "pthetat": unit,
        "thetat_mcs": 0.3 / unit,
    }


def write_files(fit: DeformationFit, folder: PathLike, *, overwrite: bool = False) -> None:
    """Write the draws of any deformation fit as the C program's output files, and the fit itself as fit.nc.

    The `folder` must be new or empty, unless `overwrite` is true.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> fit = jg.deformation.fit(series[::30] ** 0.5, sites, jg.lonlat("lon", "lat"), sampler="map")
        >>> jg.deformation.write_files(fit, "run")
        >>> np.loadtxt("run/last_coord.txt").shape
        (12, 2)
    """
    _write(fit, folder, overwrite, _equivalent(fit), "")


def _arrays(fit: DeformationFit, p: Settings, picks: np.ndarray) -> dict[str, np.ndarray]:
    """The contents of each numeric output file, by its name, for the draws whose numbers are `picks`."""
    unit = fit.units[0]
    knots = fit.network.sites
    draws, stats, scaled = (picked(own, picks) for own in (fit.parameters, fit.stats, fit.draws))
    weights, constant, linear = np.split(thin_plate.coefficients(knots, scaled["xi"]), [-3, -2], axis=1)
    # Scaling the plane adds r² log(unit) to the spline's basis σ. The constraints on W reduce that to a constant.
    constant = (
        unit * (constant[:, 0] - np.log(unit) * (knots**2).sum(axis=1) @ weights) + fit.shift - fit.shift @ linear
    )
    series = {"mu": p["imu"], "sigma2": p["isigma2"], "thetat": p["thetat"], "theta2": 1.0} | draws
    arrays = {
        "A.new": linear.mT.reshape(-1, 2),
        "c.new": constant,
        "W.new": weights.reshape(-1, 2) / unit,
        "newcoord.txt": draws["xi"].reshape(-1, 2),
        "last_coord.txt": draws["xi"][-1],
        "last_varvalue.txt": np.broadcast_to(draws["nu"][-1], p["N"]),
        "nu.new": draws["nu"],
        "debug.new": stats["lp"],
    }
    files = {
        "nugget.new": "nugget",
        "Sigma2.new": "sigma2",
        "mu": "mu",
        "theta": "theta1",
        "theta2": "theta2",
        "thetat": "thetat",
    }
    return arrays | {file: np.broadcast_to(series[name], p["J"]) for file, name in files.items()}


def _write(fit: DeformationFit, folder: PathLike, overwrite: bool, p: Settings, note: str) -> None:
    """Write all the output files, with J evenly spaced draws that end at the last. `note` goes into results.new."""
    picks = np.linspace(fit.stats["lp"].size - 1, 0, p["J"]).round().astype(int)[::-1]
    arrays = _arrays(fit, p, picks)
    draws = picked(fit.parameters, picks)
    renamed = {"theta1": "theta", "mu": "imu", "sigma2": "isigma2"}
    last = {renamed.get(name, name): float(x[-1]) for name, x in draws.items() if x.ndim == 1 and name != "nu"}
    rates = "".join(f"{name}: {x.mean():.3f}\n" for name, x in fit.stats.items() if name.startswith("accepted"))
    texts = {
        "rev_input.txt": format_parameters({**p, **last}),
        "results.new": f"{fit}\n\n{note}Acceptance rates\n{rates}\nInput\n{format_parameters({**last, **p})}",
    }
    path = check_unused(folder, overwrite)
    path.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:  # no file appears until all are complete
        for name, array in arrays.items():
            np.savetxt(stack.enter_context(atomic(path / name)), array, fmt="%.15g")
        for name, text in texts.items():
            stack.enter_context(atomic(path / name)).write_text(text, encoding="utf-8")
        fit.save(path / "fit.nc")
