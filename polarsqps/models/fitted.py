"""The sources of the predictions that a rule reads beside the table's columns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Protocol

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import FeatureRequest, Output, Predictor
from polarsqps.models.adapters.recognise import recognise
from polarsqps.models.function import Function, FunctionModel, lock_for
from polarsqps.models.policy import Fitted
from polarsqps.simulation.balls import Draws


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
    model was passed as the whole algorithm, and not as one of a Policy's `scores`.
    """

    def __init__(
        self, predictor: Predictor, schema: pl.Schema, *, treat: Any, is_algorithm: bool
    ) -> None:
        self.predictor = predictor
        self.treat = treat
        self.inputs = predictor.inputs
        self.categorical = predictor.categories.keys()
        self._is_algorithm = is_algorithm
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
        if treat is not None and model.task in ("regressor", "network"):
            raise ModelError(
                f"treat names a label, and the {model.title} predicts numbers. Compare them with a "
                f"cutoff: {_policy_example('score', '>= 0')}."
            )
        multiclass = model.task == "classifier" and model.class_count > 2
        if treat is None and (multiclass or model.task == "clusterer"):
            if not self._is_algorithm:
                return "prediction"
            label = (model.classes or [1])[-1]
            kind = "is a multiclass model" if multiclass else "gives clusters"
            raise ModelError(
                f"The {model.title} {kind}, so its label is not yet a decision. Say which labels "
                f"are treated: {_policy_example('label', f'== {label!r}')}."
            )
        if model.task == "regressor" and self._is_algorithm:
            raise ModelError(
                f"The {model.title} is a regressor, so its prediction is not yet a decision. Say "
                f"how it was used: {_policy_example('score', '>= 0')}."
            )
        if model.classes is not None:
            model.treated_index(treat)  # raises an error if there is no such class
        if model.task == "classifier" or treat is not None:
            return "decision" if self._is_algorithm or model.task == "clusterer" else "probability"
        return "prediction"

    def inspect(self, points: Draws) -> None:
        """Call the model to learn what it does not declare, and choose the output again."""
        with self._lock:
            self.predictor.inspect(points)
        self.output = self._choose_output()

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


def _policy_example(name: str, test: str) -> str:
    """Return the code of a Policy, to be suggested in a message."""
    return f'pq.Policy(pl.col("{name}") {test}, scores={{"{name}": model}})'


def as_prediction_source(
    model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema, *, is_algorithm: bool
) -> PredictionSource | None:
    """Wrap a fitted model or a function. Return None for anything else."""
    if isinstance(model, Function):
        return FunctionModel(model)
    request, treat = FeatureRequest(schema, inputs), None
    if isinstance(model, Fitted):
        if model.inputs is not None:
            request = FeatureRequest(schema, tuple(model.inputs), rename=True)
        model, treat = model.model, model.treat
    if (predictor := recognise(model, request)) is not None:
        return FittedPrediction(predictor, schema, treat=treat, is_algorithm=is_algorithm)
    if not callable(model) or treat is not None:
        return None
    if request.inputs is None:
        raise ModelError(
            "The model is a function, so its input columns are not known. "
            'Name them with inputs=["x1", "x2"], or pass a pq.Function.'
        )
    return FunctionModel(Function(model, request.inputs, frame="polars"))
