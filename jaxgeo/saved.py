"""Opening saved fits."""

from importlib import import_module
from typing import Any

from jaxgeo.data import storage

_KINDS = {"kriging": "KrigingFit", "rbf": "RBFFit", "regression": "RegressionFit"}


def load(path: storage.PathLike) -> Any:
    """Open a file that `fit.save` wrote."""
    kind, state = storage.read(path)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds a {kind!r} fit, which this jaxgeo does not have. Upgrade jaxgeo.")
    return getattr(import_module(f"jaxgeo.{kind}"), _KINDS[kind])(**state)
