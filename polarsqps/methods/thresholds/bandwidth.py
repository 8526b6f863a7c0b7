"""The bandwidth of Imbens and Kalyanaraman (2012), on the rows between a cutoff's neighbours."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.thresholds.first_step import SortedRows, fewest_rows
from polarsqps.stats.smoothing import Kernel

# Their C_K, for kernels on [-1, 1].
CONSTANTS = {"triangular": 3.4375, "uniform": 2.7019, "epanechnikov": 3.1999}


def default_bandwidths(rows: SortedRows, room: Floats, order: int, shape: Kernel) -> Floats:
    """The rule's bandwidth, widened where it holds too few scores, and at most `room`."""
    widths, (fewest, distinct) = np.where(np.isfinite(room), room, 1.0), fewest_rows(order)
    for j, (start, middle, stop) in enumerate(rows.spans.tolist()):
        below = middle - start
        if min(below, stop - middle) < fewest:
            continue
        x, y = rows.x[start:stop] - rows.cutoffs[j], rows.responses[0, start:stop]
        needed = 0.0
        for side in (-x[:below][::-1], x[below:]):
            steps = np.flatnonzero(side[1:] != side[:-1])
            enough = max(steps[distinct - 1] + 1, fewest) if len(steps) >= distinct else len(side)
            needed = max(needed, side[enough] if enough < len(side) else 1.5 * side[-1])
        with np.errstate(all="ignore"):
            width = CONSTANTS[shape.name] * _rule(x, y - y.mean(), below)
        extent = max(-x[0], x[-1])
        widths[j] = min(max(width if 0 < width < extent else extent, needed), room[j])
    return widths


def _rule(x: Floats, y: Floats, below: int) -> float:
    """Without the kernel's constant. `x` is sorted and centred at the cutoff."""
    unit, n = x.std(), len(x)
    x = x / unit
    sides = (-x[:below][::-1], y[:below][::-1]), (x[below:], y[below:])
    pilot = 1.84 * n**-0.2
    near = [max(int(np.searchsorted(u, pilot, "right")), 4) for u, _ in sides]
    covered = sum(min(max(pilot, u[3]), u[-1]) for u, _ in sides)
    density = sum(near) / (n * covered)
    variances = [v[:count].var(ddof=1) for (_, v), count in zip(sides, near, strict=True)]
    third = 6 * _last_coefficient([np.ones(n), x >= 0, x, x * x, x * x * x], y)
    curvatures, penalty = [], 0.0
    for (u, v), variance in zip(sides, variances, strict=True):
        width = min(u[-1], 3.56 * (variance / (density * third**2 * len(u))) ** (1 / 7))
        count = max(int(np.searchsorted(u, width, "right")), 4)
        width, u = max(width, u[3]), u[:count]
        curvatures.append(2 * _last_coefficient([np.ones(count), u, u * u], v[:count]))
        penalty += 2160 * variance / (count * width**4)
    bend = (curvatures[1] - curvatures[0]) ** 2 + penalty
    return float(unit * (sum(variances) / (density * bend * n)) ** 0.2)


def _last_coefficient(columns: list[Floats], y: Floats) -> np.float64:
    design = np.array(columns)
    gram = design @ design.T
    if not np.isfinite(gram).all():
        return np.float64(np.nan)
    return np.float64(np.linalg.lstsq(gram, design @ y, rcond=1e-14)[0][-1])
