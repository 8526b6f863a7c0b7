"""Bandwidths chosen from the rows between a cutoff's neighbours.

The default rule, that of Imbens and Kalyanaraman (2012), is here too.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.thresholds.first_step import SideMinimum, side_minimum
from polarsqps.methods.thresholds.jumps import OUTCOME
from polarsqps.methods.thresholds.rows import SortedRows
from polarsqps.stats.local.smoothing import Kernel

# Their C_K, for kernels on [-1, 1].
KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.7019, "epanechnikov": 3.1999}


def choose_bandwidths(
    rows: SortedRows, rule: Callable[[int], float], widest: Floats, order: int, kernel: Kernel
) -> Floats:
    """Choose each cutoff's bandwidth by a rule, and widen it where it holds too few rows.

    Args:
        rule: From a cutoff's place to its bandwidth, or to NaN if it cannot tell.
        widest: (cutoffs,), the distance to the nearer neighbour. It is infinite for a lone cutoff.
    """
    bandwidths = np.where(np.isfinite(widest), widest, 1.0)
    minimum = side_minimum(order)
    for j, (start, middle, stop) in enumerate(rows.spans.tolist()):
        n_below = middle - start
        if min(n_below, stop - middle) < minimum.rows:
            continue
        x = rows.running[start:stop] - rows.cutoffs[j]
        sides = -x[:n_below][::-1], x[n_below:]
        needed = max(0.0, *(_least_bandwidth(distances, minimum) for distances in sides))
        with np.errstate(all="ignore"):
            bandwidth = rule(j)
        extent = max(-x[0], x[-1])
        bandwidth = bandwidth if 0 < bandwidth < extent else extent
        bandwidths[j] = min(max(bandwidth, needed), widest[j])
        if needed > widest[j] and _too_coarse(sides, widest[j], minimum, kernel):
            bandwidths[j] = needed
    return bandwidths


def imbens_kalyanaraman(rows: SortedRows, kernel: Kernel, place: int) -> float:
    """Apply the default rule to the outcome alone, with no covariates, weights or clusters."""
    start, middle, stop = rows.spans[place].tolist()
    x = rows.running[start:stop] - rows.cutoffs[place]
    y = rows.responses[OUTCOME, start:stop]
    return KERNEL_CONSTANTS[kernel.name] * _imbens_kalyanaraman(x, y - y.mean(), middle - start)


def _too_coarse(
    sides: tuple[Floats, Floats], width: float, minimum: SideMinimum, kernel: Kernel
) -> bool:
    """Say whether a bandwidth has rows enough on both sides, but too few distinct scores on one.

    That is so for whole-number cutoffs three apart, where the kernel gives no weight to the third
    value. The bandwidth may then pass the neighbouring cutoff, at which the window still stops.
    """
    inside = [distances[kernel(distances / width) > 1e-12] for distances in sides]
    enough_rows = min(map(len, inside)) >= minimum.rows
    return enough_rows and min(len(np.unique(side)) for side in inside) < minimum.distinct


def _least_bandwidth(distances: Floats, minimum: SideMinimum) -> float:
    """Find a bandwidth that gives weight to enough rows, from one side's ascending distances."""
    changes = np.flatnonzero(distances[1:] != distances[:-1])
    enough = len(distances)
    if len(changes) >= minimum.distinct:
        enough = max(changes[minimum.distinct - 1] + 1, minimum.rows)
    return float(distances[enough] if enough < len(distances) else 1.5 * distances[-1])


def _imbens_kalyanaraman(x: Floats, y: Floats, n_below: int) -> float:
    """Compute [(σ²₋ + σ²₊) / (n f ((m″₊ - m″₋)² + r₋ + r₊))]^(1/5), the rule without C_K.

    At the cutoff, f is the density of x. On each side, σ² is the variance of y, m″ is the curvature
    of its mean, and r regularises for the error in that curvature.

    Args:
        x: (rows,), the running variable, sorted and centred at the cutoff.
        y: (rows,), the outcome.
        n_below: The number of rows below the cutoff.
    """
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
    return float(unit * (sum(variances) / (density * squared_bias * n)) ** 0.2)


def _last_coefficient(columns: list[Floats], y: Floats) -> np.float64:
    """Regress y on the columns and return the last coefficient, or NaN if they are not finite."""
    design = np.array(columns)
    gram = design @ design.T
    if not np.isfinite(gram).all():
        return np.float64(np.nan)
    return np.float64(np.linalg.lstsq(gram, design @ y, rcond=1e-14)[0][-1])
