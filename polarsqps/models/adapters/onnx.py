"""ONNX models, run by ONNX Runtime."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils import checks, optional
from polarsqps._utils.errors import DataError, ModelError
from polarsqps.models.adapters.base import Predictor, Request
from polarsqps.models.adapters.labels import Labels
from polarsqps.simulation.balls import Draws

_TYPES = {"float": "float32", "double": "float64", "string": "object"}
_FLOATS = ("tensor(float)", "tensor(double)", "tensor(float16)")
# What the converters call a regressor's output.
_PREDICTIONS = ("variable", "predictions")


class Adapter(Predictor):
    """Inputs one column wide are matched by name; wider ones take `inputs` in turn."""

    def __init__(self, model: Any, request: Request) -> None:
        super().__init__(_session(model))
        self.title = "ONNX model"
        self._feeds = self.model.get_inputs()
        widths = [self._width(feed) for feed in self._feeds]
        named = all(width == 1 for width in widths)
        names = [feed.name for feed in self._feeds]
        if (
            named
            and request.inputs is not None
            and not set(names) <= set(map(_spell, request.schema))
        ):
            named = False
        total = None if None in widths else sum(filter(None, widths))
        self.match(request, names if named else None, total, _spell)
        spare = len(self.inputs) - sum(filter(None, widths))
        if widths.count(None) > 1 or (None in widths and spare < 1):
            raise ModelError(
                "The widths of the ONNX model's inputs are not fixed, so columns cannot be dealt "
                "among them. Feed it in a pq.Function."
            )
        rest = iter(self.inputs)
        self._columns = [[next(rest) for _ in range(width or spare)] for width in widths]
        for feed, columns in zip(self._feeds, self._columns, strict=True):
            if _dtype(feed).kind != "f":  # integers may well be codes, and the graph does not say
                self.labels.update(dict.fromkeys(columns, Labels()))
        self._read_outputs()

    def _width(self, feed: Any) -> int | None:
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
        outputs = self.model.get_outputs()
        self._main, self._chances, self._count = outputs[0].name, None, 0
        self._places: dict[Any, int] = {}
        self._labelled = outputs[0].type not in _FLOATS
        chances = [o for o in outputs if "prob" in o.name.lower() or o.type.startswith("seq(map")]
        if self._labelled:
            self.task = "clusterer" if outputs[1:] and not chances else "classifier"
            self._chances = chances[0].name if chances and chances[0] is not outputs[0] else None
        else:
            self.task = "regressor" if self._main in _PREDICTIONS else "network"

    def inspect(self, points: Draws) -> None:
        """ONNX Runtime does not list a model's classes, so they are read from its answers."""
        if self.task == "network":
            answers = self._run(points, self._main)[0].reshape(len(points), -1)
            if answers.shape[1] > 1:
                self.task, self.classes = "classifier", tuple(range(answers.shape[1]))
                self._logits = answers.min() < 0 or not np.allclose(answers.sum(1), 1, atol=1e-2)
        elif self._chances is not None:
            labels, chances = self._run(points, self._main, self._chances)
            if isinstance(chances, list):
                self.classes = tuple(chances[0])
            else:
                self._count = chances.shape[1]
                self._places = dict(zip(labels.ravel().tolist(), chances.argmax(1), strict=True))

    @property
    def class_count(self) -> int:
        return len(self.classes) if self.classes else self._count or 2

    def _run(self, points: Draws, *outputs: str) -> list[Any]:
        feeds = {}
        for feed, columns in zip(self._feeds, self._columns, strict=True):
            values = _tensor(points, columns, _dtype(feed))
            feeds[feed.name] = values if len(feed.shape) == 2 else values[:, 0]
        return list(self.model.run(list(outputs), feeds))

    def predict(self, points: Draws) -> NDArray[Any]:
        answers = np.asarray(self._run(points, self._main)[0])
        return answers.argmax(axis=1) if self.classes and not self._labelled else answers

    def decide(self, points: Draws, treat: Any) -> NDArray[Any]:
        labels = self.predict(points)
        if treat is None and not ((labels == 0) | (labels == 1)).all():
            raise self.which_label(np.unique(labels).tolist())
        return np.asarray(labels == (1 if treat is None else treat))

    def place(self, treat: Any) -> int:
        if self.classes is not None:
            return super().place(treat)
        if treat is None and any(label not in (0, 1) for label in self._places):
            raise self.which_label(sorted(self._places))
        wanted = 1 if treat is None else treat
        if wanted in self._places or not self._places:
            return int(self._places.get(wanted, 1))
        if self._count == 2 and len(self._places) == 1:
            return 1 - int(next(iter(self._places.values())))
        raise ModelError(
            f"The ONNX model gave the labels {checks.listed(self._places)} and never {wanted!r}. "
            "Name one of them in treat."
        )

    def probabilities(self, points: Draws) -> NDArray[Any]:
        if not self._labelled:
            from scipy.special import softmax

            answers = np.asarray(self._run(points, self._main)[0])
            return np.asarray(softmax(answers, axis=1)) if self._logits else answers
        if self._chances is None:
            raise ModelError("The ONNX model gives no probabilities. Pass it as the model itself.")
        (chances,) = self._run(points, self._chances)
        if isinstance(chances, list):
            return np.array([[row[label] for label in self.classes or ()] for row in chances], "f4")
        return np.asarray(chances)


def _session(model: Any) -> Any:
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
    """skl2onnx makes names into identifiers."""
    return re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", name))


def _dtype(feed: Any) -> np.dtype[Any]:
    name = feed.type.removeprefix("tensor(").removesuffix(")")
    return np.dtype(_TYPES.get(name, name))


def _tensor(points: Draws, columns: list[str], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.kind == "O":
        values = points.to_polars(columns).cast(pl.String).to_numpy()
        gaps = np.equal(values, None)  # type: ignore[call-overload]
    else:
        values = points.to_numpy(columns)
        gaps = np.isnan(values) if dtype.kind != "f" else np.False_
    if gaps.any():
        raise DataError(
            f"Column {columns[int(gaps.any(axis=0).argmax())]!r} has missing values, which the "
            "ONNX model's input cannot hold. Fill them as they were filled for training."
        )
    return np.ascontiguousarray(np.rint(values) if dtype.kind in "iu" else values, dtype)
