"""XGBoost's boosters and their scikit-learn wrappers."""

from __future__ import annotations

import json
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import xgboost
from numpy.typing import NDArray

from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import Output, Predictor, Request, binary_link
from polarsqps.models.adapters.labels import Labels
from polarsqps.simulation.balls import Draws
from polarsqps.simulation.trees import links
from polarsqps.simulation.trees.ensemble import Ensemble, Link, Tree, through_float32

_OWN = {
    "Booster",
    "XGBClassifier",
    "XGBRegressor",
    "XGBRanker",
    "XGBRFClassifier",
    "XGBRFRegressor",
}
_AS_SUMMED = (
    "squarederror",
    "squaredlogerror",
    "absoluteerror",
    "pseudohubererror",
    "quantileerror",
)
# For each objective: from the base score to the sum's start, and from the sum to the prediction.
_OBJECTIVES: dict[str, tuple[Any, Any]] = {
    **{f"reg:{name}": (np.float32, np.asarray) for name in _AS_SUMMED},
    **{f"rank:{name}": (np.float32, np.asarray) for name in ("pairwise", "ndcg", "map")},
    **dict.fromkeys(
        ("binary:logistic", "reg:logistic"),
        (links.log_odds, links.clamped_logistic),
    ),
    **dict.fromkeys(
        ("count:poisson", "reg:gamma", "reg:tweedie"), (links.logarithm, links.exponential)
    ),
}


class Adapter(Predictor):
    def __init__(self, model: Any, request: Request) -> None:
        super().__init__(model)
        self._native = isinstance(model, xgboost.Booster)
        try:
            booster = model if self._native else model.get_booster()
            self._learner = json.loads(booster.save_raw("json"))["learner"]
        except (ValueError, AttributeError):
            raise self.unfitted() from None
        shape = self._learner["learner_model_param"]
        if int(shape.get("num_target", 1)) > 1:
            raise self.several_outputs()
        self._objective = self._learner["objective"]["name"]
        self.task = "regressor"
        native_classes = self._native and self._objective.startswith(("binary:", "multi:"))
        if native_classes or isinstance(model, xgboost.XGBClassifier):
            self.task, self.classes = "classifier", tuple(range(max(2, int(shape["num_class"]))))
        self.match(request, booster.feature_names, booster.num_features())
        self._kind = self._learner["gradient_booster"]["name"]
        trees = self._learner["gradient_booster"]
        self._trees = trees.get("gbtree", trees)["model"]
        self._recodes = False  # XGBoost maps labels to codes in a way that is not known here
        for at, kind in enumerate(booster.feature_types or ()):
            if kind == "c":
                self.labels[self.inputs[at]] = self._labels(at, request.schema[self.inputs[at]])

    def _labels(self, at: int, dtype: pl.DataType) -> Labels:
        stored = self._trees.get("cats", {}).get("enc") or None
        entry = stored[at] if stored else {"values": []}
        values = entry["values"]
        if values and "offsets" not in entry:
            return Labels(tuple(values), as_category=True, strict=True)
        # XGBoost cuts text short unless it is ASCII.
        if values and all(0 <= byte < 128 for byte in values):
            texts = (bytes(values[start:end]).decode() for start, end in pairwise(entry["offsets"]))
            return Labels(tuple(texts), as_category=True, strict=True)
        if isinstance(dtype, pl.Enum):
            self._recodes |= bool(values)
            return Labels(tuple(dtype.categories), as_category=True)
        if not values and holds_numbers(dtype):
            return Labels()
        raise ModelError(
            f"The {self.title} does not hold the names of the categories of {self.inputs[at]!r} in "
            "a readable form. Cast the column to a pl.Enum of them, in the order of training."
        )

    def predict(self, points: Draws) -> NDArray[Any]:
        features = self.features(points)
        if not self._native:
            return np.asarray(self.model.predict(features))
        answers = self._answers(features)
        if self._objective.startswith("binary:"):
            return (answers > (0 if self._objective == "binary:logitraw" else 0.5)).astype(int)
        if self.task == "classifier":
            return answers.argmax(axis=1) if answers.ndim == 2 else answers.astype(int)
        return answers

    def probabilities(self, points: Draws) -> NDArray[Any]:
        if self._objective in ("binary:logitraw", "binary:hinge") or (
            self._native and self._objective == "multi:softmax"
        ):
            raise ModelError(
                f"With {self._objective} the {self.title} gives no probability for a score. "
                "Pass it as the model itself, or compute the score in a pq.Function."
            )
        if not self._native:
            return super().probabilities(points)
        answers = self._answers(self.features(points))
        return answers if answers.ndim == 2 else np.column_stack([1 - answers, answers])

    def _answers(self, features: Any) -> NDArray[Any]:
        if self._kind == "gblinear":
            return np.asarray(self.model.predict(xgboost.DMatrix(features)))
        return np.asarray(self.model.inplace_predict(features))

    def structure(self, output: Output, treat: Any) -> tuple[Ensemble, Link] | None:
        kind = type(self.model)
        own = kind.__module__.startswith("xgboost.") and kind.__name__ in _OWN
        missing = getattr(self.model, "missing", None)
        plain = (
            self._kind == "gbtree" and not self._recodes and (missing is None or np.isnan(missing))
        )
        if not (own and plain and self._objective in _OBJECTIVES):
            return None
        start, finish = _OBJECTIVES[self._objective]

        def value(total: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(finish(total.astype(np.float32)))

        link = Link((0,), value)
        if self.task == "classifier":
            if output == "prediction" or self._objective != "binary:logistic":
                return None
            second = links.as_cutoff(lambda total: value(total) > 0.5)
            link = binary_link(output, self.place(treat), value, second)
        trees = self._trees["trees"]
        # The wrappers stop at the best iteration. A booster's own `predict` does not.
        if not self._native and hasattr(self.model, "best_iteration"):
            trees = trees[: self._trees["iteration_indptr"][self.model.best_iteration + 1]]
        base = np.float32(self._learner["learner_model_param"]["base_score"].strip("[]"))
        return Ensemble(list(map(_tree, trees)), (start(base),), through_float32, single=True), link


def _tree(fields: dict[str, Any]) -> Tree:
    left, right = np.array(fields["left_children"]), np.array(fields["right_children"])
    conditions = np.array(fields["split_conditions"], np.float32)
    missing_left = np.array(fields["default_left"], bool)
    members = {}
    segments = (fields[f"categories_{part}"] for part in ("nodes", "segments", "sizes"))
    for at, start, size in zip(*segments, strict=True):
        members[at] = np.sort(fields["categories"][start : start + size])
        left[at], right[at], missing_left[at] = right[at], left[at], ~missing_left[at]
    # A pruned node stays in the arrays, unreachable, with a feature that does not exist.
    feature = np.array(fields["split_indices"])
    return Tree(
        feature=np.where((left < 0) | (feature >= 2**31 - 1), -1, feature),
        threshold=np.nextafter(conditions, np.float32(-np.inf)),  # its test is x < condition
        left=left,
        right=right,
        missing_left=missing_left,
        values=conditions[None],
        members=members,
    )
