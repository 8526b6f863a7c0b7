"""The estimator's own controls and any fixed effects, taken out of a regression's columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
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
    at: Indices | None = None  # their positions among all the layers' rows, if there are layers


Layers = Sequence[Controlled | None]  # None for a layer that has none of a piece's rows


def partial_out(
    rows: Passes[StudyRows],
    control: Callable[[StudyRows], Layers],
    where: str,
    factors: Sequence[float] = (1.0,),
) -> Designs:
    """Find in one pass how to take out each layer's controls.

    Args:
        where: Where the rows lie, for the error if they are too few.
        factors: For each layer, the factor for its weights when the layers are stacked.
    """
    prepared = partial(_with_layers, control)
    layered = rows.then(lambda some: [prepared(some)])
    found: list[_Summary | None] = [None] * len(factors)
    for more in layered.map(lambda piece: [one and _Summary.of(one) for one in piece[1]]):
        found = [a.merge(b) if a and b else a or b for a, b in zip(found, more, strict=True)]
    for summary in found:
        _require_both_sides((0, 0) if summary is None else summary.sides, where)
    summaries = [summary for summary in found if summary is not None]
    partiallings = [_partialling(summary) for summary in summaries]
    width = summaries[0].width
    scatters = [
        one.scatter.first(width).scaled(by) for one, by in zip(summaries, factors, strict=True)
    ]
    whole = reduce(Scatter.merge, scatters)
    stackings = []
    if len(factors) > 1:
        layers = zip(summaries, partiallings, factors, strict=True)
        stackings = [_Stacking.of(*layer, whole) for layer in layers]
    finished = partial(_finished, partiallings, stackings)
    return Designs(
        passes=layered.then(lambda piece: [finished(*piece)]),
        make=lambda some: finished(*prepared(some)),
        controls=sum(len(one.used) + 1 for one in partiallings) - 1,
        effects=sum(summary.effects for summary in summaries),
        has_leverage=True,
        before=whole,
    )


def _with_layers(
    control: Callable[[StudyRows], Layers], rows: StudyRows
) -> tuple[StudyRows, Layers]:
    return rows, [layer and _absorbed(layer) for layer in control(rows)]


def _finished(
    partiallings: Sequence[Partialling],
    stackings: Sequence[_Stacking],
    rows: StudyRows,
    layers: Layers,
) -> InstrumentedRows:
    """Take out each layer's controls, and stack the layers."""
    present = [(k, layer) for k, layer in enumerate(layers) if layer is not None]
    designs = [_partialled(partiallings[k], layer) for k, layer in present]
    if len(layers) == 1:
        return InstrumentedRows(rows, designs[0])
    designs = [stackings[k].apply(one) for (k, _), one in zip(present, designs, strict=True)]
    blocks = {
        role: replace(block, values=np.vstack([one.blocks[role].values for one in designs]))
        for role, block in designs[0].blocks.items()
    }
    by_row: dict[str, list[Any]] = {
        "weights": [one.weights for one in designs],
        "leverage": [one.leverage for one in designs],
        "copies": [np.ones(one.rows) if one.copies is None else one.copies for one in designs],
        "units": [layer.at for _, layer in present],
    }
    stacked = {name: np.concatenate(values) for name, values in by_row.items()}
    return InstrumentedRows(rows, designs[0].with_blocks(blocks | stacked))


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
    return found._replace(design=prepare(design, rows.groups), controls=controls)


class _Summary(NamedTuple):
    scatter: Scatter  # of the design's columns, and then our controls
    positions: dict[str, list[int]]  # of the design's columns
    sides: tuple[int, int]
    effects: int = 0  # which are absorbed only where the rows come in one piece

    @classmethod
    def of(cls, found: Controlled) -> _Summary:
        rows, design, controls, _ = found
        assert design.weights is not None
        scatter = Scatter.of(np.vstack([design.stacked(), controls]), design.weights)
        return cls(scatter, design.positions(), count_sides(rows), counted_effects(rows.groups, ()))

    @property
    def width(self) -> int:
        return sum(map(len, self.positions.values()))

    def merge(self, other: _Summary) -> _Summary:
        sides = self.sides[0] + other.sides[0], self.sides[1] + other.sides[1]
        return _Summary(self.scatter.merge(other.scatter), self.positions, sides)


def _partialling(summary: _Summary) -> Partialling:
    scatter, width = summary.scatter, summary.width
    ours = range(width, len(scatter.means))
    used = scatter.independent(summary.positions["exogenous"], ours, NOVELTY)
    partialling = Partialling.solve(scatter, used, range(width))
    return replace(partialling, used=[position - width for position in used])


def _partialled(partialling: Partialling, found: Controlled) -> Design:
    design = found.design
    assert design.weights is not None
    assert design.leverage is not None
    columns, leverage = partialling.apply(found.controls, design.stacked(), design.weights)
    leverage = 1 - (1 - design.leverage) * (1 - leverage)
    return replace(_with_columns(design, columns), leverage=leverage)


def _with_columns(design: Design, columns: Floats) -> Design:
    blocks = {
        role: replace(design.blocks[role], values=columns[positions].T)
        for role, positions in design.positions().items()
    }
    return design.with_blocks(blocks)


class _Stacking(NamedTuple):
    """How a layer joins the others, once the estimator's controls are out of it.

    The layers share the coefficients of the formula's controls. Those controls are therefore taken
    out of each layer's instruments too, so that no layer's effect leans on another layer's slopes.
    """

    factor: float  # for its weights
    instruments: Partialling  # on the formula's controls
    shift: Floats  # gives its columns the means of all the layers together
    mean_leverage: float  # for each unit of weight, of its own mean beyond the shared intercept

    @classmethod
    def of(cls, summary: _Summary, ours: Partialling, factor: float, whole: Scatter) -> _Stacking:
        rest, positions = ours.rest(summary.scatter.first(summary.width)), summary.positions
        used = rest.independent([], positions["exogenous"], 0)
        instruments = Partialling.solve(rest, used, positions["instruments"])
        return cls(
            factor, instruments, whole.means - rest.means, 1 / rest.weight - factor / whole.weight
        )

    def apply(self, design: Design) -> Design:
        assert design.weights is not None
        assert design.leverage is not None
        columns, positions = design.stacked(), design.positions()
        at = positions["instruments"]
        columns[at], _ = self.instruments.apply(columns, columns[at], design.weights)
        columns += self.shift[:, None]
        if design.intercept:  # linearmodels knows it only if it has no rounding error
            columns[positions["exogenous"][0]] = 1
        return replace(
            _with_columns(design, columns),
            weights=design.weights * self.factor,
            leverage=design.leverage + design.weights * self.mean_leverage,
        )


def _require_both_sides(sides: tuple[int, int], where: str) -> None:
    if min(sides) < LEAST_ROWS:
        raise EstimationError(
            f"Too few rows lie {where}: of those with no missing value, {sides[1]:,} are "
            f"recommended and {sides[0]:,} are not, and each side needs {LEAST_ROWS}. Use more "
            "data, and check that the model's cutoffs are in the units of the columns."
        )
