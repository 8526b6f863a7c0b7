"""`improve` from end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import (
    ArgumentError,
    EstimationError,
    FormulaError,
    warn,
    without_warnings,
)
from polarsqps.formula.parse import Specification, parse
from polarsqps.formula.qps_term import QPSTerm
from polarsqps.methods.qps.contrast_table import ContrastTable
from polarsqps.methods.qps.counterfactual.run import value
from polarsqps.methods.qps.estimators.recentred.estimator import Recentred
from polarsqps.methods.qps.improve.at_cutoffs import cutoff_options
from polarsqps.methods.qps.improve.halves import LEARNS, HeldOut, with_halves
from polarsqps.methods.qps.improve.in_trial import TrialOptions
from polarsqps.methods.qps.improve.learning import Learning
from polarsqps.methods.qps.improve.proposal import Options, Proposal
from polarsqps.methods.qps.improve.result import ImprovementResult, Learned
from polarsqps.methods.qps.improve.rewrite import self_contained
from polarsqps.methods.qps.improve.trees import LEAST_ROWS
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.specify import check_settings
from polarsqps.methods.qps.valuation.log import Log, open_log, read_covariates
from polarsqps.methods.qps.valuation.policies import Chances
from polarsqps.models.algorithms import Arms
from polarsqps.sources.table import Table

MOST_DEPTH = 6
# Where two changes reach the same rows, the budget is met by trial and error.
MOST_TRIES = 6
ROUNDING = 1e-9


def run_improve(
    table: Table,
    formula: str,
    settings: Settings,
    *,
    features: Any,
    cost: Any,
    budget: Any,
    depth: Any,
    seed: Any,
    scope: dict[str, Any],
) -> ImprovementResult:
    depth, seed = checks.whole(depth, "depth", 1, MOST_DEPTH), checks.whole(seed, "seed", 0, 2**63)
    if budget is not None and not 0 < checks.finite(budget, "budget") <= 1:
        raise ArgumentError(
            f"budget is the greatest share of rows that may be recommended, such as 0.3, not "
            f"{checks.brief(budget)}."
        )
    spec = _read_formula(formula, table.schema, scope)
    features = read_covariates(features, "features", spec, table.schema)
    if not features and spec.qps.is_chosen:
        raise ArgumentError("features is empty. Name the columns that the new algorithm may read.")
    check_settings(settings, spec.qps, table.schema)
    settings = replace(settings, prefers_margins=True)
    halves = with_halves(table, next(iter(settings.cluster), None), seed)
    # The design is checked again, with warnings, on the half that values the result.
    with without_warnings(), open_log(halves, spec, settings, features, [LEARNS]) as log:
        costs = log.costs(cost)
        counted = _counted_arms(log, costs, is_needed=budget is not None)
        learning = Learning(log, features, costs, counted)
        options, notes = _learn(learning, spec.qps, depth)
        proposal = _within_budget(table, options, np.inf if budget is None else budget)
        _, everyone, recommended = learning.totals
        dealt = learning.passes.total(lambda rows: rows.part.columns[LEARNS].count())
    for note in notes:
        warn(note)
    held_out = HeldOut(halves)
    chances = Chances.of(held_out, proposal.model)
    valued = value(
        held_out, spec, settings, chances, controls=features, cost=cost, effect="varying"
    )
    learned = Learned(
        rows=learning.rows,
        missing=dealt - learning.rows,
        units="clusters" if settings.cluster else "rows",
        arms=log.arms,
        recommended_before=recommended / everyone if counted.any() else None,
        has_cost=bool(costs.any()),
        budget=budget,
        notes=tuple(notes),
    )
    return ImprovementResult(proposal, learned, valued, settings.level)


def _read_formula(formula: str, schema: pl.Schema, scope: dict[str, Any]) -> Specification:
    spec = parse(formula, schema, scope, allows_chosen=True)
    if len(spec.outcomes) > 1:
        raise FormulaError(
            'improve raises one outcome. Name one, or weigh several, as in "I(y1 - 2 * y2) ~ z".'
        )
    if spec.qps.options is not None and spec.qps.options.deltas:
        raise FormulaError("improve chooses its own windows. Leave delta out of qps(...).")
    return spec


def _counted_arms(log: Log, costs: Floats, *, is_needed: bool) -> Floats:
    """Mark the arms that count as a recommendation, which is all but the one that does nothing."""
    model = log.rows.spec.qps.model
    if isinstance(log.rows, ContrastTable) or log.arms == (0, 1):
        return np.array([0.0, 1.0])
    if isinstance(model, Arms) and model.versus is not None:
        return np.asarray(1 - np.eye(len(costs))[log.positions([model.versus], "versus is")[0]])
    if np.count_nonzero(costs == 0) == 1:
        return np.where(costs == 0, 0.0, 1.0)
    if is_needed:
        raise ArgumentError(
            "With several arms, a budget needs one arm that is no recommendation. Name it with "
            "pq.Arms(..., versus=arm), or give a cost for every other arm."
        )
    return np.zeros(len(costs))


def _learn(learning: Learning, qps: QPSTerm, depth: int) -> tuple[Options, Sequence[str]]:
    table = learning.log.rows
    if learning.rows < LEAST_ROWS:
        raise EstimationError(
            f"The half to learn from has {learning.rows} rows with every value, and needs "
            f"{LEAST_ROWS}. Give improve more rows, or more clusters."
        )
    has_trial = not isinstance(table, ContrastTable) or table.has_probabilities
    trial = TrialOptions.find(learning, depth) if has_trial else None
    cutoffs, notes = cutoff_options(learning, depth)
    if trial is None and not cutoffs:
        raise EstimationError(
            "There is nothing to learn from: no row was randomised, and no cutoff can be moved. "
            + (notes[0] if notes else _why_no_margins(learning.log))
        )
    old = None if qps.is_chosen else pl.col(qps.name)
    if qps.options is not None:
        old = self_contained(qps.model, qps.options.inputs, table.schema)
    return Options(learning, old, trial, cutoffs), notes


def _why_no_margins(log: Log) -> str:
    if not isinstance(log.rows, ContrastTable):
        return "With several arms, improve needs a trial. Study one cutoff as a yes/no rule."
    reason = "the formula has a column of scores and no model"
    if isinstance(log.rows.estimator, Recentred) and log.rows.has_model:
        reason = log.rows.estimator.reason
    return (
        f"The algorithm has no margins, because {reason}. Give its score and its cutoff in a "
        "polars expression or a pq.Policy."
    )


def _within_budget(table: Table, options: Options, budget: float) -> Proposal:
    target = budget
    for _ in range(MOST_TRIES):
        proposal = options.propose(target)
        if options.may_overlap:
            share = _share_recommended(table, proposal.model, options.learning)
            excess, proposal = share - proposal.recommended, proposal._replace(recommended=share)
            target = min(budget - excess, target - (share - budget))
        if proposal.recommended <= budget + ROUNDING:
            return proposal
    raise EstimationError(
        f"budget={budget:g} cannot be met. The decisions that the data can speak for bring the "
        f"share recommended down only to {proposal.recommended:.3f}, and the rest are kept as they "
        "were. Raise the budget."
    )


def _share_recommended(table: Table, model: Any, learning: Learning) -> float:
    """Ask a yes/no model about every row."""
    with without_warnings():
        table, new = Chances.of(table, model).added_to(table, "new")
    weights, total = learning.log.rows.settings.weights, 0.0
    for batch in table.batches([new.names[1], *([weights] if weights else [])]):
        total += np.nansum(np.prod([floats(column) for column in batch], axis=0))
    return float(total / learning.totals[1])
