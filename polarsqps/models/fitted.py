"""The sources of the predictions that a rule reads beside the table's columns."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Protocol

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ModelError
from polarsqps.models import own_answers
from polarsqps.models.adapters.base import FeatureRequest, Predictor
from polarsqps.models.adapters.outputs import Output
from polarsqps.models.adapters.recognise import recognise
from polarsqps.models.function import Function, FunctionModel, lock_for
from polarsqps.models.policy import Fitted
from polarsqps.simulation.draws.balls import Balls, Draws

# The radius, in standard deviations, within which a change of answer is put down to rounding.
ROUNDING_DELTA = 1e-6
ROUNDING_DRAWS = 32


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
        self._schema = schema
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

    def require_own_answers(self, sample: Balls, answers: Any) -> None:
        """Stop unless `answers`, at the rows of `sample`, are what the model's owner would get.

        Agreement costs at most one call of the model. A difference is looked into before it is
        believed.
        """
        own = self._own_answers(sample)
        if own is None or own_answers.agree(answers, own).all():
            return
        again = self._own_answers(sample)
        if again is None or not own_answers.agree(again, own).all():
            return  # the model is random
        rows = np.arange(len(sample))
        # The size of a batch can change the rounding, and rounding can break a tie.
        answers = np.ravel(self.answer(sample.at_centres().draw(self.inputs, rows, 0, 1)))
        wrong = rows[~own_answers.agree(answers, own)]
        if len(wrong):
            near = sample.scaled(ROUNDING_DELTA).draw(self.inputs, wrong, 0, ROUNDING_DRAWS)
            nearby = np.reshape(self.answer(near), (len(wrong), ROUNDING_DRAWS))
            wrong = wrong[~own_answers.among(own[wrong], nearby)]
        if len(wrong):
            first = wrong[0]
            row = sample.to_polars().select(self.inputs).row(first, named=True)
            raise ModelError(
                f"The {self.predictor.title}'s own {self.output} differs from the one that "
                f"polarsqps gets at {len(wrong)} of {len(rows)} rows tried, so the scores would be "
                f"wrong. At {checks.brief(row)} it is {own.item(first)!r}, not "
                f"{answers.item(first)!r}. Columns that move reach the model as floats: name any "
                "that it reads as codes in discrete. Otherwise call the model yourself in a "
                "pq.Function."
            )

    def _own_answers(self, sample: Balls) -> Any:
        """Return the model's answers at the rows, or None if it does not take them as stored."""
        output = self.output
        is_score = output == "prediction" and not self._names_arms
        if is_score and own_answers.is_binary_classifier(self.predictor.model):
            output = "probability"
        try:
            table = own_answers.as_pandas(sample, self.predictor, self._schema)
            with self._lock, self.predictor.deterministic():
                return self.predictor.own_answers(table, output, self.treat).reshape(len(sample))
        except Exception:  # that says nothing against the answers to the draws, which it does take
            return None

    def probabilities(self, points: Draws) -> Any:
        """Return each class's probability, in a way that repeats to the last bit."""
        with self._lock, self.predictor.deterministic():
            return self.predictor.probabilities(points)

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
