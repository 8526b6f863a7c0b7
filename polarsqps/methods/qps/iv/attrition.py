"""Whether the recommendation changes whose outcome is missing, among a fit's kept rows."""

from __future__ import annotations

import ast
import json
import keyword
from dataclasses import dataclass
from functools import partial

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.formula.design import Designer
from polarsqps.formula.text import FormulaText
from polarsqps.methods.qps.contrasts import ContrastRows, Contrasts
from polarsqps.methods.qps.iv.rows import FitRows, RowAccounting
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.sources.request import KeptRows, ScoredRows
from polarsqps.stats.covariance.wald import wald_test

LEAST_P_VALUE = 0.01
# The delta to suggest for the bounds, if the fit has none of the paper's kind.
SUGGESTED_DELTA = 0.1


@dataclass(frozen=True)
class _Missingness:
    """Reads an indicator that any of some columns is missing, with z and the QPS."""

    fit_rows: FitRows
    columns: list[str]
    z: Recommendation

    def read(self, part: ScoredRows) -> ContrastRows:
        rows = self.fit_rows.kept(part)
        missing = np.any([rows[name].is_null().to_numpy() for name in self.columns], axis=0)
        qps = floats(rows[self.fit_rows.qps_name])
        return ContrastRows(np.array([missing], np.float64), self.z.indicator(rows), qps)

    def sums(self, part: ScoredRows) -> Floats:
        return self.read(part).sums()

    def variance(self, fit: Contrasts, part: ScoredRows) -> float:
        return float(np.square(fit.influence(self.read(part))).sum())


def attrition_warnings(
    designer: Designer,
    fit_rows: FitRows,
    kept: KeptRows,
    accounting: RowAccounting,
    z: Recommendation,
) -> list[str]:
    """Regress an indicator of a missing outcome on z, and warn if its coefficient is not zero.

    The regression controls for the QPS, since a trend across the boundary biases nothing.
    """
    if not (columns := missing_outcome_columns(designer, accounting)):
        return []
    missingness = _Missingness(fit_rows, columns, z)
    fit = Contrasts.solve(np.sum(list(kept.map(missingness.sums, thread_safe=True)), axis=0))
    variance = sum(kept.map(partial(missingness.variance, fit), thread_safe=True))
    return uneven_attrition(designer, z, float(fit.estimates[0]), variance, fit_rows.sample.delta)


def missing_outcome_columns(designer: Designer, accounting: RowAccounting) -> list[str]:
    """The outcome's columns that some kept row lacks."""
    columns = designer.spec.vocabulary.columns([designer.outcome])
    return [name for name in columns if accounting.missing[name]]


def uneven_attrition(
    designer: Designer,
    z: Recommendation,
    difference: float,
    variance: float,
    delta: float | None = None,
) -> list[str]:
    """The warning, if z makes a significant difference to the share of missing outcomes."""
    test = wald_test(np.array([difference]), np.array([[variance]]))
    if not test.p_value < LEAST_P_VALUE:
        return []
    outcome = designer.spec.vocabulary.label(designer.outcome)
    return [
        f"{outcome!r} is missing {abs(100 * difference):.1f} percentage points "
        f"{'more' if difference > 0 else 'less'} often where {z.name!r} is {z.written(True)} "
        f"(p = {test.p_value:.1g}), so leaving out those rows may bias the estimate. Bound the "
        f"recommendation's effect with {_bounding_call(designer, z, delta or SUGGESTED_DELTA)}."
    ]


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
