"""One outcome in one sample, by the engine that suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polarsqps._utils.errors import EngineError, EstimationError
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.iv.attrition import attrition_warnings
from polarsqps.methods.qps.iv.diagnostics import diagnose
from polarsqps.methods.qps.iv.in_memory import fit_in_memory
from polarsqps.methods.qps.iv.notes import notes_of
from polarsqps.methods.qps.iv.record import Diagnostics, FitRecord, RowCounts, SimulationFacts
from polarsqps.methods.qps.iv.rows import FitRows, Regression, RowAccounting
from polarsqps.methods.qps.iv.scored_table import ScoredTable
from polarsqps.methods.qps.iv.streaming import fit_streaming
from polarsqps.methods.qps.prepare import treatment_positions
from polarsqps.methods.qps.samples import QPSSample
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.standard_errors import Estimates

# Rows that a result keeps for its plots.
MOST_PLOTTED = 50_000


@dataclass(frozen=True)
class FitKind:
    """A sample, and whether it is fitted as the formula says or as one of the comparisons."""

    sample: QPSSample
    comparison: str | None = None
    instrumented: bool = True


def fit_one(designer: Designer, kind: FitKind, table: ScoredTable, settings: Settings) -> FitRecord:
    """A fit that the rows cannot identify comes back with its problem in place of estimates."""
    counts = table.kept.totals.counts[kind.sample.rule]
    if kind.sample.score_set is None:
        settings = replace(settings, saturate=False)
    fit_rows = _fit_rows(designer, kind, table, settings)
    accounting, problem = RowAccounting(), None
    try:
        kind.sample.require_rows(counts)
        regression = _regress(designer, fit_rows, table, settings, accounting)
    except EstimationError as error:
        problem = str(error)
        regression = no_estimate(fit_rows.adapt(designer.names_only()), settings.engine, problem)
    simulator = None if kind.comparison else table.simulator
    record = FitRecord(
        formula=designer.spec.formula,
        qps_name=designer.spec.qps.name,
        settings=replace(settings, engine=regression.engine),
        design=regression.design,
        estimates=regression.estimates,
        treatments=treatment_terms(regression, fit_rows.treatments(regression.design)),
        counts=row_counts(counts, accounting, used=regression.design.rows),
        simulation=None if simulator is None else _simulation_facts(simulator, kind.sample),
        comparison=kind.comparison,
        problem=problem,
        notes=notes_of(regression),
        dropped=regression.dropped,
    )
    if problem is not None:
        return record
    return replace(record, diagnostics=_diagnostics(record, designer, fit_rows, table, accounting))


def _fit_rows(designer: Designer, kind: FitKind, table: ScoredTable, settings: Settings) -> FitRows:
    spec, kept = designer.spec, table.kept.totals.counts[kind.sample.rule].kept
    return FitRows(
        sample=kind.sample,
        columns=table_columns(spec, settings, designer.outcome),
        qps_name=spec.qps.name,
        weights=settings.weights,
        z=table.replay.recommendation,
        instrumented=kind.instrumented,
        plot_stride=1 + kept // MOST_PLOTTED if table.local else None,
        absorb=settings.absorb,
        saturate=settings.saturate,
        known_treatments=_known_treatments(designer.spec, table),
    )


def _known_treatments(spec: Specification, table: ScoredTable) -> frozenset[str]:
    """The columns that only the treatments read or, with no brackets, the one that was replayed."""
    if spec.endogenous:
        inside, outside = (
            frozenset(spec.vocabulary.columns(terms)) for terms in (spec.endogenous, spec.exogenous)
        )
        return inside - outside or inside
    z = table.replay.recommendation
    return frozenset() if z is None else frozenset([z.name])


def _regress(
    designer: Designer,
    fit_rows: FitRows,
    table: ScoredTable,
    settings: Settings,
    accounting: RowAccounting,
) -> Regression:
    """Stream if that was asked for, or if the rows are many and the formula allows it."""
    rows = table.kept.totals.counts[fit_rows.sample.rule].kept
    if settings.prefers_streaming(rows, table.local):
        try:
            return fit_streaming(designer, fit_rows, table.kept, settings, accounting)
        except EngineError:
            if settings.engine == "streaming":
                raise
            accounting.clear()
    return fit_in_memory(designer, fit_rows, table.kept, settings, accounting)


def no_estimate(design: Design, engine: str, problem: str) -> Regression:
    """What stands in for a regression that could not be run."""
    terms = design.endogenous.names or design.exogenous.names
    size = len(terms)
    estimates = Estimates(terms, np.full(size, np.nan), np.full((size, size), np.nan))
    note = f"No estimate for {design.outcome.names[0]!r}. {problem}"
    return Regression(engine, design, estimates, [note])


def treatment_terms(regression: Regression, columns: frozenset[str]) -> tuple[str, ...]:
    """The terms in brackets or, in OLS, those that read the treatments' columns."""
    design = regression.design
    if design.endogenous.names:
        return design.endogenous.names
    return design.exogenous.take(treatment_positions(design, columns)).names


def row_counts(counts: ScoreCounts, accounting: RowAccounting, used: int) -> RowCounts:
    unused = accounting.zero_weight + accounting.singletons
    return RowCounts(
        total=counts.total,
        score_0=counts.zeros,
        score_1=counts.ones,
        missing=counts.total - counts.zeros - counts.ones - unused - used,
        zero_weight=accounting.zero_weight,
        singleton=accounting.singletons,
        used=used,
    )


def _simulation_facts(simulator: Simulator, sample: QPSSample) -> SimulationFacts:
    assert sample.delta is not None
    options, layout = simulator.options, simulator.layout
    return SimulationFacts(
        delta=sample.delta,
        draws=None if options.exact else options.draws,
        seed=options.seed,
        moved=layout.scales,
        fixed=layout.fixed,
        atoms=layout.atoms,
        types=layout.stored,
        path=simulator.evaluator.path,
    )


def _diagnostics(
    record: FitRecord,
    designer: Designer,
    fit_rows: FitRows,
    table: ScoredTable,
    accounting: RowAccounting,
) -> Diagnostics:
    """A comparison fit is neither replayed nor checked for attrition."""
    z = table.replay.recommendation
    if record.comparison is not None:
        return diagnose(record, accounting, Diagnostics(recommendation=z))
    found = diagnose(record, accounting, table.checks(fit_rows.sample))
    if z is None:
        return found
    attrition = attrition_warnings(designer, fit_rows, table.kept, accounting, z)
    return replace(found, warnings=(*found.warnings, *attrition))
