"""Compare a rule's answers, as the draws get them, with its engine's on the untouched table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ModelError
from polarsqps.models import own_answers
from polarsqps.simulation.arm_answers import tally_arms
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.protocol import Evaluator

# A row on a cutoff may fall on either side of it in another type. That changes no score, so it is
# enough that the engine's answer is found at some point within this share of a standard deviation,
# or within a few roundings of the stored value.
NEARBY = 1e-4
NEARBY_POINTS = 128
# Rows that differ are looked into up to this number.
MOST_EXAMINED = 256
_ROUNDING: dict[type, float] = {pl.Float32: 2.0**-22, pl.Float16: 2.0**-9}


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


def require_engine_answers(
    evaluator: Evaluator, rows: Balls, answers: pl.Series, engine: str
) -> None:
    """Stop unless the evaluator gives `answers`, which are the named engine's, at these rows."""
    own = comparable(answers, rows)
    try:
        ours = _answers(evaluator, rows)
        wrong = np.flatnonzero(~own_answers.agree(ours, own))
        if len(examined := wrong[:MOST_EXAMINED]):
            nearby = _answers(evaluator, _nudged(rows.take(examined.repeat(NEARBY_POINTS))))
            examined = examined[
                ~own_answers.among(own[examined], nearby.reshape(len(examined), -1))
            ]
    except ModelError:  # the run reports it, if it has to evaluate such a row
        return
    if not len(examined):
        return
    first, layout = int(examined[0]), rows.layout
    row = {name: rows.stored(name)[first] for name in layout.stored}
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
    raise ModelError(
        f"{engine} gives the rule another answer on the table itself than polarsqps gets, at "
        f"{len(wrong):,} of {len(rows):,} rows tried, so the scores would be wrong. At "
        f"{checks.brief(row)} it is {own[first]:g}, not {ours[first]:g}. {cause}"
    )


def _answers(evaluator: Evaluator, rows: Balls) -> Floats:
    return comparable(evaluator.answer(centres(evaluator, rows)), rows)


def _nudged(rows: Balls) -> Balls:
    """Move each centre by about the rounding of its stored type.

    The first of each row's `NEARBY_POINTS` copies takes the value as it is printed, such as 2.3.
    """
    moved = rows.centres.copy()
    steps = np.random.default_rng(0).choice([-1, 1], moved.shape)
    for name, axis in rows.axes.items():
        if name in rows.layout.temporal:  # it has the table's own type, so must agree exactly
            continue
        rounding = _ROUNDING.get(rows.layout.stored[name].base_type(), 2.0**-50)
        moved[axis] += steps[axis] * (NEARBY * rows.radii[axis] + rounding * np.abs(moved[axis]))
        if (stored := rows.stored(name)).dtype.is_float():
            moved[axis, ::NEARBY_POINTS] = floats(
                stored.gather_every(NEARBY_POINTS).cast(pl.String)
            )
    return replace(rows, centres=np.where(rows.free, moved, rows.centres))
