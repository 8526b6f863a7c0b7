"""CatBoost's models, as black boxes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.errors import DataError
from polarsqps.models.adapters.base import Predictor, Request
from polarsqps.models.adapters.labels import Labels
from polarsqps.simulation.balls import Draws


class Adapter(Predictor):
    def __init__(self, model: Any, request: Request) -> None:
        super().__init__(model)
        if not model.is_fitted():
            raise self.unfitted()
        loss = model.get_all_params().get("loss_function", "")
        if loss.startswith(("MultiLogloss", "MultiCrossEntropy")):
            raise self.several_outputs()
        self.task = "regressor"
        if len(model.classes_) or loss == "CrossEntropy":
            self.task, self.classes = "classifier", tuple(model.classes_.tolist()) or (0, 1)
        names = model.feature_names_
        unnamed = names == [str(at) for at in range(len(names))]
        self.match(request, None if unnamed else names, len(names))
        for at in model.get_cat_feature_indices() + model.get_text_feature_indices():
            self.labels[self.inputs[at]] = Labels()

    def features(self, points: Draws) -> Any:
        for name in self.labels.keys() & points.balls.held.keys():
            if points.balls.held[name].has_nulls():
                raise DataError(
                    f"Column {name!r} has missing values, which CatBoost refuses in a categorical "
                    "or text feature. Fill them as they were filled for training."
                )
        features = super().features(points)
        if self.labels and self.names is None:  # an array of floats would spell the label 3 as 3.0
            features = features.astype(object)
            for at, name in enumerate(self.inputs):
                if name in self.labels and isinstance(features[0, at], float):
                    features[:, at] = features[:, at].astype(np.int64)
        return features

    def predict(self, points: Draws) -> NDArray[Any]:
        kind = {"prediction_type": "Class"} if self.task == "classifier" else {}
        answers = np.asarray(self.model.predict(self.features(points), **kind))
        # Some releases spell Boolean classes as text.
        spelled = answers.dtype.kind in "OU" and isinstance((self.classes or [""])[0], bool)
        return answers.astype(str) == "True" if spelled else answers

    def probabilities(self, points: Draws) -> NDArray[Any]:
        return np.asarray(self.model.predict(self.features(points), prediction_type="Probability"))
