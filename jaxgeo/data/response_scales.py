"""The scale on which each response is reported: that of the model, the original one, or that of the link."""

from dataclasses import replace

from jaxgeo.core.messages import check_choice
from jaxgeo.data.formulas.back_transform import Scale, scale_of
from jaxgeo.data.sample import Sample


def _behind(link: Scale, left: Scale) -> Scale:
    """From a column's own units to η. A mean that is taken back through a curve is no longer a mean."""
    return Scale(f"{'back-transformed ' * bool(left.curves)}{link.name}", left.steps + link.steps)


def scales_of(sample: Sample, scale: str) -> list[Scale]:
    """For each response, what leads to the scale of the model from the "model" or the "original" one."""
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
        raise ValueError("Two responses come from one column, and so cannot both be undone. Use scale='model'.")
    return found


def _scale_of_family(sample: Sample, scale: str, is_linked: bool) -> Scale:
    """The scale of a single response that has a likelihood."""
    assert sample.counting is not None
    is_undone = scale == "original" and sample.counting.family._is_continuous
    left = scale_of(sample.formulas[0].parsed, sample.table) if is_undone else Scale(sample.responses[0])
    if not is_linked:
        return left
    link = sample.counting.link(left.name)
    return Scale(" ".join([*link.curves, link.name])) if scale == "link" else _behind(link, left)
