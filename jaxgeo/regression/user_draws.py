"""`from_draws`, which checks a user's own posterior draws and makes a fit of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, check_count, listing, warn
from jaxgeo.core.neighbours.search import likelihood_neighbours
from jaxgeo.core.parameters import parameters_of, with_leaves
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import on_host
from jaxgeo.covariance.unbounded import check_sill
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.columns import rows
from jaxgeo.data.responses import Family, ResponseLikelihood, Size
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate, open_sample
from jaxgeo.inference.draws import Draws
from jaxgeo.likelihoods.delta import Delta
from jaxgeo.likelihoods.link_only import LinkOnly
from jaxgeo.likelihoods.names import as_likelihood
from jaxgeo.regression.arguments import LARGEST_DENSE
from jaxgeo.regression.glm.model import Counts, latent_sites
from jaxgeo.regression.glm.predicting import FieldDraws, given_effects
from jaxgeo.regression.glm.user_draws import DrawsFit
from jaxgeo.regression.normal import composition
from jaxgeo.regression.normal.sampling import with_drawn_beta
from jaxgeo.regression.result import RegressionFit

_NAME = "field"  # the name of the dummy response, if the formula has none
_TRIED = 8  # the number of draws whose effects are compared with their covariance


def _as_draws(name: str, values: Numeric, count: int, shape: tuple[int, ...]) -> np.ndarray:
    """Check that values are finite, and return them as (count, *shape) draws. A single value is repeated."""
    array = np.asarray(values, float)
    if array.shape == (count,) and shape == (1,):
        array = array[:, None]
    if array.shape not in (shape, (count, *shape)):
        raise ValueError(f"{name} must have the shape {(count, *shape)}, with the draws first, and has {array.shape}.")
    array = np.broadcast_to(array, (count, *shape))
    if (faulty := ~np.isfinite(array).reshape(count, -1).all(axis=1)).any():
        raise ValueError(f"{name} is not finite in draws {listing(np.flatnonzero(faulty))}. Leave those draws out.")
    return array


def _stacked(covariances: Covariance | Sequence[Covariance]) -> Covariance:
    """One covariance whose numbers are arrays of draws, from such a covariance or from a list of them."""
    parts = [covariances] if isinstance(covariances, Covariance) else list(covariances)
    if not parts or not all(isinstance(part, Covariance) for part in parts):
        raise ValueError("covariances must be one model whose numbers are arrays of draws, or a list of models.")
    if len({jax.tree.structure(part) for part in parts}) > 1:
        raise ValueError("The covariances must all have one form, and differ only in their numbers.")
    return covariances if isinstance(covariances, Covariance) else jax.tree.map(lambda *x: np.stack(x), *parts)


def _count_of(covariances: Covariance) -> int:
    """The number of draws that a stacked covariance holds."""
    lengths = [
        len(own.value) for own in parameters_of(covariances) if np.ndim(own.value) == 1 + 2 * own.declared.matrix
    ]
    if not lengths:
        raise ValueError("Without effects, the covariances must hold draws. For one covariance, use jg.kriging.fit.")
    return lengths[0]


def _covariance_draws(covariances: Covariance, count: int) -> tuple[Covariance, Draws]:
    """Split a stacked covariance into a template, which gives its form, and its parameters' draws by symbol.

    A number that has no axis of draws is shared by all the draws.
    """
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(covariances)]
    drawn = {index: leaf for index, leaf in enumerate(leaves) if leaf.shape[:1] == (count,)}
    template = on_host(with_leaves(covariances, {index: leaf[count // 2] for index, leaf in drawn.items()}))
    varying = {index for index, leaf in drawn.items() if (leaf != leaf[0]).any()}
    draws = {}
    for own in parameters_of(template):
        if np.ndim(own.value) and own.declared.symbol in ("sigma2", "phi", "tau2", "nu"):
            raise ValueError(f"The covariances have {len(own.value):,} draws of {own.name}, and the effects {count:,}.")
        if own.symbol and (own.leaf in varying or own.symbol in ("sigma2", "phi", "tau2")):
            values = _as_draws(f"The {own.name}", drawn.get(own.leaf, own.value), count, np.shape(own.value))
            values = 1 / values if own.declared.inverted else values
            draws[own.symbol] = values.reshape(count, -1) if values.ndim > 2 and not own.declared.matrix else values
            varying.discard(own.leaf)
    if varying:
        path = jax.tree_util.keystr(jax.tree.leaves_with_path(covariances)[min(varying)][0])
        raise ValueError(
            f"The covariances differ in {path}, which is no parameter of theirs. Declare it with "
            "jg.covariance.parameter; or, if it is the sill of a product's second factor, multiply it into the first."
        )
    return template, draws


def _counting(
    link: str | None, family: Family | None, parameters: Draws, trials: Size, exposure: Size
) -> ResponseLikelihood:
    """The checked likelihood with its trials or exposure. Without a `family`, it states only the link."""
    check_choice("link", link, (None, "identity", "log", "logit"))
    likelihood = LinkOnly(link or "identity") if family is None else as_likelihood(family)
    likelihood = likelihood._bound({name: np.median(x, axis=0) for name, x in parameters.items()})
    if link not in (None, likelihood.link):
        raise ValueError(f"The {likelihood._name} family has the {likelihood.link} link, not {link!r}. Leave link out.")
    for name in parameters:
        check_choice("parameter of the family", name, [own.symbol for own in likelihood._parameters()])
    if isinstance(likelihood, Delta):
        raise ValueError("A delta model has two fields. Call from_draws for each part, with that part's family.")
    if (counting := ResponseLikelihood.of(likelihood, trials, exposure)) is None:
        raise ValueError(
            "For a normal response, put its error into the covariances as a Nugget and give effects=None. Or give "
            "family=jg.likelihoods.Custom(lambda eta, sd: Normal(eta, sd)), with the draws of sd as parameters."
        )
    return counting


def _with_response(formula: str, data: Places, coords: Coords) -> tuple[str, Places, Coords]:
    """Add a dummy response to the formula and the table, if the formula names none."""
    left, _, right = formula.rpartition("~")
    if left.strip():
        return formula, data, coords
    table, coords = locate(data, coords, list(filter(None, [coords.time])))
    name = next(name for name in (_NAME + "_" * extra for extra in range(len(table.columns) + 1)) if name not in table)
    return f"{name} ~ {right.strip()}", table.assign(**{name: np.linspace(0.25, 0.75, len(table))}), coords


def _by_site(effects: np.ndarray, sample: Sample) -> np.ndarray:
    """Reduce the effects from rows to distinct sites, and refuse any that differ between the rows at one site."""
    first, site = latent_sites(sample)
    if (differing := ~np.isclose(effects, effects[:, first[site]], rtol=1e-4, atol=1e-6).all(axis=0)).any():
        raise ValueError(
            f"The effects differ between rows at one site, as in {rows(sample.table, differing)}, and a field has one "
            "value at each. Leave each row's own error out of the effects, or give time= if the rows differ in it."
        )
    return effects[:, first]


def _standardised(counts: Counts, draw: FieldDraws) -> tuple[Array, Array]:
    """The mean square of one draw's whitened effects, which should be near 1, and the z-score of their mean."""
    system = given_effects(counts, counts.at(draw.parameters), draw.effects, with_mean=True)
    return system.misfit / system.dof, (system.coefficient_root @ system.coefficients)[0]


def _check_effects(fit: DrawsFit) -> None:
    """Warn if the effects are not those of a field with mean zero and these covariances."""
    squares, scores = composition.each_draw(_standardised, (fit._counts,), fit._fields(_TRIED, 0, False), _TRIED)
    if abs(scores.mean()) > 4:
        warn(
            "The effects have a mean far from zero, so the map will be wrong. If the draws include an intercept or a "
            "trend, subtract it from them, and give it only as coefficients."
        )
    if not 1 / 4 < np.median(squares) < 4 and len(fit.sample) > 20:
        warn(
            f"The effects vary {np.median(squares):.2g} times as much from site to site as their covariances say, so "
            "intervals will be wrong. Check that the effects are in the table's order, and the ranges in its units."
        )


@double_precision()
def from_draws(
    covariances: Covariance | Sequence[Covariance],
    effects: Float[AnyArray, "draws n"] | None,
    data: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    formula: str = "~ 1",
    coefficients: Float[AnyArray, "draws p"] | None = None,
    link: str | None = None,
    family: Family | None = None,
    parameters: Mapping[str, Numeric] | None = None,
    trials: Size = None,
    exposure: Size = None,
    time: str | None = None,
    neighbors: int | str | None = None,
    chains: int = 1,
) -> RegressionFit:
    """Make a fit from your own posterior draws of the model link(quantity) = trend + field.

    The fit has the usual methods, such as `predict` and `simulate`. It is a `DrawsFit`, or a `RegressionFit` if
    `effects` is None.

    Args:
        covariances: the field's covariance with arrays of draws for its numbers, as in
            `Exponential(draws["sill"], draws["range"])`; or a list with one for each draw. A single number is shared by
            all draws. Distances are in the table's units, in km for longitude and latitude, and dates count in days.
        effects: draws of the field, without the trend, in each of the table's rows. Give None if the response is
            normal and the field was integrated out, so that the covariances, with their nugget, describe the response.
        data: the table of sites, with any covariates and response.
        coords: the names of its coordinate columns.
        formula: the trend, as in "~ depth". It may also name the response, as in "count ~ depth".
        coefficients: draws of the trend's coefficients, with the intercept first. By default the trend is zero; or,
            with no effects, it has a flat prior.
        link: "identity", "log" or "logit". Predictions are of its inverse.
        family: the likelihood, as `jg.regression.fit` takes it. It allows cross-validation and new measurements.
        parameters: draws of the family's parameters, by name.
        trials: for a binomial, the column that says what each count is out of, or one number.
        exposure: for other counts, the column that multiplies the rate, or one number.
        time: the name of the column of times, for a space–time covariance.
        neighbors: how many neighbours each site is conditioned on, or "all". The default is 15 beyond 2,000 sites.
        chains: how many equally long chains the draws come from, one after another.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> model = jg.covariance.Exponential(0.6, 400)
        >>> effects = jg.field.GaussianField(model, data[["x", "y"]]).sample(jax.random.key(0), (200,))
        >>> fit = jg.from_draws(model, effects, data, coefficients=np.full(200, 5.9), link="log")
        >>> list(fit.predict(jg.datasets.meuse_grid()[:10], exceed=[500]))
        ['prediction', 'median', 'sd', 'lower', 'upper', 'exceedance_500']
    """
    covariances = _stacked(covariances)
    if effects is not None and np.ndim(effects) != 2:
        raise ValueError(f"effects must have the shape (draws, rows), and have {np.shape(effects)}. Join any chains.")
    count = _count_of(covariances) if effects is None else len(effects)
    check_count("chains", chains)
    if count % chains or count < 4 * chains:
        raise ValueError(f"{count:,} draws cannot be {chains} equally long chains of at least 4 draws each.")
    template, draws = _covariance_draws(covariances, count)
    further = {name: _as_draws(name, x, count, np.shape(x)[1:]) for name, x in (parameters or {}).items()}
    if shared := further.keys() & {"beta", *draws}:
        raise ValueError(f"The family's {min(shared)!r} is also a parameter of the field or trend. Rename it.")
    has_response = bool(formula.rpartition("~")[0].strip())
    if not has_response and (effects is None or family is not None):
        raise ValueError("With a family, or with no effects, the formula must name the response, as in 'zinc ~ 1'.")
    if effects is None and (link or family or parameters):
        raise ValueError("A link or a family needs the effects. Without them the response is taken to be normal.")

    counting = None if effects is None else _counting(link, family, further, trials, exposure)
    formula, data, names = _with_response(formula, data, Coords.of(coords, time=time))
    sample = open_sample(formula, data, names, time=time, counting=counting)
    check_form(template, sample)
    check_sill(template, "A posterior")
    notice_edits(sample.frame.centred(template), sample.sites.shape[1])
    if coefficients is None and effects is not None and sample.terms != ["Intercept"]:
        raise ValueError(f"The trend has the terms {listing(sample.terms)}. Give their draws as coefficients.")
    if coefficients is not None or effects is not None:
        given = np.zeros(1) if coefficients is None else coefficients
        draws["beta"] = _as_draws(f"coefficients, of {listing(sample.terms)},", given, count, sample.design.shape[1:])
    if counting:
        draws |= {own.symbol: np.repeat([own.drawn], count, axis=0) for own in counting.family._parameters()} | further

    def by_chain(values: np.ndarray) -> np.ndarray:
        return np.array(values).reshape(chains, -1, *values.shape[1:])

    entries: dict = {
        "sample": sample,
        "correlation": "",
        "sampler": "your own sampler",
        "draws": jax.tree.map(by_chain, draws),
        "stats": {"lp": by_chain(np.full(count, np.nan))},
        "free": {name: np.asarray(np.ptp(x, axis=0) > 0) for name, x in draws.items()},
        "integrated": coefficients is None and effects is None,
        "normal": None,
        "neighbors": likelihood_neighbours(neighbors, len(latent_sites(sample)[0]), LARGEST_DENSE),
        "mode": None,
        "covariance": template,
    }
    if effects is None:
        return _with_trend(RegressionFit(**entries))
    effects = _as_draws("effects", effects, count, (len(sample),))
    etas = draws["beta"] @ sample.design.T + effects
    # A trend that the user has estimated is estimated anew in each fold of a cross-validation.
    entries["integrated"] = bool(entries["free"]["beta"].all())
    cavity = np.array([etas.mean(axis=0), 2 * etas.var(axis=0) + 1e-6 * etas.var()])
    fit = DrawsFit(**entries, cavity=cavity, sampled_effects=by_chain(_by_site(effects, sample)))
    _check_effects(fit)
    return fit


def _with_trend(fit: RegressionFit) -> RegressionFit:
    """Add a draw of β for each draw of the covariance, unless the fit already has them."""
    if "beta" in fit.draws:
        return fit
    shape = fit.stats["lp"].shape
    parts = (x.reshape(*shape, *x.shape[1:]) for x in fit._each(composition.trend, fit._spread(fit.stats["lp"].size)))
    draws = fit.draws | dict(zip(("beta_mean", "beta_root"), parts, strict=True))
    terms = len(fit.sample.terms)
    draws = with_drawn_beta(draws, terms, np.random.default_rng(0))
    return replace(fit, draws=draws, free=fit.free | {"beta": np.ones(terms, bool)})
