"""`iv` from end to end."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from polarsqps._utils.errors import (
    ArgumentError,
    DiagnosticWarning,
    EstimationError,
    FormulaError,
    ModelError,
    warn,
)
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.estimators.arms.run import fit_arms
from polarsqps.methods.qps.estimators.choose import choose_estimator
from polarsqps.methods.qps.estimators.narita_yata.estimator import NaritaYata
from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.fit.rows import require_streamable
from polarsqps.methods.qps.pipeline import fit_table
from polarsqps.methods.qps.results.arms.result import ArmsResult
from polarsqps.methods.qps.results.result import IVResult, IVResults
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import specify
from polarsqps.models.algorithms import Arms, Dose
from polarsqps.models.plan import Plan
from polarsqps.sources.table import Table

# The delta at which the paper's estimator is set beside a recentred fit.
CUSTOMARY_DELTA = 0.1


def run_iv(
    table: Table, formula: str, settings: Settings, *, scope: dict[str, Any], compare: bool
) -> IVResult | IVResults | ArmsResult:
    spec, plan = specify(table, formula, scope, settings, any_answer=True)
    if compare and plan is not None and isinstance(plan.passed, Arms | Dose):
        raise ArgumentError("compare=True is for a model that answers yes or no. Leave it out.")
    for outcome in spec.outcomes:
        designer = Designer(spec, outcome, table.schema)
        if settings.engine == "streaming":
            require_streamable(designer, settings)
        if compare and spec.qps.name in designer.terms.columns:
            raise FormulaError(
                "compare=True fits without the score, so no term may use it. Drop one."
            )
    estimator = choose_estimator(table, spec, plan, settings, compare=compare)
    if plan is not None and isinstance(plan.passed, Arms):
        return ArmsResult(fit_arms(estimator, spec, plan, settings))
    by_outcome = fit_table(estimator, spec, settings)
    if compare and plan is not None and plan.options.recentred:
        beside = _paper_fits_beside(table, spec, plan, settings)
        by_outcome = [theirs + ours for theirs, ours in zip(beside, by_outcome, strict=True)]
    records = [record for fits in by_outcome for record in fits]
    _report(records)
    if len(records) > 1 or (plan is not None and plan.options.several):
        return IVResults(map(IVResult, records))
    return IVResult(records[0])


def _paper_fits_beside(
    table: Table, spec: Specification, plan: Plan, settings: Settings
) -> list[list[FitRecord]]:
    """Make the comparisons for a recentred fit: the paper's own, and then the paper's estimator."""
    options = replace(plan.options, recentred=False, deltas=(CUSTOMARY_DELTA,))
    try:
        estimator = NaritaYata(table, spec, replace(plan, options=options), compare=True)
        by_outcome = fit_table(estimator, spec, settings)
    except ModelError as error:
        warn(f"The paper's estimator cannot be set beside this fit. {error}")
        return [[] for _ in spec.outcomes]
    label = f"Narita-Yata, delta {CUSTOMARY_DELTA}"
    return [[*others, replace(paper, comparison=label)] for *others, paper in by_outcome]


def _report(records: list[FitRecord]) -> None:
    """Give each warning once, or an error if no fit but the comparisons has an estimate."""
    main = [record for record in records if record.comparison is None]
    if all(record.problem for record in main):
        raise EstimationError(str(main[0].problem))
    for note in dict.fromkeys(note for record in main for note in record.notes):
        warn(note)
    for message in dict.fromkeys(text for record in main for text in record.diagnostics.warnings):
        warn(message, DiagnosticWarning)
