"""Convert polars columns to the pandas frame that formulaic evaluates terms on."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.columns import floats, to_pandas
from polarsqps._utils.errors import DataError, FormulaError
from polarsqps.formula.factors import Reference

MAX_LEVELS = 2_000


def refuse_spelled_numbers(rows: pl.DataFrame, references: Mapping[str, Reference]) -> None:
    """Refuse a text column of numbers outside C(...), which would silently become dummies."""
    for reference in references.values():
        column = rows[reference.column]
        if reference.use != "category" and column.dtype == pl.String:
            spelled = checks.spelled_numbers(column)
            if spelled is not None and len(spelled):
                advice = f"If it holds categories, write C({column.name})."
                raise checks.stored_as_text(column.name, advice)


def formulaic_column(column: pl.Series, reference: Reference) -> Any:
    """Convert a column to floats, categories or plain values, as its use in the formula needs."""
    dtype, name = column.dtype, column.name
    numeric = checks.holds_numbers(dtype)
    if reference.use != "category" and numeric:
        return floats(column)
    if dtype.is_nested() or dtype == pl.Object or (dtype.is_temporal() and reference.use == "term"):
        raise DataError(
            f"Column {name!r} has type {dtype}, which a formula cannot use as it is. Convert "
            "it to numbers, or wrap a date in C(...) to get a dummy for each value."
        )
    if reference.use == "argument":
        return to_pandas(column)
    distinct = column.unique()
    require_few(name, len(distinct))
    whole = dtype.is_float() and distinct.eq_missing(distinct.cast(pl.Int64, strict=False)).all()
    if numeric:
        return (column.cast(pl.Int64) if whole else column).to_numpy()  # 2.0 is labelled like 2
    return to_pandas(column, distinct.sort().cast(pl.String).to_list())


def require_few(name: str, levels: int) -> None:
    """Refuse a categorical term with more than `MAX_LEVELS` levels."""
    if levels > MAX_LEVELS:
        raise DataError(
            f"{name!r} has more levels than the limit of {MAX_LEVELS:,} dummies. Pass the "
            "column as absorb=... instead, or group its levels."
        )


def uncomputable(cause: str) -> FormulaError:
    """Return the error for a term whose evaluation failed."""
    if base := re.search(r"Value `(.*)` for `\w+\.base` is not among", cause):
        return FormulaError(
            f"The base level {base[1]} of a C(...) term is in none of the rows that the fit uses, "
            "which may be few of the table's. Check its spelling and type, choose a level that "
            "those rows have, or name no base to get the first."
        )
    return FormulaError(
        f"A term of the formula could not be computed: {cause} Terms may use columns, functions "
        "and constants; put any other array in a column of the frame."
    )
