"""Choosing η and ρ by the leave-one-out error: a scan of a grid for starting points, then descents along the gradient.

The search moves a "position" (length, side), which does not depend on the units of the coordinates. The length is the
log of the distance that η implies, in spacings of the sites. The side is the inverse hyperbolic sine of ρ, measured in
a small fraction of the kernel's own variation between neighbouring sites. That scale is logarithmic for large ρ of
either sign, yet includes zero. The error is reported as the root mean squared prediction error (RMSPE).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int
from scipy.special import expit

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import BRIEF_ON_ALL_CORES, Program
from jaxgeo.core.hardware.loops import map_first
from jaxgeo.core.hardware.padding import row_room, with_copies, with_zeros
from jaxgeo.core.numerics.optimising import Limits
from jaxgeo.core.progress import bar
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.host_optimiser import minimise_stepwise, prepare
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.validation.block_validation import GapValidation
from jaxgeo.rbf import equations
from jaxgeo.rbf.data import PaddedSample
from jaxgeo.rbf.kernels import AUTOMATIC, KERNELS

MOST_HELD_OUT = 2000  # the most sites whose error is measured, when they are predicted from neighbours
_FAINT = 1e-5  # the unit of ρ, as a share of the kernel's variation between neighbouring sites
_HEAVY = 21.0  # the largest side, at which ρ is thousands of times that variation
_STARTS = 8  # the most local minima of a scan from which a descent starts
_BATCH = 64  # the most pairs (η, ρ) in one call of the compiled code
_FOLDS = 10  # the number of parts into which the sites are split, to estimate the optimism of tuning
_FEWEST_COMPARED = 30  # the fewest sites at which another kernel can replace the default
Bounds = tuple[float, float]
Group = tuple[str, ...]  # kernels that share one compiled program, which selects among them by an index
_OTHERS = tuple(name for name in KERNELS if name not in AUTOMATIC)
Tuned = tuple[float, float, float]  # η, ρ and the RMSPE


class TuningData(NamedTuple):
    """The data, and the held-out sites whose errors judge a choice of η and ρ."""

    centres: equations.Centres
    values: Float[np.ndarray, " n"]
    held: Int[np.ndarray, " h"]  # the rows whose error is measured, padded with −1
    neighbours: Int[np.ndarray, "h k"] | None  # the rows that predict each of them, or None for all the other rows
    spacing: float

    @classmethod
    def of(cls, sample: Sample, around: Neighbourhood, gap: float | None = None) -> "TuningData":
        """Choose the held-out sites. Each is left out alone or, if there is a `gap`, as part of a block."""
        held = np.arange(len(sample))
        near = None
        most = MOST_HELD_OUT // (2 if around.layered or gap else 1)
        if gap and (trial := GapValidation.of(sample.sites, gap, most)) and trial.neighbours.min() >= 0:
            held, near = trial
        elif around.count is not None and around.count < len(sample) - 1:
            held = np.sort(np.random.default_rng(0).permutation(len(sample))[:most])
            near = around.search(sample.sites).near(sample.sites[held], held)
        near = None if near is None else with_copies(near, row_room(len(held)))
        data = PaddedSample.of(sample, dense=near is None)
        spare = row_room(len(held)) - len(held)
        return cls(data.centres, data.values, np.pad(held, (0, spare), constant_values=-1), near, sample.spacing)

    @property
    def is_dear(self) -> bool:
        """Whether the error is expensive to evaluate, because the neighbourhoods are as large as the automatic ones.

        It is then tuned to four digits only.
        """
        return self.neighbours is not None and self.neighbours.shape[1] > 40

    @property
    def operations(self) -> float:
        """A rough count of the arithmetic operations in one evaluation of the error."""
        count, size = (1, len(self.held)) if self.neighbours is None else self.neighbours.shape
        return count * size**2 * ((3 if self.neighbours is None else 1) * size + 300)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _switch(group: Group, index: Array, eta: Array, delta: Array) -> Array:
    """Evaluate the kernel `group[index]`, which is differentiable in η only."""
    return jax.lax.switch(index, [KERNELS[name].function for name in group], delta, eta)


@_switch.defjvp
def _switch_jvp(group: Group, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Differentiate along η alone, in forward mode. Reverse mode would carry every term of every series out of the
    # switch.
    index, eta, delta = primals
    functions = [partial(KERNELS[name].function, delta) for name in group]
    value, slope = jax.lax.switch(index, [partial(jax.jvp, f, (eta,), (jnp.ones_like(eta),)) for f in functions])
    return value, slope * tangents[1]


def _mean_square(validation: TuningData, phi: equations.Basis, rho: Array) -> tuple[Array, Array]:
    """The mean squared error, and each held-out site's share of it.

    The error is infinite where the system is too near singular for it to mean anything. It is also infinite for a ρ
    that cancels a negative eigenvalue of the thin-plate or trigonometric kernel. All residuals then become multiples of
    one number, which η can steer to zero while the surface between the sites grows wild.
    """
    sites, units, _ = validation.centres
    values = validation.values
    held = validation.held
    if validation.neighbours is None:
        solved = equations.deleted(phi, rho, validation.centres, values)
    else:
        rows = jnp.where(held < 0, held.max(), held)
        solved = equations.from_neighbours(
            phi, rho, (sites, units, values), validation.neighbours, sites[rows], units[rows]
        )
    scored = solved.estimable & (held >= 0)
    observed = values if validation.neighbours is None else values[held]
    error = jnp.where(scored, observed - solved.result, 0) ** 2
    is_stable = solved.stable.all()
    cancelled = ((solved.margin < 0.9) & (held >= 0)).sum()  # the number of sites at which ρ cancels an eigenvalue
    sound = is_stable & (cancelled < 0.25 * (held >= 0).sum())
    return jnp.where(sound, error.sum() / scored.sum(), jnp.inf), error / scored.sum()


@partial(Program, options=BRIEF_ON_ALL_CORES)
def _losses(
    validation: TuningData, index: Array, pairs: Array, count: int, slopes: bool, *, group: Group
) -> tuple[Array, Array, Array]:
    """The mean squared error at the first `count` pairs (η, ρ), each site's share of it, and if `slopes` its gradient.

    Scans and descents both call this, so it is compiled only once.
    """

    def loss(pair: Array) -> tuple[Array, Array]:
        return _mean_square(validation, Partial(partial(_switch, group), index, pair[0]), pair[1])

    def one(pair: Array) -> tuple[Array, Array, Array]:
        value, pull, parts = jax.vjp(loss, pair, has_aux=True)
        return value, parts, jax.lax.cond(slopes, lambda: pull(jnp.ones_like(value))[0], lambda: jnp.zeros_like(pair))

    return map_first(one, pairs, count)


def _evaluate(validation: TuningData, kernel: str, pairs: np.ndarray, slopes: bool) -> tuple[np.ndarray, ...]:
    """Call `_losses` for one kernel, with the pairs padded to a fixed number."""
    group = AUTOMATIC if kernel in AUTOMATIC else _OTHERS
    results = _losses(validation, group.index(kernel), with_zeros(pairs, _BATCH), len(pairs), slopes, group=group)
    return tuple(np.asarray(x)[: len(pairs)] for x in results)


def scan(validation: TuningData, kernel: str, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The RMSPE at each row (η, ρ) of `pairs`, and the share of its square that each tenth of the sites contributes.

    The shares are given only for the rows whose error is finite.
    """

    def some(pairs: np.ndarray) -> np.ndarray:
        squares, parts, _ = _evaluate(validation, kernel, pairs, False)
        by_fold = np.column_stack([parts[:, fold::_FOLDS].sum(axis=1) for fold in range(_FOLDS)])
        return np.where(np.isfinite(squares)[:, None], by_fold, np.inf)

    step = int(np.clip(2e8 // validation.operations, 1, _BATCH))
    parts = np.concatenate(list(on_all_cores(some, np.split(pairs, range(step, len(pairs), step)))))
    return np.sqrt(parts.sum(axis=1)), parts[np.isfinite(parts[:, 0])]


class KernelSearchSpace(NamedTuple):
    """The map from search positions to η and ρ for one kernel, with the bounds of both."""

    kernel: str
    spacing: float
    eta: Bounds
    rho: Bounds

    def _rho_unit(self, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit in which ρ is measured at a given `length`, and the derivative of its log along the length."""
        unit, small, large, logarithmic = KERNELS[self.kernel].variation
        growth = -small * length - (small - large) * np.logaddexp(0, -length) + logarithmic * np.log1p(length**2) / 2
        slope = -small + (small - large) * expit(-length) + logarithmic * length / (1 + length**2)
        return _FAINT * self.spacing**unit * np.exp(growth), slope

    def pairs(self, positions: np.ndarray) -> np.ndarray:
        """Convert rows (length, side) to rows (η, ρ), clipped to their bounds."""
        lengths, sides = positions.T
        etas = (self.spacing * np.exp(lengths)) ** KERNELS[self.kernel].power
        rhos = self._rho_unit(lengths)[0] * np.sinh(sides)
        return np.column_stack([np.clip(etas, *self.eta), np.clip(rhos, *self.rho)])

    def loss(self, validation: TuningData, position: Array) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean squared error at a position, and its gradient."""
        length, side = np.asarray(position)
        pair = self.pairs(np.asarray(position)[None])
        (square,), _, ((along_eta, along_rho),) = _evaluate(validation, self.kernel, pair, True)
        eta, rho = pair[0]
        unit, slope = self._rho_unit(length)
        square = square + np.finfo(float).tiny
        along_rho *= np.isclose(rho, unit * np.sinh(side), rtol=1e-9, atol=0)  # zero if ρ is clipped to a bound
        gradient = [
            along_eta * KERNELS[self.kernel].power * eta + along_rho * rho * slope,
            along_rho * unit * np.cosh(side),
        ]
        with np.errstate(invalid="ignore"):
            return np.log(square), np.array(gradient) / square


def _lengths(kernel: str, eta: Bounds | None, validation: TuningData) -> tuple[Bounds, Bounds]:
    """The bounds of the lengths that are scanned, and of those that a descent may reach, as logs of spacings."""
    extent = np.log(np.linalg.norm(np.ptp(validation.centres.sites, axis=0)) / validation.spacing)
    if eta is None and KERNELS[kernel].code == "TRI":
        # A sine that turns many times between neighbouring sites fits only by chance.
        return (-2.0, extent + 4), (-2.0, extent + 12)
    if eta is None and validation.is_dear:
        # A far flatter kernel might be solvable in the neighbourhoods that are tried, and yet not in all the others.
        return (-5.0, extent + 1), (-16.0, extent + 1)
    if eta is None:
        return (-5.0, extent + 5), (-16.0, extent + 16)
    with np.errstate(divide="ignore"):
        low, high = np.clip(np.sort(np.log(eta) / KERNELS[kernel].power - np.log(validation.spacing)), -60, 60)
    return (max(low, min(-5.0, high - 8)), min(high, max(extent + 5, low + 8))), (low, high)


def _grid(lengths: Bounds, sides: Bounds, budget: float) -> np.ndarray:
    """A grid of about `budget` positions within these bounds, with the shape (lengths, sides, 2)."""
    is_rho_fixed = sides[0] == sides[1]
    if lengths[0] == lengths[1]:
        rows = 1
    elif is_rho_fixed:
        rows = int(min(budget, 2000))
    else:
        rows = int(np.sqrt(8 * budget))
    columns = 1 if is_rho_fixed else int(min(budget / rows, 400)) | 1
    across = np.linspace(*sides, columns)
    if 1 < columns <= 5:  # So few columns cannot span all ρ, so they cover light to moderate smoothing.
        across = np.unique(np.outer(sides, [0, 0.4, 0.5, 0.6]))
        rows = min(rows, int(budget / len(across)) + 1)
    return np.stack(np.meshgrid(np.linspace(*lengths, rows), across, indexing="ij"), axis=-1)


def _dips(surface: np.ndarray) -> np.ndarray:
    """The flat indices of the distinct local minima of a scanned grid, lowest first."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(surface, 1, mode="edge"), (3, 3))
    found = np.flatnonzero(np.isfinite(surface) & (surface == around.min(axis=(2, 3))))
    digits = 12 - int(np.log10(surface.flat[found].max(initial=1e-300)))
    return found[np.unique(surface.flat[found].round(digits), return_index=True)[1]]


class _Tuning:
    """The search for one kernel's η and ρ. Creating it runs the scan.

    Attributes:
        starts: the positions of the scan's local minima, lowest first.
        scanned: the second result of `scan`, from which the optimism of tuning is estimated.
        position: the best position that a descent has reached.
        loss: the log of the mean squared error there.
    """

    def __init__(self, validation: TuningData, kernel: str, eta: Bounds | None, rho: Bounds | None, budget: float):
        entry = KERNELS[kernel]
        scanned, lengths = _lengths(kernel, eta, validation)
        rho = rho or ((0.0, np.inf) if entry.sign > 0 else (-np.inf, 0.0))
        sides = (0.0, 0.0) if rho[0] == rho[1] else (-_HEAVY * (rho[0] < 0), _HEAVY * (rho[1] > 0))
        self.validation = validation
        self.space = KernelSearchSpace(kernel, validation.spacing, eta or (0.0, np.inf), rho)
        self.limits = Limits(np.array([lengths[0], sides[0]]), np.array([lengths[1], sides[1]]), longest=1.0, steps=80)
        grid = _grid(scanned, sides, budget)
        surface, self.scanned = scan(validation, kernel, self.space.pairs(grid.reshape(-1, 2)))
        self.starts = grid.reshape(-1, 2)[_dips(surface.reshape(grid.shape[:2]))]
        self.loss = np.inf
        self.position = np.full(2, np.nan)

    def descend(self, starts: np.ndarray, tolerance: float) -> None:
        """Descend from each of the `starts`, and keep any result that is the best so far."""
        objective = partial(self.space.loss, self.validation)
        limits = self.limits._replace(tolerance=tolerance)
        for search in on_all_cores(lambda start: minimise_stepwise(objective, start, limits), starts):
            if search.value < self.loss:
                self.loss = float(search.value)
                self.position = search.position

    @property
    def parts(self) -> np.ndarray:
        """Each site's share of the mean squared error at the best position."""
        return _evaluate(self.validation, self.space.kernel, self.space.pairs(self.position[None]), False)[1][0]

    @property
    def result(self) -> Tuned:
        with np.errstate(invalid="ignore"):
            eta, rho = self.space.pairs(self.position[None])[0]
        return float(eta), float(rho) + 0.0, float(np.exp(self.loss / 2))


def _clear_winner(parts: np.ndarray, count: int) -> int:
    """The index of the kernel to keep, from a row of the sites' squared errors for each kernel.

    It is the first, unless another's sum is lower by two standard errors of the paired differences. `count` is the
    number of real sites; with too few, the first kernel is always kept.
    """
    gains = (parts[0] - parts)[:, :count]
    clear = gains.sum(axis=1) > 2 * gains.std(axis=1, ddof=1) * np.sqrt(count)
    return int((gains.sum(axis=1) * clear).argmax()) if clear.any() and count >= _FEWEST_COMPARED else 0


def _cross_fitted(scanned: np.ndarray) -> float:
    """The RMSPE when each tenth of the sites gets the setting that is best for the other nine tenths.

    This corrects the optimism of tuning (Tsamardinos et al. 2018).
    """
    others = scanned.sum(axis=1, keepdims=True) - scanned
    return float(np.sqrt(scanned[others.argmin(axis=0), np.arange(_FOLDS)].sum()))


class TuningResult(NamedTuple):
    """The result of tuning."""

    kernel: str
    comparison: pd.DataFrame  # the best η, ρ and RMSPE of each kernel, with the chosen one first
    expected: float  # the RMSPE, corrected for the optimism of tuning


def tune(
    validation: TuningData, kernels: list[str], eta: Bounds | None, rho: Bounds | None, cautious: bool, progress: bool
) -> TuningResult:
    """Tune η and ρ for each kernel, and choose among the kernels.

    Equal bounds fix a parameter. Without bounds, ρ keeps the sign that smooths. If there are several kernels, each gets
    a coarser scan and a rough descent. The best two are then tuned to full precision, unless the error is expensive to
    evaluate. If `cautious`, the first kernel is kept unless another is clearly better.
    """
    budget = float(np.clip((1e10 if len(kernels) == 1 else 1e9) / validation.operations, 50, 10_000))
    expensive = validation.is_dear
    tunings: dict[str, _Tuning] = {}

    def begin(kernel: str | None) -> None:
        if kernel is None:  # This task compiles the optimiser, while another core compiles the loss.
            return prepare(2)
        tunings[kernel] = tuning = _Tuning(validation, kernel, eta, rho, budget)
        tuning.descend(tuning.starts[: 1 if expensive else 2], 1e-4 if expensive else 1e-5)
        shown.update()

    with bar(progress, "kernels", len(kernels) + 1) as shown:
        list(on_all_cores(begin, [kernels[0], None, *kernels[1:]]))
        for tuning in sorted(tunings.values(), key=lambda tuning: tuning.loss)[: 0 if expensive else 2]:
            if np.isfinite(tuning.loss):
                others = tuning.starts[2 : int(np.clip(budget / 100, 2, _STARTS))]
                tuning.descend(np.vstack([tuning.position, others]), 1e-10)
    table = pd.DataFrame(
        [tunings[k].result for k in kernels], pd.Index(kernels, name="kernel"), ["eta", "rho", "rmspe"]
    )
    usable = [tunings[kernel] for kernel in kernels if np.isfinite(tunings[kernel].loss)]
    if not usable:
        raise ValueError(
            "The system is too near singular (ill-conditioned), or the trend undetermined, for every value tried. "
            "Leave eta and rho out, or use more neighbors."
        )
    parts = np.array([tuning.parts for tuning in usable])
    winner = _clear_winner(parts, (validation.held >= 0).sum()) if cautious else parts.sum(axis=1).argmin()
    kept = usable[winner]
    expected = max(_cross_fitted(np.vstack([tuning.scanned for tuning in usable])), kept.result[2])
    ranked = table.sort_values("rmspe").sort_index(key=lambda names: names != kept.space.kernel, kind="stable")
    return TuningResult(kept.space.kernel, ranked, expected)
