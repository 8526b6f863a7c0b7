"""From a table's rows to the record of each fit, whatever the estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polarsqps._utils.errors import EstimationError
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.checks.attrition import attrition_warnings
from polarsqps.methods.qps.checks.clusters import error_notes
from polarsqps.methods.qps.checks.interactions import modifiers, shared_slope_warnings
from polarsqps.methods.qps.checks.strength import weak_instrument_warnings
from polarsqps.methods.qps.fit.plot_rows import plot_rows
from polarsqps.methods.qps.fit.prepare import treatment_terms
from polarsqps.methods.qps.fit.record import Diagnostics, FitRecord, RowCounts
from polarsqps.methods.qps.fit.regression import NoRowsError
from polarsqps.methods.qps.fit.revisit import Revisit
from polarsqps.methods.qps.fit.rows import FormulaStudy
from polarsqps.methods.qps.protocol import Estimate, Estimator, Sample, ScoredTable
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.stats.regression.standard_errors import Estimates


def fit_table(
    estimator: Estimator, spec: Specification, settings: Settings
) -> list[list[FitRecord]]:
    """Score the table once, and fit each outcome in each of the estimator's samples."""
    columns = table_columns(spec, settings, *spec.outcomes)
    request = estimator.request(columns, settings.weights, estimator.monitor(spec))
    with estimator.select(request) as kept:
        replay, has_brackets = kept.totals.monitor.findings(), bool(spec.endogenous)
        scored = ScoredTable(
            estimator.table, spec, estimator.table.schema, settings, kept, replay, has_brackets
        )
        return fit_outcomes(estimator, estimator.samples(estimator.prepared(scored)))


def fit_outcomes(estimator: Estimator, samples: Sequence[Sample]) -> list[list[FitRecord]]:
    """Return, for each outcome, its fit in each sample."""
    spec, schema = samples[0].scored.spec, samples[0].scored.schema
    designers = [Designer(spec, outcome, schema) for outcome in spec.outcomes]
    return [
        [fit_sample(estimator, sample, designer) for sample in samples] for designer in designers
    ]


def fit_sample(estimator: Estimator, sample: Sample, designer: Designer) -> FitRecord:
    """Fit one outcome. If the rows cannot identify it, the record says why and has no estimate."""
    z = sample.scored.replay.recommendation
    study = FormulaStudy(designer, sample.settings, z, sample.near)
    try:
        found = _estimate(sample, study)
        record = _record(sample, found)
    except EstimationError as error:
        return record_of_problem(sample, designer, str(error))
    return replace(record, diagnostics=_diagnostics(estimator, sample, designer, found, record))


def _estimate(sample: Sample, study: FormulaStudy) -> Estimate:
    sample.require_rows()
    try:
        return sample.estimate(study)
    except EstimationError as error:  # missing values are the likeliest cause, if they are one
        study.require_usable_rows(terms_undefined=isinstance(error, NoRowsError))
        raise


def _record(sample: Sample, found: Estimate) -> FitRecord:
    fit, spec, estimates = found.headline, sample.scored.spec, found.headline.estimates
    if not sample.scored.reports_first_stage:
        estimates = replace(estimates, first_stages=(), first_stage_f=None, conditional_f=None)
    accounting, whole = fit.reading.accounting, sample.counts
    counts = replace(whole, total=whole.total - whole.kept, kept=0) + accounting.counts
    return FitRecord(
        formula=spec.formula,
        qps_name=spec.qps.name,
        settings=fit.settings,
        design=fit.design,
        estimates=estimates,
        treatments=treatment_terms(fit.outline, fit.instrument.treatments(fit.outline)),
        counts=RowCounts.of(counts, fit.rows, accounting.zero_weight, fit.singletons),
        simulation=found.simulation,
        comparison=sample.comparison,
        notes=(*fit.terms.notes, *fit.designs.notes, *error_notes(estimates)),
        dropped=fit.terms.dropped,
        recentring=found.recentring,
        revisit=Revisit(fit),
    )


def record_of_problem(sample: Sample, designer: Designer, problem: str) -> FitRecord:
    """Record a fit that has no estimate."""
    spec, (simulation, recentring) = designer.spec, sample.without_estimate()
    design, treatments = sample.names_only(designer)
    terms = design.endogenous.names or design.exogenous.names
    size = len(terms)
    return FitRecord(
        formula=spec.formula,
        qps_name=spec.qps.name,
        settings=sample.settings,
        design=design,
        estimates=Estimates(terms, np.full(size, np.nan), np.full((size, size), np.nan)),
        treatments=treatments,
        counts=RowCounts.of(sample.counts),
        simulation=simulation,
        comparison=sample.comparison,
        problem=problem,
        notes=(f"No estimate for {design.outcome.names[0]!r}. {problem}",),
        recentring=recentring,
    )


def _has_slopes(record: FitRecord) -> bool:
    """Say whether a fit relies on slopes. A trial does not, if it is recentred or has one QPS."""
    if record.recentring is None:  # a constant QPS displaces the intercept, or is dropped
        return {"Intercept", record.qps_name}.isdisjoint(record.dropped)
    return record.recentring.ladder is not None


def _diagnostics(
    estimator: Estimator, sample: Sample, designer: Designer, found: Estimate, record: FitRecord
) -> Diagnostics:
    """Add the checks that all estimators share to the sample's own."""
    fit, replay, own = found.headline, sample.scored.replay, sample.diagnose(record, found.headline)
    warnings = [*found.warnings, *weak_instrument_warnings(record), *own.warnings]
    z = replay.recommendation
    if sample.comparison is None:  # a comparison is neither replayed nor checked for attrition
        warnings = [*replay.warnings(), *estimator.warnings, *sample.warnings, *warnings]
        warnings += attrition_warnings(designer, fit, sample.near, z) if z else []
        own = replace(own, modifiers=modifiers(designer.spec, z.name) if z else ())
        warnings += (
            shared_slope_warnings(designer.spec, own.modifiers) if _has_slopes(record) else []
        )
    if z is None:
        return replace(own, warnings=tuple(warnings))
    simulator = None if sample.comparison else estimator.simulator
    mismatch, p_value = (None, None) if simulator is None else replay.statistics
    inputs = None if simulator is None else list(simulator.layout.means)
    has_treatment = bool(record.estimates.first_stages)
    used, shown = (None, None) if z.is_amount else plot_rows(fit, has_treatment, inputs)
    return replace(
        own,
        recommendation=z,
        replay_mismatch=mismatch,
        replay_p_value=p_value,
        n_recommended=fit.sides[1],
        n_not_recommended=fit.sides[0],
        warnings=tuple(warnings),
        used_rows=used,
        input_rows=shown,
    )
