"""Checks that a covariance model suits the coordinates, the times and the formulas of a sample."""

from typing import TYPE_CHECKING

import numpy as np

from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.declarations import own_code
from jaxgeo.core.messages import listing, warn
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.base import depends_on_place, is_builtin, is_noise, nested_models
from jaxgeo.covariance.coregional import structures
from jaxgeo.covariance.spacetime import SpaceTime, SumMetric
from jaxgeo.covariance.unbounded import lacks_sill
from jaxgeo.data.checks.adequacy import check_directions, dependent_columns
from jaxgeo.data.checks.distances import FEWEST, check_given_model

if TYPE_CHECKING:
    from jaxgeo.data.sample import Sample


def _check_time(model: Covariance, sample: "Sample") -> None:
    """Refuse a space–time model for data without times, and a purely spatial model for data with times."""
    if model.has_time and not sample.coords.time:
        raise ValueError(f"{model} is a space–time model. Name the column of times with time= (--time in the shell).")
    if sample.coords.time and not model.has_time and not all(map(is_noise, model.parts)):
        raise ValueError(
            f"{model} knows nothing of time. Make it the spatial part of Separable, ProductSum or SumMetric, or leave "
            "time out. A class of your own that reads the time in the last coordinate says so with has_time."
        )


def _check_responses(model: Covariance, sample: "Sample") -> None:
    """Refuse a model that describes a different number of responses than the formulas do."""
    count = len(sample.formulas)
    if count > 1 and not model.responses:
        raise ValueError(
            f"{count} formulas need a model of {count} variables, and {model} describes one. Write each structure as "
            "Coregional(matrix, model), or leave the covariance out to have it fitted."
        )
    if model.responses and (count == 1 or model.responses != count):
        raise ValueError(
            f"The Coregional model describes {model.responses} variables, and the formulas {count} "
            f"({listing(sample.responses)}). Give jg.kriging.fit a list of formulas, one for each row of its matrices."
        )


def _check_on_globe(model: Covariance) -> None:
    """Warn if a user's covariance class depends on location, since it is given km and not degrees."""
    for part in structures(model).parts:
        part = part.space if isinstance(part, SpaceTime) else part
        for own in (own for own in part.parts if not is_builtin(own) and not own.responses):
            if type(own).centred_on is Covariance.centred_on and depends_on_place(own, 3 + own.has_time):
                warn(
                    f"{own} depends on the place, and on the globe it is given km east, north and up from the middle "
                    "of the sites. Write it with scaled or warped, whose functions get degrees, or project the sites."
                )


def check_form(model: Covariance, sample: "Sample") -> None:
    """Refuse a model that does not match the sample's times, responses, coordinates or trend.

    Compiled code is also dropped if the model is the user's own and has been edited.
    """
    _check_time(model, sample)
    _check_responses(model, sample)
    if own_code(model):
        if sample.coords.geographic:
            _check_on_globe(model)
        notice_edits(sample.frame.centred(model), sample.positions.shape[1] + bool(model.responses))
    if any(isinstance(part, Anisotropic) for part in nested_models(model)):
        check_directions(sample, "Leave it out of the covariance.")
    if not lacks_sill(model):
        return
    for own in sample.by_response:
        if not dependent_columns(np.column_stack([own.trend, np.ones(len(own))])):
            raise ValueError(
                f"A variogram with no sill needs a constant in the trend, and {own.formulas[0].text!r} has none. Take "
                "out the 0 or −1."
            )


def check_ranges(model: Covariance, sample: "Sample") -> None:
    """Warn if the ranges of a given model seem to be in other units than the sites or the times."""
    if sample.diameter == 0 or len(sample) < FEWEST:
        return
    model = structures(model)
    if timed := [part for part in model.parts if isinstance(part, SpaceTime)]:
        spans = [
            np.max(own.value) for own in parameters_of(model) if own.declared.unit == "distance" and own.part == "time"
        ]
        spans += [np.inf for part in timed if isinstance(part, SumMetric)]
        if spans and sample.times and sample.times[1] and max(spans) < sample.times[0] / 30:
            warn(
                f"The range in time of {model} is far below the interval between the times ({sample.times[0]:.4g}), so "
                "each time is mapped by itself. It may be in other units: dates count in days."
            )
        model = sum(part.space + part.joint if isinstance(part, SumMetric) else part.space for part in timed)  # type: ignore[assignment]
    if not model.has_time and not lacks_sill(model):
        check_given_model(model, sample.spacing, sample.diameter, sample.coords)
