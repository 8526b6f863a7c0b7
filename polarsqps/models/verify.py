"""Compare the answers that the draws would get with those that the model's owner gets.

The owner calls a fitted model on a pandas frame, or has polars or DuckDB run a rule on the table.
A row on a cutoff may fall on either side of it in another type, or in a batch of another size.
That changes no score, so it is enough that the owner's answer is found at some point near the row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats, to_pandas
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import Predictor, keep_none
from polarsqps.models.fitted import FittedPrediction
from polarsqps.simulation.arm_answers import tally_arms
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.protocol import Evaluator

# Numbers agree within this share of their size, which allows for sums in single precision.
TOLERANCE = 1e-4
# A point is near a row within this share of a standard deviation, plus a few roundings of its type.
NEAR_FOR_RULES, NEAR_FOR_MODELS = 1e-4, 1e-6
NEARBY_POINTS = 128
# Rows that differ are looked into up to this number.
MOST_EXAMINED = 256
_ROUNDING: dict[type, float] = {pl.Float32: 2.0**-22, pl.Float16: 2.0**-9}


def require_model_answers(source: FittedPrediction, rows: Balls, answers: NDArray[Any]) -> None:
    """Stop unless a fitted model's `answers` at these rows are what its owner would get.

    Agreement costs at most one call of the model.
    """

    def owners_answers() -> Any:
        try:
            return source.own_answers(_as_pandas(rows, source.predictor))
        except Exception:  # that says nothing against the answers to the draws, which it does take
            return None

    def answer(balls: Balls) -> NDArray[Any]:
        return np.ravel(source.answer(balls.as_points(source.inputs)))

    if (own := owners_answers()) is None or agree(answers, own).all():
        return
    if (again := owners_answers()) is None or not agree(again, own).all():
        return  # the model is random
    if difference := _difference(answer, rows, own, NEAR_FOR_MODELS):
        raise ModelError(
            f"The {source.predictor.title}'s own {source.output} differs from the one that "
            f"polarsqps gets {difference} Columns that move reach the model as floats: name any "
            "that it reads as codes in discrete. Otherwise call the model yourself in a "
            "pq.Function."
        )


def require_engine_answers(
    evaluator: Evaluator, rows: Balls, answers: pl.Series, engine: str
) -> None:
    """Stop unless the evaluator gives `answers`, which are the named engine's, at these rows."""

    def answer(balls: Balls) -> Floats:
        return comparable(evaluator.answer(centres(evaluator, balls)), balls)

    own = comparable(answers, rows)
    try:
        difference = _difference(answer, rows, own, NEAR_FOR_RULES)
    except ModelError:  # the run reports it, if it has to evaluate such a row
        return
    if difference:
        raise ModelError(
            f"{engine} gives the rule another answer on the table itself than polarsqps gets, "
            f"{difference} {_likely_cause(rows.layout)}"
        )


def _difference(
    answer: Callable[[Balls], NDArray[Any]], rows: Balls, own: NDArray[Any], near: float
) -> str | None:
    """Describe where `answer` is not the owner's, or return None if rounding explains it all."""
    ours = answer(rows)
    differing = np.flatnonzero(~agree(ours, own))
    if not len(examined := differing[:MOST_EXAMINED]):
        return None
    nearby = answer(_nudged(rows.take(examined.repeat(NEARBY_POINTS)), near))
    wrong = examined[~_among(own[examined], nearby.reshape(len(examined), -1))]
    if not len(wrong):
        return None
    first = int(wrong[0])
    row = {name: rows.stored(name)[first] for name in rows.layout.stored}
    return (
        f"at {len(differing):,} of {len(rows):,} rows tried, so the scores would be wrong. At "
        f"{checks.brief(row)} it is {_shown(own.item(first))}, not {_shown(ours.item(first))}."
    )


def _shown(answer: Any) -> str:
    return f"{answer:g}" if isinstance(answer, float) else repr(answer)


def centres(evaluator: Evaluator, rows: Balls) -> Draws:
    """Return the rows themselves as points for the evaluator."""
    return evaluator.draw(rows.at_centres(), np.arange(len(rows)), 0, 1)


def comparable(answers: pl.Series, rows: Balls) -> Floats:
    """Return a rule's answers as numbers. An arm counts as its position among the arms."""
    response = rows.layout.response
    if response.kind != "arm":
        return floats(answers)
    shares = tally_arms(answers, response.arms, len(answers), 1).total
    return np.asarray(shares @ np.arange(response.width))


def agree(ours: NDArray[Any], own: NDArray[Any]) -> Flags:
    """Return where two answers are the same label, or the same number but for rounding."""
    if ours.dtype.kind != "f" or own.dtype.kind != "f":
        return np.asarray((ours == own) | ((ours != ours) & (own != own)))
    sizes = np.abs(own[np.isfinite(own)])
    typical = float(sizes.mean(dtype=np.float64)) if len(sizes) else 0.0
    return np.isclose(ours, own, rtol=TOLERANCE, atol=TOLERANCE * typical, equal_nan=True)


def _among(own: NDArray[Any], nearby: NDArray[Any]) -> Flags:
    """Return where an answer is one of a row of nearby answers, or a number between two of them."""
    found = agree(nearby, own[:, None]).any(axis=1)
    if own.dtype.kind == nearby.dtype.kind == "f":
        found = found | ((nearby.min(axis=1) <= own) & (own <= nearby.max(axis=1)))
    return np.asarray(found)


def _likely_cause(layout: Layout) -> str:
    """Say why a rule may answer otherwise among the draws, and what to do about it."""
    retyped = {name: layout.stored[name] for name in layout.scales if name not in layout.temporal}
    retyped = {name: dtype for name, dtype in retyped.items() if dtype != pl.Float64}
    cause = (
        f"Inputs that move are doubles among the draws, and the table has {checks.brief(retyped)}. "
        "If the rule relies on such a type, hold that column fixed with discrete=[...]. If it "
        "does not mean to, cast the column to a double first."
        if retyped
        else "Something in it, such as a macro, a setting or an unusual type, means more in the "
        "table than polarsqps can reproduce. Compute that part as a column first."
    )
    if lengths := [name for name, dtype in layout.temporal.items() if dtype == pl.Duration]:
        cause += (
            f" Draws of {checks.listed(lengths)} are lengths of time, with no months or years. If "
            "the rule relies on those, hold the column fixed with discrete=[...]."
        )
    return cause


def _nudged(rows: Balls, near: float) -> Balls:
    """Move each centre by `near` standard deviations, and by the rounding of its stored type.

    The first of each row's `NEARBY_POINTS` copies takes the value as it is printed, such as 2.3.
    """
    moved = rows.centres.copy()
    steps = np.random.default_rng(0).choice([-1, 1], moved.shape)
    for name, axis in rows.axes.items():
        if name in rows.layout.temporal:  # it has the table's own type, so must agree exactly
            continue
        rounding = _ROUNDING.get(rows.layout.stored[name].base_type(), 2.0**-50)
        moved[axis] += steps[axis] * (near * rows.radii[axis] + rounding * np.abs(moved[axis]))
        if (stored := rows.stored(name)).dtype.is_float():
            moved[axis, ::NEARBY_POINTS] = floats(
                stored.gather_every(NEARBY_POINTS).cast(pl.String)
            )
    return replace(rows, centres=np.where(rows.free, moved, rows.centres))


def _as_pandas(balls: Balls, predictor: Predictor) -> pd.DataFrame:
    """Return the rows as a pandas frame, with integers as integers and categories as trained."""
    layout = balls.layout
    if all(name in balls.axes and layout.stored[name].is_float() for name in predictor.inputs):
        centres = balls.centres[[balls.axes[name] for name in predictor.inputs]]
        return pd.DataFrame(centres.T, columns=list(predictor.inputs))
    rows, columns = balls.to_polars(), {}
    for name in predictor.inputs:
        column = rows[name]
        if name in predictor.categories and name in balls.held:
            values = predictor.categories[name].as_trained(column)
        else:
            if layout.stored[name].is_integer():
                column = column.cast(pl.Int64)
            elif checks.holds_numbers(column.dtype) and (
                predictor.numeric or predictor.names is None
            ):
                column = column.cast(pl.Float64)
            values = to_pandas(column, layout.levels.get(name))
        columns[name] = keep_none(values)
    return pd.DataFrame(columns)[list(predictor.inputs)]
