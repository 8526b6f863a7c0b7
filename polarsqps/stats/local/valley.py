"""A dip in the density of a running variable at its cutoff.

Such a valley lies between two kinds of rows. An outcome that differs by kind changes fully across
it, so a window must not be wider than the valley.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Flags, Floats

BINS = 16
# The valley ends where there are so many times as many rows as at the cutoff.
RIM = 2.0


class Valley(NamedTuple):
    half_width: float
    depth: float  # the lower side's greatest density, over that at the cutoff


def find_valley(distances: Floats, above: Flags, reach: float, step: float) -> Valley | None:
    """Look within `reach` of the cutoff. `step` is that of any lattice of distances, or 0."""
    width = max(step, reach / BINS if not step else step * math.ceil(reach / BINS / step))
    if (bins := int(reach / width)) < 3:
        return None
    places = ((distances + step / 4) / width).astype(np.int64)
    counts = np.array(
        [np.bincount(places[side & (places < bins)], minlength=bins) for side in (above, ~above)]
    )
    # Neither a chance dip at the cutoff nor a single heap beside it makes a valley.
    floor = counts[:, 0].mean() + 2 * math.sqrt(counts[:, 0].mean() / 2) + 1
    levels = np.minimum(counts[:, 1:], counts[:, :-1])
    if not (rims := levels >= RIM * floor).any(axis=1).all():
        return None
    half_width = width * (rims.argmax(axis=1).mean() + 1)
    return Valley(float(half_width), float(levels.max(axis=1).min() / floor))
