"""Tests that all the coefficients of a term are zero.

Each is Wald's F, with Satterthwaite's degrees of freedom as Fai and Cornelius (1996) extend them to several
coefficients.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from jaxgeo.kriging.standard_errors import Curvature


class WaldTest(NamedTuple):
    """The degrees of freedom, the statistic and the p-value of one test."""

    df: float
    denominator_df: float
    F: float
    p: float

    @classmethod
    def of(
        cls, contrasts: np.ndarray, beta: np.ndarray, covariance: np.ndarray, curvature: Curvature | None
    ) -> "WaldTest":
        """Test that some (q, p) contrasts of β are all zero. Their estimates must be uncorrelated.

        `covariance` is that of the estimate `beta`. Without a `curvature`, the covariance parameters count as known,
        and the denominator degrees of freedom are infinite.
        """
        count = len(contrasts)
        variances = np.einsum("qa,ab,qb->q", contrasts, covariance, contrasts)
        statistic = float(np.mean((contrasts @ beta) ** 2 / variances))
        dof = np.inf
        if curvature is not None and curvature.known:
            size = len(beta)
            slopes = np.einsum("qa,kab,qb->qk", contrasts, curvature.slopes[:, :size, :size], contrasts)
            # Each contrast has Satterthwaite's degrees of freedom. They are combined so as to match the mean of F.
            each = 2 * variances**2 / np.maximum(np.einsum("qk,kl,ql->q", slopes, curvature.covariance, slopes), 1e-300)
            mean = np.mean(1 + 2 / (each - 2)) if each.min() > 2 else np.inf
            dof = 2 + 2 / max(mean - 1, 1e-12) if np.isfinite(mean) else max(each.min(), 1.0)
        return cls(count, dof, statistic, float(fdtrc(count, min(dof, 1e9), statistic)))


def contrasts_for(design: np.ndarray, columns: Collection[int], covariance: np.ndarray, rank: int) -> np.ndarray:
    """The `rank` uncorrelated contrasts that vary most, among the coefficients in some `columns` of the design.

    Variation is measured by the values that the term takes at the rows of the data. A penalised smooth is tested in as
    many directions as it has effective degrees of freedom (Wood 2013).
    """
    columns = list(columns)
    root = np.asarray(np.linalg.qr(design[:, columns], mode="r"))
    directions = np.linalg.eigh(root @ covariance[np.ix_(columns, columns)] @ root.T)[1][:, ::-1][:, :rank]
    contrasts = np.zeros((directions.shape[1], len(covariance)))
    contrasts[:, columns] = directions.T @ root
    return contrasts


def effective_rank(covariance: np.ndarray, variance: float) -> float:
    """The effective degrees of freedom of penalised coefficients, from their posterior and prior variances."""
    shrunk = np.eye(len(covariance)) - covariance / max(variance, 1e-30)
    return float(2 * np.trace(shrunk) - (shrunk**2).sum())
