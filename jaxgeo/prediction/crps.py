"""The continuous ranked probability score (CRPS) of a normal distribution, or of one of any shape.

A distribution of any shape is passed around as a "ladder": 19 of its values, which lie roughly at the normal scores
`RUNGS`, with the exact probability below each. The distribution between those values is found by interpolation.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxgeo.data.formulas.back_transform import Scale

RUNGS = np.linspace(-4.5, 4.5, 19)  # the normal scores near which a ladder has its values


def normal_crps(residual: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The CRPS of normal distributions with this `sd`, whose means miss the observations by `residual`."""
    z = residual / np.where(sd > 0, sd, 1)
    smooth = sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
    return np.where(sd > 0, smooth, np.abs(residual))


def rising_scores(below: np.ndarray) -> np.ndarray:
    """The normal scores of a ladder's (c, q) probabilities. A faint slope keeps them increasing despite rounding."""
    return ndtri(below.clip(1e-13, 1 - 1e-13)) + 1e-7 * RUNGS


def between_rungs(rungs: np.ndarray) -> np.ndarray:
    """Interpolate (c, q) values at the `RUNGS` monotonically, with 15 more values between each two."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    with np.errstate(all="ignore"):
        return PchipInterpolator(RUNGS, rungs, axis=1)(np.linspace(RUNGS[0], RUNGS[-1], 16 * (len(RUNGS) - 1) + 1))


def interpolate_rows(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate each row of `x` linearly between increasing (c, q) `known` points and their `values`.

    Beyond the ends, the first and last segments are extended.
    """
    index = np.zeros(x.shape, np.intp)
    for bit in 2 ** np.arange(known.shape[1].bit_length())[::-1]:  # a binary search in every row at once
        tried = np.minimum(index + bit, known.shape[1] - 2)
        index = np.where(np.take_along_axis(known, tried, 1) <= x, tried, index)
    left, right = (np.take_along_axis(known, index + i, 1) for i in (0, 1))
    low, high = (np.take_along_axis(values, index + i, 1) for i in (0, 1))
    return low + (x - left) * (high - low) / np.maximum(right - left, 1e-300)


def piecewise_crps(z: np.ndarray, below: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The CRPS, ∫ (F − 1{z ≥ observed})² dz, where F is linear between (c, k) increasing points `z`.

    F has the values `below` at those points, and is 0 before them and 1 after them.
    """
    start, end = (z[:, :-1], z[:, 1:])
    first, last = (below[:, :-1], below[:, 1:])
    cut = np.clip(observed[:, None], start, end)
    at = first + (last - first) * (cut - start) / np.where(end > start, end - start, 1)
    left = (cut - start) * (first**2 + first * at + at**2)
    right = (end - cut) * ((1 - at) ** 2 + (1 - at) * (1 - last) + (1 - last) ** 2)
    return (left + right).sum(axis=1) / 3 + np.abs(observed - np.clip(observed, z[:, 0], z[:, -1]))


def ladder_scores(
    values: np.ndarray, below: np.ndarray, observed: np.ndarray, scale: Scale, ends: tuple[float, float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The CRPS on a `scale` and the probability below each observation, from a ladder's (c, q) `values` and `below`.

    All the inputs are on the model's scale. Distributions are cut at any `ends`, and values that are infinite on the
    `scale` are replaced by ones far beyond the observations.
    """
    reach = 1e3 * np.nanmax(np.abs(scale.back(observed)), initial=1e-300)

    def some(rows: np.ndarray) -> np.ndarray:
        positive = (values[rows] > 0).all(axis=1, keepdims=True)  # a skewed variable is straighter in logarithms
        grid = between_rungs(np.where(positive, np.log(np.abs(values[rows]) + 1e-300), values[rows]))
        grid = np.where(positive, np.exp(grid * positive), grid)
        scores = between_rungs(ndtri(below[rows].clip(1e-12, 1 - 1e-12)))
        own = observed[rows]
        pit = ndtr([np.interp(value, x, y, -np.inf, np.inf) for value, x, y in zip(own, grid, scores, strict=True)])
        sign = 1 if scale.rises else -1
        z = scale.back(grid if ends is None else grid.clip(*ends))
        z = np.where(np.isinf(z), np.sign(z) * reach, z)
        return np.array([piecewise_crps(sign * z, ndtr(scores), sign * scale.back(own)), pit if sign > 0 else 1 - pit])

    crps, pit = np.hstack([some(rows) for rows in np.array_split(np.arange(len(values)), 1 + len(values) // 4096)])
    return crps, pit
