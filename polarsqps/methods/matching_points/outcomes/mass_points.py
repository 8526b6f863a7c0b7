"""Bounds on a quantile at which some level's outcome is at a mass point, as a censored one is.

The nonseparable model reads each row's rank from its outcome. Rows that share a value hide their
ranks, so the equations of such a quantile have no solution for any level. What still holds is that
quantiles rise, and the worst-case bounds of Manski (1994).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.outcomes.gmm_estimates import OutcomeEstimate
from polarsqps.methods.matching_points.outcomes.system import EquationSystem


def bound_unsolved(
    system: EquationSystem,
    quantiles: Floats,
    estimates: Sequence[OutcomeEstimate | None],
    confidence_level: float,
) -> list[OutcomeEstimate]:
    """Replace each None among the estimates of the sorted `quantiles` by bounds."""
    critical = float(ndtri((1 + confidence_level) / 2))
    intervals = np.empty((len(quantiles), 2, system.propensities.shape[1]))
    for interval, quantile, estimate in zip(intervals, quantiles, estimates, strict=True):
        if estimate is None:
            interval[:] = _worst_case_bounds(system, quantile, critical)
        else:
            margins = critical * np.sqrt(np.diag(estimate.covariance))
            interval[:] = estimate.outcomes - margins, estimate.outcomes + margins
    lows = np.maximum.accumulate(intervals[:, 0], axis=0)
    highs = np.minimum.accumulate(intervals[::-1, 1], axis=0)[::-1]
    return [
        estimate or _bounded(np.sort([low, high], axis=0))
        for estimate, low, high in zip(estimates, lows, highs, strict=True)
    ]


def _bounded(bounds: Floats) -> OutcomeEstimate:
    """An estimate from (2, levels) bounds. A level has a value only if its bounds meet."""
    outcomes = np.where(bounds[0] == bounds[1], bounds[0], np.nan)
    return replace(OutcomeEstimate.missing(len(outcomes)), outcomes=outcomes, bounds=bounds)


def _worst_case_bounds(system: EquationSystem, quantile: float, critical: float) -> Floats:
    """(2, levels): the quantiles if the rows of other levels would all lie above, or all below."""
    keys = [key for key in system.equations if key[0] == 0]
    masses = np.concatenate([one for key in keys for one in system.curves[key].mass_points])
    observed = np.concatenate([system.windows[key].y for key in keys])
    # A mass point at an end of the outcome's range is taken as its limit.
    lows = np.where(observed.min() in masses, observed.min(), -np.inf)
    highs = np.where(observed.max() in masses, observed.max(), np.inf)
    for key in keys:
        window, curves = system.windows[key], system.curves[key]
        variance = quantile * (1 - quantile) * window.design_effect / window.effective_size
        margin = critical * np.sqrt(variance)
        shares = np.maximum(window.propensities, 1e-12)
        least, most = 1 - (1 - quantile + margin) / shares, (quantile + margin) / shares
        lows = np.maximum(lows, np.where(least > 0, curves.inverse(least), -np.inf))
        highs = np.minimum(highs, np.where(most < 1, curves.inverse(most), np.inf))
    bounds = np.array([lows, highs])
    for mass in masses:  # the curves lean very slightly where they would jump
        bounds[np.abs(bounds - mass) <= 1e-6 * np.ptp(observed)] = mass
    return bounds
