"""PyTorch modules, as black boxes that take one matrix of features."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import (
    FeatureRequest,
    Output,
    Predictor,
    are_probabilities,
    from_network,
)
from polarsqps.simulation.balls import Draws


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
        if any(map(torch.nn.parameter.is_lazy, tensors)):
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
                parameters = getattr(getattr(node.target, "_schema", None), "arguments", ())
                given = dict(zip((p.name for p in parameters), node.args, strict=False))
                training = given.get("train") is True or given.get("training") is True
                # Dropout of nothing does no harm.
                if training and given.get("p", given.get("dropout")) != 0:
                    raise ModelError(
                        f"The {self.title} was exported in training mode, so its answers are "
                        "random or depend on other rows. Call eval() and export it again."
                    )
                shape = getattr(node.meta.get("val"), "shape", ())
                is_input = module is self.model and node.op == "placeholder"
                if is_input and shape and isinstance(shape[0], int):
                    raise ModelError(
                        f"The {self.title} takes exactly {shape[0]} rows. Export it with "
                        'dynamic_shapes=({0: torch.export.Dim("rows")},).'
                    )

    def inspect(self, points: Draws) -> None:
        """Learn the number of outputs, and whether they are logits, from the table's own rows."""
        answers = self._forward(self.features(points))
        if answers.shape[1] > 1:
            self.task, self.classes = "classifier", tuple(range(answers.shape[1]))
            self._logits = not are_probabilities(answers, self.title)

    def own_answers(self, table: Any, output: Output, treat: Any) -> NDArray[Any]:
        return from_network(self._forward(np.array(table, np.float64)), output, treat)

    def _forward(self, features: NDArray[Any]) -> NDArray[Any]:
        """Map (points, features) to (points, outputs), and leave the training modes unchanged."""
        # A frozen module has no mode.
        modes = [(m, m.training) for m in self.model.modules() if hasattr(m, "training")]
        rows = torch.from_numpy(features).to(
            self._reference_tensor.device, self._reference_tensor.dtype
        )
        try:
            try:
                if modes:
                    self.model.eval()
            except NotImplementedError:  # an exported module refuses, and may be one of many
                for module, _ in modes:
                    module.training = False
            with torch.no_grad():
                answers = self.model(rows.contiguous())
        finally:
            for module, training in modes:
                module.training = training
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


def _frozen_weights(model: Any) -> list[Any]:
    """Return the weights that freezing turned into constants of a module's graph."""
    if not isinstance(model, torch.jit.ScriptModule):
        return []
    try:
        values = [node.output().toIValue() for node in model.graph.findAllNodes("prim::Constant")]
    except (AttributeError, RuntimeError):
        return []
    return [value for value in values if isinstance(value, torch.Tensor) and value.ndim]
