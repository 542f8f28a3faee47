"""The tables that describe a kriging fit: its parameters and coefficients, their errors, and the tests of its terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxgeo.core.linalg.gaussian import LOG_2PI, Conditioned
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.metrics import metric_of, plan_in
from jaxgeo.covariance.unbounded import as_positive_definite, lacks_sill
from jaxgeo.data.formulas.random_layout import PlacedTerm
from jaxgeo.data.formulas.random_terms import Smooth
from jaxgeo.data.stacking import Stacked
from jaxgeo.inference.estimation.likelihood_fitting import predecessors_for
from jaxgeo.kriging import equations
from jaxgeo.kriging.solving import Kriger
from jaxgeo.kriging.standard_errors import CovarianceEntry, Curvature, coefficient_covariance, entries_of
from jaxgeo.kriging.terms import with_term_values
from jaxgeo.kriging.wald_tests import WaldTest, contrasts_for, effective_rank

# These are default or fixed values. A parameter that has exactly one of them was not estimated.
_UNMOVED: dict[str, list[float]] = {
    "ratio": [1],
    "vertical_ratio": [1],
    "dip": [0],
    "azimuth": [0],
    "smoothness": [1.5, 2.5],
}


class _TestedTerm(NamedTuple):
    """A term of the formula whose coefficients are tested together."""

    label: str
    columns: list[int]  # the term's columns in the design
    rank: int  # the test's degrees of freedom


@dataclass(frozen=True, eq=False)
class KrigingReport:
    """The parameters, standard errors and tests of one kriging fit.

    Attributes:
        source: where the covariance came from, in words.
        held: the names of the random terms' parameters that the user fixed.
    """

    kriger: Kriger
    source: str
    held: tuple[str, ...]

    @property
    def log_likelihood(self) -> float:
        """The ordinary, unrestricted log-likelihood, at the estimated or known trend."""
        system = self.kriger.whole
        count = len(self.kriger.data.values)
        # The restricted likelihood integrates over all coefficients. Take the trend's share out of its determinant,
        # and keep the share of the random terms' coefficients.
        unknown = len(self.kriger.sample.terms) * (self.kriger.mean is None)
        factors = np.linalg.inv(self.kriger.coefficients[1])[:unknown]
        log_det = system.log_det + 2 * np.log(np.abs(np.diagonal(np.linalg.qr(factors.T, mode="r")))).sum()
        return float(-(count * LOG_2PI + log_det + system.misfit) / 2)

    @cached_property
    def _model(self) -> Covariance:
        """The covariance of the main field together with those of the random terms."""
        sample = self.kriger.sample
        whole = sample.with_terms(sample.frame.centred(self.kriger.covariance))
        return with_term_values(whole, self.kriger.term_parameters)

    @cached_property
    def _entries(self) -> list[CovarianceEntry]:
        return entries_of(self._model, len(self.kriger.sample.coords), self.kriger.sample.responses)

    def _is_estimated(self, entry: CovarianceEntry) -> bool:
        if entry.label in self.kriger.term_parameters:
            return entry.label not in self.held
        is_free = self.source != "given" and not entry.parameter.redundant
        return is_free and entry.value not in _UNMOVED.get(entry.parameter.name, [])

    @property
    def estimated(self) -> list[CovarianceEntry]:
        """The entries of the covariance that were estimated, and not given or left at a default."""
        return list(filter(self._is_estimated, self._entries))

    @cached_property
    def _curvature(self) -> Curvature | None:
        """The uncertainty of the estimated parameters.

        It is None if they were all given, or were chosen by something other than their likelihood.
        """
        sample = self.kriger.sample
        is_by_likelihood = bool(sample.random) or ("REML" in self.source and "gaps" not in self.source)
        if not self.estimated or not is_by_likelihood:
            return None
        data = Stacked.of(sample)
        plan = None
        if count := predecessors_for(sample, None):
            plan = plan_in(metric_of(self._model, data.sites), data.sites, count, data.numbers)
        observed = jax.device_put(data.observed(plan))

        def given(model: Covariance) -> Conditioned:
            return equations.factor(observed, as_positive_definite(in_closed_form(model), data.points))

        return Curvature.of(self._model, self.estimated, given, len(data.values))

    @cached_property
    def _determined(self) -> np.ndarray:
        """A mask of the trend's coefficients that the data can identify.

        If the variogram has no sill, coefficients that make up a constant, such as the intercept, have no meaning.
        """
        count = len(self.kriger.sample.terms)
        if not lacks_sill(self.kriger.covariance):
            return np.ones(count, bool)
        design = self.kriger.data.design[:, :count]
        design = design / np.abs(design).max(axis=0)
        return np.abs(np.linalg.lstsq(design, np.ones(len(design)))[0]) < 1e-6

    @cached_property
    def _coefficient_covariance(self) -> np.ndarray:
        return coefficient_covariance(self.kriger.coefficients[1])

    def _of_smooth(self, smooth: PlacedTerm, trend_columns: np.ndarray) -> _TestedTerm:
        """The columns and rank of a smooth's test, which includes the smooth's linear part from the trend."""
        name = self.kriger.sample.random.name(smooth)
        is_line = [term == f"{smooth.term.label}:linear" for term in smooth.formula.terms]
        line = trend_columns[np.flatnonzero(is_line)].tolist()
        covariance = self._coefficient_covariance[smooth.columns, smooth.columns]
        rank = len(line) + effective_rank(covariance, self.kriger.term_parameters[f"sigma2[{name}]"])
        bends = range(smooth.columns.start, smooth.columns.stop)
        return _TestedTerm(name, [*line, *bends], max(int(np.ceil(rank - 0.05)), 1))

    def _tested_terms(self) -> Iterator[_TestedTerm]:
        sample = self.kriger.sample
        for formula, columns in zip(sample.formulas, map(np.flatnonzero, sample.membership), strict=True):
            prefix = f"{formula.response}: " * (len(sample.formulas) > 1)
            for label, own in formula.trend_terms.items():
                if self._determined[columns[own]].all():
                    yield _TestedTerm(prefix + label, columns[own].tolist(), len(own))
            for placed in sample.random:
                if placed.formula is formula and isinstance(placed.term, Smooth):
                    yield self._of_smooth(placed, columns)

    def _test(self, term: _TestedTerm) -> WaldTest:
        covariance = self._coefficient_covariance
        contrasts = contrasts_for(self.kriger.data.design, term.columns, covariance, term.rank)
        # The rank of a smooth's test already allows for the smooth's estimated variance.
        curvature = self._curvature and self._curvature.holding(f"sigma2[{term.label}]")
        return WaldTest.of(contrasts, self.kriger.coefficients[0], covariance, curvature)

    def anova(self) -> pd.DataFrame:
        tests = {term.label: self._test(term) for term in self._tested_terms()}
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="term"), WaldTest._fields)

    def values(self) -> pd.DataFrame:
        """A table of the parameters and coefficients. Only the coefficients get standard errors, which cost nothing."""
        table = pd.DataFrame({"value": [own.value for own in self._entries]}, [own.label for own in self._entries])
        terms = [f"beta[{name}]" for name in self.kriger.sample.terms]
        if self.kriger.mean is not None:
            table = pd.concat([table, pd.DataFrame({"value": self.kriger.mean}, terms)])
        elif not self.kriger.is_local:
            beta = self.kriger.coefficients[0]
            errors = np.sqrt(np.diagonal(self._coefficient_covariance))
            trend = pd.DataFrame({"value": beta[: len(terms)], "se": errors[: len(terms)]}, terms)
            table = pd.concat([table, trend[self._determined]])
        return table.rename_axis("parameter")

    def summary(self) -> pd.DataFrame:
        """The table of `values`, with the standard errors of the covariance parameters and the tests of the terms."""
        table = self.values()
        names = self.kriger.sample.terms
        for label, error in (self._curvature.known if self._curvature else {}).items():
            table.loc[label, "se"] = error
        if self.kriger.mean is not None or self.kriger.is_local:
            return table
        for term in self._tested_terms():
            test = self._test(term)
            rows = [f"beta[{names[column]}]" for column in term.columns if column < len(names)]
            table.loc[rows, ["term_df", "term_F", "term_p"]] = test.df, test.F, test.p
        return table
