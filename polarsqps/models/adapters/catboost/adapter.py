"""CatBoost's models."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.errors import DataError
from polarsqps.models.adapters.base import FeatureRequest, Predictor
from polarsqps.models.adapters.catboost import trees as catboost_trees
from polarsqps.models.adapters.catboost.categories import CategorySplits
from polarsqps.models.adapters.categories import Categories
from polarsqps.models.adapters.outputs import RAW, Output
from polarsqps.simulation import links
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.links import Link
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees import objectives

# A subclass of these types may predict differently, so its trees are not read.
_PLAIN_TYPES = {"CatBoost", "CatBoostClassifier", "CatBoostRegressor", "CatBoostRanker"}
# CatBoost has a fast exponential of its own, which is taken to be this close to the true one.
_EXP_ERROR = 1e-7


class CatBoostAdapter(Predictor):
    """A CatBoost classifier or regressor, whose trees are read from its JSON form."""

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(model)
        if not model.is_fitted():
            raise self.unfitted_error()
        loss = model.get_all_params().get("loss_function", "")
        self._loss = loss.partition(":")[0]
        if loss.startswith(("MultiLogloss", "MultiCrossEntropy")):
            raise self.several_outputs_error()
        self.task = "regressor"
        if len(model.classes_) or loss == "CrossEntropy":
            self.task, self.classes = "classifier", tuple(model.classes_.tolist()) or (0, 1)
        names = model.feature_names_
        unnamed = names == [str(index) for index in range(len(names))]
        self.match_features(request, None if unnamed else names, len(names))
        for index in model.get_cat_feature_indices() + model.get_text_feature_indices():
            self.categories[self.inputs[index]] = Categories()

    def features(self, points: Draws) -> Any:
        """Return the features, with no missing values or floats among the categorical ones."""
        for name in self.categories.keys() & points.balls.held.keys():
            if points.balls.held[name].has_nulls():
                raise DataError(
                    f"Column {name!r} has missing values, which CatBoost refuses in a categorical "
                    "or text feature. Fill them as they were filled for training."
                )
        features = super().features(points)
        if (
            self.categories and self.names is None
        ):  # an array of floats would spell the label 3 as 3.0
            features = features.astype(object)
            for index, name in enumerate(self.inputs):
                if name in self.categories and isinstance(features[0, index], float):
                    features[:, index] = features[:, index].astype(np.int64)
        return features

    def predict(self, points: Draws) -> NDArray[Any]:
        kind = {"prediction_type": "Class"} if self.task == "classifier" else {}
        answers = np.asarray(self.model.predict(self.features(points), **kind))
        # Some releases spell Boolean classes as text.
        booleans_as_text = answers.dtype.kind in "OU" and isinstance(
            (self.classes or [""])[0], bool
        )
        return answers.astype(str) == "True" if booleans_as_text else answers

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        features = self.own_features(table.astype(object) if self.names is None else table)
        if self.classes is None:
            return np.asarray(self.model.predict(features))
        if output == "probability":
            chances = self.model.predict(features, prediction_type="Probability")
            return np.asarray(chances)[:, self.classes.index(1 if treat is None else treat)]
        labels = np.asarray(self.model.predict(features, prediction_type="Class"))
        if isinstance(self.classes[0], bool) and labels.dtype.kind in "OU":
            labels = labels.astype(str) == "True"
        return labels if output == "prediction" else labels == (1 if treat is None else treat)

    def probabilities(self, points: Draws) -> NDArray[Any]:
        return np.asarray(self.model.predict(self.features(points), prediction_type="Probability"))

    def structure(self, output: Output, treat: Any) -> Structure | None:
        model, kind = self.model, type(self.model)
        plain = kind.__module__.startswith("catboost.") and kind.__name__ in _PLAIN_TYPES
        if not plain or model.get_text_feature_indices() or model.get_embedding_feature_indices():
            return None
        saved = catboost_trees.saved_form(model)
        scale, biases = saved["scale_and_bias"]
        if scale != 1 or (link := self._link(output, treat, len(biases))) is None:
            return None
        categories = CategorySplits(self, saved)
        ensemble = catboost_trees.read(saved, categories)
        return Structure.of([ensemble], categories.preprocessing(), links.shifted(link, biases))

    def _link(self, output: Output, treat: Any, sums: int) -> Link | None:
        """Return the link from the raw scores to the output, if it is known."""
        if self.task == "regressor":
            exponential = self._loss in ("Poisson", "Tweedie")
            if exponential and type(self.model).__name__ == "CatBoostRegressor":
                return links.monotone(np.exp, error=_EXP_ERROR)
            return RAW if sums == 1 else None
        wanted = self.wanted(output, treat)
        if sums == self.class_count and self._loss == "MultiClass":
            return wanted.of_logits(_EXP_ERROR, ties=False)
        if sums == self.class_count and self._loss == "MultiClassOneVsAll":
            return wanted.of_many(
                lambda k: links.monotone(lambda *raw: links.expit(raw[k]), error=_EXP_ERROR)
            )
        if sums != 1 or self.class_count != 2:
            return None
        probability = links.monotone(lambda raw: objectives.logistic(raw, 1.0))
        cutoff = float(self.model.get_metadata().get("binclass_probability_threshold", 0.5))
        if cutoff == 0.5:
            return wanted.of_two(probability, links.exceeds(0.0))
        return wanted.of_two(
            probability, links.above(links.monotone(links.expit, error=1e-6), cutoff)
        )
