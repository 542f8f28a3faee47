"""The console's form, which has a widget for each setting of a BTG fit."""

import dataclasses
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jaxgeo as jg
from jaxgeo.core.messages import optional

if TYPE_CHECKING:
    from ipywidgets import Widget

    from jaxgeo.btg import Settings

widgets = optional("ipywidgets", "notebook")


class NumberField(NamedTuple):
    """The description of a text field that takes numbers."""

    label: str
    kind: type
    counts: tuple[int, ...] = (1,)  # how many numbers it may hold
    blank: str | None = None  # what a blank field means, or None if it may not be blank
    word: str | None = None  # a word, such as "all", that it takes in place of a number

    def read(self, text: str) -> float | str | tuple[float, ...] | None:
        """Parse the field's text as one number, a tuple of several, its special word, or None for a permitted blank."""
        if not text.strip() and self.blank:
            return None
        if text.strip().lower() == self.word:
            return self.word
        try:
            values = tuple(self.kind(word) for word in text.replace(",", " ").split())
        except ValueError:
            values = ()
        if len(values) not in self.counts:
            many = " or ".join(map(str, self.counts))
            wanted = f"{many} {'whole ' * (self.kind is int)}number{'s' * (self.counts[-1] > 1)}"
            raise ValueError(f"{self.label} needs {wanted}{f' or {self.word}' * bool(self.word)}, not {text!r}.")
        return values if len(values) > 1 else values[0]


_NUMBERS = {
    "lambda_range": NumberField("Lambda range", float, (1, 2)),
    "z_range": NumberField("Range of z0", float, (2,), "unbounded"),
    "order": NumberField("Trend order", int),
    "mesh": NumberField("Mesh size", int),
    "draws": NumberField("Sample size", int, blank="automatic"),
    "distance_unit": NumberField("Distance unit", float, blank="the largest distance"),
    "neighbors": NumberField("Neighbors", int, blank="automatic", word="all"),
    "seed": NumberField("Seed", int),
    "share": NumberField("Nugget share", float, blank="estimated"),
    "place": NumberField("Place", float, (1, 2, 3), "x, y"),
    "step": NumberField("Grid step", float, blank="automatic"),
}
# The label of each drop-down list, and the value that each of its words stands for.
_CHOICES: dict[str, tuple[str, dict[str, object]]] = {
    **{
        name: (name.capitalize(), {option: option for option in options})
        for name, options in {
            "correlation": ("powered_exponential", "matern", "rational_quadratic", "spherical"),
            "transform": ("box_cox", "yeo_johnson"),
            "interval": ("equal_tailed", "symmetric"),
            "method": ("adaptive", "prior"),
        }.items()
    },
    "anisotropic": ("Anisotropy", {"automatic": None, "estimated": True, "none": False}),
    "missing": ("Incomplete rows", {"refuse": "raise", "drop": "drop"}),
    "decimal": ("Decimal mark", {"automatic": None, "point": ".", "comma": ","}),
}
# The label of each field of text, and what a blank means.
_TEXTS = {
    "data": ("Data file", ""),
    "formula": ("Formula", "none: x y z lines"),
    "coords": ("Coordinates", ""),
    "separator": ("Separator", "automatic"),
    "encoding": ("Encoding", "automatic"),
    "sheet": ("Sheet", "automatic"),
    "na_values": ("Missing codes", "such as -9999; n.d."),
}
_TICKS = {"nugget": "Nugget", "lonlat": "Longitude, latitude", "keep_default_na": "NA and - are missing"}
# The fields that say how to read the file, and those that define the model, in the order in which they are shown.
OF_THE_FILE = ("separator", "decimal", "encoding", "sheet", "na_values", "missing", "keep_default_na")
OF_THE_MODEL = (
    *("formula", "coords", "lonlat", "correlation", "transform", "interval", "method", "lambda_range", "z_range"),
    *("order", "mesh", "draws", "distance_unit", "neighbors", "seed", "anisotropic", "nugget", "share"),
)
# Patterns of advice in jaxgeo's messages, and the words that give the same advice in terms of the panel.
_PHRASES = {
    r"[Ss]et nugget=True": "tick “Nugget”",
    r"(?<=\. )tick": "Tick",
    r"give coords=jg\.lonlat\(.*?\)(; if they are planar, give jg\.planar\(.*?\))?": "tick “Longitude, latitude”",
    r"^nugget cannot": "“Nugget share” cannot",
    r"^A step of": "A “Grid step” of",
    r"Add a line that names the columns, or give names": "Add a line that names the columns, or clear “Formula”",
}


def field(kind: type["Widget"], label: str, **options: object) -> "Widget":
    """Make a labelled widget of this `kind`."""
    return kind(description=label, style={"description_width": "110px"}, **options)


def _as_text(value: object) -> str:
    if value is None:
        return ""
    return ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)


class Form:
    """The widgets of the settings, in `fields`, with conversions to and from `jg.btg.Settings`."""

    def __init__(self) -> None:
        self.fields = {name: field(widgets.Text, label, placeholder=blank) for name, (label, blank) in _TEXTS.items()}
        for name, own in _NUMBERS.items():
            self.fields[name] = field(widgets.Text, own.label, placeholder=own.blank or "")
        for name, (label, options) in _CHOICES.items():
            self.fields[name] = field(widgets.Dropdown, label, options=list(options))
        self.fields |= {name: field(widgets.Checkbox, label) for name, label in _TICKS.items()}
        self.show(jg.btg.Settings(""))

    @property
    def entries(self) -> dict[str, object]:
        """The raw value of each field, whether or not it is valid."""
        return {name: widget.value for name, widget in self.fields.items()}

    def on_change(self, action: Callable[[], None]) -> None:
        for widget in self.fields.values():
            widget.observe(lambda _: action(), "value")

    def show(self, settings: "Settings") -> None:
        """Fill the fields from `settings`. If a choice is not valid, no field changes."""
        values = dataclasses.asdict(settings) | {"na_values": "; ".join(settings.na_values)}
        if not isinstance(settings.nugget, bool):
            values |= {"nugget": True, "share": settings.nugget}
        for name, (label, options) in _CHOICES.items():
            if values[name] not in options.values():
                raise ValueError(f"{label} cannot be {values[name]!r}. It is one of: {', '.join(options)}.")
            values[name] = next(shown for shown, value in options.items() if value == values[name])
        for name, widget in self.fields.items():
            widget.value = _as_text(values.get(name)) if isinstance(widget, widgets.Text) else values[name]

    def read(self) -> "Settings":
        """Parse the fields as settings. An entry that is not valid raises a ValueError."""
        values: dict = self.entries
        if not values["data"].strip():
            raise ValueError("No data are loaded. Type a file's name, and press Open data.")
        values |= {name: options[values[name]] for name, (_, options) in _CHOICES.items()}
        values |= {name: own.read(values[name]) for name, own in _NUMBERS.items()}
        values |= {name: values[name].strip() or None for name in ("data", "formula", "encoding", "sheet")}
        values["separator"] = values["separator"].replace("\\t", "\t") or None
        values["coords"] = tuple(name.strip() for name in values["coords"].split(","))
        values["na_values"] = tuple(code.strip() for code in values["na_values"].split(";") if code.strip())
        if isinstance(values["place"], float):
            values["place"] = (values["place"],)
        if (share := values.pop("share")) is not None:
            if not values["nugget"]:
                raise ValueError("Nugget share is given, and Nugget is not ticked. Tick it, or clear the share.")
            values["nugget"] = share
        return jg.btg.Settings(**values)

    def reworded(self, message: str) -> str:
        """Reword a message of jaxgeo's, with the form's labels in place of Python arguments and shell options."""
        labels = {name: f"“{widget.description}”" for name, widget in self.fields.items() if name != "share"}
        message = re.sub(r" \(--[^()]*\)", "", message)
        for pattern, words in _PHRASES.items():
            message = re.sub(pattern, words, message)

        def setting(found: re.Match) -> str:
            options = _CHOICES.get(found[1], ("", {}))[1]
            shown = next((key for key, value in options.items() if repr(value) == found[2]), found[2].strip("'[]"))
            return f"{labels[found[1]]} set to {shown}"

        names = "|".join(labels)
        message = re.sub(rf"\b({names})=('[^']*'|\[[^]]*\]|\w+)", setting, message)
        # Many of the names are ordinary words too, and count only where a sentence treats them as arguments.
        orders = "|".join(f"(?<={verb} )" for verb in ("[Ss]et", "[Rr]aise", "[Ll]ower", "give its", "more", "fewer"))
        arguments = rf"\b\w+_\w+\b|^\w+(?= must| can)|(?:{orders})\w+\b"
        return re.sub(arguments, lambda found: labels.get(found[0], found[0]), message)
