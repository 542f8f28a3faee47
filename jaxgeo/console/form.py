"""The settings of a BTG fit as widgets."""

import dataclasses
from typing import TYPE_CHECKING

import jaxgeo as jg
from jaxgeo.core.problems import optional

if TYPE_CHECKING:
    from ipywidgets import Widget

    from jaxgeo.btg import Settings

widgets = optional("ipywidgets", "notebook")
_CHOICES = {
    "correlation": ("powered_exponential", "matern", "rational_quadratic", "spherical"),
    "transform": ("box_cox", "yeo_johnson"),
    "interval": ("equal_tailed", "symmetric"),
    "method": ("adaptive", "prior"),
}
_ANISOTROPY = [("automatic", None), ("estimated", True), ("none", False)]
# The label of each text field, the type of its numbers, how many it takes, and what a blank means.
_NUMBERS: dict[str, tuple[str, type, int, str | None]] = {
    "lambda_range": ("Lambda range", float, 2, None),
    "z_range": ("Range of z0", float, 2, "unbounded"),
    "order": ("Trend order", int, 1, None),
    "mesh": ("Mesh size", int, 1, None),
    "draws": ("Sample size", int, 1, "automatic"),
    "distance_unit": ("Distance unit", float, 1, "the largest distance"),
    "neighbors": ("Neighbors", int, 1, "automatic"),
    "seed": ("Seed", int, 1, None),
}


def field(kind: type["Widget"], label: str, **options: object) -> "Widget":
    return kind(description=label, style={"description_width": "100px"}, **options)


def numbers(widget: "Widget", kind: type, count: int) -> float | tuple[float, ...]:
    """The numbers typed in a field: a tuple, or one on its own."""
    try:
        values = tuple(kind(word) for word in widget.value.replace(",", " ").split())
    except ValueError:
        values = ()
    if len(values) != count:
        wanted = f"{count} {'whole ' * (kind is int)}number{'s' * (count > 1)}"
        raise ValueError(f"{widget.description} needs {wanted}, not {widget.value!r}.")
    return values if count > 1 else values[0]


class Form:
    def __init__(self) -> None:
        self.fields = {
            "data": field(widgets.Text, "Data file"),
            "formula": field(widgets.Text, "Formula", placeholder="none: x y z lines"),
        }
        self.fields["coords"] = field(widgets.Text, "Coordinates")
        self.fields |= {
            name: field(widgets.Dropdown, name.capitalize(), options=options) for name, options in _CHOICES.items()
        }
        self.fields |= {
            name: field(widgets.Text, entry[0], placeholder=entry[3] or "") for name, entry in _NUMBERS.items()
        }
        self.fields |= {
            "anisotropic": field(widgets.Dropdown, "Anisotropy", options=_ANISOTROPY),
            "nugget": field(widgets.Checkbox, "Nugget"),
            "lonlat": field(widgets.Checkbox, "Longitude, latitude"),
        }
        self.show(jg.btg.Settings(""))

    def show(self, settings: "Settings") -> None:
        for name, value in dataclasses.asdict(settings).items():
            if isinstance(self.fields[name], widgets.Text):
                value = "" if value is None else ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
            elif name in _CHOICES and value not in _CHOICES[name]:
                raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(_CHOICES[name])}.")
            self.fields[name].value = value

    def read(self) -> "Settings":
        values: dict = {name: widget.value for name, widget in self.fields.items()}
        if not values["data"].strip():
            raise ValueError("No data are loaded. Type a file's name, and press Open data.")
        for name, (_, kind, count, blank) in _NUMBERS.items():
            values[name] = None if blank and not values[name].strip() else numbers(self.fields[name], kind, count)
        values |= {"data": values["data"].strip(), "formula": values["formula"].strip() or None}
        values["coords"] = tuple(name.strip() for name in values["coords"].split(","))
        return jg.btg.Settings(**values)
