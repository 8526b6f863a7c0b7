"""The named quantities that a rule reads beside the table's columns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Protocol

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import Output, Predictor, Request
from polarsqps.models.adapters.recognise import recognise
from polarsqps.models.function import Function, FunctionModel, lock_for
from polarsqps.models.policy import Fitted
from polarsqps.simulation.balls import Draws


class Score(Protocol):
    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def categorical(self) -> Collection[str]: ...

    def answer(self, points: Draws) -> Any:
        """One value for each point, from the user's own model."""


class FittedScore:
    """One output of a fitted model. `alone` says that the model is the whole algorithm."""

    def __init__(self, predictor: Predictor, treat: Any, alone: bool, schema: pl.Schema) -> None:
        self.predictor, self.treat, self._alone = predictor, treat, alone
        self.inputs, self.categorical = predictor.inputs, predictor.labels.keys()
        self._lock = lock_for(predictor.model)
        for name in self.inputs if predictor.numeric else ():
            if name not in predictor.labels:
                checks.require_numbers(name, schema[name], f"a feature of the {predictor.title}")
        self.output = self._choose()

    def _choose(self) -> Output:
        model, treat = self.predictor, self.treat
        if treat is not None and model.task in ("regressor", "network"):
            raise ModelError(
                f"treat names a label, and the {model.title} predicts numbers. Compare them with a "
                f"cutoff: {_policy('score', '>= 0')}."
            )
        multiclass = model.task == "classifier" and model.class_count > 2
        if treat is None and (multiclass or model.task == "clusterer"):
            if not self._alone:
                return "prediction"
            label = (model.classes or [1])[-1]
            kind = "is a multiclass model" if multiclass else "gives clusters"
            raise ModelError(
                f"The {model.title} {kind}, so its label is not yet a decision. Say which labels "
                f"are treated: {_policy('label', f'== {label!r}')}."
            )
        if model.task == "regressor" and self._alone:
            raise ModelError(
                f"The {model.title} is a regressor, so its prediction is not yet a decision. Say "
                f"how it was used: {_policy('score', '>= 0')}."
            )
        if model.classes is not None:
            model.place(treat)
        if model.task == "classifier" or treat is not None:
            return "decision" if self._alone or model.task == "clusterer" else "probability"
        return "prediction"

    def inspect(self, points: Draws) -> None:
        """Settle what can be learned only by calling the model."""
        with self._lock:
            self.predictor.inspect(points)
        self.output = self._choose()

    def answer(self, points: Draws) -> Any:
        with self._lock:
            if self.output == "decision":
                return self.predictor.decide(points, self.treat)
            if self.output == "probability":
                return self.predictor.probability(points, self.treat)
            answers = self.predictor.predict(points)
        if answers.size != len(points) and answers.ndim == 2:
            raise self.predictor.several_outputs()
        return answers


def _policy(name: str, test: str) -> str:
    return f'pq.Policy(pl.col("{name}") {test}, scores={{"{name}": model}})'


def as_score(
    model: Any, inputs: tuple[str, ...] | None, schema: pl.Schema, alone: bool
) -> Score | None:
    """None if this is neither a fitted model nor a function."""
    if isinstance(model, Function):
        return FunctionModel(model)
    request, treat = Request(schema, inputs), None
    if isinstance(model, Fitted):
        if model.inputs is not None:
            request = Request(schema, tuple(model.inputs), rename=True)
        model, treat = model.model, model.treat
    if (predictor := recognise(model, request)) is not None:
        return FittedScore(predictor, treat, alone, schema)
    if not callable(model) or treat is not None:
        return None
    if request.inputs is None:
        raise ModelError(
            "The model is a function, so its input columns are not known. "
            'Name them with inputs=["x1", "x2"], or pass a pq.Function.'
        )
    return FunctionModel(Function(model, request.inputs, frame="polars"))
