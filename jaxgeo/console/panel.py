"""The console's layout and its actions.

An action is the method behind a button or a click on the map. It returns an `Answer`, which `Console._run` displays.
"""

import dataclasses
import html
import itertools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import pandas as pd

import jaxgeo as jg
from jaxgeo.console import outputs
from jaxgeo.console.form import OF_THE_FILE, OF_THE_MODEL, Form, field, widgets
from jaxgeo.console.outputs import ActionProgress, Output
from jaxgeo.core.messages import optional
from jaxgeo.core.progress import shown_by

if TYPE_CHECKING:
    from ipywidgets import Widget
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxgeo.btg import BTGFit, Settings

events = optional("ipyevents", "notebook")
_STYLE = "<style>.jaxgeo-stale {opacity: 0.35}</style>"
_OF_THE_FIT = ("data", "version", *OF_THE_FILE, *OF_THE_MODEL)  # the entries that a fit depends on


class Answer(NamedTuple):
    """The outcome of an action, to be displayed."""

    text: str
    basis: tuple[str, ...] = ()  # the names of the entries that it depends on
    table: pd.DataFrame | None = None
    is_question: bool = False  # whether to offer the buttons Replace and Cancel


def _row(*children: "Widget") -> "Widget":
    return widgets.HBox(children, layout={"flex_flow": "row wrap"})


def _unused(stem: str, endings: tuple[str, ...]) -> list[Path]:
    """File names that are all free, such as run_density.txt, or if that is taken run-2_density.txt, and so on."""
    stems = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    choices = ([Path(f"{own}_{ending}.txt") for ending in endings] for own in stems)
    return next(paths for paths in choices if not any(map(os.path.lexists, paths)))


class Console(widgets.VBox):  # type: ignore[name-defined]
    """A panel in which to open a data file, change BTG's settings and compute, all by mouse.

    To show it, end a notebook cell with `Console()`. Its attribute `fit` holds the latest fit, if there is one.

    Args:
        path: a data file, or a file of saved settings (.json), to begin with.

    Examples:
        >>> panel = jg.console.Console()
        >>> list(panel.buttons)[:3]
        ['Open data', 'Predict', 'Density']
    """

    def __init__(self, path: str | os.PathLike[str] | None = None):
        self.form = Form()
        self.fit: BTGFit | None = None
        self._settings: Settings | None = None  # the settings that `fit` was made with
        self._data: pd.DataFrame | None = None
        self._version = 0  # counts the changes of the data
        self._axes: list[Axes] = []  # the maps that can be clicked on
        self._asked_about: str | None = None  # the file that the Replace button would replace
        self.place = self.form.fields["place"]
        self.step = self.form.fields["step"]
        self.target = field(widgets.Text, "Write to", placeholder="no file")
        self.script = field(widgets.Text, "Settings file", value="btg.json")
        self.ranges = widgets.HTML()
        self.report = widgets.HTML()
        self.progress = ActionProgress()
        self.map, self.curve = (widgets.Image(format="png", layout={"align_self": "flex-start"}) for _ in range(2))
        self.outputs = {name: Output(getattr(self, name)) for name in ("report", "map", "curve")}
        self.form.on_change(self._mark_stale)
        self._connect()
        super().__init__(self._rows())
        if path is not None:
            is_saved = Path(path).suffix == ".json"
            (self.script if is_saved else self.form.fields["data"]).value = str(path)
            self._run(self._load if is_saved else self._open)

    def _connect(self) -> None:
        """Make the buttons, and connect them and clicks on the map to their actions."""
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
            "Replace": lambda: self._save(replacing=self._asked_about),
            "Cancel": lambda: Answer("Nothing was saved."),
        }
        self.buttons = {label: widgets.Button(description=label, layout={"width": "auto"}) for label in actions}
        for label, action in actions.items():
            self.buttons[label].on_click(lambda _, action=action: self._run(action))

    def _rows(self) -> list["Widget"]:
        """The panel's widgets, from top to bottom."""
        fields = self.form.fields
        opening, *computing, saving, loading, replacing, cancelling = self.buttons.values()
        self._choices = _row(replacing, cancelling)
        self._choices.layout.display = "none"
        reading = widgets.Accordion([_row(*map(fields.get, OF_THE_FILE))], titles=["How to read the file"])
        return [
            _row(fields["data"], opening, widgets.HTML(_STYLE)),
            reading,
            self.ranges,
            _row(*map(fields.get, OF_THE_MODEL)),
            _row(self.script, saving, loading),
            _row(self.place, self.step, self.target),
            _row(*computing),
            self.progress,
            self.outputs["report"],
            self._choices,
            self.outputs["map"],
            self.outputs["curve"],
        ]

    @property
    def _entries(self) -> dict[str, object]:
        """The form's entries and the version of the data, which are all that a result can depend on."""
        return self.form.entries | {"version": self._version}

    def _show(self, name: str, basis: tuple[str, ...]) -> None:
        """Reveal an output, which was computed from the entries named in `basis`."""
        self.outputs[name].show({key: value for key, value in self._entries.items() if key in basis})

    def _mark_stale(self) -> None:
        for output in self.outputs.values():
            output.compare(self._entries)

    def _run(self, action: Callable[[], Answer]) -> None:
        """Run an action, and display its answer, its warnings or its error.

        All of these go into the panel, since a widget's callback has nowhere else to print.
        """
        self.report.value = ""
        self._choices.layout.display = "none"
        colour = "inherit"
        with self.progress.running(), shown_by(self.progress.following), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jg.JaxgeoWarning)
            try:
                answer = action()
            except Exception as error:
                answer = Answer(f"Error: {self.form.reworded(str(error))}")
                colour = "#c00"
        notes = dict.fromkeys(str(own.message) for own in caught if issubclass(own.category, jg.JaxgeoWarning))
        text = "".join(f"Warning: {self.form.reworded(note)}\n" for note in notes) + answer.text
        table = "" if answer.table is None else outputs.as_table(answer.table)
        self.report.value = outputs.as_text(text, colour) + table
        self._asked_about = self.script.value if answer.is_question else None
        self._choices.layout.display = None if answer.is_question else "none"
        self._show("report", answer.basis)
        self._mark_stale()

    def _read(self, settings: "Settings") -> pd.DataFrame:
        """Read the data file again and show the ranges of its columns. If the data have changed, a new fit is due."""
        data = settings.read()
        if self._data is None or not data.equals(self._data):
            self._data = data
            self._version += 1
            self._settings = None
        numeric = data.select_dtypes("number")
        spans = "; ".join(f"{name} from {column.min():.7g} to {column.max():.7g}" for name, column in numeric.items())
        self.ranges.value = html.escape(f"{len(data):,} rows: {spans}")
        return data

    def _open(self) -> Answer:
        settings = self.form.read()
        self._read(settings)
        return Answer(f"Opened {settings.data}.")

    def _fitted(self) -> "BTGFit":
        """The fit for the displayed settings and the data on disk. It is made again only if these have changed."""
        settings = dataclasses.replace(self.form.read(), place=None, step=None)
        data = self._read(settings)
        if self.fit is None or settings != self._settings:
            self.fit = settings.fit(data)
            self._settings = settings
        return self.fit

    def _site(self) -> pd.DataFrame:
        """The location in the Place field, as a table of one row."""
        settings = self.form.read()
        if len(settings.place or ()) != len(settings.coords):
            raise ValueError(
                f"Place needs a number for each of {', '.join(settings.coords)}, not {self.place.value!r}."
            )
        return pd.DataFrame([settings.place], columns=list(settings.coords))

    def _write(self, write: Callable[..., None], result: object, *endings: str) -> str:
        """Write a result to new files, if "Write to" names any, and return the sentence that reports it."""
        if not (stem := self.target.value.strip()):
            return ""
        paths = _unused(stem, endings)
        write(result, *paths)
        kept = "" if paths[0] == Path(f"{stem}_{endings[0]}.txt") else ", and kept the earlier results"
        return f"\nWrote {' and '.join(map(str, paths))}{kept}."

    def _predict(self) -> Answer:
        site = self._site()
        median, uncertainty, lower, upper = self._fitted().predict(site).to_dataarray().values[:, 0]
        interval = f"95 % interval ({lower:.6g}, {upper:.6g})"
        text = f"At ({self.place.value}): median {median:.6g}, {interval}, uncertainty {uncertainty:.4g}"
        return Answer(text, (*_OF_THE_FIT, "place"))

    def _density(self) -> Answer:
        site = self._site()
        answer = self._predict()
        fit = cast("BTGFit", self.fit)
        outputs.draw(fit.plot_density(site), self.curve)
        self._show("curve", answer.basis)
        return answer._replace(text=answer.text + self._write(jg.btg.write_density, fit.density(site), "density"))

    def _error(self) -> Answer:
        site = self._site()
        error = self._fitted().density_error(site).item()
        return Answer(f"Largest Monte Carlo error of the density: {error:.3g}", (*_OF_THE_FIT, "place"))

    def _estimate(self) -> Answer:
        fit = self._fitted()
        table = fit.summary().assign(MAP=fit.estimate()).dropna(axis=1, how="all")
        heading = str(fit).partition("\n\n")[0]
        return Answer(f"{heading}\n\nThe posterior, and the MAP estimates", _OF_THE_FIT, table)

    def _validate(self) -> Answer:
        table = self._fitted().cross_validate()
        written = self._write(jg.btg.write_validation, table, "validation")
        text = f"{jg.btg.validation_summary(table)}{written}\n\nAll {len(table):,} rows, the worst first"
        return Answer(text, _OF_THE_FIT, table.sort_values("zscore", key=abs, ascending=False).rename_axis("row"))

    def _map(self) -> Answer:
        settings = self.form.read()
        if len(settings.coords) != 2:
            raise ValueError("A map needs two Coordinates.")
        fit = self._fitted()
        data = fit.sample.table
        coords = fit.sample.coords
        result = fit.predict(jg.grid(data, settings.step, coords))
        figure = jg.plot.maps(result, data, coords)
        outputs.draw(figure, self.map)
        self._axes = [axes for axes in figure.axes if axes.get_title()]
        basis = (*_OF_THE_FIT, "step")
        self._show("map", basis)
        written = self._write(jg.btg.write_map, result, "prediction", "uncertainty")
        return Answer(f"Click on the map for the density at that place.{written}", basis)

    def _pick(self, column: float, row: float) -> Answer:
        """Show the predictive density at the location of a click, given as a pixel of the map image."""
        for axes in self._axes:
            width, height = cast("Figure", axes.figure).get_size_inches() * outputs.DPI
            point = (column / width, 1 - row / height)  # as fractions of the figure, from its lower left corner
            if axes.get_position().contains(*point):
                x, y = (axes.figure.transFigure - axes.transData).transform(point)
                self.place.value = f"{x:.7g}, {y:.7g}"
                return self._density()
        return Answer("Click inside one of the maps.")

    def _save(self, replacing: str | None = None) -> Answer:
        """Save the settings, or ask first if the file exists.

        `replacing` names the file that the user has just agreed to replace. No other file is replaced.
        """
        settings = self.form.read()
        name = self.script.value
        if not name.strip():
            raise ValueError("Settings file is blank. Type a name, such as btg.json.")
        is_data = Path(name).resolve() == Path(settings.data).resolve()  # `save` refuses this, so do not ask
        if Path(name).is_file() and name != replacing and not is_data:
            try:
                holds = f"holds earlier settings, for {jg.btg.Settings.load(name).data}"
            except ValueError:
                holds = "is no settings file, and may hold data"
            return Answer(f"{name} {holds}. Replace it?", is_question=True)
        settings.save(name)
        return Answer(f"Saved the settings in {name}.")

    def _load(self) -> Answer:
        self.form.show(jg.btg.Settings.load(self.script.value))
        return self._open()
