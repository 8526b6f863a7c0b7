"""The choice of a bandwidth for one moving input.

The widest is 7.5 × spread × n^(-1/5). The choice walks up a ladder to it, and stops below the first
bandwidth that fails either of two tests. In the window itself, local linear and local quadratic
fits must agree. In a pilot window √8 times as wide, where it is easier to see, neither side may
need a cubic term, since that term is the bias of the local quadratic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps import input_text
from polarsqps.methods.qps.recentred.boundary import (
    MOST_DISAGREEMENT,
    Boundary,
    Choice,
    Rung,
    curvature_warning,
)
from polarsqps.methods.qps.recentred.cutoff_windows import (
    AT_ATOM,
    CUTOFF,
    DISTANCE,
    EQUIVALENT_KERNELS,
    JUMP,
    REACH,
    CutoffWindow,
)
from polarsqps.methods.qps.recentred.instrument import Instrument
from polarsqps.methods.qps.recentred.manipulation import density_jump_at_cutoffs
from polarsqps.methods.qps.recentred.regression import (
    InstrumentedRows,
    InstrumentFit,
    fit_instrument,
)
from polarsqps.methods.qps.recentred.study import Study
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import ScoreSets
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums
from polarsqps.stats.regression.least_squares import TwoStageFit

SPREADS = 7.5
# The ladder has four rungs to each halving of the bandwidth. A pilot window is six rungs up.
RUNGS, PILOT_RUNGS = 18, 6
# Limits on the root of the χ² of the two cubic terms: in the top rungs, and in those below, where a
# needless step down costs more.
TOP_RUNGS, TOP_CUBIC, LOWER_CUBIC = 4, 3.0, 4.5
# Each side of a window needs so many rows and values. With three values there is an estimate, but
# nothing by which to check it.
LEAST_ROWS, LEAST_VALUES = 25, 4
LEAST_STEPS = LEAST_VALUES + 0.5
# With fewer rows on a side, a test's far tail is nothing like the normal's.
LEAST_TESTED_ROWS = 100
# The share of the bandwidth that may be empty beside the cutoff, beyond a lattice's own step.
MOST_EMPTY = 0.15
MOST_CUTOFFS = 10
BINS = 2048


@dataclass(frozen=True)
class CutoffFacts:
    """What the sample shows of the cutoffs and of the rows' distances from them."""

    running: str
    dtype: pl.DataType  # of the running variable
    scale: float  # the unit of delta
    top: float  # the widest bandwidth that may be chosen
    widest: float  # rows beyond it are not kept
    step: float  # the usual gap between neighbouring distances
    reach: float  # that of a typical row's cutoff
    cutoffs: Floats
    cutoff_range: tuple[float, float]
    atom_at_cutoff: bool

    @classmethod
    def of(
        cls,
        scores: ScoreSets,
        *,
        running: str,
        dtype: pl.DataType,
        scale: float,
        deltas: Sequence[float],
        rows_per_sampled: float,
    ) -> CutoffFacts | None:
        """The facts from a sample's scores, or None if no row has a cutoff on its line."""
        has_cutoff = np.isfinite(scores[DISTANCE])
        usable = has_cutoff & (scores[AT_ATOM] == 0)
        if not usable.any():
            return None
        distances, side = scores[DISTANCE][usable], np.sign(scores[JUMP][usable])
        signed = distances * side
        quartiles = np.diff(np.quantile(signed, [0.25, 0.75])).item() / 1.349
        spread = min(signed.std(), quartiles) or signed.std() or scale
        top = SPREADS * spread * (len(signed) * rows_per_sampled) ** -0.2
        step = _lattice_step(signed[distances <= 4 * top], resolution=1e-7 * spread)
        top = max(top, LEAST_STEPS * step)
        enough = math.ceil(2 * LEAST_ROWS / rows_per_sampled)
        for own in (distances[side > 0], distances[side < 0]):
            if len(own):
                top = max(top, np.sort(own)[:enough][-1] / 2)
        cutoffs = np.unique(scores[CUTOFF][usable])
        atoms = scores[DISTANCE][has_cutoff & ~usable]
        return cls(
            running=running,
            dtype=dtype,
            scale=scale,
            top=float(top),
            widest=max(deltas) * scale if deltas else float(top * 2 ** (PILOT_RUNGS / 4)),
            step=step,
            reach=float(np.quantile(scores[REACH][usable], 0.5, method="lower")),
            cutoffs=cutoffs if len(cutoffs) <= MOST_CUTOFFS else np.empty(0),
            cutoff_range=(cutoffs[0], cutoffs[-1]),
            atom_at_cutoff=bool((atoms <= max(1.01 * step, top / 100)).any()),
        )

    def window(self, bandwidth: float, rows: int) -> CutoffWindow:
        return CutoffWindow(
            delta=bandwidth / self.scale,
            rows=rows,
            running=self.running,
            bandwidth=bandwidth,
            cutoffs=self.cutoffs,
            cutoff_range=self.cutoff_range,
        )


def _lattice_step(positions: Floats, resolution: float) -> float:
    """The median gap between distinct positions, if rows often share one, and otherwise 0."""
    gaps = np.diff(np.sort(positions))
    distinct = gaps[gaps > resolution]
    if not len(distinct) or len(distinct) > len(gaps) / 2:
        return 0.0
    return float(np.median(distinct))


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


class _SideFit(NamedTuple):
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
    def of(cls, bins: _Bins, bandwidth: float) -> _SideFit:
        bins = bins.within(bandwidth)
        u = bins.w_distance / bins.w / bandwidth
        powers = np.vander(u, 4, increasing=True)
        products = (powers.T * ((1 - u) * bins.w)) @ powers
        solvers = [
            np.linalg.pinv(products[:size, :size], rcond=1e-12) @ (powers[:, :size].T * (1 - u))
            for size in (2, 3, 4)
        ]
        kernels = np.array([solver[0] for solver in solvers])
        fitted = powers @ (solvers[2] @ bins.w_e)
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


class _WindowFit(NamedTuple):
    bandwidth: float
    below: _SideFit  # the side that is not recommended
    above: _SideFit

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
        """Between the linear and the quadratic jump, in standard errors."""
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


def _ratio(contrast: Floats, values: Floats, covariances: Floats) -> float:
    variance = (covariances @ contrast @ contrast).max()
    return float(abs(contrast @ values) / math.sqrt(variance)) if variance > 0 else 0.0


@dataclass(frozen=True)
class CutoffBoundary(Boundary):
    facts: CutoffFacts
    near: Passes[ScoredRows]
    delta: float | None

    def choose(self, study: Study) -> Choice:
        facts = self.facts
        widest = facts.widest if self.delta is None else self.delta * facts.scale
        window = facts.window(widest, rows=0)
        rows = self.near.total(lambda part: int(np.count_nonzero(window.keeps(part.scores))))
        linear = replace(window, rows=rows, order=1)
        self._require_values(linear)
        pilot = fit_instrument(study, Instrument(linear))
        sums = pilot.passes.total(partial(_bin_sums, pilot.solution, widest))
        below, above = map(_Bins._make, sums)
        bandwidths = widest * 2.0 ** (-np.arange(PILOT_RUNGS + RUNGS) / 4)
        fits = [_WindowFit(h, _SideFit.of(below, h), _SideFit.of(above, h)) for h in bandwidths[:1]]
        if self.delta is None:
            for h in bandwidths[1:]:
                if not (fit := _WindowFit(h, _SideFit.of(below, h), _SideFit.of(above, h))).usable:
                    break
                fits.append(fit)
        inflation = _design_effect(pilot, fits[min(PILOT_RUNGS, len(fits) - 1)])
        chosen, biased = _walk_up(fits, math.sqrt(inflation))
        fit_there = fit_instrument(study, Instrument(facts.window(chosen.bandwidth, chosen.rows)))
        ladder = []
        for fit in fits[min(PILOT_RUNGS, len(fits) - 1) :]:
            jump, first_stage = fit.shift()
            if first_stage:
                estimate = pilot.effect + jump / first_stage
                variance = inflation * fit.variance / first_stage**2
                ladder.append(Rung(fit.bandwidth / facts.scale, estimate, variance))
        warnings = self._warnings(chosen)
        if biased and self.delta is None:
            warnings.append(curvature_warning(pilot.outline.outcome.names[0]))
        return Choice(fit_there, ladder, warnings)

    def _require_values(self, window: CutoffWindow) -> None:
        """A quadratic on each side needs three values there."""
        occupied = self.near.total(partial(_occupied_bins, window))
        values = np.count_nonzero(occupied, axis=1).min()
        if values < LEAST_VALUES - 1 and occupied.sum(axis=1).min() > values:
            raise EstimationError(
                f"Input {self.facts.running!r} has too few values to tell a jump from a slope: "
                f"{values} on one side of the cutoff, where 3 are needed. Use a finer measure of "
                "it, or a wider delta if you gave one."
            )

    def _warnings(self, chosen: _WindowFit) -> list[str]:
        name, warnings = self.facts.running, []
        if chosen.values < LEAST_VALUES:
            warnings.append(
                f"Input {name!r} has only {chosen.values} values on one side of the cutoff, too "
                "few to check that the jump is not a bend. Use a finer measure of it if you can."
            )
        empty = max(chosen.below.nearest, chosen.above.nearest)
        if empty > MOST_EMPTY * chosen.bandwidth + self.facts.step:
            gap = input_text.width(empty, self.facts.dtype, ".3g")
            warnings.append(
                f"Too few rows lie near the boundary: on one side, no value of {name!r} is within "
                f"{gap} of the cutoff. The estimate extrapolates across that gap."
            )
        if self.facts.atom_at_cutoff:
            warnings.append(
                f"Many rows have one value of {name!r} at the cutoff. They are left out, as an "
                "atom. If people chose that value, their neighbours may be selected too."
            )
        return warnings

    def manipulation(self, cluster: Sequence[str]) -> float | None:
        facts = self.facts
        bandwidth = min(facts.top, facts.widest, facts.reach)
        return density_jump_at_cutoffs(self.near, bandwidth, facts.step)


def _walk_up(fits: Sequence[_WindowFit], error_factor: float) -> tuple[_WindowFit, bool]:
    """The chosen fit among those from the widest down, and whether even the narrowest is biased."""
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


def _bins(scores: ScoreSets, bandwidth: float) -> Indices:
    """Each row's bin, with those of the recommended side after the others."""
    within_side = np.minimum((scores[DISTANCE] * (BINS / bandwidth)).astype(np.int64), BINS - 1)
    return np.asarray(within_side + BINS * (scores[JUMP] > 0))


def _occupied_bins(window: CutoffWindow, part: ScoredRows) -> Indices:
    inside = window.keeps(part.scores)
    scores = {name: part.scores[name][inside] for name in (DISTANCE, JUMP)}
    return np.bincount(_bins(scores, window.bandwidth), minlength=2 * BINS).reshape(2, BINS)


def _row_weights(found: InstrumentedRows) -> Floats:
    size, given = np.abs(found.rows.source.scores[JUMP]), found.rows.design.weights
    return size if given is None else size * given


def _bin_sums(pilot: TwoStageFit, bandwidth: float, found: InstrumentedRows) -> Floats:
    """(2 sides, the fields of `_Bins`, bins)"""
    scores, w = found.rows.source.scores, _row_weights(found)
    bins, w_e = _bins(scores, bandwidth), w * pilot.main_residuals(found.design)
    treatment = found.design.endogenous.values[:, 0]
    terms = (None, w, w * scores[DISTANCE], w_e, w * treatment, w * w, w * w_e, w_e * w_e)
    sums = np.array([np.bincount(bins, term, 2 * BINS) for term in terms], np.float64)
    return sums.reshape(-1, 2, BINS).transpose(1, 0, 2)


def _design_effect(pilot: InstrumentFit, fit: _WindowFit) -> float:
    """The factor by which clustering raises the variance of the jump in one window."""
    ways = len(pilot.settings.cluster)
    if not ways:
        return 1.0
    terms = pilot.passes.then(partial(_jump_terms, pilot.solution, fit))
    (clustered,), _ = covariance_of_sums(
        terms.map, lambda some: some, sums=1, ways=ways, spill_rows=pilot.outline.rows
    )
    unclustered = terms.total(lambda some: np.square(some.values).sum())
    return max(1.0, float(clustered.item() / unclustered)) if unclustered else 1.0


def _jump_terms(pilot: TwoStageFit, fit: _WindowFit, found: InstrumentedRows) -> list[Summands]:
    scores, polyval = found.rows.source.scores, np.polynomial.polynomial.polyval
    u, above = np.minimum(scores[DISTANCE] / fit.bandwidth, 1), scores[JUMP] > 0
    fitted = np.where(above, polyval(u, fit.above.quadratic), polyval(u, fit.below.quadratic))
    kernel = np.where(above, 1, -1) * (1 - u) * polyval(u, EQUIVALENT_KERNELS[2])
    terms = kernel * _row_weights(found) * (pilot.main_residuals(found.design) - fitted)
    return [Summands(terms[None], found.rows.clusters)]
