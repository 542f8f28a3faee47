"""The manual's tables for PyKrige and GSTools, read from the page and run beside those programs."""

import math
import re
from pathlib import Path

import gstools as gs
import numpy as np
import pytest
from pykrige import OrdinaryKriging

import jaxgeo as jg

PAGE = (Path(__file__).parents[1] / "docs/guides/coming-from.md").read_text(encoding="utf-8")
NUMBERS = {"sill": 2.3, "r": 3.1, "nugget": 0.4, "slope": 0.7, "scale": 0.6, "exponent": 1.3, "s": 2.5, "a": 25.0}
NUMBERS |= {"v": 1.9, "L": 0.8, "n": 0.3, "nu": 1.2, "alpha": 1.4, "ratio": 0.4, "t": 0.5}
NAMES = vars(math) | vars(jg.covariance) | NUMBERS | {"gs": gs}
NEW = {"x": np.linspace(0.3, 9.5, 20), "y": np.linspace(5.5, 0.2, 20)}


def rows(start):
    found = re.findall(rf"^\| `({start}[^`]*)` \| `([A-Z][^`]*)` \|$", PAGE, re.M)
    assert len(found) >= 6
    return found


def assert_agrees(field, covariance, mean, variance):
    result = jg.kriging.fit("z ~ 1", field, covariance=eval(covariance, NAMES)).predict(NEW)
    np.testing.assert_allclose(result["prediction"], mean, rtol=1e-7)
    np.testing.assert_allclose(result["sd"] ** 2, variance, rtol=1e-6)


@pytest.mark.parametrize("arguments, covariance", rows('"'))
def test_pykrige(field, arguments, covariance):
    peer = eval(
        f"make(*columns, {arguments})",
        NAMES | {"make": OrdinaryKriging, "columns": field[["x", "y", "z"]].to_numpy().T},
    )
    assert_agrees(field, covariance, *peer.execute("points", NEW["x"], NEW["y"]))


@pytest.mark.parametrize("model, covariance", rows("gs"))
def test_gstools(field, model, covariance):
    peer = gs.krige.Ordinary(eval(model, NAMES), field[["x", "y"]].to_numpy().T, field["z"].to_numpy())
    assert_agrees(field, covariance, *peer([NEW["x"], NEW["y"]]))


def test_values_at_the_sites_that_are_not_exact(field):
    x, y, z = field[["x", "y", "z"]].to_numpy().T
    mean, variance = OrdinaryKriging(x, y, z, "spherical", [2.3, 3.1, 0.4], exact_values=False).execute("points", x, y)
    model = jg.covariance.Spherical(1.9, 3.1) + jg.covariance.Nugget(0.4)
    result = jg.kriging.fit("z ~ 1", field, covariance=model).predict(field, target="signal")
    np.testing.assert_allclose(result["prediction"], mean, rtol=1e-7)
    np.testing.assert_allclose(result["sd"] ** 2 + 0.4, variance, rtol=1e-6)
