"""Bandwidths that hold enough rows, and stop at the neighbouring cutoffs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.local.discontinuities.first_step import SideMinimum, side_minimum
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows
from polarsqps.stats.local.smoothing import Kernel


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
