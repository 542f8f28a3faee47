"""The pages of the reference, as instructions to mkdocstrings, and the help of the commands."""

import inspect
import json
from collections.abc import Iterator
from types import ModuleType

import typer

from docs.tools import interface
from jaxgeo.cli import app
from jaxgeo.prediction.distribution_methods import DistributionMethods
from jaxgeo.prediction.predictor import Predictor
from jaxgeo.regression import CountFit, RegressionFit

_SHARED = {
    Predictor: "the [methods of every fit](methods.md#every-fit-that-predicts)",
    DistributionMethods: "those of [a predictive distribution](methods.md#fits-with-a-predictive-distribution)",
}


def _entry(path: str, title: str, **options: object) -> str:
    options = {"heading": title, "toc_label": title.rpartition(".")[2], **options}
    return f"::: {path}\n    options:\n" + "".join(f"      {key}: {json.dumps(x)}\n" for key, x in options.items())


def _class(kind: type, title: str) -> str:
    """The entry of a class, without the methods that it shares with other fits, which have a page of their own."""
    shared = {base: words for base, words in _SHARED.items() if issubclass(kind, base)}
    shared |= {RegressionFit: "those of `RegressionFit`"} if issubclass(kind, CountFit) else {}
    own = [
        name
        for name, x in interface.members(kind).items()
        if all(getattr(base, name, None) is not x for base in shared)
    ]
    is_result = hasattr(kind, "summary") or hasattr(kind, "plot")  # which a user never builds
    entry = _entry(
        f"{kind.__module__}.{kind.__name__}",
        title,
        members=own,
        inherited_members=own,
        merge_init_into_class=not is_result,
    )
    if not shared:
        return entry
    return f"{entry}\nA `{kind.__name__}` also has {', and '.join(shared.values())}.\n"


def _module(prefix: str, module: ModuleType) -> str:
    parts = [f"# {prefix}\n\n{inspect.getdoc(module)}\n"]
    for name in interface.names(module):
        thing = getattr(module, name)
        title = f"{prefix}.{name}"
        parts.append(_class(thing, title) if isinstance(thing, type) else _entry(f"{thing.__module__}.{name}", title))
    return "\n".join(parts)


def _shared_methods() -> str:
    parts = ["# Methods that all fits share\n\nThe examples use kriging, and are the same for any other kind of fit.\n"]
    for kind, title, whose in (
        (
            Predictor,
            "Every fit that predicts",
            "Kriging, regression, BTG and radial basis functions have these methods.",
        ),
        (
            DistributionMethods,
            "Fits with a predictive distribution",
            "Kriging, regression and BTG have these methods. A deformation has them too, and needs a `time` in each.",
        ),
    ):
        parts.append(f"## {title}\n\n{whose}\n")
        for name, method in interface.methods(kind).items():
            if ">>>" in method.__doc__:
                parts.append(_entry(f"{kind.__module__}.{kind.__name__}.{name}", f"fit.{name}", heading_level=3))
    return "\n".join(parts)


def _helps(context: typer.Context) -> Iterator[str]:
    command = context.command
    if not hasattr(command, "commands"):
        yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    for name, inner in getattr(command, "commands", {}).items():
        yield from _helps(typer.Context(inner, context, name))


def pages() -> dict[str, str]:
    """The text of each generated page, by its file name."""
    found = {
        f"{prefix.removeprefix('jg.')}.md": _module(prefix, module) for prefix, module in interface.modules().items()
    }
    root = typer.Context(typer.main.get_command(app), info_name="jaxgeo", terminal_width=96, max_content_width=96)
    return found | {"methods.md": _shared_methods(), "commands.md": "\n".join(["# Commands\n", *_helps(root)])}
