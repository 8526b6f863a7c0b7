"""What the usual picture of a discontinuity shows: binned means, and the fit on each side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.thresholds.record import ThresholdsRecord
from polarsqps.stats.sampling import group_sums

REACH = 2  # how many bandwidths from the cutoff the bins go
CURVE_POINTS = 50


@dataclass(frozen=True)
class BinnedSide:
    """One side of a cutoff. A first row holds scores, and a second the response."""

    means: Floats  # (2, bins)
    mass: Floats  # (bins,), the rows in each, or their weight
    curve: Floats  # (2, points), from the cutoff outwards


def binned_sides(fit: ThresholdsRecord, place: int, response: int, bins: int) -> list[BinnedSide]:
    """Describe a response below and above a usable cutoff.

    Covariates are held at their mean in the window, so that the two curves end the estimated jump
    apart. Bins stop halfway to a neighbouring cutoff, whose own bins go on from there.
    """
    rows, step, groups = fit.rows, fit.step, fit.schedule.groups
    cutoffs, slopes = rows.cutoffs[step.usable], step.slopes[place]
    j = np.flatnonzero(step.usable)[place]
    cutoff, width = cutoffs[place], fit.tidy["bandwidth"][int(place)]
    sides = rows.side_fits(j, step.windows[j], width, fit.glance["order"][0], fit.kernel)
    totals = sum(rows.covariates[:, side.part] @ side.weights for side in sides)
    level = slopes[response] @ totals / sum(side.weights.sum() for side in sides)
    spans, found = rows.spans[j], []
    for k, (sign, side) in enumerate(zip((-1, 1), sides, strict=True)):
        values = rows.net_responses(side.part, slopes)[response] + level
        along = sign * np.linspace(0, 1, CURVE_POINTS)
        curve = np.polynomial.polynomial.polyval(along, side.projection @ values)

        part = slice(spans[k], spans[k + 1])
        scores = rows.running[part]
        shown = np.abs(scores - cutoff) <= REACH * width
        neighbour = place + sign
        if 0 <= neighbour < len(cutoffs) and groups[neighbour] == groups[place]:
            halfway = (cutoff + cutoffs[neighbour]) / 2
            shown &= scores < halfway if sign > 0 else scores >= halfway
        weights = np.ones(len(scores)) if rows.weights is None else rows.weights[part]
        points = np.array([scores, rows.net_responses(part, slopes)[response] + level])
        numbers = np.floor(np.abs(scores[shown] - cutoff) * bins / width + 1e-9).astype(np.int64)
        mass = np.asarray(np.bincount(numbers, weights[shown]), dtype=np.float64)
        sums = group_sums(numbers, (points * weights)[:, shown])
        means = sums[:, mass > 0] / mass[mass > 0]
        found.append(
            BinnedSide(means, mass[mass > 0], np.array([cutoff + side.unit * along, curve]))
        )
    return found
