"""The confidence set of Anderson and Rubin (1949), with any covariance.

An effect b is in the set unless the instruments explain y - b × d. With g(b) their coefficients in
that regression and V(b) the covariance, the set is {b : g(b)' V(b)⁻¹ g(b) <= c}, where c is a
quantile of the χ² distribution with a degree of freedom for each instrument or, with small-sample
corrections, the number of instruments times a quantile of the F distribution.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import eigvals
from scipy.special import chdtri, fdtri

from polarsqps._utils.arrays import Floats
from polarsqps.stats.covariance.definiteness import is_indefinite, repaired_in_any_units
from polarsqps.stats.covariance.wald import wald_statistic


@dataclass(frozen=True)
class ReducedForm:
    """The instruments' coefficients for the residual y - estimate × d, and for d.

    For the effect `estimate + t`, g is `residual - t * stage`, and V is
    `residual_covariance - t * mixed + t² * stage_covariance`.
    """

    estimate: float
    residual: Floats  # (instruments,)
    residual_covariance: Floats
    stage: Floats  # (instruments,)
    stage_covariance: Floats
    mixed: Floats  # the covariance between `residual` and `stage`, plus its transpose
    df: int | None = None  # those of the F distribution's denominator
    invertible: bool = True  # whether V is, so that there is a test
    exact: bool = False  # whether the residual is nothing but rounding
    was_repaired: bool = False

    def repaired(self, residual_errors: Floats, stage_errors: Floats) -> ReducedForm:
        """Repair a two-way form, so that V has no negative eigenvalue at any t.

        If the first stage's own covariance has one, its repair would make the instruments look
        strong, so there is no test. The arguments are the sizes of the two sets of errors.
        """
        if is_indefinite(self.stage_covariance, stage_errors):
            return replace(self, invertible=False)
        half, errors = self.mixed / 2, np.concatenate([residual_errors, stage_errors])
        joint = np.block([[self.residual_covariance, half], [half, self.stage_covariance]])
        if not (is_indefinite(joint, errors) and self._turns_singular()):
            return self
        joint, k = repaired_in_any_units(joint, errors), len(self.stage)
        return replace(
            self,
            residual_covariance=joint[:k, :k],
            stage_covariance=joint[k:, k:],
            mixed=joint[:k, k:] + joint[k:, :k],
            was_repaired=True,
        )

    def _turns_singular(self) -> bool:
        """Whether V does at some t."""
        scaled, zeros = _rescaled(self)[0], np.zeros(len(self.stage))
        return bool(_crossings(replace(scaled, residual=zeros, stage=zeros), critical=1.0))

    def statistic(self, t: float) -> float:
        covariance = self.residual_covariance - t * self.mixed + t * t * self.stage_covariance
        return wald_statistic(self.residual - t * self.stage, covariance)


def anderson_rubin_set(
    form: ReducedForm, level: float, inflation: float = 1.0
) -> tuple[tuple[float, float], ...]:
    """The set's intervals in order. `inflation` multiplies the critical value."""
    count = len(form.stage)
    quantile = chdtri(count, 1 - level) if form.df is None else count * fdtri(count, form.df, level)
    critical = quantile * inflation
    scaled, unit = _rescaled(form)
    ends = _crossings(scaled, critical)
    beyond = 1 + 2 * max(map(abs, ends), default=0.0)
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise([-math.inf, *ends, math.inf]):
        middle = (max(low, -beyond) + min(high, beyond)) / 2
        if scaled.statistic(middle) <= critical:
            continues_last = bool(pieces) and pieces[-1][1] == low
            pieces.append((pieces.pop()[0] if continues_last else low, high))
    return tuple(
        (float(form.estimate + unit * low), float(form.estimate + unit * high))
        for low, high in pieces
    )


def _rescaled(form: ReducedForm) -> tuple[ReducedForm, float]:
    """Rescale the problem so that every coefficient is near 1, and give the unit of t."""
    errors = np.sqrt(np.abs(np.diag(form.residual_covariance))) + 1e-300
    stage_sizes = np.sqrt(form.stage**2 + np.abs(np.diag(form.stage_covariance)))
    unit = float(1 / np.linalg.norm(stage_sizes / errors))
    products = np.outer(errors, errors)
    scaled = ReducedForm(
        estimate=0.0,
        residual=form.residual / errors,
        residual_covariance=form.residual_covariance / products,
        stage=unit * form.stage / errors,
        stage_covariance=unit**2 * form.stage_covariance / products,
        mixed=unit * form.mixed / products,
    )
    return scaled, unit


def _crossings(form: ReducedForm, critical: float) -> list[float]:
    """Every t at which the statistic equals its critical value c, in order.

    There c V(t) - g(t) g(t)' is singular. That is a quadratic eigenvalue problem, so no grid is
    needed and no end is missed.
    """
    g, h = form.residual, form.stage
    constant = critical * form.residual_covariance - np.outer(g, g)
    linear = -critical * form.mixed + np.outer(g, h) + np.outer(h, g)
    quadratic = critical * form.stage_covariance - np.outer(h, h)
    zero, one = np.zeros_like(constant), np.eye(len(g))
    roots = eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, quadratic]])
    )
    return np.sort(roots[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)].real).tolist()
