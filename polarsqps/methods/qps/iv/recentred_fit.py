"""One outcome by the recentred estimator, as the record that `IVResult` wraps."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils.errors import EngineError, EstimationError
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.iv.notes import notes_of
from polarsqps.methods.qps.iv.one_fit import (
    no_estimate,
    row_counts,
)
from polarsqps.methods.qps.iv.recentred_checks import diagnose_recentred
from polarsqps.methods.qps.iv.recentred_rows import FormulaReader
from polarsqps.methods.qps.iv.record import FitRecord, Recentring, SimulationFacts
from polarsqps.methods.qps.iv.rows import Regression, RowAccounting, group_codes
from polarsqps.methods.qps.iv.streaming import require_streamable
from polarsqps.methods.qps.recentred.estimate import Experiment, RecentredEstimate
from polarsqps.methods.qps.recentred.instrument import Instrument
from polarsqps.methods.qps.recentred.regression import InstrumentFit
from polarsqps.methods.qps.recentred.setup import Setup
from polarsqps.methods.qps.recentred.study import Study
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.methods.qps.replay import Findings
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.inference import t_inference
from polarsqps.stats.regression.collinearity import CollinearityError


@dataclass(frozen=True)
class RecentredCall:
    """What all the recentred fits of one call share."""

    setup: Setup
    settings: Settings
    replay: Findings
    z: Recommendation
    has_brackets: bool
    local: bool  # whether the rows pass through this process
    tests_sorting: bool = True


def fit_outcomes(
    spec: Specification, schema: pl.Schema, found: Sequence[Experiment], call: RecentredCall
) -> list[list[FitRecord]]:
    """For each outcome, its fit at each delta that was given, or at the one that is chosen."""
    tests = [
        one.manipulation(call.settings.cluster) if call.tests_sorting else None for one in found
    ]
    return [
        [fit_recentred(designer, *pair, call) for pair in zip(found, tests, strict=True)]
        for designer in (Designer(spec, outcome, schema) for outcome in spec.outcomes)
    ]


def fit_recentred(
    designer: Designer, experiment: Experiment, manipulation: float | None, call: RecentredCall
) -> FitRecord:
    """A fit that the rows cannot identify comes back with its problem in place of estimates."""
    settings, counts, accounting = call.settings, experiment.counts, RowAccounting()
    found = problem = None
    try:
        found, reader = _estimate(designer, experiment, call)
        regression = _regression(found.headline, reader.streaming, call)
        counts, accounting = _account(reader, experiment, found.headline.instrument)
        accounting.singletons = found.headline.singletons
    except EstimationError as error:
        found, problem = None, str(error)
        regression = no_estimate(designer.names_only(), settings.engine, problem)
    record = FitRecord(
        formula=designer.spec.formula,
        qps_name=designer.spec.qps.name,
        settings=replace(settings, engine=regression.engine),
        design=regression.design,
        estimates=regression.estimates,
        treatments=regression.design.endogenous.names,
        counts=row_counts(counts, accounting, used=regression.design.rows),
        simulation=_simulation_facts(call.setup, experiment, found),
        problem=problem,
        notes=notes_of(regression),
        dropped=regression.dropped,
        recentring=_recentring(found, experiment, manipulation, settings.level),
    )
    if found is None:
        return record
    diagnostics = diagnose_recentred(
        record,
        found,
        designer=designer,
        experiment=experiment,
        setup=call.setup,
        replay=call.replay,
        accounting=accounting,
        plotted=call.local and call.setup.scorer.simulator.options.response.kind != "amount",
    )
    return replace(record, diagnostics=diagnostics)


def _estimate(
    designer: Designer, experiment: Experiment, call: RecentredCall
) -> tuple[RecentredEstimate, FormulaReader]:
    """Stream if that was asked for, or if the rows are many and the formula allows it."""
    settings = call.settings

    def attempt(streaming: bool) -> tuple[RecentredEstimate, FormulaReader]:
        reader = FormulaReader(designer, settings, call.z, streaming)
        study = Study(partial(reader.read, experiment.near), call.setup.controls, settings)
        try:
            return experiment.estimate(study), reader
        except EstimationError as error:
            _require_usable_rows(reader, experiment)
            if isinstance(error, CollinearityError):
                _refuse_slopes(designer, call.setup, error)
            raise

    if settings.engine == "streaming":
        return attempt(streaming=True)
    if settings.prefers_streaming(experiment.counts.kept, call.local):
        with suppress(EngineError):
            require_streamable(designer, settings)
            return attempt(streaming=True)
    return attempt(streaming=False)


def _refuse_slopes(designer: Designer, setup: Setup, error: CollinearityError) -> None:
    """Explain the collinearity of a term such as x:z, where x is the one input that moves."""
    moving, spec = list(setup.scorer.simulator.layout.scales), designer.spec
    if len(moving) == 1 and moving[0] in spec.vocabulary.columns(spec.instruments):
        raise EstimationError(
            f"The estimator already fits a curve in {moving[0]!r} on each side of the cutoff, and "
            "the effect is that at the cutoff. Drop the terms that multiply it by the "
            "recommendation or the treatment."
        ) from error


def _accounts(reader: FormulaReader, rows: Passes[ScoredRows]) -> tuple[int, RowAccounting]:
    usable, accounting = 0, RowAccounting()
    for more, more_accounting in rows.map(reader.account):
        usable += more
        accounting.merge(more_accounting)
    return usable, accounting


def _require_usable_rows(reader: FormulaReader, experiment: Experiment) -> None:
    usable, accounting = _accounts(reader, experiment.near)
    if not usable:
        raise accounting.nothing_left(experiment.counts.kept, reader.settings.weights) from None


def _account(
    reader: FormulaReader, experiment: Experiment, instrument: Instrument
) -> tuple[ScoreCounts, RowAccounting]:
    """What became of every row of the table, given the window that was chosen."""

    def count(part: ScoredRows) -> ScoreCounts:
        return instrument.count(part.scores, instrument.keeps(part.scores, len(part)))

    whole = experiment.counts
    far = replace(whole, total=whole.total - whole.kept, kept=0)
    counts = sum(experiment.near.map(count), far)
    return counts, _accounts(reader, experiment.near.kept_by(instrument))[1]


def _regression(fit: InstrumentFit, streaming: bool, call: RecentredCall) -> Regression:
    estimates, terms = fit.estimates, fit.terms
    if not call.has_brackets:
        estimates = replace(estimates, first_stages=(), first_stage_f=None, conditional_f=None)
    if streaming:
        return Regression("streaming", fit.outline, estimates, terms.notes, terms.dropped)
    ((rows, design, _),) = fit.passes.map(lambda whole: whole)
    if call.settings.engine == "linearmodels":
        from polarsqps.methods.qps.iv.linearmodels_fit import fit_orthonormalised

        # The covariance stays ours, since linearmodels has no correction for leverage.
        estimates = replace(estimates, values=fit_orthonormalised(design, "unadjusted")[0])
    if rows.clusters:
        design = replace(design, clusters=np.column_stack(list(map(group_codes, rows.clusters))))
    return Regression("linearmodels", design, estimates, terms.notes, terms.dropped)


def _simulation_facts(
    setup: Setup, experiment: Experiment, found: RecentredEstimate | None
) -> SimulationFacts:
    simulator = setup.scorer.simulator
    boundary = None if found is None else found.parts.get("boundary")
    window = None if boundary is None else boundary.instrument.window
    return SimulationFacts(
        delta=experiment.delta or (None if window is None else window.delta),
        draws=setup.scorer.draws,
        seed=simulator.options.seed,
        moved={} if window is None else window.widths(),
        fixed=setup.fixed,
        atoms=simulator.layout.atoms,
        types=simulator.layout.stored,
        path=simulator.evaluator.path,
    )


def _recentring(
    found: RecentredEstimate | None,
    experiment: Experiment,
    manipulation: float | None,
    level: float,
) -> Recentring:
    facts = Recentring(automatic=experiment.delta is None, manipulation=manipulation)
    if found is None:
        return facts
    parts = [_part_rows(name, fit, level) for name, fit in found.parts.items()]
    facts = replace(facts, controls=found.headline.controls, parts=pl.concat(parts))
    if (boundary := found.parts.get("boundary")) is None:
        return facts
    window, at = boundary.instrument.window, boundary.first_treatment
    assert window is not None
    # The other rungs borrow their controls from a wider window. The chosen one has its own fit.
    rungs = {rung.delta: rung[1:] for rung in found.ladder}
    rungs[window.delta] = boundary.effect, boundary.estimates.covariance[at, at]
    deltas = sorted(rungs)
    estimates, variances = np.array([rungs[delta] for delta in deltas]).T
    ladder = t_inference(estimates, variances, level, boundary.estimates.correction.df)
    ladder = ladder.with_columns(delta=pl.Series(deltas))
    return replace(facts, ladder=ladder, running=window.running, cutoffs=window.cutoffs_shown())


def _part_rows(name: str, fit: InstrumentFit, level: float) -> pl.DataFrame:
    estimates, first = fit.estimates, fit.first_treatment
    table = estimates.inference(level)[first:]
    return table.select(
        pl.lit(name).alias("part"),
        pl.Series("term", estimates.terms[first:]),
        pl.all(),
        nobs=pl.lit(fit.outline.rows, pl.Int64),
    )
