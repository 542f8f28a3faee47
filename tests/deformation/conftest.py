"""The simulated network that the tests of the deformation share."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist


class Truth:
    """A bent plane with a variance that rises eastward, observed at 20 sites."""

    def __init__(self):
        random = np.random.default_rng(3)
        lattice = np.stack(np.meshgrid(np.linspace(0, 100, 5), np.linspace(0, 100, 4)), axis=-1).reshape(-1, 2)
        self.points = lattice + random.uniform(-6, 6, lattice.shape)
        self.sites = pd.DataFrame(self.points, columns=["x", "y"]).assign(name=[f"s{i}" for i in range(20)])
        self.others = random.uniform(10, 90, (12, 2))
        every = np.vstack([self.points, self.others])
        sd = np.sqrt(self.variance(every))
        values = random.multivariate_normal(
            np.zeros(32), np.outer(sd, sd) * self.correlation(every) + 0.2 * np.eye(32), 400, method="cholesky"
        )
        self.series, self.unseen = (
            pd.DataFrame(values[:, :20] + 10, columns=self.sites["name"].to_numpy()),
            values[:, 20:] + 10,
        )

    def image(self, points):
        x, y = np.transpose(points) / 100
        return 100 * np.column_stack([0.4 * x + 0.6 * x**2, y + 0.12 * np.sin(np.pi * x)])

    def variance(self, points):
        return 4 * np.exp(points[:, 0] / 100 - 0.5)

    def correlation(self, points):
        return np.exp(-cdist(self.image(points), self.image(points)) / 60)


@pytest.fixture(scope="session")
def truth():
    return Truth()
