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

_SHARED = {Predictor: "the [verbs of every predictor](verbs.md#every-predictor)"}
_SHARED |= {DistributionMethods: "those of [a predictive distribution](verbs.md#a-predictive-distribution)"}


def _entry(path: str, title: str, **options: object) -> str:
    options = {"heading": title, "toc_label": title.rpartition(".")[2], **options}
    return f"::: {path}\n    options:\n" + "".join(f"      {key}: {json.dumps(x)}\n" for key, x in options.items())


def _class(kind: type, title: str) -> str:
    """What it shares with other fits is described once, elsewhere."""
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


def _verbs() -> str:
    parts = ["# Shared verbs\n\nThe examples use kriging, and read the same for any other method.\n"]
    for kind, title, whose in (
        (Predictor, "Every predictor", "Kriging, regression, BTG and radial basis functions have these."),
        (
            DistributionMethods,
            "A predictive distribution",
            "Kriging, regression and BTG have these. So has the deformation, with a `time`.",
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
    """By file name."""
    found = {
        f"{prefix.removeprefix('jg.')}.md": _module(prefix, module) for prefix, module in interface.modules().items()
    }
    root = typer.Context(typer.main.get_command(app), info_name="jaxgeo", terminal_width=96, max_content_width=96)
    return found | {"verbs.md": _verbs(), "commands.md": "\n".join(["# Commands\n", *_helps(root)])}
