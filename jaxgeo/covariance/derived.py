"""The base class of covariances that wrap one other covariance."""

from jaxgeo.covariance.base import Covariance, Scalar


class Derived(Covariance):
    """A covariance that wraps a `base`, and takes `nugget`, `has_time` and `responses` from it."""

    base: Covariance

    @property
    def nugget(self) -> Scalar:
        return self.base.nugget

    @property
    def has_time(self) -> bool:
        return self.base.has_time

    @property
    def responses(self) -> int | None:
        return self.base.responses
