"""`iv` for several arms, from end to end."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import (
    ArgumentError,
    DiagnosticWarning,
    EstimationError,
    QPSWarning,
    warn,
    warn_of_some,
)
from polarsqps._utils.labels import label_codes
from polarsqps._utils.progress import Progress
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.arm_pair import ArmPair
from polarsqps.methods.qps.checks.replay import Replay, ReplayMonitor
from polarsqps.methods.qps.estimators.arms.logged import ArmMonitor, logged_column
from polarsqps.methods.qps.estimators.arms.pairs import (
    TOOK_ANOTHER,
    ArmColumns,
    PairRows,
    holds_arms,
    share_a_boundary,
)
from polarsqps.methods.qps.estimators.arms.record import ArmsRecord, PairRecord
from polarsqps.methods.qps.fit.record import FitRecord
from polarsqps.methods.qps.pipeline import fit_outcomes
from polarsqps.methods.qps.protocol import Estimator, ScoredTable
from polarsqps.methods.qps.recommendation import Candidate
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.models.plan import Plan
from polarsqps.sources.request import KeptRows, ScoredRows

# A pair is not fitted unless so many rows got each arm and could have got the other.
LEAST_ROWS = 5
LEAST_P_VALUE = 0.01


def fit_arms(
    estimator: Estimator, spec: Specification, plan: Plan, settings: Settings
) -> ArmsRecord:
    """Score all the arms once, and then fit each pair of them as a yes/no model."""
    table, arms, pairs = estimator.table, plan.options.response.arms, _pairs(plan)
    assert estimator.simulator is not None
    logged = logged_column(table, spec, estimator.simulator)
    columns = [*table_columns(spec, settings, *spec.outcomes), *plan.model.inputs]
    request = estimator.request(columns, settings.weights, ArmMonitor(logged, arms))
    with estimator.select(request) as kept:
        monitor: ArmMonitor = kept.totals.monitor
        monitor.require_given()
        taken = _taken_columns(spec, table.schema, kept, logged, arms)
        rows = PairRows(kept, ArmColumns(logged, taken, arms), estimator, monitor.rows)
        recoded = dict.fromkeys([logged, *taken, TOOK_ANOTHER], pl.Float64())
        schema, has_brackets = pl.Schema(table.schema | recoded), bool(spec.endogenous)
        scored = ScoredTable(table, spec, schema, settings, kept, _QuietReplay([]), has_brackets)
        with closing(Progress(len(pairs), plan.options.progress, "iv", "pairs")) as progress:
            found = []
            for pair in pairs:
                found.append(_fit_pair(estimator, scored, pair, rows))
                progress.advance(1)
        record = ArmsRecord(
            formula=spec.formula,
            outcomes=tuple(map(spec.vocabulary.label, spec.outcomes)),
            deltas=plan.options.deltas,
            logged=logged,
            arm_rows=dict(zip(arms, monitor.rows, strict=True)),
            table_rows=kept.totals.rows,
            replay_mismatch=monitor.mismatch_share,
            pairs=tuple(found),
            warnings=(*monitor.warnings(), *estimator.warnings),
        )
    _report(record)
    return record


def _pairs(plan: Plan) -> list[ArmPair]:
    """Each arm against each earlier one, or against the one that the user named."""
    arms, versus = plan.options.response.arms, plan.passed.versus
    if versus is None:
        return [ArmPair(arm, base) for base, arm in combinations(range(len(arms)), 2)]
    (base,) = label_codes(pl.Series([versus]), arms)
    if base < 0:
        raise ArgumentError(f"versus={versus!r} is not among the arms, {checks.listed(arms)}.")
    return [ArmPair(arm, int(base)) for arm in range(len(arms)) if arm != base]


def _taken_columns(
    spec: Specification, schema: pl.Schema, kept: KeptRows, logged: str, arms: Sequence[object]
) -> tuple[str, ...]:
    """The treatments' columns that say which arm a row took up."""
    outside = {logged, *spec.vocabulary.columns([*spec.exogenous, *spec.instruments])}
    inside = (name for name in spec.vocabulary.columns(spec.endogenous) if name not in outside)
    return tuple(name for name in inside if holds_arms(kept, name, arms, schema[name]))


def _fit_pair(
    estimator: Estimator, scored: ScoredTable, pair: ArmPair, rows: PairRows
) -> PairRecord:
    arms, logged = rows.columns.arms, rows.columns.logged
    record = PairRecord(arms[pair.arm], arms[pair.versus])
    sizes = rows.in_reach[pair.arm, pair.versus], rows.in_reach[pair.versus, pair.arm]
    never = replace(record, problem="They never meet, at a boundary or in a trial.")
    if not any(sizes):
        return never
    if min(sizes) < LEAST_ROWS:
        return replace(record, problem=f"Too few rows could have got either: {sum(sizes):,}.")
    kept = rows.of(pair)
    widest = max(estimator.rules, key=lambda rule: kept.totals.counts[rule].kept)
    if not kept.totals.counts[widest].kept:
        return never
    assert estimator.simulator is not None
    if estimator.reaches_across and not share_a_boundary(kept, widest, pair, estimator.simulator):
        return replace(record, problem="They never meet: another arm lies between them.")
    scored = replace(scored, kept=kept, replay=_replay(kept, logged))
    fits = _fits(estimator, scored, pair)
    if all(fit.problem for fit in fits):
        return replace(record, problem=fits[0].problem)
    warnings = _take_up_warnings(estimator, scored, pair, logged)
    return replace(record, fits=tuple(fits), warnings=tuple(warnings))


def _fits(estimator: Estimator, scored: ScoredTable, pair: ArmPair) -> list[FitRecord]:
    """Fit a pair's rows, by outcome and then by delta."""
    samples = estimator.samples(estimator.prepared(scored), pair)
    return [record for fits in fit_outcomes(estimator, samples) for record in fits]


class _QuietReplay(Replay):
    """Among many pairs some would fail by chance, so only the replay of all the arms warns."""

    def warnings(self) -> list[str]:
        return []


def _replay(kept: KeptRows, logged: str) -> Replay:
    """Replay the yes/no model that chooses between two arms, on the pair's kept rows."""
    monitor = ReplayMonitor([Candidate(logged)])
    monitor.replay = _QuietReplay(monitor.replay.candidates)
    for more in kept.map(partial(_replayed, logged)):
        monitor.merge(more)
    return monitor.replay


def _replayed(logged: str, part: ScoredRows) -> ReplayMonitor:
    monitor = ReplayMonitor([Candidate(logged)])
    monitor.add(part.columns, part.scores)
    return monitor


def _take_up_warnings(
    estimator: Estimator, scored: ScoredTable, pair: ArmPair, logged: str
) -> list[str]:
    """Warn if getting one arm and not the other changes who takes up a third."""
    spec = scored.spec
    if not spec.endogenous or not any(scored.kept.map(_took_another)):
        return []
    itself = replace(
        spec,
        outcomes=(spec.vocabulary.column_term(TOOK_ANOTHER),),
        endogenous=(spec.vocabulary.column_term(logged),),
        instruments=(spec.vocabulary.column_term(logged),),
    )
    fits = _fits(estimator, replace(scored, spec=itself), pair)
    effects = [row for fit in fits for row in fit.effects()]
    clear = [
        row for row in effects if row["p_value"] is not None and row["p_value"] < LEAST_P_VALUE
    ]
    if not clear:
        return []
    return [
        f"The assignment changes the share who take up neither arm by "
        f"{100 * clear[0]['estimate']:+.1f} percentage points, so the estimate holds part of a "
        "third arm's effect. For this pair, report the effect of the assignment itself."
    ]


def _took_another(part: ScoredRows) -> bool:
    return bool(np.nansum(part.columns[TOOK_ANOTHER].to_numpy()))


def _report(record: ArmsRecord) -> None:
    """Give the warnings, or an error if no pair has an estimate."""
    if not any(pair.fits for pair in record.pairs):
        first = record.pairs[0]
        raise EstimationError(
            f"No pair of arms can be compared. For {first.name}: {first.problem} Check that the "
            "model's cutoffs are in the units of the columns."
        )
    for message in record.warnings:
        warn(message, DiagnosticWarning)
    warn_of_some(record.notes(), QPSWarning, "each pair(arm, versus)")
    warn_of_some(record.pair_warnings(), DiagnosticWarning, "each pair(arm, versus)")
