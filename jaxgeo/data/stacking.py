"""Stacking several responses into one long vector, with a row for each measured value.

Each value lies at a *point*: its site, and a last coordinate that says which response it is. A single response needs no
such coordinate.

A nugget correlates the responses that were measured on one *specimen*, or physical sample, and a site may have several
specimens. So the last coordinate is the response's number plus m times the specimen's number, as `Coregional` reads it.
Arrays called `samples` hold the numbers of specimens.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.data import coincident
from jaxgeo.data.sample import Sample
from jaxgeo.latent.observed import Observed

NEW_SPECIMEN = -1  # the number of a new specimen, which shares its nugget with none of the data


def with_response_coordinate(sites: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The (c, m, d) points of m responses at c sites, given the (c, m) numbers of their specimens."""
    count = samples.shape[1]
    if count == 1:
        return sites[:, None]
    return np.dstack([np.repeat(sites[:, None], count, axis=1), np.arange(count) + count * samples])


def unshared_specimens(count: int, responses: int) -> np.ndarray:
    """Specimen numbers that share a nugget with neither the data nor each other, as values of the signal need."""
    return np.broadcast_to(NEW_SPECIMEN - 1 - np.arange(responses), (count, responses))


def by_response(design: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """Expand a (c, p) design to (c, m, p), in which each response has zeros in the columns of the others."""
    return design[:, None] if len(membership) == 1 else design[:, None] * membership


def _samples(sample: Sample) -> np.ndarray:
    """The (n, m) number of each value's specimen, counted from 0 at each site.

    At a repeated site the rows with the most responses are counted first, so that the values of a row stay together.
    """
    present = ~np.isnan(sample.values)
    numbers = np.zeros(sample.values.shape, int)
    if present.shape[1] > 1 and len(shared := np.flatnonzero(sample.repeated)):
        shared = shared[np.argsort(-present[shared].sum(axis=1), kind="stable")]
        numbers[shared] = pd.DataFrame(present[shared]).groupby(list(sample.positions[shared].T)).cumsum() - 1
    return numbers


def at_places(sample: Sample, sites: np.ndarray, signal: bool = False) -> np.ndarray:
    """The (c, m, d) points at which to predict all the responses at c sites.

    A response that was not measured at a site is predicted for the site's first specimen, and so shares the nugget of
    the responses that were. One that was measured is predicted for a new specimen. The `signal` shares no nugget.
    """
    if signal or len(sample.formulas) == 1:
        return with_response_coordinate(sites, unshared_specimens(len(sites), len(sample.formulas)))
    row = coincident.any_row_at(sample, sites)
    is_position = np.ones(sites.shape[1], bool)
    is_position[sample.marks] = False
    sites = np.where((row[:, None] >= 0) & is_position, sample.sites[row], sites)  # matched to the last digit
    measured = np.column_stack([coincident.any_row_at(own, sites) >= 0 for own in sample.by_response])
    return with_response_coordinate(sites, np.where(measured, NEW_SPECIMEN, 0))


def row_numbers(present: np.ndarray) -> np.ndarray:
    """Number the true entries of a mask in order from 0, and give the others −1."""
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)


class PredictionPoints(NamedTuple):
    """The m responses to predict at each of c locations, in the form that the kriging equations take."""

    sites: np.ndarray  # (c, d) sites of the prediction locations
    points: np.ndarray  # (c, m, d), or (c, m, d + 1) for several responses
    design: np.ndarray  # (c, m, p): the columns whose coefficients are unknown
    known: np.ndarray  # (c, m): the part of the mean that is known

    @classmethod
    def of(cls, sites: np.ndarray, points: np.ndarray, design: np.ndarray) -> "PredictionPoints":
        """Describe predictions whose mean has no known part."""
        return cls(sites, points, design, np.broadcast_to(0.0, points.shape[:2]))


class Stacked(NamedTuple):
    """The N measured values of m responses at n sites, ordered by site and then by response."""

    sites: np.ndarray  # (n, d)
    numbers: np.ndarray  # (n, m): the row of each value, or −1 where there is none
    points: np.ndarray  # (N, d), or (N, d + 1) for several responses
    design: np.ndarray  # (N, p)
    values: np.ndarray  # (N,)
    errors: np.ndarray | None  # (N,)

    @classmethod
    def of(cls, sample: Sample, by_row: bool = False) -> "Stacked":
        """Stack the values of a sample.

        With `by_row`, each row of the table is a specimen of its own, even where two rows share a site. Otherwise, if
        the responses have a likelihood, all the rows at a site count as one specimen.
        """
        present = ~np.isnan(sample.values)
        if by_row:
            samples = np.indices(present.shape)[0]
        elif sample.counting:
            samples = 0 * present
        else:
            samples = _samples(sample)
        rows = np.s_[:, 0] if present.shape[1] == 1 else present  # a slice avoids a copy
        return cls(
            sites=sample.sites,
            numbers=row_numbers(present),
            points=with_response_coordinate(sample.sites, samples)[rows],
            design=by_response(sample.design, sample.membership)[rows],
            values=sample.values[rows],
            errors=None if sample.errors is None else sample.errors[rows],
        )

    def at_sites(self, sites: np.ndarray) -> tuple["Stacked", np.ndarray]:
        """The values at the sites with these numbers, and their rows in the whole stack."""
        present = self.numbers[sites] >= 0
        rows = self.numbers[sites][present]
        errors = None if self.errors is None else self.errors[rows]
        own = self.points[rows], self.design[rows], self.values[rows], errors
        return Stacked(self.sites[sites], row_numbers(present), *own), rows

    def observed(self, plan: Plan | None = None) -> Observed:
        """The values, padded for compiled code. A `plan` gives the neighbours of Vecchia's approximation."""
        complete = plan is None and self.numbers.shape[1] > 1 and self.numbers.min() >= 0
        return Observed.padded(
            self.points, self.design, self.values, plan, self.errors, self.sites if complete else None
        )

    @property
    def padded_numbers(self) -> np.ndarray:
        """The array `numbers`, with rows of −1 added to reach the padded size that compiled code takes."""
        return with_zeros(self.numbers + 1, row_room(len(self.sites))) - 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Unstack N values into an (n, m) array, with NaN where a response was not measured."""
        return np.where(self.numbers >= 0, values[self.numbers], np.nan)
