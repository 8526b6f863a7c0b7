"""A dip in the density of a running variable at its cutoff.

Such a valley lies between two kinds of rows. An outcome that differs by kind changes fully across
it, so a window must not be wider than the valley.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats

# The floor of a valley is tried at so many widths, each √2 times the last, and of so many steps at
# least if the values lie on a lattice. Its slopes reach three times as far from the cutoff.
WIDTHS, LEAST_STEPS = 7, 4
# The slopes must be so many times as dense as the floor: together, and each on its own. The first
# difference must also be so many standard errors.
RISE, OWN_RISE, LEAST_ERRORS = 1.4, 1.15, 2.5


class Valley(NamedTuple):
    half_width: float
    depth: float  # the lower side's greatest density, over that at the cutoff


def find_valley(margins: Floats, reach: float, step: float) -> Valley | None:
    """Find the narrowest valley within `reach` of zero. `step` is that of any lattice, or 0."""
    values, counts = np.unique(margins, return_counts=True)
    for width in reach / 3 * 2.0 ** (-np.arange(WIDTHS)[::-1] / 2):
        if width < LEAST_STEPS * step:
            continue
        bands = np.digitize(values, width * np.array([-3, -1, 1, 3]))
        # Rows that tie are as noisy as one row of their weight.
        rows, squares = (np.bincount(bands, counts**power, 5)[1:4] for power in (1, 2))
        floor, slopes = rows[1], rows[[0, 2]]
        error = math.sqrt(squares[1] + squares[[0, 2]].sum() / 4)
        rises = slopes.mean() >= RISE * floor and slopes.min() >= OWN_RISE * floor
        if rises and slopes.mean() - floor > LEAST_ERRORS * error:
            edges = np.arange(width, max(reach, 3 * width) + 2 * width, 2 * width)
            peaks = [np.histogram(side * margins, edges)[0].max() for side in (-1, 1)]
            return Valley(float(3 * width), float(min(peaks) / (floor + math.sqrt(floor) + 1)))
    return None
