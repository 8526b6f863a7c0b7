"""ONNX models, run by ONNX Runtime."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import softmax

from polarsqps._utils import checks, optional
from polarsqps._utils.errors import DataError, ModelError
from polarsqps.models.adapters.base import (
    FeatureRequest,
    Predictor,
    are_probabilities,
    from_network,
)
from polarsqps.models.adapters.categories import Categories
from polarsqps.models.adapters.onnx import labels as onnx_labels
from polarsqps.models.adapters.outputs import Output, Wanted
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.features import TO_SINGLE, Feature
from polarsqps.simulation.structure import Structure

_TYPES = {"float": "float32", "double": "float64", "string": "object"}
_FLOATS = ("tensor(float)", "tensor(double)", "tensor(float16)")
_LABELS = ("position", "label")
# What the converters call a regressor's output.
_REGRESSOR_OUTPUTS = ("variable", "predictions")


class ONNXAdapter(Predictor):
    """An ONNX model, given as a path, a graph or a session of ONNX Runtime.

    The graph's inputs are called feeds here. If each is one column wide, they are matched to the
    table's columns by name. Otherwise they take the columns of `inputs` in order.
    """

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(_session(model))
        self.title = "ONNX model"
        self._passed = model
        self._feeds = self.model.get_inputs()
        widths = [self._width(feed) for feed in self._feeds]
        total_width = None if None in widths else sum(filter(None, widths))
        self.match_features(request, self._feature_names(widths, request), total_width, _spell)
        self._columns = _split_columns(self.inputs, widths)
        for feed, columns in zip(self._feeds, self._columns, strict=True):
            if _dtype(feed).kind != "f":  # integers may well be codes, and the graph does not say
                self.categories.update(dict.fromkeys(columns, Categories()))
        self._read_outputs()

    def _feature_names(self, widths: list[int | None], request: FeatureRequest) -> list[str] | None:
        """Return the names of the graph's inputs, if they are to be matched to columns by name."""
        if any(width != 1 for width in widths):
            return None
        names = [feed.name for feed in self._feeds]
        if request.inputs is not None and not set(names) <= set(map(_spell, request.schema)):
            return None
        return names

    def _width(self, feed: Any) -> int | None:
        """Return the number of columns that a feed takes, or None if it is not fixed."""
        if len(feed.shape) > 2 or not feed.type.startswith("tensor("):
            raise ModelError(
                f"The ONNX input {feed.name!r} is not a matrix. Feed it in a pq.Function."
            )
        if feed.shape and isinstance(feed.shape[0], int):
            raise ModelError(
                f"The ONNX input {feed.name!r} takes exactly {feed.shape[0]} rows. Export the "
                "model with a batch axis that is free."
            )
        width = feed.shape[1] if len(feed.shape) == 2 else 1
        return width if isinstance(width, int) else None

    def _read_outputs(self) -> None:
        """Infer the task from the names and types of the graph's outputs."""
        outputs = self.model.get_outputs()
        self._main_output = outputs[0].name
        self._probability_output = None
        self._probability_columns = 0
        self._seen: list[Any] = []  # the labels that `inspect` was given
        self._gives_labels = outputs[0].type not in _FLOATS
        probabilities = [
            o for o in outputs if "prob" in o.name.lower() or o.type.startswith("seq(map")
        ]
        if self._gives_labels:
            self.task = "clusterer" if outputs[1:] and not probabilities else "classifier"
            if probabilities and probabilities[0] is not outputs[0]:
                self._probability_output = probabilities[0].name
        else:
            self.task = "regressor" if self._main_output in _REGRESSOR_OUTPUTS else "network"

    def inspect(self, points: Draws) -> None:
        """Find the classes, which ONNX Runtime does not list, in the answers or in the graph."""
        if self.task == "network":
            answers = self._run(points, self._main_output)[0].reshape(len(points), -1)
            if answers.shape[1] > 1:
                self.task, self.classes = "classifier", tuple(range(answers.shape[1]))
                self._logits = not are_probabilities(answers, self.title)
        elif self._gives_labels and self.classes is None:
            names = [output.name for output in self.model.get_outputs()]
            outputs = dict(zip(names, self._run(points, *names), strict=True))
            labels = np.ravel(outputs[self._main_output])
            self._seen = np.unique(labels).tolist()
            # A clusterer's second output has a column for each cluster.
            scores = outputs[self._probability_output or names[-1]] if names[1:] else None
            if isinstance(scores, list):
                self.classes = tuple(scores[0]) if isinstance(scores[0], dict) else None
                return
            width = scores.shape[1] if scores is not None and scores.ndim == 2 else None
            self.classes = onnx_labels.from_graph(self._passed, self._main_output, labels, width)
            if self._probability_output is not None and scores is not None and width is not None:
                self._probability_columns = width
                self.classes = self.classes or onnx_labels.from_answers(labels, scores)

    @property
    def class_count(self) -> int:
        return len(self.classes) if self.classes else self._probability_columns or 2

    def _run(self, points: Draws, *outputs: str) -> list[Any]:
        """Return the named outputs of the graph at the points."""
        feeds = {}
        for feed, columns in zip(self._feeds, self._columns, strict=True):
            values = _tensor(points, columns, _dtype(feed))
            feeds[feed.name] = values if len(feed.shape) == 2 else values[:, 0]
        return list(self.model.run(list(outputs), feeds))

    def predict(self, points: Draws) -> NDArray[Any]:
        answers = np.asarray(self._run(points, self._main_output)[0])
        return answers.argmax(axis=1) if self.classes and not self._gives_labels else answers

    def decide(self, points: Draws, treat: Any) -> NDArray[Any]:
        labels = self.predict(points)
        if treat is None and not ((labels == 0) | (labels == 1)).all():
            raise self.ambiguous_label_error(np.unique(labels).tolist())
        return np.asarray(labels == (1 if treat is None else treat))

    def treated_index(self, treat: Any) -> int:
        if self.classes is not None:
            return super().treated_index(treat)
        self.check_treat(treat)
        raise ModelError(
            "The ONNX model does not say which column of its probabilities belongs to which class. "
            "Export it with zipmap=True, install onnx so that its graph can be read, or pick the "
            "column in a pq.Function."
        )

    def check_treat(self, treat: Any) -> None:
        if self.classes is not None or not self._seen:
            super().check_treat(treat)
        elif treat is None and any(label not in (0, 1) for label in self._seen):
            raise self.ambiguous_label_error(self._seen)
        elif treat is not None and treat not in self._seen:
            # A rare label may be missing from the sample, where the labels follow a convention.
            conventions = ({0, 1}, {-1, 1}) if self.task == "clusterer" else ({0, 1},)
            if not any({treat, *self._seen} <= labels for labels in conventions):
                raise ModelError(
                    f"The ONNX model gave the labels {checks.listed(self._seen)} and never "
                    f"{treat!r}, and its classes could not be read. Name one of them in treat, "
                    "install onnx, or compare the label in a pq.Function."
                )

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        feeds = {}
        for feed, columns in zip(self._feeds, self._columns, strict=True):
            values = np.array(table[columns], _dtype(feed))
            feeds[feed.name] = values if len(feed.shape) == 2 else values[:, 0]
        wanted = 1 if treat is None else treat
        if self._gives_labels and output == "probability":
            (chances,) = self.model.run([self._probability_output], feeds)
            if isinstance(chances, list):
                return np.array([row[wanted] for row in chances])
            return np.asarray(chances)[:, (self.classes or ()).index(wanted)]
        answers = np.asarray(self.model.run([self._main_output], feeds)[0])
        if not self._gives_labels:
            return from_network(answers, output, treat)
        return np.asarray(answers == wanted) if output == "decision" else answers

    def probabilities(self, points: Draws) -> NDArray[Any]:
        if not self._gives_labels:
            answers = np.asarray(self._run(points, self._main_output)[0])
            return np.asarray(softmax(answers, axis=1)) if self._logits else answers
        if self._probability_output is None:
            raise ModelError("The ONNX model gives no probabilities. Pass it as the model itself.")
        (probabilities,) = self._run(points, self._probability_output)
        if isinstance(probabilities, list):
            probabilities = np.array(
                [[row[label] for label in self.classes or ()] for row in probabilities], "f4"
            )
        if ((probabilities < -1e-3) | (probabilities > 1 + 1e-3)).any():
            raise ModelError(
                f"The ONNX output {self._probability_output!r} holds values outside [0, 1], as an "
                "SVM's margins do, and so no probabilities. Pass it as the model itself, or "
                "compute the score in a pq.Function."
            )
        return np.asarray(probabilities)

    def structure(self, output: Output, treat: Any) -> Structure | None:
        from polarsqps.models.adapters.onnx import graph  # it needs onnx, which is optional

        if self.task == "clusterer" or (self.task == "classifier" and self.classes is None):
            return None
        feeds = {}
        for feed, columns in zip(self._feeds, self._columns, strict=True):
            single = _dtype(feed) == np.float32
            if single or _dtype(feed) == np.float64 or _dtype(feed).kind in "iu":
                features = [Feature((name,), (TO_SINGLE,) if single else ()) for name in columns]
                feeds[feed.name] = graph.Tensor(features, single)
        of_probabilities = self._gives_labels and output == "probability"
        name = self._probability_output if of_probabilities else self._main_output
        tensor = graph.follow(onnx_labels.graph_of(self._passed), feeds, name or "")
        if self.classes is not None and tensor.trees is None and tensor.ending not in _LABELS:
            # Outputs that were read as probabilities must be such, and logits must not.
            logits = not self._gives_labels and self._logits
            if logits == (tensor.ending in ("softmax", "pair")):
                return None
        wanted = self.wanted(output, treat) if self.classes else Wanted(output)
        structure = tensor.structure(wanted, self.no_preprocessing())
        if structure is not None and self._gives_labels and self._probability_output is None:
            return structure.with_link(structure.link.checked_by(None))
        return structure


def _split_columns(columns: tuple[str, ...], widths: list[int | None]) -> list[list[str]]:
    """Share the columns among the graph's inputs, in order. One of free width takes the rest."""
    spare = len(columns) - sum(filter(None, widths))
    if widths.count(None) > 1 or (None in widths and spare < 1):
        raise ModelError(
            "The widths of the ONNX model's inputs are not fixed, so columns cannot be dealt "
            "among them. Feed it in a pq.Function."
        )
    remaining = iter(columns)
    return [[next(remaining) for _ in range(width or spare)] for width in widths]


def _session(model: Any) -> Any:
    """Return a session of ONNX Runtime for a path, a graph or an existing session."""
    if hasattr(model, "get_inputs"):
        return model
    runtime = optional.require("onnxruntime", "onnxruntime", "An ONNX model")
    source = model.SerializeToString() if hasattr(model, "graph") else os.fspath(model)
    if isinstance(source, str) and not Path(source).is_file():
        raise ModelError(f"There is no file {source!r}. Check the ONNX model's path.")
    try:
        return runtime.InferenceSession(source, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise ModelError(
            f"ONNX Runtime cannot load the model: {error} Export it again, or upgrade onnxruntime."
        ) from error


def _spell(name: str) -> str:
    """Turn a column's name into an identifier, as skl2onnx does."""
    return re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", name))


def _dtype(feed: Any) -> np.dtype[Any]:
    name = feed.type.removeprefix("tensor(").removesuffix(")")
    return np.dtype(_TYPES.get(name, name))


def _tensor(points: Draws, columns: list[str], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the points as a (points, columns) array of a feed's type."""
    if dtype.kind == "O":
        values = points.to_polars(columns).cast(pl.String).to_numpy()
        missing = np.equal(values, None)  # type: ignore[call-overload]
    else:
        values = points.to_numpy(columns)
        missing = np.isnan(values) if dtype.kind != "f" else np.False_
    if missing.any():
        raise DataError(
            f"Column {columns[int(missing.any(axis=0).argmax())]!r} has missing values, which the "
            "ONNX model's input cannot hold. Fill them as they were filled for training."
        )
    return np.ascontiguousarray(np.rint(values) if dtype.kind in "iu" else values, dtype)
