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
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from formulaic.transforms import TRANSFORMS
from formulaic.utils import stateful_transforms

from polarsqps._utils.columns import normalise
from polarsqps._utils.errors import EngineError
from polarsqps.formula.data import require_few
from polarsqps.formula.design import Designer
from polarsqps.formula.terms import Terms
from polarsqps.simulation.inputs.column_stats import ColumnStats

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
    terms = _with_scalers(designer.terms, map_parts)
    examples = None  # one row for each level of each categorical factor
    for more in map_parts(partial(_level_examples, terms)):
        examples = _level_examples(terms, more if examples is None else pl.concat([examples, more]))
    designer = replace(designer, states=terms.states)
    return (
        designer if examples is None or examples.is_empty() else designer.with_levels_of(examples)
    )


def _with_scalers(terms: Terms, map_parts: MapParts) -> Terms:
    """Fix each scaler's mean and standard deviation, in one pass for each depth of nesting."""
    calls = {call.text: call for expr in terms.expressions for call in _scaler_calls(terms, expr)}
    for depth in sorted({call.depth for call in calls.values()}):
        totals = {call: ColumnStats(pl.Float64()) for call in calls.values() if call.depth == depth}
        for part in map_parts(partial(_argument_stats, terms, list(totals))):
            for call, stats in part.items():
                totals[call].merge(stats)
        states = {call.text: _scaler_state(call, total) for call, total in totals.items()}
        terms = replace(terms, states={**terms.states, **states})
    return terms


def require_learnable(designer: Designer) -> None:
    """Refuse, before any row is read, a transform that cannot be learned in parts."""
    terms = designer.terms
    for expr in terms.expressions:
        if not _internals_are_known():
            raise _refuse(terms, expr, "this release of formulaic evaluates in an unknown way")
        list(_scaler_calls(terms, expr))


@cache
def _internals_are_known() -> bool:
    """Return whether formulaic marks transforms and categories, and takes states, as expected."""
    try:
        names = {"f": TRANSFORMS["scale"], "x": np.array([3.0, 5.0])}
        states = {"f(x)": {"ddof": 1, "center": 1.0, "scale": 2.0}}
        return (
            list(stateful_transforms.stateful_eval("f(x)", names, None, states, None)) == [1, 2]
            and _is_stateful(TRANSFORMS["scale"])
            and _is_categorical(TRANSFORMS["C"](pd.Series([0, 1])))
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
    terms = designer.terms
    simple = [expr for expr in terms.expressions if not any(_scaler_calls(terms, expr))]
    if not simple or rows.is_empty():
        return rows
    data = terms.data(rows)
    gaps = [_as_frame(_evaluate(terms, expr, data)).isna().any(axis=1) for expr in simple]
    return rows.filter(~np.any(gaps, axis=0))


def values_of(terms: Terms, expr: str, rows: pl.DataFrame) -> pd.DataFrame:
    """Evaluate one factor, which must treat each row alone, on rows with no missing value."""
    if call := next(_scaler_calls(terms, expr), None):
        raise _refuse(terms, call.text, "learns from all the rows at once")
    data = terms.data(rows)
    whole = _as_frame(_evaluate(terms, expr, data))
    if (present := whole.notna().all(axis=1)).any():
        _require_row_wise(terms, expr, data[present], whole[present])
    return whole


def _scaler_calls(terms: Terms, expr: str) -> Iterator[_ScalerCall]:
    """Yield the scalers in an expression, and refuse any other transform that learns from rows."""
    for node in ast.walk(ast.parse(expr, mode="eval")):
        if not isinstance(node, ast.Call):
            continue
        if not _is_stateful(function := terms.vocabulary.objects.get(ast.unparse(node.func))):
            continue
        name = next((name for name in _SCALERS if TRANSFORMS[name] is function), None)
        if name is None or len(node.args) != 1 or node.keywords:
            raise _refuse(terms, ast.unparse(node), "learns from all the rows at once")
        argument = ast.unparse(node.args[0])
        depth = max((inner.depth + 1 for inner in _scaler_calls(terms, argument)), default=0)
        yield _ScalerCall(ast.unparse(node), name, argument, depth)


def _refuse(terms: Terms, code: str, why: str) -> EngineError:
    return EngineError(
        f"The streaming engine cannot fit {terms.vocabulary.label(code)}, which {why}. Compute it "
        'as a column first, or pass engine="linearmodels".'
    )


def _evaluate(terms: Terms, expr: str, data: pd.DataFrame) -> Any:
    values = terms.evaluate(expr, data)
    if len(_as_frame(values)) != len(data):
        raise _refuse(terms, expr, "does not give one value a row")
    return values


def _as_frame(values: Any) -> pd.DataFrame:
    """Convert whatever a factor evaluated to into a frame with a default index."""
    plain = getattr(values, "__wrapped__", values)
    return pd.DataFrame(
        plain if np.ndim(plain) or isinstance(plain, dict) else [plain]
    ).reset_index(drop=True)


def _argument_stats(
    terms: Terms, calls: list[_ScalerCall], rows: pl.DataFrame
) -> dict[_ScalerCall, ColumnStats]:
    """Return the statistics of each call's argument in one part, or none if the part is empty."""
    if rows.is_empty():
        return {}
    data, stats = terms.data(rows), {call: ColumnStats(pl.Float64()) for call in calls}
    for call in calls:
        values = _as_frame(_evaluate(terms, call.argument, data))
        if values.shape[1] != 1 or values.isna().any(axis=None):
            raise _refuse(terms, call.text, "has no single value for some rows")
        stats[call].add(normalise(pl.Series(values.to_numpy(np.float64).ravel())))
    return stats


def _scaler_state(call: _ScalerCall, stats: ColumnStats) -> dict[str, Any]:
    """Return the state that formulaic would have learned from all the rows."""
    ddof = _SCALERS[call.name]
    spread = stats.std * np.sqrt(stats.count / max(1, stats.count - ddof))
    return {
        "ddof": ddof,
        "center": stats.mean,
        "scale": None if call.name == "center" else spread,
    }


def _level_examples(terms: Terms, rows: pl.DataFrame) -> pl.DataFrame:
    """Keep the first row, and the first row with each level of each categorical factor."""
    if rows.is_empty():
        return rows
    data = terms.data(rows)
    alone = [word for word, reference in terms.references.items() if reference.use == "term"]
    factors = [data[[word]] for word in alone if not pd.api.types.is_float_dtype(data[word])]
    for expr in terms.expressions:
        values = _evaluate(terms, expr, data)
        _require_row_wise(terms, expr, data, _as_frame(values))
        numeric = all(map(pd.api.types.is_numeric_dtype, _as_frame(values).dtypes))
        if _is_categorical(values) or not numeric:
            factors.append(_as_frame(values))
            require_few(terms.vocabulary.label(expr), len(factors[-1].drop_duplicates()))
    return rows[sorted({0}.union(*(factor.drop_duplicates().index for factor in factors)))]


def _require_row_wise(terms: Terms, expr: str, data: pd.DataFrame, whole: pd.DataFrame) -> None:
    """Refuse a term such as I(x - x.mean()), which would take other values in each part.

    The test is to evaluate it on a few rows alone, and compare with `whole`, its values on all of
    `data`.
    """
    for rows in (slice(len(data) // 2, len(data) // 2 + 64), slice(-1, None)):
        alone = _as_frame(_evaluate(terms, expr, data.iloc[rows].reset_index(drop=True))).to_numpy()
        among = whole.iloc[rows].to_numpy()
        if pd.isna(among).any():
            raise _refuse(terms, expr, "has no value for some rows")
        floating = alone.dtype.kind == among.dtype.kind == "f" and alone.shape == among.shape
        if not (np.allclose(alone, among, 1e-12, 0) if floating else np.array_equal(alone, among)):
            raise _refuse(terms, expr, "depends on other rows")
