"""Find the segments between which some targets differ, with scikit-learn's regression tree."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks, optional
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import normalise
from polarsqps.models.conditions.segments import Criterion, Segments

# A segment has at least so many rows, and this share of them.
LEAST_ROWS, LEAST_SHARE = 50, 0.01
# Of a column's labels, only so many of the commonest are told apart.
MOST_LABELS = 60
# To make a threshold a round number, it may be moved past this share of the rows.
ROUNDING_SHARE = 0.002


class _Coded(NamedTuple):
    """A feature as ranks, with the criterion that stands for "the rank is above this"."""

    ranks: Floats
    # Gives a criterion, and whether it is met by the rows above and not by those below.
    criterion: Callable[[float], tuple[Criterion, bool]]


def grow(
    features: pl.DataFrame, targets: Floats, weights: Floats, depth: int, least_share: float
) -> Segments[int]:
    """Split the rows into segments, which are numbered from zero in the order of `described`.

    Args:
        targets: (rows, targets).
        least_share: The share of the targets' variance that a split must explain.
    """
    spread = float(np.mean([np.cov(one, aweights=weights, ddof=0) for one in targets.T]))
    coded = [one for column in features for one in _coded(column, targets, weights)]
    if not coded or not spread:
        return Segments(0)
    trees = optional.require("sklearn.tree", "scikit-learn", "improve")
    regression = trees.DecisionTreeRegressor(
        max_depth=depth,
        min_samples_leaf=max(LEAST_ROWS, int(LEAST_SHARE * len(weights))),
        ccp_alpha=least_share,
        random_state=0,
    )
    ranks = np.column_stack([one.ranks for one in coded])
    tree = regression.fit(ranks, targets / math.sqrt(spread), sample_weight=weights).tree_
    numbers = count()

    def below(node: int) -> Segments[int]:
        sides = [tree.children_right[node], tree.children_left[node]]
        if sides[0] < 0:
            return Segments(next(numbers))
        criterion, is_met_above = coded[tree.feature[node]].criterion(tree.threshold[node])
        met, unmet = map(below, sides if is_met_above else sides[::-1])
        return Segments(split=(criterion, met, unmet))

    return below(0)


def _coded(column: pl.Series, targets: Floats, weights: Floats) -> Iterator[_Coded]:
    """Rank a feature's values. Labels are ranked by their mean target, once for each target."""
    values = normalise(column)
    if values.null_count() == len(values):
        return
    is_ordered = checks.holds_numbers(values.dtype) or values.dtype.is_temporal()
    if is_ordered and values.dtype != pl.Boolean:
        ranks = values.rank("min").fill_null(0).to_numpy().astype(np.float64)
        blank = Criterion(
            column.name,
            has_missing=values.has_nulls(),
            has_nan=values.null_count() > column.null_count(),
        )
        yield _Coded(ranks, partial(_above, blank, values.drop_nulls().sort()))
        return
    values = values if values.dtype == pl.Boolean else values.cast(pl.String)
    counts = values.drop_nulls().alias("label").value_counts().sort("label")
    common = counts.filter(pl.col("count") >= LEAST_ROWS).sort("count", maintain_order=True)
    labels = common["label"].tail(MOST_LABELS).to_list()
    if not labels:
        return
    others = len(labels)  # the rare labels and the missing ones count as one
    codes = values.replace_strict(labels, range(others), default=others, return_dtype=pl.Int64)
    places = codes.fill_null(others).to_numpy()
    totals = np.bincount(places, weights, others + 1)
    for target in targets.T:
        means = np.bincount(places, weights * target, others + 1) / np.where(totals, totals, 1)
        order = np.argsort(np.argsort(means)).astype(np.float64)
        yield _Coded(order[places], partial(_among, column.name, labels, order, bool(totals[-1])))


def _among(
    column: str, labels: list[Any], ranks: Floats, has_others: bool, threshold: float
) -> tuple[Criterion, bool]:
    """Name the labels on the side that has none of the others, or else on the side with fewer."""
    above = ranks[:-1] > threshold
    names_above = bool(ranks[-1] <= threshold if has_others else above.mean() <= 0.5)
    named = (
        label for label, is_above in zip(labels, above, strict=True) if is_above == names_above
    )
    return Criterion(column, among=tuple(sorted(named))), names_above


def _above(blank: Criterion, ordered: pl.Series, threshold: float) -> tuple[Criterion, bool]:
    """Find a round value that parts the rows nearly as a rank does. Missing values have rank 0."""
    if threshold < 1:
        lowest = ordered[0]
        value = math.floor(lowest) - 1 if checks.holds_numbers(ordered.dtype) else lowest
    else:
        value = ordered[int(threshold) - 1]
        if checks.holds_numbers(ordered.dtype):
            rows, slack = ordered.search_sorted(value, "right"), int(ROUNDING_SHARE * len(ordered))
            low, high = (
                ordered[max(rows - 1 - slack, 0)],
                ordered[min(rows + slack, len(ordered) - 1)],
            )
            value = _roundest(low, high)
    return Criterion(blank.column, value, (), blank.has_missing, blank.has_nan), True


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits from `low` up to, but not including, `high`."""
    if not low < high < math.inf or low == -math.inf:
        return low
    for digits in range(-math.ceil(math.log10(high - low)) - 1, 400):
        value = round(math.ceil(low * 10.0**digits) / 10.0**digits, digits) + 0.0
        if low <= value < high:
            return int(value) if digits <= 0 else value
    return low
