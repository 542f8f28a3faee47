"""The search for nearest sites, with its ties."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxgeo.core.neighbours.nearest import nearest


def lattice(side, axes):
    return np.indices([side] * axes).reshape(axes, -1).T.astype(float)


@pytest.mark.parametrize("axes, side", [(1, 900), (2, 40), (3, 12)])
@pytest.mark.parametrize("layout", ["scattered", "clustered", "lattice", "repeated"])
@pytest.mark.parametrize("count", [1, 12, 60])
def test_they_are_the_nearest_and_a_tie_goes_to_the_earlier_site(axes, side, layout, count):
    random, places = np.random.default_rng(count), lattice(side, axes)
    sites = {
        "scattered": random.uniform(0, side, (150, axes)),
        "clustered": side * random.random((150, axes)) ** 6,
        "lattice": random.permutation(places)[:300],
        "repeated": places[:3].repeat(20, axis=0),
    }[layout]
    expected = np.argsort(cdist(places, sites, "sqeuclidean"), axis=1, kind="stable")[:, :count]
    np.testing.assert_array_equal(nearest(tree := KDTree(sites), places, count), expected)
    np.testing.assert_array_equal(nearest(tree, places[5::97], count), expected[5::97])
