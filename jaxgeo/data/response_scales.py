"""The scale on which each response is reported, as chosen by the argument `scale`.

For `log(zinc) ~ 1`, the scale "model" is log zinc and "original" is zinc. If the likelihood has a link function, "link"
is the scale of the linear predictor η.
"""

from dataclasses import replace

from jaxgeo.core.messages import check_choice
from jaxgeo.data.formulas.back_transform import Scale, scale_of
from jaxgeo.data.sample import Sample


def _behind(link: Scale, left: Scale) -> Scale:
    """Compose the response's transformation `left` with the link, to lead from the column's own units to η.

    A mean that is taken back through a non-linear transformation is no longer a mean, so its name says
    "back-transformed".
    """
    return Scale(f"{'back-transformed ' * bool(left.curves)}{link.name}", left.steps + link.steps)


def scales_of(sample: Sample, scale: str) -> list[Scale]:
    """The transformation of each response from the requested `scale` to the scale on which the fit computes."""
    is_linked = sample.is_linked and not sample.counts_wanted
    check_choice("scale", scale, ("model", "original", *["link"] * is_linked))
    if sample.counting and sample.counting.parts:
        pairs = zip(sample.formulas, sample.counting.parts, strict=True)
        return [
            _scale_of_family(replace(sample, formulas=(formula,), counting=own), scale, is_linked)
            for formula, own in pairs
        ]
    if sample.counting:
        return [_scale_of_family(sample, scale, is_linked)]
    found = [Scale(f.response) if scale == "model" else scale_of(f.parsed, sample.table) for f in sample.formulas]
    if len({own.name for own in found}) < len(found):
        raise ValueError(
            "Two responses come from one column, and so would have the same name on the original scale. Use "
            "scale='model'."
        )
    return found


def _scale_of_family(sample: Sample, scale: str, is_linked: bool) -> Scale:
    """The same transformation as in `scales_of`, for a single response that has a likelihood."""
    assert sample.counting is not None
    is_undone = scale == "original" and sample.counting.family._is_continuous
    left = scale_of(sample.formulas[0].parsed, sample.table) if is_undone else Scale(sample.responses[0])
    if not is_linked:
        return left
    link = sample.counting.link(left.name)
    return Scale(" ".join([*link.curves, link.name])) if scale == "link" else _behind(link, left)
