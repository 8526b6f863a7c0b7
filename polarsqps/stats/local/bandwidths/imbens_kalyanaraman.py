"""The bandwidth of Imbens and Kalyanaraman (2012)."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.local.discontinuities.jump_estimates import OUTCOME
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows
from polarsqps.stats.local.smoothing import Kernel

# Their C_K, for kernels on [-1, 1].
KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.7019, "epanechnikov": 3.1999}


def imbens_kalyanaraman(rows: SortedRows, kernel: Kernel, place: int) -> float:
    """Compute C_K [(σ²₋ + σ²₊) / (n f ((m″₊ - m″₋)² + r₋ + r₊))]^(1/5) for one cutoff.

    At the cutoff, f is the density of x. On each side, σ² is the variance of y, m″ is the curvature
    of its mean, and r regularises for the error in that curvature. The rule reads the outcome
    alone, with no covariates, weights or clusters.
    """
    start, middle, stop = rows.spans[place].tolist()
    x, y = rows.running[start:stop] - rows.cutoffs[place], rows.responses[OUTCOME, start:stop]
    y, n_below = y - y.mean(), middle - start
    unit, n = x.std(), len(x)
    x = x / unit
    # Each side is its distances u from the cutoff, ascending, and its outcomes v.
    sides = (-x[:n_below][::-1], y[:n_below][::-1]), (x[n_below:], y[n_below:])

    pilot = 1.84 * n**-0.2
    counts = [max(int(np.searchsorted(u, pilot, "right")), 4) for u, _ in sides]
    covered = sum(min(max(pilot, u[3]), u[-1]) for u, _ in sides)
    density = sum(counts) / (n * covered)
    variances = [v[:count].var(ddof=1) for (_, v), count in zip(sides, counts, strict=True)]

    above: Floats = np.repeat([0.0, 1.0], [n_below, n - n_below])
    third_derivative = 6 * _last_coefficient([np.ones(n), above, x, x * x, x * x * x], y)
    curvatures = []
    regularisation = 0.0
    for (u, v), variance in zip(sides, variances, strict=True):
        width = min(u[-1], 3.56 * (variance / (density * third_derivative**2 * len(u))) ** (1 / 7))
        count = max(int(np.searchsorted(u, width, "right")), 4)
        width = max(width, u[3])
        near = u[:count]
        curvatures.append(2 * _last_coefficient([np.ones(count), near, near * near], v[:count]))
        regularisation += 2160 * variance / (count * width**4)

    squared_bias = (curvatures[1] - curvatures[0]) ** 2 + regularisation
    rule = unit * (sum(variances) / (density * squared_bias * n)) ** 0.2
    return KERNEL_CONSTANTS[kernel.name] * float(rule)


def _last_coefficient(columns: list[Floats], y: Floats) -> np.float64:
    """Regress y on the columns and return the last coefficient, or NaN if they are not finite."""
    design = np.array(columns)
    gram = design @ design.T
    if not np.isfinite(gram).all():
        return np.float64(np.nan)
    return np.float64(np.linalg.lstsq(gram, design @ y, rcond=1e-14)[0][-1])
