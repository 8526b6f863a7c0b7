"""The coefficients of scikit-learn's linear models, through any scalers before them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from polarsqps.models.adapters.base import Output
from polarsqps.simulation.linear import Linear

_LINEAR = ("sklearn.linear_model.", "sklearn.svm.")


def read(model: Any, output: Output, place: int) -> Linear | None:
    *scalers, final = [step for _, step in model.steps] if type(model) is Pipeline else [model]
    kind = type(final)
    if not kind.__module__.startswith(_LINEAR) or "_glm" in kind.__module__:
        return None
    if not hasattr(final, "coef_") or hasattr(final, "kernel"):
        return None
    logistic = kind.__name__.startswith("LogisticRegression")
    if output == "probability" and not (logistic or getattr(final, "loss", None) == "log_loss"):
        return None
    coefficients = final.coef_.toarray() if hasattr(final.coef_, "toarray") else final.coef_
    weights = np.asarray(coefficients, np.float64).ravel()
    if len(weights) != final.n_features_in_:
        return None
    intercept = float(np.ravel(final.intercept_)[0])
    for scaler in reversed(scalers):
        if (affine := _affine(scaler)) is None:
            return None
        weights, intercept = weights * affine[0], intercept + np.sum(weights * affine[1])
    sign = -1 if output != "prediction" and place == 0 else 1
    return Linear(sign * weights, sign * intercept, output)


def _affine(scaler: Any) -> tuple[Any, Any] | None:
    """(a, b) where the step is a * x + b."""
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
