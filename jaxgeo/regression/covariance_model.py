"""The covariance of a regression, and the parameters that are sampled.

The covariance is either a numbered model or a template. The numbered models are the seven of Finley, Banerjee and
Carlin (2007). A template is any other covariance: its form is kept, and its numbers are starting values. A parameter's
symbol is its name in priors and summaries, such as sigma2 (the partial sill), tau2 (the nugget) or phi (1 / range).
For several responses, the matrices K and Psi take the place of sigma2 and tau2.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from jaxgeo.core.messages import check_choice
from jaxgeo.core.parameters import Parameter, parameters_of, with_symbols
from jaxgeo.covariance import Covariance, Nugget, Sum
from jaxgeo.covariance.coregional import Triangular
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.covariance.terms import main_field
from jaxgeo.data.sample import Sample
from jaxgeo.inference.priors import Prior, PriorsByName

# The numbered models, with the number of dimensions of each parameter. With 0 it is shared by the responses, with 1 it
# has an entry for each, and with 2 it is a full matrix.
MODELS: dict[int, dict[str, int]] = {
    1: {"tau2": 0},
    2: {"sigma2": 0, "phi": 0},
    3: {"sigma2": 0, "tau2": 0, "phi": 0},
    4: {"K": 1, "Psi": 1, "phi": 0},
    5: {"K": 2, "Psi": 1, "phi": 0},
    6: {"K": 2, "Psi": 1, "phi": 1},
    7: {"K": 2, "Psi": 2, "phi": 1},
}
# φ times the distance at which each correlation is nearly zero. The Matérn's is for ν = 1.
REACH = {"exponential": 3.0, "matern": 4.0, "spherical": 1.0, "gaussian": 3**0.5}


def numbered(symbols: Collection[str], correlation: str, responses: int) -> Covariance:
    """Build the numbered model that has these parameters, with placeholders for their values."""
    parts: dict[str, Covariance] = {}
    if {"sigma2", "K", "phi"} & set(symbols):
        parts["K" if "K" in symbols else "sigma2"] = FAMILIES[correlation](1.0, 1.0)
    if {"tau2", "Psi"} & set(symbols) or not parts:
        parts["Psi" if "Psi" in symbols else "tau2"] = Nugget(1.0)
    if responses == 1:
        return Sum(tuple(parts.values()))
    return Sum(tuple(Triangular(np.eye(responses), part, symbol) for symbol, part in parts.items()))


def _rank(prior: Prior) -> int:
    """The number of dimensions of the parameter that a prior describes."""
    if isinstance(prior, Distribution):
        return len(prior.shape())
    return 1 + _rank(prior[0]) if isinstance(prior, list | tuple) and prior else np.ndim(prior)


def _ranks(model: int | None, given: PriorsByName, responses: int) -> dict[str, int]:
    """The number of dimensions of each parameter, in the `model` or else in the one that the `given` priors imply."""
    if model is not None:
        check_choice("model", model, MODELS)
    if responses == 1:
        return MODELS[min(model or 3, 3)]
    if model is not None or given.keys() & {"sigma2", "tau2"}:
        return MODELS[model or 3]
    return MODELS[6] | {name: max(1, min(2, _rank(given[name]))) for name in ("K", "Psi") if name in given}


def _shape(own: Parameter, given: PriorsByName) -> tuple[int, ...]:
    """The shape in which a parameter is sampled. Only a full matrix keeps two dimensions.

    A matrix is diagonal if its prior is. With no prior, it is diagonal if it belongs to a nugget and starts diagonal.
    """
    if not own.declared.matrix:
        return (np.size(own.value),) * bool(np.ndim(own.value))
    has_prior = own.symbol in given
    is_full = _rank(given[own.symbol]) > 1 if has_prior else (not own.is_nugget or np.triu(own.value, 1).any())
    return own.value.shape[: 1 + is_full]


class Structure(NamedTuple):
    """A covariance whose numbers are starting values, and the parameters that a regression samples.

    Attributes:
        form: the covariance, including that of any random terms.
        correlation: the name of the correlation function of a numbered model, or None for a template.
        parameters: the parameters that take a prior, by symbol.
        shapes: the shape in which each of those is sampled.
        variances: a rough variance of each response, on which defaults are scaled.
        units: the like scale for the variance of each random term, by its symbol.
    """

    form: Covariance
    correlation: str | None
    parameters: dict[str, Parameter]
    shapes: dict[str, tuple[int, ...]]
    variances: np.ndarray
    units: dict[str, float]

    @classmethod
    def of(
        cls,
        sample: Sample,
        given: PriorsByName,
        model: int | None,
        correlation: str,
        template: Covariance | None,
        variances: np.ndarray,
    ) -> "Structure":
        """Build the structure from the `template`, or else from the `model`, or else from the `given` priors."""
        units = sample.random.units(variances)
        if template is not None:
            template = sample.with_terms(template, variances)
            free = {own.symbol: own for own in parameters_of(template, len(sample.coords)) if own.is_free}
            return cls(template, None, free, {name: _shape(own, given) for name, own in free.items()}, variances, units)
        ranks = _ranks(model, given, len(variances))
        if sample.counting and len(variances) > 1:  # other families have a nugget only if it is given a prior
            nugget = ranks.pop("Psi", 0)
            ranks |= {"Psi": min(nugget, 1)} if "Psi" in given else {}
        half = variances / 2 if len(variances) > 1 else variances[0] / 2
        start = dict.fromkeys(("sigma2", "K", "Psi"), half) | {"tau2": half / 5 if sample.counting else half, "nu": 0.8}
        start["phi"] = REACH[correlation] / np.sqrt(sample.diameter * sample.spacing)
        form = with_symbols(numbered(ranks, correlation, len(variances)), start)
        form = sample.with_terms(form, variances)
        free = {own.symbol: own for own in parameters_of(form) if own.is_free}
        shapes = {name: variances.shape * ranks.get("phi" if name == "nu" else name, 0) for name in free}
        return cls(form, correlation, free, shapes, variances, units)

    @property
    def template(self) -> Covariance | None:
        """The covariance of the main field, without random terms, or None for a numbered model."""
        return None if self.correlation else main_field(self.form)

    def adding(self, further: list[Parameter], reserved: Collection[str]) -> "Structure":
        """Add the parameters of a likelihood, which may not have any of the `reserved` names."""
        if shared := [own.symbol for own in further if own.symbol in (*self.parameters, "beta", "K", "Psi", *reserved)]:
            raise ValueError(f"The likelihood's {shared[0]!r} is also a parameter of the field or trend. Rename it.")
        return self._replace(
            parameters=self.parameters | {own.symbol: own for own in further},
            shapes=self.shapes | {own.symbol: _shape(own, {}) for own in further},
        )

    def start(self, name: str) -> np.ndarray:
        """The starting value of a parameter, which is its value in the form.

        A value very near zero is raised, since the posterior has no slope in its logarithm there.
        """
        own = self.parameters[name]
        rank = len(self.shapes[name])
        if own.declared.matrix:
            least = 1e-3 * self.variances
            scaled = np.linalg.eigvalsh(own.value / np.sqrt(least * least[:, None]))
            matrix = own.value + np.diag(least) * (scaled[0] < 1)
            if rank == 2:
                return matrix
            return np.diagonal(matrix) if rank else np.diagonal(matrix).mean()
        value = own.flattened
        if not own.declared.closed:
            return np.asarray(value)
        units = {"variance": self.variances.mean(), "precision": 1 / self.variances.mean()}
        unit = 1.0 if own.relative or len(self.variances) > 1 else units.get(own.declared.unit or "", 1.0)
        return np.maximum(value, 1e-3 * self.units.get(name, unit))
