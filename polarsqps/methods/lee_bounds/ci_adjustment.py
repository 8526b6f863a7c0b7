"""An allowance for having picked the wrong sufficient dose.

The paper trims nothing at the dose where the fewest are seen. If in truth fewer are seen at
another, the identified set there is no point, and a point's interval would cover it too seldom.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.sample import SIGNS, Bounds, Sample, kernel, pseudo_outcome

# Evenly spaced quantiles of the dose, on which the overlap of two windows is measured.
PROBES = 4_000


def allowances(sample: Sample, bounds: Bounds, widths: Floats, level: float) -> Floats:
    """(doses, 2): how far each interval must widen, if selection at some other dose were as low as
    a one-sided test cannot reject."""
    found, (shares, variances) = np.zeros((len(widths), 2)), bounds.selection.T
    probes = np.sort(sample.dose)[:: 1 + len(sample.dose) // PROBES]
    windows = np.array([kernel(probes - d, h) for d, h in zip(sample.grid, widths, strict=True)])
    lengths = np.sqrt(np.square(windows).sum(axis=1))
    windows *= (np.sqrt(variances) / np.maximum(lengths, 1e-300))[:, None]
    for j in np.flatnonzero(bounds.sufficient).tolist():
        spread = variances + variances[j] - 2 * (windows * windows[j]).sum(axis=1)
        lowest = np.delete(shares - ndtri(level) * np.sqrt(np.maximum(spread, 0)), j).min()
        if lowest < shares[j]:
            kept = max(lowest / shares[j], 0.01)
            found[j] = bounds.sufficient[j] * _half_widths(sample, j, widths[j], kept)
    return found


def _half_widths(sample: Sample, j: int, width: float, kept: float) -> Floats:
    weights = kernel(sample.dose - sample.grid[j], width) * sample.selected
    y, weights = sample.y[weights > 0], weights[weights > 0]
    cuts = np.quantile(y, [kept, 1 - kept], weights=weights, method="inverted_cdf")
    gaps = [pseudo_outcome(y, cut, kept, sign) - y for cut, sign in zip(cuts, SIGNS, strict=True)]
    return np.abs(np.average(gaps, axis=1, weights=weights))
