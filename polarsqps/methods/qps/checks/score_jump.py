"""A check of a window that reads no outcome: fit something that cannot jump, and see if it does.

The model's own score is continuous at its own cutoff, and so is any smooth function of the inputs.
If the estimator finds a jump in one, it will find a false one in any outcome that follows it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import EstimationError, without_warnings
from polarsqps.methods.qps.fit.columns import ColumnStudy, PartValues
from polarsqps.methods.qps.fit.regression import regress
from polarsqps.methods.qps.fit.study import Instrument
from polarsqps.methods.qps.settings import Settings
from polarsqps.models.conditions.base import NoMargins
from polarsqps.models.conditions.find import as_points, at_rows, find_conditions
from polarsqps.models.function import FunctionModel
from polarsqps.models.plan import Plan
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER

# The check uses about so many of the rows near the boundary.
CHECKED_ROWS = 20_000
# A jump must be so many of its own standard errors, and this share of the column's spread. It must
# also be so many of the standard errors that the fit would have for an outcome with that spread.
LEAST_ERRORS, LEAST_SHARE, LEAST_BIAS = 3.0, 0.03, 1.0
# A score is fine enough to be checked if this share of the rows have values of their own.
LEAST_DISTINCT = 0.9


def checked_rows(near: Passes[ScoredRows], count: int, inputs: Sequence[str]) -> ScoredRows | None:
    """Gather some of `count` rows, chosen by their inputs so that every route takes the same."""
    pieces = list(near.map(partial(_thinned, inputs, CHECKED_ROWS / max(count, 1))))
    return ScoredRows.concat(pieces) if pieces else None


def _thinned(inputs: Sequence[str], share: float, part: ScoredRows) -> ScoredRows:
    if share >= 1:
        return part
    numbers = pl.DataFrame({name: floats(part.columns[name]) for name in inputs})
    return part.where(numbers.hash_rows().to_numpy() <= share * 2.0**64)


def false_jump(rows: ScoredRows, values: Floats, instrument: Instrument, count: int) -> float:
    """Return the jump in a column as a share of its spread, or 0 if it is too small to matter.

    Args:
        count: How many rows of the table these stand for.
    """
    piece = PartValues(rows, values[None], rows.scores[OWN_ANSWER])
    try:
        fit = regress(ColumnStudy(Passes(None, pieces=[piece]), 0, Settings("robust")), instrument)
    except EstimationError:
        return 0.0
    (whole,) = fit.passes.map(lambda piece: piece)
    spread = float(whole.rows.design.outcome.values.std())
    loadings = fit.solution.loadings(whole.design)[fit.first_treatment]
    noise = spread * np.sqrt(loadings @ loadings * len(rows) / count)
    error = np.linalg.norm(fit.solution.influence(whole.design)[fit.first_treatment])
    least = max(LEAST_ERRORS * error, LEAST_SHARE * spread, LEAST_BIAS * noise)
    return abs(fit.effect) / spread if spread and abs(fit.effect) > least else 0.0


def scored_inputs(plan: Plan) -> Sequence[str]:
    """Name the columns that `own_scores` needs, or none if the model can have no score."""
    has_score = not (plan.is_written_rule or isinstance(plan.model, FunctionModel))
    can_be_stored = all(plan.schema[name] != pl.Object for name in plan.model.inputs)
    return plan.model.inputs if has_score and can_be_stored else ()


def own_scores(plan: Plan, stats: InputStats, rows: ScoredRows) -> Mapping[str, Floats]:
    """Find the scores that fitted models give these rows, by the label of each one's condition.

    A score with few values is left out, since it does jump where a tree splits.
    """
    if not scored_inputs(plan):
        return {}
    with without_warnings():  # they were given when the model was first made ready
        simulator = at_rows(plan).ready(stats)
    points = as_points(Balls.at_rows(rows.columns, simulator.layout))
    try:
        conditions, split = find_conditions(simulator.evaluator, points, plan.model.inputs)
    except NoMargins:
        return {}
    found = {}
    for condition, margins in zip(conditions.items, split.margins, strict=True):
        known = margins[np.isfinite(margins)]
        if condition.is_predicted and len(np.unique(known)) > LEAST_DISTINCT * max(len(known), 1):
            clipped = margins.clip(*np.quantile(known, [0.01, 0.99]))
            found[condition.label] = expit(margins) if condition.unit == "log odds" else clipped
    return found


def jump_warning(what: str, share: float, advice: str) -> str:
    return (
        f"This fit finds a jump in {what}, which cannot jump at the boundary: {share:.2f} of its "
        f"standard deviation. An outcome that follows it will show a false effect. {advice}"
    )


USE_MARGINS = (
    "That happens if the model was trained on these rows, separates them well, or contrasts "
    "correlated inputs. Leave out delta, draws, seed and estimator, so that the fit can use the "
    "score itself."
)
