"""Whether the recommendation changes whose outcome is missing, among a fit's kept rows."""

from __future__ import annotations

import ast
import json
import keyword
from collections.abc import Sequence
from functools import partial

import numpy as np

from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import EstimationError
from polarsqps.formula.design import Designer
from polarsqps.formula.text import FormulaText
from polarsqps.methods.qps.fit.columns import ColumnStudy, PartValues
from polarsqps.methods.qps.fit.regression import Regression, regress
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.wald import wald_test

LEAST_P_VALUE = 0.01
# The delta to suggest for the bounds, if the fit has none of the paper's kind.
SUGGESTED_DELTA = 0.1


def attrition_warnings(
    designer: Designer, fit: Regression, near: Passes[ScoredRows], z: Recommendation
) -> list[str]:
    """Fit an indicator of a missing outcome with the same instrument, and warn of any effect.

    The regression has the estimator's controls, since a trend across the boundary biases nothing.
    """
    columns = designer.spec.vocabulary.columns([designer.outcome])
    if not (columns := [name for name in columns if fit.reading.accounting.missing[name]]):
        return []
    settings = Settings("robust", level=fit.settings.level, small_sample=fit.settings.small_sample)
    parts = near.then(partial(_missingness, columns, z), z.candidate.computed is None)
    try:
        missing = regress(ColumnStudy(parts, 0, settings), fit.instrument)
    except EstimationError:
        return []
    difference, delta = missing.effect, fit.instrument.delta
    test = wald_test(np.array([difference]), missing.estimates.covariance[-1:, -1:])
    if not test.p_value < LEAST_P_VALUE:
        return []
    outcome = designer.spec.vocabulary.label(designer.outcome)
    return [
        f"{outcome!r} is missing {abs(100 * difference):.1f} percentage points "
        f"{'more' if difference > 0 else 'less'} often where {z.name!r} is {z.written(True)} "
        f"(p = {test.p_value:.1g}), so leaving out those rows may bias the estimate. Bound the "
        f"recommendation's effect with {_bounding_call(designer, z, delta or SUGGESTED_DELTA)}."
    ]


def _missingness(columns: Sequence[str], z: Recommendation, part: ScoredRows) -> list[PartValues]:
    gaps = [normalise(part.columns[name]).is_null().to_numpy() for name in columns]
    missing = np.array([np.any(gaps, axis=0)], np.float64)
    return [PartValues(part, missing, z.indicator(part.columns))]


def _bounding_call(designer: Designer, z: Recommendation, delta: float) -> str:
    """The call of `lee_bounds` for this outcome and recommendation, in the user's own names."""
    spec = designer.spec
    columns = spec.vocabulary.columns([designer.outcome, *spec.exogenous, *spec.instruments])
    outcome = _spelled(spec.vocabulary.label(designer.outcome), columns)
    start = f"{outcome} ~ {_spelled(z.name, columns)} | "
    score = spec.formula[(FormulaText.scan(spec.formula).bar or 0) + 1 :].strip()

    def call(ending: str) -> str:
        return f"lee_bounds({json.dumps(start + ending, ensure_ascii=False)})"

    if score.endswith(")"):
        return call(_at_delta(score, delta))
    return (
        f"{call(f'qps(model, delta={delta:g})')} or, if {spec.qps.name!r} is the probability with "
        f"which it was drawn, with {call(score)}"
    )


def _at_delta(source: str, delta: float) -> str:
    """The user's call of qps(...), with this one delta."""
    call = ast.parse(source, mode="eval").body
    assert isinstance(call, ast.Call)
    others = [one for one in call.keywords if one.arg != "delta"]
    call.args, call.keywords = call.args[:1], [ast.keyword("delta", ast.Constant(delta)), *others]
    return ast.unparse(call)


def _spelled(label: str, columns: list[str]) -> str:
    """A term as a formula needs it, which is between backticks if it is an unusual name."""
    if label in columns and (not label.isidentifier() or keyword.iskeyword(label)):
        return "`" + label.replace("`", "``") + "`"
    return label
