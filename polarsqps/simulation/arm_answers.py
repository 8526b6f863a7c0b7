"""Check what a model of several arms returned: a label, or a probability for each arm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import ModelError
from polarsqps._utils.labels import MISSING, UNKNOWN, label_codes, label_text
from polarsqps.simulation.answers import Tally, as_column

# Probabilities may miss a sum of one by this much, and by as much again for every hundred arms.
# That allows for single precision, and for a log that keeps four decimals.
SUM_TOLERANCE = 1e-3


def tally_arms(answers: Any, arms: Sequence[Any], balls: int, count: int) -> Tally:
    """Sum each arm's indicator or probability over each ball's `count` consecutive answers."""
    read = read_arms(answers, balls * count)
    if isinstance(read, pl.DataFrame):
        chances = _probabilities(read, arms).reshape(balls, count, len(arms))
        return Tally(chances.sum(axis=1), chances.min(axis=1), chances.max(axis=1))
    codes = label_codes(read, arms)
    if (unknown := codes == UNKNOWN).any():
        raise ModelError(
            f"The model answered {read[int(unknown.argmax())]!r}, which is not among its arms "
            f"({checks.listed(arms)}). List every arm, as in pq.Arms(model, labels=[...])."
        )
    cells = len(arms) + 1  # the first counts the missing answers
    places = (codes - MISSING).reshape(balls, count) + cells * np.arange(balls)[:, None]
    counts = np.bincount(places.ravel(), minlength=balls * cells).reshape(balls, cells)
    return Tally(np.where(counts[:, :1] > 0, np.nan, counts[:, 1:]))


def read_arms(answers: Any, length: int) -> pl.Series | pl.DataFrame:
    """Return the labels, or a column of probabilities for each arm, which may be unnamed."""
    if isinstance(answers, pl.Series) and answers.dtype == pl.Struct:
        answers = answers.struct.unnest()
    elif isinstance(answers, pl.Series) and answers.dtype.is_nested():
        listed = answers.arr.to_list() if answers.dtype == pl.Array else answers
        widest = range(int(listed.list.len().to_numpy().max(initial=1)))
        answers = np.column_stack([floats(listed.list.get(k, null_on_oob=True)) for k in widest])
    elif hasattr(answers, "iloc") and answers.ndim == 2:
        answers = pl.DataFrame({label_text(name): answers[name].to_numpy() for name in answers})
    if not isinstance(answers, pl.DataFrame | pl.Series) and np.ndim(answers) == 2:
        matrix = np.asarray(answers)
        if matrix.shape[1] > 1:
            answers = pl.DataFrame({_unnamed(k): one for k, one in enumerate(matrix.T)})
    if not isinstance(answers, pl.DataFrame):
        return as_column(answers, length)
    columns = [as_column(column, length).alias(column.name) for column in answers]
    return columns[0] if len(columns) == 1 else pl.DataFrame(columns)


def names_its_arms(probabilities: pl.DataFrame) -> bool:
    return probabilities.columns[0] != _unnamed(0)


def _unnamed(position: int) -> str:
    return f"\0{position}"


def _probabilities(columns: pl.DataFrame, arms: Sequence[Any]) -> Floats:
    """Return checked probabilities, (points, arms), with NaN throughout a point that lacks any."""
    names = list(map(label_text, arms))
    if not names_its_arms(columns) and columns.width == len(arms):
        names = columns.columns
    if set(names) != set(columns.columns):
        given = checks.listed(columns.columns) if names_its_arms(columns) else "unnamed arms"
        raise ModelError(
            f"The model returned probabilities for {columns.width} arms ({given}), and its arms "
            f"are {checks.listed(arms)}. Return one for each, or correct labels=[...]."
        )
    for name in names:
        checks.require_numbers(name, columns.schema[name], "an arm's probability")
    chances = np.column_stack([floats(columns[name]) for name in names])
    totals = chances.sum(axis=1)
    if (wrong := (chances < -1e-12).any(axis=1)).any():
        problem = "include a negative one"
    elif (wrong := np.abs(totals - 1) > SUM_TOLERANCE * (1 + len(arms) / 100)).any():
        problem = f"sum to {totals[wrong][0]:.6g}, not to one"
    else:
        return np.asarray(chances.clip(min=0) / totals[:, None])
    example = dict(zip(arms, chances[wrong][0].tolist(), strict=True))
    raise ModelError(
        f"The arms' probabilities {problem}: {checks.brief(example)}. Give every arm its "
        "probability. If they are logged, pass the columns' names, so that they do not move."
    )
