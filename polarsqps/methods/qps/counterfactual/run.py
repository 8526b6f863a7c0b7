"""`counterfactual` from end to end (Narita and Yata, 2021, section 8 and footnote 16).

The gain is α × mean(new - old), where α is the effect of the recommendation, and the value is
mean(y) plus the gain. Their errors count those of α and of both means, which share rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DiagnosticWarning, EstimationError, warn
from polarsqps.methods.qps.contrasts import Contrasts, contrast_sums
from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.scored_table import Study, study_of
from polarsqps.models.plan import Plan
from polarsqps.simulation.answers import tally
from polarsqps.simulation.options import read_options
from polarsqps.sources.overlap import OWN
from polarsqps.sources.table import Table
from polarsqps.stats.inference import normal_inference

MOST_EXTRAPOLATED = 0.5
Answers = Callable[[pl.DataFrame], Floats]


def run_counterfactual(
    table: Table,
    formula: str,
    model: Any,
    inputs: Any,
    cluster: Any,
    level: Any,
    scope: dict[str, Any],
) -> CounterfactualResult:
    columns, answers = _new(table, model, inputs)
    with study_of(table, formula, cluster, level, scope, columns) as study:
        found = [_evaluate(study, outcome, answers) for outcome in study.spec.outcomes]
    terms, facts = (pl.concat(tables) for tables in zip(*found, strict=True))
    if terms["estimate"].is_null().all():
        raise EstimationError(
            f"{study.z!r} has no variation among the kept rows that have an outcome and an answer "
            "from the new model. Check the columns, or raise delta."
        )
    notes = list(dict.fromkeys(study.notes))
    if (share := facts["extrapolated"].fill_null(0).to_numpy().max()) > MOST_EXTRAPOLATED:
        notes.append(
            f"{share:.0%} of the changed decisions fall where the score is 0 or 1. The data say "
            "nothing of the effect there, so the gain assumes that it is the same as elsewhere. "
            "Try a new algorithm nearer the current one."
        )
        warn(notes[-1], DiagnosticWarning)
    return CounterfactualResult(terms, facts, formula, tuple(notes))


def _new(table: Table, model: Any, inputs: Any) -> tuple[tuple[str, ...], Answers]:
    if isinstance(model, pl.Expr) and model.meta.is_literal(allow_aliasing=True):
        (constant,) = tally(pl.select(model).to_series(), 1, 1).total
        return (), lambda piece: np.full(piece.height, float(constant))
    options = replace(read_options(1, inputs=inputs, shortcuts=False), still=True)
    plan = Plan.make(model, options, table.schema)
    return tuple(plan.columns), table.measure(plan).own


def _evaluate(study: Study, outcome: Term, answers: Answers) -> tuple[pl.DataFrame, pl.DataFrame]:
    places, name = range(len(study.deltas)), study.spec.vocabulary.label(outcome)

    def read(piece: pl.DataFrame) -> tuple[Floats, Floats, Floats]:
        """The outcome and the change, both NaN where anything is missing, and z."""
        column, _ = study.column(outcome, piece)
        checks.require_numbers(name, column.dtype, "an outcome")
        y, z = floats(column), study.recommendations(piece)
        change = answers(piece) - (
            z if study.sifted.simulator is None else study.scores(piece, OWN)
        )
        gaps = np.isnan(y + z + change)
        return np.where(gaps, np.nan, y), np.where(gaps, np.nan, change), z

    sums, totals, outside = np.zeros((len(places), 1, 3, 4)), np.zeros(4), np.zeros(len(places))
    for piece in study.sifted.parts.map(pl.DataFrame.rechunk):
        y, change, z = read(piece)
        totals += [np.count_nonzero(~np.isnan(y)), *np.nansum([y, change, np.abs(change)], axis=1)]
        for place in places:
            score = study.scores(piece, place)
            sums[place] += contrast_sums(y[None], z, score)
            outside[place] += np.nansum(np.abs(change)[~((score > 0) & (score < 1))])
    rows = max(totals[0], 1)
    mean, shift, changed = totals[1:] / rows
    fits = [Contrasts.solve(some) for some in sums]

    def influence(piece: pl.DataFrame) -> Floats:
        y, change, z = read(piece)
        terms = []
        for place, fit in zip(places, fits, strict=True):
            gain = shift * fit.influence(y[None], z, study.scores(piece, place))[0]
            gain += np.nan_to_num(fit.estimates[0] * (change - shift) / rows)
            terms += [gain + np.nan_to_num((y - mean) / rows), gain]
        return np.array(terms)

    effects = np.array([fit.estimates[0] for fit in fits])
    estimates = np.column_stack([mean + effects * shift, effects * shift]).ravel()
    variances = np.diag(study.covariance(influence)) + 0 * estimates
    deltas, total = pl.Series("delta", study.deltas, pl.Float64), int(study.sifted.tallies.total[0])
    terms = normal_inference(estimates, variances, study.settings.level).select(
        pl.lit(name).alias("outcome"),
        deltas.gather(np.repeat(places, 2)),
        pl.Series("term", ["value", "gain"] * len(places)),
        pl.all(),
    )
    facts = pl.select(
        outcome=pl.lit(name),
        delta=deltas,
        nobs=pl.Series([round(fit.rows[0]) for fit in fits]),
        n_total=pl.lit(total, pl.Int64),
        n_missing=pl.lit(total - int(totals[0]), pl.Int64),
        current_value=float(mean),
        effect=pl.Series(effects, nan_to_null=True),
        changed=float(changed),
        extrapolated=pl.Series(outside / (totals[3] or np.nan), nan_to_null=True),
    )
    return terms, facts
