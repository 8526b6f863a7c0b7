"""The boundary for one moving input, with the bandwidth that `pretests` chooses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils import temporal
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.estimators.cutoffs.sorting import density_jump_at_cutoffs
from polarsqps.methods.qps.estimators.cutoffs.windows import (
    AT_ATOM,
    CUTOFF,
    DISTANCE,
    JUMP,
    REACH,
    CutoffWindow,
    View,
    as_they_are,
)
from polarsqps.methods.qps.estimators.recentred.boundary import (
    Boundary,
    Choice,
    ConditionFit,
    Fitter,
    Rung,
    curvature_warning,
)
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import InstrumentedRows
from polarsqps.methods.qps.inputs import input_text
from polarsqps.methods.qps.inputs.sharing import Sharing, rows_per_point
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import ScoreSets
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums
from polarsqps.stats.local.bandwidths import pretests
from polarsqps.stats.local.bandwidths.pretests import LEAST_VALUES, NearRows, WindowFit
from polarsqps.stats.regression.least_squares import TwoStageFit

# The share of the bandwidth that may be empty beside the cutoff, beyond a lattice's own step.
MOST_EMPTY = 0.15
# Where values are dense, less may be empty: no more than would elsewhere hold so many of them.
MOST_MISSED = 25
MOST_CUTOFFS = 10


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
    subject: str  # what a message calls the running variable
    place: str = "the boundary"  # what a message calls the cutoffs
    sharing: Sharing | None = None
    view: View = as_they_are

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
        sharing: Sharing | None,
        adapts: bool,
    ) -> CutoffFacts | None:
        """Read the facts from a sample's scores. Return None if no row's line has a cutoff.

        Args:
            adapts: Whether to widen a window that a skewed running variable makes too narrow.
        """
        has_cutoff = np.isfinite(scores[DISTANCE])
        usable = has_cutoff & (scores[AT_ATOM] == 0)
        if not usable.any():
            return None
        distances, sides = scores[DISTANCE][usable], np.sign(scores[JUMP][usable])
        points = rows_per_sampled / rows_per_point(sharing)
        top, step = pretests.top_bandwidth(distances, sides, points, unit=scale, guard=adapts)
        cutoffs = np.unique(scores[CUTOFF][usable])
        atoms = scores[DISTANCE][has_cutoff & ~usable]
        return cls(
            running=running,
            dtype=dtype,
            scale=scale,
            top=top,
            widest=max(deltas) * scale if deltas else top * pretests.PILOT_RATIO,
            step=step,
            reach=float(np.quantile(scores[REACH][usable], 0.5, method="lower")),
            cutoffs=cutoffs if len(cutoffs) <= MOST_CUTOFFS else np.empty(0),
            cutoff_range=(cutoffs[0], cutoffs[-1]),
            atom_at_cutoff=bool((atoms <= max(1.01 * step, top / 100)).any()),
            subject=repr(running),
            sharing=sharing,
        )

    def no_wider_than(self, bandwidth: float) -> CutoffFacts:
        top = min(self.top, max(bandwidth, pretests.LEAST_STEPS * self.step))
        return replace(self, top=top, widest=top * pretests.PILOT_RATIO)

    def window(self, bandwidth: float, rows: int) -> CutoffWindow:
        return CutoffWindow(
            delta=bandwidth / self.scale,
            rows=rows,
            running=self.running,
            bandwidth=bandwidth,
            cutoffs=self.cutoffs,
            cutoff_range=self.cutoff_range,
            sharing=self.sharing,
            view=self.view,
        )


@dataclass(frozen=True)
class CutoffBoundary(Boundary):
    facts: CutoffFacts
    near: Passes[ScoredRows]
    delta: float | None
    # A quadratic needs three values on each side, and a check of it needs one more.
    least_values: int = LEAST_VALUES - 1

    def choose(self, fitter: Fitter) -> Choice:
        self._require_values()
        facts, widest = self.facts, self._widest
        window = facts.window(widest, rows=0)
        rows = self.near.total(lambda part: int(np.count_nonzero(window.keeps(part.scores))))
        linear = replace(window, rows=rows, order=1)
        pilot = fitter.in_window(linear)
        sums = pilot.passes.total(partial(_bin_sums, facts.view, pilot.solution, widest))
        fits = pretests.fit_ladder(sums, widest, only_widest=self.delta is not None)
        candidates = pretests.candidates(fits)
        inflation = _design_effect(facts.view, pilot, candidates[0])
        chosen, biased = pretests.walk_up(fits, math.sqrt(inflation))
        window = facts.window(chosen.bandwidth, chosen.rows)
        ladder = []
        for fit in candidates:
            jump, first_stage = fit.shift()
            if first_stage:
                estimate = pilot.effect + jump / first_stage
                variance = inflation * fit.variance / first_stage**2
                ladder.append(Rung(fit.bandwidth / facts.scale, estimate, variance))
        warnings = self._warnings(chosen)
        if biased and self.delta is None:
            warnings.append(curvature_warning(pilot.outline.outcome.names[0], facts.place))
        unit, ticks = "", 1
        if facts.dtype.is_temporal():
            unit, ticks = "days", temporal.ticks_per_day(facts.dtype)
        reach = max(facts.top, chosen.bandwidth) if self.delta is None else chosen.bandwidth
        label, there = _label(window, facts.dtype), fitter.in_window(window)
        own = ConditionFit(
            label,
            (facts.running,),
            unit,
            chosen.bandwidth / ticks,
            window.delta,
            there,
            window,
            reach,
        )
        return Choice(window, there, ladder, warnings, [own])

    @property
    def _widest(self) -> float:
        return self.facts.widest if self.delta is None else self.delta * self.facts.scale

    def too_few_values(self) -> int:
        """Count the values on a side whose rows share too few of them, or give 0 if none does."""
        occupied = self.near.total(partial(_occupied_bins, self.facts.window(self._widest, rows=0)))
        values = int(np.count_nonzero(occupied, axis=1).min())
        return values if values < min(self.least_values, occupied.sum(axis=1).min()) else 0

    def _require_values(self) -> None:
        if values := self.too_few_values():
            raise EstimationError(
                f"There are too few values of {self.facts.subject} to tell a jump from a slope: "
                f"{values} on one side of the cutoff, where {self.least_values} are needed. Use a "
                "finer measure of it, or a wider delta if you gave one."
            )

    def _warnings(self, chosen: WindowFit) -> list[str]:
        name, warnings = self.facts.subject, []
        if chosen.values < LEAST_VALUES:
            warnings.append(
                f"There are only {chosen.values} values of {name} on one side of the cutoff, too "
                "few to check that the jump is not a bend. Use a finer measure of it if you can."
            )
        side = max(chosen.below, chosen.above, key=lambda side: side.nearest)
        empty, most = side.nearest, min(MOST_EMPTY, MOST_MISSED / max(side.values, 1))
        if empty > most * chosen.bandwidth + self.facts.step:
            gap = input_text.width(empty, self.facts.dtype, ".3g")
            warnings.append(
                f"Too few rows lie near the boundary: on one side, no value of {name} is within "
                f"{gap} of the cutoff. The estimate extrapolates across that gap."
            )
        if self.facts.atom_at_cutoff:
            warnings.append(
                f"Many rows have one value of {name} at the cutoff. They are left out, as an "
                "atom. If people chose that value, their neighbours may be selected too."
            )
        return warnings

    def manipulation(self, cluster: Sequence[str]) -> float | None:
        facts = self.facts
        bandwidth = min(facts.top, facts.widest, facts.reach)
        return density_jump_at_cutoffs(
            self.near.then(partial(_viewed, facts.view)), bandwidth, facts.step
        )


def _label(window: CutoffWindow, dtype: pl.DataType) -> str:
    cutoffs = [input_text.value(cutoff, dtype, ".10g") for cutoff in window.cutoffs_shown()]
    return f"{window.running} at {', '.join(cutoffs) or 'each of its cutoffs'}"


def _viewed(view: View, part: ScoredRows) -> list[ScoredRows]:
    return [ScoredRows(part.columns, view(part.scores))]


def _occupied_bins(window: CutoffWindow, part: ScoredRows) -> Indices:
    inside, scores = window.keeps(part.scores), window.view(part.scores)
    distances, above = scores[DISTANCE][inside], scores[JUMP][inside] > 0
    return pretests.bin_counts(distances, above, window.bandwidth)


def _near_rows(view: View, pilot: TwoStageFit, found: InstrumentedRows) -> NearRows:
    scores, given = view(found.rows.source.scores), found.rows.design.weights
    size = np.abs(scores[JUMP])
    return NearRows(
        distances=scores[DISTANCE],
        above=scores[JUMP] > 0,
        weights=size if given is None else size * given,
        residuals=pilot.main_residuals(found.design),
        treatment=found.design.endogenous.values[:, 0],
    )


def _bin_sums(view: View, pilot: TwoStageFit, bandwidth: float, found: InstrumentedRows) -> Floats:
    return pretests.bin_sums(_near_rows(view, pilot, found), bandwidth)


def _design_effect(view: View, pilot: Regression, fit: WindowFit) -> float:
    """The factor by which clustering raises the variance of the jump in one window."""
    ways = len(pilot.settings.cluster)
    if not ways:
        return 1.0
    terms = pilot.passes.then(partial(_jump_terms, view, pilot.solution, fit))
    (clustered,), _ = covariance_of_sums(
        terms.map, lambda some: some, sums=1, ways=ways, spill_rows=pilot.outline.rows
    )
    unclustered = terms.total(lambda some: np.square(some.values).sum())
    return max(1.0, float(clustered.item() / unclustered)) if unclustered else 1.0


def _jump_terms(
    view: View, pilot: TwoStageFit, fit: WindowFit, found: InstrumentedRows
) -> list[Summands]:
    return [Summands(fit.influence(_near_rows(view, pilot, found))[None], found.rows.clusters)]
