"""Wider intervals, where the normal approximation would cover too seldom."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.bounds.dose_sample import (
    SIGNS,
    BoundEstimates,
    DoseSample,
    kernel_weights,
    pseudo_outcome,
)

# The overlap of two windows is measured on about this many evenly spaced quantiles of the dose.
QUANTILES = 4_000
# With so many outcomes beyond a heap, the normal interval stands as it is.
ENOUGH_EVENTS = 100


def interval_adjustments(
    sample: DoseSample, bounds: BoundEstimates, bandwidths: Floats, level: float, *, picked: bool
) -> Floats:
    """(doses, 2): how far to move each end of each interval outward.

    `picked` says that the data chose the one sufficient dose.
    """
    adjustments = _for_rare_outcomes(sample, bounds, bandwidths, level)
    if picked and not sample.all_selected:
        adjustments += _for_a_picked_dose(sample, bounds, bandwidths, level)
    return adjustments


def _for_rare_outcomes(
    sample: DoseSample, bounds: BoundEstimates, bandwidths: Floats, level: float
) -> Floats:
    """Widen the intervals where most outcomes at a dose share one value, and few lie beyond it.

    The standard error of a rare event's share is smallest in the very samples that have too few
    events, and zero in those that have none. Wilson's (1927) interval takes the variance at the
    interval's end instead. So does this, for events of any size, such as earnings that are mostly
    zero.
    """
    adjustments = np.zeros((len(bandwidths), 2))
    if not len(sample.heaps):
        return adjustments
    seen, critical = sample.take(sample.selected), ndtri((1 + level) / 2)
    for j, bandwidth in enumerate(bandwidths):
        weights = seen.weighted(kernel_weights(seen.dose - seen.grid[j], bandwidth))
        y, weights = seen.y[weights != 0], weights[weights != 0] / weights.sum()
        heap = np.quantile(y, 0.5, method="inverted_cdf")
        if 2 * np.count_nonzero(y == heap) < len(y):
            continue
        for side, sign in enumerate(SIGNS):
            sizes = np.maximum(sign * (seen.y - heap), 0)  # of events, at every dose
            if not sizes.any() or np.count_nonzero(sign * (y - heap) > 0) >= ENOUGH_EVENTS:
                continue
            # The bound's variance grows by this much for each unit by which the bound moves out.
            growth = (sizes @ sizes / sizes.sum()) * (weights @ weights) / bounds.kept[j]
            shift, margin = critical**2 * growth / 2, critical * bounds.variances[j, side] ** 0.5
            adjustments[j, side] = shift + np.hypot(margin, shift) - margin
    return adjustments


def _for_a_picked_dose(
    sample: DoseSample, bounds: BoundEstimates, bandwidths: Floats, level: float
) -> Floats:
    """Widen the intervals in case the wrong dose was picked as sufficient.

    The paper trims nothing at the dose where the fewest are seen. If in truth fewer are seen at
    another, the identified set there is no point. So a sufficient dose is allowed the trimming that
    it would need if selection at some other dose were as low as a one-sided test cannot reject.
    """
    shares, variances = bounds.selection, bounds.selection_variances
    loadings = _covariance_factor(sample, bandwidths, variances)
    adjustments = np.zeros((len(bandwidths), 2))
    for j in np.flatnonzero(bounds.sufficient).tolist():
        gap_variances = variances + variances[j] - 2 * (loadings * loadings[j]).sum(axis=1)
        lowest = np.delete(shares - ndtri(level) * np.sqrt(np.maximum(gap_variances, 0)), j).min()
        if lowest < shares[j]:
            kept = max(lowest / shares[j], 0.01)
            adjustments[j] = bounds.sufficient[j] * _trimming_shifts(sample, j, bandwidths[j], kept)
    return adjustments


def _covariance_factor(sample: DoseSample, bandwidths: Floats, variances: Floats) -> Floats:
    """(doses, quantiles): F such that F F' approximates the covariance of the shares selected."""
    quantiles = np.sort(sample.dose)[:: 1 + len(sample.dose) // QUANTILES]
    windows = np.array(
        [kernel_weights(quantiles - d, h) for d, h in zip(sample.grid, bandwidths, strict=True)]
    )
    lengths = np.sqrt(np.square(windows).sum(axis=1))
    windows *= (np.sqrt(variances) / np.maximum(lengths, 1e-300))[:, None]
    return windows


def _trimming_shifts(sample: DoseSample, j: int, bandwidth: float, kept: float) -> Floats:
    """(2,): how far the mean at dose j falls and rises when only the share `kept` remains."""
    weights = sample.weighted(kernel_weights(sample.dose - sample.grid[j], bandwidth))
    weights = weights * sample.selected
    y, weights = sample.y[weights > 0], weights[weights > 0]
    cuts = np.quantile(y, [kept, 1 - kept], weights=weights, method="inverted_cdf")
    gaps = [pseudo_outcome(y, cut, kept, sign) - y for cut, sign in zip(cuts, SIGNS, strict=True)]
    return np.abs(np.average(gaps, axis=1, weights=weights))
