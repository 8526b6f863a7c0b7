"""The estimator's own controls and any fixed effects, taken out of a regression's columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.fit.prepare import prepare
from polarsqps.methods.qps.fit.regression import count_sides
from polarsqps.methods.qps.fit.rows import group_codes
from polarsqps.methods.qps.fit.study import Designs, InstrumentedRows, StudyRows
from polarsqps.sources.passes import Passes
from polarsqps.stats.covariance.small_sample import counted_effects, nested
from polarsqps.stats.regression.absorb import absorb
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.partialling import Partialling, Scatter

# With fewer rows on either side of the recommendation, there is no estimate.
LEAST_ROWS = 10
# One of our controls is left out if the formula's own leave less than this share of its variance.
# Otherwise their coefficients would be lost in its collinearity.
NOVELTY = 0.01


class Controlled(NamedTuple):
    """Some rows, with their recentred design and the controls that are still to be taken out."""

    rows: StudyRows
    design: Design
    controls: Floats  # (controls, rows)


def partial_out(
    rows: Passes[StudyRows], control: Callable[[StudyRows], Controlled], where: str
) -> Designs:
    """Find in one pass how to take out the controls. `where` says where the rows lie."""
    controlled, summary = rows.then(lambda some: [_absorbed(control(some))]), None
    for more in controlled.map(_Summary.of):
        summary = more if summary is None else summary.merge(more)
    _require_both_sides((0, 0) if summary is None else summary.sides, where)
    assert summary is not None
    partialling = _partialling(summary)
    return Designs(
        passes=controlled.then(lambda some: [_partialled(partialling, some)]),
        make=lambda some: _partialled(partialling, _absorbed(control(some))),
        controls=len(partialling.used),
        effects=summary.effects,
        has_leverage=True,
        before=summary.scatter,
    )


def _absorbed(found: Controlled) -> Controlled:
    """Take any fixed effects out of every column, and allow for the rows that they use up."""
    rows, design = found.rows, found.design
    if not rows.groups:
        return found
    assert design.weights is not None
    labels, left = [group_codes(column) for column in rows.clusters], np.ones(design.rows)
    for codes in rows.groups:
        if not any(nested(codes, one) for one in labels):
            left *= 1 - design.weights / np.bincount(codes, design.weights)[codes]
    controls = absorb(found.controls.T, np.column_stack(rows.groups), design.weights).T
    # The square root makes this HC2's correction, which is exact for a group's mean.
    design = replace(design, leverage=1 - np.sqrt(left.clip(min=0)))
    return Controlled(rows, prepare(design, rows.groups), controls)


class _Summary(NamedTuple):
    scatter: Scatter  # of the design's columns, and then our controls
    positions: dict[str, list[int]]  # of the design's columns
    sides: tuple[int, int]
    effects: int = 0  # which are absorbed only where the rows come in one piece

    @classmethod
    def of(cls, found: Controlled) -> _Summary:
        rows, design, controls = found
        assert design.weights is not None
        scatter = Scatter.of(np.vstack([design.stacked(), controls]), design.weights)
        return cls(scatter, design.positions(), count_sides(rows), counted_effects(rows.groups, ()))

    def merge(self, other: _Summary) -> _Summary:
        sides = self.sides[0] + other.sides[0], self.sides[1] + other.sides[1]
        return _Summary(self.scatter.merge(other.scatter), self.positions, sides)


def _partialling(summary: _Summary) -> Partialling:
    scatter, width = summary.scatter, sum(map(len, summary.positions.values()))
    ours = range(width, len(scatter.means))
    used = scatter.independent(summary.positions["exogenous"], ours, NOVELTY)
    partialling = Partialling.solve(scatter, used, range(width))
    return replace(partialling, used=[position - width for position in used])


def _partialled(partialling: Partialling, found: Controlled) -> InstrumentedRows:
    design = found.design
    assert design.weights is not None
    assert design.leverage is not None
    columns, leverage = partialling.apply(found.controls, design.stacked(), design.weights)
    blocks = {
        role: replace(design.blocks[role], values=columns[positions].T)
        for role, positions in design.positions().items()
    }
    leverage = 1 - (1 - design.leverage) * (1 - leverage)
    return InstrumentedRows(found.rows, replace(design.with_blocks(blocks), leverage=leverage))


def _require_both_sides(sides: tuple[int, int], where: str) -> None:
    if min(sides) < LEAST_ROWS:
        raise EstimationError(
            f"Too few rows lie {where}: of those with no missing value, {sides[1]:,} are "
            f"recommended and {sides[0]:,} are not, and each side needs {LEAST_ROWS}. Use more "
            "data, and check that the model's cutoffs are in the units of the columns."
        )
