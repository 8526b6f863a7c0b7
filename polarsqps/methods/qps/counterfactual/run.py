"""`counterfactual` from end to end (Narita and Yata, 2021, section 8 and footnote 16).

The gain is α × mean(new - old), where α is the effect of the recommendation, and the value is
mean(y) plus the gain. Their errors count those of α and of both means, which share rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DiagnosticWarning, EstimationError, warn
from polarsqps.formula.terms import Term
from polarsqps.methods.qps.contrast_table import ContrastTable, contrast_table
from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.fit.columns import ColumnEffects
from polarsqps.methods.qps.settings import Settings
from polarsqps.simulation.answers import tally
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import OWN_ANSWER
from polarsqps.sources.table import Table
from polarsqps.stats.covariance.inference import normal_inference

MOST_EXTRAPOLATED = 0.5


class NewAlgorithm(NamedTuple):
    columns: tuple[str, ...]  # those that it reads
    answers: Callable[[pl.DataFrame], Floats]


class _Means(NamedTuple):
    """Over the rows that have an outcome, z, and an answer from both algorithms."""

    rows: int
    outcome: float
    change: float  # of new - old
    absolute_change: float
    extrapolated: Floats  # for each delta, the share of that which lies outside its sample


def run_counterfactual(
    table: Table,
    formula: str,
    settings: Settings,
    *,
    new_model: Any,
    inputs: Any,
    scope: dict[str, Any],
) -> CounterfactualResult:
    new = _new_algorithm(table, new_model, inputs)
    with contrast_table(table, formula, settings, scope, new.columns) as scored:
        found = [_Evaluation(scored, outcome, new).tables() for outcome in scored.spec.outcomes]
    terms, facts = (pl.concat(tables) for tables in zip(*found, strict=True))
    if terms["estimate"].is_null().all():
        raise EstimationError(
            f"{scored.z.name!r} has no variation among the kept rows that have an outcome and an "
            f"answer from the new model. Check the columns, or {scored.advice_for_more_rows}."
        )
    notes = list(dict.fromkeys(scored.notes))
    if (share := facts["extrapolated"].fill_null(0).to_numpy().max()) > MOST_EXTRAPOLATED:
        notes.append(
            f"{share:.0%} of the changed decisions fall where the score is 0 or 1. The data say "
            "nothing of the effect there, so the gain assumes that it is the same as elsewhere. "
            "Try a new algorithm nearer the current one."
        )
        warn(notes[-1], DiagnosticWarning)
    return CounterfactualResult(terms, facts, formula, tuple(notes))


def _new_algorithm(table: Table, model: Any, inputs: Any) -> NewAlgorithm:
    if isinstance(model, pl.Expr) and model.meta.is_literal(allow_aliasing=True):
        (constant,) = tally(pl.select(model).to_series(), 1, 1).total
        return NewAlgorithm((), lambda rows: np.full(rows.height, float(constant)))
    options = replace(read_options(1, inputs=inputs, shortcuts=False), at_rows_only=True)
    plan = table.match(model, options)
    return NewAlgorithm(tuple(plan.columns), table.measure(plan).own_answers)


@dataclass(frozen=True)
class _Evaluation:
    """The value and the gain for one outcome, at each delta."""

    scored: ContrastTable
    outcome: Term
    new: NewAlgorithm

    @property
    def name(self) -> str:
        return self.scored.spec.vocabulary.label(self.outcome)

    def _read(self, part: ScoredRows) -> tuple[Floats, Floats]:
        """The outcome and the change in the recommendation, both NaN where anything is missing."""
        column = self.scored.left_side(self.outcome, part)
        checks.require_numbers(self.name, column.dtype, "an outcome")
        y, z = floats(column), self.scored.recommendations(part)
        change = self.new.answers(part.columns) - part.scores.get(OWN_ANSWER, z)
        missing = np.isnan(y + z + change)
        return np.where(missing, np.nan, y), np.where(missing, np.nan, change)

    def _means(self, fits: list[ColumnEffects]) -> _Means:
        # The recentred estimator may choose a window inside the rows that its sample holds.
        rules = [fit.rule_of(0) for fit in fits]

        def sums(part: ScoredRows) -> list[Any]:
            y, change = self._read(part)
            size = np.abs(change)
            outside = [np.nansum(size[~rule.keeps(part.scores, len(part))]) for rule in rules]
            return [np.count_nonzero(~np.isnan(y)), *np.nansum([y, change, size], axis=1), *outside]

        rows, y, change, size, *outside = np.sum(list(self.scored.kept.map(sums)), axis=0)
        divisor = max(rows, 1)
        return _Means(
            rows=int(rows),
            outcome=y / divisor,
            change=change / divisor,
            absolute_change=size / divisor,
            extrapolated=np.array(outside) / (size or np.nan),
        )

    def _variances(self, fits: list[ColumnEffects], means: _Means) -> Floats:
        """Return the variances of the value and of the gain, for each delta in turn."""
        rows = max(means.rows, 1)

        def influence(part: ScoredRows) -> Floats:
            y, change = self._read(part)
            terms = []
            for fit in fits:
                gain = means.change * fit.influence(self.scored.piece(y[None], part))[0]
                gain += np.nan_to_num(fit.estimates[0] * (change - means.change) / rows)
                terms += [gain + np.nan_to_num((y - means.outcome) / rows), gain]
            return np.array(terms)

        matrices, _ = self.scored.covariances(influence, samples=len(fits), each=2)
        return np.concatenate([np.diag(matrix) for matrix in matrices])

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the outcome's rows of `tidy()` and of `glance()`."""
        scored = self.scored
        fits = [
            scored.fit(lambda part: self._read(part)[0][None], 1, one) for one in scored.samples
        ]
        means = self._means(fits)
        effects = np.array([fit.estimates[0] for fit in fits])
        gains = effects * means.change
        estimates = np.column_stack([means.outcome + gains, gains]).ravel()
        variances = np.where(np.isnan(estimates), np.nan, self._variances(fits, means))
        deltas = pl.Series("delta", [sample.delta for sample in scored.samples], pl.Float64)
        terms = normal_inference(estimates, variances, scored.settings.level).select(
            pl.lit(self.name).alias("outcome"),
            deltas.gather(np.repeat(range(len(fits)), 2)),
            pl.Series("term", ["value", "gain"] * len(fits)),
            pl.all(),
        )
        facts = pl.select(
            outcome=pl.lit(self.name),
            delta=deltas,
            nobs=pl.Series([round(fit.rows[0]) for fit in fits]),
            n_total=pl.lit(scored.kept.totals.rows, pl.Int64),
            n_missing=pl.lit(scored.kept.totals.rows - means.rows, pl.Int64),
            current_value=float(means.outcome),
            effect=pl.Series(effects, nan_to_null=True),
            changed=float(means.absolute_change),
            extrapolated=pl.Series(means.extrapolated, nan_to_null=True),
        )
        return terms, facts
