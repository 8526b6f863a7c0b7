"""The default bandwidth at each dose."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.sample import REACH, Bounds, Sample, kernel

UNDERSMOOTH = 0.8
# Bandwidths to try, as shares of h₁, and the most bias that one may have, in standard errors.
LADDER = 0.8 ** np.arange(16)
MOST_BIAS = 0.35
# Outcomes that a window keeps, if h₁ has so many.
FEWEST = 30
BINS = 512


def choose_widths(sample: Sample, estimate: Callable[[Floats], Bounds]) -> Floats:
    """0.8 times the lesser of the two bounds' bandwidths of least MSE (section 4), within a limit.

    That rule measures the bias between h₁ and √5 h₁. It misses a bend inside h₁, and the larger
    bias of a lopsided window, as at the least dose, which is often the sufficient one.
    """
    pilot = np.full(len(sample.grid), sample.pilot)
    narrow, wide = estimate(pilot), estimate(REACH * pilot)
    bias = (wide.values - narrow.values) / 4  # at h₁, since it grows as h²
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(narrow.variances / (4 * bias**2), nan=1.0).min(axis=1) ** 0.2
    order = np.argsort(sample.dose)
    doses, seen = sample.dose[order], sample.selected[order]
    outcomes, selection = (doses[seen], sample.y[order][seen]), (doses, seen.astype(np.float64))
    widths = []
    for dose, ratio in zip(sample.grid, ratios, strict=True):
        limit = min(_limit(*pair, dose, sample.pilot) for pair in (outcomes, selection))
        at = np.searchsorted(outcomes[0], dose)
        nearest = np.sort(np.abs(outcomes[0][max(at - FEWEST, 0) : at + FEWEST] - dose))[:FEWEST]
        least = max(nearest[-1] / (0.8 * REACH * sample.pilot), LADDER[-1])
        widths.append(min(max(min(UNDERSMOOTH * ratio, limit), least), 1))
    return pilot * widths


def _limit(doses: Floats, values: Floats, dose: float, pilot: float) -> float:
    """The widest step of the ladder at which a kernel mean has little bias, if the values follow a
    local quadratic. `doses` is sorted."""
    reach = REACH * pilot
    edges = np.unique(np.searchsorted(doses, np.linspace(dose - reach, dose + reach, BINS + 1)))
    if len(edges) < 4:
        return 1.0
    near, starts, counts = slice(edges[0], edges[-1]), edges[:-1] - edges[0], np.diff(edges)
    values = values[near] - values[near].mean()
    u = (np.add.reduceat(doses[near], starts) / counts - dose) / pilot
    means, design = np.add.reduceat(values, starts) / counts, np.vander(u, 3)
    root = np.sqrt(counts * kernel(u, 1.0))
    fit = np.linalg.lstsq(design * root[:, None], means * root)[0]
    noise = np.mean(np.square(values - np.repeat(design @ fit, counts)))
    for step in LADDER:
        weights = kernel(u, step)
        bias = (counts * weights) @ (design @ fit - fit[-1])
        if bias**2 <= MOST_BIAS**2 * noise * (counts @ weights**2):
            break
    return float(step)
