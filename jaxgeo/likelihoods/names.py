"""The names of the built-in likelihoods, as `family=` accepts them."""

from jaxgeo.core.messages import check_choice
from jaxgeo.likelihoods.additive import StudentT
from jaxgeo.likelihoods.base import Likelihood
from jaxgeo.likelihoods.delta import DeltaGamma, DeltaLogNormal
from jaxgeo.likelihoods.families import Binomial, NegativeBinomial, Normal, Poisson
from jaxgeo.likelihoods.inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from jaxgeo.likelihoods.positive import Gamma, LogNormal
from jaxgeo.likelihoods.proportions import Beta, BetaBinomial
from jaxgeo.likelihoods.tweedie import Tweedie

FAMILIES: dict[str, type[Likelihood]] = {
    "gaussian": Normal,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "lognormal": LogNormal,
    "tweedie": Tweedie,
    "delta_gamma": DeltaGamma,
    "delta_lognormal": DeltaLogNormal,
    "beta": Beta,
    "beta_binomial": BetaBinomial,
    "student_t": StudentT,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
}


def as_likelihood(family: str | Likelihood) -> Likelihood:
    if isinstance(family, Likelihood):
        return family
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]()
