"""What a saved fit records of a user's own code, so that the code given to `jg.load` can be checked against it.

The code itself is never saved. The file holds a covariance's parameter values, and the examples: a few values that
each function computed.
"""

from collections.abc import Mapping

import jax
import numpy as np

from jaxgeo.core.messages import warn
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import nested_models, on_host
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.saved_fits.encoding import JSON


def _form(model: Covariance) -> list[str]:
    """The class names of a covariance and of all its parts."""
    return [type(part).__name__ for part in nested_models(model)]


def record(covariance: object, examples: Mapping[str, np.ndarray]) -> JSON:
    """The record to save: the `examples`, and the text, form and parameter values of any `covariance`."""
    found: JSON = {"examples": {name: values.tolist() for name, values in examples.items()}}
    if isinstance(covariance, Covariance):
        numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(covariance)]
        found["covariance"] = {"text": repr(covariance), "form": _form(covariance), "numbers": numbers}
    return found


def with_saved_numbers(given: object, saved: JSON, path: PathLike) -> Covariance:
    """The covariance given to `jg.load`, with the saved parameter values. One of another form is refused."""
    leaves, structure = jax.tree.flatten(given)
    numbers = [np.asarray(values) for values in saved["numbers"]]
    alike = isinstance(given, Covariance) and _form(given) == saved["form"]
    if not alike or list(map(np.shape, leaves)) != [values.shape for values in numbers]:
        raise ValueError(
            f"{path} was fitted with covariance={saved['text']}, and not {given!r}. Give one of that form."
        )
    if all(np.allclose(own, values, rtol=1e-12, atol=0) for own, values in zip(leaves, numbers, strict=True)):
        return given  # type: ignore[return-value]
    warn(
        "The covariance given has other parameter values than the saved fit. The saved values are used: "
        f"{saved['text']}."
    )
    return on_host(jax.tree.unflatten(structure, numbers))


def check_examples(now: Mapping[str, np.ndarray], saved: JSON, path: PathLike) -> None:
    """Refuse code if the values that it computes `now` differ from those that were `saved`."""
    for name, values in saved.items():
        if name in now and not np.allclose(now[name], values, rtol=1e-6, atol=1e-12, equal_nan=True):
            raise ValueError(
                f"The {name} given computes other values than the one that {path} was fitted with. Give that code, "
                "with the same values of any variables that it reads; or fit again."
            )
