"""The layers of a PyTorch module, learned by watching the functions that one call of it uses.

That sees through any class whose `forward` hands one tensor from each layer to the next, and sees
its hooks too. Whatever else is done with the tensor, such as a branch on its values, is noticed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from polarsqps._utils.arrays import Floats
from polarsqps.models.adapters.network_outputs import Stage
from polarsqps.simulation.networks import activations
from polarsqps.simulation.networks.layers import Dense, batch_norm

# Functions that ask about a tensor but not about its values, and those that keep its values.
_QUESTIONS = {
    "get",
    "size",
    "dim",
    "len",
    "numel",
    "sym_size",
    "is_floating_point",
    "_assert_tensor_metadata",
}
_KEEPING = {
    "slice",
    "view",
    "reshape",
    "flatten",
    "squeeze",
    "contiguous",
    "clone",
    "float",
    "double",
    "to",
}
_ACTIVATIONS = {
    "relu": activations.RELU,
    "relu6": activations.clamp(0.0, 6.0),
    "tanh": activations.TANH,
    "sigmoid": activations.SIGMOID,
    "selu": activations.SELU,
    "silu": activations.SILU,
}


class NotSequential(Exception):
    """The module does something other than a known layer."""


class Recorder(TorchFunctionMode):
    """Records what is done to one (rows, features) tensor while it is the active mode.

    Attributes:
        stages: The layers and activations so far.
        ending: "softmax" or "log_softmax", if one of those followed them.
        current: The tensor that they gave, or None once something was not understood.
    """

    def __init__(self, rows: torch.Tensor) -> None:
        super().__init__()
        self.stages: list[Stage] = []
        self.ending: str | None = None
        self.current: torch.Tensor | None = rows
        self._derived = [rows]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        # As in "relu_", "__mul__" and "linear.default".
        name = getattr(func, "__name__", "").partition(".")[0]
        name = name if name in _QUESTIONS else name.strip("_")
        ours = [one for one in _tensors([args, kwargs]) if any(one is t for t in self._derived)]
        if ours and (name not in _QUESTIONS or isinstance(result, torch.Tensor)):
            try:
                if len(ours) > 1 or args[0] is not self.current:
                    raise NotSequential
                self._record(func, name, args, kwargs, result)
                self.current = result
                self._derived.append(result)
            except (NotSequential, AttributeError, LookupError, TypeError, ValueError):
                self.current = None
        return result

    def _record(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> None:
        given, *rest = args
        if result.dtype != given.dtype or result.shape[:1] != given.shape[:1] or result.ndim > 2:
            raise NotSequential
        if name in _KEEPING and result.numel() == given.numel():
            return
        if self.ending is not None:
            raise NotSequential
        if name in ("softmax", "log_softmax"):
            if (
                given.ndim != 2
                or given.shape[1] < 2
                or _bind(rest, kwargs, dim=-1)[0] not in (1, -1)
            ):
                raise NotSequential
            self.ending = name
        elif name in ("dropout", "alpha_dropout"):
            if _bind(rest, kwargs, p=0.5, training=kwargs.get("train", True))[1]:
                raise NotSequential
        elif (activation := _activation(name, rest, kwargs)) is not None:
            self.stages.append(activation)
        else:
            layer = _dense(func, name, given[0].numel(), rest, kwargs)
            if layer.width != result[0].numel() or (
                given.ndim != 2 and result.shape != given.shape
            ):
                raise NotSequential
            self.stages.append(layer)


def _tensors(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


def _bind(positional: list[Any], named: dict[str, Any], **defaults: Any) -> list[Any]:
    """Return the arguments that follow a function's first, in the order of `defaults`."""
    given = dict(zip(defaults, positional, strict=False)) | named
    return [given.get(name, default) for name, default in defaults.items()]


def _numbers(value: Any) -> Floats:
    return np.asarray(value.detach().numpy() if isinstance(value, torch.Tensor) else value, float)


def _activation(name: str, rest: list[Any], kwargs: dict[str, Any]) -> Stage | None:
    if name == "leaky_relu":
        return activations.leaky_relu(*_bind(rest, kwargs, negative_slope=0.01))
    if name == "hardtanh":
        return activations.clamp(*_bind(rest, kwargs, min_val=-1.0, max_val=1.0))
    if name == "elu" and _bind(rest[1:], kwargs, scale=1, input_scale=1) == [1, 1]:
        return activations.elu(*_bind(rest, kwargs, alpha=1.0))
    if name == "gelu":
        (approximation,) = _bind(rest, kwargs, approximate="none")
        return {"none": activations.GELU, "tanh": activations.GELU_BY_TANH}[approximation]
    if name == "softplus" and _bind(rest, kwargs, beta=1, threshold=20) == [1, 20]:
        return activations.SOFTPLUS
    return _ACTIVATIONS.get(name)


def _dense(func: Any, name: str, width: int, rest: list[Any], kwargs: dict[str, Any]) -> Dense:
    """Return a function that is linear in its first argument, which has `width` columns."""
    if name == "linear":
        weight, bias = _bind(rest, kwargs, weight=None, bias=None)
        return Dense.of(_numbers(weight).T, 0.0 if bias is None else _numbers(bias))
    if name == "batch_norm":
        return _batch_norm(func, rest, kwargs)
    if name == "select" and not kwargs and rest[0] in (1, -1):
        return Dense.of(np.eye(width)[:, [rest[1]]])
    if kwargs or len(rest) != 1:
        raise NotSequential
    if name == "getitem":
        rows, columns = rest[0]
        if rows not in (slice(None), Ellipsis) or not isinstance(columns, int | slice):
            raise NotSequential
        return Dense.of(np.eye(width)[:, columns].reshape(width, -1))
    constant = _numbers(rest[0])
    if name == "matmul":
        return Dense.of(constant.reshape(width, -1))
    if constant.shape not in ((), (1,), (width,), (1, width)):
        raise NotSequential
    if name in ("add", "sub"):
        return Dense.elementwise(width, shift=constant if name == "add" else -constant)
    if name in ("mul", "rmul"):
        return Dense.elementwise(width, constant)
    if name in ("div", "truediv") and constant.all():
        return Dense.elementwise(width, 1 / constant)
    raise NotSequential


def _batch_norm(func: Any, rest: list[Any], kwargs: dict[str, Any]) -> Dense:
    """The function in `torch.nn.functional` takes its statistics first, and the operator last."""
    statistics, scaling = ["running_mean", "running_var"], ["weight", "bias"]
    first = statistics + scaling if func is torch.nn.functional.batch_norm else scaling + statistics
    defaults = {**dict.fromkeys(first), "training": False, "momentum": 0.1, "eps": 1e-5}
    given = dict(zip(defaults, _bind(rest, kwargs, **defaults), strict=True))
    if given["training"]:
        raise NotSequential
    mean, variance = (_numbers(given[name]) for name in statistics)
    factor = 1.0 if given["weight"] is None else _numbers(given["weight"])
    shift = 0.0 if given["bias"] is None else _numbers(given["bias"])
    return batch_norm(mean, variance, given["eps"], factor, shift)
