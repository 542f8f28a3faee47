"""What a saved file holds for each kind of fit and for each covariance.

These tables define the file format. They are kept apart from the classes, so that a class can change without changing
what is saved. To add an entry, give it a default for the older files that lack it, and raise `storage.FORMAT`.
"""

from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from jaxgeo.covariance import Covariance
from jaxgeo.data.sample import Sample

_REQUIRED = object()
Entries = dict[str, object]


class Entry(NamedTuple):
    """The description of one saved value. Its `kind` is its type when read back, where every list is a tuple."""

    kind: type | UnionType
    default: object = _REQUIRED  # the value for older files that lack the entry
    attribute: str | None = None  # the name of the fit's attribute, if it differs from the entry's
    fit: str | None = None  # if the value is itself a fit, such as one part of a delta model, the kind of that fit

    def admits(self, value: Any) -> bool:
        """Whether a value read from a file has the right type."""
        options = get_args(self.kind) or (self.kind,)
        is_number = not isinstance(value, tuple | dict) and np.ndim(value) == 0
        # A user may have given any type of number, so NumPy's letters for the kinds that will do are compared.
        letters = ""
        if float in options:
            letters = "biuf"
        elif int in options or bool in options:
            letters = "biu"
        return isinstance(value, options) or (is_number and np.asarray(value).dtype.kind in letters)


class Schema(NamedTuple):
    """The entries of one kind of fit, with the module and the name of the public class that is built from them."""

    module: str
    name: str
    entries: Mapping[str, Entry]

    def saved(self, fit: object) -> Entries:
        """The values to save from a fit, by the names of their entries."""
        found = {name: getattr(fit, entry.attribute or name) for name, entry in self.entries.items()}
        return found | {name: FITS[entry.fit].saved(found[name]) for name, entry in self.entries.items() if entry.fit}

    def arguments(self, saved: Entries) -> Entries:
        """The arguments of the fit's class, from a file's entries. A missing or unknown entry is a TypeError."""
        found = {name: saved.get(name, entry.default) for name, entry in self.entries.items()}
        missing = [name for name, value in found.items() if value is _REQUIRED]
        unknown = [*saved.keys() - found.keys()]
        if faulty := missing + unknown:
            raise TypeError(f"its {faulty[0]} is missing or out of place")
        return {self.entries[name].attribute or name: value for name, value in found.items()}

    def check_types(self, saved: Entries) -> None:
        if faulty := [name for name, entry in self.entries.items() if name in saved and not entry.admits(saved[name])]:
            raise TypeError(f"its {faulty[0]} is not what a fit holds there")


def _schema(module: str, name: str, /, **entries: type | UnionType | Entry) -> Schema:
    return Schema(module, name, {key: x if isinstance(x, Entry) else Entry(x) for key, x in entries.items()})


_FUNCTION: UnionType = str | Callable  # type: ignore[assignment]
_REGRESSION = _schema(
    "regression",
    "RegressionFit",
    sample=Sample,
    correlation=str,
    sampler=str,
    draws=dict,
    stats=dict,
    free=dict,
    integrated=bool,
    normal=tuple | None,
    neighbors=int | None,
    mode=dict | None,
    covariance=Entry(Covariance | None, None),
    source=Entry(str, ""),
)
_COUNTS: dict[str, Entry] = {
    **_REGRESSION.entries,
    "cavity": Entry(np.ndarray),
    "effects": Entry(np.ndarray | None, attribute="sampled_effects"),
    "draws_per_batch": Entry(int | None, 24),
}
FITS = {
    "regression": _REGRESSION,
    "counts": _schema("regression", "CountFit", **_COUNTS),
    "censored": _schema("regression", "CensoredFit", **_COUNTS),
    "joint": _schema("regression", "JointFit", **_COUNTS),
    "delta": _schema(
        "regression", "DeltaFit", sample=Sample, presence=Entry(dict, fit="counts"), positive=Entry(dict, fit="counts")
    ),
    "draws": _schema("regression", "DrawsFit", **_COUNTS),
    "kriging": _schema(
        "kriging",
        "KrigingFit",
        sample=Sample,
        covariance=Covariance,
        mean=np.ndarray | None,
        neighbors=int | None,
        radius=float | None,
        layered=bool,
        source=str,
        octant=Entry(int | None, None),
        term_parameters=Entry(dict, {}),
        held=Entry(tuple, ()),
    ),
    "kriging_each": _schema(
        "kriging",
        "KrigingFits",
        formula=str | tuple,
        table=pd.DataFrame,
        coords=tuple,
        by=str,
        options=dict,
        choices=dict,
        covariances=tuple,
        means=tuple,
        sources=tuple,
        notes=tuple,
        batched=np.ndarray,
        term_parameters=Entry(tuple, ()),
    ),
    "rbf": _schema(
        "rbf",
        "RBFFit",
        sample=Sample,
        kernel=str,
        eta=float,
        rho=float,
        neighbors=int | None,
        comparison=pd.DataFrame | None,
        layered=Entry(bool, False),
        gap=Entry(float | None, None),
        expected=Entry(float | None, None),
    ),
    "btg": _schema(
        "btg",
        "BTGFit",
        sample=Sample,
        transform=_FUNCTION,
        correlation=_FUNCTION,
        units=tuple,
        positive=bool,
        rated=bool,
        neighbors=int | None,
        interval=str,
        z_range=tuple | None,
        mesh=int,
        method=str,
        free=dict,
        mode=np.ndarray,
        mode_found=bool,
        sampled=tuple,
        positions=np.ndarray,
        log_posterior=np.ndarray,
        rule=tuple,
        least_squares=Entry(bool, False),
        anisotropy=Entry(tuple | None, None),
    ),
    "deformation": _schema(
        "deformation",
        "DeformationFit",
        sample=Sample,
        series=pd.DataFrame | None,
        moments=tuple | None,
        fixed=tuple,
        family=str,
        variance_model=str,
        tau=float,
        priors=dict,
        literal=bool,
        sampler=str,
        steps=dict,
        warmup=int | None,
        thin=int,
        chart=tuple,
        draws=dict,
        stats=dict,
        states=tuple | None,
    ),
    "ppmt": _schema(
        "ppmt",
        "PPMTFit",
        columns=tuple,
        trim=tuple | None,
        parts=tuple,
        total=float | None,
        closed=bool,
        logratio=str,
        steps=tuple,
        indices=np.ndarray,
        level=float,
        seed=int,
        values=np.ndarray,
        observed=int,
    ),
}

# Each class of jg.covariance that holds no function is saved as these arguments of its constructor.
COVARIANCES = {
    **dict.fromkeys(("Exponential", "Spherical", "Gaussian", "Cubic", "HoleEffect"), ("sill", "range")),
    "Matern": ("sill", "range", "smoothness"),
    "PoweredExponential": ("sill", "range", "power"),
    "RationalQuadratic": ("sill", "range", "shape"),
    **dict.fromkeys(("Nugget", "Constant"), ("sill",)),
    "Product": ("first", "second"),
    "Linear": ("slope",),
    "Power": ("scale", "exponent"),
    "Sum": ("terms",),
    "Anisotropic": ("base", "azimuth", "ratio", "dip", "vertical_ratio", "plunge"),
    "Deformed": ("base", "affine", "knots", "coefficients", "field", "place"),
    "Nonstationary": ("base", "surfaces", "vary", "covariates", "penalty"),
    "HalfMatern": ("sill", "range", "smoothness"),
    "Coregional": ("matrix", "model"),
    "Separable": ("space", "time"),
    "ProductSum": ("space", "time", "k"),
    "SumMetric": ("space", "time", "joint", "speed"),
}
# The fitted surfaces of a Nonstationary are saved as these, with the place and the axes of their origin after them.
SURFACES = ("coefficients", "corner", "step", "slopes", "limits", "cutoff", "freedom")
