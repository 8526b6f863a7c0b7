"""`iv` from end to end."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.errors import DiagnosticWarning, EstimationError, FormulaError, warn
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.iv.one_fit import FitKind, ScoredTable, fit_one
from polarsqps.methods.qps.iv.record import FitRecord
from polarsqps.methods.qps.iv.result import IVResult, IVResults
from polarsqps.methods.qps.iv.streaming import require_streamable
from polarsqps.methods.qps.monitor import PopulationMonitor
from polarsqps.methods.qps.samples import NO_CONTROL, OWN_PROBABILITY, qps_samples, score_sets
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import decision_columns, specify, table_columns
from polarsqps.models.plan import Plan
from polarsqps.sources.request import RowRequest
from polarsqps.sources.scorers import ColumnScorer, Scorer
from polarsqps.sources.table import Table


def run_iv(
    table: Table, formula: str, settings: Settings, *, scope: dict[str, Any], compare: bool
) -> IVResult | IVResults:
    spec, plan = specify(table, formula, scope, settings)
    designers = [Designer(spec, outcome, table.schema) for outcome in spec.outcomes]
    for designer in designers:
        if settings.engine == "streaming":
            require_streamable(designer, settings)
        if compare and spec.qps.name in designer.columns:
            raise FormulaError(
                "compare=True fits without the score, so no term may use it. Drop one."
            )
    kinds = _comparisons(spec, plan) if compare else []
    kinds += [FitKind(sample) for sample in qps_samples(plan)]
    with _scored(table, spec, plan, kinds, settings) as scored:
        records = [fit_one(one, kind, scored, settings) for one in designers for kind in kinds]
    _report(records)
    if len(records) > 1 or (plan is not None and plan.options.several):
        return IVResults(map(IVResult, records))
    return IVResult(records[0])


def _comparisons(spec: Specification, plan: Plan | None) -> list[FitKind]:
    """The benchmarks of Narita and Yata (2021), section 5."""
    kinds = [FitKind(NO_CONTROL, "OLS, no control", instrumented=False)]
    if spec.endogenous:
        kinds.append(FitKind(NO_CONTROL, "2SLS, no control"))
    if plan is not None:
        kinds.append(FitKind(OWN_PROBABILITY, "own probability"))
    return kinds


@contextmanager
def _scored(
    table: Table, spec: Specification, plan: Plan | None, kinds: list[FitKind], settings: Settings
) -> Iterator[ScoredTable]:
    """Score the table once, and hold the rows that any of the fits uses."""
    samples = [kind.sample for kind in kinds]
    decisions = decision_columns(spec, table.schema)
    scorer: Scorer = ColumnScorer(spec.qps.name)
    simulator = monitor = None
    if plan is not None:
        replayed = bool(decisions.recommendations)
        scorer = table.scorer(plan, own_answer=replayed or OWN_PROBABILITY in samples)
        simulator = scorer.simulator
        if replayed:
            at_each_delta = score_sets(qps_samples(plan))
            monitor = PopulationMonitor(decisions, simulator.layout, at_each_delta, table.local)
    request = RowRequest(
        columns=table_columns(spec, settings, *spec.outcomes),
        score_sets=score_sets(samples),
        rules=tuple(dict.fromkeys(sample.rule for sample in samples)),
        weights=settings.weights,
        monitor=monitor,
    )
    with table.select(request, scorer) as kept:
        checks.require_rows(kept.totals.rows)
        yield ScoredTable(kept, simulator, table.local)


def _report(records: list[FitRecord]) -> None:
    """Give each warning once, or an error if no fit but the comparisons has an estimate."""
    main = [record for record in records if record.comparison is None]
    if all(record.problem for record in main):
        raise EstimationError(str(main[0].problem))
    for note in dict.fromkeys(note for record in main for note in record.notes):
        warn(note)
    for message in dict.fromkeys(text for record in main for text in record.diagnostics.warnings):
        warn(message, DiagnosticWarning)
