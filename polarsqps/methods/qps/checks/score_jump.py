"""A check of a window that reads no outcome: fit something that cannot jump, and see if it does.

If the estimator finds a jump in a smooth function of the inputs, it will find a false one in any
outcome that follows that function.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.fit.columns import ColumnStudy, PartValues
from polarsqps.methods.qps.fit.regression import regress
from polarsqps.methods.qps.fit.study import Instrument
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER

# The check uses about so many of the rows near the boundary.
CHECKED_ROWS = 20_000
# A jump must be so many of its own standard errors, and this share of the column's spread. It must
# also be so many of the standard errors that the fit would have for an outcome with that spread.
LEAST_ERRORS, LEAST_SHARE, LEAST_BIAS = 3.0, 0.03, 0.5


def checked_rows(near: Passes[ScoredRows], count: int, inputs: Sequence[str]) -> ScoredRows | None:
    """Gather some of `count` rows, chosen by their inputs so that every route takes the same."""
    pieces = list(near.map(partial(_thinned, inputs, CHECKED_ROWS / max(count, 1))))
    return ScoredRows.concat(pieces) if pieces else None


def _thinned(inputs: Sequence[str], share: float, part: ScoredRows) -> ScoredRows:
    if share >= 1 or not inputs:
        return part.take(np.arange(0, len(part), max(1, int(1 / share))))
    numbers = pl.DataFrame({name: floats(part.columns[name]) for name in inputs})
    return part.where(numbers.hash_rows().to_numpy() <= share * 2.0**64)


def false_jump(
    rows: ScoredRows, values: Floats, instrument: Instrument, count: int, least_spread: float = 0
) -> float:
    """Return the jump in a column as a share of its spread, or 0 if it is too small to matter.

    Args:
        count: How many rows of the table these stand for.
        least_spread: The column's spread in the whole table, if that is known. A narrow window has
            so little spread of its own that a harmless jump would look large beside it.
    """
    piece = PartValues(rows, values[None], rows.scores[OWN_ANSWER])
    try:
        fit = regress(ColumnStudy(Passes(None, pieces=[piece]), 0, Settings("robust")), instrument)
    except EstimationError:
        return 0.0
    (whole,) = fit.passes.map(lambda piece: piece)
    spread = max(float(whole.rows.design.outcome.values.std()), least_spread)
    loadings = fit.solution.loadings(whole.design)[fit.first_treatment]
    noise = spread * np.sqrt(loadings @ loadings * len(rows) / count)
    error = np.linalg.norm(fit.solution.influence(whole.design)[fit.first_treatment])
    least = max(LEAST_ERRORS * error, LEAST_SHARE * spread, LEAST_BIAS * noise)
    return abs(fit.effect) / spread if spread and abs(fit.effect) > least else 0.0


def jump_warning(what: str, share: float, advice: str) -> str:
    return (
        f"This fit finds a jump in {what}, of {share:.2f} of its "
        f"standard deviation. An outcome that follows it would show a false effect. {advice}"
    )
