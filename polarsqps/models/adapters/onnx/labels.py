"""The classes of an ONNX model that gives its probabilities as a matrix, in the columns' order."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Operators that pass labels on as they are.
_PASSING = ("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze")


def from_graph(
    model: Any, output: str, labels: NDArray[Any], width: int | None
) -> tuple[Any, ...] | None:
    """Return the classes that the graph lists for an output, or None if they cannot be read.

    They must include the `labels` that the model gave, and number `width` if that is over one.
    """
    try:
        classes = _trace(graph_of(model), output, width)
    except Exception:  # onnx is optional, and a session keeps its source in private attributes
        return None
    if not classes or not set(labels.tolist()) <= set(classes):
        return None
    return tuple(classes) if width in (None, 1, len(classes)) else None


def from_answers(labels: NDArray[Any], probabilities: NDArray[Any]) -> tuple[Any, ...] | None:
    """Return the classes in sorted order, as converters write them, if the answers bear that out.

    A label need not be the likeliest class, as in an SVM. But a class's probability must be highest
    on average where that class is predicted.
    """
    seen, width = np.unique(labels).tolist(), probabilities.shape[1]
    if seen == [0] and width == 2:
        return (0, 1)
    if len(seen) != width or width < 2:
        return None
    means = np.array([probabilities[labels == label].mean(axis=0) for label in seen])
    return tuple(seen) if (means.argmax(axis=0) == np.arange(width)).all() else None


def graph_of(model: Any) -> Any:
    """Return the graph of a path, a ModelProto or a session."""
    import onnx

    if hasattr(model, "graph"):
        return model.graph
    source = model._model_bytes or model._model_path if hasattr(model, "get_inputs") else model
    if isinstance(source, bytes):
        return onnx.load_model_from_string(source).graph
    return onnx.load(os.fspath(source), load_external_data=False).graph


def _trace(graph: Any, output: str, width: int | None) -> list[Any] | None:
    """Follow the labels back to the node that chooses them, and return its choices."""
    from onnx import numpy_helper

    makers = {name: node for node in graph.node for name in node.output}
    node = makers[output]
    while node.op_type in _PASSING:
        node = makers[node.input[0]]
    if node.op_type in ("ArgMax", "ArgMin"):
        return list(range(width or 0))
    if node.op_type in ("ArrayFeatureExtractor", "Gather"):
        (table,) = (tensor for tensor in graph.initializer if tensor.name == node.input[0])
        return list(numpy_helper.to_array(table).ravel().tolist())
    for attribute in node.attribute:
        if attribute.name.startswith("classlabels_") and (attribute.ints or attribute.strings):
            return list(attribute.ints) or [text.decode() for text in attribute.strings]
    return None
