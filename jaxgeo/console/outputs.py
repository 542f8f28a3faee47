"""The console's outputs: messages, tables, figures, and a progress bar while it is busy."""

import html
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import pandas as pd

from jaxgeo.console.form import widgets
from jaxgeo.core.progress import SilentBar

if TYPE_CHECKING:
    from ipywidgets import Widget
    from matplotlib.figure import Figure

DPI = 80
_STALE = "<b style='color: #b35c00'>The settings or the data have changed since this was computed.</b>"
_TABLE = """<style>
.jaxgeo-table {max-height: 26em; overflow: auto; width: fit-content; line-height: 1.5}
.jaxgeo-table table {border-collapse: collapse}
.jaxgeo-table th, .jaxgeo-table td {text-align: right; padding: 0 0.7em}
.jaxgeo-table thead th {position: sticky; top: 0; background: var(--jp-layout-color0, white); border-bottom: 1px solid}
</style>"""


def as_text(text: str, colour: str = "inherit") -> str:
    """Format a text as HTML that keeps its spaces and line breaks."""
    style = f"white-space: pre-wrap; line-height: 1.3; font-family: monospace; color: {colour}"
    return f"<pre style='{style}'>{html.escape(text)}</pre>"


def as_table(table: pd.DataFrame) -> str:
    """Format a table as HTML, with all its rows in a box that scrolls."""
    cells = table.reset_index().to_html(index=False, border=0, float_format="{:.6g}".format)
    return f"{_TABLE}<div class='jaxgeo-table'>{cells}</div>"


def draw(figure: "Figure", image: "Widget") -> None:
    """Show a figure in an image widget, and close the figure."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=DPI)
    plt.close(figure)
    image.value = buffer.getvalue()


class Output(widgets.VBox):  # type: ignore[name-defined]
    """A displayed result, which is dimmed and marked as stale once an entry that it was computed from has changed."""

    def __init__(self, content: "Widget"):
        self.content = content
        self.notice = widgets.HTML()
        self._basis: dict[str, object] = {}
        super().__init__([self.notice, content], layout={"display": "none"})

    def show(self, basis: dict[str, object]) -> None:
        """Reveal the result, and remember its `basis`: the entries that it was computed from."""
        self._basis = basis
        self.layout.display = None
        self.compare(basis)

    def compare(self, entries: dict[str, object]) -> None:
        """Mark the result as stale if the present `entries` differ from its basis, and otherwise clear the mark."""
        is_stale = any(entries[name] != value for name, value in self._basis.items())
        self.notice.value = _STALE * is_stale
        self.notice.layout.display = None if is_stale else "none"
        (self.content.add_class if is_stale else self.content.remove_class)("jaxgeo-stale")


class _WidgetSteps(SilentBar):
    """A counter of a stage's steps that moves a progress widget."""

    def __init__(self, bar: "Widget", total: int | None, initial: int):
        self.bar = bar
        self.total = total
        self.n = initial

    def update(self, count: int = 1) -> None:
        self.n += count
        # Work of unknown length creeps towards the end. Rounding spares the browser a message for each step.
        self.bar.value = round(self.n / (self.total or self.n + 50), 2)


class ActionProgress(widgets.HBox):  # type: ignore[name-defined]
    """A bar that is shown for as long as an action lasts, with the name of its present stage."""

    def __init__(self) -> None:
        self.bar = widgets.FloatProgress(max=1)
        self.stage = widgets.Label()
        super().__init__([self.bar, self.stage], layout={"display": "none"})

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the bar for the length of an action."""
        self.bar.value = 0
        self.stage.value = "working…"
        self.layout.display = None
        try:
            yield
        finally:
            self.layout.display = "none"

    @contextmanager
    def following(self, label: str, total: int | None, initial: int) -> Iterator[SilentBar]:
        """Show one stage of the work on the bar. `shown_by` sends jaxgeo's progress here."""
        before = self.stage.value
        self.bar.value = 0
        self.stage.value = f"{label}…"
        yield _WidgetSteps(self.bar, total, initial)
        self.stage.value = before
