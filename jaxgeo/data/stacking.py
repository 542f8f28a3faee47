"""Several responses as one: a row for each value, at a point whose last coordinate says which response it is.

That coordinate is the response's number, plus m times the number of the sample at the site, as `Coregional` reads it.
A single response needs none.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.data import coincident
from jaxgeo.data.sample import Sample
from jaxgeo.latent.observed import Observed

FRESH = -1  # a sample that shares its nugget with no datum


def labelled(sites: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The (c, m, d) points of m responses at c sites, from the (c, m) numbers of their samples."""
    count = samples.shape[1]
    if count == 1:
        return sites[:, None]
    return np.dstack([np.repeat(sites[:, None], count, axis=1), np.arange(count) + count * samples])


def apart(count: int, responses: int) -> np.ndarray:
    """Samples that share a nugget with nothing at all, as values of the signal do."""
    return np.broadcast_to(FRESH - 1 - np.arange(responses), (count, responses))


def by_response(design: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """From (c, p) columns side by side to (c, m, p), with zeros in those of the other responses."""
    return design[:, None] if len(membership) == 1 else design[:, None] * membership


def _samples(sample: Sample) -> np.ndarray:
    """At a repeated site the fullest rows come first, so that values that stand in one row stay together."""
    present = ~np.isnan(sample.values)
    numbers = np.zeros(sample.values.shape, int)
    if present.shape[1] > 1 and len(shared := np.flatnonzero(sample.repeated)):
        shared = shared[np.argsort(-present[shared].sum(axis=1), kind="stable")]
        numbers[shared] = pd.DataFrame(present[shared]).groupby(list(sample.positions[shared].T)).cumsum() - 1
    return numbers


def at_places(sample: Sample, sites: np.ndarray, signal: bool = False) -> np.ndarray:
    """The (c, m, d) points of new values. One that a site lacks belongs to the sample of those that it has."""
    if signal or len(sample.formulas) == 1:
        return labelled(sites, apart(len(sites), len(sample.formulas)))
    row = coincident.any_row_at(sample, sites)
    is_position = np.ones(sites.shape[1], bool)
    is_position[sample.marks] = False
    sites = np.where((row[:, None] >= 0) & is_position, sample.sites[row], sites)  # the same to the last digit
    measured = np.column_stack([coincident.any_row_at(own, sites) >= 0 for own in sample.by_response])
    return labelled(sites, np.where(measured, FRESH, 0))


def row_numbers(present: np.ndarray) -> np.ndarray:
    """The values that are present, counted from 0 in order, with −1 for the others."""
    return np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)


class Wanted(NamedTuple):
    """The m responses at each of c places, as the equations take them."""

    sites: np.ndarray  # (c, d)
    points: np.ndarray  # (c, m, d), or (c, m, d + 1) for several responses
    design: np.ndarray  # (c, m, p), of the coefficients that are unknown
    known: np.ndarray  # (c, m): the rest of the mean

    @classmethod
    def of(cls, sites: np.ndarray, points: np.ndarray, design: np.ndarray) -> "Wanted":
        return cls(sites, points, design, np.broadcast_to(0.0, points.shape[:2]))


class Stacked(NamedTuple):
    """N values of m responses at n sites, site by site."""

    sites: np.ndarray  # (n, d)
    numbers: np.ndarray  # (n, m): the row of each value, or −1 where there is none
    points: np.ndarray  # (N, d), or (N, d + 1) for several responses
    design: np.ndarray  # (N, p)
    values: np.ndarray  # (N,)
    errors: np.ndarray | None  # (N,)

    @classmethod
    def of(cls, sample: Sample, by_row: bool = False) -> "Stacked":
        """If `by_row`, each row of the table is a sample of its own, even where two rows share a site.

        Behind a link, all the rows at a site are one sample.
        """
        present = ~np.isnan(sample.values)
        samples = np.indices(present.shape)[0] if by_row else 0 * present if sample.counting else _samples(sample)
        rows = np.s_[:, 0] if present.shape[1] == 1 else present  # which copies nothing
        return cls(
            sites=sample.sites,
            numbers=row_numbers(present),
            points=labelled(sample.sites, samples)[rows],
            design=by_response(sample.design, sample.membership)[rows],
            values=sample.values[rows],
            errors=None if sample.errors is None else sample.errors[rows],
        )

    def at_sites(self, sites: np.ndarray) -> tuple["Stacked", np.ndarray]:
        """The values at some of the sites, and their rows."""
        present = self.numbers[sites] >= 0
        rows = self.numbers[sites][present]
        errors = None if self.errors is None else self.errors[rows]
        own = self.points[rows], self.design[rows], self.values[rows], errors
        return Stacked(self.sites[sites], row_numbers(present), *own), rows

    def observed(self, plan: Plan | None = None) -> Observed:
        """The values as compiled code takes them."""
        complete = plan is None and self.numbers.shape[1] > 1 and self.numbers.min() >= 0
        return Observed.padded(
            self.points, self.design, self.values, plan, self.errors, self.sites if complete else None
        )

    @property
    def padded_numbers(self) -> np.ndarray:
        return with_zeros(self.numbers + 1, row_room(len(self.sites))) - 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """(n, m) from a value for each row, with NaN where there is none."""
        return np.where(self.numbers >= 0, values[self.numbers], np.nan)
