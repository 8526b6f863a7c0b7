"""CatBoost's splits, with those on categories turned into features that no draw changes.

CatBoost splits on a statistic of one or more categories, which may be crossed with conditions such
as `income > 3`. Each statistic becomes one feature for each way in which its conditions can fall.
The feature counts the statistic's splits that a row passes. That is learned from the model itself,
by asking which leaves it reaches at made-up rows, once for each combination of categories.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.models.adapters.base import Predictor
from polarsqps.models.function import lock_for
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.features import Feature, Preprocessing

# The most leaves, one for each made-up row and tree, that the model is asked for at once.
MOST_LEAVES = 1 << 23


@dataclass
class _Statistic:
    """One number that CatBoost derives from categories, or one test for a single category."""

    columns: tuple[str, ...]
    conditions: tuple[int, ...]  # the numeric splits that it is crossed with
    first_feature: int  # bit k of a feature's offset from this says whether condition k holds
    places: list[tuple[int, int]] = field(default_factory=list)  # each split's tree and bit


class CategorySplits:
    """All the splits of one model, by the numbers that CatBoost gives them.

    Attributes:
        features: Each split's feature. For a split on categories it is the statistic's first.
        thresholds: The value at or below which that feature goes left.
        missing_left: Whether a missing value does.
    """

    def __init__(self, predictor: Predictor, saved: Any) -> None:
        self._predictor, info = predictor, saved["features_info"]
        numbers = info.get("float_features") or []
        counts = [len(one["borders"] or ()) for one in numbers]
        self._numeric_count = sum(counts)
        self.features = np.repeat([one["flat_feature_index"] for one in numbers], counts).astype(
            int
        )
        self.thresholds = np.array([cut for one in numbers for cut in one["borders"] or ()], float)
        goes_left = [one["nan_value_treatment"] != "AsTrue" for one in numbers]
        self.missing_left = np.repeat(goes_left, counts).astype(bool)
        self._statistics: dict[int, _Statistic] = {}  # by split
        self._width = len(predictor.inputs)
        self._known: dict[tuple[str, ...], tuple[pl.DataFrame, NDArray[np.uint8]]] = {}
        self._tree_count = len(saved.get("oblivious_trees", ()))
        self._by_columns: dict[tuple[str, ...], list[_Statistic]] = defaultdict(list)
        if info.get("categorical_features"):
            self._read_statistics(saved, {one["feature_index"]: one for one in numbers})

    def is_numeric(self, split: int) -> bool:
        return split < self._numeric_count

    def conditions(self, split: int) -> tuple[int, ...]:
        return self._statistics[split].conditions

    def _read_statistics(self, saved: Any, numbers: dict[int, Any]) -> None:
        """Splits on single categories follow the numeric ones. Those on statistics come last."""
        info, inputs = saved["features_info"], self._predictor.inputs
        names = {
            one["feature_index"]: inputs[one["flat_feature_index"]]
            for one in info["categorical_features"]
        }
        listed = [
            ([{"cat_feature_index": one["feature_index"]}], 1)
            for one in info["categorical_features"]
            for _ in one.get("values") or ()
        ]
        listed += [(one["elements"], len(one["borders"])) for one in info.get("ctrs") or ()]
        places = {
            split["split_index"]: (number, bit)
            for number, tree in enumerate(saved.get("oblivious_trees", ()))
            for bit, split in enumerate(tree["splits"] or ())
        }
        features: list[int] = []
        thresholds: list[float] = []
        for elements, count in listed:
            columns = sorted({names[e["cat_feature_index"]] for e in elements if "border" not in e})
            conditions = [self._numeric_split(e, numbers) for e in elements if "border" in e]
            statistic = _Statistic(tuple(columns), tuple(conditions), self._width)
            for _ in range(count):  # its borders rise
                split = self._numeric_count + len(features)
                self._statistics[split] = statistic
                features.append(self._width)
                thresholds.append(len(statistic.places) + 0.5)
                statistic.places += [places[split]] if split in places else []
            self._by_columns[statistic.columns].append(statistic)
            self._width += 2 ** len(conditions)
        self.features = np.append(self.features, features).astype(int)
        self.thresholds = np.append(self.thresholds, thresholds)
        self.missing_left = np.append(self.missing_left, np.ones(len(features), bool))

    def _numeric_split(self, element: Any, numbers: dict[int, Any]) -> int:
        feature = numbers[element["float_feature_index"]]["flat_feature_index"]
        same = (self.features == feature) & (self.thresholds == element["border"])
        return int(np.flatnonzero(same).item())

    def preprocessing(self) -> Preprocessing:
        """Return the model's own features, followed by those of its statistics."""
        plain = replace(self._predictor.no_preprocessing(), encoders={})
        if not self._by_columns:
            return plain
        derived = [Feature((), None)] * (self._width - len(plain.features))
        for statistic in self._statistics.values():
            first = statistic.first_feature - len(plain.features)
            for position in range(first, first + 2 ** len(statistic.conditions)):
                derived[position] = Feature(statistic.columns, None)
        return Preprocessing([*plain.features, *derived], self._at_rows)

    def _at_rows(self, balls: Balls) -> Floats:
        """Return the (balls, features) values of the features that do not move."""
        matrix = np.zeros((self._width, len(balls)))
        for position, name in enumerate(self._predictor.inputs):
            if name in balls.held and name not in self._predictor.categories:
                matrix[position] = floats(balls.held[name])
        with lock_for(self._predictor.model):
            for columns, statistics in self._by_columns.items():
                positions = [
                    one.first_feature + way for one in statistics for way in _ways(one.conditions)
                ]
                matrix[positions] = self._counts(balls, columns)
        return matrix.T

    def _counts(self, balls: Balls, columns: tuple[str, ...]) -> NDArray[np.uint8]:
        """Return the (features, balls) values of the statistics of one set of columns."""
        keys = pl.DataFrame({str(k): balls.held[name] for k, name in enumerate(columns)})
        seen, counts = self._known.get(columns, (keys.clear(), None))
        numbered = keys.with_row_index("row")
        unseen = numbered.join(seen, keys.columns, how="anti", nulls_equal=True)
        rows = unseen.unique(keys.columns)["row"].to_numpy().astype(np.int64)
        if counts is None or len(rows):
            asked = self._ask(balls, rows, self._by_columns[columns])
            counts = asked if counts is None else np.hstack([counts, asked])
            seen = pl.concat([seen, keys[rows]])
            self._known[columns] = seen, counts
        found = keys.join(
            seen.with_row_index("row"), keys.columns, nulls_equal=True, maintain_order="left"
        )
        return counts[:, found["row"].to_numpy()]

    def _ask(self, balls: Balls, rows: Indices, statistics: list[_Statistic]) -> NDArray[np.uint8]:
        """Ask the model about these rows' categories, under every way that the conditions fall."""
        wanted = [(one, way) for one in statistics for way in _ways(one.conditions)]
        cases = list(dict.fromkeys((one.conditions, way) for one, way in wanted))
        numbers = np.column_stack([self._numbers_for(*case) for case in cases])
        case_numbers = {case: number for number, case in enumerate(cases)}
        inputs, categories = self._predictor.inputs, self._predictor.categories
        positions = [position for position, name in enumerate(inputs) if name not in categories]
        counts = np.zeros((len(wanted), len(rows)), np.uint8)
        step = max(1, MOST_LEAVES // (len(cases) * self._tree_count))
        for at in range(0, len(rows), step):
            some = rows[at : at + step]
            values = np.tile(numbers[positions], len(some))
            points = Draws(balls, some, len(cases), [inputs[k] for k in positions], values)
            leaves = self._predictor.model.calc_leaf_indexes(self._predictor.features(points))
            leaves = leaves.reshape(len(some), len(cases), -1)
            for count, (statistic, way) in zip(counts, wanted, strict=True):
                case = case_numbers[statistic.conditions, way]
                for tree, bit in statistic.places:
                    count[at : at + step] += (leaves[:, case, tree] >> bit & 1).astype(np.uint8)
        return counts

    def _numbers_for(self, conditions: tuple[int, ...], way: int) -> Floats:
        """Return the least inputs at which the conditions that `way` names hold.

        The other conditions then fail, unless no inputs at all would make them fall this way.
        """
        numbers = np.full(len(self._predictor.inputs), np.finfo(np.float32).min, np.float64)
        for place, split in enumerate(conditions):
            if way >> place & 1:
                above = np.nextafter(np.float32(self.thresholds[split]), np.float32(np.inf))
                numbers[self.features[split]] = max(numbers[self.features[split]], above)
        return numbers


def _ways(conditions: tuple[int, ...]) -> range:
    return range(2 ** len(conditions))
