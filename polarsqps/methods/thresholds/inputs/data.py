"""The formula and the columns of `thresholds`, read into the sorted rows of the first step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.formula.precision import rounded
from polarsqps.formula.roles import ParsedFormula, parse_roles
from polarsqps.formula.terms import Coding, Terms
from polarsqps.methods.thresholds.inputs.basis import DoseBasis, parse_basis
from polarsqps.methods.thresholds.inputs.dates import ScoreScale, in_days
from polarsqps.methods.thresholds.inputs.schedule import Schedule
from polarsqps.methods.thresholds.inputs.sorting import sort_rows
from polarsqps.sources.table import Table
from polarsqps.sources.whole_columns import complete, numbers, read_columns
from polarsqps.stats.local.discontinuities.sorted_rows import SortedRows
from polarsqps.stats.sampling import cluster_numbers, read_weights

EXAMPLES = '"y ~ x", "y ~ x | w1 + w2" or "y ~ [d ~ x]"'


@dataclass(frozen=True)
class ThresholdsFormula:
    """A formula's terms, in which a score that is a time counts in days."""

    roles: ParsedFormula
    basis: Terms | None  # in a fuzzy design
    scale: ScoreScale


@dataclass(frozen=True)
class ThresholdsSample:
    """The table's complete rows, ready for the first step."""

    rows: SortedRows
    basis: DoseBasis | None  # in a fuzzy design
    outcome: str
    running: str
    n_total: int
    n_complete: int
    n_zero_weight: int  # among the complete rows


def parse_formula(
    table: Table, formula: str, basis: Any, scope: dict[str, Any]
) -> ThresholdsFormula:
    """Parse the formula and, if the design is fuzzy, the basis."""
    schema = dict(table.schema)
    roles = parse_roles(formula, EXAMPLES, schema, scope)
    sharp = len(roles.plain) == 1 and not roles.treatments and not roles.instruments
    fuzzy = not roles.plain and len(roles.treatments) == len(roles.instruments) == 1
    roles.require(sharp or fuzzy, "one score, one dose at most, and any covariates after a bar")
    (score,) = (roles.plain or roles.instruments).labels
    scale = ScoreScale(score, schema.get(score, pl.Float64()))
    if scale.in_days:
        schema[score] = pl.Float64()
        roles = parse_roles(formula, EXAMPLES, schema, scope)
    if fuzzy:
        return ThresholdsFormula(roles, parse_basis(basis, roles, schema, scope), scale)
    if basis is not None:
        raise ArgumentError('basis is for a fuzzy design. Name the dose received: "y ~ [d ~ x]".')
    return ThresholdsFormula(roles, None, scale)


def read_sample(
    table: Table,
    formula: ThresholdsFormula,
    schedule: Schedule,
    *,
    cluster: str | None,
    weights: str | None,
) -> ThresholdsSample:
    """Read the columns, drop the incomplete rows, and sort by group and running variable."""
    roles = formula.roles
    rows = read_columns(table, [*roles.columns, *schedule.by, *filter(None, [cluster, weights])])
    n_total = rows.height
    if formula.scale.in_days:
        rows = rows.with_columns(in_days(rows[formula.scale.score]))
    outcome = roles.outcome.series(rows)
    running_term = roles.plain or roles.instruments
    running = running_term.series(rows)
    kept = complete([outcome, running, *rows])
    covariates = np.empty((0, int(kept.sum())))
    if roles.covariates:
        covariates = Coding.learn(roles.covariates, rows.filter(kept))[1].T
        defined = ~np.isnan(covariates).any(axis=0)
        if not defined.any():
            raise DataError("The covariates have no value in any row. Check their transforms.")
        covariates, kept[kept] = covariates[:, defined], defined
    n_complete = int(kept.sum())
    if weights is not None:
        positive = read_weights(rows[weights].filter(kept)) > 0
        covariates, kept[kept] = covariates[:, positive], positive
    if not kept.all():
        rows, outcome, running = rows.filter(kept), outcome.filter(kept), running.filter(kept)

    responses = [numbers(outcome, "the outcome")]
    basis = None
    if formula.basis is not None:
        basis, columns = DoseBasis.learn(formula.basis, roles, rows)
        responses += columns
    scores = numbers(running, "the score")
    stored = running_term.as_stored(rows, running)
    sorted_rows = sort_rows(
        scores,
        responses,
        covariates=list(covariates),
        weights=None if weights is None else floats(rows[weights]),
        clusters=None if cluster is None else cluster_numbers(rows[cluster]),
        groups=schedule.groups_of(rows) if schedule.by else None,
        cutoffs=rounded(schedule.cutoffs, running.dtype),
        cutoff_groups=schedule.groups,
        compared=(
            scores if stored is running else floats(stored),
            schedule.least_above(stored.dtype),
        ),
    )
    return ThresholdsSample(
        rows=sorted_rows,
        basis=basis,
        outcome=outcome.name,
        running=running.name,
        n_total=n_total,
        n_complete=n_complete,
        n_zero_weight=n_complete - rows.height,
    )
