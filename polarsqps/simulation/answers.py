"""Check what a model returned, and sum it over each ball's draws."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils.arrays import Floats
from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.columns import floats
from polarsqps._utils.compiled import deferred_kernel
from polarsqps._utils.errors import ModelError

# polars counts a ball's decisions faster than they can be unpacked only if it has so many.
LONG_RUN = 128


class Tally(NamedTuple):
    """The sum, least and greatest of each ball's answers; NaN where one was missing.

    A mean of zeros and ones needs no guard against rounding, so for them 0 and 1 stand in.
    """

    total: NDArray[Any]
    low: Floats | float = 0.0
    high: Floats | float = 1.0


def tally(answers: Any, balls: int, count: int) -> Tally:
    """Sum each ball's `count` consecutive answers, and check that all are in [0, 1]."""
    if type(answers) is np.ndarray and answers.dtype == bool and answers.shape == (balls * count,):
        return Tally(_count(np.ascontiguousarray(answers).reshape(balls, count)))
    decisions = isinstance(answers, pl.Series) and answers.dtype == pl.Boolean
    if decisions and count >= LONG_RUN and not answers.has_nulls():
        _require_length(answers.shape, balls * count)
        return Tally(answers.reshape((balls, count)).arr.sum().to_numpy())
    values = as_vector(answers, balls * count).reshape(balls, count)
    if values.dtype == np.bool_:
        return Tally(_count(values))
    with np.errstate(invalid="ignore", over="ignore"):
        total, low, high = values.sum(axis=1), values.min(axis=1), values.max(axis=1)
    if not (low.min() >= 0 and high.max() <= 1):
        outside = values[(values < 0) | (values > 1)]
        if len(outside):
            raise ModelError(
                f"The model returned {float(outside[0])!r}, which is outside [0, 1]. It must "
                "return the probability that treatment is recommended, or True and False. Compare "
                "a score with its cutoff, or clip a probability to [0, 1]. If the answer is an "
                "amount, pass pq.Dose(model); if it numbers several arms, pass pq.Arms(model)."
            )
    return Tally(total, low, high)


def tally_amounts(answers: Any, balls: int, count: int) -> Tally:
    """Sum each ball's `count` consecutive answers, which may be any finite numbers."""
    values = as_vector(answers, balls * count).reshape(balls, count).astype(np.float64, copy=False)
    if np.isinf(values).any():
        raise ModelError(
            "The model returned an infinite amount. Draws can leave an input's natural range, so "
            "clip the input or the amount."
        )
    return Tally(values.sum(axis=1), values.min(axis=1), values.max(axis=1))


def as_vector(answers: Any, length: int) -> NDArray[Any]:
    """Convert whatever a model returned to `length` Booleans, or floats with NaN for missing."""
    if type(answers) is np.ndarray and answers.dtype == np.bool_ and answers.shape == (length,):
        return np.ascontiguousarray(answers)
    if isinstance(answers, pl.DataFrame) and answers.width == 1:
        answers = answers.to_series()
    if isinstance(answers, pl.Series) and holds_numbers(answers.dtype):
        decisions = answers.dtype == pl.Boolean and not answers.has_nulls()
        answers = answers.to_numpy() if decisions else floats(answers)
    elif isinstance(answers, np.ma.MaskedArray):
        answers = np.ma.filled(answers.astype(np.float64), np.nan)
    elif isinstance(answers, pl.Expr | pl.LazyFrame) or answers is None:
        raise ModelError(
            f"The model returned {type(answers).__name__}, not values. Return one value for each "
            "row that it is given, or pass an expression itself as the model."
        )
    try:
        values = np.asarray(answers)
    except ValueError as error:
        raise ModelError("The model returned ragged values. Return one value a row.") from error
    _require_length(values.shape, length)
    values = values.reshape(length)
    if values.dtype == object:
        values = _from_objects(values)
    if values.dtype.kind not in "biuf":
        raise ModelError(
            f"The model returned values such as {values[:1].tolist()[0]!r}, which are not numbers. "
            "Return True and False, or probabilities; compare a label with the one for treatment, "
            "or pass pq.Arms(model) to compare several arms."
        )
    return np.ascontiguousarray(values, np.bool_ if values.dtype == np.bool_ else np.float64)


def as_column(answers: Any, length: int) -> pl.Series:
    """Convert a model's predictions to a column that keeps their type. They may be labels."""
    if isinstance(answers, pl.Series) and not holds_numbers(answers.dtype):
        _require_length(answers.shape, length)
        return answers
    if not isinstance(answers, pl.Series | pl.DataFrame | np.ma.MaskedArray) and np.ndim(answers):
        values = np.asarray(answers)
        _require_length(values.shape, length)
        values = values.reshape(length)
        if values.dtype.kind in "iu":
            return pl.Series(values.astype(np.int64, copy=False))
        if values.dtype == np.float32:
            return pl.Series(values, nan_to_null=True)
        first = next((value for value in values if value is not None), None)
        if values.dtype.kind in "OU" and isinstance(first, str):
            return pl.Series(values.tolist(), dtype=pl.String, strict=False)
    return pl.Series(as_vector(answers, length), nan_to_null=True)


def _from_objects(values: NDArray[Any]) -> NDArray[Any]:
    """Convert an array of objects to floats, or return it unchanged if they are not numbers."""
    if any(isinstance(value, str | bytes) for value in values):
        return values
    try:
        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError):
        return values


def _require_length(shape: tuple[int, ...], length: int) -> None:
    if shape not in ((length,), (length, 1)):
        raise ModelError(
            f"The model was given {length:,} rows and returned the wrong length: shape {shape}. "
            "It must return one value a row; of class probabilities, keep the treated class's, "
            "or pass pq.Arms(model, labels=[...])."
        )


@deferred_kernel(lambda flags: 1e4 + flags.size, lambda flags: flags.sum(axis=1, dtype=np.int32))
def _count(decisions: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Count the True values in each row of a (balls, draws) array."""
    ones = np.empty(len(decisions), np.int32)
    for ball in range(len(decisions)):
        row, total = decisions[ball], np.int32(0)
        for s in range(len(row)):
            total = np.int32(total + np.int32(row[s]))
        ones[ball] = total
    return ones
