"""Opening saved fits."""

from importlib import import_module
from typing import Any

import jax

from jaxgeo.data import storage
from jaxgeo.data.encoding import Absent
from jaxgeo.data.replacing import PathLike

_KINDS = {
    "btg": "BTGFit",
    "deformation": "DeformationFit",
    "kriging": "KrigingFit",
    "ppmt": "PPMTFit",
    "rbf": "RBFFit",
    "regression": "RegressionFit",
}


def load(path: PathLike, **own: Any) -> Any:
    """Open a file that `fit.save` wrote.

    Code is never saved. If the fit was given a `transform`, `correlation`, `covariance` or `priors` of your own
    making, give it again under the same name.
    """
    kind, state = storage.read(path)
    if kind == "checkpoint":
        raise ValueError(f"{path} is a checkpoint, not a fit. Repeat the call that made it to finish the run.")
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a {kind!r} fit, which this jaxgeo does not have. Upgrade jaxgeo.")
    absent = {name: x.name for name, value in state.items() for x in jax.tree.leaves(value) if isinstance(x, Absent)}
    if own.keys() != absent.keys():
        wanted = "".join(f", {name}=<your {value}>" for name, value in absent.items())
        cause = "was fitted with code of your own, which is not saved" if absent else "is complete"
        raise ValueError(f"{path} {cause}. Open it with jg.load(path{wanted}).")
    try:
        return getattr(import_module(f"jaxgeo.{kind}"), _KINDS[kind])(**state | own)
    except TypeError as error:
        raise ValueError(f"{path} is damaged: it lacks part of a {kind} fit ({error}). Save it again.") from None
