"""XGBoost's boosters and their scikit-learn wrappers."""

from __future__ import annotations

import json
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import xgboost
from numpy.typing import NDArray

from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import (
    FeatureRequest,
    Predictor,
    from_class_scores,
    unreadable_error,
)
from polarsqps.models.adapters.categories import COMPUTED, Categories, UnknownCategoriesError
from polarsqps.models.adapters.outputs import Output
from polarsqps.simulation import links
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.links import SINGLE_ERROR, Link
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees import objectives
from polarsqps.simulation.trees.ensemble import Ensemble, Tree, through_float32

# A subclass of these types may predict differently, so its trees are not read.
_PLAIN_TYPES = {
    "Booster",
    "XGBClassifier",
    "XGBRegressor",
    "XGBRanker",
    "XGBRFClassifier",
    "XGBRFRegressor",
}
_IDENTITY_LINK = (
    "squarederror",
    "squaredlogerror",
    "absoluteerror",
    "pseudohubererror",
    "quantileerror",
)
# Each objective has a link, which maps `base_score` to the value at which the sum of leaves
# starts, and an inverse link, which maps the sum to the prediction.
_OBJECTIVES: dict[str, tuple[Any, Any]] = {
    **{f"reg:{name}": (np.float32, np.asarray) for name in _IDENTITY_LINK},
    **{f"rank:{name}": (np.float32, np.asarray) for name in ("pairwise", "ndcg", "map")},
    **dict.fromkeys(
        ("binary:logistic", "reg:logistic"),
        (objectives.log_odds, objectives.clamped_logistic),
    ),
    **dict.fromkeys(
        ("count:poisson", "reg:gamma", "reg:tweedie"),
        (objectives.logarithm, objectives.exponential),
    ),
    **dict.fromkeys(("multi:softprob", "multi:softmax"), (np.float32, None)),
}


class _Settings(NamedTuple):
    """What says how a model's answers are to be read."""

    objective: str
    booster: str
    classes: int
    targets: int


class XGBoostAdapter(Predictor):
    """An XGBoost model, whose settings and trees are read from its JSON form."""

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(model)
        self._is_booster = isinstance(model, xgboost.Booster)
        try:
            booster = model if self._is_booster else model.get_booster()
            width = booster.num_features()
            self._saved = json.loads(booster.save_raw("json"))
        except (ValueError, AttributeError):
            raise self.unfitted_error() from None
        settings = _read_settings(self._saved) or _read_settings(json.loads(booster.save_config()))
        if settings is None:
            raise unreadable_error(self.title, "XGBoost")
        if settings.targets > 1:
            raise self.several_outputs_error()
        self._objective, self._booster_kind = settings.objective, settings.booster
        self.task = "regressor"
        booster_classifies = self._is_booster and self._objective.startswith(("binary:", "multi:"))
        if booster_classifies or isinstance(model, xgboost.XGBClassifier):
            self.task, self.classes = "classifier", tuple(range(max(2, settings.classes)))
        self.match_features(request, booster.feature_names, width)
        self._trees = _find_trees(self._saved)
        self._recodes = False  # XGBoost maps labels to codes in a way that is not known here
        for index, kind in enumerate(booster.feature_types or ()):
            if kind == "c":
                self.categories[self.inputs[index]] = self._read_categories(
                    index, request.schema[self.inputs[index]]
                )

    def _read_categories(self, index: int, dtype: pl.DataType) -> Categories:
        """Return the categories of one feature, from the model or else from the column's type."""
        try:
            entry = self._trees["cats"]["enc"][index]
            values, stored = entry["values"], True
        except (LookupError, TypeError):
            entry, values, stored = {}, [], False
        if values and "offsets" not in entry:
            return Categories(tuple(values), as_category=True, strict=True)
        # XGBoost cuts text short unless it is ASCII.
        if values and all(0 <= byte < 128 for byte in values):
            texts = (bytes(values[start:end]).decode() for start, end in pairwise(entry["offsets"]))
            return Categories(tuple(texts), as_category=True, strict=True)
        if isinstance(dtype, pl.Enum):
            self._recodes |= bool(values)
            return Categories(tuple(dtype.categories), as_category=True)
        column = self.inputs[index]
        if not values and holds_numbers(dtype):
            # An array holds codes. A frame holds labels, which are stored only since XGBoost 3.1.
            if stored or self.names is None or column.startswith(COMPUTED):
                return Categories()
            raise UnknownCategoriesError(
                f"The {self.title} does not hold the categories of {column!r}, as none saved "
                "before XGBoost 3.1 does, so the column's numbers could be labels or codes. List "
                f"the categories in the order of training, as in pl.col({column!r}).cast(pl.String)"
                '.cast(pl.Enum(["10", "20", "30"])). If they are codes, list "0", "1", "2" and so '
                "on, with no gaps."
            )
        raise UnknownCategoriesError(
            f"The {self.title} does not hold the names of the categories of {column!r} in "
            "a readable form. Cast the column to a pl.Enum of them, in the order of training."
        )

    def predict(self, points: Draws) -> NDArray[Any]:
        features = self.features(points)
        if not self._is_booster:
            return np.asarray(self.model.predict(features))
        answers = self._booster_predict(features)
        if self._objective.startswith("binary:"):
            return (answers > (0 if self._objective == "binary:logitraw" else 0.5)).astype(int)
        if self.task == "classifier":
            return answers.argmax(axis=1) if answers.ndim == 2 else answers.astype(int)
        return answers

    def probabilities(self, points: Draws) -> NDArray[Any]:
        if self._objective in ("binary:logitraw", "binary:hinge") or (
            self._is_booster and self._objective == "multi:softmax"
        ):
            raise ModelError(
                f"With {self._objective} the {self.title} gives no probability for a score. "
                "Pass it as the model itself, or compute the score in a pq.Function."
            )
        if not self._is_booster:
            return super().probabilities(points)
        answers = self._booster_predict(self.features(points))
        return answers if answers.ndim == 2 else np.column_stack([1 - answers, answers])

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        if not self._is_booster:
            return super().own_answers(table, output, treat)
        matrix = xgboost.DMatrix(self.own_features(table), enable_categorical=True)
        answers = np.asarray(self.model.predict(matrix, validate_features=False))
        if self.task == "regressor":
            return answers
        if self._objective == "multi:softmax":
            answers = np.eye(self.class_count)[answers.astype(int)]
        elif self._objective == "binary:logitraw":
            answers = (answers > 0).astype(float)
        return from_class_scores(answers, output, treat)

    def _booster_predict(self, features: Any) -> NDArray[Any]:
        if self._booster_kind == "gblinear":
            return np.asarray(self.model.predict(xgboost.DMatrix(features)))
        return np.asarray(self.model.inplace_predict(features))

    def structure(self, output: Output, treat: Any) -> Structure | None:
        if not self._has_readable_trees() or (link := self._link(output, treat)) is None:
            return None
        trees, owners = self._trees["trees"], self._trees["tree_info"]
        # The wrappers stop at the best iteration. A booster's own `predict` does not.
        if not self._is_booster and hasattr(self.model, "best_iteration"):
            trees = trees[: self._trees["iteration_indptr"][self.model.best_iteration + 1]]
        if any(int(tree["tree_param"].get("size_leaf_vector", 1)) > 1 for tree in trees):
            return None
        to_margin, inverse_link = _OBJECTIVES[self._objective]
        bases = self._saved["learner"]["learner_model_param"]["base_score"].strip("[]").split(",")
        count = 1 if inverse_link else self.class_count
        ensembles = [
            Ensemble(
                [
                    _read_tree(tree)
                    for tree, owner in zip(trees, owners, strict=False)
                    if owner == k
                ],
                (to_margin(base),),
                through_float32,
                single=True,
                absent=np.nan,
            )
            for k, base in enumerate(np.broadcast_to(np.array(bases, np.float32), count))
        ]
        return Structure.of(ensembles, self.no_preprocessing(), link)

    def _link(self, output: Output, treat: Any) -> Link | None:
        """Return the link from the sums of leaves to the output, if it is known."""
        inverse_link = _OBJECTIVES[self._objective][1]

        def prediction(total: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(inverse_link(total.astype(np.float32)))

        if self.task != "classifier":
            return inverse_link and links.monotone(prediction)
        wanted = self.wanted(output, treat)
        if self._objective == "binary:logistic":
            cutoff = objectives.as_cutoff(lambda total: prediction(total) > 0.5)
            return wanted.of_two(links.monotone(prediction), links.exceeds(cutoff))
        if inverse_link is not None or self.class_count < 3:
            return None
        if self._is_booster and self._objective == "multi:softmax":
            return wanted.of_many(None)
        return wanted.of_logits(SINGLE_ERROR, ties=True)

    def _has_readable_trees(self) -> bool:
        """Return whether the model is a plain sum of trees with a known objective."""
        kind = type(self.model)
        missing = getattr(self.model, "missing", None)
        return (
            kind.__module__.startswith("xgboost.")
            and kind.__name__ in _PLAIN_TYPES
            and self._booster_kind == "gbtree"
            and "weight_drop" not in self._trees  # newer releases save DART as a weighted gbtree
            and not self._recodes
            and (missing is None or np.isnan(missing))
            and self._objective in _OBJECTIVES
        )


def _read_settings(document: Any) -> _Settings | None:
    """Read a saved model or its configuration. Return None if its layout is not the known one."""
    try:
        learner = document["learner"]
        shape = learner["learner_model_param"]
        return _Settings(
            objective=learner["objective"]["name"],
            booster=learner["gradient_booster"]["name"],
            classes=int(shape["num_class"]),
            targets=int(shape.get("num_target", 1)),
        )
    except (LookupError, TypeError, ValueError):
        return None


def _find_trees(saved: Any) -> Any:
    """Return the part of a saved model that holds its trees, which is empty if it has moved."""
    try:
        booster = saved["learner"]["gradient_booster"]
        return booster.get("gbtree", booster)["model"]
    except (AttributeError, LookupError, TypeError):
        return {}


def _read_tree(fields: dict[str, Any]) -> Tree:
    """Convert one tree from XGBoost's JSON form."""
    left, right = np.array(fields["left_children"]), np.array(fields["right_children"])
    conditions = np.array(fields["split_conditions"], np.float32)
    missing_left = np.array(fields["default_left"], bool)
    members = {}
    segments = (fields[f"categories_{part}"] for part in ("nodes", "segments", "sizes"))
    for index, start, size in zip(*segments, strict=True):
        members[index] = np.sort(fields["categories"][start : start + size])
        # XGBoost sends the listed categories right, and a `Tree` sends them left.
        left[index], right[index] = right[index], left[index]
        missing_left[index] = ~missing_left[index]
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
