"""Find the adapter for a model, without importing any library but its own."""

from __future__ import annotations

import importlib
import os
from typing import Any

from polarsqps._utils.errors import ModelError
from polarsqps.models.adapters.base import FeatureRequest, Predictor

# The boosting libraries come first, since their wrappers are scikit-learn estimators too.
# Each entry maps a library's package to the module and class of its adapter.
_ADAPTERS = {
    "lightgbm": ("lightgbm.adapter", "LightGBMAdapter"),
    "xgboost": ("xgboost", "XGBoostAdapter"),
    "catboost": ("catboost.adapter", "CatBoostAdapter"),
    "onnxruntime": ("onnx.adapter", "ONNXAdapter"),
    "onnx": ("onnx.adapter", "ONNXAdapter"),
    "torch": ("torch.adapter", "TorchAdapter"),
    "sklearn": ("sklearn.adapter", "SklearnAdapter"),
}


def library_of(model: Any) -> str | None:
    """Return the supported library that defines the model's class or one of its bases."""
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return next((library for library in _ADAPTERS if library in packages), None)


def recognise(model: Any, request: FeatureRequest) -> Predictor | None:
    """Return the model inside its library's adapter, or None if it is of no known library."""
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
    module_name, class_name = _ADAPTERS[library]
    module = importlib.import_module(f"polarsqps.models.adapters.{module_name}")
    predictor: Predictor = getattr(module, class_name)(model, request)
    return predictor
