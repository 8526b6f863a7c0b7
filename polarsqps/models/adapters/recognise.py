"""Find the adapter for a model, without importing any library but its own."""

from __future__ import annotations

import importlib
import os
from typing import Any

from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import Predictor, Request

# The boosting libraries come first, since their wrappers are scikit-learn estimators too.
_LIBRARIES = ("lightgbm", "xgboost", "catboost", "onnxruntime", "onnx", "torch", "sklearn")


def library_of(model: Any) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return next((library for library in _LIBRARIES if library in packages), None)


def recognise(model: Any, request: Request) -> Predictor | None:
    library = library_of(model)
    if isinstance(model, type) and hasattr(model, "fit"):
        raise ModelError(f"{model.__name__} is a class, and not fitted. Pass the trained model.")
    if isinstance(model, str | os.PathLike):
        if not str(os.fspath(model)).lower().endswith(".onnx"):
            raise ModelError(
                f"The model is a {type(model).__name__}, and the only files read are .onnx ones: "
                "a pickle can run any code, so load it yourself and pass the model. Write a rule "
                'as a polars expression, such as pl.col("x") >= 0.'
            )
        library = "onnx"
    if library is None:
        return None
    name = library.removesuffix("runtime")
    adapter = importlib.import_module(f"polarsqps.models.adapters.{name}")
    predictor: Predictor = adapter.Adapter(model, request)
    return predictor
