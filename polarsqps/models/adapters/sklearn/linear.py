"""The coefficients of scikit-learn's linear models, through any scalers before them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from polarsqps._utils.arrays import Floats
from polarsqps.models.adapters.outputs import Output
from polarsqps.simulation.screening.linear import Linear

_LINEAR_MODULES = ("sklearn.linear_model.", "sklearn.svm.")


def read(model: Any, output: Output, treated_index: int) -> Linear | None:
    """Return the model's linear index in the unscaled inputs, or None if it has none.

    A scaler x -> a * x + b before the index w'x + c gives the index (a * w)'x + (c + w'b). A
    classifier's index is signed so that it rises towards the treated class.
    """
    *scalers, final = [step for _, step in model.steps] if type(model) is Pipeline else [model]
    if (weights := coefficients(final)) is None or len(weights) != 1:
        return None
    if output == "probability" and not is_logistic(final):
        return None
    (weights,) = weights
    intercept = float(np.ravel(final.intercept_)[0])
    for scaler in reversed(scalers):
        if (affine := _affine(scaler)) is None:
            return None
        slope, shift = affine
        intercept = intercept + np.sum(weights * shift)
        weights = weights * slope
    sign = -1 if output != "prediction" and treated_index == 0 else 1
    return Linear(sign * weights, sign * intercept, output)


def coefficients(model: Any) -> Floats | None:
    """Return the weights, (outputs, features), if it is a linear model or a linear SVM."""
    module = type(model).__module__
    if not module.startswith(_LINEAR_MODULES) or "_glm" in module:
        return None
    if not hasattr(model, "coef_") or hasattr(model, "kernel"):
        return None
    weights = model.coef_.toarray() if hasattr(model.coef_, "toarray") else model.coef_
    return np.asarray(weights, np.float64).reshape(-1, model.n_features_in_)


def is_logistic(model: Any) -> bool:
    named = type(model).__name__.startswith("LogisticRegression")
    return named or getattr(model, "loss", None) == "log_loss"


def _affine(scaler: Any) -> tuple[Any, Any] | None:
    """Return (a, b) if the step maps x to a * x + b, and otherwise None."""
    kind = type(scaler)
    if scaler in (None, "passthrough"):
        return 1.0, 0.0
    if getattr(scaler, "clip", False):
        return None
    if kind is MinMaxScaler:
        return scaler.scale_.astype(np.float64), scaler.min_.astype(np.float64)
    if kind not in (StandardScaler, RobustScaler, MaxAbsScaler):
        return None
    centre = (
        scaler.mean_ if getattr(scaler, "with_mean", False) else getattr(scaler, "center_", None)
    )
    slope = 1.0 if scaler.scale_ is None else 1 / scaler.scale_.astype(np.float64)
    return slope, 0.0 if centre is None else -centre * slope
