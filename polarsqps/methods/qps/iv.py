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
    QPSWarning,
    warn,
    warn_of_some,
)
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.by_group import fit_groups, require_fixed_before
from polarsqps.methods.qps.estimators.arms.run import fit_arms
from polarsqps.methods.qps.estimators.choose import choose_estimator
from polarsqps.methods.qps.estimators.narita_yata.estimator import NaritaYata
from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.fit.rows import require_streamable
from polarsqps.methods.qps.groups import find_groups
from polarsqps.methods.qps.pipeline import fit_table
from polarsqps.methods.qps.results.arms.result import ArmsResult
from polarsqps.methods.qps.results.groups import by_whom
from polarsqps.methods.qps.results.result import IVResult, IVResults
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import specify
from polarsqps.models.algorithms import Arms, Dose
from polarsqps.models.plan import Plan
from polarsqps.sources.table import Table

# The delta at which the paper's estimator is set beside a recentred fit.
CUSTOMARY_DELTA = 0.1


def run_iv(
    table: Table,
    formula: str,
    settings: Settings,
    *,
    scope: dict[str, Any],
    compare: bool,
    by: str | None = None,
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
    if by is not None:
        return _run_by_group(table, spec, plan, settings, by, compare)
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


def _run_by_group(
    table: Table, spec: Specification, plan: Plan | None, settings: Settings, by: str, compare: bool
) -> IVResults:
    if compare:
        raise ArgumentError("compare=True does not go with by. Leave out one of them.")
    if plan is not None and isinstance(plan.passed, Arms):
        raise ArgumentError("by does not go with pq.Arms. Filter the rows, and fit each group.")
    require_fixed_before(by, spec)
    groups = find_groups(table, by)
    settings = replace(settings, groups=groups)
    records = fit_groups(choose_estimator(table, spec, plan, settings), spec, settings, groups)
    if all(record.problem for record in records):
        largest = max(records, key=lambda record: record.counts.total)
        (why,) = by_whom([largest], lambda record: [str(record.problem)])
        raise EstimationError(f"No group has an estimate. {why}")
    warn_of_some(by_whom(records, lambda record: record.notes), QPSWarning, "the summary")
    warnings = by_whom(records, lambda record: record.diagnostics.warnings)
    warn_of_some(warnings, DiagnosticWarning, "the summary")
    return IVResults(map(IVResult, records))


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
