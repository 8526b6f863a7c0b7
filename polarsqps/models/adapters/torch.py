"""PyTorch modules, as black boxes that take one matrix of features."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import FeatureRequest, Predictor
from polarsqps.simulation.balls import Draws


class TorchAdapter(Predictor):
    """A PyTorch module.

    A single output is taken as it is. Several are read as the classes' logits or probabilities.
    """

    def __init__(self, model: Any, request: FeatureRequest) -> None:
        super().__init__(model)
        if not isinstance(model, torch.nn.Module):
            raise ModelError(f"The {self.title} is not a torch.nn.Module. Pass the module.")
        tensors = [*model.parameters(), *model.buffers()]
        if any(map(torch.nn.parameter.is_lazy, tensors)):
            raise self.unfitted_error()
        # The features are given the device and precision of this tensor.
        self._reference_tensor = next((t for t in tensors if t.is_floating_point()), torch.empty(0))
        first = model[0] if isinstance(model, torch.nn.Sequential) and len(model) else model
        self.match_features(
            request, None, first.in_features if type(first) is torch.nn.Linear else None
        )
        # A trial call shows the number of outputs. It uses zeros and ones, since a module may
        # take its features for the indices of an embedding.
        probe = self._forward(np.arange(8)[:, None] % 2 * np.ones(len(self.inputs)))
        self.task = "network"
        if probe.shape[1] > 1:
            self.task, self.classes = "classifier", tuple(range(probe.shape[1]))
            self._logits = probe.min() < 0 or not np.allclose(probe.sum(axis=1), 1, atol=1e-2)

    def _forward(self, features: NDArray[Any]) -> NDArray[Any]:
        """Map (points, features) to (points, outputs), and leave the training modes unchanged."""
        modes = [(module, module.training) for module in self.model.modules()]
        rows = torch.from_numpy(features).to(
            self._reference_tensor.device, self._reference_tensor.dtype
        )
        try:
            self.model.eval()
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
