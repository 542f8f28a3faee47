"""The parent of covariances that are built on one other."""

from jaxgeo.covariance.base import Covariance, Scalar


class Derived(Covariance):
    """A covariance that has the nugget, the time and the responses of its `base`."""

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
