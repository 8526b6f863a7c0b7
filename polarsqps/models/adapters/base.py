"""What the adapters have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils import checks
from polarsqps._utils.errors import DataError, ModelError
from polarsqps.models.adapters.labels import Labels
from polarsqps.simulation.balls import Draws
from polarsqps.simulation.linear import Linear
from polarsqps.simulation.trees.ensemble import Ensemble, Link

# A "network" gives one number, which its owner may mean as a prediction or as a probability.
Task = Literal["classifier", "regressor", "clusterer", "network"]
Output = Literal["prediction", "probability", "decision"]


@dataclass(frozen=True)
class Request:
    """Where a model is to find its features."""

    schema: pl.Schema
    inputs: tuple[str, ...] | None  # for a model that has no names
    rename: bool = False  # `inputs` replaces the model's own names too


class Predictor(ABC):
    """A fitted model of some library, matched to a table."""

    task: Task
    classes: tuple[Any, ...] | None = None
    numeric = True  # its features, but for those in `labels`, must be numbers

    def __init__(self, model: Any) -> None:
        self.model = model
        self.title = type(model).__name__
        self.names: tuple[str, ...] | None = None  # as trained
        self.inputs: tuple[str, ...] = ()  # the table's column for each feature
        self.labels: dict[str, Labels] = {}  # the categorical inputs

    @property
    def class_count(self) -> int:
        return len(self.classes or ())

    @abstractmethod
    def predict(self, points: Draws) -> NDArray[Any]:
        """The prediction, or the label."""

    def in_order(self) -> AbstractContextManager[Any]:
        """Within it, the model's answers are the same to the last bit each time."""
        return nullcontext()

    def inspect(self, points: Draws) -> None:  # noqa: B027
        """Learn from some points whatever the model does not declare."""

    def probabilities(self, points: Draws) -> NDArray[Any]:
        """(points, classes)."""
        return np.asarray(self.model.predict_proba(self.features(points)))

    def probability(self, points: Draws, treat: Any) -> NDArray[Any]:
        return self.probabilities(points)[:, self.place(treat)]

    def decide(self, points: Draws, treat: Any) -> NDArray[Any]:
        return np.asarray(self.predict(points) == (1 if treat is None else treat))

    def structure(self, output: Output, treat: Any) -> tuple[Ensemble, Link] | Linear | None:
        """The model's insides, if every setting is understood. The caller checks the answers."""
        return None

    def place(self, treat: Any) -> int:
        """The treated class's position among the classes."""
        classes = list(self.classes or ())
        if treat is None and not all(label in (0, 1) for label in classes):
            raise self.which_label(classes)
        wanted = 1 if treat is None else treat
        if wanted not in classes:
            raise ModelError(
                f"The {self.title} has no class {wanted!r}; its classes are "
                f"{checks.listed(classes)}. Name one with pq.Fitted(model, treat=...)."
            )
        return classes.index(wanted)

    def which_label(self, labels: Sequence[Any]) -> ModelError:
        return ModelError(
            f"The {self.title} has the class labels {checks.listed(labels)}, not 0/1 or Boolean. "
            f'Which one means "treat"? Say so with pq.Fitted(model, treat={labels[-1]!r}).'
        )

    def unfitted(self) -> ModelError:
        return ModelError(
            f"The {self.title} is not fitted. Pass the trained model that made the decisions."
        )

    def several_outputs(self) -> ModelError:
        return ModelError(
            f"The {self.title} has several outputs. Choose one with a function, as in "
            "pq.Function(lambda x: model.predict(x)[:, 0], inputs)."
        )

    def match(
        self,
        request: Request,
        names: Sequence[str] | None,
        width: int | None,
        spell: Callable[[str], str] = str,
    ) -> None:
        """Find each feature's column. `spell` is how the library rewrites a column's name."""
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
        found = (
            [name] * (name in schema) if spell is str else [c for c in schema if spell(c) == name]
        )
        if len(found) > 1:
            raise ModelError(
                f"The {self.title}'s feature {name!r} could be {checks.listed(found)}. "
                "Say which with pq.Fitted(model, inputs=[...])."
            )
        return found[0] if found else name

    def features(self, points: Draws) -> Any:
        """The points as the model was trained on them: a pandas frame or an array."""
        import pandas as pd

        if not self.labels and (self.numeric or self.names is None):
            matrix = points.to_numpy(self.inputs)
            return (
                matrix if self.names is None else pd.DataFrame(matrix, None, self.names, copy=False)
            )
        plain = [name for name in self.inputs if name not in self.labels or name in points.moving]
        if self.numeric:
            columns = dict(zip(plain, points.to_numpy(plain).T, strict=True))
        else:
            columns = dict(points.to_pandas(plain).items())
        for name in self.labels.keys() - columns.keys():
            held = points.balls.held[name].gather(points.rows)
            columns[name] = self.labels[name].conform(held).repeat(points.count)
        titles = self.names or range(len(self.inputs))
        frame = pd.DataFrame(
            {title: _as_is(columns[name]) for title, name in zip(titles, self.inputs, strict=True)},
            copy=False,
        )
        needs_frame = self.names is not None or any(v.as_category for v in self.labels.values())
        return frame if needs_frame else frame.to_numpy()


def _as_is(values: Any) -> Any:
    """pandas would turn an array of text and None into text and NaN."""
    import pandas as pd

    objects = isinstance(values, np.ndarray) and values.dtype == object
    return pd.Series(values, dtype=object) if objects else values


def binary_link(
    output: Output,
    place: int,
    probability: Callable[[NDArray[Any]], NDArray[Any]],
    second: Callable[[NDArray[Any]], NDArray[Any]],
) -> Link:
    """For one sum of trees, given the second class's probability and where that class wins."""
    if output == "probability":
        return Link((0,), probability if place else lambda total: 1 - probability(total))
    return Link((0,), second if place else lambda total: ~second(total), witness=probability)
