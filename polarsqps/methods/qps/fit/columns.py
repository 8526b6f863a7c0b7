"""The effect of the recommendation on plain columns, for checks and counterfactuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.fit.study import Instrument, Reading, StudyRows
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import KeepRule
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.regression.design import Block, Design


class PartValues(NamedTuple):
    """Some rows' columns and recommendation. z is NaN in a row that lacks a cluster."""

    part: ScoredRows
    values: Floats  # (columns, rows), with NaN for missing
    z: Floats


class ColumnEffects(Protocol):
    """The effects on several columns in one sample. One that has too few rows is NaN."""

    estimates: Floats
    rows: Floats  # how many each estimate used
    warnings: Sequence[str]
    problem: EstimationError | None  # why no column has an estimate, if that is known

    def rule_of(self, position: int) -> KeepRule:
        """Return the rule that keeps the rows of one column's fit."""

    def influence(self, piece: PartValues) -> Floats:
        """(columns, rows): each row's share of each estimate's error."""


@dataclass(frozen=True)
class ColumnStudy:
    """The `Study` of one of the columns."""

    parts: Passes[PartValues]
    position: int
    settings: Settings

    def read(self, instrument: Instrument) -> Reading:
        read = partial(_read_column, self.position, instrument, self.settings)
        return Reading(self.parts.then(read))


def column_rows(
    piece: PartValues, position: int, instrument: Instrument, settings: Settings
) -> tuple[StudyRows, Flags]:
    """Make the rows of a regression of one column on z, and say which of the part's they are."""
    part, values, z = piece.part, piece.values[position], piece.z
    usable = instrument.keeps(part.scores, len(part)) & ~np.isnan(values + z)
    weights = row_weights(part, settings)
    usable &= weights is None or weights > 0
    part, z, ones = part.where(usable), z[usable], np.ones((np.count_nonzero(usable), 1))
    recommendation, qps = Block(("the recommendation",), z[:, None]), Block.empty(len(z))
    if instrument.score_set is not None:
        qps = Block(("the score",), part.scores[instrument.score_set][:, None])
    design = Design(
        outcome=Block(("the column",), values[usable, None]),
        exogenous=Block(("Intercept",), ones),
        qps=qps,
        endogenous=recommendation,
        instruments=recommendation,
        intercept=True,
        weights=None if weights is None else weights[usable],
    )
    clusters = [normalise(part.columns[name]) for name in settings.cluster]
    return StudyRows(part, design, z, (0 * ones, ones), clusters), usable


def row_weights(part: ScoredRows, settings: Settings) -> Floats | None:
    """Return the user's weights, with zero for a missing one."""
    return (
        None if settings.weights is None else np.nan_to_num(floats(part.columns[settings.weights]))
    )


def _read_column(
    position: int, instrument: Instrument, settings: Settings, piece: PartValues
) -> list[StudyRows]:
    rows, usable = column_rows(piece, position, instrument, settings)
    return [rows] if usable.any() else []
