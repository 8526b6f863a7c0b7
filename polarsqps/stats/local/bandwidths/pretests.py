"""The widest bandwidth at which a local quadratic jump shows no sign of bias.

The widest is 7.5 × spread × n^(-1/5). The choice walks up a ladder to it, and stops below the first
bandwidth that fails either of two tests. In the window itself, local linear and local quadratic
fits must agree. In a pilot window √8 times as wide, where it is easier to see, neither side may
need a cubic term, since that term is the bias of the local quadratic.

The rows enter only through `bin_sums`, which can be added up over the parts of a table.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtri

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps.stats.local.polynomials import fit_polynomial
from polarsqps.stats.local.smoothing import EQUIVALENT_KERNELS, spread
from polarsqps.stats.sampling import group_sums

SPREADS = 7.5
# The ladder has four rungs to each halving of the bandwidth. A pilot window is six rungs up.
RUNGS, PILOT_RUNGS = 18, 6
PILOT_RATIO = 2 ** (PILOT_RUNGS / 4)
# A window is too wide once its estimates of orders 1 and 2 differ by so many standard errors.
MOST_DISAGREEMENT = 4.0
# Limits on the root of the χ² of the two cubic terms: in the top rungs, and in those below, where a
# needless step down costs more.
TOP_RUNGS, TOP_CUBIC, LOWER_CUBIC = 4, 3.0, 4.5
# Each side of a window needs so many rows and values. With three values there is an estimate, but
# nothing by which to check it.
LEAST_ROWS, LEAST_VALUES = 25, 4
LEAST_STEPS = LEAST_VALUES + 0.5
# With fewer rows on a side, a test's far tail is nothing like the normal's.
LEAST_TESTED_ROWS = 100
BINS = 2048
# A window has collapsed if the side with fewer rows calls for one that is so many times as wide.
# That side needs so many rows in the sample. The wider one ends this far toward the other's median.
COLLAPSE, LEAST_SAMPLED, BULK = 4.0, 5, 0.9


class NearRows(NamedTuple):
    """Some rows near a cutoff. Every array is (rows,)."""

    distances: Floats  # from the cutoff, on either side
    above: Flags  # whether a row is on the side to which the jump leads
    weights: Floats
    residuals: Floats  # of the outcome, from a pilot fit
    treatment: Floats


def top_bandwidth(
    distances: Floats, sides: Floats, rows_per_sampled: float, unit: float, *, guard: bool = False
) -> tuple[float, float]:
    """Return the widest bandwidth that may be chosen, and the step of any lattice of distances.

    Args:
        distances: (rows,), from the cutoff, in a sample of the rows.
        sides: (rows,), -1 below the cutoff and 1 above it.
        unit: The spread to assume if the distances have none.
        guard: Whether to widen a window that is narrow only because most rows lie far away.
    """
    signed = distances * sides
    scale = spread(signed) or unit
    top = SPREADS * scale * (len(signed) * rows_per_sampled) ** -0.2
    if guard and (local := _local_bandwidth(distances, sides, rows_per_sampled)) > COLLAPSE * top:
        top = local
    step = _lattice_step(signed[distances <= 4 * top], resolution=1e-7 * scale)
    top = max(top, LEAST_STEPS * step)
    enough = math.ceil(2 * LEAST_ROWS / rows_per_sampled)
    for own in (distances[sides > 0], distances[sides < 0]):
        if len(own):
            top = max(top, np.sort(own)[:enough][-1] / 2)
    return float(top), step


def _local_bandwidth(distances: Floats, sides: Floats, rows_per_sampled: float) -> float:
    """Apply the rule as if both sides were like the one with fewer rows.

    The window then ends before it reaches the bulk of the rows on the other side.
    """
    fewer, more = sorted((distances[sides > 0], distances[sides < 0]), key=len)
    if len(fewer) < LEAST_SAMPLED:
        return 0.0
    scale = np.median(fewer) / ndtri(0.75)
    bandwidth = SPREADS * scale * (2 * len(fewer) * rows_per_sampled) ** -0.2
    return float(min(bandwidth, BULK * np.median(more)))


def _lattice_step(positions: Floats, resolution: float) -> float:
    """The median gap between distinct positions, if rows often share one, and otherwise 0."""
    gaps = np.diff(np.sort(positions))
    distinct = gaps[gaps > resolution]
    if not len(distinct) or len(distinct) > len(gaps) / 2:
        return 0.0
    return float(np.median(distinct))


def bin_counts(distances: Floats, above: Flags, widest: float) -> Indices:
    """(2 sides, bins): the rows in each narrow bin of distance."""
    return np.bincount(_bins(distances, above, widest), minlength=2 * BINS).reshape(2, BINS)


def bin_sums(rows: NearRows, widest: float) -> Floats:
    """(2 sides, sums, bins): all that `fit_ladder` needs of some rows within `widest`."""
    w, w_e = rows.weights, rows.weights * rows.residuals
    terms = np.ones(len(w)), w, w * rows.distances, w_e, w * rows.treatment, w * w, w * w_e, w_e**2
    sums = group_sums(_bins(rows.distances, rows.above, widest), terms, 2 * BINS)
    return sums.reshape(-1, 2, BINS).transpose(1, 0, 2)


def _bins(distances: Floats, above: Flags, widest: float) -> Indices:
    """Each row's bin, with those above the cutoff after the others."""
    within_side = np.minimum((distances * (BINS / widest)).astype(np.int64), BINS - 1)
    return np.asarray(within_side + BINS * above)


class _Bins(NamedTuple):
    """Sums over one side's rows in narrow bins of distance. w is a weight and e a residual."""

    rows: Floats
    w: Floats
    w_distance: Floats
    w_e: Floats
    w_treatment: Floats
    ww: Floats
    ww_e: Floats
    ww_ee: Floats

    def within(self, bandwidth: float) -> _Bins:
        """The bins that have rows and lie inside the window."""
        inside = self.w_distance < bandwidth * self.w
        return _Bins._make(field[inside] for field in self)


class _BinnedFit(NamedTuple):
    """Local polynomials of orders 1 to 3 on one side of the cutoff, at one bandwidth."""

    rows: int
    values: int
    intercepts: Floats  # (3,), for the residual
    treatment: float  # the quadratic's intercept for the treatment
    # (2, 3, 3): that of `intercepts`, robust and then for errors of one variance. A test takes the
    # greater, since a curve can pass through a few rows of high leverage and hide their errors.
    covariances: Floats
    nearest: float  # the least distance of any row
    quadratic: Floats  # (3,), its coefficients for the residual

    @classmethod
    def of(cls, bins: _Bins, bandwidth: float) -> _BinnedFit:
        bins = bins.within(bandwidth)
        u = bins.w_distance / bins.w / bandwidth
        fits = [fit_polynomial(u, (1 - u) * bins.w, k, may_be_singular=True) for k in (1, 2, 3)]
        solvers = [fit.projection / bins.w for fit in fits]  # for the bins' sums, not their means
        kernels = np.array([solver[0] for solver in solvers])
        fitted = solvers[2] @ bins.w_e @ fits[2].powers
        squares = (bins.ww_ee - 2 * fitted * bins.ww_e + fitted**2 * bins.ww).clip(min=0)
        rows, evened = int(bins.rows.sum()), bins.ww * squares.sum() / (bins.ww.sum() or 1)
        covariances = np.array([(kernels * one) @ kernels.T for one in (squares, evened)])
        return cls(
            rows=rows,
            values=len(u),
            intercepts=kernels @ bins.w_e,
            treatment=float(kernels[1] @ bins.w_treatment),
            covariances=covariances * rows / max(rows - 4, 1),
            nearest=float(u.min(initial=1) * bandwidth),
            quadratic=solvers[1] @ bins.w_e,
        )


class WindowFit(NamedTuple):
    """The polynomials on both sides of the cutoff, at one bandwidth."""

    bandwidth: float
    below: _BinnedFit
    above: _BinnedFit

    @property
    def rows(self) -> int:
        return self.below.rows + self.above.rows

    @property
    def values(self) -> int:
        return min(self.below.values, self.above.values)

    @property
    def usable(self) -> bool:
        return min(self.below.rows, self.above.rows) >= LEAST_ROWS and self.values >= LEAST_VALUES

    @property
    def variance(self) -> float:
        return float(self.below.covariances[0, 1, 1] + self.above.covariances[0, 1, 1])

    def disagreement(self) -> float:
        """The gap between the linear and the quadratic jump, in standard errors."""
        if min(self.below.rows, self.above.rows) < LEAST_TESTED_ROWS:
            return 0.0
        jumps = self.above.intercepts - self.below.intercepts
        return _ratio(
            np.array([1.0, -1, 0]), jumps, self.below.covariances + self.above.covariances
        )

    def cubic(self) -> float:
        """The root of the χ² statistic that neither side needs a cubic term."""
        sides = [one for one in (self.below, self.above) if one.rows >= LEAST_TESTED_ROWS]
        contrast = np.array([0.0, 1, -1])
        return math.hypot(*(_ratio(contrast, one.intercepts, one.covariances) for one in sides))

    def shift(self) -> tuple[float, float]:
        """The jump in the residual, and the jump in the treatment."""
        jump = self.above.intercepts[1] - self.below.intercepts[1]
        return float(jump), self.above.treatment - self.below.treatment

    def influence(self, rows: NearRows) -> Floats:
        """(rows,): each row's share of the error in the quadratic jump, up to a common factor."""
        u, above = np.minimum(rows.distances / self.bandwidth, 1), rows.above
        fitted = np.where(above, polyval(u, self.above.quadratic), polyval(u, self.below.quadratic))
        kernel = np.where(above, 1, -1) * (1 - u) * polyval(u, EQUIVALENT_KERNELS[2])
        return np.asarray(kernel * rows.weights * (rows.residuals - fitted))


def _ratio(contrast: Floats, values: Floats, covariances: Floats) -> float:
    variance = (covariances @ contrast @ contrast).max()
    return float(abs(contrast @ values) / math.sqrt(variance)) if variance > 0 else 0.0


def fit_ladder(sums: Floats, widest: float, *, only_widest: bool = False) -> list[WindowFit]:
    """Fit the window `widest`, and then each narrower one until the rows are too few."""
    below, above = map(_Bins._make, sums)
    fits: list[WindowFit] = []
    for width in widest * 2.0 ** (-np.arange(1 if only_widest else PILOT_RUNGS + RUNGS) / 4):
        fit = WindowFit(width, _BinnedFit.of(below, width), _BinnedFit.of(above, width))
        if fits and not fit.usable:
            break
        fits.append(fit)
    return fits


def candidates(fits: Sequence[WindowFit]) -> Sequence[WindowFit]:
    """Return the fits of a ladder that may be chosen. The wider ones serve only as pilots."""
    return fits[min(PILOT_RUNGS, len(fits) - 1) :]


def walk_up(fits: Sequence[WindowFit], error_factor: float) -> tuple[WindowFit, bool]:
    """Choose among the fits of a ladder, and say whether even the narrowest is biased.

    `error_factor` multiplies the standard errors, to allow for clusters.
    """
    chosen = fits[-1]
    if chosen.disagreement() > MOST_DISAGREEMENT * error_factor:
        return chosen, True
    for rung in reversed(range(PILOT_RUNGS, len(fits) - 1)):
        most_cubic = TOP_CUBIC if rung < PILOT_RUNGS + TOP_RUNGS else LOWER_CUBIC
        if (
            fits[rung].disagreement() > MOST_DISAGREEMENT * error_factor
            or fits[rung - PILOT_RUNGS].cubic() > most_cubic * error_factor
        ):
            break
        chosen = fits[rung]
    return chosen, False
