"""A sample in the form that the compiled equations take: padded, and with an orthonormal basis for its trend."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import Padding
from jaxgeo.data.sample import Sample
from jaxgeo.rbf.equations import Centres


class PaddedSample(NamedTuple):
    """A sample's arrays, padded to one of a few sizes so that compiled code is reused."""

    centres: Centres
    values: np.ndarray
    triangle: np.ndarray  # the factor R in the design's QR factorisation
    padding: Padding

    @classmethod
    def of(cls, sample: Sample, dense: bool) -> "PaddedSample":
        """Pad a sample. `dense` says that all its sites will be solved for at once, and not in neighbourhoods."""
        padding = Padding.of(sample.design, dense)
        units, triangle = np.linalg.qr(sample.design)
        sites, units, values = padding.filled(sample.sites, units, sample.values[:, 0])
        return cls(Centres(sites, units, padding.rows), values, triangle, padding)

    @property
    def tables(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The sites, the trend's basis and the values, from which the rows of neighbours are taken."""
        return self.centres.sites, self.centres.units, self.values

    def units_of(self, design: np.ndarray) -> np.ndarray:
        """The design matrix of other locations, expressed in the sample's padded orthonormal basis."""
        return self.padding.widened(solve_triangular(self.triangle, design.T, trans=1).T)
