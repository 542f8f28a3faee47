"""Templates made from the names of covariance families.

A *template* is a covariance that gives the form of a model to be fitted. Its numbers are only placeholders or starting
values.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxgeo.core.messages import check_choice
from jaxgeo.covariance import (
    Coregional,
    Covariance,
    Exponential,
    Linear,
    Nonstationary,
    Nugget,
    ProductSum,
    Separable,
    SumMetric,
)
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.covariance.unbounded import UNBOUNDED, check_sill
from jaxgeo.data.field_covariates import NONSTATIONARY

Families: TypeAlias = str | type | Sequence[str | type]
"""The name or class of a built-in family, or a list of them for nested structures."""

Template: TypeAlias = Covariance | Families
"""The form of a covariance: built-in families, or a model such as `Spherical(1, 300) + Nugget(0.1)`.

A variogram's `fit` takes a model's numbers as starting values. `jg.kriging.fit` uses them as they are.
"""

FORMS: dict[str, type] = {"separable": Separable, "product_sum": ProductSum, "sum_metric": SumMetric}


def _names(families: Families, timed: bool) -> list[str]:
    """The checked names of one or several families. A space–time form is refused unless the data are `timed`."""
    known = FAMILIES | UNBOUNDED | FORMS | {"nugget": Nugget}
    spelt: dict[object, str] = {kind: name for name, kind in known.items()}
    given = list(families) if isinstance(families, list | tuple) and families else [families]
    names = [spelt.get(item, item) if isinstance(item, type) else item for item in given]
    for name in names:
        check_choice("covariance family", name, known)
        if name in FORMS and not timed:
            raise ValueError(f"A {name} model needs the time of each row. Name its column with time= (--time).")
    return names  # type: ignore[return-value]


def _structure(name: str) -> Covariance:
    return Linear(1.0) if name == "linear" else (FAMILIES | UNBOUNDED)[name](1.0, 1.0)  # type: ignore[call-arg]


def _turned(model: Covariance, anisotropic: bool) -> Covariance:
    """The model, with a placeholder anisotropy if one is wanted."""
    return model.anisotropic(0.0, 1.0) if anisotropic else model


def _in_time(name: str, nugget: bool, anisotropic: bool) -> Covariance:
    """A space–time template. A name in `FORMS` gets exponential parts, and a family gets a sum-metric model."""
    part = Exponential(1.0, 1.0) if name in FORMS else _structure(name)
    check_sill(part, "A space–time model")
    space = _turned(part, anisotropic) + Nugget(1.0) if nugget else _turned(part, anisotropic)
    time = part + Nugget(1.0) if nugget else part
    if name == "separable":
        return Separable(space, time)
    return ProductSum(space, time, 1.0) if name == "product_sum" else SumMetric(space, time, part, 1.0)


def as_template(
    model: Template,
    nugget: bool = True,
    anisotropic: bool = False,
    responses: int = 1,
    timed: bool = False,
) -> Covariance:
    """Make a template from one or several families. A covariance is kept as given, apart from `anisotropic`.

    Args:
        model: a covariance, or families, of which several make nested structures.
        nugget: whether to add a nugget to the families.
        anisotropic: whether to add an anisotropy.
        responses: the number of responses. With several, each structure is coregionalised.
        timed: whether the data have times, and so need a space–time model.
    """
    if isinstance(model, Covariance):
        return _turned(model, anisotropic)
    if isinstance(model, str) and model == NONSTATIONARY:
        return Nonstationary(as_template("exponential", nugget, anisotropic))
    given = _names(model, timed)
    names = [name for name in given if name != "nugget"]
    nugget = nugget or names != given
    if not names and anisotropic:
        raise ValueError("A nugget has no direction. Leave anisotropic out, or name another family.")
    if not names:
        parts = []
    elif timed:
        parts = [_in_time(name, nugget, anisotropic) for name in names]
    elif responses > 1:
        parts = [_turned(_structure(name), anisotropic) for name in names]
    else:
        parts = [_turned(sum(map(_structure, names[1:]), _structure(names[0])), anisotropic)]
    parts += [Nugget(1.0)] * nugget
    parts = [Coregional(np.eye(responses), part) for part in parts] if responses > 1 else parts
    return sum(parts[1:], parts[0])
