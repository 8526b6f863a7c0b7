"""Follow an ONNX graph from its inputs to one output, through trees or a sequence of layers.

Each tensor on the way is described by what has been done to the table's columns to make it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import onnx
from onnx import numpy_helper

from polarsqps.models.adapters import network_outputs
from polarsqps.models.adapters.network_outputs import Stage
from polarsqps.models.adapters.onnx import trees as onnx_trees
from polarsqps.models.adapters.outputs import Wanted
from polarsqps.simulation.features import (
    TO_SINGLE,
    Feature,
    Preprocessing,
    arithmetic,
    fill_missing,
)
from polarsqps.simulation.networks import activations
from polarsqps.simulation.networks.layers import Dense, batch_norm
from polarsqps.simulation.structure import Structure

_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}
_ACTIVATIONS = {
    "Relu": activations.RELU,
    "Tanh": activations.TANH,
    "Sigmoid": activations.SIGMOID,
    "Softplus": activations.SOFTPLUS,
}
_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")

Ending = Literal["numbers", "softmax", "log_softmax", "complement", "pair", "position", "label"]


class NotUnderstood(Exception):
    """The graph does something that is not followed here."""


@dataclass(frozen=True)
class Tensor:
    """A matrix with a row for each point.

    Attributes:
        features: What enters the trees or the first layer.
        single: Whether it is in single precision.
        stages: The layers and activations that follow.
        trees: The attributes of a tree operator that follows instead.
        ending: What was last done with their numbers. A "complement" is one minus a sigmoid, and a
            "pair" is that beside the sigmoid. A "position" is that of the largest.
        labels: The classes, once they are known.
    """

    features: Sequence[Feature]
    single: bool
    stages: tuple[Stage, ...] = ()
    trees: Mapping[str, Any] | None = None
    ending: Ending = "numbers"
    labels: Sequence[Any] | None = None

    @property
    def is_features(self) -> bool:
        return not self.stages and self.trees is None and self.ending == "numbers"

    @property
    def width(self) -> int:
        widths = [stage.width for stage in self.stages if isinstance(stage, Dense)]
        return widths[-1] if widths else len(self.features)

    def then(self, stage: Stage) -> Tensor:
        _require(self.trees is None and self.ending == "numbers")
        return replace(self, stages=(*self.stages, stage))

    def structure(self, wanted: Wanted, like: Preprocessing) -> Structure | None:
        """Return the model that ends in this tensor. `like` says which inputs are categories."""
        if self.labels is not None and list(self.labels) != list(wanted.classes):
            return None
        coded = {like.features[position].columns for position in like.encoders}
        encoders = {
            position: next(iter(like.encoders.values()))
            for position, feature in enumerate(self.features)
            if feature.columns in coded
        }
        source = Preprocessing(self.features, encoders=encoders)
        if self.trees is not None:
            return onnx_trees.read(self.trees, source, wanted)
        if self.ending == "complement":
            return None
        return network_outputs.read(source, self.stages, wanted, single=self.single)


def follow(graph: Any, feeds: Mapping[str, Tensor], output: str) -> Tensor:
    """Return one output of a graph whose inputs are `feeds`, or raise `NotUnderstood`."""
    values: dict[str, Any] = {one.name: numpy_helper.to_array(one) for one in graph.initializer}
    values |= feeds
    for node in graph.node:  # they are in an order in which they can be run
        try:
            _require(node.domain in _DOMAINS)
            results = _run(
                node.op_type, [values[name] for name in node.input if name], _attributes(node)
            )
        except (NotUnderstood, KeyError):
            continue  # the output may not depend on it
        values |= zip(node.output, results, strict=False)
    _require(isinstance(values.get(output), Tensor))
    return values[output]


def _require(condition: Any) -> None:
    if not condition:
        raise NotUnderstood


def _attributes(node: Any) -> dict[str, Any]:
    values = {one.name: onnx.helper.get_attribute_value(one) for one in node.attribute}
    return {
        name: numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else value
        for name, value in values.items()
    }


def _run(operator: str, inputs: list[Any], given: dict[str, Any]) -> list[Any]:
    """Return the outputs of one node. Its inputs are tensors or constants."""
    if operator == "Constant":
        return [given["value"]]
    if operator in ("Identity", "ZipMap") or (operator == "Dropout" and len(inputs) < 3):
        return inputs[:1]
    if operator == "Concat":
        return [_concatenate(inputs, given["axis"])]
    tensors = [one for one in inputs if isinstance(one, Tensor)]
    _require(len(tensors) == 1)
    if inputs[0] is not tensors[0]:
        return [_after_a_constant(operator, inputs[0], tensors[0])]
    tensor, *constants = inputs
    if operator in ("TreeEnsembleClassifier", "TreeEnsembleRegressor"):
        _require(tensor.is_features)
        texts = [text.decode() for text in given.get("classlabels_strings", ())]
        scores = replace(
            tensor, trees=given, labels=given.get("classlabels_int64s") or texts or None
        )
        return [replace(scores, ending="label"), scores] if scores.labels else [scores]
    for kind in (_conversion, _selection, _elementwise, _layer):
        if (result := kind(operator, tensor, constants, given)) is not None:
            return [result]
    raise NotUnderstood


def _concatenate(tensors: list[Any], axis: int) -> Tensor:
    _require(axis in (1, -1) and all(isinstance(one, Tensor) for one in tensors))
    if all(one.is_features for one in tensors):
        return replace(tensors[0], features=[f for one in tensors for f in one.features])
    first, second = tensors[0], tensors[-1]
    same = len(tensors) == 2 and first.stages is second.stages
    _require(same and first.ending == "complement" and second.ending == "numbers")
    return replace(first, ending="pair")


def _after_a_constant(operator: str, constant: Any, tensor: Tensor) -> Tensor:
    """Return the output of a node whose first input is a constant."""
    if operator in ("ArrayFeatureExtractor", "Gather"):
        _require(tensor.ending == "position")
        return replace(tensor, ending="label", labels=constant.ravel().tolist())
    if operator in ("Add", "Mul"):
        return _elementwise(operator, tensor, [constant], {}) or tensor
    sigmoid = tensor.stages and tensor.stages[-1] is activations.SIGMOID and tensor.width == 1
    _require(operator == "Sub" and sigmoid and tensor.ending == "numbers" and np.all(constant == 1))
    return replace(tensor, ending="complement")


def _conversion(operator: str, tensor: Tensor, constants: list[Any], given: Any) -> Tensor | None:
    """Follow a change of type or shape, or the step from scores to a class."""
    is_label = tensor.ending in ("position", "label")
    if operator == "Cast":
        if is_label:
            return tensor
        single = given["to"] == onnx.TensorProto.FLOAT
        _require(single or given["to"] == onnx.TensorProto.DOUBLE)
        if not tensor.is_features:
            _require(single == tensor.single or tensor.trees is not None)
            return tensor
        narrowed = (
            [one.then(TO_SINGLE) for one in tensor.features] if single > tensor.single else None
        )
        return replace(tensor, features=narrowed or tensor.features, single=single)
    if operator in ("Reshape", "Squeeze", "Unsqueeze", "Flatten"):
        # A single column has only one arrangement. Several must stay a matrix of that width.
        one_column = is_label or (tensor.width == 1 and tensor.ending != "pair")
        regression = tensor.trees is not None and tensor.labels is None
        kept = operator == "Flatten" and given.get("axis", 1) == 1
        kept |= operator == "Reshape" and constants[0].tolist() == [-1, tensor.width]
        _require(one_column or regression or kept)
        return tensor
    if operator in ("Softmax", "LogSoftmax", "ArgMax"):
        across = given.get("axis", 0 if operator == "ArgMax" else 1) in (1, -1)
        _require(across and tensor.trees is None and (tensor.width > 1 or tensor.ending == "pair"))
        if operator == "ArgMax":
            _require(not is_label)
            return replace(tensor, ending="position")
        _require(tensor.ending == "numbers")
        return replace(tensor, ending="softmax" if operator == "Softmax" else "log_softmax")
    return None


def _selection(operator: str, tensor: Tensor, constants: list[Any], given: Any) -> Tensor | None:
    """Follow a choice among the features, or the filling of their missing values."""
    if operator == "ArrayFeatureExtractor" or (operator == "Gather" and given.get("axis") == 1):
        _require(tensor.is_features)
        return replace(tensor, features=[tensor.features[k] for k in constants[0].ravel()])
    if operator == "Imputer":
        _require(tensor.is_features and np.isnan(given.get("replaced_value_float", 0.0)))
        fills = np.broadcast_to(given["imputed_value_floats"], tensor.width)
        pairs = zip(tensor.features, fills, strict=True)
        return replace(tensor, features=[one.then(fill_missing(fill)) for one, fill in pairs])
    return None


def _elementwise(operator: str, tensor: Tensor, constants: list[Any], given: Any) -> Tensor | None:
    """Follow arithmetic with a constant for each column."""
    if operator == "Scaler":
        _require(tensor.single)
        shifted = _elementwise("Sub", tensor, [np.array(given["offset"])], {})
        return shifted and _elementwise("Mul", shifted, [np.array(given["scale"])], {})
    if operator not in _ARITHMETIC:
        return None
    width, constant = tensor.width, np.asarray(constants[0], np.float64)
    _require(constant.shape in ((), (1,), (1, 1), (width,), (1, width)))
    values, scales = np.broadcast_to(constant.ravel(), width), operator in ("Mul", "Div")
    if tensor.is_features and (not scales or values.min() > 0):
        steps = [arithmetic(_ARITHMETIC[operator], v, single=tensor.single) for v in values]
        pairs = zip(tensor.features, steps, strict=True)
        return replace(tensor, features=[feature.then(step) for feature, step in pairs])
    if scales:
        _require(values.all())
        return tensor.then(Dense.elementwise(width, values if operator == "Mul" else 1 / values))
    return tensor.then(Dense.elementwise(width, shift=values if operator == "Add" else -values))


def _layer(operator: str, tensor: Tensor, constants: list[Any], given: Any) -> Tensor | None:
    """Follow a dense layer or an activation."""
    constants = [np.asarray(constant, np.float64) for constant in constants]
    if operator in ("MatMul", "Gemm"):
        _require(constants[0].ndim == 2 and not given.get("transA"))
        weights = constants[0].T if given.get("transB") else constants[0]
        bias = constants[1] * given.get("beta", 1.0) if constants[1:] else 0.0
        return tensor.then(Dense.of(weights * given.get("alpha", 1.0), bias))
    if operator == "BatchNormalization" and not given.get("training_mode"):
        factor, shift, mean, variance = constants
        return tensor.then(batch_norm(mean, variance, given.get("epsilon", 1e-5), factor, shift))
    if operator == "LeakyRelu":
        return tensor.then(activations.leaky_relu(given.get("alpha", 0.01)))
    if operator == "Elu":
        return tensor.then(activations.elu(given.get("alpha", 1.0)))
    if operator == "Selu" and not given:
        return tensor.then(activations.SELU)
    if operator == "Gelu":
        by_tanh = given.get("approximate") == b"tanh"
        return tensor.then(activations.GELU_BY_TANH if by_tanh else activations.GELU)
    if operator == "Clip" and len(constants) == 2:
        return tensor.then(activations.clamp(*(limit.item() for limit in constants)))
    return tensor.then(_ACTIVATIONS[operator]) if operator in _ACTIVATIONS else None
