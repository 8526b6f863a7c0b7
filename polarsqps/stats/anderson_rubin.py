"""The confidence set of Anderson and Rubin (1949), with any covariance.

An effect b is in the set unless the instruments explain y - b × d. With g(b) their coefficients in
that regression and V(b) the covariance, the set is {b : g(b)' V(b)⁻¹ g(b) <= c}, where c is a
quantile of the χ² distribution with a degree of freedom for each instrument.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.wald import wald_statistic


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

    def statistic(self, t: float) -> float:
        covariance = self.residual_covariance - t * self.mixed + t * t * self.stage_covariance
        return wald_statistic(self.residual - t * self.stage, covariance)


def anderson_rubin_set(
    form: ReducedForm, level: float, inflation: float = 1.0
) -> tuple[tuple[float, float], ...]:
    """The set's intervals in order. `inflation` multiplies the critical value."""
    from scipy.special import chdtri

    critical = chdtri(len(form.stage), 1 - level) * inflation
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
    """The same problem in units that bring every coefficient near 1, and the unit of t."""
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
    from scipy.linalg import eigvals

    g, h = form.residual, form.stage
    constant = critical * form.residual_covariance - np.outer(g, g)
    linear = -critical * form.mixed + np.outer(g, h) + np.outer(h, g)
    quadratic = critical * form.stage_covariance - np.outer(h, h)
    zero, one = np.zeros_like(constant), np.eye(len(g))
    roots = eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, quadratic]])
    )
    return np.sort(roots[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)].real).tolist()
