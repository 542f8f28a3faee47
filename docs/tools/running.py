"""Running a page's examples, and putting what they show beneath them.

A block of `python` shows what it prints, the value of its last line and its figures. A warning from jaxgeo is an
error, unless the block opens as `python warns`. Of a block of `sh`, the lines that begin with jaxgeo are run.
"""

import ast
import contextlib
import html
import io
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import jaxgeo as jg
from jaxgeo.cli import main

BLOCK = re.compile(r"^```(?P<language>python|sh)(?P<warns> warns)?\n(?P<code>.*?)^```$", re.M | re.S)


def _evaluate(code: str, names: dict, label: str) -> object:
    """The value of the last line, as in a notebook."""
    *earlier, last = ast.parse(code).body
    exec(compile(ast.Module(earlier, []), label, "exec"), names)
    if isinstance(last, ast.Expr):
        return eval(compile(ast.Expression(last.value), label, "eval"), names)
    return exec(compile(ast.Module([last], []), label, "exec"), names)


def _printed(text: str, kind: str = "output") -> str:
    return f'<pre class="{kind}">{html.escape(text.rstrip())}</pre>\n\n' if text.strip() else ""


def _shown(value: object) -> str:
    if value is None or isinstance(value, Figure):
        return ""
    return _printed(value.to_string() if isinstance(value, pd.Series) else repr(value))


def _figures(stem: Path, before: int) -> list[str]:
    """Save the open figures: the page's first as stem.png, then stem-2.png and so on."""
    images = []
    for count, number in enumerate(plt.get_fignums(), start=before + 1):
        file = stem.with_name(f"{stem.name}{f'-{count}' * (count > 1)}.png")
        figure = plt.figure(number)
        figure.savefig(file, dpi=110, bbox_inches="tight")
        titles = "; ".join(filter(None, (" ".join(axes.get_title().split()) for axes in figure.axes)))
        images.append(f"![{re.sub(r'[][]', '', titles) or 'The figure that this code draws'}]({file.name})\n\n")
    plt.close("all")
    return images


def _command(line: str) -> None:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            main(shlex.split(line))
    except SystemExit as ending:
        if ending.code:
            raise RuntimeError(f"jaxgeo {line} failed") from None


def _python(block: re.Match, names: dict, label: str) -> str:
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always" if block["warns"] else "error", jg.JaxgeoWarning)
        value = _evaluate(block["code"], names, label)
    ours = dict.fromkeys(
        f"{w.category.__name__}: {w.message}" for w in caught if issubclass(w.category, jg.JaxgeoWarning)
    )
    if block["warns"] and not ours:
        raise RuntimeError(f"{label}: a block that is marked as warning did not warn")
    return _printed("\n".join(ours), "output warned") + _printed(printed.getvalue()) + _shown(value)


def run(text: str, stem: Path, inputs: Path) -> list[str]:
    """What each block shows, as Markdown. They run in turn, in a copy of the folder of `inputs`."""
    names = {}
    shown = []
    figures = 0
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 110, "display.max_columns", 30),
    ):
        shutil.copytree(inputs, folder, dirs_exist_ok=True)
        for block in BLOCK.finditer(text):
            if block["language"] == "sh":
                for line in re.findall(r"^jaxgeo (.*)", block["code"].replace("\\\n", ""), re.M):
                    _command(line)
                plt.close("all")
            output = _python(block, names, stem.name) if block["language"] == "python" else ""
            figures += len(images := _figures(stem, figures))
            shown.append(output + "".join(images))
    return shown


def with_results(text: str, shown: list[str]) -> str:
    results = iter(shown)
    return BLOCK.sub(lambda block: f"```{block['language']}\n{block['code']}```\n\n{next(results)}".rstrip(), text)
