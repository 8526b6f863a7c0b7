"""PyTorch modules that take one matrix of features."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters import network_outputs
from polarsqps.models.adapters.base import (
    FeatureRequest,
    Predictor,
    are_probabilities,
    from_network,
)
from polarsqps.models.adapters.outputs import Output, Wanted
from polarsqps.models.function import lock_for
from polarsqps.simulation.draws.balls import Draws
from polarsqps.simulation.features import TO_SINGLE, Feature, Preprocessing
from polarsqps.simulation.structure import Structure

# The number of rows on which a module is watched.
_PROBE_ROWS = 7


class TorchAdapter(Predictor):
    """A PyTorch module.

    A single output is taken as it is. Several are read as the classes' logits or probabilities.
    """

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        if type(model).__name__ == "ExportedProgram":  # early releases of torch lack the class
            model = model.module()
        super().__init__(model)
        if not isinstance(model, torch.nn.Module):
            raise ModelError(f"The {self.title} is not a torch.nn.Module. Pass the module.")
        tensors = [*model.parameters(), *model.buffers()]
        lazy = (torch.nn.UninitializedParameter, torch.nn.UninitializedBuffer)
        if any(isinstance(tensor, lazy) for tensor in tensors):
            raise self.unfitted_error()
        self._check_exported_graphs()
        tensors = tensors or _frozen_weights(model)
        # The features are given the device and precision of this tensor.
        self._reference_tensor = next((t for t in tensors if t.is_floating_point()), torch.empty(0))
        first = model[0] if isinstance(model, torch.nn.Sequential) and len(model) else model
        self.match_features(
            request, None, first.in_features if type(first) is torch.nn.Linear else None
        )
        self.task = "network"

    def _check_exported_graphs(self) -> None:
        """Refuse a graph in which training mode, or the number of rows, was fixed on export."""
        for module in self.model.modules():
            for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
                given = _named_arguments(node)
                training = given.get("train") is True or given.get("training") is True
                # Dropout of nothing does no harm.
                if training and given.get("p", given.get("dropout")) != 0:
                    raise self._training_mode_error()
                shape = getattr(node.meta.get("val"), "shape", ())
                is_input = module is self.model and node.op == "placeholder"
                if is_input and shape and isinstance(shape[0], int):
                    raise ModelError(
                        f"The {self.title} takes exactly {shape[0]} rows. Export it with "
                        'dynamic_shapes=({0: torch.export.Dim("rows")},).'
                    )

    def _training_mode_error(self) -> ModelError:
        return ModelError(
            f"The {self.title} was exported in training mode, so its answers are "
            "random or depend on other rows. Call eval() and export it again."
        )

    def _check_exported_answers(self, features: NDArray[Any], answers: NDArray[Any]) -> None:
        """Find training mode by its effects, in a graph whose operators cannot be read."""
        graphs = [m.graph for m in self.model.modules() if isinstance(m, torch.fx.GraphModule)]
        calls = [node for graph in graphs for node in graph.nodes if node.op == "call_function"]
        half = len(features) // 2
        if calls and half > 1 and not any(map(_named_arguments, calls)):
            again, first = self._forward(features[half:]), answers[half:]
            # The size of a batch can change the rounding, which is coarse in half precision.
            rounding = 1e-2 * np.abs(first[np.isfinite(first)].astype(float)).max(initial=0)
            if not np.allclose(again, first, rtol=0, atol=rounding, equal_nan=True):
                raise self._training_mode_error()

    def inspect(self, points: Draws) -> None:
        """Learn the number of outputs, and whether they are logits, from the table's own rows."""
        features = self.features(points)
        answers = self._forward(features.copy())  # a module may change its input
        self._check_exported_answers(features, answers)
        if answers.shape[1] > 1:
            self.task, self.classes = "classifier", tuple(range(answers.shape[1]))
            self._logits = not are_probabilities(answers, self.title)

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        return from_network(self._forward(np.array(table, np.float64)), output, treat)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Put the module in eval mode, without gradients, and restore its modes afterwards."""
        # A frozen module has no mode.
        modes = [(m, m.training) for m in self.model.modules() if hasattr(m, "training")]
        try:
            try:
                if modes:
                    self.model.eval()
            except NotImplementedError:  # an exported module refuses, and may be one of many
                for module, _ in modes:
                    module.training = False
            with torch.no_grad():
                yield
        finally:
            for module, training in modes:
                module.training = training

    def _forward(self, features: NDArray[Any]) -> NDArray[Any]:
        """Map (points, features) to (points, outputs)."""
        rows = torch.from_numpy(features).to(
            self._reference_tensor.device, self._reference_tensor.dtype
        )
        with self._evaluating():
            answers = self.model(rows.contiguous())
        if not isinstance(answers, torch.Tensor) or answers.shape[:1] != (len(features),):
            raise ModelError(
                f"The {self.title} must return one tensor with a row for each point. Wrap it in a "
                "pq.Function that picks the output."
            )
        answers = answers.float() if answers.dtype in (torch.bfloat16, torch.float16) else answers
        return np.asarray(answers.detach().cpu().numpy()).reshape(len(features), -1)

    def predict(self, points: Draws) -> NDArray[Any]:
        answers = self._forward(self.features(points))
        return answers[:, 0] if self.classes is None else answers.argmax(axis=1)

    def probabilities(self, points: Draws) -> NDArray[Any]:
        answers = self._forward(self.features(points))
        return torch.from_numpy(answers).softmax(1).numpy() if self._logits else answers

    def structure(self, output: Output, treat: Any) -> Structure | None:
        from polarsqps.models.adapters.torch.layers import Recorder

        like = self._reference_tensor
        single = like.dtype == torch.float32
        # The margin for rounding is for whole single or double precision, as on a CPU.
        precise = like.device.type == "cpu" and torch.get_float32_matmul_precision() == "highest"
        if not precise or not (single or like.dtype == torch.float64):
            return None
        rows = torch.zeros((_PROBE_ROWS, len(self.inputs)), dtype=like.dtype)
        with lock_for(self.model), self._evaluating(), Recorder(rows) as recorder:
            answers = self.model(rows)
        if answers is not recorder.current:
            return None
        # Outputs that were read as probabilities must come from a softmax, and logits must not.
        if self.classes is not None and self._logits == (recorder.ending == "softmax"):
            return None
        features = [Feature((name,), (TO_SINGLE,) if single else ()) for name in self.inputs]
        wanted = self.wanted(output, treat) if self.classes else Wanted(output)
        return network_outputs.read(Preprocessing(features), recorder.stages, wanted, single=single)


def _named_arguments(node: Any) -> dict[str, Any]:
    """Return a graph node's arguments by name, or none if its private schema cannot be read."""
    parameters = getattr(getattr(node.target, "_schema", None), "arguments", ())
    return dict(zip((parameter.name for parameter in parameters), node.args, strict=False))


def _frozen_weights(model: Any) -> list[Any]:
    """Return the weights that freezing turned into constants of a module's graph."""
    if not isinstance(model, torch.jit.ScriptModule):
        return []
    try:
        values = [node.output().toIValue() for node in model.graph.findAllNodes("prim::Constant")]
    except (AttributeError, RuntimeError):
        return []
    return [value for value in values if isinstance(value, torch.Tensor) and value.ndim]
