"""Standard errors of the estimated covariance parameters.

They come from the observed information, which is the curvature of the restricted log-likelihood at its maximum. It is
found by finite differences. A positive parameter is stepped on the log scale, and any other in multiples of a unit that
suits it.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.parameters import Parameter, parameters_of, with_leaves
from jaxgeo.covariance import Covariance

# With less information than this about its logarithm, a parameter is at a bound, or the data say nothing of it.
_LEAST_INFORMATION = 0.01
_LONGEST_STEP = 0.02  # the longest step of the finite differences


class CovarianceEntry(NamedTuple):
    """One number of a covariance model: a scalar parameter, or one entry of a parameter that is an array."""

    label: str
    parameter: Parameter
    position: tuple[int, ...] = ()

    @property
    def value(self) -> float:
        return float(np.asarray(self.parameter.value)[self.position])

    @property
    def is_logged(self) -> bool:
        """Whether the entry is stepped on the log scale. Any other is stepped in multiples of its `unit`."""
        declared = self.parameter.declared
        is_on_diagonal = len({*self.position}) == 1
        return declared.support[0] == 0 and (not declared.matrix or is_on_diagonal)

    @property
    def unit(self) -> float:
        """The change in the entry's value for each unit of a small step."""
        if self.is_logged:
            return self.value
        if self.parameter.declared.matrix:
            return float(np.sqrt(np.diagonal(self.parameter.value)[list(self.position)].prod()))
        return 60.0 if self.parameter.declared.unit == "angle" else 1.0


def entries_of(model: Covariance, dimension: int, responses: Sequence[str]) -> list[CovarianceEntry]:
    """List the numbers of a model. A name that occurs several times is numbered, as in sill[1] and sill[2]."""
    found = list[CovarianceEntry]()
    for own in parameters_of(model, dimension):
        if own.declared.matrix:
            pairs = itertools.combinations_with_replacement(range(len(responses)), 2)
            found += [CovarianceEntry(f"matrix[{responses[i]}, {responses[j]}]", own, (i, j)) for i, j in pairs]
        elif not (own.redundant and np.all(own.value == 1)):
            found += [CovarianceEntry(own.name, own, index) for index in np.ndindex(np.shape(own.value))]
    names = [own.label for own in found]
    return [
        own._replace(label=f"{own.label}[{names[: place + 1].count(own.label)}]") if names.count(own.label) > 1 else own
        for place, own in enumerate(found)
    ]


def _moved(model: Covariance, entries: Sequence[CovarianceEntry], steps: np.ndarray) -> Covariance:
    """The model with each of the `entries` moved by its step. Matrices stay symmetric."""
    leaves = {own.parameter.leaf: np.array(own.parameter.value, float) for own in entries}
    for own, step in zip(entries, steps, strict=True):
        value = own.value + own.unit * (np.expm1(step) if own.is_logged else step)
        leaves[own.parameter.leaf][own.position] = value
        if own.parameter.declared.matrix:
            leaves[own.parameter.leaf][own.position[::-1]] = value
    return with_leaves(model, {leaf: x if x.ndim else float(x) for leaf, x in leaves.items()})


def coefficient_covariance(root: AnyArray) -> np.ndarray:
    """The covariance matrix of the coefficients β, from the U for which U′U is their precision."""
    inverse = np.linalg.inv(root)
    return inverse @ inverse.T


class Curvature(NamedTuple):
    """The uncertainty of k covariance parameters, and their effect on the covariance matrix of the p coefficients β.

    Only the parameters that the likelihood determines are included.

    Attributes:
        known: the standard errors, by label.
        covariance: the (k, k) covariance matrix of the estimates, each measured in its `unit`.
        slopes: the (k, p, p) derivatives of the covariance matrix of β, in the same units.
    """

    known: dict[str, float]
    covariance: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(
        cls,
        model: Covariance,
        entries: Sequence[CovarianceEntry],
        given: Callable[[Covariance], Conditioned],
        count: int,
    ) -> "Curvature":
        """Differentiate the restricted log-likelihood about a fitted `model`, along its estimated `entries`.

        `given` conditions a model on the data, and `count` is the number of values in the data.
        """

        def at(steps: np.ndarray) -> tuple[jax.Array, ...]:
            system = given(_moved(model, entries, steps))
            return system.log_det, system.misfit, system.factor, system.triangle

        def either_way(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Central differences along each direction.

            They give the second derivative of minus the log-likelihood, and the first of the covariance of β.
            """
            found = list(on_all_cores(at, [*(step * directions), *(-step * directions)]))
            ahead, behind = np.split(np.array([own[0] + own[1] for own in found]) / 2, 2)
            with np.errstate(all="ignore"):
                matrices = np.split(np.array([coefficient_covariance(own[2].T @ own[3]) for own in found]), 2)
            return (ahead + behind - 2 * centre) / step**2, (matrices[0] - matrices[1]) / (2 * step)

        # With many data the likelihood has a thin ridge, and a long step's error would hide the curvature along it.
        step = min(_LONGEST_STEP, 0.3 / np.sqrt(count))
        axes = np.eye(len(entries))
        centre = float(sum(jax.device_get(at(0 * axes[0]))[:2])) / 2
        bends, slopes = either_way(axes)
        kept = np.flatnonzero(bends > _LEAST_INFORMATION)
        information = np.diag(bends)
        if pairs := list(itertools.combinations(kept, 2)):
            first, second = np.transpose(pairs)
            both = either_way(axes[first] + axes[second])[0]
            information[first, second] = information[second, first] = (both - bends[first] - bends[second]) / 2
        kept = _determined(information, kept)
        covariance = np.linalg.inv(information[np.ix_(kept, kept)])
        sds = dict(zip(kept.tolist(), np.sqrt(np.diag(covariance)), strict=True))
        errors = {entries[i].label: sd * entries[i].unit for i, sd in sds.items()}
        return cls(errors, covariance, slopes[kept])

    def holding(self, label: str) -> "Curvature":
        """A copy in which the covariance of β does not depend on the parameter with this label."""
        return self._replace(slopes=self.slopes * np.array([own != label for own in self.known]).reshape(-1, 1, 1))


def _determined(information: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The indices in `kept`, less one parameter for each direction in which the likelihood is flat."""
    kept = kept[np.isfinite(np.tril(information[np.ix_(kept, kept)])).all(axis=1)]
    while len(kept):
        values, vectors = np.linalg.eigh(information[np.ix_(kept, kept)])
        if values[0] > _LEAST_INFORMATION:
            break
        kept = np.delete(kept, np.abs(vectors[:, 0]).argmax())
    return kept
