"""Run every python and sh example of the README and docs/, and those in the docstrings, in a scratch folder."""

import contextlib
import doctest
import importlib
import pkgutil
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np

import jaxgeo as jg
from jaxgeo.cli import main

ROOT = Path(__file__).resolve().parent.parent


def write_inputs() -> None:
    jg.write(jg.datasets.meuse(), "meuse.csv")
    jg.write(jg.datasets.meuse_grid()[::20], "cells.csv")
    jg.write(jg.datasets.jura()[["x", "y", "Cd", "Co", "Ni"]], "jura.dat")
    jg.write(jg.datasets.pm10().query("date < '2005-01-08'"), "pm10.csv")
    np.savetxt("rain.dat", jg.datasets.sic97().query("set == 'fit'")[["x", "y", "rainfall"]])


def run(page: Path) -> None:
    names: dict = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in re.findall(r"^jaxgeo (.*)", code, re.M) if language == "sh" else ():
            try:
                main(shlex.split(line))
            except SystemExit as ending:
                if ending.code:
                    raise SystemExit(f"{page}: jaxgeo {line} failed") from None


if __name__ == "__main__":
    for found in pkgutil.walk_packages(jg.__path__, "jaxgeo."):
        if found.name != "jaxgeo.__main__" and doctest.testmod(importlib.import_module(found.name)).failed:
            raise SystemExit(f"An example in {found.name} failed")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
            print(f"== {page.name}")
            run(page)
