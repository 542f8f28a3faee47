"""The marginal likelihood of a normal response, with the field and the trend integrated out, for interpolation."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from jaxgeo.core.linalg.gaussian import LOG_2PI
from jaxgeo.core.parameters import Parameters
from jaxgeo.inference.adaptive_design import ExactValues, PriorAtPositions, VarianceScaling
from jaxgeo.regression import coordinates
from jaxgeo.regression.covariance_model import Structure
from jaxgeo.regression.interpolating import PriorAt, TrendPosterior
from jaxgeo.regression.normal.composition import DrawContext, each_draw


def _parts(setting: DrawContext, parameters: Parameters) -> tuple[Array, Array, Array | int, Array, Array]:
    """The log determinant, misfit and degrees of freedom of the likelihood, and β's mean and root precision."""
    system = setting.given(parameters)
    return system.log_det, system.misfit, system.dof, system.coefficients, system.coefficient_root


@dataclass(frozen=True, eq=False)
class NormalMarginal:
    """The exact marginal likelihood of a normal response, as the `MarginalLikelihood` that is interpolated."""

    setting: DrawContext
    prior: PriorAt
    terms: int  # the number of columns of the design, without padding
    scaling: VarianceScaling

    @classmethod
    def of(cls, setting: DrawContext, prior: PriorAt, structure: Structure, terms: int) -> "NormalMarginal":
        """Build the marginal likelihood, and test whether a common factor of the variances can be treated exactly.

        The test multiplies all variances by e. If the interpolated columns stay the same, the closed form of
        `VarianceScaling` holds, and the interpolant needs one coordinate fewer.
        """
        size = len(prior.centre)
        variances = [
            name
            for name, own in structure.parameters.items()
            if own.declared.unit == "variance" and not own.relative and name in prior.priors.terms
        ]
        is_scaled = np.array(
            [
                name in variances and (element is not None or not structure.parameters[name].declared.matrix)
                for name, element in coordinates.layout(prior.priors)
            ]
        )
        (_, features), parameters = prior.at_each(np.zeros((2, size)))
        sampled = {name for name, _ in coordinates.layout(prior.priors)} & set(variances)
        scaled = {name: (x.T * np.exp([0.0, 1.0])).T if name in sampled else x for name, x in parameters.items()}
        dof = each_draw(_parts, (setting,), scaled)[2][0]
        scaling = VarianceScaling(np.asarray(dof, float), is_scaled / max(is_scaled.sum(), 1), np.eye(size))
        found = cls(setting, prior, terms, scaling)
        before, after = found._columns(np.asarray(features) + np.outer([0, 1], is_scaled), scaled)[:, :2]
        if size == 1 or not is_scaled.any() or not np.allclose(before, after, rtol=1e-9, atol=1e-7):
            return found
        reduction = np.eye(size) - np.outer(np.eye(size)[is_scaled.argmax()], is_scaled)
        return replace(found, scaling=scaling._replace(reduction=np.delete(reduction, is_scaled.argmax(), axis=1)))

    def locate(self, positions: np.ndarray) -> PriorAtPositions:
        return self.prior.at_each(positions)[0]

    def _columns(self, features: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The values to interpolate: the two columns of `VarianceScaling`, and then those of `TrendPosterior`."""
        log_det, misfit, dof, mean, root = each_draw(_parts, (self.setting,), parameters)
        log_scale = features @ self.scaling.direction
        real = slice(self.terms)
        with np.errstate(all="ignore"):
            square = np.log(misfit / dof)
            trend = TrendPosterior(mean[:, real], root[:, real, real]).columns(log_scale)
        return np.column_stack([-(log_det + dof * (square + 1 + LOG_2PI)) / 2, square + log_scale, trend])

    def evaluate(self, positions: np.ndarray) -> ExactValues:
        (_, features), parameters = self.prior.at_each(positions)
        return ExactValues(self._columns(np.asarray(features), parameters))
