"""The interface that every library's adapter offers, and the code that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import polars as pl
from numpy.typing import NDArray
from scipy.special import softmax

from polarsqps._utils import checks
from polarsqps._utils.errors import DataError, ModelError
from polarsqps.models.adapters.categories import Categories
from polarsqps.models.adapters.outputs import Output, Wanted
from polarsqps.models.adapters.recorded_calls import RecordedCalls
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.features import Feature, Preprocessing
from polarsqps.simulation.screening.linear import Linear
from polarsqps.simulation.structure import Structure

# A "network" gives one number, which its owner may mean as a prediction or as a probability.
Task = Literal["classifier", "regressor", "clusterer", "network"]


@dataclass(frozen=True)
class FeatureRequest:
    """The table, and the user's list of columns, in which a model is to find its features."""

    schema: pl.Schema
    inputs: tuple[str, ...] | None  # for a model that has no names
    rename: bool = False  # `inputs` replaces the model's own names too


class Predictor(ABC):
    """A fitted model whose features have been matched to a table's columns.

    Each library has a subclass. Its constructor sets `task` (and `classes`, for a classifier),
    calls `match_features`, and fills in `categories`. It must define `predict`, and may define
    `structure` so that draws need not go through the library. It defines `own_answers` unless the
    model has scikit-learn's interface.
    """

    task: Task
    classes: tuple[Any, ...] | None = None
    numeric = True  # whether the features that are not categorical must be numbers

    def __init__(self, model: Any) -> None:
        self.model = model
        self.title = type(model).__name__  # what messages call the model
        self.names: tuple[str, ...] | None = None  # the features' names in training
        self.inputs: tuple[str, ...] = ()  # the table's column for each feature
        self.categories: dict[str, Categories] = {}  # the categorical inputs
        self._recorded: RecordedCalls | None = None

    @property
    def class_count(self) -> int:
        return len(self.classes or ())

    @abstractmethod
    def predict(self, points: Draws) -> NDArray[Any]:
        """Return the predicted number or label for each point."""

    def deterministic(self) -> AbstractContextManager[Any]:
        """Return a context in which repeated calls agree to the last bit."""
        return nullcontext()

    def inspect(self, points: Draws) -> None:  # noqa: B027
        """Call the model on some points to learn whatever it does not declare."""

    def review_categories(self, rows: pl.DataFrame) -> dict[str, Categories]:
        """Return the categorical inputs, in the light of some of the table's rows."""
        return self.categories

    @contextmanager
    def recording(self, rows: slice) -> Iterator[None]:
        """Return a context in which `own_answers` need not repeat a `call_model` at these rows."""
        self._recorded = RecordedCalls(rows)
        try:
            yield
        finally:
            self._recorded = None

    def call_model(self, method: str, features: Any) -> NDArray[Any]:
        """Call one of the model's methods, with no other argument."""
        if (recorded := self._recorded) is not None:
            return recorded.call(self.model, method, features)
        return np.asarray(getattr(self.model, method)(features))

    def _own_output(self, method: str, features: Any) -> NDArray[Any]:
        recorded = self._recorded
        output = None if recorded is None else recorded.recall(method, features)
        return np.asarray(getattr(self.model, method)(features)) if output is None else output

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        """Call the model on a pandas frame as its owner would, to check the other methods."""
        features, wanted = self.own_features(table), 1 if treat is None else treat
        if output == "probability":
            column = list(self.model.classes_).index(wanted)
            return self._own_output("predict_proba", features)[:, column]
        labels = self._own_output("predict", features)
        return np.asarray(labels == wanted) if output == "decision" else labels

    def own_features(self, table: Any) -> Any:
        """Return a pandas frame of the inputs under the names of training, or as an array."""
        if self.names is not None:
            return table.set_axis(list(self.names), axis=1)
        return table if any(c.as_category for c in self.categories.values()) else table.to_numpy()

    def probabilities(self, points: Draws) -> NDArray[Any]:
        """Return the probability of each class, with shape (points, classes)."""
        return np.asarray(self.model.predict_proba(self.features(points)))

    def decision_values(self, points: Draws) -> NDArray[Any]:
        """Return a score for each class that is no probability, with shape (points, classes)."""
        raise ModelError(f"The {self.title} has no decision function.")

    def probability(self, points: Draws, treat: Any) -> NDArray[Any]:
        """Return the probability of the treated class, with shape (points,)."""
        return self.probabilities(points)[:, self.treated_index(treat)]

    def decide(self, points: Draws, treat: Any) -> NDArray[Any]:
        """Return whether each point is given the label `treat`, which is 1 by default."""
        return np.asarray(self.predict(points) == (1 if treat is None else treat))

    def structure(self, output: Output, treat: Any) -> Structure | Linear | None:
        """Return the model's trees, layers or coefficients, or None if a setting is not understood.

        The caller checks the result against the model's own answers before relying on it.
        """
        return None

    def no_preprocessing(self) -> Preprocessing:
        """Return the features of a model that reads the table's columns as they are."""
        encoders = {
            position: self.categories[name].codes
            for position, name in enumerate(self.inputs)
            if name in self.categories
        }
        return Preprocessing([Feature((name,)) for name in self.inputs], encoders=encoders)

    def wanted(self, output: Output, treat: Any) -> Wanted:
        """Return what a classifier's link is to give."""
        treated = 1 if output in ("prediction", "margin") else self.treated_index(treat)
        return Wanted(output, treated, self.classes or ())

    def check_treat(self, treat: Any) -> None:
        """Raise an error if the model is known never to give the treated label."""
        if self.classes is not None:
            self.treated_index(treat)

    def treated_index(self, treat: Any) -> int:
        """Return the position of the treated class among the classes."""
        classes = list(self.classes or ())
        if treat is None and not all(label in (0, 1) for label in classes):
            raise self.ambiguous_label_error(classes)
        wanted = 1 if treat is None else treat
        if wanted not in classes:
            raise ModelError(
                f"The {self.title} has no class {wanted!r}; its classes are "
                f"{checks.listed(classes)}. Name one with pq.Fitted(model, treat=...)."
            )
        return classes.index(wanted)

    def ambiguous_label_error(self, labels: Sequence[Any]) -> ModelError:
        return ModelError(
            f"The {self.title} has the class labels {checks.listed(labels)}, not 0/1 or Boolean. "
            f'Which one means "treat"? Say so with pq.Fitted(model, treat={labels[-1]!r}).'
        )

    def unfitted_error(self) -> ModelError:
        return ModelError(
            f"The {self.title} is not fitted. Pass the trained model that made the decisions."
        )

    def several_outputs_error(self) -> ModelError:
        return ModelError(
            f"The {self.title} has several outputs. Choose one with a function, as in "
            "pq.Function(lambda x: model.predict(x)[:, 0], inputs)."
        )

    def match_features(
        self,
        request: FeatureRequest,
        names: Sequence[str] | None,
        width: int | None,
        spell: Callable[[str], str] = str,
    ) -> None:
        """Set `names`, and set `inputs` to the table's column for each feature.

        `names` and `width` are the features' names and their number, where the model knows them.
        `spell` rewrites a column's name as the library does; `str` leaves it unchanged.
        """
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and not request.rename:
            self.inputs = tuple(self._column(name, request.schema, spell) for name in self.names)
        elif request.inputs is not None:
            self.inputs = request.inputs
        else:
            raise ModelError(
                f"The {self.title} has no feature names. List its columns in the order of "
                'training: inputs=["x1", "x2"], or pq.Fitted(model, inputs=[...]) in a Policy.'
            )
        if width is not None and len(self.inputs) != width:
            raise ModelError(
                f"The {self.title} takes {width} features, and inputs names {len(self.inputs)}. "
                "List one column for each, in the order of training."
            )
        if missing := [name for name in self.inputs if name not in request.schema]:
            raise DataError(
                f"The frame lacks {checks.listed(missing)}, which the {self.title} takes as "
                f"features. {checks.nearest(missing[0], request.schema)} Add or rename the "
                "columns, or map them with pq.Fitted(model, inputs=[...])."
            )

    def _column(self, name: str, schema: pl.Schema, spell: Callable[[str], str]) -> str:
        """Return the column that the library calls `name`, or `name` itself if there is none."""
        if spell is str:
            return name
        found = [column for column in schema if spell(column) == name]
        if len(found) > 1:
            raise ModelError(
                f"The {self.title}'s feature {name!r} could be {checks.listed(found)}. "
                "Say which with pq.Fitted(model, inputs=[...])."
            )
        return found[0] if found else name

    def features(self, points: Draws) -> Any:
        """Return the points, (points, features), as the array or pandas frame of training."""
        if not self.categories and (self.numeric or self.names is None):
            matrix = points.to_numpy(self.inputs)
            if self.names is None:
                return matrix
            return pd.DataFrame(matrix, columns=self.names, copy=False)
        columns = self._feature_columns(points)
        titles = self.names or range(len(self.inputs))
        pairs = zip(titles, self.inputs, strict=True)
        frame = pd.DataFrame({title: keep_none(columns[name]) for title, name in pairs}, copy=False)
        needs_frame = self.names is not None or any(c.as_category for c in self.categories.values())
        return frame if needs_frame else frame.to_numpy()

    def _feature_columns(self, points: Draws) -> dict[str, Any]:
        """Return each input's values, with fixed categorical inputs in their type of training."""
        plain = [
            name for name in self.inputs if name not in self.categories or name in points.moving
        ]
        if self.numeric:
            columns = dict(zip(plain, points.to_numpy(plain).T, strict=True))
        else:
            columns = dict(points.to_pandas(plain).items())
        for name in self.categories.keys() - columns.keys():
            held = points.balls.held[name].gather(points.rows)
            columns[name] = self.categories[name].as_trained(held).repeat(points.count)
        return columns


def unreadable_error(title: str, library: str) -> ModelError:
    """Return the error for a model that does not say what kind of answers it gives."""
    return ModelError(
        f"This release of {library} stores the {title}'s settings in a form that polarsqps cannot "
        "read. Upgrade polarsqps, or call the model yourself in a pq.Function."
    )


def keep_none(values: Any) -> Any:
    """Wrap an array of objects so that pandas does not turn its None into NaN."""
    objects = isinstance(values, np.ndarray) and values.dtype == object
    return pd.Series(values, dtype=object) if objects else values


def are_probabilities(outputs: NDArray[Any], title: str) -> bool:
    """Return whether a network's outputs, (points, classes), are probabilities and not logits.

    Points at which the network gives NaN, as outside the domain of a logarithm, say nothing.
    """
    known = outputs[~np.isnan(outputs).any(axis=1)]
    if not len(known):
        raise ModelError(
            f"The {title} gives NaN at every row that it was tried on. Check the order of its "
            "inputs, and fill missing values as they were filled for training."
        )
    return bool(known.min() >= 0 and np.allclose(known.sum(axis=1), 1, atol=1e-2))


def from_class_scores(scores: NDArray[Any], output: Output, treat: Any) -> NDArray[Any]:
    """Return an output from the probabilities of the classes 0, 1, ..., or of class 1 alone."""
    scores = scores if scores.ndim == 2 else np.column_stack([1 - scores, scores])
    wanted = 1 if treat is None else int(treat)
    if output == "probability":
        return scores[:, wanted]
    labels = scores.argmax(axis=1)
    return np.asarray(labels == wanted if output == "decision" else labels)


def from_network(outputs: NDArray[Any], output: Output, treat: Any) -> NDArray[Any]:
    """Return an output from a network's one number, or from its logits or probabilities."""
    outputs = outputs.reshape(len(outputs), -1)
    if outputs.shape[1] == 1:
        return outputs[:, 0]
    if output == "probability" and not are_probabilities(outputs, "network"):
        outputs = softmax(outputs, axis=1)
    return from_class_scores(outputs, output, treat)
