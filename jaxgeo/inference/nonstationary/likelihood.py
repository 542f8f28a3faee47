"""The likelihood of the spline coefficients of a non-stationary covariance's surfaces.

The terms of Vecchia's likelihood are split into *runs* of equal length, which are shared among the cores.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from scipy import sparse

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.hardware.padding import row_room, with_copies, with_zeros
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.convolution import north_up
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.nonstationary import is_valid_in_every_dimension
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms
from jaxgeo.inference.nonstationary.gradients import Scores, SiteData, joined, scores
from jaxgeo.inference.nonstationary.lattice import Basis

_FEWEST_SHARED = 1000  # the fewest terms that are shared between two cores
_DRAWS = 12  # the number of draws from which the score's covariance is estimated
# The least variance of an innovation, as a share of that under the stationary model. Where the values are all alike,
# as zeros often are, the likelihood would otherwise rise without end as the variance falls.
_FLOOR = 0.002
_FLOOR_IF_TIED = 0.1  # the share for a value that equals one of its two nearest neighbours


def _in_runs(rows: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Split the terms' rows into `shape[0]` runs of `shape[1]` terms, padded with empty terms."""
    return np.split(with_zeros(rows + 1, shape[0] * shape[1]) - 1, shape[0])


class SurfaceLikelihood:
    """Vecchia's likelihood of the surfaces, with the trend fixed at its latest estimate.

    Attributes:
        base: the stationary model that the surfaces modify.
        rest: a covariance that is added and does not vary, such as that of random terms.
        cutoff: the distance below which the base's variation changes with location, or infinity if all of it does.
    """

    def __init__(self, terms: LocalTerms, basis: Basis, base: Covariance, rest: Covariance | None, shown: SilentBar):
        self.terms = terms
        self.basis = basis
        self.base = base
        self.rest = rest
        self.shown = shown
        self.cutoff = np.inf
        runs = 1 + (len(terms.rows) >= _FEWEST_SHARED)
        self._floors = np.zeros((runs, row_room(-(-len(terms.rows) // runs))))
        self._rows = jax.device_put(_in_runs(terms.rows, self._floors.shape))
        shape = unstretched(base)[1]
        places = basis.places if shape is None else north_up(shape, basis.places, np)
        sites = SiteData(terms.points, places, terms.residuals, terms.errors)
        self._sites = jax.device_put(jax.tree.map(lambda x: with_copies(x, row_room(len(x))), sites))

    def _scores(
        self, base: Covariance, coefficients: np.ndarray, rows: Sequence[AnyArray], floors: np.ndarray, count: int
    ) -> Scores:
        """The scores of runs of terms, of which all after the first `count` are padding.

        The base's anisotropy is dropped here, because it has been applied to the sites already.
        """
        surfaces = jax.device_put(with_copies(self.basis.matrix @ coefficients, len(self._sites.places)))
        models = in_closed_form(unstretched(base)[0]), self.rest and in_closed_form(self.rest)
        task = partial(
            scores, surfaces, *models, self.cutoff, self._sites, is_stretched=is_valid_in_every_dimension(base)
        )
        return joined(list(on_all_cores(lambda run: task(*run), zip(rows, floors, strict=True))), count)

    def __call__(self, coefficients: np.ndarray) -> Scores:
        """The scores at these (A + f, p) coefficients, with the gradient by the coefficients."""
        self.shown.update()
        found = self._scores(self.base, coefficients, self._rows, self._floors, len(self.terms.rows))
        return found._replace(gradient=self.basis.matrix.T @ found.gradient[: len(self.terms.points)])

    def errors_of(self, base: Covariance, coefficients: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of prediction of other terms, which have these `rows`, and the sds of those errors."""
        floors = np.zeros((-(-len(rows) // self._floors.shape[1]), self._floors.shape[1]))
        found = self._scores(base, coefficients, _in_runs(rows, floors.shape), floors, len(rows))
        sds = 1 / np.asarray(found.weights)[:, -1]
        return found.innovations * sds, sds

    def hold_floors(self, stationary: Scores) -> None:
        """Set each term's least variance, from the scores of flat surfaces."""
        values = self.terms.values
        rows = self.terms.rows
        is_tied = (values[rows[:, :2]] == values[rows[:, -1:]]).any(axis=1)
        floors = np.where(is_tied, _FLOOR_IF_TIED, _FLOOR) / np.asarray(stationary.weights)[:, -1] ** 2
        self._floors = with_zeros(floors, self._floors.size).reshape(self._floors.shape)

    def update_trend(self, found: Scores) -> None:
        """Re-estimate the trend. The residuals are inflated to allow for the degrees of freedom that it takes."""
        self.terms = self.terms.detrended(np.asarray(found.weights))
        count = len(self.terms.rows)
        residuals = self.terms.residuals * (count / max(count - self.terms.design.shape[1], 1)) ** 0.5
        self._sites = self._sites._replace(residuals=jax.device_put(with_copies(residuals, len(self._sites.places))))

    def score_draws(self, found: Scores) -> np.ndarray:
        """Make r draws that have the covariance of the whole score, as an (A + f, r, p) array.

        Each is a sum of the terms' scores with random signs.
        """
        rows = np.maximum(self.terms.rows, 0)
        by_point = np.asarray(found.by_point).reshape(rows.size, -1)
        layout = rows.ravel(), np.arange(rows.size + 1, dtype=rows.dtype)

        def draw(signs: np.ndarray) -> np.ndarray:
            to_sites = sparse.csc_array((signs.repeat(rows.shape[1]), *layout), (len(self.terms.points), rows.size))
            return self.basis.matrix.T @ (to_sites @ by_point)

        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(rows)))
        return np.stack(list(on_all_cores(draw, signs)), axis=1)
