"""Opening saved fits."""

from dataclasses import replace
from importlib import import_module
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import hushed, is_refusal
from jaxgeo.files import own_code, schema, storage
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.encoding import Absent
from jaxgeo.likelihoods.names import as_likelihood

Fit: TypeAlias = Any
"""The result of any method's `fit`. Which one is known only when the file is open."""


def _try_out(fit: Fit, path: PathLike) -> None:
    """Without a seal, damage shows only in use, so the fit is used once here."""
    try:
        with hushed(), np.errstate(all="ignore"):
            repr(fit)
            fit._rehearse()
    except Exception as error:
        # A refusal is no damage: a sound fit may, say, need more memory than this machine has.
        if not is_refusal(error):
            raise storage.damaged(path, f"its parts do not fit together ({type(error).__name__}: {error})") from None


def _built(form: schema.Schema, entries: schema.Entries, own: schema.Entries) -> Fit:
    """A part of a fit takes the user's `own` code too."""
    if parts := {name: schema.FITS[entry.fit] for name, entry in form.entries.items() if entry.fit}:
        entries = {name: x for name, x in entries.items() if name not in own}
    arguments = form.arguments(entries)
    arguments |= {name: _built(part, arguments[name] | own, {}) for name, part in parts.items()}  # type: ignore[operator]
    return getattr(import_module(f"jaxgeo.{form.module}"), form.name)(**arguments)


@filters_kept()
def load(path: PathLike, **own: object) -> Fit:
    """Open a file that `fit.save` wrote.

    Code is never saved. If the fit was given a `transform`, `correlation`, `covariance`, `family` or `priors` of your
    own making, give it again under the same name. The parameter values of a covariance come from the file, and code
    that no longer computes what it did is refused.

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
    parts = [state[name] for name, entry in schema.FITS[kind].entries.items() if entry.fit and name in state]
    entries = [pair for part in parts or [state] if isinstance(part, dict) for pair in part.items()]
    absent = {name: x.name for name, value in entries for x in jax.tree.leaves(value) if isinstance(x, Absent)}
    counting = getattr(state.get("sample"), "counting", None)
    if counting and isinstance(counting.family, Absent):
        absent["family"] = counting.family.name
    if own.keys() != absent.keys():
        wanted = "".join(f", {name}=<your {value}>" for name, value in absent.items())
        cause = "was fitted with code of your own, which is not saved" if absent else "is complete"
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
