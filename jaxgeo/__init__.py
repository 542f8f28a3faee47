"""Differentiable, accelerated geostatistics in JAX.

Names load on first use, so that importing the package and asking the command line for help stay quick.
"""

import gc
import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# The module that defines each top-level function and class.
_HOMES = {
    "ConvergenceWarning": "core.messages",
    "JaxgeoWarning": "core.messages",
    "check": "prediction.checking",
    "compare": "workflow.comparing",
    "execution": "core.hardware.execution",
    "extract": "files.extraction",
    "from_draws": "regression.user_draws",
    "grid": "files.opening",
    "load": "saved",
    "lonlat": "data.spatial.coordinates",
    "planar": "data.spatial.coordinates",
    "read_table": "files.reading",
    "simulate": "workflow",
    "Regressor": "estimator",
    "scores": "prediction.scoring",
    "write": "files.writing",
}
__all__ = [
    "ConvergenceWarning",
    "JaxgeoWarning",
    "btg",
    "check",
    "compare",
    "covariance",
    "datasets",
    "deformation",
    "execution",
    "extract",
    "field",
    "from_draws",
    "grid",
    "inference",
    "kriging",
    "likelihoods",
    "load",
    "lonlat",
    "network",
    "planar",
    "plot",
    "ppmt",
    "rbf",
    "read_table",
    "regression",
    "scores",
    "simulate",
    "variogram",
    "workflow",
    "write",
]
_NEED_EXTRAS = ["Regressor", "console"]  # public, but not in `__all__`: `import *` must work without the extras

if TYPE_CHECKING:
    from jaxgeo import (
        btg,
        covariance,
        datasets,
        deformation,
        field,
        inference,
        kriging,
        likelihoods,
        network,
        plot,
        ppmt,
        rbf,
        regression,
        variogram,
        workflow,
    )
    from jaxgeo import console as console
    from jaxgeo.core.hardware.execution import execution
    from jaxgeo.core.messages import ConvergenceWarning, JaxgeoWarning
    from jaxgeo.data.spatial.coordinates import lonlat, planar
    from jaxgeo.estimator import Regressor as Regressor
    from jaxgeo.files.extraction import extract
    from jaxgeo.files.opening import grid
    from jaxgeo.files.reading import read_table
    from jaxgeo.files.writing import write
    from jaxgeo.prediction.checking import check
    from jaxgeo.prediction.scoring import scores
    from jaxgeo.regression.user_draws import from_draws
    from jaxgeo.saved import load
    from jaxgeo.workflow import simulate
    from jaxgeo.workflow.comparing import compare


def _load(module: str) -> ModuleType:
    """Import a module of jaxgeo with the garbage collector paused.

    The collector would find nothing to free, and would take 15 % of the time of a first small map.
    """
    if f"jaxgeo.{module}" in sys.modules or not gc.isenabled():
        return import_module(f"jaxgeo.{module}")
    gc.disable()
    try:
        return import_module(f"jaxgeo.{module}")
    finally:
        if not gc.get_freeze_count():
            # Freezing and unfreezing moves the new objects to the oldest generation without examining them.
            gc.freeze()
            gc.unfreeze()
        gc.enable()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_load(_HOMES[name]), name)
    if name in __all__ or name in _NEED_EXTRAS:
        return _load(name)
    raise AttributeError(f"module 'jaxgeo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__ + _NEED_EXTRAS
