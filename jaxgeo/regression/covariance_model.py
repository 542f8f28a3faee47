"""The covariance of a regression: one of the paper's seven models, or any other, with its parameters by symbol."""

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

# The number of dimensions of each parameter: 0 is shared by the responses, 1 has an entry for each, and
# 2 is a full matrix.
MODELS: dict[int, dict[str, int]] = {
    1: {"tau2": 0},
    2: {"sigma2": 0, "phi": 0},
    3: {"sigma2": 0, "tau2": 0, "phi": 0},
    4: {"K": 1, "Psi": 1, "phi": 0},
    5: {"K": 2, "Psi": 1, "phi": 0},
    6: {"K": 2, "Psi": 1, "phi": 1},
    7: {"K": 2, "Psi": 2, "phi": 1},
}
# φ times the distance at which the correlation has all but gone; for the Matérn, at ν = 1.
REACH = {"exponential": 3.0, "matern": 4.0, "spherical": 1.0, "gaussian": 3**0.5}


def numbered(symbols: Collection[str], correlation: str, responses: int) -> Covariance:
    """The one of the seven models that has these parameters, with placeholders for their values."""
    parts: dict[str, Covariance] = {}
    if {"sigma2", "K", "phi"} & set(symbols):
        parts["K" if "K" in symbols else "sigma2"] = FAMILIES[correlation](1.0, 1.0)
    if {"tau2", "Psi"} & set(symbols) or not parts:
        parts["Psi" if "Psi" in symbols else "tau2"] = Nugget(1.0)
    if responses == 1:
        return Sum(tuple(parts.values()))
    return Sum(tuple(Triangular(np.eye(responses), part, symbol) for symbol, part in parts.items()))


def _rank(prior: Prior) -> int:
    if isinstance(prior, Distribution):
        return len(prior.shape())
    return 1 + _rank(prior[0]) if isinstance(prior, list | tuple) and prior else np.ndim(prior)


def _ranks(model: int | None, given: PriorsByName, responses: int) -> dict[str, int]:
    if model is not None:
        check_choice("model", model, MODELS)
    if responses == 1:
        return MODELS[min(model or 3, 3)]
    if model is not None or given.keys() & {"sigma2", "tau2"}:
        return MODELS[model or 3]
    return MODELS[6] | {name: max(1, min(2, _rank(given[name]))) for name in ("K", "Psi") if name in given}


def _shape(own: Parameter, given: PriorsByName) -> tuple[int, ...]:
    """A matrix is diagonal if its prior is; with no prior, if it is a nugget's and its value is. Arrays are flat."""
    if not own.declared.matrix:
        return (np.size(own.value),) * bool(np.ndim(own.value))
    is_full = _rank(given[own.symbol]) > 1 if own.symbol in given else not own.is_nugget or np.triu(own.value, 1).any()
    return own.value.shape[: 1 + is_full]


class Structure(NamedTuple):
    """A covariance whose numbers are starting values, and the parameters that a regression samples.

    Attributes:
        correlation: the family of a numbered model, or None for any other.
        variances: for each response, the rough variance on which defaults are scaled.
        units: the same for the variance of each random term, by its symbol.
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
        """The `template` if there is one. Otherwise the `model`, or the one that the `given` priors imply."""
        units = sample.random.units(variances)
        if template is not None:
            template = sample.with_terms(template, variances)
            free = {own.symbol: own for own in parameters_of(template, len(sample.coords)) if own.is_free}
            return cls(template, None, free, {name: _shape(own, given) for name, own in free.items()}, variances, units)
        ranks = _ranks(model, given, len(variances))
        if sample.counting and len(variances) > 1:  # behind a link there is a nugget only if it has a prior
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
        return None if self.correlation else main_field(self.form)

    def adding(self, further: list[Parameter], reserved: Collection[str]) -> "Structure":
        """With the parameters of a likelihood, which may not have the `reserved` names."""
        if shared := [own.symbol for own in further if own.symbol in (*self.parameters, "beta", "K", "Psi", *reserved)]:
            raise ValueError(f"The likelihood's {shared[0]!r} is also a parameter of the field or trend. Rename it.")
        return self._replace(
            parameters=self.parameters | {own.symbol: own for own in further},
            shapes=self.shapes | {own.symbol: _shape(own, {}) for own in further},
        )

    def start(self, name: str) -> np.ndarray:
        """The form's value, unless it is so near zero that its logarithm has no slope to follow."""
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
