"""The entry point `fit_each`, which makes a separate kriging fit for each group of a table's rows.

Small, simple groups are read as one sample and fitted together by `batching`. The others go through `fit` in turn.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, hushed, noted, warn
from jaxgeo.core.progress import each
from jaxgeo.covariance import Covariance
from jaxgeo.data.columns import is_missing, lacking, require, rows
from jaxgeo.data.field_covariates import with_covariates
from jaxgeo.data.formulas.expressions import Call, walk
from jaxgeo.data.formulas.functions import TRANSFORMS
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.tidying import as_list
from jaxgeo.files.opening import locate
from jaxgeo.inference.estimation.forms import Template
from jaxgeo.kriging import batching
from jaxgeo.kriging.fitting import fit
from jaxgeo.kriging.groups import KrigingFits, parts_of, report, rows_by_key

_OPTIONS = ("time", "error_variance", "mean", "neighbors", "radius", "octant", "term_parameters", "missing")


def _learns_from_rows(parsed: ParsedFormula) -> bool:
    """Whether any term is computed from the whole column, as a spline's knots are.

    Such a term would differ between one group and the whole table, so the groups cannot share one sample.
    """
    trees = [parsed.left, *parsed.factors.values(), *parsed.offsets.values()]
    return any(isinstance(node, Call) and node.function in TRANSFORMS for tree in trees for node in walk(tree))


def _readable(formula: str, table: pd.DataFrame, coords: Coords, groups: dict[int, np.ndarray]) -> list[int]:
    """The numbers of the groups that can be read into one sample without a warning or an error.

    The groups at fault are found by repeatedly halving the set.
    """
    notes = list[str]()
    try:
        with noted(notes), hushed("Exact copies"):
            Sample.of(formula, table.iloc[np.concatenate(list(groups.values()))], coords)
    except ValueError as error:
        notes.append(str(error))
    if not notes or len(groups) == 1:
        return [] if notes else list(groups)
    halves = np.array_split(list(groups), 2)
    return [x for half in halves for x in _readable(formula, table, coords, {x: groups[x] for x in half.tolist()})]


def _common_sample(
    parsed: ParsedFormula, table: pd.DataFrame, coords: Coords, members: list[np.ndarray]
) -> tuple[Sample | None, list[batching.GroupSample]]:
    """Read the groups that may be batched into one sample, and return it with each group's part of it.

    These are the small groups that have no missing values and cause no warning. A group with repeated sites stays in
    the sample, but gets no part. `members` holds the rows of each group.
    """
    incomplete = lacking(table, [*coords, *parsed.response_columns, *parsed.covariates])
    groups = {
        number: own for number, own in enumerate(members) if not incomplete[own].any() and len(own) <= batching.LARGEST
    }
    for _ in range(2):  # The second attempt leaves out the groups that spoilt the first.
        if not groups:
            break
        notes = list[str]()
        with noted(notes), hushed("Exact copies"), suppress(ValueError):
            whole = Sample.of(parsed.text, table.iloc[np.concatenate(list(groups.values()))], coords)
            if not notes:
                parts = zip(groups, parts_of(whole, list(groups.values())), strict=True)
                return whole, [batching.GroupSample(number, own, []) for number, own in parts if not own.repeated.any()]
        groups = {number: groups[number] for number in _readable(parsed.text, table, coords, groups)}
    return None, []


@double_precision()
def fit_each(
    formula: str | Sequence[str],
    data: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    by: str,
    covariance: Template | None = None,
    anisotropic: bool | None = None,
    progress: bool = True,
    **options: object,
) -> KrigingFits:
    """Make a separate kriging fit for each day, species or replicate, and return them as a `KrigingFits`.

    Each group gets the choices that `fit` would make for it alone. Groups of up to 400 sites with one isotropic
    structure are fitted and mapped together, which is many times quicker than a loop. Any others go through `fit` in
    turn. A group that fails is reported, and does not stop the rest.

    Args:
        formula: the response and the trend, as in `fit`.
        data: one table with the rows of all groups.
        coords: the names of its coordinate columns.
        by: the name of the column whose values make the groups.
        covariance: a covariance model or the name of a family, as in `fit`. By default one is chosen for each group.
        anisotropic: True to estimate a geometric anisotropy, or False to forbid one, as in `fit`.
        progress: whether to show progress bars.
        **options: any further options of `fit`, such as `neighbors` or `missing`.

    Examples:
        >>> data = jg.datasets.meuse().melt(["x", "y"], ["zinc", "lead"], var_name="metal")
        >>> maps = jg.kriging.fit_each("log(value) ~ 1", data, by="metal").predict(jg.grid(data, 100))
        >>> maps["prediction"].dims
        ('metal', 'y', 'x')
    """
    for name in options:
        check_choice("option", name, _OPTIONS)
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    choices: dict = {"covariance": covariance, "anisotropic": anisotropic, "mean": options.pop("mean", None)}
    given: dict = {"missing": "raise"} | {name: value for name, value in options.items() if value is not None}
    formula = with_covariates(formula, covariance)
    texts = as_list(formula)
    further = [x for name in ("time", "error_variance") for x in as_list(given.get(name, [])) if isinstance(x, str)]
    table, names = locate(data, coords, [by, *further, *(text for text in texts if isinstance(text, str))])
    parsed = [ParsedFormula.of(text, table.columns) for text in texts]
    used = [*names, *further, *(name for own in parsed for name in (*own.response_columns, *own.covariates))]
    require([by, *used], table.columns)
    if by in used:
        raise ValueError(f"{by!r} makes the groups, so it is constant within each. Take it out of the model.")
    table = table[list(dict.fromkeys([by, *used]))].copy()
    if (unlabelled := np.asarray(is_missing(table[by]))).any():
        if given["missing"] != "drop" or unlabelled.all():
            raise ValueError(f"{by!r} is missing in {rows(table, unlabelled)}. Fill it in, or give missing='drop'.")
        warn(f"{unlabelled.sum():,} rows belong to no group, and are left out: {rows(table, unlabelled)} lack {by!r}.")
        table = table[~unlabelled]
    keys, members = rows_by_key(table[by])

    whole = None
    groups = list[batching.GroupSample]()
    is_searched = choices["mean"] is None and not isinstance(covariance, Covariance)
    is_plain = is_searched and len(parsed) == 1 and given.keys() == {"missing"}
    if is_plain and not _learns_from_rows(parsed[0]) and not parsed[0].random:
        whole, groups = _common_sample(parsed[0], table, names, members)
    models = batching.covariances(groups, covariance, anisotropic, progress)  # type: ignore[arg-type]
    batched = np.isin(np.arange(len(keys)), list(models))
    notes = {group.number: group.notes for group in groups if group.number in models}
    means = dict[int, np.ndarray | None]()
    sources = dict[int, str]()
    failures = dict[int, str]()
    of_terms = dict[int, dict[str, float]]()
    for number in each(progress, "groups", np.flatnonzero(~batched).tolist()):
        try:
            with noted(notes.setdefault(number, [])):
                own = fit(formula, table.iloc[members[number]], names, progress=False, **choices, **given)
            models[number] = own.covariance
            means[number] = own.mean
            sources[number] = own.source
            of_terms[number] = own.term_parameters
        except ValueError as error:
            failures[number] = str(error)
            notes[number] = [str(error)]
    report("fitted", keys, failures, notes)
    numbers = range(len(keys))
    fits = KrigingFits(
        formula=formula if isinstance(formula, str) else tuple(formula),
        table=table,
        coords=names,
        by=by,
        options=given,
        choices=choices,
        covariances=tuple(map(models.get, numbers)),
        means=tuple(map(means.get, numbers)),
        sources=tuple(sources.get(number, "fitted by REML") for number in numbers),
        notes=tuple(tuple(notes[number]) for number in numbers),
        batched=batched,
        term_parameters=tuple(of_terms.get(number, {}) for number in numbers) if any(of_terms.values()) else (),
    )
    if whole is not None and len(whole) == sum(len(members[number]) for number in np.flatnonzero(batched)):
        # Fill the cached property, so that the table is not read a second time.
        vars(fits)["_shared"] = whole, [group.sample for group in groups]
    return fits
