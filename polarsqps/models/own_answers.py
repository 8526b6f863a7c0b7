"""Compare an adapter's answers with those of a plain call of the model on the table's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polarsqps._utils.arrays import Flags
from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.columns import to_pandas
from polarsqps.models.adapters.base import Predictor
from polarsqps.simulation.draws.balls import Balls

# Numbers agree within this share of their size, which allows for sums in single precision.
TOLERANCE = 1e-4


def as_pandas(sample: Balls, predictor: Predictor, schema: pl.Schema) -> Any:
    """Return the rows as a pandas frame, with integers as integers and categories as trained."""
    import pandas as pd

    if all(name in sample.axes and schema[name].is_float() for name in predictor.inputs):
        centres = sample.centres[[sample.axes[name] for name in predictor.inputs]]
        return pd.DataFrame(centres.T, columns=list(predictor.inputs))
    rows, columns = sample.to_polars(), {}
    for name in predictor.inputs:
        column = rows[name]
        if name in predictor.categories and name in sample.held:
            values = predictor.categories[name].as_trained(column)
        else:
            if schema[name].is_integer():
                column = column.cast(pl.Int64)
            elif holds_numbers(column.dtype) and (predictor.numeric or predictor.names is None):
                column = column.cast(pl.Float64)
            values = to_pandas(column, sample.layout.levels.get(name))
        # Left to itself, pandas would turn None into NaN.
        objects = isinstance(values, np.ndarray) and values.dtype == object
        columns[name] = pd.Series(values, dtype=object if objects else None)
    return pd.DataFrame(columns)[list(predictor.inputs)]


def is_binary_classifier(model: Any) -> bool:
    """Return whether the model itself, whatever its adapter made of it, has two classes."""
    regresses = any(kind.__name__ == "RegressorMixin" for kind in type(model).__mro__)
    classes = getattr(model, "classes_", None) if hasattr(model, "predict_proba") else None
    return not regresses and classes is not None and len(classes) == 2


def agree(ours: NDArray[Any], own: NDArray[Any]) -> Flags:
    """Return where two answers are the same label, or the same number but for rounding."""
    if ours.dtype.kind != "f" or own.dtype.kind != "f":
        return np.asarray((ours == own) | ((ours != ours) & (own != own)))
    sizes = np.abs(own[np.isfinite(own)])
    typical = float(sizes.mean(dtype=np.float64)) if len(sizes) else 0.0
    return np.isclose(ours, own, rtol=TOLERANCE, atol=TOLERANCE * typical, equal_nan=True)


def among(own: NDArray[Any], nearby: NDArray[Any]) -> Flags:
    """Return where an answer is one of a row of nearby answers, or a number between two of them."""
    found = agree(nearby, own[:, None]).any(axis=1)
    if own.dtype.kind == nearby.dtype.kind == "f":
        found = found | ((nearby.min(axis=1) <= own) & (own <= nearby.max(axis=1)))
    return np.asarray(found)
