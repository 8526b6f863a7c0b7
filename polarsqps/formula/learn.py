"""Levels, means and scales learned over rows that come in parts, for the streaming fit.

formulaic learns these from whatever rows it is given, so each part would be coded differently. Here
they are learned once from all the parts. A term that cannot be computed part by part is refused
with an `EngineError`.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import EngineError
from polarsqps.formula.data import require_few, uncomputable
from polarsqps.formula.design import Designer
from polarsqps.formula.factors import transforms
from polarsqps.simulation.inputs.column_stats import ColumnStats

if TYPE_CHECKING:
    import pandas as pd

# Applies a function to each part of the rows that have no missing value.
MapParts = Callable[[Callable[[pl.DataFrame], Any]], Iterator[Any]]

_SCALERS = {"center": 1, "scale": 1, "standardize": 0}  # each with its default ddof


@dataclass(frozen=True)
class _ScalerCall:
    """One call of `center`, `scale` or `standardize` in a formula."""

    text: str  # formulaic's key for its state
    name: str
    argument: str
    depth: int  # how many levels of scalers are nested inside its argument


def learn(designer: Designer, map_parts: MapParts) -> Designer:
    """Return a designer that gives every part the columns that all the rows together would get."""
    if designer.plain:
        return designer
    return _learn_levels(_learn_scalers(designer, map_parts), map_parts)


def _learn_scalers(designer: Designer, map_parts: MapParts) -> Designer:
    """Fix each scaler's mean and standard deviation, in one pass for each depth of nesting."""
    calls = {
        call.text: call for expr in designer.expressions for call in _scaler_calls(designer, expr)
    }
    for depth in sorted({call.depth for call in calls.values()}):
        at_depth = [call for call in calls.values() if call.depth == depth]
        totals = [ColumnStats(pl.Float64()) for _ in at_depth]
        for part in map_parts(partial(_argument_stats, designer, at_depth)):
            for total, stats in zip(totals, part, strict=False):  # an empty part has no statistics
                total.merge(stats)
        states = {
            call.text: _scaler_state(call, total)
            for call, total in zip(at_depth, totals, strict=True)
        }
        designer = replace(designer, states={**designer.states, **states})
    return designer


def _learn_levels(designer: Designer, map_parts: MapParts) -> Designer:
    """Fix the levels of the categorical factors, from one example row for each level."""
    examples = None
    for more in map_parts(partial(_level_examples, designer)):
        both = more if examples is None else pl.concat([examples, more])
        examples = _level_examples(designer, both)
    return designer if examples is None or examples.is_empty() else designer.frozen(examples)


def require_learnable(designer: Designer) -> None:
    """Refuse, before any row is read, a transform that cannot be learned in parts."""
    for expr in designer.expressions:
        if not _internals_are_known():
            label = designer.spec.vocabulary.label(expr)
            raise _refuse(label, "this release of formulaic evaluates in a way that is not known")
        list(_scaler_calls(designer, expr))


@cache
def _internals_are_known() -> bool:
    """Return whether formulaic marks transforms and categories, and takes states, as expected."""
    import pandas as pd

    try:
        from formulaic.utils.stateful_transforms import stateful_eval

        names = {"f": transforms()["scale"], "x": np.array([3.0, 5.0])}
        states = {"f(x)": {"ddof": 1, "center": 1.0, "scale": 2.0}}
        return (
            list(stateful_eval("f(x)", names, None, states, None)) == [1, 2]
            and _is_stateful(transforms()["scale"])
            and _is_categorical(transforms()["C"](pd.Series([0, 1])))
        )
    except Exception:
        return False


def _is_stateful(function: Any) -> bool:
    """Return whether formulaic has marked a function as one that learns from the rows."""
    return hasattr(function, "__is_stateful_transform__")


def _is_categorical(values: Any) -> bool:
    """Return whether formulaic has marked a factor's values as categories."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    return getattr(kind, "value", None) == "categorical"


def defined(designer: Designer, rows: pl.DataFrame) -> pl.DataFrame:
    """Keep the rows for which every transform that learns nothing, such as a log, has a value."""
    simple = [expr for expr in designer.expressions if not any(_scaler_calls(designer, expr))]
    if not simple or rows.is_empty():
        return rows
    data = designer.data(rows)
    gaps = [_as_frame(_evaluate(designer, expr, data)).isna().any(axis=1) for expr in simple]
    return rows.filter(~np.any(gaps, axis=0))


def values_of(designer: Designer, expr: str, rows: pl.DataFrame) -> pd.DataFrame:
    """Evaluate one factor, which must treat each row alone, on rows with no missing value."""
    if call := next(_scaler_calls(designer, expr), None):
        raise _refuse(designer.spec.vocabulary.label(call.text), "learns from all the rows at once")
    data = designer.data(rows)
    whole = _as_frame(_evaluate(designer, expr, data))
    if (present := whole.notna().all(axis=1)).any():
        _require_row_wise(designer, expr, data[present], whole[present])
    return whole


def _scaler_calls(designer: Designer, expr: str) -> Iterator[_ScalerCall]:
    """Yield the scalers in an expression, and refuse any other transform that learns from rows."""
    vocabulary = designer.spec.vocabulary
    for node in ast.walk(ast.parse(expr, mode="eval")):
        function = isinstance(node, ast.Call) and vocabulary.objects.get(ast.unparse(node.func))
        if not isinstance(node, ast.Call) or not _is_stateful(function):
            continue
        name = next((name for name in _SCALERS if transforms()[name] is function), None)
        if name is None or len(node.args) != 1 or node.keywords:
            raise _refuse(vocabulary.label(ast.unparse(node)), "learns from all the rows at once")
        argument = ast.unparse(node.args[0])
        depth = max((inner.depth + 1 for inner in _scaler_calls(designer, argument)), default=0)
        yield _ScalerCall(ast.unparse(node), name, argument, depth)


def _refuse(term: str, why: str) -> EngineError:
    return EngineError(
        f"The streaming engine cannot fit {term}, which {why}. Compute it as a column first, or "
        'pass engine="linearmodels".'
    )


def _evaluate(designer: Designer, expr: str, data: pd.DataFrame) -> Any:
    names = {**designer.spec.vocabulary.objects, **dict(data.items())}
    try:
        with np.errstate(all="ignore"):
            if designer.states:
                from formulaic.utils.stateful_transforms import stateful_eval

                values = stateful_eval(expr, names, None, dict(designer.states), None)
            else:
                values = eval(expr, names)
    except Exception as error:
        raise uncomputable(designer.spec.vocabulary.label(error)) from error
    if len(_as_frame(values)) != len(data):
        raise _refuse(designer.spec.vocabulary.label(expr), "does not give one value a row")
    return values


def _as_frame(values: Any) -> pd.DataFrame:
    """Convert whatever a factor evaluated to into a frame with a default index."""
    import pandas as pd

    plain = getattr(values, "__wrapped__", values)
    return pd.DataFrame(
        plain if np.ndim(plain) or isinstance(plain, dict) else [plain]
    ).reset_index(drop=True)


def _argument_stats(
    designer: Designer, calls: list[_ScalerCall], rows: pl.DataFrame
) -> list[ColumnStats]:
    """Return the statistics of each call's argument in one part, or none if the part is empty."""
    if rows.is_empty():
        return []
    data, all_stats = designer.data(rows), []
    for call in calls:
        label = designer.spec.vocabulary.label(call.text)
        values = _as_frame(_evaluate(designer, call.argument, data))
        if values.shape[1] != 1 or values.isna().any(axis=None):
            raise _refuse(label, "has no single value for some rows")
        all_stats.append(ColumnStats(pl.Float64()))
        all_stats[-1].add(normalise(pl.Series(label, values.to_numpy(np.float64).ravel())))
    return all_stats


def _scaler_state(call: _ScalerCall, stats: ColumnStats) -> dict[str, Any]:
    """Return the state that formulaic would have learned from all the rows."""
    ddof = _SCALERS[call.name]
    spread = stats.std * np.sqrt(stats.count / max(1, stats.count - ddof))
    return {
        "ddof": ddof,
        "center": stats.mean,
        "scale": None if call.name == "center" else spread,
    }


def _level_examples(designer: Designer, rows: pl.DataFrame) -> pl.DataFrame:
    """Keep the first row, and the first row with each level of each categorical factor."""
    import pandas as pd

    if rows.is_empty():
        return rows
    data = designer.data(rows)
    factors = [
        _as_frame(data[word]) for word in data if not pd.api.types.is_float_dtype(data[word])
    ]
    factors = [
        f for f in factors if designer.spec.vocabulary.references[f.columns[0]].use == "term"
    ]
    for expr in designer.expressions:
        values = _evaluate(designer, expr, data)
        _require_row_wise(designer, expr, data, _as_frame(values))
        numeric = all(map(pd.api.types.is_numeric_dtype, _as_frame(values).dtypes))
        if _is_categorical(values) or not numeric:
            factors.append(_as_frame(values))
            require_few(designer.spec.vocabulary.label(expr), len(factors[-1].drop_duplicates()))
    return rows[sorted({0}.union(*(factor.drop_duplicates().index for factor in factors)))]


def _require_row_wise(
    designer: Designer, expr: str, data: pd.DataFrame, whole: pd.DataFrame
) -> None:
    """Refuse a term such as I(x - x.mean()), which would take other values in each part.

    The test is to evaluate it on a few rows alone, and compare with `whole`, its values on all of
    `data`.
    """
    import pandas as pd

    for rows in (slice(len(data) // 2, len(data) // 2 + 64), slice(-1, None)):
        alone = _as_frame(
            _evaluate(designer, expr, data.iloc[rows].reset_index(drop=True))
        ).to_numpy()
        among = whole.iloc[rows].to_numpy()
        if pd.isna(among).any():
            raise _refuse(designer.spec.vocabulary.label(expr), "has no value for some rows")
        floating = alone.dtype.kind == among.dtype.kind == "f" and alone.shape == among.shape
        if not (np.allclose(alone, among, 1e-12, 0) if floating else np.array_equal(alone, among)):
            raise _refuse(designer.spec.vocabulary.label(expr), "depends on other rows")
