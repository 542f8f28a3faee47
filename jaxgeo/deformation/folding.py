"""The test for a map that folds the plane over, and draws from the prior that help to choose τ.

A map folds if its Jacobian is not positive somewhere. Distant points can then share a position in the D-plane.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

from jaxgeo.core.geometry import thin_plate
from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.messages import check_count, check_positive
from jaxgeo.data.spatial.locations import Places
from jaxgeo.deformation.inputs import Site, checked_sites, fixed_pair
from jaxgeo.deformation.posterior import SiteNetwork
from jaxgeo.files.opening import locate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def folds(knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Whether each of s maps folds within the convex hull of the sites, given the sites' (s, N, 2) images.

    The Jacobian is tested at the sites, at the centres of their Delaunay triangles, and on a 30 × 30 lattice.
    """
    hull = Delaunay(knots)
    lattice = np.stack(np.meshgrid(*np.linspace(knots.min(axis=0), knots.max(axis=0), 30).T), axis=-1).reshape(-1, 2)
    points = np.vstack([knots, knots[hull.simplices].mean(axis=1), lattice[hull.find_simplex(lattice) >= 0]])
    slopes = thin_plate.slopes(points, knots) @ thin_plate.coefficients(knots, np.eye(len(knots)))
    result = []
    for part in np.array_split(images, 1 + len(images) // 200):
        east, north = slopes[:, None] @ part
        result.append((east[..., 0] * north[..., 1] <= east[..., 1] * north[..., 0]).any(axis=1))
    return np.concatenate(result)


def prior_draws(
    sites: Places,
    coords: Sequence[str] = ("x", "y"),
    *,
    tau: float = 0.01,
    fixed: Sequence[Site] | None = None,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """Draw maps from the prior, with their linear part at its mean, to see how much bending `tau` allows.

    Args:
        sites: a table with a row for each site.
        coords: the names of its two coordinate columns.
        tau: the prior variance of the bending.
        fixed: two sites, by name or position, that the maps leave in place. By default they are the two farthest apart.
        draws: the number of maps.
        seed: the random seed.

    Returns:
        For each draw, the `position` of every site in the D-plane, and whether the map `folds` over.

    Examples:
        >>> sites = jg.datasets.irish_wind()[1]
        >>> draws = jg.deformation.prior_draws(sites, jg.lonlat("lon", "lat"), tau=0.001)
        >>> float(draws["folds"].mean())
        0.0
    """
    check_positive("tau", tau)
    check_count("draws", draws)
    sample = checked_sites(*locate(sites, coords))
    check_memory(
        100 * len(sample) * int(draws), f"{draws:,} draws of the map do not fit in memory. Ask for fewer draws."
    )
    network = SiteNetwork.of(sample.sites[:, :2] / sample.diameter, fixed_pair(sample, fixed), None)
    bends = np.random.default_rng(seed).normal(0, np.sqrt(tau), (draws, len(sample) - 3, 2))
    images = network.images(bends, network.axis)
    shift = 0 if sample.coords.geographic else sample.frame.origin
    data = {
        "position": (("draw", "site", "axis"), images * sample.diameter + shift),
        "folds": ("draw", folds(network.sites, images)),
    }
    return xr.Dataset(data, {"site": sample.table.index.to_numpy(), "axis": list(sample.coords)}, {"tau": tau})


def plot_prior(
    sites: Places, coords: Sequence[str] = ("x", "y"), *, tau: Sequence[float] = (0.001, 0.01, 0.1), seed: int = 0
) -> "Figure":
    """Plot three warped grids from the prior for each τ, with the probability of a fold, and return the figure.

    Args:
        sites: a table with a row for each site.
        coords: the names of its two coordinate columns.
        tau: the prior variances of the bending to compare. Each has a row of the figure.
        seed: the random seed.

    Examples:
        >>> figure = jg.deformation.plot_prior(jg.datasets.irish_wind()[1], jg.lonlat("lon", "lat"), tau=[0.01])
    """
    from jaxgeo.deformation.figures import prior_figure

    knots = checked_sites(*locate(sites, coords)).sites[:, :2]
    return prior_figure(knots, [prior_draws(sites, coords, tau=x, seed=seed) for x in np.atleast_1d(tau)])
