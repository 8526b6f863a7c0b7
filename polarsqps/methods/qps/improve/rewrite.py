"""The new algorithm, written in the same language as the old one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from polarsqps._utils.errors import ModelError
from polarsqps._utils.labels import label_text
from polarsqps.models.algorithms import Arms, ByGroup
from polarsqps.models.conditions.base import unused_name
from polarsqps.models.conditions.segments import Segments
from polarsqps.models.fitted import as_prediction_source
from polarsqps.models.function import Function, FunctionModel
from polarsqps.models.policy import Fitted, Policy
from polarsqps.models.resolve import groups_outermost
from polarsqps.models.rules.polars.code import as_code
from polarsqps.models.sql import SQL
from polarsqps.models.unwrap import arm_probabilities

# The chance of each arm in a segment.
Lottery = tuple[float, ...]
# A logged probability that is nearer than this to 0 or 1 makes no trial.
NO_CHANCE = 1e-6


def self_contained(model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema) -> Any:
    """Attach `inputs` to each model that needs them, and put any groups outermost."""
    model = groups_outermost(model)
    if isinstance(model, ByGroup):
        models = {key: self_contained(one, inputs, schema) for key, one in model.models.items()}
        return ByGroup(model.column, models)
    if inputs is None or isinstance(model, pl.Expr | SQL | Function | Arms):
        return model
    if isinstance(model, Policy):
        scores = {name: self_contained(one, inputs, schema) for name, one in model.scores.items()}
        return Policy(model.rule, scores)
    source = as_prediction_source(model, inputs, schema, is_algorithm=False)
    assert source is not None
    if isinstance(source, FunctionModel):
        return Function(model, source.inputs, "polars")
    return replace(model if isinstance(model, Fitted) else Fitted(model), inputs=source.inputs)


def yes_or_no_tree(lotteries: Segments[Lottery], column: str) -> pl.Expr:
    """Write a tree that decides for every row: True or False, unless a segment has a lottery."""
    is_certain = all(max(chances) == 1 for _, chances in lotteries.described())
    tree = lotteries.expr(lambda chances: pl.lit(bool(chances[1]) if is_certain else chances[1]))
    return _reading(column, tree)


def arms_tree(lotteries: Segments[Lottery], arms: Sequence[Any], column: str) -> Arms:
    if all(max(chances) == 1 for _, chances in lotteries.described()):
        tree = lotteries.expr(lambda chances: pl.lit(arms[chances.index(1)]))
        return Arms(_reading(column, tree), labels=arms)
    first, *others = (_chance(lotteries, k) for k in range(len(arms)))
    chances = [_reading(column, first) if lotteries.split is None else first, *others]
    return Arms(dict(zip(arms, chances, strict=True)))


def _chance(lotteries: Segments[Lottery], arm: int) -> pl.Expr:
    return lotteries.mapped(lambda chances: chances[arm]).expr(pl.lit)


def _reading(column: str, tree: pl.Expr) -> pl.Expr:
    """Make a constant read a column, since `simulate` and `iv` refuse a model that reads none."""
    if tree.meta.root_names():
        return tree
    return pl.when(pl.col(column).is_null()).then(tree).otherwise(tree)


def with_tree(old: Any, elsewhere: Any, lotteries: Segments[Lottery], schema: pl.Schema) -> Any:
    """Decide by the tree where the old algorithm randomised, and as `elsewhere` does otherwise."""
    if isinstance(old, ByGroup):
        both = {key: (one, elsewhere.models[key]) for key, one in old.models.items()}
        models = {key: with_tree(*pair, lotteries, schema) for key, pair in both.items()}
        return ByGroup(old.column, models)
    if isinstance(old, SQL):
        tree, chance = lotteries.sql(lambda chances: repr(chances[1])), f"({old.text}\n)::DOUBLE"
        test, rest = f"{chance} > 0 AND {chance} < 1", f"({elsewhere.text}\n)::DOUBLE"
        return SQL(f"CASE WHEN {test} THEN {tree} ELSE {rest} END")
    if isinstance(old, pl.Expr) and old.meta.is_column():  # which draws may move past 0 and 1
        in_trial = (old > NO_CHANCE) & (old < 1 - NO_CHANCE)
        return pl.when(in_trial).then(_chance(lotteries, 1)).otherwise((old > 0.5).cast(pl.Float64))
    if not isinstance(old, pl.Expr | Policy):
        source = as_prediction_source(old, None, schema, is_algorithm=True)
        if getattr(source, "output", None) == "decision":  # a classifier never randomises
            return elsewhere
        name = unused_name("current", schema)
        old = elsewhere = Policy(pl.col(name), {name: old})
    current, moved = (_rule(one).cast(pl.Float64) for one in (old, elsewhere))
    rule = pl.when((current > 0) & (current < 1)).then(_chance(lotteries, 1)).otherwise(moved)
    return replace(old, rule=rule) if isinstance(old, Policy) else rule


def arms_with_tree(old: Arms, lotteries: Segments[Lottery], arms: Sequence[Any]) -> Arms:
    """Give each row the tree's arm if it had a chance of it, and its old chances otherwise."""
    inner, scores = old.model, dict[str, Any]()
    if isinstance(inner, dict) and not any(isinstance(one, SQL) for one in inner.values()):
        chances, scores = arm_probabilities({label_text(arm): one for arm, one in inner.items()})
    elif isinstance(inner, pl.Expr | Policy):
        scores = dict(inner.scores) if isinstance(inner, Policy) else {}
        chances = [_rule(inner).struct.field(label_text(arm)) for arm in arms]
    else:
        raise ModelError(
            "Some rows had no chance of some arms, so the new algorithm must keep the old one's "
            "answers there. Log each arm's chance in a column, and pass pq.Arms({arm: column})."
        )
    wished = [_chance(lotteries, k) for k in range(len(arms))]
    lost = sum(new * (chance == 0) for new, chance in zip(wished, chances, strict=True))
    rules = [
        new * (chance > 0) + lost * chance for new, chance in zip(wished, chances, strict=True)
    ]
    models = (Policy(rule, scores) if scores else rule for rule in rules)
    return Arms(dict(zip(arms, models, strict=True)))


def _rule(model: pl.Expr | Policy) -> pl.Expr:
    return model.rule if isinstance(model, Policy) else model


def model_code(model: Any) -> str:
    """Write a model as Python. A fitted model is written `...`."""
    if isinstance(model, pl.Expr):
        return as_code(model) or str(model)
    if isinstance(model, SQL):
        return f"pq.sql({model.text!r})"
    if isinstance(model, dict):
        return "{" + ", ".join(f"{key!r}: {model_code(one)}" for key, one in model.items()) + "}"
    if isinstance(model, Policy):
        return f"pq.Policy({model_code(model.rule)}, scores={model_code(model.scores)})"
    if isinstance(model, ByGroup):
        return f"pq.ByGroup({model.column!r}, {model_code(model.models)})"
    if isinstance(model, Arms):
        labels = "" if isinstance(model.model, dict) else f", labels={list(model.labels or ())!r}"
        return f"pq.Arms({model_code(model.model)}{labels})"
    return "..."
