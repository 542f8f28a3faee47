"""The progress bars."""

import io
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

import jaxgeo as jg
from jaxgeo.core import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, data, delay=0, **options):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    jg.regression.fit("z ~ u", data, **options).predict(data, **options)
    return stream.getvalue()


def test_a_terminal_shows_long_work_by_default(monkeypatch, field):
    text = shown(monkeypatch, Terminal(), field)
    assert "sampling" in text and "computing" in text


def test_bars_of_unknown_length_count_an_optimisers_steps(monkeypatch, field):
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    monkeypatch.setattr(progress, "DELAY", 0)
    jg.variogram.estimate("z ~ u", field).fit("exponential", "ml")
    jg.kriging.fit("z ~ u", field, covariance="exponential")
    assert stream.getvalue().count("fitting") >= 2


@pytest.mark.parametrize(
    ("stream", "options"),
    [(io.StringIO, {}), (io.StringIO, {"progress": True}), (Terminal, {"progress": False}), (Terminal, {"delay": 1e6})],
    ids=["log", "log, though asked", "not wanted", "short work"],
)
def test_otherwise_nothing_is_written(monkeypatch, field, stream, options):
    assert shown(monkeypatch, stream(), field, **options) == ""


def test_an_estimated_total_stays_ahead_of_work_that_outruns_it():
    shown = SimpleNamespace(total=None, update=lambda count: None)
    with progress.shown_by(lambda label, total, start: nullcontext(shown)), progress.estimated_bar(True, "", 8) as bar:
        for step in range(1, 40):
            bar.update()
            assert step < bar.total <= max(8, 2 * step)
    assert shown.total == bar.total


def test_every_bar_of_a_fit_and_a_map_has_a_total(field):
    def display(label, total, start):
        totals[label] = total
        return nullcontext(progress.SilentBar())

    totals = {}
    with progress.shown_by(display):
        jg.regression.fit("z ~ u", field).predict(field)
        jg.kriging.fit("z ~ u", field)
    assert {"sampling", "fitting"} <= totals.keys() and min(totals.values()) > 0
