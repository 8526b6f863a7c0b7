"""See through scikit-learn's pipelines, searches, calibration and tuned thresholds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import sklearn
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_selection import RFE, RFECV
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline

from polarsqps.models.adapters.base import FeatureRequest, Predictor
from polarsqps.models.adapters.categories import COMPUTED
from polarsqps.models.adapters.outputs import Wanted
from polarsqps.models.adapters.recognise import library_of, recognise
from polarsqps.models.adapters.sklearn import networks as sklearn_networks
from polarsqps.models.adapters.sklearn import trees as sklearn_trees
from polarsqps.models.adapters.sklearn.steps import Traced, trace_steps
from polarsqps.models.function import lock_for
from polarsqps.simulation import links
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.features import Preprocessing
from polarsqps.simulation.links import DOUBLE_ERROR, SINGLE_ERROR, Link
from polarsqps.simulation.structure import Part, Structure

_BOOSTERS = ("lightgbm", "xgboost", "catboost")


def unwrap(model: Any) -> Any:
    """Return the estimator inside any wrappers that only pass their calls on."""
    is_search = type(model).__module__.startswith("sklearn.model_selection.")
    if is_search and hasattr(model, "best_estimator_"):
        return unwrap(model.best_estimator_)
    if is_frozen(model):
        return unwrap(model.estimator)
    if type(model) is Pipeline and len(model) == 1:
        return unwrap(model[0])
    return model


def is_frozen(model: Any) -> bool:
    """Return whether the model is a FrozenEstimator, a class that early releases lack."""
    return type(model).__name__ == "FrozenEstimator"


@dataclass(frozen=True)
class Reader:
    """Reads the estimators inside one model.

    Attributes:
        outer: The whole model's adapter.
        schema: The types of its inputs.
        features: Gives points in the form that the whole model takes.
        steps: The transformers that come before the estimator that is being read.
    """

    outer: Predictor
    schema: pl.Schema
    features: Callable[[Draws], Any]
    steps: tuple[Any, ...] = ()

    def read(self, model: Any, wanted: Wanted) -> Structure | None:
        """Read an estimator of a known type. A subclass may predict otherwise."""
        model = unwrap(model)
        kind = type(model)
        if kind is Pipeline:
            *steps, final = (step for _, step in model.steps)
            steps = [step for step in steps if step is not None and not isinstance(step, str)]
            return replace(self, steps=(*self.steps, *steps)).read(final, wanted)
        if kind in (RFE, RFECV):
            return replace(self, steps=(*self.steps, model)).read(model.estimator_, wanted)
        if kind is CalibratedClassifierCV:
            return self._calibrated(model, wanted) if len(wanted.classes) == 2 else None
        if kind in (FixedThresholdClassifier, TunedThresholdClassifierCV):
            return self._thresholded(model, wanted)
        source = self._preprocessing(model.n_features_in_)
        if library_of(model) in _BOOSTERS:
            return self._booster(model, wanted, source)
        return sklearn_trees.read(model, wanted, source) or sklearn_networks.read(
            model, wanted, source
        )

    def _preprocessing(self, width: int) -> Preprocessing:
        plain = self.outer.no_preprocessing()
        if not self.steps:
            return plain
        features, sparse = trace_steps(self.steps, Traced(plain.features), width)
        if len(features) != width:
            raise ValueError("The steps give other features than the estimator takes.")
        settings = sklearn.get_config()  # which another thread would not have

        def transform(balls: Balls) -> Any:
            rows = balls.as_points(self.outer.inputs)
            with lock_for(self.outer.model), sklearn.config_context(**settings):
                table = self.features(rows)
                for step in self.steps:
                    table = step.transform(table)
            return table

        return Preprocessing(features, transform, sparse=sparse)

    def _booster(self, model: Any, wanted: Wanted, source: Preprocessing) -> Structure | None:
        """Read another library's model with its own adapter."""
        names, schema = self.outer.inputs, self.schema
        if self.steps:
            names = tuple(f"{COMPUTED}{position}" for position in range(len(source.features)))
            schema = pl.Schema(dict.fromkeys(names, pl.Float64()))
        inner = recognise(model, FeatureRequest(schema, names, rename=True))
        assert inner is not None
        treat = wanted.classes[wanted.treated] if wanted.classes else None
        if not self.steps:
            inner.categories = self.outer.categories
        structure = inner.structure(wanted.output, treat)
        if not self.steps or not isinstance(structure, Structure):
            return structure if isinstance(structure, Structure) else None
        own = structure.parts[0].preprocessing
        # Labels that pass through the steps would have to be coded as they were in training.
        if own.transform or any(one.values is not None for one in inner.categories.values()):
            return None
        bodies = [part.body for part in structure.parts]
        return Structure.of(bodies, replace(source, encoders=own.encoders), structure.link)

    def _calibrated(self, model: Any, wanted: Wanted) -> Structure | None:
        """Read a mean over folds, each a monotone function of its estimator's score."""
        parts: list[Part] = []
        members, widths = [], []
        for fold in model.calibrated_classifiers_:
            by_margin = hasattr(fold.estimator, "decision_function")
            score = Wanted("margin" if by_margin else "probability", 1, wanted.classes)
            if (inner := self.read(fold.estimator, score)) is None:
                return None
            (calibrator,) = fold.calibrators
            parts += inner.parts
            members.append(_calibration(inner.link, fold.method, calibrator, by_margin))
            widths.append(inner.width)
        probability = links.mean(members, widths)
        link = wanted.of_two(probability, links.above(probability, 0.5))
        return None if link is None else Structure(parts, link)

    def _thresholded(self, model: Any, wanted: Wanted) -> Structure | None:
        """Read a model that predicts the positive class where its score reaches a threshold."""
        estimator = getattr(model, "estimator_", model.estimator)
        if wanted.output != "decision":
            return None if wanted.output == "prediction" else self.read(estimator, wanted)
        by_probability = model.response_method == "predict_proba" or (
            model.response_method == "auto" and hasattr(estimator, "predict_proba")
        )
        if type(model) is TunedThresholdClassifierCV:
            label, threshold = model._curve_scorer._get_pos_label(), model.best_threshold_
        else:
            label, threshold = model.pos_label, model.threshold
        if isinstance(threshold, str):
            threshold = 0.5 if by_probability else 0.0
        positive = 1 if label is None else list(wanted.classes).index(label)
        score = Wanted("probability" if by_probability else "margin", positive, wanted.classes)
        if (inner := self.read(estimator, score)) is None:
            return None
        number = inner.link if by_probability or positive else links.then(inner.link, np.negative)
        passes = links.above(number, threshold, or_equal=True)
        link = passes if wanted.treated == positive else links.negated(passes)
        return inner.with_link(link.checked_by(number if by_probability and positive else None))


def _calibration(score: Link, method: str, calibrator: Any, by_margin: bool) -> Link:
    """Return the link to one fold's probability. The score may be in single precision."""
    if method == "sigmoid":
        slope, shift = float(calibrator.a_), float(calibrator.b_)
        error = SINGLE_ERROR * (1 + (abs(slope) + abs(shift)) / 100)
        return links.then(score, lambda x: links.expit(-(slope * x + shift)), error=error)
    if method == "isotonic":
        knots, levels = calibrator.X_thresholds_, calibrator.y_thresholds_
        error = SINGLE_ERROR if knots.dtype == np.float32 else DOUBLE_ERROR
        return links.then(score, lambda x: np.interp(x, knots, levels), error=error)
    if method == "temperature" and by_margin:
        sharpness = 2 * float(calibrator.beta_)
        return links.then(score, lambda x: links.expit(sharpness * x), error=SINGLE_ERROR)
    raise ValueError("The calibration is not understood.")
