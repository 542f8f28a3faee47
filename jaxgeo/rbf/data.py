"""A sample as the compiled equations take it: padded, with an orthonormal trend."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import Padding
from jaxgeo.data.sample import Sample
from jaxgeo.rbf.equations import Centres


class PaddedSample(NamedTuple):
    centres: Centres
    values: np.ndarray
    triangle: np.ndarray  # of the design's QR factors
    padding: Padding

    @classmethod
    def of(cls, sample: Sample, dense: bool) -> "PaddedSample":
        padding = Padding.of(sample.design, dense)
        (units, triangle) = np.linalg.qr(sample.design)
        sites, units, values = padding.filled(sample.sites, units, sample.values[:, 0])
        return cls(Centres(sites, units, padding.rows), values, triangle, padding)

    @property
    def tables(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The sites, trend and values, from which neighbours are taken."""
        return self.centres.sites, self.centres.units, self.values

    def units_of(self, design: np.ndarray) -> np.ndarray:
        return self.padding.widened(solve_triangular(self.triangle, design.T, trans=1).T)
