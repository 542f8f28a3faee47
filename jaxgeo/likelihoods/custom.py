"""A likelihood that is made from any function that returns a NumPyro distribution."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import equinox as eqx
import numpy as np
from jax import Array
from scipy.special import expit

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.declarations import Declaration, Function
from jaxgeo.core.messages import check_choice
from jaxgeo.core.parameters import Parameter, Parameters
from jaxgeo.likelihoods.base import Likelihood

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_SIZES = ("trials", "exposure")
_INVERSES: dict[str, Callable] = {"identity": np.asarray, "log": np.exp, "logit": expit}
_ANY = Declaration((-np.inf, np.inf), assumed=True)  # a parameter whose support is left to its prior


class Custom(Likelihood):
    """A likelihood from any NumPyro distribution, given as a `function` of η and of named parameters.

    Each parameter needs a prior, or a value to fix it at, in the `priors` of the fit. An argument that is called
    `trials` or `exposure` is not a parameter, and receives that keyword of the fit.

    Attributes:
        function: a function that takes an array of η, and the parameters by name, and returns the distribution of the
            values.
        link: "identity", "log" or "logit". A fit predicts the inverse of this link at η. By default it is the link of
            the distribution's mean, if that is one of the three, and otherwise the identity.
        log_concave: whether the log density is concave in η. True allows the approximations for many sites.
        values: the current values of the parameters, by name. A fit sets them.

    Examples:
        >>> import numpyro.distributions as dist
        >>> robust = jg.likelihoods.Custom(lambda eta, scale: dist.StudentT(4, eta, scale))
        >>> data, priors = jg.datasets.meuse()[::5], {"scale": dist.HalfNormal(0.5)}
        >>> fit = jg.regression.fit("log(zinc) ~ sqrt(dist)", data, family=robust, priors=priors, target_ess=400)
        >>> list(fit.summary().index[2:])
        ['sigma2', 'phi', 'scale']
    """

    function: Function = eqx.field(converter=Function.of)
    link: str | None = eqx.field(static=True, default=None, kw_only=True)  # type: ignore[assignment, misc]
    log_concave: bool = eqx.field(static=True, default=False, kw_only=True)  # type: ignore[misc]
    values: dict[str, Numeric] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _is_named_by_priors = True

    def __check_init__(self) -> None:
        if not isinstance(self.function, Function):
            raise ValueError(
                f"Custom takes a function, such as lambda eta: dist.Poisson(jnp.exp(eta)), not {self.function!r}."
            )
        check_choice("link", self.link, (None, *_INVERSES))

    @property
    def _arguments_after_eta(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function.whole).parameters.values())[1:]

    @property
    def takes(self) -> str | None:  # type: ignore[override]
        return next((own.name for own in self._arguments_after_eta if own.name in _SIZES), None)

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return self.function.whole(eta, **self.values, **({self.takes: size} if self.takes else {}))

    def _parameters(self) -> list[Parameter]:
        return [Parameter(0, name, name, value, _ANY) for name, value in self.values.items()]

    def _at(self, values: Parameters) -> Self:
        return replace(self, values={name: values.get(name, own) for name, own in self.values.items()})

    def _bound(self, values: Parameters) -> Self:
        """Take the function's parameters from `values`, check what it returns, and infer the link if none was given."""
        arguments = [own for own in self._arguments_after_eta if own.name not in _SIZES]
        named = [own for own in arguments if own.kind is not own.VAR_KEYWORD]
        if lacking := [own.name for own in named if own.name not in values and own.default is own.empty]:
            raise ValueError(
                f"The likelihood's parameter {lacking[0]!r} has no default prior. Give one, or a value to fix it at, "
                f"as in priors={{{lacking[0]!r}: HalfNormal(1)}}. If the covariance has that name too, rename it."
            )
        takes_any_keyword = named != arguments
        names = list(values) if takes_any_keyword else [own.name for own in named if own.name in values]
        bound = replace(self, values={name: values[name] for name in names})
        etas = np.array([-1.5, 0.5, 2.0])
        found = bound.distribution(etas, 1.0)  # type: ignore[arg-type]
        if not hasattr(found, "log_prob") or found.shape() != etas.shape:
            raise ValueError(
                f"The function of Custom must give a NumPyro distribution of one value for each η, not {found!r}."
            )
        means = bound.moments(etas)[0]
        matching = (name for name, inverse in _INVERSES.items() if np.allclose(means, inverse(etas), rtol=1e-4))
        return replace(bound, link=self.link or next(matching, "identity"))

    def __repr__(self) -> str:
        return f"Custom({self.function!r})"
