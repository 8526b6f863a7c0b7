"""The recentred effect of the recommendation on plain columns, for checks and counterfactuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.recentred.estimate import Experiment
from polarsqps.methods.qps.recentred.instrument import Candidates, Instrument
from polarsqps.methods.qps.recentred.regression import InstrumentFit, few_rows_warnings
from polarsqps.methods.qps.recentred.setup import Setup
from polarsqps.methods.qps.recentred.study import Study, StudyRows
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


def column_rows(
    values: Floats, z: Floats, part: ScoredRows, cluster: Sequence[str]
) -> tuple[StudyRows, Flags]:
    """The rows of a regression of one column on z, and which of the part's rows they are."""
    usable = ~np.isnan(values + z)
    part, z, ones = part.where(usable), z[usable], np.ones((np.count_nonzero(usable), 1))
    recommendation = Block(("the recommendation",), z[:, None])
    design = Design(
        outcome=Block(("the column",), values[usable, None]),
        exogenous=Block(("Intercept",), ones),
        qps=Block.empty(len(z)),
        endogenous=recommendation,
        instruments=recommendation,
        intercept=True,
    )
    clusters = [normalise(part.columns[name]) for name in cluster]
    return StudyRows(part, design, z, 0 * ones, ones, clusters), usable


def column_study(
    parts: Passes[PartValues], position: int, setup: Setup, settings: Settings
) -> Study:
    """The study of one of the columns."""

    def read(instrument: Instrument) -> Passes[StudyRows]:
        return parts.then(partial(_read_column, position, instrument, settings.cluster))

    return Study(read, setup.controls, settings)


def _read_column(
    position: int, instrument: Instrument, cluster: Sequence[str], piece: PartValues
) -> list[StudyRows]:
    part, values, z = piece
    column = np.where(instrument.keeps(part.scores, len(part)), values[position], np.nan)
    rows, usable = column_rows(column, z, part, cluster)
    return [rows] if usable.any() else []


@dataclass(frozen=True)
class RecentredContrasts:
    """A fit for each of several columns, or None for one whose rows are too few."""

    fits: list[InstrumentFit | None]
    setup: Setup
    problem: EstimationError | None  # why one has no fit
    warnings: list[str]

    @property
    def estimates(self) -> Floats:
        return np.array([np.nan if fit is None else fit.effect for fit in self.fits])

    @property
    def rows(self) -> Floats:
        return np.array([0.0 if fit is None else fit.outline.rows for fit in self.fits])

    def rule_of(self, position: int) -> KeepRule:
        """The rule that keeps the rows of one column's fit."""
        fit = self.fits[position]
        return self.setup.rule if fit is None else fit.instrument

    def influence(self, values: Floats, z: Floats, part: ScoredRows) -> Floats:
        """(columns, rows): each row's share of each estimate's error."""
        influence = np.zeros(values.shape)
        candidates = self.setup.rule.keeps(part.scores, len(part))
        for target, column, fit in zip(influence, values, self.fits, strict=True):
            if fit is None:
                continue
            kept = candidates & fit.instrument.keeps(part.scores, len(part))
            rows, usable = column_rows(np.where(kept, column, np.nan), z, part, ())
            if usable.any():
                target[usable] = fit.influence(rows)
        return influence


@dataclass(frozen=True)
class RecentredSample:
    """Stands where the paper's estimator has the rows with 0 < QPS < 1 at one delta."""

    experiment: Experiment
    setup: Setup

    @property
    def delta(self) -> float | None:
        """None if it is chosen, as it then is for each column on its own."""
        return self.experiment.delta

    @property
    def rule(self) -> Candidates:
        return self.setup.rule

    def contrasts(
        self,
        values: Callable[[ScoredRows], Floats],
        z: Callable[[ScoredRows], Floats],
        settings: Settings,
    ) -> RecentredContrasts:
        """Fit each of the columns that `values` gives, in an array of (columns, rows)."""
        experiment = self.experiment
        # Rows that are held in memory then have their columns made only once.
        parts = experiment.near.then(
            lambda part: [PartValues(part, values(part), z(part))], thread_safe=False
        )
        fits: list[InstrumentFit | None] = []
        problem, warnings = None, []
        for position in range(next(parts.map(lambda piece: len(piece.values)))):
            study = column_study(parts, position, self.setup, settings)
            try:
                found = experiment.estimate(study)
            except EstimationError as error:
                fits.append(None)
                problem = error
            else:
                fits.append(found.headline)
                warnings += few_rows_warnings(found.headline)
        return RecentredContrasts(fits, self.setup, problem, warnings[:1])
