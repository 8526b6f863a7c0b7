"""scikit-learn's preprocessing, followed from the table's columns to each feature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import boxcox, ndtri
from scipy.stats import yeojohnson
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.features import DOUBLE_ROUNDING, Feature, Step, arithmetic, fill_missing

# Functions that never fall, each with the value at or below which it is not defined.
_RISING = {
    np.log: 0.0,
    np.log2: 0.0,
    np.log10: 0.0,
    np.log1p: -1.0,
    np.sqrt: np.nextafter(0, -1),
    **dict.fromkeys((np.cbrt, np.arcsinh, np.arctan, np.tanh), -np.inf),
}
# A maths library's functions keep order only up to this error, and the normal quantile function,
# whose slope is steep in the tails, only up to the second.
_LIBRARY_ERROR, _QUANTILE_ERROR = 1e-12, 1e-9
# QuantileTransformer keeps its normal scores this far from probabilities of 0 and 1.
_QUANTILE_MARGIN = 1e-7


class Traced(NamedTuple):
    """The features that some steps give, and whether they come as a sparse matrix."""

    features: Sequence[Feature]
    sparse: bool = False


def trace(step: Any, given: Traced, width: int | None) -> Traced:
    """Return the features that a fitted step makes of those it is given.

    A step that is not understood gives `width` features, each of which depends on all its inputs.
    """
    if step is None or isinstance(step, str):
        return Traced([]) if step == "drop" else given
    if type(step).__name__ == "FrozenEstimator":
        return trace(step.estimator, given, width)
    if type(step) is Pipeline:
        return trace_steps([member for _, member in step.steps], given, width)
    if (traced := _understand(step, given)) is not None:
        return traced
    columns = tuple(dict.fromkeys(name for feature in given.features for name in feature.columns))
    count = len(step.get_feature_names_out()) if width is None else width
    return Traced([Feature(columns, None)] * count, getattr(step, "sparse_output", given.sparse))


def trace_steps(steps: Sequence[Any], given: Traced, width: int | None) -> Traced:
    """Return the features that come of several steps in turn."""
    steps = [step for step in steps if step is not None and not isinstance(step, str)]
    widths = [getattr(following, "n_features_in_", None) for following in steps[1:]]
    for step, count in zip(steps, [*widths, width], strict=False):
        given = trace(step, given, count)
    return given


def input_positions(step: ColumnTransformer) -> dict[str, list[int]]:
    """Return the positions of the inputs that each transformer takes, by the transformer's name."""
    every = pd.Series(range(step.n_features_in_), getattr(step, "feature_names_in_", None))
    positions = {}
    for name, _, columns in step.transformers_:
        if name == "remainder":
            continue
        keys = [columns.start, columns.stop] if isinstance(columns, slice) else np.ravel(columns)
        by_name = any(isinstance(key, str) for key in keys)
        wanted = columns if isinstance(columns, slice) else np.ravel(columns).tolist()
        positions[name] = (every.loc if by_name else every.iloc)[wanted].tolist()
    taken = set().union(*positions.values())
    return positions | {"remainder": [index for index in every if index not in taken]}


def _understand(step: Any, given: Traced) -> Traced | None:
    """Trace a step of a known type, or return None. A subclass may transform otherwise."""
    kind, features = type(step), given.features
    if isinstance(step, SelectorMixin) and kind.__module__.startswith("sklearn."):
        return given._replace(features=[features[k] for k in step.get_support(indices=True)])
    if kind is preprocessing.FunctionTransformer and step.func is None:
        return given
    if kind in _SCALERS:
        # A sparse matrix is multiplied by the reciprocal where a dense one is divided.
        error = DOUBLE_ROUNDING if given.sparse else 0.0
        scaled = [
            feature.then(*(one._replace(error=error) for one in _SCALERS[kind](step, position)))
            for position, feature in enumerate(features)
        ]
        return given._replace(features=scaled)
    if given.sparse or getattr(step, "transformer_weights", None):
        return None
    if kind is ColumnTransformer:
        return _column_transformer(step, features)
    if kind is FeatureUnion:
        members = [trace(member, given, None) for _, member in step.transformer_list]
        joined = [feature for member in members for feature in member.features]
        return Traced(joined, any(member.sparse for member in members))
    if kind in (SimpleImputer, MissingIndicator):
        return _imputer(step, features)
    if kind in _CURVES and _keeps_width(step):
        return Traced([one.then(*_CURVES[kind](step, k)) for k, one in enumerate(features)])
    return None


def _keeps_width(step: Any) -> bool:
    """Return whether one of `_CURVES` has settings under which it treats each column alone."""
    if type(step) is preprocessing.KBinsDiscretizer:
        return step.encode == "ordinal" and step.dtype in (None, np.float64)
    if type(step) is preprocessing.FunctionTransformer:
        return isinstance(step.func, np.ufunc) and step.func in _RISING and not step.kw_args
    return True


def _column_transformer(step: ColumnTransformer, features: Sequence[Feature]) -> Traced:
    positions = input_positions(step)
    outputs: list[Feature] = []
    for name, transformer, _ in step.transformers_:
        place = step.output_indices_[name]
        if width := place.stop - place.start:
            own = trace(transformer, Traced([features[k] for k in positions[name]]), width).features
            if len(own) != width:
                raise ValueError("The transformer has other outputs than were expected.")
            outputs += own
    return Traced(outputs, step.sparse_output_)


def _imputer(step: Any, features: Sequence[Feature]) -> Traced | None:
    """Return the columns that an imputer could fill, and then any flags of what it filled."""
    if not isinstance(step.missing_values, float) or not np.isnan(step.missing_values):
        return None
    if type(step) is MissingIndicator:
        flag = Step(lambda x: np.isnan(x).astype(np.float64), bend=0.0)
        return Traced([features[k].then(flag) for k in step.features_], step.sparse is True)
    filled = []
    for feature, value in zip(features, step.statistics_, strict=True):
        if not isinstance(value, int | float | np.number):  # it fills text
            filled.append(feature._replace(steps=None))
        elif not np.isnan(value):
            filled.append(
                feature.then(fill_missing(float(np.array(value).astype(step._fill_dtype))))
            )
    flags = (
        [] if step.indicator_ is None else trace(step.indicator_, Traced(features), None).features
    )
    return Traced([*filled, *flags])


def _shift_and_scale(centres: Any, scales: Any, position: int) -> list[Step]:
    pairs = (np.subtract, centres), (np.divide, scales)
    return [arithmetic(how, values[position]) for how, values in pairs if values is not None]


def _standard(step: Any, position: int) -> list[Step]:
    centres, scales = step.mean_ if step.with_mean else None, step.scale_ if step.with_std else None
    return _shift_and_scale(centres, scales, position)


def _robust(step: Any, position: int) -> list[Step]:
    return _shift_and_scale(step.center_, step.scale_, position)


def _max_abs(step: Any, position: int) -> list[Step]:
    return _shift_and_scale(None, step.scale_, position) + _clipped(step, (-1.0, 1.0))


def _min_max(step: Any, position: int) -> list[Step]:
    line = [arithmetic(np.multiply, step.scale_[position]), arithmetic(np.add, step.min_[position])]
    return line + _clipped(step, step.feature_range)


def _clipped(step: Any, limits: tuple[float, float]) -> list[Step]:
    return [Step(lambda x: np.clip(x, *limits))] if getattr(step, "clip", False) else []


def _power(step: Any, position: int) -> list[Step]:
    power = step.lambdas_[position]
    if step.method == "box-cox":
        curve = Step(lambda x: np.asarray(boxcox(x, power)), _LIBRARY_ERROR, least=0.0)
    else:
        curve = Step(partial(yeojohnson, lmbda=power), _LIBRARY_ERROR)
    return [curve, *(_standard(step._scaler, position) if step.standardize else [])]


def _quantile(step: Any, position: int) -> list[Step]:
    knots, levels = np.asarray(step.quantiles_[:, position], np.float64), step.references_
    if not (np.diff(knots) >= 0).all():
        raise ValueError("The quantiles are not in order.")
    normal = step.output_distribution == "normal"
    least, most = step.quantiles_[[0, -1], position]

    def curve(x: Floats) -> Floats:
        # A value that several knots share gets the middle of their levels.
        level = (np.interp(x, knots, levels) - np.interp(-x, -knots[::-1], -levels[::-1])) / 2
        if not normal:
            return np.where(x <= least, 0.0, np.where(x >= most, 1.0, level))
        level = np.where(x + _QUANTILE_MARGIN > most, 1.0, level)
        level = np.where(x - _QUANTILE_MARGIN < least, 0.0, level)
        edge = _QUANTILE_MARGIN - np.spacing(1)
        return np.asarray(ndtri(np.clip(level, edge, 1 - edge)))

    return [Step(curve, _QUANTILE_ERROR)]


def _bins(step: Any, position: int) -> list[Step]:
    edges = step.bin_edges_[position][1:-1]
    return [Step(lambda x: np.where(np.isnan(x), x, np.searchsorted(edges, x, side="right")))]


def _binary(step: Any, position: int) -> list[Step]:
    return [Step(lambda x: np.where(np.isnan(x), x, x > step.threshold))]


def _function(step: Any, position: int) -> list[Step]:
    return [Step(step.func, _LIBRARY_ERROR, least=_RISING[step.func])]


# The steps that each kind of transformer takes with the column at one position.
_Reader = Callable[[Any, int], list[Step]]
_SCALERS: dict[type, _Reader] = {
    preprocessing.StandardScaler: _standard,
    preprocessing.RobustScaler: _robust,
    preprocessing.MaxAbsScaler: _max_abs,
    preprocessing.MinMaxScaler: _min_max,
}
_CURVES: dict[type, _Reader] = {
    preprocessing.PowerTransformer: _power,
    preprocessing.QuantileTransformer: _quantile,
    preprocessing.KBinsDiscretizer: _bins,
    preprocessing.Binarizer: _binary,
    preprocessing.FunctionTransformer: _function,
}
