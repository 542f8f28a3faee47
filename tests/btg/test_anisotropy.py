"""BTG with an estimated direction."""

import numpy as np
import pytest

import jaxgeo as jg
from tests.surveys import anywhere, error, measured, surface


def test_a_direction_is_found_used_and_saved(tmp_path):
    turn = np.array([[np.sin(0.7), np.cos(0.7)], [np.cos(0.7), -np.sin(0.7)]])
    table = measured(anywhere(500), surface([400, 50], turn=turn), 0.05)
    data, new = (part.assign(v=np.exp(part["v"] / 2)) for part in (table[:150], table[150:]))
    jg.btg.fit("v ~ 1", data, anisotropic=True, draws=256).save(tmp_path / "fit.nc")
    fit, plain = jg.load(tmp_path / "fit.nc"), jg.btg.fit("v ~ 1", data, draws=256)
    assert fit.anisotropy[0] == pytest.approx(np.rad2deg(0.7), abs=10) and fit.anisotropy[1] < 0.3
    assert "azimuth" in repr(fit) and plain.anisotropy is None
    assert error(fit, new) < 0.9 * error(plain, new) and 0.88 < jg.scores(fit.validate(new))["coverage"] < 0.99
