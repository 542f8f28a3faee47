"""`load`, which rebuilds a fit of any method from the file that its `save` wrote."""

from dataclasses import replace
from importlib import import_module
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import hushed, is_refusal
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.saved_fits import own_code, schema, storage
from jaxgeo.files.saved_fits.encoding import UnsavedCode
from jaxgeo.likelihoods.names import as_likelihood

Fit: TypeAlias = Any
"""The result of any method's `fit`. Which one is known only when the file is open."""


def _try_out(fit: Fit, path: PathLike) -> None:
    """Use a fit once, to detect damage in a file that has no checksum (seal) to reveal it."""
    try:
        with hushed(), np.errstate(all="ignore"):
            repr(fit)
            fit._rehearse()
    except Exception as error:
        # An error that jaxgeo raises on purpose is no sign of damage. A sound fit may need too much memory, say.
        if not is_refusal(error):
            raise storage.damaged(path, f"its parts do not fit together ({type(error).__name__}: {error})") from None


def _built(form: schema.Schema, entries: schema.Entries, own: schema.Entries) -> Fit:
    """Build a fit from a file's entries. If the fit is made of other fits, each of them gets the user's `own` code."""
    if parts := {name: schema.FITS[entry.fit] for name, entry in form.entries.items() if entry.fit}:
        entries = {name: x for name, x in entries.items() if name not in own}
    arguments = form.arguments(entries)
    arguments |= {name: _built(part, arguments[name] | own, {}) for name, part in parts.items()}  # type: ignore[operator]
    return getattr(import_module(f"jaxgeo.{form.module}"), form.name)(**arguments)


@filters_kept()
def load(path: PathLike, **own: object) -> Fit:
    """Open a file that `fit.save` wrote, and return the fit.

    Args:
        path: the file.
        **own: any `transform`, `correlation`, `covariance`, `family` or `priors` of your own making that the fit was
            given, under the same name. Code is never saved, so it must be given again. The parameter values of a
            covariance come from the file, and code that no longer computes what it did is refused.

    Examples:
        >>> jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse()).save("zinc.nc")
        >>> type(jg.load("zinc.nc")).__name__
        'KrigingFit'
    """
    kind, state = storage.read(path)
    if kind == "checkpoint":
        raise ValueError(f"{path} is a checkpoint, not a fit. Repeat the call that made it to finish the run.")
    if kind not in schema.FITS:
        raise ValueError(f"{path} holds a {kind!r} fit, which this jaxgeo does not have. Upgrade jaxgeo.")
    # The user's own code was saved as `UnsavedCode` placeholders, and exactly that code must be given again.
    parts = [state[name] for name, entry in schema.FITS[kind].entries.items() if entry.fit and name in state]
    entries = [pair for part in parts or [state] if isinstance(part, dict) for pair in part.items()]
    absent = {name: x.name for name, value in entries for x in jax.tree.leaves(value) if isinstance(x, UnsavedCode)}
    counting = getattr(state.get("sample"), "counting", None)
    if counting and isinstance(counting.family, UnsavedCode):
        absent["family"] = counting.family.name
    if own.keys() != absent.keys():
        wanted = "".join(f", {name}=<your {value}>" for name, value in absent.items())
        cause = (
            "was fitted with code of your own, which is not saved"
            if absent
            else "does not need the code that was given"
        )
        raise ValueError(f"{path} {cause}. Open it with jg.load(path{wanted}).")
    remembered = storage.own_code_in(path) if own else {}
    if "covariance" in own and "covariance" in remembered:
        own["covariance"] = own_code.with_saved_numbers(own["covariance"], remembered["covariance"], path)
    given_code = bool(own)
    if counting and "family" in own:
        family = as_likelihood(own.pop("family"))._bound(counting.family.values)  # type: ignore[arg-type]
        state["sample"] = replace(state["sample"], counting=counting._replace(family=family))
    form = schema.FITS[kind]
    sealed = storage.is_sealed(path)
    try:
        if not sealed:
            form.check_types(state | own)
        fit = _built(form, state | own, own)
    except TypeError as error:
        raise storage.damaged(path, error) from None
    if given_code:
        fit._notice_edits()
        own_code.check_examples(fit._examples(), remembered.get("examples", {}), path)
    if not sealed:
        _try_out(fit, path)
    return fit
