"""The panel's layout and actions."""

import html
import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgeo as jg
from jaxgeo.console.form import Form, field, numbers, widgets
from jaxgeo.core.problems import optional

if TYPE_CHECKING:
    from ipywidgets import Widget
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxgeo.btg import BTGFit, Settings

events = optional("ipyevents", "notebook")


def _row(*children: "Widget") -> "Widget":
    return widgets.HBox(children, layout={"flex_flow": "row wrap"})


def _draw(figure: "Figure", image: "Widget") -> None:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=80)
    plt.close(figure)
    image.value, image.layout.display = buffer.getvalue(), None


class Console(widgets.VBox):  # type: ignore[name-defined]
    """Open a data file, change BTG's settings and compute, all by mouse. End a notebook cell with `Console()`.

    `path` is a data file or saved settings (.json) to begin with. The fit in use is `fit`.

    Examples:
        >>> panel = jg.console.Console()
        >>> list(panel.buttons)[:3]
        ['Open data', 'Predict', 'Density']
    """

    def __init__(self, path: str | os.PathLike[str] | None = None):
        self.form = Form()
        self.fit: BTGFit | None = None
        self._settings: Settings | None = None
        self._data: pd.DataFrame | None = None
        self._axes: list[Axes] = []
        self.place, self.step = (
            field(widgets.Text, "Place", placeholder="x, y"),
            field(widgets.Text, "Grid step", placeholder="automatic"),
        )
        self.target = field(widgets.Text, "Write to", placeholder="no file")
        self.script = field(widgets.Text, "Settings file", value="btg.json")
        self.ranges, self.report = widgets.HTML(), widgets.HTML()
        self.map, self.curve = (
            widgets.Image(format="png", layout={"display": "none", "align_self": "flex-start"}) for _ in range(2)
        )
        self.map.add_class("jaxgeo-map")
        self._clicks = events.Event(source=self.map, watched_events=["click"])
        self._clicks.on_dom_event(lambda event: self._run(lambda: self._pick(event["dataX"], event["dataY"])))
        actions = {
            "Open data": self._open,
            "Predict": self._predict,
            "Density": self._density,
            "Error estimate": self._error,
            "Estimate parameters": self._estimate,
            "Cross-validate": self._validate,
            "Map": self._map,
            "Save settings": self._save,
            "Load settings": self._load,
        }
        self.buttons = {label: widgets.Button(description=label, layout={"width": "auto"}) for label in actions}
        for label, action in actions.items():
            self.buttons[label].on_click(lambda _, action=action: self._run(action))
        (opening, *computing, saving, loading), (file, *others) = self.buttons.values(), self.form.fields.values()
        rows = [_row(file, opening), self.ranges, _row(*others), _row(self.script, saving, loading)]
        super().__init__(
            [*rows, _row(self.place, self.step, self.target), _row(*computing), self.report, self.map, self.curve]
        )
        if path is not None:
            saved = Path(path).suffix == ".json"
            (self.script if saved else file).value = str(path)
            self._run(self._load if saved else self._open)

    def _run(self, action: Callable[[], str]) -> None:
        """Whatever happens is shown in the panel, since a widget's callback has nowhere else to print."""
        self.report.value, colour = "<pre>Working…</pre>", "inherit"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jg.JaxgeoWarning)
            try:
                text = action()
            except Exception as error:
                text, colour = f"Error: {error}", "#c00"
        notes = dict.fromkeys(f"Warning: {w.message}\n" for w in caught if issubclass(w.category, jg.JaxgeoWarning))
        style = f"white-space: pre-wrap; line-height: 1.3; color: {colour}"
        self.report.value = f"<pre style='{style}'>{html.escape(''.join(notes) + text)}</pre>"

    def _open(self) -> str:
        self._settings, settings = None, self.form.read()
        data = settings.read()
        numeric = data.select_dtypes("number")
        spans = "; ".join(f"{name} from {column.min():.7g} to {column.max():.7g}" for name, column in numeric.items())
        self.ranges.value = html.escape(f"{len(data):,} rows: {spans}")
        self.map.layout.display = self.curve.layout.display = "none"
        return f"Opened {settings.data}."

    def _fitted(self) -> "BTGFit":
        """The fit for the settings as they are displayed."""
        if (settings := self.form.read()) != self._settings:
            self._open()
            self._data = settings.read()
            self.fit, self._settings = settings.fit(self._data), settings
        assert self.fit is not None
        return self.fit

    def _site(self) -> pd.DataFrame:
        coords = self.form.read().coords
        return pd.DataFrame([np.atleast_1d(numbers(self.place, float, len(coords)))], columns=list(coords))

    def _write(self, write: Callable[..., None], result: object, *endings: str) -> str:
        if not (stem := self.target.value.strip()):
            return ""
        paths = [Path(f"{stem}_{ending}.txt") for ending in endings]
        if Path(self.form.read().data).resolve() in [path.resolve() for path in paths]:
            raise ValueError("That name would overwrite the data file. Choose another.")
        write(result, *paths)
        return f"\nWrote {' and '.join(map(str, paths))}."

    def _predict(self) -> str:
        site = self._site()
        median, uncertainty, lower, upper = self._fitted().predict(site).to_dataarray().values[:, 0]
        interval = f"95 % interval ({lower:.6g}, {upper:.6g})"
        return f"At ({self.place.value}): median {median:.6g}, {interval}, uncertainty {uncertainty:.4g}"

    def _density(self) -> str:
        site, fit = self._site(), self._fitted()
        _draw(fit.plot_density(site), self.curve)
        return self._predict() + self._write(jg.btg.write_density, fit.density(site), "density")

    def _error(self) -> str:
        site = self._site()
        return f"Largest Monte Carlo error of the density: {self._fitted().density_error(site).item():.3g}"

    def _estimate(self) -> str:
        fit = self._fitted()
        return f"{fit}\n\nMAP estimates\n{fit.estimate().to_string()}"

    def _validate(self) -> str:
        table = self._fitted().cross_validate()
        written = self._write(jg.btg.write_validation, table, "validation")
        return f"{jg.btg.validation_summary(table)}{written}\n\n{table.to_string(max_rows=14, float_format='%.6g')}"

    def _map(self) -> str:
        step, fit = numbers(self.step, float, 1) if self.step.value.strip() else None, self._fitted()
        if len(coords := fit.sample.coords) != 2:
            raise ValueError("A map needs two coordinates.")
        result = fit.predict(jg.grid(self._data, step, coords))
        figure = jg.plot.maps(result, self._data, coords)
        _draw(figure, self.map)
        self._axes = [axes for axes in figure.axes if axes.get_title()]
        return "Click on the map for the density at that place." + self._write(
            jg.btg.write_map, result, "prediction", "uncertainty"
        )

    def _pick(self, column: float, row: float) -> str:
        for axes in self._axes:
            width, height = cast("Figure", axes.figure).get_size_inches() * 80
            if axes.get_position().contains(*(point := (column / width, 1 - row / height))):
                x, y = (axes.figure.transFigure - axes.transData).transform(point)
                self.place.value = f"{x:.7g}, {y:.7g}"
                return self._density()
        return "Click inside one of the maps."

    def _save(self) -> str:
        self.form.read().save(self.script.value)
        return f"Saved the settings in {self.script.value}."

    def _load(self) -> str:
        self.form.show(jg.btg.Settings.load(self.script.value))
        return self._open()
