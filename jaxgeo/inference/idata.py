"""Conversion of posterior draws to the container that the installed version of ArviZ reads."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from xarray.core import indexing

from jaxgeo.core.hardware.shared_settings import filters_kept

InferenceData: TypeAlias = Any
"""ArviZ's own class before version 1, and from then on `xarray.DataTree`."""

Labels = Mapping[str, ArrayLike]  # the labels along each named axis


class _Deferred(xr.backends.BackendArray):
    """An array that is computed when it is first read."""

    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]):
        self.compute = cache(compute)
        self.shape = shape
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, lambda basic: self.compute()[basic])

    def __reduce__(self) -> tuple:
        return indexing.NumpyIndexingAdapter, (self.compute(),)


def deferred(compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> indexing.LazilyIndexedArray:
    """Make an array that is computed when it is first read.

    This suits the pointwise log-likelihood, which costs more than the fit did, and which only `loo` and `waic` read.
    """
    return indexing.LazilyIndexedArray(_Deferred(compute, shape))


def by_draw(
    arrays: Mapping[str, np.ndarray | indexing.LazilyIndexedArray], dims: Mapping[str, Sequence[str]], coords: Labels
) -> xr.Dataset:
    """A dataset of (chain, draw, ...) arrays; `dims` names the further axes of those that have any."""
    data = xr.Dataset({name: (("chain", "draw", *dims.get(name, ())), array) for name, array in arrays.items()})
    return data.assign_coords({dim: coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()})


def by_site(compute: Callable[[], np.ndarray], shape: tuple[int, ...], labels: Labels) -> xr.Dataset:
    """A dataset with one variable, y, that is computed when it is first read.

    `shape` gives the numbers of chains and draws, and `labels` gives the further axes.
    """
    whole = (*shape, *(np.size(axis) for axis in labels.values()))
    return by_draw({"y": deferred(compute, whole)}, {"y": list(labels)}, labels)


def not_mcmc(how: str) -> dict[str, str]:
    """The attributes of a posterior whose draws are not from Markov chains: a note that says `how` they were made."""
    return {"note": f"These draws are {how}. R-hat and effective sample sizes say nothing about their quality."}


@filters_kept()
def inference_data(**groups: xr.Dataset) -> InferenceData:
    """An InferenceData for ArviZ 0.x, or the DataTree that replaces it from 1.0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor on import
        import arviz
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)  # type: ignore[arg-type]
    return xr.DataTree.from_dict(groups)
