"""`counterfactual` from end to end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import EstimationError
from polarsqps.formula.parse import Specification, parse
from polarsqps.methods.qps.advice import for_more_rows
from polarsqps.methods.qps.counterfactual.evaluation import Evaluation
from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.settings import Settings
from polarsqps.methods.qps.valuation.log import open_log, read_covariates
from polarsqps.methods.qps.valuation.policies import Chances
from polarsqps.sources.table import Table


def run_counterfactual(
    table: Table,
    formula: str,
    settings: Settings,
    *,
    new_model: Any,
    inputs: Any,
    controls: Any,
    cost: Any,
    effect: str | None,
    scope: dict[str, Any],
) -> CounterfactualResult:
    if effect is not None:
        checks.choice(effect, "effect", ("constant", "varying"))
    spec = parse(formula, table.schema, scope, allows_chosen=True)
    controls = read_covariates(controls, "controls", spec, table.schema)
    chances = Chances.of(table, new_model, inputs)
    return value(table, spec, settings, chances, controls=controls, cost=cost, effect=effect)


def value(
    table: Table,
    spec: Specification,
    settings: Settings,
    chances: Chances,
    *,
    controls: Sequence[str],
    cost: Any,
    effect: str | None,
) -> CounterfactualResult:
    """Value an algorithm that has been matched to the table."""
    table, new = chances.added_to(table, "new")
    settings = replace(settings, prefers_margins=effect != "constant")
    with open_log(table, spec, settings, [*controls, *new.inputs], required=new.names) as log:
        costs, outcomes = log.costs(cost), log.rows.spec.outcomes
        found = [Evaluation(log, outcome, new, costs, effect).tables() for outcome in outcomes]
        terms, facts = (pl.concat(tables) for tables in zip(*found, strict=True))
        has_no_effect = facts["effect"].is_null() & (facts["method"] == "constant")
        if facts["nobs"].sum() == 0 or has_no_effect.all():
            raise EstimationError(
                "The recommendation has no variation among the kept rows that have an outcome and "
                "an answer from the new model. Check the columns, or "
                f"{for_more_rows(facts['delta'][0])}."
            )
    notes = tuple(dict.fromkeys(log.rows.notes))
    return CounterfactualResult(terms, facts, spec.formula, notes, bool(costs.any()))
