"""Drawing from the posterior of a normal regression, with any of the samplers.

The samplers move a position: a vector of the parameters' unconstrained coordinates, which `coordinates` defines. If β
is integrated out, they record its conditional distribution, and `with_drawn_beta` draws it afterwards.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from scipy.linalg import block_diag

from jaxgeo.core.compilation.programs import quickly_compiled, unoptimised
from jaxgeo.core.linalg.solvers import orthonormaliser
from jaxgeo.core.messages import check_choice
from jaxgeo.core.numerics.optimising import Limits, SearchState
from jaxgeo.core.progress import SilentBar, estimated_bar
from jaxgeo.data.sample import Sample
from jaxgeo.inference import laplace
from jaxgeo.inference.diagnostics import check_mode
from jaxgeo.inference.mcmc.chains import UNDEFINED, Sampler, evaluate
from jaxgeo.inference.mcmc.checkpoints import saved_draws
from jaxgeo.inference.mcmc.hamiltonian import Hamiltonian
from jaxgeo.inference.mcmc.independence import IndependenceMetropolis
from jaxgeo.inference.mcmc.metropolis import BlockMetropolis, tuning_matrix
from jaxgeo.inference.mcmc.running import Monitor, Schedule, run_chains
from jaxgeo.inference.priors import Values
from jaxgeo.latent.model import LatentModel
from jaxgeo.regression import coordinates, interpolating
from jaxgeo.regression.covariance_model import Structure
from jaxgeo.regression.normal.composition import DrawContext
from jaxgeo.regression.normal.marginal import NormalMarginal
from jaxgeo.regression.normal.posterior import NormalPosterior
from jaxgeo.regression.observations import Observations
from jaxgeo.regression.priors import Priors, check_value, free_elements, residual_variances

MOST_FOR_INDEPENDENCE = 20  # with more parameters, a fitted proposal is rarely accepted
MOST_FOR_MCMC = 20_000  # with more observations, the posterior is very nearly normal
LAPLACE = "the Laplace approximation at the MAP estimate (not MCMC)"


@dataclass(frozen=True)
class Metropolis:
    """The settings of the block Metropolis sampler of Finley, Banerjee and Carlin (2007), to give as `sampler=`.

    Attributes:
        order: the blocks in the order of updating. Each is a parameter's name or a sequence of names.
        tuning: the proposal variances by name, each a number, a vector or a matrix. They apply to log variances, to the
            logit of a bounded φ or ν, and to β itself. For a full K or Psi they apply to the lower triangle by columns,
            as log variances and atanh correlations. Blocks that have none are tuned in warm-up.
        beta: the update for β, "gibbs" or "metropolis". Gibbs needs a flat or normal prior; others use Metropolis.

    Examples:
        >>> settings = jg.regression.Metropolis(order=[["sigma2", "tau2"], "phi"], tuning={"phi": 0.5})
        >>> settings.beta
        'gibbs'
    """

    order: Sequence[str | Sequence[str]] | None = None
    tuning: Values = field(default_factory=dict)
    beta: str = "gibbs"

    def __post_init__(self) -> None:
        check_choice("update for beta", self.beta, ("gibbs", "metropolis"))


class PosteriorDraws(NamedTuple):
    """A sampler's description, its draws and their statistics, and the mode if the draws approximate about one."""

    sampler: str
    draws: dict[str, np.ndarray]  # (chain, draw, ...) parameters
    stats: dict[str, np.ndarray]
    mode: dict[str, np.ndarray] | None = None


def starting_position(sample: Sample, priors: Priors, structure: Structure, given: Values) -> tuple[np.ndarray, dict]:
    """The unconstrained starting position, and the values of the parameters behind it.

    They are the `given` values, or else the structure's. A default outside its prior's support gets the coordinate 0.
    """
    beta = np.concatenate([sample.least_squares(index)[0] for index in range(len(sample.formulas))])
    masks = {"beta": np.ones(len(beta), bool)} | free_elements(priors)
    guesses = {name: beta if name == "beta" else structure.start(name) for name, mask in masks.items() if mask.any()}
    values = {name: np.broadcast_to(guess, masks[name].shape) for name, guess in guesses.items()}
    for name, value in given.items():
        check_choice("parameter to start", name, guesses)
        declared = None if name == "beta" else structure.parameters[name].declared
        values[name] = check_value(name, value, masks[name].shape, declared, "starting value")
    position = np.asarray(
        coordinates.unconstrain(priors, {name: x for name, x in values.items() if name in priors.terms})
    )
    outside = ~(np.abs(position) < 700)
    for (name, _), bad in zip(coordinates.layout(priors), outside, strict=True):
        if bad and name in given:
            raise ValueError(f"The starting value of {name!r}, {given[name]!r}, is not inside its prior's support.")
    return np.where(outside, 0, position), values


def _beta_scale(sample: Sample) -> np.ndarray:
    """An upper triangular root of the least-squares covariance of β."""
    roots = [orthonormaliser(sample.observed(i)[0]) for i in range(len(sample.formulas))]
    return block_diag(*(sd * root for sd, root in zip(np.sqrt(residual_variances(sample)), roots, strict=True)))


def _block_sampler(settings: Metropolis, posterior: NormalPosterior, names: list[str]) -> BlockMetropolis:
    """The block Metropolis kernel, with any tuning for β converted to the posterior's scaled coordinates."""
    tuning = dict(settings.tuning)
    if "beta" in tuning and (count := names.count("beta")):
        inverse = np.linalg.inv(posterior.scale[:count, :count])
        tuning["beta"] = inverse @ tuning_matrix("beta", tuning["beta"], count) @ inverse.T
    gibbs = ("beta", jax.tree_util.Partial(NormalPosterior.redraw_beta, posterior))
    return BlockMetropolis(
        order=settings.order,
        tuning=tuning,
        gibbs=gibbs if posterior.explicit and settings.beta == "gibbs" else None,
    )


def _kernel(sampler: str | Metropolis, posterior: NormalPosterior, names: list[str]) -> Sampler:
    """The exact MCMC kernel for the `sampler`. `names` has the name of the parameter of each coordinate."""
    if isinstance(sampler, Metropolis) or sampler == "metropolis":
        return _block_sampler(sampler if isinstance(sampler, Metropolis) else Metropolis(), posterior, names)
    if sampler == "nuts" or (sampler in ("auto", "interpolated") and len(names) > MOST_FOR_INDEPENDENCE):
        return Hamiltonian(dense_mass=len(names) <= 50, target_accept_prob=0.85)
    return IndependenceMetropolis()


def with_drawn_beta(draws: dict[str, np.ndarray], terms: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Replace "beta_mean" and "beta_root" in `draws` by draws of β, unless β is already there.

    Only the first `terms` coefficients are drawn, since the rest are padding.
    """
    mean = draws.pop("beta_mean", None)
    root = draws.pop("beta_root", None)
    if "beta" not in draws and mean is not None and root is not None:
        mean = mean[..., :terms]
        root = root[..., :terms, :terms]
        draws["beta"] = mean + np.linalg.solve(root, random.normal(size=(*mean.shape, 1)))[..., 0]
    return draws


@quickly_compiled
@partial(jax.value_and_grad, argnums=1, has_aux=True)
def _energy(posterior: NormalPosterior, position: Array) -> tuple[Array, dict[str, Array]]:
    """The negative log posterior density and the draw, together with the gradient."""
    log_density, draw = posterior(position)
    return -log_density, draw


_evaluate = quickly_compiled(evaluate)
_parameters = unoptimised(NormalPosterior.parameters)


@unoptimised
def _on_ridge(priors: Priors, shares: Array, spacing: float) -> Array:
    """Convert a position from shares to the coordinates in which the ridge is straight."""
    position = coordinates.from_shares(priors, shares)
    return position + coordinates.ridge(priors, position, spacing)


def _mode_of(
    posterior: NormalPosterior, rough: NormalPosterior, schedule: Schedule, shown: SilentBar
) -> tuple[SearchState, np.ndarray, dict]:
    """Find the posterior mode. Return the state of the search, and the curvature and the draw at the mode.

    The search begins on the `rough` posterior, which may use only a sample of the terms of Vecchia's likelihood.
    """
    visited = {}  # the draw at each position, which spares a last pass over all the data

    def objective(density: NormalPosterior, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (value, draw), gradient = jax.device_get(_energy(density, position))
        shown.update()
        if density is posterior:
            visited[np.asarray(position).tobytes()] = draw
        return value, gradient

    limits = Limits(tolerance=1e-4 if rough is posterior else 0.03)
    starts = schedule.random(0).uniform(-1, 1, (8, len(posterior.centre)))
    starts[0] *= posterior.correlation is not None  # unless the model is a numbered one, its own values start well
    search = laplace.descend(partial(objective, rough), starts, limits, tries=2)
    if not np.isfinite(search.value):
        raise ValueError(UNDEFINED)
    if rough is not posterior:
        search = laplace.refine(partial(objective, posterior), partial(objective, rough), search, limits)
    check_mode(search.converged)
    return search, laplace.curvature(partial(objective, rough), search.position), visited[search.position.tobytes()]


def _laplace(
    posterior: NormalPosterior, schedule: Schedule, spacing: float, terms: int, shown: SilentBar
) -> PosteriorDraws:
    """Draw from the normal density that matches the posterior at its mode, in the sampler's coordinates."""
    plan = posterior.data.plan
    thinned = plan and plan.rough()  # a sample of Vecchia's terms, if there are very many
    if thinned:
        centre = _on_ridge(posterior.priors, posterior.centre, spacing)
        posterior = replace(posterior, centre=centre, shares=False, spacing=spacing)
    posterior = jax.device_put(posterior)
    rough = eqx.tree_at(lambda p: p.data.plan, posterior, jax.device_put(thinned)) if thinned else posterior
    search, curvature, mode = _mode_of(posterior, rough, schedule, shown)

    shape = (schedule.chains, schedule.draws or 1000)
    normals = schedule.random(2).normal(size=(math.prod(shape), len(curvature)))
    positions = search.position + normals @ np.linalg.inv(np.linalg.cholesky(curvature))
    varying = jax.device_get(_parameters(posterior, positions))
    draws = {}
    for name, x in mode.items():
        draws[name] = np.broadcast_to(varying.get(name, x), (len(normals), *x.shape)).reshape(shape + x.shape)
    mode = {name.removesuffix("_mean"): value for name, value in mode.items() if name != "beta_root"}
    mode["beta"] = mode["beta"][:terms]
    lp = -search.value - (normals**2).sum(axis=1).reshape(shape) / 2
    return PosteriorDraws(LAPLACE, with_drawn_beta(draws, terms, schedule.random(1)), {"lp": lp}, mode)


def _about_start(
    sample: Sample, setting: DrawContext, priors: Priors, structure: Structure, start: Values, blocks: bool
) -> tuple[NormalPosterior, list[str]]:
    """The posterior centred on its starting values, and the name of the parameter of each coordinate.

    The coordinates suit the block sampler if `blocks` is true, and otherwise a sampler that moves them all at once.
    """
    centre, values = starting_position(sample, priors, structure, start)
    names = [name for name, _ in coordinates.layout(priors)]
    blockwise = blocks and bool(names)
    is_penalised = len(sample.terms) < sample.design.shape[1]
    explicit = sample.design.shape[1] if blockwise and "beta" not in priors.terms and not is_penalised else 0
    if explicit:
        centre = np.concatenate([values["beta"], centre])
        names = ["beta"] * explicit + names
    if not blockwise:
        centre = coordinates.to_shares(priors, centre)
    scale = np.eye(len(names))
    count = names.count("beta")
    supports = [prior.support for name, _, prior in priors.sites().values() if name == "beta"]
    if count and all(support in (constraints.real, constraints.real_vector) for support in supports):
        free = free_elements(priors).get("beta", np.ones(count, bool))
        scale[:count, :count] = _beta_scale(sample)[np.ix_(free, free)]
    return NormalPosterior(
        setting.model, setting.data, priors, centre, scale, structure.correlation, not blockwise, explicit
    ), names


def _with_all_fixed(posterior: NormalPosterior, schedule: Schedule, terms: int) -> PosteriorDraws:
    """Make exact draws when every parameter is fixed, apart from an integrated β."""
    log_density, draw = jax.device_get(_evaluate(posterior, posterior.centre))
    if not np.isfinite(log_density):
        raise ValueError("The fixed parameters give a covariance matrix that cannot be factored. Add a nugget.")
    shape = (schedule.chains, schedule.draws or max(250, int(schedule.target_ess)))
    draws = {name: np.broadcast_to(value, shape + value.shape) for name, value in draw.items()}
    return PosteriorDraws(
        "exact draws", with_drawn_beta(draws, terms, schedule.random(1)), {"lp": np.full(shape, log_density)}
    )


def sample_posterior(
    sample: Sample,
    priors: Priors,
    structure: Structure,
    sampler: str | Metropolis,
    start: Values,
    schedule: Schedule,
    scalars: Monitor,
    neighbors: int | None,
) -> PosteriorDraws:
    """Sample the posterior of a normal response, and choose the sampler if it is "auto".

    `scalars` turns draws into the named quantities whose convergence is monitored.
    """
    if not isinstance(sampler, Metropolis):
        check_choice("sampler", sampler, ("auto", "interpolated", "independence", "nuts", "metropolis", "laplace"))
    blocks = isinstance(sampler, Metropolis) or sampler == "metropolis"
    setting = DrawContext.of(sample, LatentModel.of(sample.frame.centred(structure.form), priors.normal), neighbors)
    posterior, names = _about_start(sample, setting, priors, structure, start, blocks)
    terms = sample.design.shape[1]
    if not names:
        return _with_all_fixed(posterior, schedule, terms)
    has_too_many = len(names) - 1 > interpolating.MOST_FEATURES  # the total variance needs no interpolating
    is_expensive = has_too_many and interpolating.is_too_large_for_exact(sample, len(setting.data.values))
    if sampler == "laplace" or (sampler == "auto" and (sample.values.size > MOST_FOR_MCMC or is_expensive)):
        with estimated_bar(schedule.progress, "fitting", 20 * len(names)) as shown:
            return _laplace(posterior, schedule, sample.spacing, terms, shown)

    def complete(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return with_drawn_beta(dict(draws), terms, schedule.random(1))

    saved = saved_draws(schedule.checkpoint)
    if interpolating.should_interpolate(sampler, len(sample), saved):
        prior = interpolating.PriorAt(priors, posterior.centre, posterior.scale, shares=True)
        marginal = NormalMarginal.of(setting, prior, structure, terms)
        if found := interpolating.from_values(marginal, prior, len(setting.data.values), schedule):
            name = f"independence Metropolis on the marginal likelihood, {interpolating.describe_interpolation(found)}"
            return PosteriorDraws(name, *interpolating.sample(prior, found, schedule, scalars, complete))
    if "beta_mean" in saved and saved["beta_mean"].shape[-1] == terms < setting.data.design.shape[1]:
        # Version 0.1 wrote this checkpoint, and did not pad the trend.
        posterior = replace(posterior, data=Observations.of(sample, neighbors, structure.template, "")._observed())
    kernel = _kernel(sampler, posterior, names)
    # Scattered starts let R-hat detect chains that have not met.
    starts = schedule.random(0).uniform(-0.5, 0.5, (schedule.chains, len(names))) * ~np.isin(names, list(start))
    records = run_chains(kernel, posterior, starts, names, schedule, lambda draws: scalars(complete(draws)))
    return PosteriorDraws(kernel.name, complete(records["draw"]), records["stats"])
