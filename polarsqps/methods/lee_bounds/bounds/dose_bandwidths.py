"""The default bandwidth at each dose."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.bounds.dose_sample import (
    REACH,
    BoundEstimates,
    DoseSample,
    kernel_weights,
)

UNDERSMOOTH = 0.8
# Bandwidths to try, as shares of the pilot, and the most bias allowed, in standard errors.
CANDIDATES = 0.8 ** np.arange(16)
MOST_BIAS = 0.35
# A window keeps this many outcomes, if the pilot's window has so many. As far as the bias allows,
# it keeps as many that differ from a heap such as zero, without which it seems to have no variance.
FEWEST_IN_WINDOW = 30
BINS = 512


def choose_bandwidths(sample: DoseSample, estimate: Callable[[Floats], BoundEstimates]) -> Floats:
    """(doses,): 0.8 times the bandwidth of least mean squared error (section 4), within limits.

    The paper's rule measures the bias between the pilot h₁ and √5 h₁. It misses a bend inside h₁,
    and the larger bias of a lopsided window, as at the least dose, which is often the sufficient
    one. So the bandwidth shrinks further until the bias is small in both the outcome and the share
    selected, so long as enough outcomes remain. It never exceeds the pilot.
    """
    pilot = np.full(len(sample.grid), sample.pilot)
    optimal = _mse_optimal_shares(narrow=estimate(pilot), wide=estimate(REACH * pilot))
    order = np.argsort(sample.dose)
    doses, seen = sample.dose[order], sample.selected[order]
    seen_doses, outcomes, selection = doses[seen], sample.y[order][seen], seen.astype(np.float64)
    off_heaps = [seen_doses[outcomes != heap] for heap in sample.heaps]
    counted = [one for one in off_heaps if len(one)] or [seen_doses]
    shares = []
    for dose, share in zip(sample.grid, optimal, strict=True):
        most = min(
            _low_bias_share(seen_doses, outcomes, dose, sample.pilot),
            _low_bias_share(doses, selection, dose, sample.pilot),
        )
        least = _least_share(seen_doses, dose, sample.pilot)
        varied = max(_least_share(one, dose, sample.pilot) for one in counted)
        shares.append(min(max(min(max(UNDERSMOOTH * share, varied), most), least), 1))
    return pilot * shares


def _mse_optimal_shares(narrow: BoundEstimates, wide: BoundEstimates) -> Floats:
    """(doses,): (variance / 4 bias²)^(1/5), a share of the pilot. The lesser of two is taken."""
    bias = (wide.values - narrow.values) / 4  # at h₁, since it grows as h²
    with np.errstate(all="ignore"):
        return np.nan_to_num(narrow.variances / (4 * bias**2), nan=1.0).min(axis=1) ** 0.2


def _least_share(seen_doses: Floats, dose: float, pilot: float) -> float:
    """The share of the pilot that keeps enough outcomes in the window. `seen_doses` is sorted."""
    at = np.searchsorted(seen_doses, dose)
    neighbours = seen_doses[max(at - FEWEST_IN_WINDOW, 0) : at + FEWEST_IN_WINDOW]
    distances = np.sort(np.abs(neighbours - dose))[:FEWEST_IN_WINDOW]
    return max(distances[-1] / (0.8 * REACH * pilot), CANDIDATES[-1])


def _low_bias_share(doses: Floats, values: Floats, dose: float, pilot: float) -> float:
    """The widest of `CANDIDATES` at which a kernel mean of the values has little bias.

    The bias is that of a local quadratic, which is fitted to means in bins, or of a line if only
    two bins have rows. `doses` is sorted.
    """
    reach = REACH * pilot
    edges = np.unique(np.searchsorted(doses, np.linspace(dose - reach, dose + reach, BINS + 1)))
    if len(edges) < 3:
        return 1.0
    near, starts, counts = slice(edges[0], edges[-1]), edges[:-1] - edges[0], np.diff(edges)
    values = values[near] - values[near].mean()
    distances = (np.add.reduceat(doses[near], starts) / counts - dose) / pilot
    means, design = (
        np.add.reduceat(values, starts) / counts,
        np.vander(distances, min(3, len(counts))),
    )
    root_weights = np.sqrt(counts * kernel_weights(distances, 1.0))
    quadratic = np.linalg.lstsq(design * root_weights[:, None], means * root_weights)[0]
    noise = np.mean(np.square(values - np.repeat(design @ quadratic, counts)))
    for share in CANDIDATES:
        weights = kernel_weights(distances, share)
        bias = (counts * weights) @ (design @ quadratic - quadratic[-1])
        if bias**2 <= MOST_BIAS**2 * noise * (counts @ weights**2):
            break
    return float(share)
