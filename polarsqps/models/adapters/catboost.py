"""CatBoost's models, as black boxes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.errors import DataError
from polarsqps.models.adapters.base import FeatureRequest, Output, Predictor
from polarsqps.models.adapters.categories import Categories
from polarsqps.simulation.balls import Draws


class CatBoostAdapter(Predictor):
    """A CatBoost classifier or regressor. Every draw goes through its own `predict`."""

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(model)
        if not model.is_fitted():
            raise self.unfitted_error()
        loss = model.get_all_params().get("loss_function", "")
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
