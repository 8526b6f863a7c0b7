"""Tables that bound an input's values over balls of one radius among its normal scores.

They stand in for the map between values and normal scores, which is slow to apply to every draw of
a large table. All that they assume of that map is that it never falls.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.draws.quantiles import QuantileMap

# The tables for a narrower ball would be too long.
LEAST_RADIUS = 2.0**-8
# There are lines for the normal scores up to this size.
FARTHEST = 6.0
# The map is read at so many points to a radius, and a new line starts at every so many of them.
POINTS, STRIDE = 128, 32
# The values whose normal scores are within this size are cut into so many cells of equal width.
SPAN, CELLS = 3.3, 1 << 13
# A normal score below that of any value.
BELOW_ALL = -200.0


class Line(NamedTuple):
    """At an offset t from each ball's centre, an input is within `error` of `level + slope * t`."""

    level: Any
    slope: Any
    error: Any


class Lines:
    """For any ball, a straight line that follows the map across it."""

    def __init__(self, quantiles: QuantileMap, radius: float) -> None:
        step = radius / POINTS
        self._spacing, self._middle = STRIDE * step, int(FARTHEST / (STRIDE * step))
        half, last = POINTS + STRIDE // 2 + 1, self._middle * STRIDE
        values = quantiles.map_back(
            np.arange(-last - half, last + half + 1, dtype=np.float64) * step
        )
        windows = sliding_window_view(values, 2 * half + 1)[::STRIDE]
        rise = (windows[:, -1] - windows[:, 0]) / (2 * half)
        residuals = windows - rise[:, None] * np.arange(-half, half + 1)
        # Between two points, the map and the line each lie between their values there.
        low, high = residuals.min(axis=1) - rise, residuals.max(axis=1) + rise
        self._table = np.array([(low + high) / 2, rise / step, (high - low) / 2])
        self._table[:, [0, -1]] = np.nan

    def at(self, normal_scores: Floats) -> Line:
        """The lines for balls with these centres. They are NaN for a centre that is too far out."""
        nearest = np.rint(normal_scores / self._spacing)
        places = np.nan_to_num(nearest + self._middle).astype(np.intp)
        level, slope, error = self._table.take(places, axis=1, mode="clip")
        return Line(level + slope * (normal_scores - nearest * self._spacing), slope, error)


class Reach:
    """Bounds on a row's own value and on those of its draws, found without its normal score."""

    def __init__(self, quantiles: QuantileMap, radius: float) -> None:
        least, greatest = quantiles.map_back(np.array([-SPAN, SPAN]))
        # A cell is many roundings wide, and its bounds hold for the cell on either side as well.
        self._width = max((greatest - least) / CELLS, 1e-12 * max(-least, greatest), 1e-300)
        self._start = least - 3 * self._width
        edges = self._start + self._width * np.arange(-1, CELLS + 8)
        below, above = edges[:-3], edges[3:]
        lowest = np.where(below > quantiles.knots[0], quantiles.normal_scores(below), BELOW_ALL)
        highest = quantiles.normal_scores(np.nextafter(above, np.inf))
        low = np.minimum(below, quantiles.map_back(lowest - radius))
        self._table = np.array([low, np.maximum(above, quantiles.map_back(highest + radius))])
        self.magnitude = float(np.abs(self._table).max())
        self._table[:, [0, -1]] = np.nan

    def of(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds, which are NaN for a missing or far outlying value."""
        cells = (values - self._start) / self._width
        places = np.fmin(np.fmax(cells, 0, out=cells), 2 * CELLS, out=cells).astype(np.intp)
        low, high = self._table
        return low.take(places, mode="clip"), high.take(places, mode="clip")
