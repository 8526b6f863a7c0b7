"""What `balance` and `counterfactual` share: formulas of the form "columns ~ z | qps(...)"."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import (
    DataError,
    DiagnosticWarning,
    EstimationError,
    FormulaError,
    warn,
)
from polarsqps.formula.parse import Specification
from polarsqps.formula.terms import Term
from polarsqps.formula.values import term_values
from polarsqps.methods.qps.advice import for_more_rows
from polarsqps.methods.qps.cluster_notes import few_clusters_notes, repair_note
from polarsqps.methods.qps.contrasts import ContrastRows, Contrasts
from polarsqps.methods.qps.monitor import ReplayMonitor
from polarsqps.methods.qps.recentred.contrasts import RecentredContrasts, RecentredSample
from polarsqps.methods.qps.recentred.estimate import experiments
from polarsqps.methods.qps.recentred.setup import set_up
from polarsqps.methods.qps.recommendation import Candidate, Recommendation, candidates
from polarsqps.methods.qps.replay import Replay
from polarsqps.methods.qps.samples import NO_CONTROL, QPSSample, qps_samples, score_sets
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import specify, table_columns
from polarsqps.methods.qps.window_checks import noise_warnings, window_warnings
from polarsqps.models.plan import Plan
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.request import KeptRows, RowRequest, ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER, ColumnScorer, SimulatedScorer
from polarsqps.sources.table import Table
from polarsqps.stats.covariance.definiteness import repaired_in_any_units
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums
from polarsqps.stats.covariance.wald import LEAST_EIGENVALUE

# Gives (columns, rows) for a part of the table.
PartColumns = Callable[[ScoredRows], Floats]
Sample = QPSSample | RecentredSample

FEW_CLUSTERS_ADVICE = (
    "For one column at a time, iv has small_sample=True and anderson_rubin(bootstrap=9999)."
)


@dataclass(frozen=True)
class ContrastTable:
    """Every row of the table with its scores, for comparing the two sides of a recommendation."""

    spec: Specification
    schema: pl.Schema
    settings: Settings
    z: Recommendation
    samples: Sequence[Sample]  # one for each delta
    kept: KeptRows
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # of the checks of the design

    def counts(self, sample: Sample) -> ScoreCounts:
        return self.kept.totals.counts[sample.rule]

    @property
    def advice_for_more_rows(self) -> str:
        return for_more_rows(self.samples[0].delta)

    def recommendations(self, part: ScoredRows) -> Floats:
        """z, with NaN for a row that lacks it or a cluster."""
        z = self.z.indicator(part.columns)
        for name in self.settings.cluster:
            z = np.where(normalise(part.columns[name]).is_null().to_numpy(), np.nan, z)
        return z

    def contrast_rows(self, values: Floats, part: ScoredRows, sample: QPSSample) -> ContrastRows:
        qps = None if sample.score_set is None else part.scores[sample.score_set]
        return ContrastRows(values, self.recommendations(part), qps)

    def fit(self, values: PartColumns, samples: Sequence[Sample]) -> list[Any]:
        """Regress some columns on z in each sample.

        Returns:
            For each sample its `Contrasts` or `RecentredContrasts`.
        """
        plain = [sample for sample in samples if isinstance(sample, QPSSample)]

        def sums(part: ScoredRows) -> list[Floats]:
            columns = values(part)
            return [self.contrast_rows(columns, part, sample).sums() for sample in plain]

        solved = map(Contrasts.solve, np.sum(list(self.kept.map(sums)), axis=0) if plain else [])
        return [
            next(solved) if isinstance(sample, QPSSample) else self._fit_recentred(values, sample)
            for sample in samples
        ]

    def _fit_recentred(self, values: PartColumns, sample: RecentredSample) -> RecentredContrasts:
        found = sample.contrasts(values, self.recommendations, self.settings)
        if found.problem is not None and np.isnan(found.estimates).all() and len(self.samples) == 1:
            raise found.problem
        self.warnings.extend(found.warnings)
        return found

    def influence(self, fit: Any, values: Floats, part: ScoredRows, sample: Sample) -> Floats:
        """(columns, rows): each row's share of the error of each of a fit's estimates."""
        if isinstance(sample, RecentredSample):
            return np.asarray(fit.influence(values, self.recommendations(part), part))
        return np.asarray(fit.influence(self.contrast_rows(values, part, sample)))

    def left_side(self, term: Term, part: ScoredRows) -> pl.Series:
        """The values of a term on the left of the formula, with null for missing."""
        values = term_values(self.spec, term, part.columns)
        checks.require_finite(values)
        return values

    def covariances(
        self, influence: PartColumns, samples: int, each: int, *, clustered: bool = True
    ) -> tuple[list[Floats], tuple[int, ...]]:
        """Of `each` estimates in each sample, whose errors are the sums of `influence`.

        Returns:
            A covariance for each sample, and the number of clusters for each way of clustering.
        """
        cluster = self.settings.cluster if clustered else ()

        def summands(part: ScoredRows) -> Summands:
            return Summands(influence(part), [normalise(part.columns[name]) for name in cluster])

        (whole,), clusters = covariance_of_sums(
            self.kept.map,
            summands,
            sums=samples * each,
            ways=len(cluster),
            spill_rows=self.kept.totals.rows,
        )
        self.notes.extend(few_clusters_notes(clusters, FEW_CLUSTERS_ADVICE))
        whole = np.nan_to_num(whole)  # an estimate that is missing has no variance
        blocks = (slice(start, start + each) for start in range(0, len(whole), each))
        matrices = [whole[block, block] for block in blocks]
        return (list(map(self._repaired, matrices)) if len(clusters) == 2 else matrices), clusters

    def _repaired(self, covariance: Floats) -> Floats:
        """A two-way covariance with no negative variance. One repaired only to 0 is NaN."""
        variances = np.diag(covariance)
        if (variances >= 0).all():
            return covariance
        self.notes.append(repair_note("the estimates"))
        repaired = repaired_in_any_units(covariance, np.sqrt(np.abs(variances)))
        lost = np.flatnonzero(np.diag(repaired) < -LEAST_EIGENVALUE * variances)
        repaired[lost, lost] = np.nan
        return repaired


@contextmanager
def contrast_table(
    table: Table,
    formula: str,
    settings: Settings,
    scope: dict[str, Any],
    more_columns: tuple[str, ...] = (),
) -> Iterator[ContrastTable]:
    """Score the table and hold its rows. The warnings are given when the block ends."""
    spec, plan = specify(table, formula, scope, settings, numeric_outcomes=False)
    possible = candidates(spec, table.schema, in_any_term=False)
    if spec.endogenous or len(spec.exogenous) != 2 or len(possible) != 1:
        raise FormulaError(
            "After the ~ comes the recommendation alone, one column with two values, as in "
            '"w1 + w2 ~ z | qps(model, delta=0.1)". For controls, use iv.'
        )
    columns = (*table_columns(spec, settings, *spec.outcomes), *more_columns)
    if plan is not None and plan.options.recentred:
        scoring = _recentred_samples(table, plan, columns, possible)
    else:
        scoring = _paper_samples(table, plan, spec.qps.name, columns, possible)
    with scoring as (samples, kept, warnings):
        z = _recommendation(kept.totals.monitor.replay)
        scored = ContrastTable(spec, table.schema, settings, z, samples, kept)
        _note_empty_samples(scored)
        yield scored
        for note in dict.fromkeys(scored.notes):
            warn(note)
        for message in dict.fromkeys([*warnings, *scored.warnings]):
            scored.notes.append(message)
            warn(message, DiagnosticWarning)


def _recommendation(replay: Replay) -> Recommendation:
    """The sign of every estimate depends on which value means "recommended", so it is no guess."""
    z, agreement = replay.recommendation, replay.agreement
    if z is None or agreement is None or not (z.is_zero_or_one or agreement.is_telling):
        raise DataError(
            f"The recommendation {replay.candidates[0].name!r} must be 0 or 1, or Boolean, or have "
            "two values of which one clearly goes with the higher scores. Recode it."
        )
    return z


class _Scoring(NamedTuple):
    samples: Sequence[Sample]
    kept: KeptRows
    warnings: list[str]


@contextmanager
def _paper_samples(
    table: Table, plan: Plan | None, qps_name: str, columns: Sequence[str], z: Sequence[Candidate]
) -> Iterator[_Scoring]:
    samples = qps_samples(plan)
    request = RowRequest(
        columns=tuple(dict.fromkeys(columns)),
        score_sets=score_sets(samples) if plan is None else (*score_sets(samples), OWN_ANSWER),
        rules=tuple(sample.rule for sample in [*samples, NO_CONTROL]),
        monitor=ReplayMonitor(z, scores=qps_name if plan is None else None),
    )
    scorer = ColumnScorer(qps_name) if plan is None else table.scorer(plan, own_answer=True)
    with table.select(request, scorer) as kept:
        checks.require_rows(kept.totals.rows)
        replay = kept.totals.monitor.replay
        warnings = replay.warnings()
        if isinstance(scorer, SimulatedScorer):
            warnings += window_warnings(table, scorer)
            for sample in samples:
                warnings += noise_warnings(kept, sample, replay, scorer.simulator)
        yield _Scoring(samples, kept, warnings)


@contextmanager
def _recentred_samples(
    table: Table, plan: Plan, columns: Sequence[str], z: Sequence[Candidate]
) -> Iterator[_Scoring]:
    setup = set_up(table, plan)
    request = RowRequest(
        columns=tuple(dict.fromkeys([*columns, *setup.columns])),
        score_sets=setup.score_sets,
        rules=(setup.rule, NO_CONTROL.rule),
        monitor=ReplayMonitor(z),
    )
    with table.select(request, setup.scorer) as kept:
        found = experiments(kept, setup, in_memory=table.in_memory, local=table.local)
        warnings = [*kept.totals.monitor.replay.warnings(), *setup.warnings]
        yield _Scoring([RecentredSample(one, setup) for one in found], kept, warnings)


def _note_empty_samples(scored: ContrastTable) -> None:
    """A delta that keeps no row is noted, unless no delta keeps any."""
    for sample in scored.samples:
        try:
            if isinstance(sample, QPSSample):
                sample.require_rows(scored.counts(sample))
        except EstimationError as error:
            scored.notes.append(str(error))
    if len(scored.notes) == len(scored.samples):
        raise EstimationError(scored.notes[0])
