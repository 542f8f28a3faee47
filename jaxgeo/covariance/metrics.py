"""The coordinates in which near places are those that a covariance ties most closely."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxgeo.covariance.base import Anisotropic, Covariance


def metric_of(model: Covariance | None) -> Callable[[np.ndarray], np.ndarray]:
    """The coordinates in which to seek neighbours: those of the anisotropic structure with the longest range."""

    def longest(part: Covariance) -> float:
        return max(float(getattr(structure, "range", 0)) for structure in part.base.parts)  # type: ignore[attr-defined]

    shapes = [part for part in (model.parts if model else ()) if isinstance(part, Anisotropic)]
    return partial(max(shapes, key=longest).warp, xp=np) if shapes else np.asarray
