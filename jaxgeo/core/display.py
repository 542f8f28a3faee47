"""How a fit shows itself: as text, and as HTML in a notebook."""

from html import escape

import pandas as pd

_MOST_ROWS = 24


def _short(value: float) -> str:
    return f"{value:.4g}"


class Displayed:
    def _shown(self) -> tuple[str, pd.DataFrame | None]:
        """A few lines, and perhaps a table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        text, table = self._shown()
        return text if table is None else f"{text}\n\n{table.to_string(float_format=_short, na_rep='')}"

    def _repr_html_(self) -> str:
        text, table = self._shown()
        title, *lines = map(escape, text.splitlines())
        body = "" if table is None else table.to_html(float_format=_short, na_rep="", max_rows=_MOST_ROWS, border=0)
        head = "<br>".join([f"<strong>{title}</strong>", *lines])
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{body}</div>'
