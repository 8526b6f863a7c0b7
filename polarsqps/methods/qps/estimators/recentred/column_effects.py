"""The recentred effects on several columns, each in a window of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.checks.strength import few_rows_warnings
from polarsqps.methods.qps.fit.columns import PartValues, column_rows
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.sources.overlap import KeepRule


class RecentredEffects:
    """The `ColumnEffects` of a regression for each column.

    Args:
        fits: Each column's regression, or the reason that it has none.
        rule: Keeps the rows from which the windows were chosen.
    """

    def __init__(self, fits: Sequence[Regression | EstimationError], rule: KeepRule) -> None:
        found = {k: fit for k, fit in enumerate(fits) if isinstance(fit, Regression)}
        self._fits, self._rule = found, rule
        self.estimates, self.rows = np.full(len(fits), np.nan), np.zeros(len(fits))
        for position, fit in found.items():
            self.estimates[position], self.rows[position] = fit.effect, fit.rows
        self.warnings: Sequence[str] = [
            text for fit in found.values() for text in few_rows_warnings(fit)
        ][:1]
        problems = [fit for fit in fits if isinstance(fit, EstimationError)]
        self.problem = None if found else problems[-1]

    def rule_of(self, position: int) -> KeepRule:
        return self._fits[position].instrument if position in self._fits else self._rule

    def influence(self, piece: PartValues) -> Floats:
        influence = np.zeros(piece.values.shape)
        near = self._rule.keeps(piece.part.scores, len(piece.part))
        piece = piece._replace(z=np.where(near, piece.z, np.nan))
        for position, fit in self._fits.items():
            rows, usable = column_rows(piece, position, fit.instrument, fit.settings)
            if usable.any():
                influence[position, usable] = fit.influence(rows)
        return influence
