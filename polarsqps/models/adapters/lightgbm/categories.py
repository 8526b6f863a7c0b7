"""Find the column to which each of LightGBM's lists of pandas categories belongs.

LightGBM stores the lists in the order of the columns, without names. A column that it splits as
categorical may have held plain integers, and one that it splits as a number may have been an
ordered category. What it does store is the range of the codes or numbers that each feature took.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.columns import floats
from polarsqps.models.adapters.categories import Categories, UnknownCategoriesError

# One match rules out another only if it has this many times fewer misfits, since a table may
# well hold some values that the training data did not.
DECISIVE = 10


class _Matches(NamedTuple):
    """The best ways to give the first few lists to the first few columns."""

    misfits: float  # the number of cells that the model cannot have seen in training
    # The owners of the lists, under the (column, list) pairs that change what the model is given.
    ways: dict[tuple[tuple[str, int], ...], tuple[str, ...]]


def find_owners(
    columns: Sequence[pl.Series],
    infos: Sequence[str],
    trained: Sequence[Sequence[Any]],
    *,
    presumed: Sequence[str],
    title: str,
) -> Sequence[str]:
    """Return the column of each list in `trained`, so that the fewest cells are new to the model.

    `infos` is LightGBM's description of each feature. The `presumed` owners stand unless others fit
    decisively better. It is an error if the values cannot tell apart matches that differ in effect.
    """
    spans = {column.name: _span(info) for column, info in zip(columns, infos, strict=True)}
    misfits, ways = _best_matches(columns, spans, trained)
    rivals = list(ways.values()) if misfits < math.inf else []
    if len(rivals) == 1:
        owners = rivals[0]
        moved = {name for pair in zip(owners, presumed, strict=True) for name in pair}
        moved -= {name for name, other in zip(owners, presumed, strict=True) if name == other}

        def count(names: Sequence[str]) -> float:
            return sum(
                _misfits_as_labels(column, spans[column.name], trained[names.index(column.name)])[0]
                if column.name in names
                else _misfits_as_numbers(column, spans[column.name])
                for column in columns
                if column.name in moved
            )

        if count(presumed) <= count(owners):
            return presumed
        if DECISIVE * count(owners) < count(presumed):
            return owners
        rivals.append(tuple(presumed))
    choices = " or ".join(checks.listed(owners) for owners in rivals)
    raise UnknownCategoriesError(
        f"The {title} was trained on {len(trained)} pandas category columns, and does not say which"
        + (f": they could be {choices}" if rivals else "")
        + ". Give those columns, and no others, a text or Categorical type."
    )


def _best_matches(
    columns: Sequence[pl.Series],
    spans: dict[str, tuple[float, float] | None],
    trained: Sequence[Sequence[Any]],
) -> _Matches:
    """Align the lists with the columns, keeping the order of both, by dynamic programming."""
    best = [_Matches(0, {(): ()}), *(_Matches(math.inf, {}) for _ in trained)]
    for position, column in enumerate(columns):
        name, span = column.name, spans[column.name]
        plain = _misfits_as_numbers(column, span)
        after = [_Matches(matches.misfits + plain, matches.ways) for matches in best]
        for index, values in enumerate(trained):
            if best[index].misfits == math.inf or len(trained) - index > len(columns) - position:
                continue
            misfits, recodes = _misfits_as_labels(column, span, values)
            change = ((name, index),) if recodes else ()
            ways = {key + change: (*owners, name) for key, owners in best[index].ways.items()}
            paired = _Matches(best[index].misfits + misfits, ways)
            after[index + 1] = _better(after[index + 1], paired)
        best = after
    return best[-1]


def _better(first: _Matches, second: _Matches) -> _Matches:
    """Return the matches with fewer misfits. Two ways are enough to show a tie."""
    if first.misfits != second.misfits:
        return min(first, second, key=lambda matches: matches.misfits)
    return _Matches(first.misfits, dict(list((second.ways | first.ways).items())[:2]))


def _span(info: str) -> tuple[float, float] | None:
    """Return a feature's least and greatest value in training, or None if it is not used."""
    if info == "none":
        return None
    values = [float(value) for value in info.strip("[]").split(":")]
    # Among the codes of a categorical feature, -1 stands for missing.
    return min(values) if info.startswith("[") else 0.0, max(values)


def _misfits_as_numbers(column: pl.Series, span: tuple[float, float] | None) -> float:
    """Count the cells outside the range of training, if the column is passed as it is."""
    if not checks.holds_numbers(column.dtype):
        return math.inf
    values = floats(column)
    return 0 if span is None else int(((values < span[0]) | (values > span[1])).sum())


def _misfits_as_labels(
    column: pl.Series, span: tuple[float, float] | None, values: Sequence[Any]
) -> tuple[float, bool]:
    """Count the cells that are not among `values`, and say whether coding changes any cell."""
    if span is not None and not all(end.is_integer() and 0 <= end < len(values) for end in span):
        return math.inf, False
    codes = Categories(tuple(values)).codes(column)
    unchanged = checks.holds_numbers(column.dtype) and np.array_equal(
        codes, floats(column), equal_nan=True
    )
    return int(np.isnan(codes).sum()) - column.null_count(), span is not None and not unchanged
