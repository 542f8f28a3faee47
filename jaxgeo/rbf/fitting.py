"""The entry point `fit`, which fits radial basis functions to a table."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.machine import check_dense
from jaxgeo.core.neighbours.gap_width import wide_gap
from jaxgeo.core.neighbours.search import neighbour_count
from jaxgeo.data.checks.adequacy import check_extent, check_outliers, check_trend, maps_a_constant
from jaxgeo.data.checks.distances import check_range
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.tidying import as_list
from jaxgeo.files.opening import open_sample
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.validation.methods import repeatable
from jaxgeo.rbf.kernels import AUTOMATIC, KERNELS, full_name
from jaxgeo.rbf.kernels import kernel as kernel_values
from jaxgeo.rbf.result import RBFFit
from jaxgeo.rbf.tuning import Bounds, TuningData, tune

LARGEST_GLOBAL = 1000  # the most sites that are all used by default; beyond it, the neighbourhood moves


def _bounds(name: str, value: ArrayLike | None) -> Bounds | None:
    """The user's η or ρ as (low, high) bounds, which are equal for a fixed value. None means that it was not given."""
    if value is None:
        return None
    ends = np.asarray(value, dtype=float)
    valid = (ends.shape == () and np.isfinite(ends)) or (ends.shape == (2,) and ends[0] <= ends[1])
    if not valid or (name == "eta" and ends.min() < 0):
        raise ValueError(
            f"{name} must be a {'positive ' * (name == 'eta')}number, (low, high) bounds to tune within, or left out; "
            f"not {value!r}."
        )
    return float(ends.min()), float(ends.max())


def _check_given(sample: Sample, kernels: list[str], etas: Bounds | None, rhos: Bounds | None) -> None:
    """Check that a given η suits the spacing of the sites, and that exact interpolation meets no repeated sites."""
    if etas and etas[0] > 0 and kernels in (["exponential"], ["gaussian"]):  # These two decay with distance.
        decay = partial(kernel_values, kernels[0], eta=etas[0])
        length = etas[0] ** (1 / KERNELS[kernels[0]].power)
        check_range(f"the kernel with eta={etas[0]:g}", decay, sample.spacing, sample.coords, length)
    if rhos == (0, 0) and sample.repeated.any():
        raise ValueError(
            f"Sites are repeated in {rows(sample.table, sample.repeated)}, so no surface can pass through every value. "
            "Leave rho out to smooth, or average the repeats."
        )


@repeatable
@double_precision()
def fit(
    formula: str,
    data: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    kernel: str | Sequence[str] | None = None,
    eta: float | tuple[float, float] | None = None,
    rho: float | tuple[float, float] | None = None,
    neighbors: int | str | None = None,
    progress: bool = True,
    missing: str = "raise",
) -> RBFFit:
    """Fit a radial basis function to a table, and return an `RBFFit`.

    Whichever of the kernel, η and ρ you do not fix are tuned on the leave-one-out error.

    Args:
        formula: the response and trend, such as "z ~ 1" or "z ~ x + y".
        data: a table with the coordinates, response and covariates.
        coords: the names of one, two or three coordinate columns.
        kernel: a kernel's full name or its code, or a list of kernels to compare. They are "multiquadric" (M),
            "inverse_multiquadric" (IM), "tension_spline" (ST), "completely_regularized_spline" (CRS),
            "thin_plate_spline" (TPS), "exponential" (EXPON), "gaussian" (GAU) and "trigonometric" (TRI). The default
            is EXPON, unless ST or M is clearly better.
        eta: the kernel's parameter η, which sets its width; or (low, high) bounds to tune it within.
        rho: the smoothing ρ, or bounds to tune it within. With 0, the surface passes through every value. For M, ST,
            CRS and TRI, smoothing needs a negative ρ.
        neighbors: how many of the nearest sites to predict from, or "all". By default all sites are used, up to 1,000.
            Beyond that, each prediction uses the nearest 32, and up to 48 sparser ones from all around.
        progress: whether to show a progress bar.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.

    Examples:
        >>> fit = jg.rbf.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"))
        >>> fit.kernel, round(fit.expected, -1)
        ('exponential', 70.0)
    """
    names = list(AUTOMATIC if kernel is None else dict.fromkeys(map(full_name, as_list(kernel))))
    etas = _bounds("eta", eta)
    rhos = _bounds("rho", rho)
    sample = open_sample(formula, data, coords, missing).single("A radial basis function")
    check_trend(sample, spare=1)
    check_extent(sample)
    count = neighbour_count(neighbors, len(sample), LARGEST_GLOBAL)
    around = Neighbourhood(sample.sites, count, layered=neighbors is None and count is not None)
    around.check(len(sample.terms))
    _check_given(sample, names, etas, rhos)
    fitted = partial(RBFFit, sample=sample, neighbors=count, layered=around.layered, comparison=None)
    if len(names) == 1 and etas and rhos and etas[0] == etas[1] and rhos[0] == rhos[1]:
        result = fitted(kernel=names[0], eta=etas[0], rho=rhos[0])
        if count is None:
            result._coefficients  # noqa: B018  (a singular system is reported now, not at the first prediction)
        return result
    if maps_a_constant(sample) and kernel is None:  # Every setting gives the same surface.
        return fitted(kernel=names[0], eta=etas[0] if etas else 1 / sample.spacing, rho=rhos[0] if rhos else 1.0)
    check_outliers(sample)
    if count is None:
        check_dense(len(sample), 16, "sites to tune on at once", "Give neighbors=32.")
    automatic = around.layered or (neighbors is None and kernel is None)
    gap = wide_gap(sample.sites, sample.spacing, bool(sample.coords.geographic)) if automatic else None

    def tuned(gap: float | None) -> RBFFit:
        name, table, expected = tune(TuningData.of(sample, around, gap), names, etas, rhos, kernel is None, progress)
        eta, rho = (float(table[column][name]) for column in ("eta", "rho"))
        return fitted(kernel=name, eta=eta, rho=rho, comparison=table, gap=gap, expected=expected)

    result = tuned(gap)
    # Across gaps the error is measured in neighbourhoods, which may be solvable when the whole system is not. In that
    # case, tune again on the whole system.
    is_unsolvable = gap and count is None and not result._attempt(sample.values)[1]
    return tuned(None) if is_unsolvable else result
