"""Two-stage least squares with a recentred instrument.

With weights w and instrument γ / w, the moment is Σ γ e = 0, and the controls are partialled out
with weights w. A term such as z:x becomes (γ / w) x.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.kept_terms import KeptTerms, kept_terms
from polarsqps.methods.qps.prepare import prepare
from polarsqps.methods.qps.recentred.controls import InputControls
from polarsqps.methods.qps.recentred.instrument import Instrument
from polarsqps.methods.qps.recentred.study import Study, StudyRows
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.passes import Passes
from polarsqps.stats.covariance.small_sample import SmallSample, counted_effects, nested
from polarsqps.stats.regression.design import Design, Selection
from polarsqps.stats.regression.least_squares import TwoStageFit, solve
from polarsqps.stats.regression.moments import Moments
from polarsqps.stats.regression.partialling import Partialling, Scatter
from polarsqps.stats.regression.standard_errors import Estimates, estimate

# With fewer rows on either side of the recommendation, there is no estimate.
LEAST_ROWS = 10
# The normal approximation needs about so many rows on each side, and so many of equal weight.
FEW_ROWS, FEW_EFFECTIVE_ROWS = 30, 12
# One of our controls is left out if the formula's own leave less than this share of its variance.
# Otherwise their coefficients would be lost in its collinearity.
NOVELTY = 0.01


class InstrumentedRows(NamedTuple):
    """Some rows, with the design that is fitted to them."""

    rows: StudyRows
    design: Design
    controls: Floats  # (controls, rows), or none once they are partialled out


@dataclass(frozen=True)
class InstrumentFit:
    """A solved regression, which can give its covariance and its residuals."""

    instrument: Instrument
    rows: Passes[StudyRows]  # for work that needs none of our controls, which are slow to make
    passes: Passes[InstrumentedRows]
    partial_out: Callable[[StudyRows], InstrumentedRows]  # gives a piece of `passes`
    solution: TwoStageFit
    outline: Design
    sides: tuple[int, int]  # the rows with z = 0, and with z = 1
    controls: int  # how many of ours were used
    settings: Settings
    terms: KeptTerms
    effects: int  # how many fixed effects were absorbed
    singletons: int  # rows that were left out for being alone in an absorbed group

    def each_design(self, work: Callable[[Design, Sequence[pl.Series]], Any]) -> Iterator[Any]:
        return self.passes.map(partial(_on_design, work))

    @cached_property
    def estimates(self) -> Estimates:
        settings, rows = self.settings, self.outline.rows
        small_sample = SmallSample(rows, self.controls + self.effects, has_leverage=True)
        return estimate(
            self.solution,
            self.each_design,
            settings.cov,
            ways=len(settings.cluster),
            spill_rows=rows,
            small_sample=small_sample if settings.small_sample else None,
        )

    @property
    def first_treatment(self) -> int:
        """Its position among the terms."""
        return len(self.outline.terms) - len(self.outline.endogenous.names)

    @property
    def effect(self) -> float:
        return float(self.solution.main.coefficients[self.first_treatment])

    def influence(self, rows: StudyRows) -> Floats:
        """Each row's share of the error of `effect`."""
        conditions = self.solution.conditions(self.partial_out(rows).design, ())
        bread = self.solution.main.bread[self.first_treatment]
        return np.asarray((bread @ conditions.instruments) * conditions.residuals[0])


def fit_instrument(study: Study, instrument: Instrument) -> InstrumentFit:
    """One pass finds how to partial out our controls, and another solves for the coefficients."""
    instrumented = partial(_instrumented, instrument, study.controls)
    study_rows = study.read(instrument)
    passes = study_rows.then(lambda rows: [instrumented(rows)])
    summary = None
    for more in passes.map(_Summary.of):
        summary = more if summary is None else summary.merge(more)
    sides = (0, 0) if summary is None else summary.sides
    _require_both_sides(sides, instrument)
    assert summary is not None
    partialling = _partialling(summary)
    passes = passes.then(lambda rows: [_partialled(partialling, rows)])
    moments = reduce(Moments.merge, passes.map(lambda rows: Moments.of(rows.design)))
    prepare(moments.outline)
    terms = kept_terms(moments, before=summary.scatter)
    moments, selection = moments.select(terms.selection), terms.selection
    return InstrumentFit(
        instrument=instrument,
        rows=study_rows,
        passes=passes.then(lambda rows: [_selected(selection, rows)]),
        partial_out=lambda rows: _selected(selection, _partialled(partialling, instrumented(rows))),
        solution=solve(moments),
        outline=moments.outline,
        sides=sides,
        controls=len(partialling.used),
        settings=study.settings,
        terms=terms,
        effects=summary.effects,
        singletons=summary.singletons,
    )


def _instrumented(
    instrument: Instrument, inputs: InputControls, rows: StudyRows
) -> InstrumentedRows:
    scores, written = rows.source.scores, rows.design
    weights = instrument.weights(scores)
    recentred = instrument.gamma(scores, rows.z) / weights
    values = rows.if_zero + (rows.if_one - rows.if_zero) * recentred[:, None]
    design = replace(
        written,
        instruments=replace(written.instruments, values=values),
        written=written.instruments,
        weights=weights if written.weights is None else weights * written.weights,
        leverage=np.zeros(len(weights)),
    )
    window = instrument.window
    controls = [] if window is None else window.controls(scores)
    without = None if window is None or instrument.trial_rows else window.running
    controls += inputs.build(rows.source.columns, fitted_rows=instrument.rows, without=without)
    stacked = np.array(controls, np.float64).reshape(len(controls), len(weights))
    found = InstrumentedRows(rows, design, stacked)
    return _absorbed(found) if rows.groups else found


def _absorbed(found: InstrumentedRows) -> InstrumentedRows:
    """Take the fixed effects out of every column, and allow for the rows that they use up."""
    rows, design = found.rows, found.design
    from polarsqps.stats.regression.absorb import absorb

    assert design.weights is not None
    labels = [column.rank("dense").to_numpy() for column in rows.clusters]
    left = np.ones(design.rows)
    for codes in rows.groups:
        if not any(nested(codes, one) for one in labels):
            left *= 1 - design.weights / np.bincount(codes, design.weights)[codes]
    controls = absorb(found.controls.T, np.column_stack(rows.groups), design.weights).T
    # The square root makes this HC2's correction, which is exact for a group's mean.
    design = replace(design, leverage=1 - np.sqrt(left.clip(min=0)))
    return InstrumentedRows(rows, prepare(design, rows.groups), controls)


class _Summary(NamedTuple):
    scatter: Scatter  # of the design's columns, and then our controls
    positions: dict[str, list[int]]  # of the design's columns
    sides: tuple[int, int]
    # Fixed effects are absorbed only where the rows come in one piece.
    effects: int = 0
    singletons: int = 0

    @classmethod
    def of(cls, found: InstrumentedRows) -> _Summary:
        design, ones = found.design, int(np.count_nonzero(found.rows.z))
        assert design.weights is not None
        scatter = Scatter.of(np.vstack([design.stacked(), found.controls]), design.weights)
        sides, effects = (design.rows - ones, ones), counted_effects(found.rows.groups, ())
        return cls(scatter, design.positions(), sides, effects, found.rows.singletons)

    def merge(self, other: _Summary) -> _Summary:
        sides = self.sides[0] + other.sides[0], self.sides[1] + other.sides[1]
        return _Summary(self.scatter.merge(other.scatter), self.positions, sides)


def _partialling(summary: _Summary) -> Partialling:
    scatter, width = summary.scatter, sum(map(len, summary.positions.values()))
    ours = range(width, len(scatter.means))
    used = scatter.independent(summary.positions["exogenous"], ours, NOVELTY)
    partialling = Partialling.solve(scatter, used, range(width))
    return replace(partialling, used=[position - width for position in used])


def _partialled(partialling: Partialling, found: InstrumentedRows) -> InstrumentedRows:
    design = found.design
    assert design.weights is not None
    assert design.leverage is not None
    columns, leverage = partialling.apply(found.controls, design.stacked(), design.weights)
    blocks = {
        role: replace(design.blocks[role], values=columns[positions].T)
        for role, positions in design.positions().items()
    }
    leverage = 1 - (1 - design.leverage) * (1 - leverage)
    design = replace(design.with_blocks(blocks), leverage=leverage)
    return InstrumentedRows(found.rows, design, np.empty((0, design.rows)))


def _selected(selection: Selection, found: InstrumentedRows) -> InstrumentedRows:
    return found._replace(design=found.design.select(selection))


def _on_design(work: Callable[[Design, Sequence[pl.Series]], Any], found: InstrumentedRows) -> Any:
    return work(found.design, found.rows.clusters)


def _require_both_sides(sides: tuple[int, int], instrument: Instrument) -> None:
    if min(sides) >= LEAST_ROWS:
        return
    where = "in the trial" if instrument.window is None else "near the boundary"
    raise EstimationError(
        f"Too few rows lie {where}: of those with no missing value, {sides[1]:,} are recommended "
        f"and {sides[0]:,} are not, and each side needs {LEAST_ROWS}. Use more data, and check "
        "that the model's cutoffs are in the units of the columns."
    )


def few_rows_warnings(fit: InstrumentFit) -> list[str]:
    """The effective rows are as many as would, with equal weights, give so normal an estimate."""
    squares, fourths = fit.passes.total(_instrument_powers)
    effective = squares**2 / fourths if fourths else 0.0
    if min(fit.sides) >= FEW_ROWS and effective >= FEW_EFFECTIVE_ROWS:
        return []
    return [
        f"Too few rows decide the estimate for its interval to be trusted: {fit.sides[1]:,} are "
        f"recommended and {fit.sides[0]:,} are not, and their weights make them worth about "
        f"{effective:.0f}. Use more data."
    ]


def _instrument_powers(found: InstrumentedRows) -> Floats:
    assert found.design.weights is not None
    squares = np.square(found.design.instruments.values[:, 0] * found.design.weights)
    return np.array([squares.sum(), squares @ squares])
