"""What `balance` and `counterfactual` share: formulas of the form "columns ~ z | qps(...)"."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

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
from polarsqps.methods.qps.checks.clusters import few_clusters_notes, repair_note
from polarsqps.methods.qps.checks.replay import Replay, ReplayMonitor
from polarsqps.methods.qps.estimators.choose import choose_estimator
from polarsqps.methods.qps.estimators.narita_yata.estimator import NO_CONTROL, ScoreSample
from polarsqps.methods.qps.fit.columns import ColumnEffects, PartValues
from polarsqps.methods.qps.protocol import Estimator, Sample, ScoredTable
from polarsqps.methods.qps.recommendation import Candidate, Recommendation, candidates
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import table_columns
from polarsqps.models.plan import Plan
from polarsqps.sources.request import KeptRows, ScoredRows
from polarsqps.sources.scorers import GIVEN
from polarsqps.sources.table import Table
from polarsqps.stats.covariance.definiteness import repaired_in_any_units
from polarsqps.stats.covariance.sandwich import Summands, covariance_of_sums
from polarsqps.stats.covariance.wald import LEAST_EIGENVALUE, wald_test

# Gives (columns, rows) for a part of the table.
PartColumns = Callable[[ScoredRows], Floats]

# Below this p-value, the recommendation was not drawn with a column of scores as its chance.
NOT_DRAWN = 1e-6
FEW_CLUSTERS_ADVICE = (
    "For one column at a time, iv has small_sample=True and anderson_rubin(bootstrap=9999)."
)


@dataclass(frozen=True, kw_only=True)
class LoggedRows:
    """Every row of a table, and what there is to say about the estimates that are made from it."""

    spec: Specification
    schema: pl.Schema
    settings: Settings
    kept: KeptRows
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # of the checks of the design

    def give_warnings(self) -> None:
        """Give each note and warning once, and add the warnings to the notes."""
        for note in dict.fromkeys(self.notes):
            warn(note)
        for message in dict.fromkeys(self.warnings):
            self.notes.append(message)
            warn(message, DiagnosticWarning)

    def left_side(self, term: Term, part: ScoredRows) -> pl.Series:
        """The values of a term on the left of the formula, with null for missing."""
        values = term_values(self.spec, term, part.columns)
        checks.require_finite(values)
        return values

    def covariances(
        self, influence: PartColumns, samples: int, each: int, *, clustered: bool = True
    ) -> tuple[list[Floats], tuple[int, ...]]:
        """Find the covariance of `each` estimates in each sample, whose errors sum `influence`.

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


@dataclass(frozen=True, kw_only=True)
class ContrastTable(LoggedRows):
    """Every row with its scores, for comparing the two sides of a recommendation."""

    z: Recommendation
    samples: Sequence[Sample]  # one for each delta
    every_row: Sample  # with no control
    estimator: Estimator
    has_model: bool  # or else a column of scores
    calibration: float | None  # the p-value of a test that takes the rows to be independent

    @cached_property
    def has_probabilities(self) -> bool:
        """Whether z was drawn with the answers or the column as its chance, as a QPS is not."""
        if self.has_model or self.calibration is None or self.calibration > NOT_DRAWN:
            return True
        return bool(self.settings.cluster) and _was_drawn_by_cluster(self)

    @property
    def advice_for_more_rows(self) -> str:
        return for_more_rows(self.samples[0].delta)

    def recommendations(self, part: ScoredRows) -> Floats:
        """z, with NaN for a row that lacks it or a cluster."""
        z = self.z.indicator(part.columns)
        for name in self.settings.cluster:
            z = np.where(normalise(part.columns[name]).is_null().to_numpy(), np.nan, z)
        return z

    def piece(self, values: Floats, part: ScoredRows) -> PartValues:
        return PartValues(part, values, self.recommendations(part))

    def fit(self, values: PartColumns, count: int, sample: Sample) -> ColumnEffects:
        """Regress each of `count` columns on z, in one sample."""
        parts = sample.near.then(lambda part: [self.piece(values(part), part)], thread_safe=False)
        found = sample.column_effects(parts, count)
        if found.problem is not None and len(self.samples) == 1:
            raise found.problem
        self.warnings.extend(found.warnings)
        return found


def _was_drawn_by_cluster(rows: ContrastTable) -> bool:
    """Test that the column of scores is z's chance, where a cluster's rows may share a draw."""

    def moments(part: ScoredRows) -> Floats:
        chances = part.scores[GIVEN]
        excess = rows.recommendations(part) - chances
        used = (chances > 0) & (chances < 1) & ~np.isnan(excess)
        return np.where(used, [np.ones(len(part)), excess, (2 * chances - 1) * excess], 0.0)

    sums = np.sum(list(rows.kept.map(lambda part: moments(part).sum(axis=1))), axis=0)

    def centred(part: ScoredRows) -> Floats:
        found = moments(part)
        return np.asarray(found[1:] - np.outer(sums[1:] / sums[0], found[0]))

    (covariance,), _ = replace(rows, notes=[]).covariances(centred, 1, 2)
    return wald_test(sums[1:], covariance).p_value > NOT_DRAWN


def logged_z(spec: Specification, schema: pl.Schema) -> Candidate:
    """Return the one term on the right of a formula."""
    possible = candidates(spec, schema, in_any_term=False)
    if spec.endogenous or len(spec.exogenous) != 2 or len(possible) != 1:
        raise FormulaError(
            "After the ~ comes the recommendation alone, one column with two values, as in "
            '"w1 + w2 ~ z | qps(model, delta=0.1)". For controls, use iv.'
        )
    return possible[0]


@contextmanager
def contrast_table(
    table: Table,
    spec: Specification,
    plan: Plan | None,
    settings: Settings,
    more_columns: Sequence[str] = (),
) -> Iterator[ContrastTable]:
    """Score the table and hold its rows. The warnings are given when the block ends."""
    monitor = ReplayMonitor([logged_z(spec, table.schema)], spec.qps.name if plan is None else None)
    columns = (*table_columns(spec, settings, *spec.outcomes), *more_columns)
    estimator = choose_estimator(table, spec, plan, settings)
    request = estimator.request(columns, settings.weights, monitor, NO_CONTROL.rule)
    with estimator.select(request) as kept:
        replay: Replay = kept.totals.monitor.findings()
        samples = estimator.samples(
            ScoredTable(table, spec, table.schema, settings, kept, replay, False)
        )
        rows = samples[0].scored  # the estimator may have added a way of clustering
        scored = ContrastTable(
            spec=spec,
            schema=table.schema,
            settings=rows.settings,
            kept=rows.kept,
            z=_recommendation(replay),
            samples=samples,
            every_row=ScoreSample(rows, NO_CONTROL),
            estimator=estimator,
            has_model=plan is not None,
            calibration=replay.statistics[1],
        )
        scored.warnings.extend([*replay.warnings(), *estimator.warnings])
        scored.warnings.extend(text for sample in samples for text in sample.warnings)
        _note_empty_samples(scored)
        yield scored
        scored.give_warnings()


def _recommendation(replay: Replay) -> Recommendation:
    """The sign of every estimate depends on which value means "recommended", so it is no guess."""
    z, agreement = replay.recommendation, replay.agreement
    if z is None or agreement is None or not (z.is_zero_or_one or agreement.is_telling):
        raise DataError(
            f"The recommendation {replay.candidates[0].name!r} must be 0 or 1, or Boolean, or have "
            "two values of which one clearly goes with the higher scores. Recode it."
        )
    return z


def _note_empty_samples(scored: ContrastTable) -> None:
    """A delta that keeps no row is noted, unless no delta keeps any."""
    for sample in scored.samples:
        try:
            sample.require_rows()
        except EstimationError as error:
            scored.notes.append(str(error))
    if len(scored.notes) == len(scored.samples):
        raise EstimationError(scored.notes[0])
