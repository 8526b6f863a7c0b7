"""The sources of the predictions that a rule reads beside the table's columns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Protocol

import pandas as pd
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import FeatureRequest, Predictor
from polarsqps.models.adapters.outputs import Output
from polarsqps.models.adapters.recognise import recognise
from polarsqps.models.function import Function, FunctionModel, lock_for
from polarsqps.models.policy import Fitted
from polarsqps.simulation.draws.balls import Balls, Draws


class PredictionSource(Protocol):
    """A fitted model or a function that gives one prediction for each point."""

    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def categorical(self) -> Collection[str]: ...

    def answer(self, points: Draws) -> Any:
        """Return one value for each point, from the user's own model."""


class FittedPrediction:
    """One output of a fitted model: its prediction, a probability or a decision.

    `treat` is the label that means "treat", if the user named one. `is_algorithm` says that the
    model was passed as the whole algorithm, and not as one of a Policy's `scores`. `names_arms`
    says that its labels are the arms, however many classes it turns out to have.
    """

    def __init__(
        self,
        predictor: Predictor,
        schema: pl.Schema,
        *,
        treat: Any,
        is_algorithm: bool,
        names_arms: bool = False,
    ) -> None:
        self.predictor = predictor
        self.treat = treat
        self.inputs = predictor.inputs
        self.categorical = predictor.categories.keys()
        self._is_algorithm, self._names_arms = is_algorithm, names_arms
        self._inspected = False
        self._lock = lock_for(predictor.model)
        if predictor.numeric:
            for name in self.inputs:
                if name not in predictor.categories:
                    checks.require_numbers(
                        name, schema[name], f"a feature of the {predictor.title}"
                    )
        self.output = self._choose_output()

    def _choose_output(self) -> Output:
        """Choose the output that suits the model's task and its use, or refuse the pair."""
        model, treat = self.predictor, self.treat
        if model.task == "network" and not self._inspected:
            return "prediction"  # it may yet turn out to have an output for each class
        if treat is not None and model.task in ("regressor", "network"):
            raise ModelError(
                f"treat names a label, and the {model.title} predicts numbers. Compare them with a "
                f"cutoff: {_policy_example('score', '>= 0')}."
            )
        if self._names_arms and treat is None:
            return "prediction"
        multiclass = model.task == "classifier" and model.class_count > 2
        if treat is None and (multiclass or model.task == "clusterer"):
            if not self._is_algorithm:
                return "prediction"
            label = (model.classes or [1])[-1]
            kind = "is a multiclass model" if multiclass else "gives clusters"
            raise ModelError(
                f"The {model.title} {kind}, so its label is not yet a decision. Compare all its "
                "labels with pq.Arms(model), or say which are treated: "
                f"{_policy_example('label', f'== {label!r}')}."
            )
        if model.task == "regressor" and self._is_algorithm:
            raise ModelError(
                f"The {model.title} is a regressor, so its prediction is not yet a decision. If it "
                "is the amount that was given, pass pq.Dose(model). Otherwise say how it was used: "
                f"{_policy_example('score', '>= 0')}."
            )
        model.check_treat(treat)
        if model.task == "classifier" or treat is not None:
            return "decision" if self._is_algorithm or model.task == "clusterer" else "probability"
        return "prediction"

    def inspect(self, sample: Balls, points: Draws) -> None:
        """Learn from some rows, and draws around them, what the model does not declare."""
        model = self.predictor
        with self._lock:
            categories = model.review_categories(sample.to_polars())
            for name in sample.axes:
                if name in categories and name not in model.categories:
                    raise ModelError(
                        f"The {model.title} was trained on {name!r} as an ordered category, which "
                        f"cannot move. Hold it fixed with discrete=[{name!r}]."
                    )
            model.categories = categories
            model.inspect(points)
        self._inspected = True
        self.output = self._choose_output()

    def own_answers(self, table: pd.DataFrame) -> Any:
        """Return the answers of a plain call of the model, such as its owner would make."""
        output = self.output
        is_score = output == "prediction" and not self._names_arms
        if is_score and _is_binary_classifier(self.predictor.model):
            output = "probability"
        with self._lock, self.predictor.deterministic():
            return self.predictor.own_answers(table, output, self.treat).reshape(len(table))

    def probabilities(self, points: Draws) -> Any:
        """Return each class's probability, in a way that repeats to the last bit."""
        with self._lock, self.predictor.deterministic():
            return self.predictor.probabilities(points)

    def decision_values(self, points: Draws) -> Any:
        with self._lock:
            return self.predictor.decision_values(points)

    def answer(self, points: Draws) -> Any:
        with self._lock:
            if self.output == "decision":
                return self.predictor.decide(points, self.treat)
            if self.output == "probability":
                return self.predictor.probability(points, self.treat)
            answers = self.predictor.predict(points)
        if answers.size != len(points) and answers.ndim == 2:
            raise self.predictor.several_outputs_error()
        return answers


def _is_binary_classifier(model: Any) -> bool:
    """Return whether the model itself, whatever its adapter made of it, has two classes."""
    regresses = any(kind.__name__ == "RegressorMixin" for kind in type(model).__mro__)
    classes = getattr(model, "classes_", None) if hasattr(model, "predict_proba") else None
    return not regresses and classes is not None and len(classes) == 2


def _policy_example(name: str, test: str) -> str:
    """Return the code of a Policy, to be suggested in a message."""
    return f'pq.Policy(pl.col("{name}") {test}, scores={{"{name}": model}})'


def as_prediction_source(
    model: Any,
    inputs: tuple[str, ...] | None,
    schema: pl.Schema,
    *,
    is_algorithm: bool,
    names_arms: bool = False,
) -> PredictionSource | None:
    """Wrap a fitted model or a function. Return None for anything else.

    If it `names_arms` and has two classes, it decides whether a point gets the second.
    """
    if isinstance(model, Function):
        return FunctionModel(model)
    request, treat = FeatureRequest(schema, inputs), None
    if isinstance(model, Fitted):
        if model.inputs is not None:
            request = FeatureRequest(schema, tuple(model.inputs), rename=True)
        model, treat = model.model, model.treat
    if (predictor := recognise(model, request)) is not None:
        if names_arms and treat is None and len(predictor.classes or ()) == 2:
            treat, is_algorithm = list(predictor.classes or ())[1], True
        return FittedPrediction(
            predictor, schema, treat=treat, is_algorithm=is_algorithm, names_arms=names_arms
        )
    if not callable(model) or treat is not None:
        return None
    if request.inputs is None:
        raise ModelError(
            "The model is a function, so its input columns are not known. "
            'Name them with inputs=["x1", "x2"], or pass a pq.Function.'
        )
    return FunctionModel(Function(model, request.inputs, frame="polars"))
