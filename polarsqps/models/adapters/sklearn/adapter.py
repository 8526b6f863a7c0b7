"""scikit-learn's estimators, pipelines and clusterers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import polars as pl
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFE
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import FeatureRequest, Predictor
from polarsqps.models.adapters.categories import COMPUTED, Categories, UnknownCategoriesError
from polarsqps.models.adapters.outputs import Output, Wanted
from polarsqps.models.adapters.recognise import library_of, recognise
from polarsqps.models.adapters.sklearn import linear as sklearn_linear
from polarsqps.models.adapters.sklearn import trees as sklearn_trees
from polarsqps.models.adapters.sklearn.steps import input_positions
from polarsqps.models.adapters.sklearn.wrappers import Reader, is_frozen, unwrap
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.screening.linear import Linear
from polarsqps.simulation.structure import Structure


class SklearnAdapter(Predictor):
    """A scikit-learn estimator, which may be a pipeline or wrap another library's model."""

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(model)
        if not hasattr(model, "predict"):
            raise ModelError(
                f"The {self.title} has no predict method, so it cannot decide for new points. "
                "Pass a model that has one, or a pq.Function."
            )
        try:
            check_is_fitted(model)
        except NotFittedError:
            raise self.unfitted_error() from None
        self.task = "regressor" if is_regressor(model) else "clusterer"
        # A user's own classifier need not carry scikit-learn's tag.
        untagged = hasattr(model, "classes_") and hasattr(model, "predict_proba")
        if is_classifier(model) or (untagged and self.task != "regressor"):
            if np.ndim(model.classes_[0]):
                raise self.several_outputs_error()
            self.task, self.classes = "classifier", tuple(np.asarray(model.classes_).tolist())
        elif self.task == "clusterer":
            self.classes = _cluster_labels(model)
        names = getattr(model, "feature_names_in_", None)
        self.match_features(
            request, names, getattr(model, "n_features_in_", None), _spelling(model)
        )
        no_rows = pl.DataFrame(schema={name: request.schema[name] for name in self.inputs})
        self.categories = dict(_find_categories(model, self.inputs, no_rows))
        self.numeric = not any(isinstance(part, Pipeline) for part in _nested_estimators(model))
        self._wants_polars = False
        self._schema = no_rows.schema

    def deterministic(self) -> Any:
        return joblib.parallel_config(backend="sequential")  # threads add a forest up in any order

    def review_categories(self, rows: pl.DataFrame) -> dict[str, Categories]:
        if not any(category.as_category for category in self.categories.values()):
            return self.categories
        return dict(_find_categories(self.model, self.inputs, rows))

    def own_features(self, table: Any) -> Any:
        features = super().own_features(table)
        if self._wants_polars:
            columns = {name: column.tolist() for name, column in features.items()}
            return pl.DataFrame(columns, strict=False).fill_nan(None)
        return self._in_precision(features)

    def _in_precision(self, features: Any) -> Any:
        """Cast the features for k-means, which takes only the type that it was fitted on."""
        single = getattr(getattr(self.model, "cluster_centers_", None), "dtype", None) == np.float32
        return features.astype(np.float32) if single else features

    def predict(self, points: Draws) -> NDArray[Any]:
        return self._call("predict", points)

    def probabilities(self, points: Draws) -> NDArray[Any]:
        if not hasattr(self.model, "predict_proba"):
            raise ModelError(
                f"The {self.title} gives no probabilities to use as a score. Pass it as the model "
                "itself, or use pq.Function(model.decision_function, inputs) as the score."
            )
        return self._call("predict_proba", points)

    def decision_values(self, points: Draws) -> NDArray[Any]:
        if not hasattr(self.model, "decision_function"):
            return super().decision_values(points)
        values = self._call("decision_function", points)
        return values if values.ndim == 2 else np.column_stack([np.zeros(len(values)), values])

    def _call(self, method: str, points: Draws) -> NDArray[Any]:
        """Call one of the model's methods on the points.

        A pipeline does not say whether its steps were written for pandas or for polars. It is given
        pandas first; if that fails and polars works, it is given polars from then on.
        """
        if self._wants_polars:
            return self.call_model(method, self._polars_features(points))
        features = self._in_precision(self.features(points))
        try:
            return self.call_model(method, features)
        except (AttributeError, TypeError):
            # LightGBM aborts the process on a polars Categorical, so it is never offered one.
            only_sklearn = all(
                library_of(part) == "sklearn" for part in _nested_estimators(self.model)
            )
            if only_sklearn and self.names is not None and not self.numeric:
                with suppress(Exception):
                    answers = self.call_model(method, self._polars_features(points))
                    self._wants_polars = True
                    return answers
            raise

    def _polars_features(self, points: Draws) -> pl.DataFrame:
        frame = points.to_polars(self.inputs)
        frame.columns = list(self.names or ())
        return frame

    def structure(self, output: Output, treat: Any) -> Structure | Linear | None:
        if self.task == "clusterer":
            return None
        wanted = self.wanted(output, treat) if self.task == "classifier" else Wanted(output)
        if not self.categories and self.class_count <= 2:
            linear = sklearn_linear.read(unwrap(self.model), output, wanted.treated)
            if linear is not None:
                return linear
        features = self._polars_features if self._wants_polars else self.features
        return Reader(self, self._schema, features).read(self.model, wanted)


def _cluster_labels(model: Any) -> tuple[int, ...] | None:
    """Return the labels that one of scikit-learn's own clusterers can give, if it says."""
    final = unwrap(model[-1] if isinstance(model, Pipeline) else model)
    centres = getattr(final, "cluster_centers_", getattr(final, "means_", ()))
    return tuple(range(len(centres))) or None if final.__module__.startswith("sklearn.") else None


def _members(model: Any) -> list[Any]:
    """Return the fitted estimators to which a meta-estimator passes its features unchanged.

    For a forest this is one estimator, which stands for all of its trees.
    """
    if hasattr(model, "calibrated_classifiers_"):
        # Each is of a private class, so its classifier is not looked up by name.
        held = (part for member in model.calibrated_classifiers_ for part in vars(member).values())
        return [part for part in held if hasattr(part, "classes_")]
    if hasattr(model, "named_estimators_"):
        return list(model.estimators_)
    if hasattr(model, "transformer_list"):
        return [member for _, member in model.transformer_list]
    for name in ("best_estimator_", "regressor_", "estimator_"):
        if hasattr(getattr(model, name, None), "n_features_in_"):
            return [getattr(model, name)]
    return [model.estimator] if is_frozen(model) else []


def _nested_estimators(model: Any) -> Iterator[Any]:
    """Yield the model and every estimator inside it."""
    if isinstance(model, BaseEstimator) or library_of(model):
        yield model
        steps = [step for _, step in model.steps] if isinstance(model, Pipeline) else []
        for member in steps + _members(model):
            yield from _nested_estimators(member)


def _spelling(model: Any) -> Callable[[str], str]:
    """Return how the model rewrites names: a wrapped LightGBM model turns spaces into "_"."""
    has_lightgbm = any(library_of(part) == "lightgbm" for part in _nested_estimators(model))
    if has_lightgbm and unwrap(model) is not model:
        return lambda name: name.replace(" ", "_")
    return str


def _find_categories(
    model: Any, inputs: Sequence[str], rows: pl.DataFrame
) -> Iterator[tuple[str, Categories]]:
    """Yield each input that some part of the model reads as categorical, with its categories.

    `rows` is a sample of the table, or is empty and gives only the columns' types.
    """
    if isinstance(model, Pipeline):
        yield from _categories_of_steps([step for _, step in model.steps], inputs, rows)
    elif isinstance(model, ColumnTransformer):
        positions = input_positions(model)
        for name, transformer, _ in model.transformers_:
            if columns := [inputs[index] for index in positions[name]]:
                yield from _find_categories(transformer, columns, rows)
    elif getattr(model, "is_categorical_", None) is not None:
        columns = [name for name, flag in zip(inputs, model.is_categorical_, strict=True) if flag]
        if (encoder := sklearn_trees.category_encoder(model)) is None:
            yield from ((name, Categories()) for name in columns)  # the model codes them itself
        else:
            yield from _find_categories(encoder, columns, rows)
    elif hasattr(model, "categories_") and len(model.categories_) == len(inputs):
        for name, categories in zip(inputs, model.categories_, strict=True):
            yield name, Categories.of_encoder(categories)
    elif library_of(model) in ("lightgbm", "xgboost", "catboost"):
        inner = recognise(model, FeatureRequest(rows.schema, tuple(inputs), rename=True))
        if inner is not None:
            yield from (inner.review_categories(rows) if rows.height else inner.categories).items()
    else:
        if isinstance(model, RFE):  # its estimator was fitted on the features that it kept
            inputs = [name for name, kept in zip(inputs, model.support_, strict=True) if kept]
        for member in _members(model):
            if getattr(member, "n_features_in_", len(inputs)) == len(inputs):
                yield from _find_categories(member, inputs, rows)


def _categories_of_steps(
    steps: list[Any], inputs: Sequence[str], rows: pl.DataFrame
) -> Iterator[tuple[str, Categories]]:
    """Find the categories in a pipeline, following inputs through steps that keep their values."""
    imputed: dict[str, Any] = {}
    for step in steps:
        if isinstance(step, SimpleImputer) and len(step.get_feature_names_out()) == len(inputs):
            imputed = {"missing": None if step.missing_values is None else np.nan}
        elif step not in (None, "passthrough"):
            for name, categories in _find_categories(step, inputs, rows):
                yield name, replace(categories, **imputed)
            if not isinstance(step, ColumnTransformer):
                return
            yield from _passed_through(step, steps[steps.index(step) + 1 :], inputs, rows)
            return


def _passed_through(
    step: ColumnTransformer, later: list[Any], inputs: Sequence[str], rows: pl.DataFrame
) -> Iterator[tuple[str, Categories]]:
    """Find the categories that `later` steps read among the columns that `step` passes through."""
    width = max(position.stop for position in step.output_indices_.values())
    # The step's outputs have no names. Those that it computes get one that no column has.
    outputs = [f"{COMPUTED}{position}" for position in range(width)]
    positions = input_positions(step)
    for name, transformer, _ in step.transformers_:
        if transformer == "passthrough" or getattr(transformer, "func", True) is None:
            outputs[step.output_indices_[name]] = [inputs[index] for index in positions[name]]
    if any(name in rows for name in outputs):
        blank = [pl.Series(n, [None] * rows.height, pl.Float64) for n in outputs if n not in rows]
        try:
            found = _categories_of_steps(later, outputs, rows.hstack(blank))
            yield from (item for item in found if item[0] in rows)
        except UnknownCategoriesError:
            raise
        except ModelError:
            return  # its other categories are the transformer's own outputs
