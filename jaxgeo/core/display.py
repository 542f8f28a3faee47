"""How a fit shows itself: as text, and as HTML in a notebook."""

from html import escape

import pandas as pd

_MOST_ROWS = 24


def _short(value: float) -> str:
    return f"{value:.4g}"


class Displayed:
    """A base class that builds a result's text and HTML forms from `_shown`."""

    def _shown(self) -> tuple[str, pd.DataFrame | None]:
        """The text to show, whose first line is the title, and the table to show below it, if any."""
        raise NotImplementedError

    def _filled(self) -> tuple[str, pd.DataFrame | None]:
        """The result of `_shown` without the table's empty columns, such as the R-hat of an approximate posterior."""
        text, table = self._shown()
        return text, table if table is None or table.empty else table.dropna(axis=1, how="all")

    def __repr__(self) -> str:
        text, table = self._filled()
        return text if table is None else f"{text}\n\n{table.to_string(float_format=_short, na_rep='')}"

    def _repr_html_(self) -> str:
        text, table = self._filled()
        title, *lines = map(escape, text.splitlines())
        body = "" if table is None else table.to_html(float_format=_short, na_rep="", max_rows=_MOST_ROWS, border=0)
        head = "<br>".join([f"<strong>{title}</strong>", *lines])
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{body}</div>'
