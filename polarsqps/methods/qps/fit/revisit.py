"""A fit's rows, visited again after the fit has returned."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import InstrumentedRows, StudyRows
from polarsqps.sources.passes import Passes
from polarsqps.sources.scorers import GIVEN, OWN_ANSWER
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.least_squares import TwoStageFit


@dataclass(frozen=True)
class FittedRows:
    """Some of a fit's rows, each with its part in the estimates.

    If `design.units` is given, a row has one weight and one residual for each time that it appears.
    """

    rows: StudyRows
    design: Design  # as it was fitted, so with the estimator's instruments and weights
    solution: TwoStageFit

    @property
    def weights(self) -> Floats:
        return np.ones(self.design.rows) if self.design.weights is None else self.design.weights

    @property
    def residuals(self) -> Floats:
        return self.solution.main_residuals(self.design)

    @property
    def influence(self) -> Floats:
        """(terms, rows): each row's share of each estimate's error."""
        return self.solution.influence(self.design)

    @property
    def probabilities(self) -> Floats | None:
        """The model's probability of a recommendation or, with no model, the column of scores."""
        scores = self.rows.source.scores
        return scores.get(OWN_ANSWER, scores.get(GIVEN))


class Revisit:
    """The way back to a fit's rows. Those of a streamed fit are read and scored again."""

    def __init__(self, fit: Regression | None = None) -> None:
        self._passes: Passes[FittedRows] | None = None
        if fit is not None:
            self._passes = fit.passes.released().then(partial(_fitted, fit.solution))

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the rows behind, since a connection or a cluster cannot be pickled."""
        return type(self), ()

    def still_held(self) -> Passes[FittedRows]:
        """Give the rows with no new reading, before the block that selected them has ended."""
        assert self._passes is not None
        return self._passes

    @contextmanager
    def rows(self) -> Iterator[Passes[FittedRows]]:
        """Give the rows until the block ends, or an error if their source has changed."""
        if self._passes is None:
            raise EstimationError(
                "This needs the fit's rows, which a first stage or a pickled result does not have. "
                "Fit it again."
            )
        with self._passes.revisited() as passes:
            yield passes


def _fitted(solution: TwoStageFit, found: InstrumentedRows) -> list[FittedRows]:
    return [FittedRows(found.rows, found.design, solution)]
